"""Errors of the linearised problem under noise, with only the constraints near a kink in play."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvi._affine.tableau import Tableau
from jaxsvi._affine.walk import Route, walk
from jaxsvi._inference.kinks import Linearised, limits, margins
from jaxsvi._linalg.dense import dot, nonzero_or_one, row_norms, safe_sqrt
from jaxsvi._linalg.lanes import largest_in_batch

# Shapes are static, so the constraints in play are padded to the first of these that holds them.
CAPACITIES = (32, 128)
_UNSOLVED_SHARE = 0.03


class ErrorLaw(NamedTuple):
    """Summaries of each target's error. They are NaN if too many constraints are in play.

    `down` and `up` are the spreads of the normal laws with the same fourth moments on each side.
    """

    bias: Array
    gross_bias: Array  # What it would be if the constraints all pushed the same way.
    spread: Array
    down: Array
    up: Array


@cache
def _standard_draws(q: int, least_pairs: int) -> np.ndarray:
    """Fixed normal draws, in opposite pairs and, if there are enough, with unit covariance."""
    pairs = min(max(least_pairs, 2 * q), 256)
    draws = np.random.RandomState(0).standard_normal((pairs, q))
    if pairs >= q:
        left, _, right = np.linalg.svd(draws, full_matrices=False)
        draws = left @ right * pairs**0.5
    return np.vstack([draws, -draws])


def error_law(
    model: Linearised, targets: Array, reach: Array, *, snapped: bool, has_rows: bool
) -> ErrorLaw:
    """The law of the targets' errors if the truth were the estimate, or that point `snapped`.

    Snapping puts it on each kink that is within `reach` standard errors. Each row of `targets`
    gives a target's change from the changes in the held quantities and from the noise.
    """
    room = margins(model)
    near = room.nearest <= reach
    playing = near | room.tied
    capacities = [c for c in CAPACITIES if 3 * c < 2 * model.size]
    if len(capacities) < len(CAPACITIES):
        capacities.append(model.size)
    count = jnp.where(jnp.any(near), jnp.sum(playing, dtype=jnp.int32), 0)
    branch = jnp.sum(count > jnp.asarray([0, *capacities[:-1]], jnp.int32), dtype=jnp.int32)
    error = row_norms(targets[:, model.size :])
    linear = ErrorLaw(jnp.zeros_like(error), jnp.zeros_like(error), error, error, error)
    simulate = partial(_simulate, model, targets, playing, snapped, has_rows)
    branches: list[Any] = [
        lambda: linear,
        *(partial(simulate, capacity) for capacity in capacities),
    ]
    law = lax.switch(largest_in_batch(branch), branches)
    law = jax.tree.map(
        lambda plain, simulated: jnp.where(count == 0, plain, simulated), linear, law
    )
    return jax.tree.map(lambda a: jnp.where(count > capacities[-1], jnp.nan, a), law)


def _simulate(
    model: Linearised, targets: Array, playing: Array, snapped: bool, has_rows: bool, capacity: int
) -> ErrorLaw:
    size, (matrix, values, held, basic), route = model.size, model.tableau, model.route
    floor, ceiling = limits(model)
    # Everything is measured from the anchor. A constraint that is not in play never changes state.
    if snapped:
        low_is_nearer = values - floor <= ceiling - values
        zero = jnp.zeros_like(values)
        lower = jnp.where(jnp.where(basic, low_is_nearer, held <= route.lower), zero, -jnp.inf)
        upper = jnp.where(lower == 0, jnp.inf, zero)
        anchor = zero
    else:
        v = model.tableau.v
        lower, upper = route.lower - v, route.upper - v
        anchor = jnp.where(basic, 0, values)
    lower = jnp.where(playing, lower, jnp.where(basic, -jnp.inf, jnp.zeros_like(lower)))
    upper = jnp.where(playing, upper, jnp.where(basic, jnp.inf, jnp.zeros_like(upper)))

    chosen = np.arange(size) if capacity == size else jnp.argsort(~playing)[:capacity]
    block, basic = matrix[chosen][:, chosen], basic[chosen]
    route = Route(
        lower[chosen], upper[chosen], route.is_row[chosen], route.wanted[chosen], route.size
    )
    draws = jnp.asarray(_standard_draws(model.noise.shape[1], 64 if snapped else 256), values.dtype)

    def held_changes(shock: Array) -> tuple[Array, Array]:
        start = Tableau(block, anchor[chosen] + shock, jnp.zeros_like(shock), basic)
        end, _, solved = walk(start, route, has_rows)
        change = jnp.where(end.basic != basic, end.values, jnp.where(basic, 0, end.held))
        return jnp.where(solved, change, 0), solved

    changes, solved = jax.vmap(held_changes)(dot(draws, model.noise[chosen].T))
    linear = dot(targets[:, size:], draws.T)
    errors = linear + dot(targets[:, chosen], changes.T)
    bias = jnp.mean(errors, axis=1)
    spread = row_norms(errors - bias[:, None]) / len(draws) ** 0.5
    # Too few draws to match every variance at once are rescaled to match each target's.
    exact, drawn = row_norms(targets[:, size:]), row_norms(linear) / len(draws) ** 0.5
    ratio = jnp.where(drawn > 0, exact / nonzero_or_one(drawn), 1)
    unit = nonzero_or_one(lax.stop_gradient(spread))
    down, up = (
        unit
        * safe_sqrt(safe_sqrt(jnp.mean(jnp.maximum(side / unit[:, None], 0) ** 4, axis=1) / 1.5))
        for side in (-errors, errors)
    )
    # Where the linearised problem often has no solution, the error has no bound.
    unstable = jnp.mean(~solved, dtype=values.dtype) > _UNSOLVED_SHARE
    gross = dot(jnp.abs(targets[:, chosen]), jnp.abs(jnp.mean(changes, axis=0)))
    return ErrorLaw(
        bias * ratio,
        gross * ratio,
        jnp.where(unstable, jnp.inf, spread * ratio),
        down * ratio,
        up * ratio,
    )
