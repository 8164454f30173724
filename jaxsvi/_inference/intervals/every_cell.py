"""The proved interval's cells: all of them."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._inference.intervals.cells import (
    ADRIFT,
    AT_LOWER,
    AT_UPPER,
    BASIC,
    Experiment,
    States,
    blockers,
    enter,
)
from jaxsvi._inference.intervals.conditional_test import End, accepted, no_end, project
from jaxsvi._linalg.in_kernel import positions
from jaxsvi._sets.base import Set
from jaxsvi._trees import choose

MOST_CELLS = 2**16


def require_few_cells(S: Set) -> None:
    """If a set's limits are traced, only its kind can show that it has too many."""
    if S._cell_count() > MOST_CELLS:
        raise ValueError(
            f'`method="uniform"` tests every cell, up to {MOST_CELLS:,}, as 16 inequalities or 10 '
            'two-sided bounds make. This set has more. Use the default, `method="robust"`.'
        )


def possible_states(experiment: Experiment) -> Bool[Array, "4 k"]:
    """For each state, the variables that can take it."""
    _, states, _, lower, upper, *_ = experiment
    has_lower, has_upper, fixed = jnp.isfinite(lower), jnp.isfinite(upper), lower == upper
    possible = {
        BASIC: ~fixed,
        AT_LOWER: has_lower,
        AT_UPPER: has_upper & ~fixed,
        ADRIFT: (states == ADRIFT) & ~has_lower & ~has_upper,
    }
    return jnp.stack([possible[state] for state in range(4)])


def _following(states: States, first: States, possible: Array) -> tuple[States, Array]:
    """The next cell, as an odometer counts; and whether there is one."""
    k, raised = len(states), states
    for state in (ADRIFT, AT_UPPER, AT_LOWER):
        raised = jnp.where(possible[state] & (state > states), state, raised)
    wheel = jnp.min(jnp.where(raised > states, positions(k), k))
    states = jnp.where(positions(k) == wheel, raised, states)
    return jnp.where(positions(k) < wheel, first, states), wheel < k


def every_cell(
    experiment: Experiment, critical: Float[Array, " ranks"], enough: Float[Array, " 2"]
) -> tuple[Int[Array, "2 k"], End]:
    """The greatest accepted -target and +target over all cells, each with its cell.

    It stops early if both reach `enough`, beyond which they will be clipped.
    """
    possible, signs = possible_states(experiment), jnp.array([-1, 1], critical.dtype)
    first = jnp.where(possible[BASIC], jnp.int32(BASIC), jnp.int32(AT_LOWER))

    def better(a: tuple[Array, End], b: tuple[Array, End]) -> tuple[Array, End]:
        return jax.vmap(choose)(b[1].value > a[1].value, b, a)

    def visit(carry: tuple[States, Array, tuple[Array, End]]) -> tuple:
        states, _, best = carry
        cell = enter(experiment, states)

        def test() -> tuple[Array, End]:
            start = project(cell.hypothesis, critical[-1])
            greatest, least, _ = lax.map(
                lambda sign: accepted(cell.hypothesis, start, sign, critical, len(critical)), signs
            )
            # All that a cell accepts may lie on the path that leads away from an end.
            least = jax.tree.map(lambda a: a[::-1], least._replace(value=-least.value))
            both = jnp.stack([states, states])
            ends = better((both, greatest), (both, least))[1]
            ends = jax.vmap(cell.in_target_units)(ends, signs)
            near = cell.walls_within(jnp.sqrt(critical[1])) & (ends.value[0] > -jnp.inf)
            unbounded = blockers(experiment, cell, near, critical)[1]
            return better(
                best, (both, ends._replace(value=jnp.where(unbounded, jnp.inf, ends.value)))
            )

        best = lax.cond(cell.is_regular & ~cell.is_redundant, test, lambda: best)
        states, more = _following(states, first, possible)
        return states, more & jnp.any(best[1].value < enough), best

    nothing = (experiment.states, no_end(-jnp.inf, experiment.rows.values[1:]))
    start = (first, jnp.bool_(True), jax.tree.map(lambda a: jnp.stack([a, a]), nothing))
    return lax.while_loop(lambda carry: carry[1], visit, start)[-1]
