"""The covariance and the jackknife of a regression whose design stays sparse.

Row i has F = slope_i a_i and J = curvature_i a_i a_iᵀ, where a_i is its predictors. The formulas
are those of `_inference/covariance/jackknife.py`, written so that only the fit's kept groups are
ever dense.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxsvi._backend import entry_point
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.jackknife import (
    PROBES,
    Jackknife,
    LeftOut,
    NewtonStep,
    kept_groups,
    left_out_value,
    most_degrees,
    of_both_ways,
)
from jaxsvi._inference.covariance.passes import kept_rows, leave_rows_out
from jaxsvi._inference.covariance.two_ways import plainly_in_two_ways
from jaxsvi._linalg.spectrum import factorise, numerical_rank
from jaxsvi._types import Matrix
from jaxsvi.models._families import Family
from jaxsvi.models._host_newton import Derivatives
from jaxsvi.models._responses import Observed, sample_average
from jaxsvi.models._sparse_rows import scaled_rows, weighted_gram

_BLOCK_ENTRIES = 2**21

_leave_rows_out, _left_out_value = entry_point()(leave_rows_out), entry_point()(left_out_value)
_kept_groups, _in_two_ways = entry_point()(kept_groups), entry_point()(plainly_in_two_ways)


@entry_point()
def _precision(covariance: Matrix) -> Matrix:
    whitener = factorise(covariance, numerical_rank(covariance)).whitener
    return whitener.T @ whitener


def _quadratic(design: Any, matrix: np.ndarray) -> np.ndarray:
    """aᵀ matrix a, for each row a."""
    rows = max(1, _BLOCK_ENTRIES // len(matrix))
    blocks = (design[k : k + rows] for k in range(0, design.shape[0], rows))
    matrix = np.ascontiguousarray(matrix)
    return np.concatenate([block.multiply(block @ matrix).sum(axis=1) for block in blocks])


class Deviations(NamedTuple):
    """For each group, sums - weights × mean."""

    sums: Any
    weights: np.ndarray
    mean: np.ndarray

    def gram(self, factors: Any = 1.0) -> np.ndarray:
        factors = np.broadcast_to(factors, self.weights.shape)
        centre = factors @ self.weights**2 / 2 * self.mean
        cross = np.outer(self.sums.T @ (factors * self.weights) - centre, self.mean)
        return weighted_gram(self.sums, factors) - cross - cross.T

    def by(self, groups: Groups) -> "Deviations":
        if groups.kind == "row":
            return self
        n = len(self.weights)
        places = np.asarray(groups.codes(n)), np.arange(n)
        members = sparse.csr_array((np.ones(n), places), (groups.count, n))
        return Deviations(members @ self.sums, members @ self.weights, self.mean)

    @property
    def with_weight(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def covariance(self) -> np.ndarray:
        return self.gram() * self.with_weight / (self.with_weight - 1) / self.weights.sum()


def deviations_of(rows: Observed, at: Derivatives) -> Deviations:
    values = scaled_rows(rows.design, rows.weights * at.slope)
    return Deviations(values, rows.weights, values.sum(axis=0) / len(rows.weights))


def plain_covariance(deviations: Deviations, groups: Groups) -> np.ndarray:
    if groups.second is None:
        return deviations.by(groups).covariance
    ways = (*groups.ways, groups.crossings())
    return np.asarray(_in_two_ways(*(deviations.by(way).covariance for way in ways)))


class _Fitted(NamedTuple):
    family: Family
    rows: Observed
    pull: np.ndarray  # Each row's weight times its curvature.
    deviations: Deviations
    newton: NewtonStep
    plain: Matrix


def _of_rows(fitted: _Fitted) -> tuple[Any, Any, Any]:
    """Keep the rows with the most leverage or share of a variance, and sum over the others."""
    family, rows, pull, (values, weights, mean), newton, plain = fitted
    (n, q), precision = values.shape, np.asarray(_precision(plain))
    leverage = pull * _quadratic(rows.design, np.asarray(newton.inverse))
    of_mean = weights * (weights * (mean @ precision @ mean) - 2 * values @ (precision @ mean))
    influence = (_quadratic(values, precision) + of_mean) / n + leverage
    index = np.argsort(-influence, kind="stable")[: kept_rows(n, q)]
    chosen = jax.tree.map(lambda column: column[index], rows)
    f_n = sample_average(family.F, chosen._replace(design=chosen.design.toarray()))
    kept, unknown = _leave_rows_out(f_n, index.astype(np.int32), leverage[index], newton, plain)
    if len(index) == n:
        return kept, unknown, None
    shares, leverage[index] = weights / n, 0
    T, factors = (
        Deviations(scaled_rows(values, 1 / (1 - leverage)), weights, mean),
        (1 - shares) ** -2,
    )
    factors[index], transfer = 0, np.asarray(newton.transfer)
    plain_part, cross, moved = (T.gram(factors * shares**power) for power in range(3))
    cross = transfer @ cross
    return kept, unknown, jnp.asarray(plain_part - cross - cross.T + transfer @ moved @ transfer.T)


def _of_clusters(fitted: _Fitted, groups: Groups) -> tuple[Any, Any, None]:
    """Leave each cluster out, by a solve in the columns that it uses."""
    (sums, weights, mean), newton = fitted.deviations.by(groups), fitted.newton
    codes, R = np.asarray(groups.codes(len(fitted.pull))), np.asarray(newton.inverse)
    order = np.argsort(codes, kind="stable")
    design, pull = fitted.rows.design[order], fitted.pull[order]
    ends, own = np.cumsum([0, *np.bincount(codes, minlength=groups.count)]), sums.toarray()
    F = own - np.outer(weights, mean)
    T, traces, is_essential = F.copy(), np.zeros(len(F)), np.zeros(len(F), bool)
    unknown = np.zeros((len(R), PROBES))
    for g, rows in enumerate(map(slice, ends[:-1], ends[1:])):
        used = np.unique((block := design[rows]).indices)
        J_g, among = weighted_gram(block[:, used], pull[rows]), np.ix_(used, used)
        traces[g] = np.trace(H := J_g @ R[among])
        if traces[g] < 0.5:
            T[g, used] += np.linalg.solve(np.eye(len(H)) - H, H @ own[g, used])
            continue
        whole = np.zeros_like(R)
        whole[among] = J_g
        T[g], is_essential[g], probes = _left_out_value(newton, whole, F[g], np.int32(g))
        unknown += np.asarray(probes)
    left_out = LeftOut(*jax.device_put((F, T, T @ R.T, traces, is_essential, unknown)))
    index = np.arange(groups.count, dtype=np.int32)
    return _kept_groups(left_out, index, weights, newton.n, fitted.plain), left_out.unknown, None


def sparse_jackknife(
    family: Family,
    rows: Observed,
    at: Derivatives,
    newton: NewtonStep,
    groups: Groups,
    plain: Matrix,
) -> Jackknife:
    deviations = deviations_of(rows, at)
    fitted = _Fitted(family, rows, rows.weights * at.curvature, deviations, newton, plain)

    def in_one_way(way: Groups) -> Jackknife:
        kept, unknown, others = _of_rows(fitted) if way.kind == "row" else _of_clusters(fitted, way)
        count = jnp.asarray(deviations.by(way).with_weight, plain.dtype)
        most = most_degrees(count, deviations.with_weight, kept)
        is_noisy = jnp.diagonal(plain) != 0
        return Jackknife(
            way.kind, newton.n, newton.transfer, is_noisy, count, most, kept, others, None, unknown
        )

    if groups.second is None:
        return in_one_way(groups)
    cells = jnp.asarray(deviations.by(groups.crossings()).covariance)
    return of_both_ways(in_one_way(groups), in_one_way(groups.second), cells)
