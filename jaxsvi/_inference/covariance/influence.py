"""What a fit keeps of its jackknife, and how well that knows the variance of a target."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._linalg.dense import dot, gram, ratio_or_zero, unless_cancelled
from jaxsvi._trees import record, static


def stand_ins(
    after: Float[Array, "g q"], expected: Float[Array, "g q"], left_out: Float[Array, " g"]
) -> Float[Array, "g q"]:
    """Values of F whose effect on x and the multipliers, through J, is that of leaving out.

    `expected` is the change that the step makes in an average group of the same weight, and
    `left_out` is the share of the weight that was left out for it.
    """
    return (after - expected) / jnp.where(left_out < 1, 1 - left_out, jnp.nan)[:, None]


def own_stand_ins(
    after: Float[Array, "g q"], transfer: Float[Array, "q q"], shares: Float[Array, " g"]
) -> Float[Array, "g q"]:
    """For groups that were each left out alone."""
    return stand_ins(after, shares[:, None] * dot(after, transfer.T), shares)


class Kept(NamedTuple):
    """The groups: all of them, or the most influential of many rows."""

    after: Float[Array, "g q"]  # T, as in `leave_out`.
    leverage: Float[Array, " g"]
    precision: Float[Array, " g"]  # aᵀ J_g a is about (a @ its stand-in)² times this; 0 if unknown.
    share: Float[Array, " g"]  # Of the weight.
    essential: Int[Array, " g"]  # Its number if the fit is not unique without it, or else -1.


@record
class Influence:
    """It holds what took a pass over the data. The rest waits until an interval is wanted."""

    kind: str = static()  # As in `Groups`.
    n: int = static()
    transfer: Float[Array, "q q"]  # Σ J_g times R.
    is_noisy: Bool[Array, " q"]
    count: Float[Array, ""]  # Of the groups that have any weight.
    most_freedom: Float[Array, ""]
    kept: Kept
    others: Float[Array, "q q"] | None  # The Gram matrix of the values that were not kept.
    slow: Float[Array, "q q"] | None  # For a series, what replaces the kept values' Gram matrix.
    unknown: Float[Array, "q probes"]  # Values of F whose noise the data cannot show.

    @property
    def values(self) -> Float[Array, "g q"]:
        return own_stand_ins(self.kept.after, self.transfer, self.kept.share)

    @property
    def covariance(self) -> Float[Array, "q q"]:
        products = gram(self.values) if self.slow is None else self.slow
        products = products if self.others is None else products + self.others
        # A component without noise has none after a step, whatever rounding says.
        products = jnp.where(self.is_noisy[:, None] & self.is_noisy[None], products, 0)
        return products * (self.count - 1) / (self.count * self.n)


class Freedom(NamedTuple):
    """Two opinions of a variance. An interval takes the greater of their critical values."""

    by_values: Float[Array, ""]  # The degrees of freedom that the values' kurtosis gives.
    by_design: Float[Array, ""]  # Those that the leverages give, if the noise is even.
    unbiased_share: Float[Array, ""]  # Of the jackknife's variance, in that case.


def _even_noise_shares(kept: Kept, squares: Array, curvature: Array) -> tuple[Array, Array]:
    """Each group's share of the target's variance if its noise were in proportion to J_g.

    For least squares these are the partial leverages. What J_g is not seen to explain goes to the
    groups that showed nothing, and then to all by their weight. The others' share is returned too.
    """
    shares = jnp.clip(ratio_or_zero(squares * kept.precision, curvature), 0, kept.leverage)
    shares /= jnp.maximum(jnp.sum(shares), 1)
    claims = jnp.where((kept.precision == 0) & (kept.essential < 0), kept.leverage, 0)
    shares += claims * jnp.minimum(ratio_or_zero(1 - jnp.sum(shares), jnp.sum(claims)), 1)
    left = 1 - jnp.sum(shares)
    return shares + left * kept.share, left * (1 - jnp.sum(kept.share))


def freedom(influence: Influence, jacobian: Float[Array, "q q"], a: Float[Array, " q"]) -> Freedom:
    """For the target that moves as a @ F does. `jacobian` is summed over the rows.

    Both are Satterthwaite's approximation. Few influential rows can all look quiet by chance, which
    only the second, after Bell and McCaffrey (2002), allows for.
    """
    kept, count = influence.kept, influence.count
    squares = dot(influence.values, a) ** 2
    rest = 0 if influence.others is None else dot(a, dot(influence.others, a))
    others = jnp.maximum(count - squares.shape[0], 1)
    total = jnp.sum(squares) + rest
    parts, rest_part = ratio_or_zero(squares, total), ratio_or_zero(rest, total)
    by_values = ratio_or_zero(3, jnp.sum(parts**2) + 3 * rest_part**2 / others) - 1

    size = dot(jnp.abs(a), dot(jnp.abs(jacobian), jnp.abs(a)))
    curvature = unless_cancelled(dot(a, dot(jacobian, a)), size)
    shares, rest_share = _even_noise_shares(kept, squares, curvature)
    # Every group takes its share in the mean of F, even where it does not move x.
    slack = 1 - jnp.maximum(kept.leverage, kept.share)
    spread = jnp.sum(ratio_or_zero(shares**2, jnp.maximum(slack, shares)))
    by_design = 1 / (spread + rest_share**2 / others)
    unbiased_share = jnp.sum(parts * slack) * count / (count - 1) + rest_part

    most = jnp.maximum(influence.most_freedom, 1)
    by_values, by_design = jnp.where(
        total > 0, jnp.clip(jnp.stack([by_values, by_design]), 1, most), most
    )
    return Freedom(by_values, by_design, jnp.where(total > 0, unbiased_share, 1))
