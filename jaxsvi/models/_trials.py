"""Logistic regression on counts of successes: reading them, and the noise of independent trials."""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from jaxsvi._backend import entry_point
from jaxsvi._data.scenarios import read_array, require_finite
from jaxsvi._inference.covariance.estimators import Sample
from jaxsvi._inference.covariance.jackknife import Jackknife, Kept
from jaxsvi._linalg import gram, ratio_or_zero, safe_sqrt
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._trees import choose, in_numpy_if_readable, record
from jaxsvi._types import Matrix, Numbers, Vector
from jaxsvi.models._columns import column_of
from jaxsvi.models._losses import score_of
from jaxsvi.models._responses import Column, Shares, variance_of_a_trial

_NAME = r"\s*(`[^`]*`|[^\W\d]\w*)\s*"
_TWO_COUNTS = re.compile(rf"{_NAME}\+{_NAME}(~.*)", re.DOTALL)
# With this many residual degrees of freedom, the rows' own jackknife is hardly wider.
_ENOUGH_FREEDOM = 30
_OVERDISPERSED_AT = 0.05  # The size of Pearson's test.


def named_trials(X: Any, y: Any, trials: Any) -> tuple[Any, Any]:
    """The predictors or formula, and the trials, which a formula's table may hold."""
    counts = _TWO_COUNTS.fullmatch(X) if isinstance(X, str) else None
    if counts and trials is not None:
        raise ValueError(f"The formula {X!r} counts the failures, so leave out `trials`.")
    if not (counts or isinstance(trials, str)):
        return X, trials
    names = [name.strip("`") for name in counts.groups()[:2]] if counts else [trials]
    columns = np.column_stack(
        [read_array("trials", column_of("trials", X, y, name)) for name in names]
    )
    if counts and np.any(columns < 0):
        raise ValueError(
            f"The counts of {X!r} are negative in row {np.argwhere(columns < 0)[0, 0]}."
        )
    return (counts[1] + counts[3] if counts else X), columns.sum(axis=1)


def _require(holds: np.ndarray, message: str, values: np.ndarray, advice: str = "") -> None:
    for row in np.flatnonzero(~holds):
        raise ValueError(f"{message}, but is {values[row]:g} in row {row}.{advice}")


def as_shares(name: str, response: Column, trials: Numbers | None) -> tuple[Column, Column | None]:
    """The share of successes in each row, and its trials. Traced ones are NaN if invalid."""
    counts: Any = np.ones(()) if trials is None else read_array("trials", trials)
    if counts.shape not in ((), response.shape):
        raise ValueError(
            f"`trials` must be one number, or have shape {response.shape}, not {counts.shape}."
        )
    xp, y, counts = in_numpy_if_readable(response, counts)
    counts = xp.broadcast_to(counts, y.shape).astype(y.dtype)
    is_count, is_in_range = (counts >= 0) & (counts % 1 == 0), (y >= 0) & (y <= counts)
    if xp is np and trials is None:
        _require(is_in_range, f"{name} must be between 0 and 1", y, " For counts, pass `trials`.")
    elif xp is np:
        require_finite({"trials": counts})
        _require(is_count, "`trials` must be a whole number, and not negative", counts)
        _require(is_in_range, f"{name} must be between 0 and `trials`", y)
        advice = " For shares, multiply them by the trials."
        _require(np.abs(y - y.round()) <= 1e-6 * counts, f"{name} must count successes", y, advice)
    shares = xp.where(is_count & is_in_range, y / xp.maximum(counts, 1), xp.nan)
    return jnp.asarray(shares), None if trials is None else counts


def weights_as_trials(shares: Column, weights: Numbers | None) -> Any:
    """Whole weights that make whole counts of fractional shares are trials. Otherwise zeros."""
    given = np.zeros(()) if weights is None else read_array("weights", weights)
    xp, y, counts = in_numpy_if_readable(shares, given.astype(shares.dtype))
    are_whole = (counts % 1 == 0) & (xp.abs(counts * y - xp.round(counts * y)) <= 1e-6 * counts)
    return xp.where(xp.all(are_whole) & xp.any((y > 0) & (y < 1)), counts, xp.zeros_like(y))


def _deviations(
    design: Float[Array, "n q"], weights: Column, trials: Column, scores: Column
) -> Float[Array, "n q"]:
    """Each row's weighted F, if its response were a standard deviation from its mean."""
    variances = ratio_or_zero(variance_of_a_trial(scores), trials)
    return design * (weights * safe_sqrt(variances))[:, None]


@record
class Binomial(Sample):
    """The covariance that the model gives independent trials."""

    trials: Column

    def _estimate(self, f_n: SampleAverage, x: Vector, mean: Vector) -> Matrix:
        scores = score_of(x, f_n.data)
        return gram(_deviations(f_n.data[0], f_n.weights, self.trials, scores)) / f_n.n


@entry_point()
def over_trials(of_rows: Jackknife, rows: Shares, x: Vector) -> Jackknife:
    """The noise of independent trials, unless the rows show more, or can well show their own."""
    if of_rows.others is not None:
        return of_rows
    design, trials, zeros = rows.design, rows.counts, jnp.zeros_like(rows.counts)
    scores = score_of(x, rows.f_n.data)
    variances, total = variance_of_a_trial(scores), rows.trials
    T = _deviations(design, rows.weights, trials, scores)
    of_trials = dataclasses.replace(
        of_rows,
        count=total,
        most_degrees=total - 1,
        kept=Kept(T, zeros, zeros, zeros, jnp.full_like(of_rows.kept.essential, -1)),
        unknown=jnp.zeros_like(of_rows.unknown),
        events=jnp.maximum(trials * variances / (1 - 3 * variances), 1),
    )
    squares = jnp.where(rows.weights > 0, trials, 0) * (rows.response - jax.nn.sigmoid(scores)) ** 2
    pearson, freedom = lax.stop_gradient(
        (jnp.sum(ratio_or_zero(squares, variances)), of_rows.most_degrees)
    )
    is_overdispersed = (freedom > 0.5) & (gammaincc(freedom / 2, pearson / 2) < _OVERDISPERSED_AT)
    has_enough = (freedom >= _ENOUGH_FREEDOM) & jnp.all(of_rows.kept.essential < 0)
    of_rows = dataclasses.replace(of_rows, events=zeros + 1)
    return choose(is_overdispersed | has_enough, of_rows, of_trials)
