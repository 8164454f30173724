"""The robust and uniform methods: from a fit to the experiments, and from their ends back."""

import abc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxsvi._backend import (
    AlwaysCompiled,
    kernel,
    map_in_chunks,
    safeguard_any,
    with_derivative_of,
)
from jaxsvi._inference import quantiles
from jaxsvi._inference.estimate import Estimate, Hull, known_constraints
from jaxsvi._inference.intervals.cell_by_cell import calibration, experiments
from jaxsvi._inference.intervals.cell_by_cell.cell import Experiment, squared
from jaxsvi._inference.intervals.cell_by_cell.climb import climb, reach
from jaxsvi._inference.intervals.cell_by_cell.enumeration import (
    MOST_CELLS,
    possible_states,
    require_few_cells,
)
from jaxsvi._inference.intervals.cell_by_cell.experiments import (
    KeptConstraints,
    LinearTarget,
    TargetPart,
)
from jaxsvi._inference.intervals.cell_by_cell.interval import End, hull_over_every_cell, smooth_end
from jaxsvi._inference.intervals.method import Ends, IntervalMethod, Target
from jaxsvi._inference.intervals.targets import LinearisedTargets, own_constraints
from jaxsvi._inference.kinks import NEAR, Linearised, linearise, margins
from jaxsvi._inference.quantiles import Conditional, CriticalValues
from jaxsvi._linalg import epsilon
from jaxsvi._sets.base import Set
from jaxsvi._trees import record
from jaxsvi._types import Flag, Integer

# Shapes are static, so a large problem keeps the first of these numbers of constraints that holds
# all the near ones.
_CAPACITIES = (32, 128)
MOST_NEAR = _CAPACITIES[-1]


class _Inputs(NamedTuple):
    model: Linearised
    critical: Float[Array, "m ranks"]
    targets: LinearTarget
    clipped_at: Float[Array, "m 2"]  # The -target and +target beyond which an end will be clipped.


class _ByCells(IntervalMethod):
    _near_kinks = "the intervals allow for it"
    _is_cell_by_cell = True

    def critical_value(
        self, level: float, count: int, q: int, degrees_of_freedom: int
    ) -> Conditional:
        return quantiles.conditional(level, q, degrees_of_freedom, count)

    def interval(self, fit: Estimate, target: Target, critical: Conditional) -> Ends:
        return self.as_far_as(target.limits, fit, target, critical)

    def as_far_as(self, limits: Ends, fit: Estimate, target: Target, table: CriticalValues) -> Hull:
        """An end is not followed beyond its limit, where it would be clipped."""
        model = linearise(fit, corrected=True)
        targets = (
            _for_z(fit, model, target.entries)
            if target.is_z
            else _for_x(fit, model, target.linearised)
        )
        critical, freedom = calibration.calibrate(fit, table, model, targets)
        origin = fit._enlarged_x[target.entries] if target.is_z else target.value
        is_unknown = freedom[:, None] == 0
        clipped_at = jnp.stack([origin - limits[0], limits[1] - origin], axis=1)
        inputs = _Inputs(model, critical, targets, jnp.where(is_unknown, -jnp.inf, clipped_at))
        ends = jnp.where(
            is_unknown, jnp.array([[-jnp.inf, jnp.inf]], origin.dtype), self._ends(inputs)
        )
        low, high = _rounded_outwards(origin, ends)
        if target.is_z:
            z, pinned = target.value, low == high
            low = jnp.where(pinned | (low > z), z, low)
            high = jnp.where(pinned | (high < z), z, high)
        return Hull(low, high, freedom)

    @abc.abstractmethod
    def _ends(self, inputs: _Inputs) -> Float[Array, "m 2"]:
        """The least and greatest accepted change in each target. NaN if that is too much work."""


@record
class Uniform(_ByCells):
    _guarantee = (
        "Coverage is proved for large n, under Assumption 2. "
        "It is above the level near coupled kinks."
    )

    def _require_suits(self, S: Set) -> None:
        require_few_cells(S)

    def _ends(self, inputs: _Inputs) -> Float[Array, "m 2"]:
        clean, kept = experiments.without_rounding(inputs.model), None
        counts = jnp.sum(possible_states(clean), axis=0, dtype=inputs.critical.dtype)
        too_many, most_constraints = jnp.prod(counts) > MOST_CELLS, MOST_CELLS.bit_length() - 1
        if inputs.model.size > most_constraints:
            can_change = counts > 1
            chosen = jnp.argsort(~can_change)[:most_constraints]
            kept = KeptConstraints(chosen, can_change[chosen])
        return _ends_if(~too_many, hull_over_every_cell, inputs, clean, kept)


@record
class Robust(_ByCells):
    _guarantee = (
        'Coverage is simulated; method="uniform" is proved for large n. '
        "Both over-cover near coupled kinks."
    )

    def expect(self, fit: Estimate, m: int) -> None:
        """Announce the search for m targets, so that it is compiled while the rest is traced."""
        size, d, dtype = len(fit._basic), len(fit.z), fit.x.dtype
        shared, parts = experiments.shapes(_capacities(size)[0], d, m, dtype)
        critical, clipped_at = (jax.ShapeDtypeStruct((m, width), dtype) for width in (d + 1, 2))
        _search_each.expect(climb, shared, critical, parts, clipped_at)

    def _ends(self, inputs: _Inputs) -> Float[Array, "m 2"]:
        model, clean = inputs.model, experiments.without_rounding(inputs.model)
        few, many = _capacities(model.size)
        if few == model.size:
            return _ends_if(jnp.bool_(True), climb, inputs, clean, None)
        radius = reach(lax.stop_gradient(jnp.max(inputs.critical, axis=0)))
        distance = experiments.distances(clean, radius)

        def among_nearest(count: int, wanted: Flag) -> Float[Array, "m 2"]:
            kept = KeptConstraints(jnp.argsort(distance)[:count], jnp.ones(count, bool))
            return _ends_if(wanted, climb, inputs, clean, kept)

        fits_many = jnp.sum(margins(model).nearest <= NEAR) <= many
        fits_few = jnp.sum(distance <= radius) <= few
        needed, usual = fits_many & ~fits_few, among_nearest(few, fits_many & fits_few)
        return safeguard_any(needed, lambda: among_nearest(many, needed), usual)


def _capacities(size: int) -> list[int]:
    return [count if 3 * count < 2 * size else size for count in _CAPACITIES]


def _for_x(fit: Estimate, model: Linearised, targets: LinearisedTargets) -> LinearTarget:
    constraints = known_constraints(fit, merged=True)
    primal = model.on_v(targets.gradient)
    own = jax.vmap(partial(own_constraints, constraints))(targets.gradient)
    return LinearTarget(primal, jnp.zeros_like(primal), jnp.zeros_like(primal), own)


def _for_z(fit: Estimate, model: Linearised, entries: slice) -> LinearTarget:
    """z = x + rowsᵀ μ - w."""
    d, scale = len(fit.z), model.scale[None]
    unit = jnp.eye(d, model.size, dtype=fit.x.dtype)[entries]
    rows = fit._enlarged_set._constraints(fit.x.dtype).rows
    normals = jnp.pad(rows.T, ((0, 0), (d, 0)))[entries]
    return LinearTarget(unit * scale, normals * scale, -unit / scale, jnp.zeros(unit.shape, bool))


def _rounded_outwards(origin: Float[Array, " m"], ends: Float[Array, "m 2"]) -> Ends:
    """An end may be a vertex, and so may the truth. Rounding must not come between them."""
    finite = lax.stop_gradient(jnp.where(jnp.isfinite(ends), ends, 0))
    size = jnp.abs(lax.stop_gradient(origin))[:, None] + jnp.max(jnp.abs(finite), 1, keepdims=True)
    has_width = ends[:, :1] < ends[:, 1:]
    margin = jnp.where(has_width, 16 * epsilon(ends) * size, 0)
    return origin + (ends - margin)[:, 0], origin + (ends + margin)[:, 1]


def _ends_if(
    wanted: Flag, search: Callable, inputs: _Inputs, clean: Experiment, kept: KeptConstraints | None
) -> Float[Array, "m 2"]:
    """Find each end's cell and face, and give it the derivative of that face's formula."""
    signs = np.array([-1, 1], inputs.critical.dtype)

    def found(given: PyTree) -> tuple[Int[Array, "m 2 k"], End]:
        (model, critical, targets, clipped_at), clean, kept = lax.stop_gradient(given)
        shared, parts = experiments.for_targets(
            clean, model.bounds.is_row, targets, kept, tidy=True
        )
        shared, parts = experiments.with_fewer_normals(shared, parts)
        return _search_each(search, shared, critical, parts, clipped_at)[:2]

    def with_formula(given: PyTree) -> Float[Array, "m 2"]:
        ((model, critical, targets, _), _, kept), (states, ends) = given, found(given)
        raw = experiments.shared_experiment(model)
        shared, parts = experiments.for_targets(raw, model.bounds.is_row, targets, kept, tidy=False)

        def both_ends(target: tuple[TargetPart, Array, End, Array]) -> Float[Array, " 2"]:
            part, states, ends, critical = target
            # The critical value at an end is one of the target's, and moves with it.
            rank = jnp.argmax(lax.stop_gradient(critical)[None] >= ends.critical[:, None], axis=1)
            ends = ends._replace(critical=critical[rank])
            return jax.vmap(partial(smooth_end, part.within(shared)))(
                states, ends, jnp.asarray(signs)
            )

        chunk = max(1, 2**17 // states.shape[-1] ** 2)
        formula = map_in_chunks(both_ends, (parts, states, ends, critical), chunk)
        change = jnp.where(jnp.isfinite(ends.value), formula - lax.stop_gradient(formula), 0)
        return ends.value * signs[None] + change

    given = (
        inputs._replace(clipped_at=jnp.where(wanted, inputs.clipped_at, -jnp.inf)),
        clean,
        kept,
    )
    ends = with_derivative_of(
        with_formula, lambda given: found(given)[1].value * signs[None], given
    )
    return jnp.where(wanted, ends, jnp.nan)


@AlwaysCompiled
def _search_each(
    search: Callable, shared: Experiment, *each_targets: PyTree
) -> tuple[Int[Array, "m 2 k"], End, Int[Array, " m"]]:
    each = partial(kernel, partial(_search, search), shared, is_uneven=True)
    return jax.vmap(each)(*each_targets)


# The `jit` lets every level of `vmap` share one trace.
@partial(jax.jit, static_argnums=0)
def _search(
    search: Callable,
    shared: Experiment,
    critical: Float[Array, " ranks"],
    part: TargetPart,
    clipped_at: Float[Array, " 2"],
) -> tuple[Int[Array, "2 k"], End, Integer]:
    k = len(shared.states)
    states, ends, visits = search(squared(part.within(shared)), critical, clipped_at)
    return (
        states[:, :k],
        ends._replace(face=ends.face[:, : k + 1]),
        jnp.sum(visits, dtype=jnp.int32),
    )
