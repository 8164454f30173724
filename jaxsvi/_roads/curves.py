"""Link times as a function of flow."""

from typing import NamedTuple

from jaxtyping import Float

from jaxsvi._types import HostOrDevice

_PerLink = Float[HostOrDevice, "*batch links"]


class Curves(NamedTuple):
    """t(v) = free_flow + delay × (v / unit)^power, in NumPy or JAX. The power is at least 1.

    The time is linear in `free_flow` and `delay`, so their means give the mean time.
    """

    free_flow: _PerLink
    delay: _PerLink
    unit: _PerLink
    power: _PerLink

    def load(self, flow: _PerLink) -> _PerLink:
        return (flow / self.unit) ** self.power

    def time(self, flow: _PerLink) -> _PerLink:
        return self.free_flow + self.delay * self.load(flow)

    def slope(self, flow: _PerLink) -> _PerLink:
        return self.delay * self.power / self.unit * (flow / self.unit) ** (self.power - 1)

    def integral(self, flow: _PerLink) -> _PerLink:
        """Each link's term in Beckmann's objective."""
        return flow * (self.free_flow + self.delay * self.load(flow) / (self.power + 1))
