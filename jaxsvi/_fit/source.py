"""Solve a fit's problem again, with other weights on its scenarios."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsvi._backend import cond_any
from jaxsvi._fit.arguments import FitArguments
from jaxsvi._fit.kinked import exact_problem
from jaxsvi._fit.smooth import solve_uniquely
from jaxsvi._inference.covariance.estimators import Sample
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.estimate import Estimate, is_kinked
from jaxsvi._inference.intervals.source import Refitted, Source
from jaxsvi._linalg import dot, ratio_or_zero
from jaxsvi._problem.enlarged import set_of_x
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._sets.base import Set
from jaxsvi._solvers.driver import Solver
from jaxsvi._solvers.implicit import differentiable
from jaxsvi._solvers.solution import solution_fields
from jaxsvi._trees import record, static

_MOST_COEFFICIENTS = 2**22


@record
class Scenarios(Source):
    f_n: SampleAverage
    S: Set  # Enlarged, if f_n is.
    related: Groups
    reported: Float[Array, "m q"] | None
    structure: Any = static()
    solver: Solver | None = static()

    @classmethod
    def of(cls, arguments: FitArguments, samples: PyTree, solver: Solver | None, n: int) -> Source:
        f_n, S, _, estimator, _, reported = arguments
        return cls(f_n, S, estimator._groups(n), reported, jax.tree.structure(samples), solver)

    @property
    def arrays(self) -> list[Array]:
        return self.f_n.scenarios

    def with_arrays(self, arrays: list[Array]) -> Source:
        return dataclasses.replace(self, f_n=self.f_n.with_scenarios(arrays))

    @property
    def samples(self) -> PyTree:
        return jax.tree.unflatten(self.structure, self.f_n.data)

    @property
    def groups(self) -> Groups:
        return self.related

    def refit(self, fit: Estimate, weights: Float[Array, " n"]) -> Refitted:
        weights = weights.astype(self.f_n.dtype) * self.f_n.weights
        f_n = self.f_n.with_weights(ratio_or_zero(weights, jnp.mean(weights)))
        if is_kinked(fit):
            return self._exactly(f_n, fit)
        smooth = self._smoothly(self._summed(weights, fit) or f_n.without_kinks, fit)
        if fit._exact is None:
            return smooth
        return cond_any(fit._exact.is_used, partial(self._exactly, f_n, fit), smooth)

    def _exactly(self, f_n: SampleAverage, fit: Estimate) -> Refitted:
        problem, no_shift = exact_problem(f_n, set_of_x(self.S, f_n)), jnp.zeros_like(fit.z)
        found = problem.search(no_shift, problem.begin(fit.x), fit.ok, is_first=True)
        at = problem.solved(no_shift, found)
        return Refitted(at.x, at.z, at.multipliers[problem.constraint_count :], at.status == 0)

    def _smoothly(self, f_n: SampleAverage, fit: Estimate) -> Refitted:
        def report(arguments: FitArguments, found: Any, _: object) -> Refitted:
            fields = solution_fields(arguments.S, found)
            x = fields["x"][: len(fit.x)]
            return Refitted(x, fields["z"], fields["_row_multipliers"], found.status == 0)

        given = FitArguments(f_n, self.S, fit.x, Sample(), None, self.reported)
        return differentiable(partial(solve_uniquely, self.solver), report, given)

    def _summed(self, weights: Float[Array, " n"], fit: Estimate) -> SampleAverage | None:
        """An affine F as one scenario, by one product. Refits share the rows' coefficients."""
        f_n, n, q = self.f_n, len(weights), self.S.dim
        is_plain = f_n.affine_in_x and f_n.parts is None and self.solver is None
        if not is_plain or n * q * (q + 1) > _MOST_COEFFICIENTS:
            return None
        x = jax.lax.stop_gradient(fit.x)
        slopes = jax.jacfwd(f_n.values)(x)
        offsets = f_n.values(x) - dot(slopes, x)
        rows = jnp.column_stack([slopes.reshape(n, -1), offsets, jnp.ones_like(f_n.weights)])
        sums = dot(weights, jnp.where((f_n.weights > 0)[:, None], rows, 0))
        A, b = jnp.split(sums[:-1] / sums[-1], [q * q])
        return SampleAverage(None, [A.reshape(1, q, q), b[None]], f_n.dtype, True, True)
