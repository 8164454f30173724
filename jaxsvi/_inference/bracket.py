"""Find where rising functions of x > 0 first reach zero. They may jump, or stay at zero."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsvi._linalg import epsilon

_GROWTH = 4


class Bracket(NamedTuple):
    """Secant steps with Brent's safeguard, for m functions at once. The first trial is at 1."""

    low: Float[Array, " m"]  # The function is negative here,
    high: Float[Array, " m"]  # and not here.
    points: Float[Array, "2 m"]  # The last two that a secant can use,
    values: Float[Array, "2 m"]
    steps: Float[Array, "2 m"]  # and the last two steps, as ratios.
    trial: Float[Array, " m"]
    is_open: Bool[Array, " m"]

    @classmethod
    def around_one(cls, at_zero: Float[Array, " m"], is_open: Bool[Array, " m"]) -> Self:
        """`at_zero` is only a guess, for the first secant."""
        zero, pair = jnp.zeros_like(at_zero), jnp.zeros((2, len(at_zero)), at_zero.dtype)
        values = jnp.stack([at_zero, at_zero])
        return cls(zero, zero + jnp.inf, pair, values, pair + jnp.inf, zero + 1, is_open)

    @property
    def _secant(self) -> Float[Array, " m"]:
        (a, b), (at_a, at_b) = self.points, self.values
        return b - at_b * (b - a) / (at_b - at_a)

    @property
    def root(self) -> Float[Array, " m"]:
        """Infinite if every trial was negative, and zero if none was."""
        within = jnp.clip(jnp.nan_to_num(self._secant), self.low, self.high)
        return jnp.where(self.high == jnp.inf, jnp.inf, jnp.where(self.low == 0, 0, within))

    def after(
        self, value: Float[Array, " m"], flat: Float[Array, " m"], is_last: Bool[Array, " m"]
    ) -> Self:
        """The function has this `value` at the trial. Values from 0 to `flat` may be a plateau."""
        x, is_reached, precision = self.trial, value >= 0, epsilon(value) ** 0.35
        informs = (jnp.isfinite(value) & ~(is_reached & (value <= flat)))[None]
        new = self._replace(
            low=jnp.where(is_reached, self.low, x),
            high=jnp.where(is_reached, x, self.high),
            points=jnp.where(informs, jnp.stack([self.points[1], x]), self.points),
            values=jnp.where(informs, jnp.stack([self.values[1], value]), self.values),
        )
        low, high, secant = new.low, new.high, new._secant
        nudged = jnp.clip(secant, low * (1 + precision / 2), high * (1 - precision / 2))
        is_quick = (jnp.abs(jnp.log(nudged / x)) < self.steps[0] / 2) | (nudged > 2 * x) & (
            high == jnp.inf
        )
        is_within = (secant > low * (1 - precision)) & (secant < high * (1 + precision))
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / _GROWTH)
        trial = jnp.where(
            is_within & is_quick, nudged, jnp.where(high < jnp.inf, middle, _GROWTH * low)
        )
        new = new._replace(
            steps=jnp.stack([self.steps[1], jnp.abs(jnp.log(trial / x))]),
            trial=trial,
            is_open=(high > low * (1 + precision)) & ~is_last & ~jnp.isnan(value),
        )
        return jax.tree.map(
            lambda a, b: jnp.where(jnp.broadcast_to(self.is_open, a.shape), a, b), new, self
        )
