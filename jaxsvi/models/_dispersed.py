"""How much the responses of a model with a log link must vary, up to a factor that is estimated."""

import abc
from types import ModuleType
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array
from scipy import special

from jaxsvi._fit.result import Fit
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._trees import in_numpy_if_readable, record
from jaxsvi._types import Flag, Scalar
from jaxsvi.models._losses import GAMMA, POISSON
from jaxsvi.models._responses import (
    Column,
    Moments,
    Observed,
    Responses,
    is_fitted_exactly,
)

_OVERDISPERSED_AT = float(special.ndtri(0.95))


@record
class Dispersed(Responses):
    """Responses whose variance is `dispersion` times a power of their mean."""

    dispersion: Scalar
    is_known: Flag  # Whether that is no estimate.
    # 1 for the rows that the fit passes through. They show no noise, and so refute none.
    is_exact: Column

    @staticmethod
    @abc.abstractmethod
    def _pearson(xp: ModuleType, y: Column, means: Column) -> tuple[Column, Flag]:
        """Each row's estimate of the dispersion, and whether that may be known to be 1."""

    @classmethod
    def of(cls, fit: Fit, rows: Observed) -> Self:
        xp, y, weights, scores = in_numpy_if_readable(rows.response, rows.weights, rows.scores(fit))
        means = xp.exp(xp.where(weights > 0, scores, 0))
        squares, is_known = cls._pearson(xp, xp.where(weights > 0, y, means), means)
        count = xp.sum(weights > 0).astype(y.dtype)
        estimate = xp.mean(weights * squares) * count / xp.maximum(count - len(fit.x), 1)
        # Counts are taken to be Poisson's, unless Pearson's test finds more variation.
        is_known &= estimate <= 1 + _OVERDISPERSED_AT * xp.sqrt(2 / count)
        is_exact = is_fitted_exactly(xp, y - means, y, weights)
        own = xp.where(is_known, 1, estimate), xp.asarray(is_known), is_exact
        return cls(rows.design, y, weights, *own, offset=rows.offset)

    @property
    def degrees_of_freedom(self) -> Scalar:
        return self._freedom(self.is_known)

    @property
    def step(self) -> Scalar:
        return self.dispersion

    @property
    def _own(self) -> Column:
        return self.is_exact


@record
class Counts(Dispersed):
    """The responses of Poisson regression. Whole numbers vary at least as its law says."""

    @staticmethod
    def _pearson(xp: ModuleType, y: Column, means: Column) -> tuple[Column, Flag]:
        return (y - means) ** 2 / xp.where(means > 0, means, 1), xp.all(y == xp.round(y))

    @property
    def f_n(self) -> SampleAverage:
        return self._of(POISSON)

    def _moments(self, predictor: Column, response: Column, own: Column) -> Moments:
        mean = jnp.exp(predictor)
        variance = self.dispersion * mean
        excess = (1 - own) * ((response - mean) ** 2 - variance)
        return Moments(variance, excess, variance * (2 * variance + self.dispersion**2))


@record
class Ratios(Dispersed):
    """The responses of gamma regression. F sees only their ratios to their means."""

    @staticmethod
    def _pearson(xp: ModuleType, y: Column, means: Column) -> tuple[Column, Flag]:
        return (y / xp.where(means > 0, means, 1) - 1) ** 2, xp.asarray(False)

    @property
    def f_n(self) -> SampleAverage:
        return self._of(GAMMA)

    def _moments(self, predictor: Column, response: Column, own: Column) -> Moments:
        variance: Array = jnp.full_like(predictor, self.dispersion)
        excess = (1 - own) * ((response * jnp.exp(-predictor) - 1) ** 2 - variance)
        return Moments(variance, excess, variance**2 * (2 + 6 * variance))
