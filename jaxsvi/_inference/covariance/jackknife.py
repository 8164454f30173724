"""The jackknife's pass over the data, and what a fit keeps of it."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.fft import dct
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._inference.covariance import leave_out
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.influence import Influence, Kept, own_stand_ins, stand_ins
from jaxsvi._inference.covariance.leave_out import LeftOut, Newton
from jaxsvi._linalg.dense import diagonal, dot, epsilon, gram, ratio_or_zero
from jaxsvi._linalg.spectrum import factorise, numerical_rank
from jaxsvi._problem.field import Field
from jaxsvi._trees import is_symbolic


def kept_rows(n: int, q: int) -> int:
    """How many rows a fit keeps. Any other has at most 1/8 of any variance or leverage."""
    return n if is_symbolic(n) else min(n, max(1024, 16 * q))


def numbers_kept(groups: Groups | None, q: int) -> int:
    """About how many the jackknife adds to a fit."""
    if groups is None:
        return 0
    return (kept_rows(groups.count, q) if groups.kind == "row" else groups.count) * (q + 4) + q**2


def _kept(groups: LeftOut, index: Int[Array, " g"], weights: Array, n: int, plain: Array) -> Kept:
    before, after, step, trace, is_essential, _ = groups
    energy = jnp.sum(step * after, axis=1)
    leverage = ratio_or_zero(energy - jnp.sum(step * before, axis=1), energy)
    # Where F happens to vanish it shows nothing of J_g, and only the trace is known.
    is_silent = jnp.all(before**2 <= epsilon(before) * diagonal(plain)[None], axis=1)
    leverage = jnp.clip(jnp.where(is_silent, trace, leverage), 0, 1)
    return Kept(
        after=after,
        leverage=leverage,
        precision=jnp.where(is_silent, 0, jnp.maximum(ratio_or_zero(leverage, energy), 0)),
        share=weights / n,
        essential=jnp.where(is_essential, index, -1),
    )


def _influential_rows(
    field: Field, newton: Newton, plain: Array
) -> tuple[Int[Array, " g"], Float[Array, " n"]]:
    """The rows with the most leverage or share of a variance, and every row's trace of H."""
    field, newton, plain = lax.stop_gradient((field, newton, plain))
    whitener, q = factorise(plain, numerical_rank(plain)).whitener, len(plain)

    def measure(block: Field) -> tuple[Array, Array]:
        whitened = dot(block.deviations(newton.x, newton.mean), whitener.T)
        return jnp.sum(whitened**2, axis=1) / field.n, block.traces(newton.x, newton.inverse)

    shares, traces = field.each(measure, q)
    # XLA has a fast selection for single precision only.
    scores = (shares + jnp.abs(traces)).astype(jnp.float32)
    return lax.top_k(scores, kept_rows(field.n, q))[1], traces


def _of_rows(
    field: Field, newton: Newton, plain: Array, hasty: bool
) -> tuple[Kept, Array, Array | None, Bool[Array, ""]]:
    n, q = field.n, len(plain)
    if kept_rows(n, q) == n:
        index, chosen, others = jnp.arange(n, dtype=jnp.int32), field, None
        traces = field.traces(newton.x, newton.inverse)
    else:
        index, traces = _influential_rows(field, newton, plain)

        def products(block: Field, traces: Array, is_kept: Array) -> Array:
            rows = leave_out.by_one_product(block, newton, traces)[0]
            values = own_stand_ins(rows.after, newton.transfer, block.weights / n)
            return gram(jnp.where(is_kept[:, None], 0, values))

        others = field.total(products, q, traces, jnp.zeros(n, bool).at[index].set(True))
        chosen, traces = field[index], traces[index]
    rows, is_rough = leave_out.by_one_product(chosen, newton, traces)
    if not hasty:
        rows = leave_out.with_rough_rows_solved(chosen, newton, rows, is_rough)
    kept = _kept(rows, index, chosen.weights, n, plain)
    return kept, rows.unknown, others, jnp.any(is_rough) & hasty


def _slow_variation(
    field: Field, newton: Newton, groups: Groups, steps: Array, shares: Array
) -> Float[Array, "q q"]:
    """The series' stand-ins on its slowest cosines, which leak less than the blocks' own sums."""
    codes = groups.codes(field.n)
    after = field.deviations(newton.x, newton.mean) + field.changes(newton.x, steps[codes])
    expected = field.weighted(dot(steps, newton.jacobian.T)[codes])
    values = stand_ins(after, expected, shares[codes])
    slowest = lax.map(lambda series: dct(series, norm="ortho")[1 : groups.count], values.T)
    return gram(slowest.T) * field.n / (groups.count - 1)


def jackknife(
    field: Field, newton: Newton, groups: Groups, plain: Array, hasty: bool
) -> tuple[Influence, Bool[Array, ""]]:
    """`plain` is the uncorrected covariance. The flag says whether haste left work undone."""
    if groups.kind == "row":
        kept, unknown, others, unfinished = _of_rows(field, newton, plain, hasty)
        count = jnp.asarray(field.count, field.dtype)
    else:
        sums, weights = map(groups.sums, (field.deviations(newton.x, newton.mean), field.weights))
        left_out = leave_out.by_solves(field, newton, groups, sums)
        index = jnp.arange(groups.count, dtype=jnp.int32)
        kept = _kept(left_out, index, weights, field.n, plain)
        unknown, others, unfinished = left_out.unknown, None, jnp.bool_(False)
        count = groups.with_weight(field.weights)
    slow = None
    if groups.kind == "block":
        slow = _slow_variation(field, newton, groups, left_out.step, kept.share)
    influence = Influence(
        kind=groups.kind,
        n=field.n,
        transfer=newton.transfer,
        is_noisy=diagonal(plain) != 0,
        count=count,
        most_freedom=jnp.minimum(count - 1, field.count - jnp.sum(kept.leverage)),
        kept=kept,
        others=others,
        slow=slow,
        unknown=unknown,
    )
    return influence, unfinished
