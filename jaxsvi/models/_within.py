"""Take absorbed effects out of columns."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxsvi.models._effects import Factor

_TOLERANCE = 1e-12


class Projection:
    """Weighted least squares on the effects.

    The factor with the most levels is eliminated exactly. Conjugate gradients solve for the others,
    in the space of their levels.
    """

    def __init__(self, factors: list[Factor], weights: np.ndarray) -> None:
        self.factors, self.weights, n = factors, weights, len(weights)
        self.order = np.argsort([-len(factor.levels) for factor in factors], kind="stable")
        self.first, *others = (factors[k] for k in self.order)
        self.sizes = self.first.sums(weights)
        self.cuts = np.cumsum([0, *(len(factor.levels) for factor in others)])
        if not others:
            return
        codes = np.column_stack([f.codes + cut for f, cut in zip(others, self.cuts, strict=False)])
        self.places = codes  # Each row's levels of the others, numbered in one run.
        starts, shape = len(others) * np.arange(n + 1), (n, self.cuts[-1])
        dummies = sparse.csr_array((np.ones(codes.size), codes.ravel(), starts), shape)
        places = np.repeat(self.first.codes, len(others)), codes.ravel()
        entries = np.repeat(weights, len(others))
        self.crossed = sparse.csr_array((entries, places), (len(self.sizes), self.cuts[-1]))
        self.own = sparse.diags_array(others[0].sums(weights))
        if len(others) > 1:
            self.own = sparse.csr_array((entries, codes.ravel(), starts), shape).T @ dummies

    def _others(self, of_first: np.ndarray, of_others: np.ndarray, size: float) -> np.ndarray:
        """Solve for the others' effects, from a column's weighted sums by level."""
        scale = self.own.diagonal() ** -0.5

        def reduced(v: np.ndarray) -> np.ndarray:
            v = scale * v
            return scale * (self.own @ v - self.crossed.T @ (self.crossed @ v / self.sizes))

        operator = linalg.LinearOperator(self.own.shape, reduced, dtype=scale.dtype)
        right = scale * (of_others - self.crossed.T @ (of_first / self.sizes))
        found, is_unfinished = linalg.cg(operator, right, rtol=0, atol=_TOLERANCE * size or 1)
        if is_unfinished:
            names = ", ".join(factor.name for factor in self.factors)
            raise ValueError(f"The effects {names} are too weakly linked to be told apart.")
        return scale * found

    def effects(self, column: np.ndarray) -> list[np.ndarray]:
        """Each factor's part in a column. Only their sum in each row is unique."""
        weighted = self.weights * column
        of_first, *of_others = (self.factors[k].sums(weighted) for k in self.order)
        others = []
        if of_others:
            found = self._others(of_first, np.concatenate(of_others), (weighted @ column) ** 0.5)
            of_first, others = of_first - self.crossed @ found, np.split(found, self.cuts[1:-1])
        parts = [of_first / self.sizes, *others]
        return [parts[k] for k in np.argsort(self.order)]

    def residual(self, column: np.ndarray) -> np.ndarray:
        # A huge mean would use up the tolerance.
        rest = column - self.weights @ column / self.weights.sum()
        for factor, part in zip(self.factors, self.effects(rest), strict=True):
            rest -= part[factor.codes]
        return rest

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        found = np.empty(columns.shape, order="F")
        for own, column in zip(found.T, columns.T, strict=True):
            own[:] = self.residual(np.ascontiguousarray(column, np.float64))
        return found

    def free_changes(self) -> list[np.ndarray]:
        """A generic change in each factor's effects, whose sum is zero in every row."""
        rng = np.random.default_rng(0)
        drawn = [rng.normal(size=len(factor.levels)) for factor in self.factors]
        parts = [own[factor.codes] for own, factor in zip(drawn, self.factors, strict=True)]
        found = self.effects(sum(parts[1:], parts[0]))
        return [own - part for own, part in zip(drawn, found, strict=True)]
