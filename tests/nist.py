"""NIST's nonlinear regressions, with their starts and certified values."""

import re

import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

from tests.helpers import SHARED


def _peaks(b, x):
    bumps = (b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(bumps)


def _cubics(b, x):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _cycles(b, x):
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


CURVES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    **{f"Chwirut{k}": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x) for k in (1, 2)},
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    **{f"Gauss{k}": _peaks for k in (1, 2, 3)},
    "Hahn1": _cubics,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    **{f"Lanczos{k}": lambda b, x: b[::2] @ exp(-b[1::2] * x) for k in (1, 2, 3)},
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _cubics,
}


def read(name):
    """The rows; and the two starts, the certified values and their standard errors."""
    lines = (SHARED / f"data/nist/{name}.dat").read_text().splitlines()
    values = [line.split("=")[1].split() for line in lines[38:58] if re.match(r"\s*b\d+ *=", line)]
    table = np.loadtxt(lines[60:])
    rows = (table[:, 1:], np.log(table[:, 0])) if name == "Nelson" else (table[:, 1], table[:, 0])
    return rows, np.array(values, float).T
