"""A generalised linear model of a large sparse design, whose rows stay on the host.

JAX gets only the problem linearised at the estimate, and the groups that a jackknife keeps.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._data.rows import require_same_rows
from jaxsvi._fit.fit import fit_quietly
from jaxsvi._fit.notes import labels_of_essential, warn_about
from jaxsvi._fit.other_rows import newton_step
from jaxsvi._fit.padding import padded_fit
from jaxsvi._fit.result import Fit
from jaxsvi._inference.covariance.estimators import without_rounding_noise
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.reading import cluster_labels, is_corrected, read_estimator
from jaxsvi._inference.rows import RowsWithVariance
from jaxsvi._inference.value.moments import LossMoments, LossNoise, noise_of_sums, of_all_ways
from jaxsvi._problem.problem import AffineProblem
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._solvers.dispatch import require_room_for_solve
from jaxsvi._trees import record, static
from jaxsvi._types import Matrix, Scalar, Vector
from jaxsvi.models._design import Design
from jaxsvi.models._families import GAUSSIAN, Family
from jaxsvi.models._host_newton import derivatives, minimise
from jaxsvi.models._linear import Options
from jaxsvi.models._responses import Observed
from jaxsvi.models._result import ModelFit
from jaxsvi.models._sparse_noise import (
    Deviations,
    deviations_of,
    plain_covariance,
    sparse_jackknife,
)
from jaxsvi.models._sparse_rows import weighted_gram


@record
class Tangent(RowsWithVariance):
    """The linearised problem, with the responses' variances.

    If F is curved, those stay as they are at the estimate, as its slope does.
    """

    rows: RowsWithVariance
    x: Vector
    jacobian: Matrix
    offset: Vector
    is_curved: bool = static()

    @property
    def f_n(self) -> SampleAverage:
        return SampleAverage(
            None, [self.jacobian[None], self.offset[None]], self.x.dtype, True, True
        )

    def variance(self, truth: Vector, a: Vector) -> Scalar:
        return self.rows.variance(self.x if self.is_curved else truth, a)

    def shortfall(self, truth: Vector, a: Vector) -> Scalar:
        return self.rows.shortfall(truth, a)

    @property
    def degrees_of_freedom(self) -> Scalar:
        return self.rows.degrees_of_freedom

    @property
    def step(self) -> Scalar:
        return self.rows.step


def _loss_moments(losses: np.ndarray, deviations: Deviations, groups: Groups) -> LossMoments:
    n, mean = len(losses), np.mean(deviations.weights * losses)

    def in_one_way(way: Groups) -> LossNoise:
        sums, weights, centre = deviations.by(way)
        own = np.bincount(way.codes(n, np), deviations.weights * (losses - mean), way.count)
        values = own / (1 - weights / n)
        factors = values / (1 - weights / n)
        products = np.append(values @ values, sums.T @ factors - factors @ weights * centre)
        powers = products, np.sum(values**3), np.sum(values**4), np.count_nonzero(weights) * 1.0
        return noise_of_sums(*jax.device_put((*powers, 1.0 * n)))

    ways = [in_one_way(way) for way in groups.ways]
    return LossMoments(jnp.asarray(mean), of_all_ways(ways))


def _with_variances(fit: Fit, family: Family, rows: Observed) -> Fit:
    kept = family.responses.of(fit, rows).kept_by(fit)._kept_rows
    if not isinstance(kept, RowsWithVariance):
        return fit
    offset = fit._value - fit.jacobian @ fit.x
    tangent = Tangent(kept, fit.x, fit.jacobian, offset, family is not GAUSSIAN)
    return dataclasses.replace(fit, _kept_rows=tangent)


def fit_sparse(family: Family, design: Design, rows: Observed, options: Options) -> ModelFit:
    (n, q), dtype = rows.design.shape, rows.response.dtype
    tables = {**design.tables, "weights": options.weights, **cluster_labels(options.covariance)}
    require_same_rows(tables)
    require_room_for_solve(design.S, dtype)
    estimator = read_estimator(options.covariance, n, q, dtype)
    groups = estimator._groups(n)
    rows = jax.tree.map(np.asarray, rows._replace(design=None))._replace(design=rows.design)
    found = minimise(family, rows, design.S)
    at = derivatives(family, found.scores, rows.response)
    deviations = deviations_of(rows, at)
    J = weighted_gram(rows.design, rows.weights * at.curvature) / n
    terms = np.abs(deviations.mean) + np.abs(J) @ np.abs(found.x)
    covariance = without_rounding_noise(
        *map(jnp.asarray, (plain_covariance(deviations, groups), terms))
    )

    # Two equal scenarios stand for the linearised problem.
    samples = tuple(np.stack([part, part]) for part in (J, deviations.mean - J @ found.x))
    fit = fit_quietly(
        AffineProblem(design.S), samples, found.x, None, lambda _: covariance, design.names, None
    )
    status = jnp.where(fit.ok, found.status.value, fit.status)
    fit = dataclasses.replace(
        fit,
        n=n,
        status=status,
        steps=jnp.int32(found.steps),
        standard_error=jnp.where(status == 0, fit.standard_error * (2 / n) ** 0.5, jnp.nan),
        degrees_of_freedom=estimator.degrees_of_freedom(n),
        _rows_with_weight=jnp.asarray(deviations.with_weight, dtype),
        _loss=_loss_moments(np.where(rows.weights > 0, at.loss, 0), deviations, groups),
    )
    if fit.ok and is_corrected(options.covariance, estimator):
        newton = newton_step(padded_fit(fit))
        jackknife = sparse_jackknife(family, rows, at, newton, groups, fit.covariance)
        fit = _with_variances(dataclasses.replace(fit, _jackknife=jackknife), family, rows)
        fit = dataclasses.replace(fit, _group_labels=labels_of_essential(fit, tables))
    warn_about(fit)
    return ModelFit(fit, design.names, None, _predictors=design.predictors)
