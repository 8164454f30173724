"""The result of a fit. Each method checks its arguments, and maps a formula over the replicates."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsvi._arguments import read_level, require_count
from jaxsvi._backend import Program, for_each_replicate, trace, with_lazy_safeguards
from jaxsvi._fit.notes import Labels, is_undefined, warn_if_unbounded, warn_if_undefined
from jaxsvi._fit.summary import Summary, require_concrete, summarise
from jaxsvi._inference import quantiles
from jaxsvi._inference.checks.regularity import USUAL_CELLS, check_regularity
from jaxsvi._inference.estimate import (
    Estimate,
    Interval,
    corrected_covariance,
    normal_map_jacobian,
    unless_failed,
)
from jaxsvi._inference.intervals.feasible import feasible_part
from jaxsvi._inference.intervals.method import IntervalMethod, as_argument, interval_of
from jaxsvi._inference.intervals.reading import MethodChoice, read_method
from jaxsvi._inference.kinks import kink_distances
from jaxsvi._inference.regions.ellipsoid import Ellipsoid, ellipsoid_of
from jaxsvi._sets.simplex import Simplex
from jaxsvi._solvers.solution import PerConstraint
from jaxsvi._trees import can_be_read, is_traced, record
from jaxsvi._types import Foreign, Numbers

TargetChoice: TypeAlias = str | Callable[[Array], Numbers]

_MOST_DETERMINANTS = 2**16


@record
class Fit(Estimate):
    """The result of `fit`: a `Solution`, with what its regions and intervals need.

    Every method works on a batch. Index one, as in `fits[3]`, for a single replicate.

    Attributes:
        n: The number of scenarios.
        jacobian: J, the Jacobian of f_n at x.
        covariance: Σ, the plain estimate of the covariance of F at x.
        rank: The rank of Σ.
        standard_error: Of z, as in the paper: the roots of the diagonal of M⁻¹ Σ M⁻ᵀ / n.
        degrees_of_freedom: n - 1, or G - 1 for clusters.
        unidentified: Where the status is `SINGULAR`, the variables that the data leave free.

    Examples:
        >>> fit.n, fit.covariance.round(6).tolist()
        (3, [[7.0, -6.5], [-6.5, 7.0]])
    """

    __repr__ = Estimate.__repr__

    @property
    def nonlinearity(self) -> Int[Array, "*batch"]:
        """A `Nonlinearity`, zero unless F is far from linear over the 95% intervals for x."""
        return jnp.zeros_like(self.status) if self._departure is None else self._departure.cause

    @property
    def corrected_covariance(self) -> Float[Array, "*batch q q"]:
        """The Σ behind robust and uniform intervals. Unless given, it is the jackknife's."""
        return for_each_replicate(corrected_covariance, (self,))

    @property
    def normal_jacobian(self) -> Float[Array, "*batch q q"]:
        """M = J A + I - A, in the cell of z."""
        return for_each_replicate(normal_map_jacobian, (self,))

    @property
    def kink_distance(self) -> PerConstraint:
        """Each constraint's slack or multiplier, in its own standard errors.

        It is infinite for an equality, an infinite bound, or a constraint that noise cannot move.
        """
        return for_each_replicate(kink_distances, (self,))[0]

    @property
    def near_kink(self) -> Bool[Array, "*batch"]:
        """Whether any constraint is within 2.5 standard errors of changing state."""
        return for_each_replicate(kink_distances, (self,))[1]

    def regularity(self, *, max_cells: int = USUAL_CELLS) -> Int[Array, "*batch"]:
        """Check the paper's Assumption 2 in the cells near the estimate.

        It holds if J is positive definite on their span, or else if det M has one sign in all of
        them.

        Args:
            max_cells: The most determinants to compare, up to 65,536.

        Returns:
            A `Regularity`, as an integer array.

        Examples:
            >>> svi.Regularity(int(fit.regularity())).name
            'POSITIVE_DEFINITE'
        """
        if require_count("max_cells", max_cells) > _MOST_DETERMINANTS:
            raise ValueError(
                f"`max_cells` is limited to {_MOST_DETERMINANTS:,}, not {max_cells:,}. "
                "Beyond that, only positive definiteness can establish the assumption."
            )
        return check_regularity(self, max_cells)

    def ellipsoid(
        self,
        level: float = 0.95,
        *,
        epsilon: float | Array | None = None,
        threshold: float | Array | None = None,
    ) -> Ellipsoid:
        """The paper's confidence region for z. Near a kink, prefer `score_region`.

        Args:
            level: The confidence level.
            epsilon: The region's thickness in the null space of a singular Σ; 0 makes it flat.
                The default is 1 / √trace(Σ⁺), a little under the least spread of F.
            threshold: Eigenvalues of Σ below this count as zero. By default the rank is judged on
                the correlation matrix, so that it does not depend on units.

        Returns:
            The `Ellipsoid`, n ‖Σ^(-1/2) M (z - z_n)‖² <= χ²_l, where l is the rank of Σ.

        Examples:
            >>> fit.ellipsoid(0.9).critical_value.round(3).item()
            4.605
        """
        if not (epsilon is None or is_traced(epsilon) or 0 <= epsilon < np.inf):
            raise ValueError(f"`epsilon` must be finite and not negative, not {epsilon}.")
        if not (threshold is None or is_traced(threshold) or threshold > 0):
            raise ValueError(f"`threshold` must be positive, not {threshold}.")
        table = quantiles.chi_squared_by_rank(read_level(level), self.x.shape[-1])
        region = for_each_replicate(_ellipsoid, (self,), table, epsilon, threshold)
        return dataclasses.replace(region, _names=self._names)

    def confidence_interval(
        self,
        level: float = 0.95,
        *,
        of: TargetChoice = "x",
        method: MethodChoice = "robust",
        simultaneous: bool = False,
    ) -> Interval:
        """Intervals for the true x, z or a function of x.

        "uniform" gives the hull of the values t that Cox and Shi's conditional test (arXiv
        1907.06317) accepts, in any cell, for the hypothesis that the truth is in that cell and its
        target is t. It keeps its level in the Gaussian limit, however near the kinks are. "robust"
        takes only the cells that a short search visits, and has no proof. Far from kinks both are
        Student's interval, with `corrected_covariance` and each target's own degrees of freedom.

        Args:
            level: The confidence level.
            of: "x", "z", or a differentiable function of x that returns an array.
            method: "robust"; "uniform", for sets of up to 65,536 cells; "wald", the paper's; or an
                `IntervalMethod` of your own.
            simultaneous: Whether all the intervals should hold at once.

        Returns:
            The `low` and `high` ends, in the shape of the target. They are NaN for a failed
            replicate, and unbounded for a target whose noise the data cannot show.

        Examples:
            >>> low, high = fit.confidence_interval(0.9)
            >>> print(f"{low[0]:.2f} to {high[0]:.2f}")  # 3 ± 2.92 × 1.528, cut off at 0
            0.00 to 7.46
        """
        interval, freedom = self._interval(level, of, read_method(method), simultaneous)
        warn_if_unbounded(self, freedom)
        return interval

    def _interval(
        self, level: float, of: TargetChoice, method: IntervalMethod, simultaneous: bool = False
    ) -> tuple[Interval, Float[Array, "..."] | None]:
        """The intervals; and if the method has any, the degrees of freedom of each."""
        level, q = read_level(level), self.x.shape[-1]
        if not callable(of) and not (isinstance(of, str) and of in ("x", "z")):
            raise ValueError(f'`of` must be "x", "z" or a function of x, not {of!r}.')
        x = jax.ShapeDtypeStruct((q,), self.x.dtype)
        function, is_z = trace("of", of, x) if callable(of) else None, of == "z"
        method._require_suits(self.S)
        count = (q if function is None else function.output.size) if simultaneous else 1
        critical = method.critical_value(level, count, q, self.degrees_of_freedom)
        runnable = as_argument(method, self._shapes_of_one, function, critical, is_z)
        each = partial(for_each_replicate, interval_of, mostly_kernels=method._is_cell_by_cell)
        interval, freedom = with_lazy_safeguards(
            partial(each, is_z=is_z),
            *((self,), runnable, function, critical),
            failed=lambda found: is_undefined(self, found[0]),
        )
        warn_if_undefined(self, interval)
        if not is_z:
            of_cells = freedom if method._is_cell_by_cell else None
            interval = self._feasible(function, interval, of_cells)
        return interval, freedom

    def _shapes_of_one(self) -> Self:
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[self.status.ndim :], a.dtype), self
        )

    def _feasible(
        self, function: Program | None, interval: Interval, freedom: Float[Array, "*batch m"] | None
    ) -> Interval:
        """Cells keep to the set. Other ends, and unbounded ones, know only its simplest limits."""
        is_simple = isinstance(self.S, Simplex) and function is None
        is_curved = function is not None and not function.is_affine_in([True])
        if is_simple or is_curved or not any(self.S._row_counts()):
            return interval
        if freedom is not None and can_be_read(freedom) and np.all(np.asarray(freedom) != 0):
            return interval
        needed = self.ok if freedom is None else jnp.any(freedom == 0, axis=-1)
        return for_each_replicate(feasible_part, (self, interval, needed), function)

    def summary(self, level: float = 0.95, *, method: MethodChoice = "robust") -> Summary:
        """Tabulate the estimates, intervals and constraints, with notes.

        Args:
            level, method: As in `confidence_interval`.

        Returns:
            An object that prints as text, and shows as HTML in a notebook.

        Examples:
            >>> print(fit.summary(0.9).title)
            90% robust intervals from n = 3 scenarios
        """
        require_concrete(self)
        chosen = read_method(method)
        return summarise(self, level, chosen, self.x, *self._interval(level, "x", chosen))

    def to_frame(self, level: float = 0.95, *, method: MethodChoice = "robust") -> Foreign:
        """Give the summary's table to pandas.

        Args:
            level, method: As in `confidence_interval`.

        Returns:
            A DataFrame with a row for each variable, and in a batch for each replicate too.

        Examples:
            >>> fit.to_frame().columns.tolist()
            ['estimate', 'low', 'high', 'active', 'multiplier', 'kink_distance']
        """
        return self.summary(level, method=method).to_frame()

    def _named(self, names: tuple[str, ...] | None, labels: Labels) -> Self:
        return dataclasses.replace(self, _names=names, _group_labels=labels)


def _ellipsoid(fit: Estimate, *arguments: PyTree) -> Ellipsoid:
    return unless_failed(ellipsoid_of, fit, *arguments)
