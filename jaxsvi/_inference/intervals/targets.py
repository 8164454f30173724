"""Functions of x that an interval is wanted for: their own constraints, and their range."""

from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxsvi._affine.constraints import Constraints
from jaxsvi._backend import Program
from jaxsvi._linalg import diagonal, dot, epsilon, identity, nonzero_or_one
from jaxsvi._types import HostOrDevice, Scalar, Vector


class LinearisedTargets(NamedTuple):
    """Several targets, linearised at the estimate x."""

    value: Float[Array, " m"]
    gradient: Float[Array, "m q"]


def _linear(rows: Float[Array, "*m q"], constants: Float[Array, "*m"], x: Vector) -> Array:
    return dot(rows.astype(x.dtype), x) + constants.astype(x.dtype)


def linear_function(rows: HostOrDevice, constants: HostOrDevice) -> Partial:
    """x -> rows @ x + constants. Other numbers of the same shapes need no new program."""
    return Partial(_linear, jnp.asarray(rows), jnp.asarray(constants))


def is_curved(function: Program | None) -> TypeGuard[Program]:
    return function is not None and not function.is_affine_in([True])


def each_at_its_point(function: Program, points: Float[Array, "m q"]) -> Float[Array, " m"]:
    """Entry k of the function, at point k."""
    return diagonal(jax.vmap(lambda x: function(x).astype(x.dtype).ravel())(points))


# Each `jit` here saves tracing its function several times for one interval.
@jax.jit
def linear_targets(function: Program | None, x: Vector) -> LinearisedTargets:
    """The entries of `function(x)`, or of x itself."""
    if function is None:
        return LinearisedTargets(x, identity(x))

    def flat(x: Array) -> Array:
        return function(x).astype(x.dtype).ravel()

    return LinearisedTargets(flat(x), jax.jacfwd(flat)(x))


def _multiples(rows: Float[Array, "rows q"], gradient: Vector) -> Float[Array, " rows"]:
    """The factor that turns each row into the gradient, or zero if the two are not parallel."""
    factor = dot(rows, gradient) / nonzero_or_one(jnp.sum(rows**2, axis=1))
    error = jnp.abs(factor[:, None] * rows - gradient[None])
    parallel = jnp.all(error <= epsilon(rows) ** 0.6 * jnp.abs(gradient[None]), axis=1)
    return jnp.where(parallel, factor, 0)


def own_constraints(constraints: Constraints, gradient: Vector) -> Bool[Array, " size"]:
    """The inequalities, bounds first and then rows, that limit this target and nothing else."""
    involved = gradient != 0
    bounds = involved & (jnp.sum(involved) == 1) & (constraints.lower < constraints.upper)
    rows = _multiples(constraints.rows, lax.stop_gradient(gradient)) != 0
    return jnp.concatenate([bounds, rows & ~constraints.equality])


def _least_terms(
    weights: Float[Array, "*rows q"], lower: Float[Array, "... q"], upper: Float[Array, "... q"]
) -> tuple[Float[Array, "*rows q"], Bool[Array, "*rows q"]]:
    """The finite part of each weight * x at its least, and where that is minus infinity."""
    end = jnp.where(weights > 0, lower, upper)
    finite = jnp.isfinite(end)
    return weights * jnp.where(finite, end, 0), ~finite & (weights != 0)


def implied_bounds(constraints: Constraints) -> tuple[Vector, Vector]:
    """The bounds, tightened by what each row implies given the bounds of its other variables."""
    lower, upper, rows, limits, equality, _ = constraints
    if not constraints.row_count:
        return lower, upper
    rows = jnp.concatenate([rows, -rows])
    limits = jnp.concatenate([limits, jnp.where(equality, -limits, jnp.inf)])
    terms, endless = _least_terms(rows, lower[None], upper[None])
    others = dot(terms, 1 - identity(lower))
    present = jnp.isfinite(limits)[:, None]
    usable = present & (jnp.sum(endless, axis=1, keepdims=True) == endless.astype(int))
    bound = (jnp.where(present, limits[:, None], 0) - others) / jnp.where(rows == 0, 1, rows)
    floor = jnp.max(jnp.where(usable & (rows < 0), bound, -jnp.inf), axis=0)
    ceiling = jnp.min(jnp.where(usable & (rows > 0), bound, jnp.inf), axis=0)
    return jnp.where(floor > lower, floor, lower), jnp.where(ceiling < upper, ceiling, upper)


def _linear_floor(
    constraints: Constraints, bounds: tuple[Vector, Vector], gradient: Vector
) -> Scalar:
    """A lower bound on gradient @ x over the set."""
    terms, endless = _least_terms(gradient, *bounds)
    factor = _multiples(constraints.rows, gradient)
    present = jnp.isfinite(constraints.limits)
    by_rows = jnp.where(
        present & (factor < 0), factor * jnp.where(present, constraints.limits, 0), -jnp.inf
    )
    return jnp.max(jnp.append(by_rows, jnp.where(jnp.any(endless), -jnp.inf, jnp.sum(terms))))


@jax.jit
def linear_range(
    constraints: Constraints, function: Program | None, x: Vector
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Bounds on each linearised target, beyond which `clip_to_range` cuts its interval off."""
    bounds = implied_bounds(constraints)
    if function is None:
        return bounds
    value, gradient = linear_targets(function, x)
    floors = jax.vmap(lambda row: _linear_floor(constraints, bounds, row))
    shift = value - dot(gradient, x)
    floor, ceiling = shift + floors(gradient), shift - floors(-gradient)
    if not is_curved(function):
        return floor, ceiling
    # Only a target's own constraint limits a curved one.
    has_own = jnp.any(jax.vmap(lambda row: own_constraints(constraints, row))(gradient), axis=1)
    return jnp.where(has_own, floor, -jnp.inf), jnp.where(has_own, ceiling, jnp.inf)


def clip_to_range(
    constraints: Constraints,
    function: Program | None,
    x: Vector,
    low: Float[Array, " m"],
    high: Float[Array, " m"],
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Cut off the part of each interval that no point of the set could reach."""
    value = linear_targets(function, x).value
    floor, ceiling = linear_range(constraints, function, x)
    ends = floor, ceiling
    if is_curved(function):
        ends = (
            _value_on(function, x, floor, low < floor),
            _value_on(function, x, ceiling, high > ceiling),
        )
    low, high = jnp.where(low < floor, ends[0], low), jnp.where(high > ceiling, ends[1], high)
    return jnp.where(low > value, value, low), jnp.where(high < value, value, high)


def _value_on(
    function: Program, x: Vector, level: Float[Array, " m"], needed: Bool[Array, " m"]
) -> Float[Array, " m"]:
    """Each target's true value at the nearest point where its linearisation equals `level`."""
    value, gradient = linear_targets(function, x)
    gap = jnp.where(needed, level, value) - value
    points = x[None] + gradient * (gap / nonzero_or_one(jnp.sum(gradient**2, axis=1)))[:, None]
    there = each_at_its_point(function, points)
    return jnp.where(jnp.isnan(there), level, there)
