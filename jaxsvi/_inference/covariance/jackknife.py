"""The jackknife's formulas, as in "Small samples" in docs/method.md.

For a group g, F_g is its sum of F - f_n, J_g its sum of F's Jacobians, and p_g its share of the
weight. R inverts n J = ∑ J_g on the fit's face. Without the group, one Newton step moves x by δ_g.

    T_g = (I - J_g R)⁻¹ F_g,  δ_g = R T_g      `left_out_value`, `NewtonStep.steps`
    U_g = (T_g - p_g n J δ_g) / (1 - p_g)      `corrected_values`
    corrected Σ = (G - 1) / (G n) ∑ U_g U_gᵀ   `Jackknife.covariance`
    the leverage h_g                           `kept_groups`
    the most that ν can be                     `most_degrees`
    ν for a target, and its critical value     `shares_of`, `degrees_of_freedom`, `critical_values`

H stands for J_g R. `groups.py` cuts a series into blocks, and `series.py` has what differs for it.
`leave_out.py` finds T_g cheaply for many groups, and for some rows only approximately. `passes.py`
runs over the data, and picks the rows to keep. `calibration.py` makes an interval unbounded if its
target moves with `Jackknife.unknown`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._inference.covariance.series import for_persistence
from jaxsvi._inference.covariance.two_ways import in_two_ways
from jaxsvi._inference.quantiles import CriticalValues
from jaxsvi._linalg import (
    diagonal,
    dot,
    epsilon,
    gram,
    identity,
    ratio_or_zero,
    solve,
    unless_cancelled,
)
from jaxsvi._trees import record, static
from jaxsvi._types import Flag, Integer, Matrix, Scalar, Vector

PROBES = 2


@record
class NewtonStep:
    """The fit that each group's step starts from."""

    n: Scalar
    x: Vector
    mean: Vector
    jacobian: Matrix  # J.
    inverse: Matrix  # R.
    scale: Vector  # F times this has comparable entries.

    def steps(self, values: Float[Array, "g q"]) -> Float[Array, "g q"]:
        return dot(values, self.inverse.T)

    @property
    def transfer(self) -> Matrix:
        """The projection P = n J R, as 2 P - P², which squares its rounding on the face.

        That grows with J's condition, and would swamp a contrast of nearly collinear variables.
        """
        rounded = self.n * dot(self.jacobian, self.inverse)
        return 2 * rounded - dot(rounded, rounded)

    @property
    def resolution(self) -> Scalar:
        """An eigenvalue of H that is this near to 1 cannot be told from it."""
        terms = self.n * jnp.sum(jnp.abs(lax.stop_gradient(self.jacobian * self.inverse.T)))
        return jnp.clip(16 * epsilon(terms) * terms, epsilon(terms) ** 0.5, 0.1)


def left_out_value(
    newton: NewtonStep, J_g: Matrix, F_g: Vector, number: Integer
) -> tuple[Vector, Flag, Float[Array, "q probes"]]:
    """T_g = (I - H)⁻¹ F_g; whether I - H is singular; and vectors in its null space.

    T_g leaves out the part in that space, whose noise is unknown. For a small ε, the `resolution`,
    ε ((1 + ε) I - H)⁻¹ is the projection onto that space, to order ε.
    """
    scale, resolution, unit = newton.scale, newton.resolution, identity(J_g)
    H = dot(J_g, newton.inverse) * scale[:, None] / scale[None]
    inverse = solve((1 + resolution) * unit - H, unit)
    null = resolution * inverse
    # The trace of a projection's square is its rank, so this is near 0 or at least 1.
    is_essential = jnp.sum(null * null.T) > 0.25

    def in_null_space(vectors: Array) -> Array:
        return jnp.where(is_essential, dot(null, dot(null, vectors)), 0)

    F_g = F_g * scale
    first = dot(inverse, F_g - in_null_space(F_g))
    T_g = first + dot(null, first + dot(null, first))  # A Neumann series, which undoes the ε.
    # Fixed pseudo-random vectors, other ones for each group, so that their sum spans all alike.
    angles = jnp.arange(1, PROBES * len(F_g) + 1, dtype=F_g.dtype).reshape(-1, PROBES)
    probes = lax.stop_gradient(in_null_space(jnp.cos(angles * (angles + number.astype(F_g.dtype)))))
    return (T_g - in_null_space(T_g)) / scale, is_essential, probes / scale[:, None]


def corrected_values(
    T: Float[Array, "g q"], expected: Float[Array, "g q"], p: Float[Array, " g"]
) -> Float[Array, "g q"]:
    """U_g: values of F whose effect on x and the multipliers, through J, is that of leaving out.

    `expected` is p_g n J δ_g, the change that the step makes in an average group of that weight.
    """
    return (T - expected) / jnp.where(p < 1, 1 - p, jnp.nan)[:, None]


def own_corrected_values(
    T: Float[Array, "g q"], transfer: Matrix, p: Float[Array, " g"]
) -> Float[Array, "g q"]:
    """For groups that were each left out alone."""
    return corrected_values(T, p[:, None] * dot(T, transfer.T), p)


class LeftOut(NamedTuple):
    """For each group."""

    F: Float[Array, "g q"]  # F_g.
    T: Float[Array, "g q"]  # T_g.
    step: Float[Array, "g q"]  # δ_g.
    trace: Float[Array, " g"]  # The trace of H.
    is_essential: Bool[Array, " g"]  # Whether the other groups leave some direction undetermined.
    unknown: Float[Array, "q probes"]  # Pseudo-random sums of those directions, as values of F.


class Kept(NamedTuple):
    """The groups: all of them, or the most influential of many rows."""

    T: Float[Array, "g q"]
    leverage: Float[Array, " g"]  # h_g
    curvature_ratio: Float[Array, " g"]  # aᵀ J_g a is about (aᵀ U_g)² times this; 0 if F_g is.
    share: Float[Array, " g"]  # p_g
    essential: Int[Array, " g"]  # Its index if I - H is singular (unknown noise), or else -1.

    @property
    def one_less_leverage(self) -> Float[Array, " g"]:
        """Every group takes its share in the mean of F, even where it does not move x."""
        return 1 - jnp.maximum(self.leverage, self.share)


def kept_groups(
    groups: LeftOut, index: Int[Array, " g"], weights: Float[Array, " g"], n: Scalar, plain: Matrix
) -> Kept:
    """h_g = δᵀ J_g δ / δᵀ n J δ along the group's own step. `plain` is the uncorrected Σ."""
    F, T, step, trace, is_essential, _ = groups
    whole = jnp.sum(step * T, axis=1)  # δᵀ n J δ. Of that, δᵀ J_g δ is δᵀ (T_g - F_g).
    whole = unless_cancelled(whole, jnp.sum(jnp.abs(step * T), axis=1))  # As where J is skew.
    leverage = ratio_or_zero(whole - jnp.sum(step * F, axis=1), whole)
    # Where F happens to vanish it shows nothing of J_g, and only trace(J_g R) is known.
    has_zero_residual = jnp.all(jnp.square(F) <= epsilon(F) * diagonal(plain)[None], axis=1)
    leverage = jnp.clip(jnp.where(has_zero_residual, trace, leverage), 0, 1)
    ratio = jnp.where(has_zero_residual, 0, jnp.maximum(ratio_or_zero(leverage, whole), 0))
    return Kept(T, leverage, ratio, weights / n, jnp.where(is_essential, index, -1))


def most_degrees(groups: Scalar, rows: Scalar | int, kept: Kept) -> Scalar:
    """The lesser of G - 1 and n - ∑ h_g, given the counts of groups and rows that have weight."""
    return jnp.minimum(groups - 1, rows - jnp.sum(kept.leverage))


@record
class Jackknife:
    """It holds what took a pass over the data. The rest waits until an interval is wanted."""

    kind: str = static()  # As in `Groups`.
    n: Scalar
    transfer: Matrix  # n J R, so that n J δ = transfer @ T.
    is_noisy: Bool[Array, " q"]
    count: Scalar  # How many groups have any weight.
    most_degrees: Scalar
    kept: Kept
    others: Matrix | None  # The Gram matrix of the values that were not kept.
    by_cosines: Matrix | None  # For a series, what replaces the kept values' Gram matrix.
    unknown: Float[Array, "q probes"]  # Values of F whose noise the data cannot show.
    # For a series: the sums of U Uᵀ, and of its products with the next row's.
    neighbours: Float[Array, "2 q q"] | None = None
    # For binomial trials: each ψ_g⁴ is divided by this, to give that law's kurtosis.
    events: Float[Array, " g"] | None = None
    # For two-way clusters: the other way's jackknife, and Σ of the cells in which they cross.
    second: "Jackknife | None" = None
    of_cells: Matrix | None = None

    @property
    def ways(self) -> list["Jackknife"]:
        return [self] if self.second is None else [self, self.second]

    @property
    def essential(self) -> Int[Array, "*batch groups"]:
        """As in `Kept`. A second way's groups are numbered after the first's."""
        if self.second is None:
            return self.kept.essential
        own, more = self.kept.essential, self.second.kept.essential
        return jnp.concatenate([own, jnp.where(more < 0, -1, more + own.shape[-1])], axis=-1)

    @property
    def rest_count(self) -> Scalar:
        """How many rows were not kept, or 1 if all were."""
        return jnp.maximum(self.count - jnp.sum(self.kept.share > 0, dtype=self.count.dtype), 1)

    @property
    def values(self) -> Float[Array, "g q"]:
        return own_corrected_values(self.kept.T, self.transfer, self.kept.share)

    @property
    def covariance(self) -> Matrix:
        products = gram(self.values) if self.by_cosines is None else self.by_cosines
        products = products if self.others is None else products + self.others
        # A component without noise has none after a step, whatever rounding says.
        products = jnp.where(self.is_noisy[:, None] & self.is_noisy[None], products, 0)
        own = products * (self.count - 1) / (self.count * self.n)
        if self.second is None or self.of_cells is None:
            return own
        return in_two_ways(own, self.second.covariance, self.of_cells)


def of_both_ways(first: Jackknife, second: Jackknife, of_cells: Matrix) -> Jackknife:
    return dataclasses.replace(
        first,
        most_degrees=jnp.minimum(first.most_degrees, second.most_degrees),
        unknown=first.unknown + second.unknown,
        second=second,
        of_cells=of_cells,
    )


class DegreesOfFreedom(NamedTuple):
    """Two estimates of how well the variance of a target is known."""

    by_values: Scalar  # The degrees of freedom that the values' kurtosis gives.
    by_design: Scalar  # Those that the leverages give, if noise is in proportion to J_g.
    unbiased_share: Scalar  # G / (G - 1) ∑ ψ² (1 - h) / ∑ ψ², which scales the second one.
    inflation: Scalar  # It multiplies both critical values, for a series that outlasts its blocks.


def _variance_shares(
    kept: Kept, squares: Float[Array, " g"], curvature: Scalar
) -> tuple[Float[Array, " g"], Scalar]:
    """w_g: each group's share of the target's variance if its noise were in proportion to J_g.

    For least squares these are the partial leverages. What J_g is not seen to explain goes to the
    groups that showed nothing, and then to all by their weight. The second result is the share of
    the rows that were not kept.
    """
    w = jnp.clip(ratio_or_zero(squares * kept.curvature_ratio, curvature), 0, kept.leverage)
    w /= jnp.maximum(jnp.sum(w), 1)
    claims = jnp.where((kept.curvature_ratio == 0) & (kept.essential < 0), kept.leverage, 0)
    w += claims * jnp.minimum(ratio_or_zero(1 - jnp.sum(w), jnp.sum(claims)), 1)
    left = 1 - jnp.sum(w)
    return w + left * kept.share, left * (1 - jnp.sum(kept.share))


class Shares(NamedTuple):
    """How the variance of a target is divided among the groups."""

    by_values: Float[Array, " g"]  # ψ² / ∑ ψ²
    by_design: Float[Array, " g"]  # w_g
    of_the_rest: Float[Array, " 2"]  # Both, for the rows that were not kept.
    unbiased: Scalar  # This and the next are as in `DegreesOfFreedom`.
    inflation: Scalar


def shares_of(jackknife: Jackknife, values: Float[Array, "g q"], n_J: Matrix, a: Vector) -> Shares:
    """For the target that moves as aᵀ F does. `values` are the jackknife's, which targets share."""
    kept, count = jackknife.kept, jackknife.count
    # Where the noises in a target cancel, their rounding must not set its degrees of freedom.
    squares = unless_cancelled(dot(values, a), dot(jnp.abs(values), jnp.abs(a))) ** 2  # ψ²
    rest = 0 if jackknife.others is None else dot(a, dot(jackknife.others, a))
    rest = jnp.where(jnp.any(squares > 0), rest, 0).astype(a.dtype)
    total = jnp.sum(squares) + rest
    parts, rest_part = ratio_or_zero(squares, total), ratio_or_zero(rest, total)
    size = dot(jnp.abs(a), dot(jnp.abs(n_J), jnp.abs(a)))
    w, rest_share = _variance_shares(kept, squares, unless_cancelled(dot(a, dot(n_J, a)), size))
    unbiased = jnp.sum(parts * kept.one_less_leverage) * count / (count - 1) + rest_part
    inflation = jnp.ones_like(total)
    if jackknife.neighbours is not None:
        inflation = for_persistence(dot(dot(jackknife.neighbours, a), a), len(squares), jackknife.n)
    unbiased = jnp.where(total > 0, unbiased, 1)
    return Shares(parts, w, jnp.stack([rest_part, rest_share]), unbiased, inflation)


def degrees_of_freedom(jackknife: Jackknife, shares: Shares) -> DegreesOfFreedom:
    """Satterthwaite's approximation, in two ways.

    Few influential rows can all look quiet by chance, which only the second, after Bell and
    McCaffrey (2002), allows for.
    """
    parts, w, of_the_rest = shares[:3]
    rest_of_values, rest_of_design = of_the_rest**2 / jackknife.rest_count
    # ν = 3 (∑ ψ²)² / ∑ ψ⁴ - 1. The rows that were not kept count as normal.
    fourths = parts**2 if jackknife.events is None else parts**2 / jackknife.events
    by_values = ratio_or_zero(3, jnp.sum(fourths) + 3 * rest_of_values) - 1
    # 1 / ν = ∑ w² / (1 - h).
    spread = jnp.sum(ratio_or_zero(w**2, jnp.maximum(jackknife.kept.one_less_leverage, w)))
    by_design = 1 / (spread + rest_of_design)
    most = jnp.maximum(jackknife.most_degrees, 1)
    by_values, by_design = jnp.where(
        jnp.any(parts > 0), jnp.clip(jnp.stack([by_values, by_design]), 1, most), most
    )
    return DegreesOfFreedom(by_values, by_design, shares.unbiased, shares.inflation)


def least_of(ways: list[DegreesOfFreedom]) -> DegreesOfFreedom:
    """For clusters in several ways, what gives the widest intervals."""
    by_values, by_design, share, inflation = map(jnp.stack, zip(*ways, strict=True))
    return DegreesOfFreedom(by_values.min(0), by_design.min(0), share.max(0), inflation.max(0))


def critical_values(
    table: CriticalValues, freedom: DegreesOfFreedom
) -> tuple[Float[Array, "m ranks"], Float[Array, " m"]]:
    """For m targets: the greater of the two r F(r, ν) at each rank, and its ν at rank 1."""
    both = jax.vmap(table.at)(jnp.stack([freedom.by_values, freedom.by_design]))
    first, second = both[0], freedom.unbiased_share[:, None] * both[1]
    binding = jnp.where(first[:, 1] >= second[:, 1], freedom.by_values, freedom.by_design)
    return freedom.inflation[:, None] * jnp.maximum(first, second), binding
