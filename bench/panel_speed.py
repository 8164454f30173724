"""A panel with absorbed effects against pyfixest, and a sparse design against its dense form."""

import sys

import numpy as np
import pandas as pd
from scipy import sparse

import jaxsvi as svi
from bench import harness

_NAMES = [f"x{j}" for j in range(10)]
_FORMULA = f"y ~ {' + '.join(_NAMES)} | firm + year"


def _panel(n):
    rng = np.random.default_rng(0)
    firm, year = rng.integers(n // 20, size=n), rng.integers(20, size=n)
    effects = rng.normal(size=n // 20)[firm] + rng.normal(size=20)[year]
    columns = {name: rng.normal(size=n) + effects / 2 for name in _NAMES}
    y = sum(columns[name] for name in _NAMES[:5]) + effects + rng.normal(size=n)
    return pd.DataFrame(columns | {"y": y, "firm": firm, "year": year}, copy=False)


def _signed(table):
    return svi.models.least_squares(_FORMULA, table, svi.Orthant(10)).to_frame()["estimate"]


def panels():
    import pyfixest

    for n in (10**6, 10**5):
        table = _panel(n)
        contenders = {
            "pyfixest, free, with its default errors": lambda t=table: pyfixest.feols(_FORMULA, t),
            "pyfixest, with HC1": lambda t=table: pyfixest.feols(_FORMULA, t, vcov="hetero"),
        }
        contenders = {name: lambda f=f: f().tidy()["Estimate"] for name, f in contenders.items()}
        contenders["jaxsvi, with 10 signs"] = lambda t=table: _signed(t)
        title = f"The table of {n:,} rows, with {n // 20:,} by 20 effects"
        harness.race(title, contenders, 1, tolerance=0.02, repeats=5)
        print(harness.in_new_process("-m", "bench.panel_speed", n)[0], end="")


def sparse_design():
    n, p, rng = 100_000, 300, np.random.default_rng(0)
    X = sparse.random_array((n, p), density=0.01, rng=rng, format="csr")
    y = X @ np.linspace(1, 2, p) + rng.normal(size=n)
    contenders = {
        name: lambda X=design: svi.models.least_squares(X, y, svi.Orthant(p)).confidence_interval()
        for name, design in (("sparse", X), ("dense", X.toarray()))
    }
    title = f"Intervals from {n:,} rows with 3 of {p} columns each"
    harness.race(title, contenders, 1, tolerance=1e-6, repeats=3)


SECTIONS = [panels, sparse_design]

if __name__ == "__main__":
    harness.start()
    _signed(_panel(2000))  # So that the libraries are loaded.
    data = _panel(int(sys.argv[1]))
    before = harness.peak_bytes()
    _signed(data)
    print(f"The peak rose by {(harness.peak_bytes() - before) / 1e9:.2f} GB beyond the data.")
