"""Find every group's T_g without holding every J_g. The symbols are those of `jackknife.py`.

In least squares H = J_g R has one eigenvalue, the row's leverage, and T is the row times its
leave-one-out residual.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._backend import cond_any
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.jackknife import PROBES, LeftOut, NewtonStep, left_out_value
from jaxsvi._linalg import ratio_or_zero
from jaxsvi._problem.sample_average import SampleAverage, rows_in_a_block
from jaxsvi._types import Integer


def by_one_product(
    f_n: SampleAverage, newton: NewtonStep, traces: Float[Array, " n"]
) -> tuple[LeftOut, Bool[Array, " n"]]:
    """Leave each row out at the cost of one JVP, and say which rows need a solve instead.

    Sum T = F + H F + H² F + ... as if it were geometric from its second term. That is exact if
    J_g is a multiple of J, or has rank one and is symmetric or has F in its range. Otherwise the
    error is of the order of H² F.
    """
    values, resolution = f_n.deviations(newton.x, newton.mean), newton.resolution
    first_step = newton.steps(values)
    change = f_n.changes(newton.x, first_step)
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
        jnp.zeros(f_n.length, bool),
        jnp.zeros((len(newton.x), PROBES), values.dtype),
    )
    return left_out, (jnp.abs(traces) >= 0.5) & ~((has_rank_one | is_multiple) & is_trusted)


def with_exact_rows(
    f_n: SampleAverage, newton: NewtonStep, rows: LeftOut, needs_solve: Bool[Array, " n"]
) -> LeftOut:
    """Solve for the first 2 q rows that need it. If no trace is negative, that is all of them."""
    n, q = rows.F.shape

    def solve_row(row: Integer) -> tuple[Array, Array, Array]:
        def solved() -> tuple[Array, Array, Array]:
            jacobian = jnp.where(row < n, f_n[row[None]].jacobian(newton.x), 0)
            return left_out_value(newton, jacobian, rows.F[row], row)

        nothing = (jnp.zeros_like(newton.x), jnp.bool_(False), rows.unknown)
        return cond_any(row < n, solved, nothing)

    def solve_all() -> LeftOut:
        # A checkpoint costs compilation, and is not worth that if all the matrices fit in a block.
        each = solve_row if 2 * q <= rows_in_a_block(q * q) else jax.checkpoint(solve_row)
        (chosen,) = jnp.nonzero(needs_solve, size=jax.core.min_dim(n, 2 * q), fill_value=n)
        T, is_essential, probes = lax.map(each, chosen)
        return rows._replace(
            T=rows.T.at[chosen].set(T, mode="drop"),
            step=rows.step.at[chosen].set(newton.steps(T), mode="drop"),
            is_essential=rows.is_essential.at[chosen].set(is_essential, mode="drop"),
            unknown=probes.sum(axis=0),
        )

    return cond_any(jnp.any(needs_solve), solve_all, rows)


class _Pieces(NamedTuple):
    """The groups in order, cut into runs of one length so that their shapes are static."""

    rows: Int[Array, "pieces length"]
    is_real: Bool[Array, "pieces length"]  # False for padding.
    group: Int[Array, " pieces"]
    is_last: Bool[Array, " pieces"]  # Whether it is its group's last piece.


def _pieces(
    codes: Int[Array, " n"], count: int, length: int, total: int
) -> tuple[_Pieces, Int[Array, " groups"]]:
    """Also gives the position of each group's last piece."""
    sizes = jnp.bincount(codes, length=count).astype(jnp.int32)
    counts, position = jnp.maximum(-(-sizes // length), 1), jnp.arange(total, dtype=jnp.int32)
    ends = jnp.cumsum(counts)
    group = jnp.minimum(jnp.searchsorted(ends, position, side="right"), count - 1)
    earlier = position - (ends - counts)[group]
    within = length * earlier[:, None] + jnp.arange(length, dtype=jnp.int32)[None]
    is_real = within < sizes[group, None]
    firsts = jnp.cumsum(sizes) - sizes
    rows = jnp.argsort(codes)[jnp.where(is_real, firsts[group, None] + within, 0)]
    return _Pieces(rows, is_real, group, position == ends[group] - 1), ends - 1


def by_solves(
    f_n: SampleAverage, newton: NewtonStep, groups: Groups, values: Float[Array, "g q"]
) -> LeftOut:
    """Leave each cluster or block out exactly, with only a few of the J_g in memory at a time."""
    q, count = len(newton.x), groups.count
    length = -(-f_n.length // count)
    needed = count if groups.kind == "block" else 2 * count
    chunks = -(-needed // max(1, rows_in_a_block(q * q) // length))
    chunk = -(-needed // chunks)
    pieces, last_pieces = _pieces(groups.codes(f_n.length), count, length, chunks * chunk)

    def jacobian_of(rows: Array, is_real: Array) -> Array:
        piece = f_n[rows]
        return length * piece.with_weights(jnp.where(is_real, piece.weights, 0)).jacobian(newton.x)

    @jax.checkpoint
    def solve_chunk(unfinished: Array, pieces: _Pieces) -> tuple[Array, tuple]:
        local, group = pieces.group - pieces.group[0], pieces.group
        parts = jax.vmap(jacobian_of)(pieces.rows, pieces.is_real).at[0].add(unfinished)
        sums = jax.ops.segment_sum(parts, local, chunk)[local]
        whole = jnp.where(pieces.is_last[:, None, None], sums, 0)
        T, is_essential, probes = jax.vmap(partial(left_out_value, newton))(
            whole, values[group], group
        )
        traces = lax.stop_gradient(jnp.sum(whole * newton.inverse.T[None], axis=(1, 2)))
        return (sums - whole)[-1], (T, traces, is_essential, probes.sum(axis=0))

    stacked = jax.tree.map(lambda a: a.reshape(chunks, chunk, *a.shape[1:]), pieces)
    *parts, probes = lax.scan(solve_chunk, jnp.zeros_like(newton.jacobian), stacked)[1]
    T, traces, is_essential = (a.reshape(-1, *a.shape[2:])[last_pieces] for a in parts)
    return LeftOut(values, T, newton.steps(T), traces, is_essential, probes.sum(axis=0))
