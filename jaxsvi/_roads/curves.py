"""Link times as a function of flow."""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

from jaxsvi._types import Foreign

PerLink = TypeVar("PerLink", np.ndarray, Array)


class Curves(NamedTuple):
    """t(v) = free_flow + delay × (v / unit)^power, in NumPy or JAX. The power is at least 1.

    The time is linear in `free_flow` and `delay`, so their means give the mean time.
    """

    free_flow: Foreign
    delay: Foreign
    unit: Foreign
    power: Foreign

    def time(self, flow: PerLink) -> PerLink:
        return self.free_flow + self.delay * (flow / self.unit) ** self.power

    def slope(self, flow: PerLink) -> PerLink:
        return self.delay * self.power / self.unit * (flow / self.unit) ** (self.power - 1)

    def integral(self, flow: PerLink) -> PerLink:
        """Each link's term in Beckmann's objective."""
        return flow * self._replace(delay=self.delay / (self.power + 1)).time(flow)
