"""A system solved for one basis, which is one cell of the normal map."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.system import System, system_at
from jaxsvi._linalg import dot, epsilon, exchange
from jaxsvi._types import Flag, Matrix, Vector


class Tableau(NamedTuple):
    """Of each pair (v_k, w_k), one is held and the other follows: Δvalues = matrix @ Δheld.

    Where `basic`, w_k is held at zero and `values` has v_k. Elsewhere v_k is at `held` and
    `values` has w_k. Columns beyond the square part ride along through every pivot.
    """

    matrix: Float[Array, "size size"]
    values: Float[Array, " size"]
    held: Float[Array, " size"]
    basic: Bool[Array, " size"]

    @property
    def v(self) -> Float[Array, " size"]:
        return jnp.where(self.basic, self.values, self.held)

    def is_nearly_singular(self, q: int) -> Flag:
        """Whether the inverse of J on the face is so large that rounding may have decided it."""
        return ~(jnp.max(jnp.abs(self.matrix[:q, :q])) < epsilon(self.matrix) ** -0.6)

    def response(self, count: int) -> Float[Array, "size q"]:
        """How `values` move with the first `count` entries of the system's offset."""
        unit = jnp.eye(self.values.shape[0], count, dtype=self.values.dtype)
        return jnp.where(self.basic[None, :count], -self.matrix[:, :count], unit)

    def moved_to(self, basic: Bool[Array, " size"], held: Float[Array, " size"]) -> "Tableau":
        """The same system at another basis, by one factorisation. It is differentiable."""
        size = basic.shape[0]
        swap = basic != self.basic
        before = jnp.where(self.basic, 0, self.held)
        after = jnp.where(basic, 0, held)
        matrix = exchange(self.matrix, swap)
        change = dot(matrix[:, :size], after - jnp.where(swap, self.values, before))
        return Tableau(matrix, jnp.where(swap, before, self.values) + change, held, basic)


def all_held(system: System, v: Float[Array, " size"]) -> Tableau:
    """The tableau in which nothing is basic."""
    return Tableau(system.matrix, system.evaluate(v), v, jnp.zeros(v.shape, bool))


def at_basis(system: System, basic: Bool[Array, " size"], v: Float[Array, " size"]) -> Tableau:
    return all_held(system, v).moved_to(basic, v)


def cell_at(
    constraints: Constraints, face: Face, value: Vector, jacobian: Matrix
) -> tuple[System, Tableau]:
    """The problem linearised at a point of a face, and solved for that face's basis."""
    system = system_at(constraints, face.x, value, jacobian)
    return system, at_basis(system, face.basic, system.scaled(face.x, face.multipliers))


def cell_limits(
    basic: Bool[Array, " size"],
    lower: Float[Array, " size"],
    upper: Float[Array, " size"],
    at_lower: Bool[Array, " size"],
    at_upper: Bool[Array, " size"],
) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """The range in which each value keeps a tableau in its cell.

    A basic v stays within its bounds. The w of a held v may take the sign that pushes it against a
    bound that it is at.
    """
    floor = jnp.where(basic, lower, jnp.where(at_upper, -jnp.inf, 0))
    return floor, jnp.where(basic, upper, jnp.where(at_lower, jnp.inf, 0))


def refine(system: System, tableau: Tableau) -> Float[Array, " size"]:
    """The tableau's point after one step of iterative refinement, within the bounds."""
    v = tableau.v
    correction = dot(tableau.matrix, jnp.where(tableau.basic, system.evaluate(v), 0))
    return jnp.clip(v - jnp.where(tableau.basic, correction, 0), system.lower, system.upper)
