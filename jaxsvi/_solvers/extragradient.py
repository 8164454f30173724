"""A first-order method, which forms no Jacobian."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvi._affine.constraints import Face
from jaxsvi._linalg.dense import epsilon, nonzero_or_one
from jaxsvi._solvers.driver import Iterate, Solver, Task
from jaxsvi._solvers.local_model import backtrack
from jaxsvi._trees import all_finite, choose


class _Memory(NamedTuple):
    x: Array
    value: Array
    length: Array
    steepness: Array  # How fast F has been seen to change near x.
    optimizer_state: Any


@dataclasses.dataclass(frozen=True)
class Extragradient(Solver):
    """Korpelevich's extragradient method, for monotone F, with a step length that adapts.

    Each step looks ahead to y = Π(x - γ f(x)), and then moves to Π(x - γ f(y)). An Optax
    `optimizer` is given that move, divided by -γ, as its gradient. This vanishes exactly at
    solutions, so a preconditioner such as Adam's cannot shift them.
    """

    optimizer: Any = None
    max_steps: int = dataclasses.field(default=100_000, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimizer is not None and not is_optimizer(self.optimizer):
            raise TypeError(f"`optimizer` must be an Optax optimiser, not {self.optimizer!r}.")

    def _memory(self, task: Task, x: Array, value: Array) -> _Memory:
        length = nonzero_or_one(jnp.linalg.norm(x)) / nonzero_or_one(jnp.linalg.norm(value))
        state = None if self.optimizer is None else self.optimizer.init(x)
        return _Memory(x, value, length, jnp.zeros_like(length), state)

    def _step(self, task: Task, iterate: Iterate) -> Iterate:
        x, value, longest, steepness, state = iterate.memory

        def project(z: Array) -> Face:
            return task.S._locate(z, task.hasty)

        def look_ahead(fraction: Array) -> tuple[tuple[Face, Array, Array], Array, Array]:
            length = fraction * longest
            face = project(x - length * value)
            ahead = task.field.mean(face.x)
            stable = length * jnp.linalg.norm(ahead - value) <= 0.8 * jnp.linalg.norm(face.x - x)
            return (face, ahead, length), all_finite(ahead), stable

        (face, ahead, length), found = backtrack(look_ahead, x, patience=60)
        moved = project(x - length * ahead).x
        if self.optimizer is not None:
            # Optax mixes its integer counters with floats.
            with jax.numpy_dtype_promotion("standard"):
                update, state = self.optimizer.update((x - moved) / length, state, x)
            moved = project(x + update.astype(x.dtype)).x
        moved_value = task.field.mean(moved)
        moved, moved_value = choose(all_finite(moved_value), (moved, moved_value), (face.x, ahead))

        distance = jnp.linalg.norm(face.x - x)
        secant = jnp.linalg.norm(ahead - value) / nonzero_or_one(distance)
        steepness = jnp.where(distance > 0, secant, steepness)
        wanted = self.tolerance or epsilon(x) ** 0.7
        # The normal map at the look-ahead point, against the size of its terms.
        gap = ahead - value + (x - face.x) / length
        reach = jnp.linalg.norm(face.x) + epsilon(x) / wanted * (jnp.linalg.norm(task.interior) + 1)
        size = steepness * reach + jnp.linalg.norm(task.field.typical_size(face.x))
        # A step too short to change x proves nothing, unless the set accounts for all of F.
        unseen = jnp.where(distance > 0, 0, epsilon(x) * jnp.linalg.norm(x) / length)
        residual = (jnp.linalg.norm(gap) + jnp.where(size > 0, unseen, 0)) / nonzero_or_one(size)
        return Iterate(
            face._replace(multipliers=face.multipliers / length),
            ahead,
            residual,
            converged=found & (residual <= wanted),
            abandoned=~found | ~jnp.isfinite(residual),
            memory=_Memory(moved, moved_value, 1.1 * length, steepness, state),
        )


def is_optimizer(value: Any) -> bool:
    return all(callable(getattr(value, name, None)) for name in ("init", "update"))
