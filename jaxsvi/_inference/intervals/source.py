"""What an interval method can ask of the samples behind a fit."""

import abc
from typing import NamedTuple

from jaxtyping import Array, Float, PyTree

from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.estimate import Estimate
from jaxsvi._types import Flag, Vector


class Refitted(NamedTuple):
    x: Vector
    z: Float[Array, " d"]
    row_multipliers: Float[Array, " rows"]
    ok: Flag


class Source(abc.ABC):
    @property
    @abc.abstractmethod
    def arrays(self) -> list[Array]:
        """Those with a row for each scenario. In a batch, only these have its leading axis."""

    @abc.abstractmethod
    def with_arrays(self, arrays: list[Array]) -> "Source": ...

    @property
    @abc.abstractmethod
    def samples(self) -> PyTree: ...

    @property
    @abc.abstractmethod
    def groups(self) -> Groups: ...

    @abc.abstractmethod
    def refit(self, fit: Estimate, weights: Float[Array, " n"]) -> Refitted: ...


class NoSamples(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "This `method` needs the samples, and this result has none. A result has them if it "
            "comes straight from `fit`, `fit_batch` or a ready model, and loses them in a pickle, "
            "an index, or on leaving `jit` or `vmap`: ask inside those. Absorbed effects, a large "
            "sparse X, independent `trials` and road networks cannot be resampled."
        )
