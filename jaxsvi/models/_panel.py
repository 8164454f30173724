"""Least squares and Poisson regression with absorbed effects, as in docs/method.md.

The effects are solved for on the host. JAX then fits the predictors' residuals, with the effects as
an offset, and the jackknife is taken again to allow for their being estimates.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._data.empty_rows import only_rows
from jaxsvi._data.rows import require_same_rows
from jaxsvi._fit.arguments import FitArguments
from jaxsvi._fit.other_rows import jackknife_over
from jaxsvi._fit.result import Fit
from jaxsvi._inference.covariance.estimators import Sample
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.jackknife import Jackknife, of_both_ways
from jaxsvi._inference.covariance.reading import cluster_labels, is_corrected, read_estimator
from jaxsvi._status import Status
from jaxsvi._trees import in_a_trace
from jaxsvi.models._design import Design
from jaxsvi.models._effects import Factor, FittedEffects, informative_rows, read_factor
from jaxsvi.models._families import GAUSSIAN, POISSON, Family
from jaxsvi.models._host_newton import derivatives, minimise
from jaxsvi.models._leverage import row_leverages, stretch_groups, stretch_rows
from jaxsvi.models._linear import Options, fit_linear
from jaxsvi.models._losses import SQUARES
from jaxsvi.models._responses import Observed, sample_average
from jaxsvi.models._result import ModelFit
from jaxsvi.models._within import Projection

# Less of a predictor's spread than this is only the error in taking the effects out.
_ABSORBED = 1e-8


def _require_some_left(design: Design, X: np.ndarray, rest: np.ndarray, within: Projection) -> None:
    def is_absorbed(column: np.ndarray, rest: np.ndarray) -> bool:
        rounding = 16 * np.finfo(column.dtype).eps * np.abs(column).max()
        return bool(np.abs(rest).max() <= _ABSORBED * np.ptp(column) + rounding)

    # One look at a few rows clears most predictors.
    is_suspect = np.abs(rest[:1000]).max(axis=0) <= 1e-4 * np.abs(X[:1000]).max(axis=0)
    for j in np.flatnonzero(is_suspect):
        if not is_absorbed(column := X[:, j], rest[:, j]):
            continue
        alone = (Projection([factor], within.weights) for factor in within.factors)
        culprits = next((one for one in alone if is_absorbed(column, one.residual(column))), within)
        raise ValueError(
            f"The effects of {' and '.join(factor.name for factor in culprits.factors)} absorb "
            f"{design.names[j]!r}, which does not vary apart from them in the rows that are kept. "
            "Drop that predictor, or the effect."
        )


def _without_idle_rows(
    family: Family, design: Design, rows: Observed, options: Options
) -> tuple[Observed, Options, list[Factor], tuple[int, int]]:
    factors = [read_factor(design.table, columns) for columns in design.effects]
    events = rows.response > 0 if family is POISSON else None
    is_kept, *left_out = informative_rows(factors, rows.weights > 0, events)
    if is_kept.all():
        return rows, options, factors, (0, 0)
    if not is_kept.any():
        raise ValueError(
            f"No row is left: each is alone in its level of {' or '.join(f.name for f in factors)}"
            + ", or in a level with no event" * (family is POISSON)
            + ". An effect is a factor, and not an amount."
        )
    rows = jax.tree.map(lambda column: column[is_kept], rows)
    rows = rows._replace(weights=rows.weights / rows.weights.mean())
    weights = None if options.weights is None else rows.weights
    options = options._replace(covariance=only_rows(is_kept, options.covariance), weights=weights)
    return (
        rows,
        options,
        [factor.of_rows(is_kept) for factor in factors],
        (left_out[0], left_out[1]),
    )


def _jackknife(
    fit: Fit, family: Family, rows: Observed, within: Projection, estimator: Any
) -> Jackknife:
    """That of the last weighted least squares, with its rows stretched for each way."""
    n, x = len(rows.response), np.asarray(fit.x)
    _, slope, curvature = derivatives(family, rows.scores(fit), rows.response)
    groups = estimator._groups(n)
    leverages = row_leverages(within) if groups.kind == "row" else None

    def in_one_way(way: Groups) -> Jackknife:
        columns = np.empty((n, len(x) + 1), order="F")
        columns[:, :-1], columns[:, -1] = rows.design, slope / curvature
        if leverages is None:
            stretch_groups(within, np.asarray(way.codes(n, np)), columns)
        else:
            stretch_rows(leverages, columns)
        if family is not GAUSSIAN:
            columns *= np.sqrt(curvature)[:, None]
        design = columns[:, :-1]
        f_n = sample_average(SQUARES, Observed(design, design @ x - columns[:, -1], rows.weights))
        return jackknife_over(fit, FitArguments(f_n, fit.S, None, estimator, way))

    first = in_one_way(dataclasses.replace(groups, second=None))
    if groups.second is not None:
        deviations = rows.weights[:, None] * (rows.design * slope[:, None] - np.asarray(fit._value))
        cells = groups.crossings().products(jnp.asarray(deviations), jnp.asarray(rows.weights))
        return of_both_ways(first, in_one_way(groups.second), cells / n)
    if leverages is None:
        return first
    share = float(leverages.mean())
    leverage, ratio = np.asarray(first.kept.leverage), np.asarray(first.kept.curvature_ratio)
    kept = first.kept._replace(
        leverage=jnp.asarray(share + (1 - share) * leverage),
        curvature_ratio=jnp.asarray((1 - share) * ratio),
    )
    most = np.asarray(n * (1 - share) - (1 - share) * leverage.sum())
    return dataclasses.replace(first, kept=kept, most_degrees=jnp.asarray(most))


def _with_fewer_degrees(fit: Fit, count: float) -> Fit:
    """Divide the sample covariance by n less the count of effects, and not by n - 1."""
    freedom = max(fit.n - round(count), 1)
    ratio = (fit.n - 1) / freedom
    return dataclasses.replace(
        fit,
        covariance=ratio * fit.covariance,
        standard_error=ratio**0.5 * fit.standard_error,
        degrees_of_freedom=freedom,
    )


def fit_panel(family: Family, design: Design, rows: Observed, options: Options) -> ModelFit:
    if family not in (GAUSSIAN, POISSON):
        raise ValueError(
            "Effects are absorbed in least squares and Poisson regression, not in the "
            f"{family.name} family. For a factor with many rows to a level, write + C(firm)."
        )
    if in_a_trace((rows, design.S, options.covariance)):
        raise TypeError("Effects are absorbed in NumPy: fit them outside `jit`, `vmap` and `grad`.")
    n, dtype = len(rows.response), rows.response.dtype
    require_same_rows(
        {**design.tables, "weights": options.weights, **cluster_labels(options.covariance)}
    )
    read_estimator(options.covariance, n, design.S.dim, dtype)  # For errors in the user's own rows.
    rows = jax.tree.map(lambda a: np.asarray(a, np.float64), rows)
    rows, options, factors, left_out = _without_idle_rows(family, design, rows, options)
    X, offset = rows.design, 0 if rows.offset is None else rows.offset
    within = Projection(factors, rows.weights)
    columns = within.residuals(X)
    _require_some_left(design, X, columns, within)
    if family is GAUSSIAN:
        start, status = None, Status.OK
        absorbed = rows.response - within.residual(rows.response - offset)
    else:

        def residuals(weights: np.ndarray, X: np.ndarray, z: np.ndarray) -> tuple[Any, np.ndarray]:
            own = Projection(factors, weights)
            return own.residuals(X), own.residual(z)

        start, scores, _, status = minimise(family, rows, design.S, residuals)
        within = Projection(factors, rows.weights * derivatives(family, scores, rows.response)[2])
        columns = within.residuals(X)
        absorbed = scores - columns @ start
    rows, n = rows._replace(design=columns, offset=absorbed), len(absorbed)
    estimator = read_estimator(options.covariance, n, design.S.dim, absorbed.dtype)

    def completed(fit: Fit, rows: Observed) -> Fit:
        if status:
            return dataclasses.replace(fit, status=jnp.int32(status.value), _loss=None)
        if is_corrected(options.covariance, estimator) and fit.ok:
            fit = dataclasses.replace(
                fit, _jackknife=_jackknife(fit, family, rows, within, estimator)
            )
        if type(estimator) is Sample:
            fit = _with_fewer_degrees(fit, row_leverages(within).sum())
        return dataclasses.replace(fit, _loss=None)

    # The default's own jackknife would only be replaced.
    quick = options._replace(covariance="sample") if options.covariance is None else options
    tables = design.tables if n == len(design.table) else {}
    result = fit_linear(family, design._replace(tables=tables), rows, quick, start, completed)
    x = np.asarray(result.x)
    values = within.effects(np.nan_to_num(absorbed - offset + columns @ x - X @ x))
    effects = FittedEffects(
        design.effects,
        tuple(factor.levels for factor in factors),
        tuple(map(np.column_stack, zip(values, within.free_changes(), strict=True))),
        *left_out,
    )
    assert result._predictors is not None
    return dataclasses.replace(result, _predictors=result._predictors._replace(effects=effects))
