"""The problem linearised at a fit, and how far each constraint is from changing state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.system import build_system
from jaxsvi._affine.tableau import Tableau, all_held
from jaxsvi._affine.walk import Route
from jaxsvi._linalg.dense import dot, epsilon, row_norms, tolerance

# A constraint within this many standard errors of its kink may be on either side of it.
NEAR = 2.5


class Linearised(NamedTuple):
    """A tableau whose extra columns give each value's response to standard normal noise."""

    tableau: Tableau
    route: Route
    scale: Array
    spread_of_f: Array  # The standard error of each entry of f_n, in the tableau's units.

    @property
    def size(self) -> int:
        return self.scale.shape[0]

    @property
    def noise(self) -> Array:
        return self.tableau.matrix[:, self.size :]

    def changes(self, on_v: Array, on_w: Array) -> Array:
        """How each row of on_v @ v + on_w @ w moves with the held quantities and the noise."""
        basic = self.tableau.basic[None]
        direct = jnp.pad(jnp.where(basic, on_w, on_v), ((0, 0), (0, self.noise.shape[1])))
        return dot(jnp.where(basic, on_v, on_w), self.tableau.matrix) + direct

    def on_v(self, gradient: Array) -> Array:
        """Gradients in x, as coefficients of the scaled x and multipliers."""
        return jnp.pad(gradient, ((0, 0), (0, self.size - gradient.shape[1]))) * self.scale[None]


def linearise(
    constraints: Constraints, face: Face, value: Array, jacobian: Array, noise: Array
) -> Linearised:
    """`noise` is a square root of the covariance of f_n(x), whose value is `value`."""
    q, size = constraints.dim, face.basic.shape[0]
    system = build_system(jacobian, value - dot(jacobian, face.x), constraints)
    v = system.scaled(face.x, face.multipliers)
    columns = jnp.pad(noise * system.scale[:q, None], ((0, size - q), (0, 0)))
    start = all_held(system, v)._replace(matrix=jnp.hstack([system.matrix, columns]))
    tableau = start.moved_to(face.basic, v)
    terms = 4 * (jnp.max(jnp.abs(v)) + 4 * jnp.max(jnp.abs(tableau.matrix[:, size:])))
    route = Route(system.lower, system.upper, jnp.arange(size) >= q, jnp.zeros(size, bool), terms)
    return Linearised(tableau, route, system.scale, row_norms(columns[:q]))


class Margins(NamedTuple):
    """How far each value of a tableau can fall and rise within its cell, in standard errors."""

    below: Array
    above: Array
    tied: Array  # On its limit with no noise: no kink by itself, but it binds once others move.

    @property
    def nearest(self) -> Array:
        return jnp.minimum(self.below, self.above)


def limits(model: Linearised) -> tuple[Array, Array]:
    """The range in which each value keeps the tableau in its cell."""
    (_, _, held, basic), (lower, upper, *_) = model.tableau, model.route
    inside = (held > lower) & (held < upper)
    floor = jnp.where(basic, lower, jnp.where((held >= upper) | inside, -jnp.inf, 0))
    ceiling = jnp.where(basic, upper, jnp.where((held <= lower) | inside, jnp.inf, 0))
    return floor, ceiling


def margins(model: Linearised) -> Margins:
    model = lax.stop_gradient(model)
    values, error = model.tableau.values, row_norms(model.noise)
    floor, ceiling = limits(model)
    rounding = tolerance(values) * jnp.max(error)
    silent = error <= rounding
    gaps = [jnp.maximum(gap, 0) for gap in (values - floor, ceiling - values)]
    below, above = (jnp.where(silent, jnp.inf, gap / error) for gap in gaps)
    zero = rounding + 64 * epsilon(values) * jnp.max(jnp.abs(model.tableau.v))
    return Margins(below, above, silent & (jnp.minimum(*gaps) <= zero))
