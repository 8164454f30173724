"""The result of a fit. Each method checks its arguments, and maps `one_fit` over the replicates."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvi._compilation import hasty_first
from jaxsvi._inference import one_fit, quantiles
from jaxsvi._inference.covariance.influence import Influence
from jaxsvi._inference.ellipsoid import Ellipsoid, Interval
from jaxsvi._inference.intervals.by_cells import MOST_NEAR, capacities_for
from jaxsvi._inference.intervals.every_cell import require_few_cells
from jaxsvi._inference.nonlinearity import Departure, nonlinearity_note
from jaxsvi._inference.summary import Summary, require_concrete, summarise
from jaxsvi._inference.unknown_noise import Labels, warn_if_unbounded, warn_of_unknown_noise
from jaxsvi._problem.program import Program, trace
from jaxsvi._sets.base import require_count
from jaxsvi._sets.simplex import Simplex
from jaxsvi._solvers.solution import PerConstraint, Solution
from jaxsvi._status import FailureWarning, NonlinearityWarning, warn, warn_of_failures
from jaxsvi._trees import can_be_read, is_traced, record, static

_MOST_DETERMINANTS = 2**16


@record
class Fit(Solution):
    """A sample-average solution, with what its regions and intervals need.

    Beside a `Solution`'s fields it has `n`, the `jacobian` J, the `covariance` Σ with its `rank`,
    and the `standard_error` of z, all as in the paper. Where the status is SINGULAR,
    `unidentified` marks the variables that the data leave free. Index a batch, as in `fits[3]`,
    for one replicate.
    """

    n: int = static()
    jacobian: Array
    covariance: Array
    rank: Array
    standard_error: Array
    unidentified: Array
    degrees_of_freedom: int = static()
    _names: tuple[str, ...] | None = static(default=None)
    _influence: Influence | None = None
    _rows_with_weight: Array | None = None
    _group_labels: Labels = static(default=())
    _departure: Departure | None = None  # None if F is affine.

    __repr__ = Solution.__repr__

    @property
    def names(self) -> tuple[str, ...]:
        return self._names or tuple(f"x[{j}]" for j in range(self.x.shape[-1]))

    @property
    def nonlinearity(self) -> Array:
        """A `Nonlinearity`: zero unless F is far from linear over the 95% intervals for x."""
        return jnp.zeros_like(self.status) if self._departure is None else self._departure.cause

    @property
    def corrected_covariance(self) -> Array:
        """The Σ behind robust and uniform intervals: the jackknife's, unless one was given."""
        return self._each(one_fit.corrected_covariance)

    @property
    def normal_jacobian(self) -> Array:
        """M = J A + I - A, in the cell of z."""
        return self._each(one_fit.normal_matrix)

    @property
    def kink_distance(self) -> PerConstraint:
        """Each constraint's slack or multiplier, in its own standard errors.

        It is infinite for an equality, an infinite bound, or a constraint that noise cannot move.
        """
        return self._each(one_fit.kinks)[0]

    @property
    def near_kink(self) -> Array:
        """Whether any constraint is within 2.5 standard errors of changing state."""
        return self._each(one_fit.kinks)[1]

    def regularity(self, *, max_cells: int = 1024) -> Array:
        """Check the paper's Assumption 2 in the cells near the estimate. Holds a `Regularity`.

        If J is not positive definite there, the determinants of up to `max_cells` cells decide.
        """
        if require_count("max_cells", max_cells) > _MOST_DETERMINANTS:
            raise ValueError(
                f"`max_cells` is limited to {_MOST_DETERMINANTS:,}, not {max_cells:,}. "
                "Beyond that, only positive definiteness can establish the assumption."
            )
        return hasty_first(
            lambda hasty: self._each(one_fit.assumption_two, most_cells=max_cells, hasty=hasty),
            self,
            lambda verdict: not np.any(np.asarray(verdict)),
        )

    def ellipsoid(
        self, level: float = 0.95, *, epsilon: Any = None, threshold: Any = None
    ) -> Ellipsoid:
        """The paper's confidence region for z. Near a kink, prefer `score_region`.

        Args:
            level: The confidence level.
            epsilon: The region's thickness in the null space of a singular Σ; 0 makes it flat.
                The default is 1 / √trace(Σ⁺), a little under the least spread of F.
            threshold: Eigenvalues of Σ below this count as zero. By default the rank is judged on
                the correlation matrix, so that it does not depend on units.
        """
        if not (epsilon is None or is_traced(epsilon) or 0 <= epsilon < np.inf):
            raise ValueError(f"`epsilon` must be finite and not negative, not {epsilon}.")
        if not (threshold is None or is_traced(threshold) or threshold > 0):
            raise ValueError(f"`threshold` must be positive, not {threshold}.")
        table = quantiles.chi_squared_by_rank(quantiles.read_level(level), self.x.shape[-1])
        region = self._each(one_fit.ellipsoid, table, epsilon, threshold)
        return dataclasses.replace(region, _names=self._names)

    def confidence_interval(
        self,
        level: float = 0.95,
        *,
        of: str | Callable[[Array], Any] = "x",
        method: str = "robust",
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
            method: "robust"; "uniform", for sets of up to 65,536 cells; or "wald", the paper's.
            simultaneous: Whether all the intervals should hold at once.

        Returns:
            The `low` and `high` ends, in the shape of the target. They are NaN for a failed
            replicate, and unbounded for a target whose noise the data cannot show.

        >>> import jaxsvi as svi
        >>> mean = svi.fit(svi.Problem(lambda x, y: x - y, svi.Orthant(1)), [[-3], [0], [2]])
        >>> [end.round(2).tolist() for end in mean.confidence_interval(0.9, method="uniform")]
        [[0.0], [3.91]]
        """
        interval, freedom = self._interval(level, of, method, simultaneous)
        warn_if_unbounded(self, freedom)
        return interval

    def _interval(
        self, level: float, of: Any, method: str, simultaneous: bool = False
    ) -> tuple[Interval, Array | None]:
        """The intervals; and unless they are Wald's, the degrees of freedom of each."""
        level, q = quantiles.read_level(level), self.x.shape[-1]
        if method not in ("robust", "uniform", "wald"):
            raise ValueError(f'`method` must be "robust", "uniform" or "wald", not {method!r}.')
        if not callable(of) and not (isinstance(of, str) and of in ("x", "z")):
            raise ValueError(f'`of` must be "x", "z" or a function of x, not {of!r}.')
        function = (
            trace("of", of, jax.ShapeDtypeStruct((q,), self.x.dtype)) if callable(of) else None
        )
        for_z = function is None and of == "z"
        if method == "uniform":
            require_few_cells(self.S)
        if method != "wald":
            count = (q if function is None else function.output.size) if simultaneous else 1
            table = quantiles.conditional(level, q, self.degrees_of_freedom, count)
            interval, freedom = self._by_cells(function, table, for_z, method == "uniform")
        else:
            critical, freedom = quantiles.chi_squared_by_rank(level, q), None
            interval = self._each(
                one_fit.wald_interval,
                function,
                critical,
                for_z=for_z,
                simultaneous=bool(simultaneous),
            )
        _warn_if_undefined(self, interval)
        return interval if for_z else self._feasible(function, interval, freedom), freedom

    def _feasible(
        self, function: Program | None, interval: Interval, freedom: Array | None
    ) -> Interval:
        """Cells keep to the set. Wald's ends and unbounded ones know only its simplest limits."""
        is_simple = isinstance(self.S, Simplex) and function is None
        is_curved = function is not None and not function.is_affine_in([True])
        if is_simple or is_curved or not any(self.S._row_counts()):
            return interval
        if freedom is not None and can_be_read(freedom) and np.all(np.asarray(freedom) != 0):
            return interval
        needed = self.ok if freedom is None else jnp.any(freedom == 0, axis=-1)
        return self._each(one_fit.feasible_part, function, own=(interval, needed))

    def _by_cells(
        self, function: Program | None, table: quantiles.Conditional, for_z: bool, uniform: bool
    ) -> tuple[Interval, Array]:
        def run(hasty: bool) -> tuple[Interval, Array]:
            options: dict[str, Any] = {"for_z": for_z, "uniform": uniform, "hasty": hasty}
            return self._each(one_fit.interval_by_cells, function, table, in_kernel=True, **options)

        is_small = len(capacities_for(self._basic.shape[-1])) == 1
        if uniform or is_small or not can_be_read(self.status):
            return run(False)
        return hasty_first(run, (self, function), lambda found: not _is_undefined(self, found[0]))

    def summary(self, level: float = 0.95, *, method: str = "robust") -> Summary:
        """A table of estimates, intervals and constraints with notes, for `print` or a notebook."""
        require_concrete(self)
        return summarise(self, level, method, self.x, *self._interval(level, "x", method))

    def to_frame(self, level: float = 0.95, *, method: str = "robust") -> Any:
        """The summary's table as a pandas DataFrame. A batch has a row a replicate and variable."""
        return self.summary(level, method=method).to_frame()

    def _diagnostics(self) -> tuple[PerConstraint, PerConstraint, PerConstraint, Array]:
        """`active`, `multipliers`, `kink_distance` and `regularity()`, in one compilation."""
        active, multipliers, distance, verdict = self._each(one_fit.diagnostics)
        if np.any(np.asarray(verdict)[np.asarray(self.status) == 0]):
            verdict = self.regularity()
        return active, multipliers, distance, verdict

    def _named(self, names: tuple[str, ...] | None, labels: Labels = ()) -> Self:
        return dataclasses.replace(self, _names=names, _group_labels=labels)

    def _marked(self, marks: Array) -> str:
        """The names of the variables that are marked in any replicate."""
        positions = np.unique(np.nonzero(np.asarray(marks))[-1]) if can_be_read(marks) else ()
        return ", ".join(self.names[j] for j in positions)

    def _unidentified_note(self) -> str:
        names = self._marked(self.unidentified)
        return names and f"Involved: {names}."


def warn_about(fit: Fit) -> None:
    """All that a new fit has to say outside a trace."""
    warn_of_failures(fit.status, fit._unidentified_note)
    warn_of_unknown_noise(fit)
    if note := nonlinearity_note(fit):
        warn(note, NonlinearityWarning)


def _is_undefined(fit: Fit, interval: Interval) -> bool:
    return bool(np.isnan(np.asarray(interval.low)[np.asarray(fit.status) == 0]).any())


def _warn_if_undefined(fit: Fit, interval: Interval) -> None:
    if can_be_read(interval.low) and _is_undefined(fit, interval):
        warn(
            "Some intervals are NaN although the fit succeeded. Either `of` has no finite, nonzero "
            'gradient at the estimate; or there are too many cells for `method="uniform"`; or more '
            f"than {MOST_NEAR} constraints are near a kink, where `score_region` or "
            '`method="wald"` still works.',
            FailureWarning,
        )
