"""The jackknife's pass over the data, and what a fit keeps of it."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsvi._inference.covariance import leave_out
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.jackknife import (
    Jackknife,
    Kept,
    NewtonStep,
    corrected_values,
    kept_groups,
    most_degrees,
    of_both_ways,
    own_corrected_values,
)
from jaxsvi._inference.covariance.series import cosine_products, neighbour_products
from jaxsvi._linalg import diagonal, dot, gram
from jaxsvi._linalg.spectrum import factorise, numerical_rank
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._trees import is_symbolic
from jaxsvi._types import Matrix


def kept_rows(n: int, q: int) -> int:
    """How many rows a fit keeps. Any other has at most 1/8 of any variance or leverage."""
    return n if is_symbolic(n) else min(n, max(1024, 16 * q))


def numbers_kept(groups: Groups | None, q: int) -> int:
    """About how many the jackknife adds to a fit."""
    if groups is None:
        return 0
    count = sum(way.count for way in groups.ways)
    return (kept_rows(count, q) if groups.kind == "row" else count) * (q + 4) + q**2


def _influential_rows(
    f_n: SampleAverage, newton: NewtonStep, plain: Matrix
) -> tuple[Int[Array, " g"], Float[Array, " n"]]:
    """The rows with the most leverage or share of a variance, and every row's trace of H."""
    f_n, newton, plain = lax.stop_gradient((f_n, newton, plain))
    whitener, q = factorise(plain, numerical_rank(plain)).whitener, len(plain)

    def measure(block: SampleAverage) -> tuple[Array, Array]:
        whitened = dot(block.deviations(newton.x, newton.mean), whitener.T)
        return jnp.sum(whitened**2, axis=1) / f_n.n, block.traces(newton.x, newton.inverse)

    shares, traces = f_n.each(measure, q)
    # XLA has a fast selection for single precision only.
    scores = (shares + jnp.abs(traces)).astype(jnp.float32)
    return lax.top_k(scores, kept_rows(f_n.length, q))[1], traces


def leave_rows_out(
    chosen: SampleAverage,
    index: Int[Array, " g"],
    traces: Float[Array, " g"],
    newton: NewtonStep,
    plain: Matrix,
) -> tuple[Kept, Float[Array, "q probes"]]:
    """What a fit keeps of these rows, and the directions whose noise they cannot show."""
    rows, needs_solve = leave_out.by_one_product(chosen, newton, traces)
    rows = leave_out.with_exact_rows(chosen, newton, rows, needs_solve)
    return kept_groups(rows, index, chosen.weights, newton.n, plain), rows.unknown


def _of_rows(
    f_n: SampleAverage, newton: NewtonStep, plain: Matrix
) -> tuple[Kept, Float[Array, "q probes"], Matrix | None]:
    n, length, q = newton.n, f_n.length, len(plain)
    if kept_rows(length, q) == length:
        index, chosen, others = jnp.arange(length, dtype=jnp.int32), f_n, None
        traces = f_n.traces(newton.x, newton.inverse)
    else:
        index, traces = _influential_rows(f_n, newton, plain)

        def products(block: SampleAverage, traces: Array, is_kept: Array) -> Array:
            rows = leave_out.by_one_product(block, newton, traces)[0]
            values = own_corrected_values(rows.T, newton.transfer, block.weights / n)
            return gram(jnp.where(is_kept[:, None], 0, values))

        others = f_n.total(products, q, traces, jnp.zeros(length, bool).at[index].set(True))
        chosen, traces = f_n[index], traces[index]
    return *leave_rows_out(chosen, index, traces, newton, plain), others


def _of_series(
    f_n: SampleAverage,
    newton: NewtonStep,
    groups: Groups,
    steps: Float[Array, "g q"],
    shares: Float[Array, " g"],
) -> Float[Array, "n q"]:
    """Each row's U is taken after the step of its block."""
    codes = groups.codes(f_n.length)
    T = f_n.deviations(newton.x, newton.mean) + f_n.changes(newton.x, steps[codes])
    expected = f_n.weighted(dot(steps, newton.jacobian.T)[codes])
    return corrected_values(T, expected, shares[codes])


def run_jackknife(
    f_n: SampleAverage, newton: NewtonStep, groups: Groups, plain: Matrix
) -> Jackknife:
    """`plain` is the uncorrected covariance."""
    first = _in_one_way(f_n, newton, groups, plain)
    if groups.second is None:
        return first
    second = _in_one_way(f_n, newton, groups.second, plain)
    cells = groups.crossings().products(f_n.deviations(newton.x, newton.mean), f_n.weights)
    return of_both_ways(first, second, cells / f_n.n)


def _in_one_way(f_n: SampleAverage, newton: NewtonStep, groups: Groups, plain: Matrix) -> Jackknife:
    if groups.kind == "row":
        kept, unknown, others = _of_rows(f_n, newton, plain)
        count = jnp.asarray(f_n.count, f_n.dtype)
    else:
        sums, weights = map(groups.sums, (f_n.deviations(newton.x, newton.mean), f_n.weights))
        left_out = leave_out.by_solves(f_n, newton, groups, sums)
        index = jnp.arange(groups.count, dtype=jnp.int32)
        kept = kept_groups(left_out, index, weights, newton.n, plain)
        unknown, others = left_out.unknown, None
        count = groups.with_weight(f_n.weights)
    by_cosines = neighbours = None
    if groups.kind == "block":
        values = _of_series(f_n, newton, groups, left_out.step, kept.share)
        by_cosines = cosine_products(values, groups.count, f_n.n)
        neighbours = neighbour_products(values)
    return Jackknife(
        kind=groups.kind,
        n=newton.n,
        transfer=newton.transfer,
        is_noisy=diagonal(plain) != 0,
        count=count,
        most_degrees=most_degrees(count, f_n.count, kept),
        kept=kept,
        others=others,
        by_cosines=by_cosines,
        unknown=unknown,
        neighbours=neighbours,
    )
