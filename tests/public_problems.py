"""Read the public test problems: classic nonlinear ones, LCPs and Maros–Mészáros programs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsvi as svi
from tests.helpers import SHARED, affine, read_shared


class Case(NamedTuple):
    name: str
    f: Any
    S: svi.Set
    starts: list
    data: dict

    def natural_residual(self, x):
        """‖x - Π(x - f(x))‖∞ over the largest of 1, ‖x‖∞ and ‖f(x)‖∞."""
        value = self.f(x)
        size = max(1, np.abs(x).max(), np.abs(value).max())
        return float(np.abs(x - self.S.project(x - value)).max() / size)

    def objective_error(self, x):
        objective = x @ np.array(self.data["P"]) @ x / 2 + np.array(self.data["c"]) @ x
        published = self.data["published_optimum"]
        return float(abs(objective + self.data["constant"] - published) / max(1, abs(published)))


def names(family):
    if not SHARED.is_dir():
        return []
    if family == "classic":
        return [entry["name"] for entry in read_shared("problems/classic.json")]
    return sorted(path.stem for path in (SHARED / "problems" / family).glob("*.json"))


def classic(name):
    (data,) = (entry for entry in read_shared("problems/classic.json") if entry["name"] == name)

    def f(x):
        return jnp.stack([eval(formula, {"x": x, "sum": jnp.sum}) for formula in data["f"]])

    return Case(name, f, svi.Polyhedron(**data["set"]), [*data["starts"], None], data)


def lcp(name):
    data = read_shared(f"problems/lcp/{name}.json")
    return Case(name, affine(data["M"], data["q"]), svi.Orthant(len(data["q"])), [None], data)


def qp(name):
    data = read_shared(f"problems/qp/{name}.json")
    q = len(data["c"])
    low, high = (
        np.array([missing if v is None else v for v in data[key]])
        for key, missing in (("row_lower", -np.inf), ("row_upper", np.inf))
    )
    rows, equal = np.array(data["A"])[:-q], (low == high)[:-q]
    S = svi.Polyhedron(
        np.vstack([rows[~equal], -rows[~equal]]),
        np.concatenate([high[:-q][~equal], -low[:-q][~equal]]),
        A_eq=rows[equal],
        b_eq=high[:-q][equal],
        lower=low[-q:],
        upper=high[-q:],
    )
    return Case(name, affine(data["P"], data["c"]), S, [None], data)
