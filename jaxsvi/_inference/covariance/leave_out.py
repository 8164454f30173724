"""Leave a group of rows out, and take one Newton step on the fit's face.

Let F_g be the group's sum of F - f_n, J_g its sum of Jacobians, and R the inverse of Σ J_g on the
face. The step is δ = R T, where T = F_g + J_g δ is what the group would show after it. So
T = (I - H)⁻¹ F_g for H = J_g R. In least squares H has one eigenvalue, the row's leverage, and T is
the row times its leave-one-out residual.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._linalg.dense import dot, epsilon, identity, ratio_or_zero
from jaxsvi._linalg.factor import solve
from jaxsvi._linalg.lanes import if_any
from jaxsvi._problem.field import Field, rows_in_a_block
from jaxsvi._trees import record, static

PROBES = 2


@record
class Newton:
    """The fit that the steps start from."""

    n: int = static()
    x: Float[Array, " q"]
    mean: Float[Array, " q"]
    jacobian: Float[Array, "q q"]
    inverse: Float[Array, "q q"]  # R.
    scale: Float[Array, " q"]  # F times this has comparable entries.

    def steps(self, values: Float[Array, "g q"]) -> Float[Array, "g q"]:
        return dot(values, self.inverse.T)

    @property
    def transfer(self) -> Float[Array, "q q"]:
        return self.n * dot(self.jacobian, self.inverse)

    @property
    def resolution(self) -> Float[Array, ""]:
        """An eigenvalue of H that is this near to 1 cannot be told from it."""
        terms = self.n * jnp.sum(jnp.abs(lax.stop_gradient(self.jacobian * self.inverse.T)))
        return jnp.clip(16 * epsilon(terms) * terms, epsilon(terms) ** 0.5, 0.1)


class LeftOut(NamedTuple):
    """For each group."""

    before: Float[Array, "g q"]  # F_g.
    after: Float[Array, "g q"]  # T.
    step: Float[Array, "g q"]  # δ.
    trace: Float[Array, " g"]  # Of H.
    is_essential: Bool[Array, " g"]  # Whether the other groups leave some direction undetermined.
    unknown: Float[Array, "q probes"]  # Generic sums of all those directions, as values of F.


def by_one_product(
    field: Field, newton: Newton, traces: Float[Array, " n"]
) -> tuple[LeftOut, Bool[Array, " n"]]:
    """Leave each row out at the cost of one JVP, and say for which rows that is too rough.

    Sum T = F + H F + H² F + ... as if it were geometric from its second term. That is exact if
    J_g has rank one or is a multiple of J. Otherwise the error is of the order of H² F.
    """
    values, resolution = field.deviations(newton.x, newton.mean), newton.resolution
    first_step = newton.steps(values)
    change = field.changes(newton.x, first_step)
    second_step = newton.steps(change)
    ratio = ratio_or_zero(jnp.sum(change * second_step, 1), jnp.sum(change * first_step, 1))
    has_rank_one = jnp.abs(ratio - traces) <= resolution
    dimension = newton.n * jnp.sum(newton.jacobian * newton.inverse.T)
    is_multiple = jnp.abs(ratio * dimension - traces) <= resolution
    is_pole = jnp.abs(1 - ratio) <= 2 * resolution
    # The eigenvalues of H lie between zero and their sum, unless the row is not monotone.
    is_trusted = (has_rank_one | (ratio * (traces - ratio) > 0)) & ~is_pole
    factor = 1 / (1 - jnp.where(is_trusted, ratio, 0))[:, None]
    left_out = LeftOut(
        values,
        values + factor * change,
        first_step + factor * second_step,
        traces,
        jnp.zeros(field.n, bool),
        jnp.zeros((len(newton.x), PROBES), values.dtype),
    )
    return left_out, (jnp.abs(traces) >= 0.5) & ~((has_rank_one | is_multiple) & is_trusted)


def _solved(
    newton: Newton, jacobian: Array, value: Array, number: Array
) -> tuple[Float[Array, " q"], Bool[Array, ""], Float[Array, "q probes"]]:
    """One group's T, without the part in the null space of I - H; and probes of that space.

    For a small ε, ε ((1 + ε) I - H)⁻¹ is the projection onto that space, to order ε.
    """
    scale, resolution, unit = newton.scale, newton.resolution, identity(jacobian)
    hat = dot(jacobian, newton.inverse) * scale[:, None] / scale[None]
    inverse = solve((1 + resolution) * unit - hat, unit)
    null = resolution * inverse
    is_essential = jnp.sum(null * null.T) > 0.25

    def in_null_space(vectors: Array) -> Array:
        return jnp.where(is_essential, dot(null, dot(null, vectors)), 0)

    value = value * scale
    first = dot(inverse, value - in_null_space(value))
    after = first + dot(null, first + dot(null, first))
    angles = jnp.arange(1, PROBES * len(value) + 1, dtype=value.dtype).reshape(-1, PROBES)
    probes = lax.stop_gradient(
        in_null_space(jnp.cos(angles * (angles + number.astype(value.dtype))))
    )
    return (after - in_null_space(after)) / scale, is_essential, probes / scale[:, None]


def with_rough_rows_solved(
    field: Field, newton: Newton, rows: LeftOut, is_rough: Bool[Array, " n"]
) -> LeftOut:
    """The traces add up to at most q, so at most 2 q monotone rows are rough."""
    n, q = rows.before.shape

    @jax.checkpoint
    def solve_row(row: Int[Array, ""]) -> tuple[Array, Array, Array]:
        def solved() -> tuple[Array, Array, Array]:
            jacobian = jnp.where(row < n, field[row[None]].jacobian(newton.x), 0)
            return _solved(newton, jacobian, rows.before[row], row)

        nothing = (jnp.zeros_like(newton.x), jnp.bool_(False), rows.unknown)
        return if_any(row < n, solved, nothing)

    def solve_all() -> LeftOut:
        (rough,) = jnp.nonzero(is_rough, size=jax.core.min_dim(n, 2 * q), fill_value=n)
        after, is_essential, probes = lax.map(solve_row, rough)
        return rows._replace(
            after=rows.after.at[rough].set(after, mode="drop"),
            step=rows.step.at[rough].set(newton.steps(after), mode="drop"),
            is_essential=rows.is_essential.at[rough].set(is_essential, mode="drop"),
            unknown=probes.sum(axis=0),
        )

    return if_any(jnp.any(is_rough), solve_all, rows)


class _Pieces(NamedTuple):
    """The groups in order, cut into runs of one length so that their shapes are static."""

    rows: Int[Array, "pieces length"]
    is_real: Bool[Array, "pieces length"]  # False for padding.
    group: Int[Array, " pieces"]
    is_last: Bool[Array, " pieces"]  # Of its group.


def _pieces(codes: Int[Array, " n"], count: int, length: int, total: int) -> tuple[_Pieces, Array]:
    """Also gives the position of each group's last piece."""
    sizes = jnp.bincount(codes, length=count).astype(jnp.int32)
    counts, position = jnp.maximum(-(-sizes // length), 1), jnp.arange(total, dtype=jnp.int32)
    ends = jnp.cumsum(counts)
    group = jnp.minimum(jnp.searchsorted(ends, position, side="right"), count - 1)
    before = position - (ends - counts)[group]
    within = length * before[:, None] + jnp.arange(length, dtype=jnp.int32)[None]
    is_real = within < sizes[group, None]
    rows = jnp.argsort(codes)[
        jnp.where(is_real, (jnp.cumsum(sizes) - sizes)[group, None] + within, 0)
    ]
    return _Pieces(rows, is_real, group, position == ends[group] - 1), ends - 1


def by_solves(field: Field, newton: Newton, groups: Groups, values: Float[Array, "g q"]) -> LeftOut:
    """Leave each cluster or block out exactly, with only a few of the J_g in memory at a time."""
    q, count = len(newton.x), groups.count
    length = -(-field.n // count)
    needed = count if groups.kind == "block" else 2 * count
    chunks = -(-needed // max(1, rows_in_a_block(q * q) // length))
    chunk = -(-needed // chunks)
    pieces, last_pieces = _pieces(groups.codes(field.n), count, length, chunks * chunk)

    def jacobian_of(rows: Array, is_real: Array) -> Array:
        piece = field[rows]
        return length * piece.with_weights(jnp.where(is_real, piece.weights, 0)).jacobian(newton.x)

    @jax.checkpoint
    def solve_chunk(unfinished: Array, pieces: _Pieces) -> tuple[Array, tuple]:
        local, group = pieces.group - pieces.group[0], pieces.group
        parts = jax.vmap(jacobian_of)(pieces.rows, pieces.is_real).at[0].add(unfinished)
        sums = jax.ops.segment_sum(parts, local, chunk)[local]
        whole = jnp.where(pieces.is_last[:, None, None], sums, 0)
        after, is_essential, probes = jax.vmap(partial(_solved, newton))(
            whole, values[group], group
        )
        traces = lax.stop_gradient(jnp.sum(whole * newton.inverse.T[None], axis=(1, 2)))
        return (sums - whole)[-1], (after, traces, is_essential, probes.sum(axis=0))

    stacked = jax.tree.map(lambda a: a.reshape(chunks, chunk, *a.shape[1:]), pieces)
    *parts, probes = lax.scan(solve_chunk, jnp.zeros_like(newton.jacobian), stacked)[1]
    after, traces, is_essential = (a.reshape(-1, *a.shape[2:])[last_pieces] for a in parts)
    return LeftOut(values, after, newton.steps(after), traces, is_essential, probes.sum(axis=0))
