"""The families of `glm`: each one's loss, link, and the responses that it can have."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxsvi._data.labels import nearest_names
from jaxsvi._trees import in_numpy_if_readable
from jaxsvi.models import _losses
from jaxsvi.models._amounts import Amounts
from jaxsvi.models._dispersed import Counts, Ratios
from jaxsvi.models._losses import OfScore
from jaxsvi.models._responses import Column, Responses, Shares


class Family(NamedTuple):
    name: str
    F: Callable[..., Any]
    loss: OfScore
    slope: OfScore
    link: str
    responses: type[Responses]  # What it knows of their variance.

    def first_scores(self, xp: ModuleType, response: Any, weights: Any) -> Any:
        """Finite scores near those that would fit each response."""
        if self.link == "identity":
            return response
        if self.link == "logit":
            return xp.log((0.5 + response) / (1.5 - response))
        mean = xp.mean(weights * response)
        return xp.log((response + xp.where(mean > 0, mean, 1)) / 2)

    def checked(self, name: str, response: Column) -> Column:
        """Refuse a response that the family cannot have. A traced one becomes NaN."""
        if self.link != "log":
            return response
        xp, y = in_numpy_if_readable(response)
        is_possible, wanted = (
            (y >= 0, "not be negative") if self is POISSON else (y > 0, "be positive")
        )
        if xp is not np:
            return xp.where(is_possible, y, xp.nan)
        for row in np.flatnonzero(~is_possible):
            advice = ' For amounts with zeros, use "poisson".' * bool(y[row] == 0)
            raise ValueError(
                f"{name} must {wanted} in the {self.name} family, but is {y[row]:g} in row {row}."
                + advice
            )
        return response


GAUSSIAN = Family(
    "gaussian", _losses.SQUARES, _losses.squares, _losses.squares_slope, "identity", Amounts
)
BINOMIAL = Family(
    "binomial", _losses.LOGISTIC, _losses.logistic, _losses.logistic_slope, "logit", Shares
)
POISSON = Family("poisson", _losses.POISSON, _losses.poisson, _losses.poisson_slope, "log", Counts)
GAMMA = Family("gamma", _losses.GAMMA, _losses.gamma, _losses.gamma_slope, "log", Ratios)
_BY_NAME = {family.name: family for family in (POISSON, BINOMIAL, GAMMA, GAUSSIAN)}


def read_family(name: object) -> Family:
    if not (isinstance(name, str) and name in _BY_NAME):
        nearest = nearest_names(str(name), list(_BY_NAME))
        raise ValueError(f"`family` is {name!r}, which is not the name of one. {nearest}")
    return _BY_NAME[name]
