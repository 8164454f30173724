"""The problem linearised at a fit, and how far each constraint is from changing state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsvi._affine.linearisation import Linearisation
from jaxsvi._affine.pivoting import Bounds
from jaxsvi._affine.system import system_at
from jaxsvi._affine.tableau import Tableau, all_held, cell_limits
from jaxsvi._inference.estimate import Estimate, corrected_covariance, linearisation
from jaxsvi._linalg import dot, epsilon, row_norms, square_root, tolerance
from jaxsvi._linalg.spectrum import factorise, numerical_rank
from jaxsvi._solvers.solution import PerConstraint, per_constraint
from jaxsvi._types import Integer, Matrix, Vector

# A constraint within this many standard errors of its kink may be on either side of it.
NEAR = 2.5


class Linearised(NamedTuple):
    """A tableau whose extra columns give each value's response to standard normal noise."""

    tableau: Tableau
    bounds: Bounds
    scale: Float[Array, " size"]
    # The standard error of each entry of f_n, in the tableau's units.
    spread_of_f: Vector

    @property
    def size(self) -> int:
        return self.scale.shape[0]

    @property
    def noise(self) -> Float[Array, "size d"]:
        return self.tableau.matrix[:, self.size :]

    def noise_loadings(self, gradient: Vector) -> Float[Array, " d"]:
        """How gradient @ x moves with each standard normal."""
        return dot(jnp.where(self.tableau.basic, self.on_v(gradient[None])[0], 0), self.noise)

    def on_v(self, gradient: Float[Array, "m q"]) -> Float[Array, "m size"]:
        """Gradients in x, as coefficients of the scaled x and multipliers."""
        return jnp.pad(gradient, ((0, 0), (0, self.size - gradient.shape[1]))) * self.scale[None]


def linearise(fit: Estimate, *, corrected: bool = False) -> Linearised:
    """Linearise at the fit, with the noise of the plain Σ or of the `corrected` one."""
    return with_noise(linearisation(fit, merged=True), noise_root(fit, corrected=corrected))


def noise_root(fit: Estimate, *, corrected: bool) -> Matrix:
    """How the mean of F moves with independent standard normals."""
    covariance, rank = fit.covariance, fit.rank
    if corrected and fit._jackknife is not None:
        covariance = corrected_covariance(fit)
        rank = numerical_rank(covariance)
    return _root(covariance, rank) / square_root(fit._n)


# Each `jit` here lets all that a summary asks share one trace.
@jax.jit
def _root(covariance: Matrix, rank: Integer) -> Matrix:
    return factorise(covariance, rank).root


@jax.jit
def with_noise(problem: Linearisation, noise: Matrix) -> Linearised:
    """`noise` is how the mean of F moves with independent standard normals."""
    constraints, face, value, jacobian = problem
    q, d, size = constraints.dim, len(noise), face.basic.shape[0]
    system = system_at(constraints, face.x, value, jacobian)
    v = system.scaled(face.x, face.multipliers)
    columns = jnp.pad(noise * system.scale[:d, None], ((0, size - d), (0, 0)))
    start = all_held(system, v)._replace(matrix=jnp.hstack([system.matrix, columns]))
    tableau = start.moved_to(face.basic, v)
    terms = 4 * (jnp.max(jnp.abs(v)) + 4 * jnp.max(jnp.abs(tableau.matrix[:, size:])))
    bounds = Bounds(system.lower, system.upper, jnp.arange(size) >= q, jnp.zeros(size, bool), terms)
    return Linearised(tableau, bounds, system.scale, row_norms(columns[:d]))


class Margins(NamedTuple):
    """How far each value of a tableau can fall and rise within its cell, in standard errors."""

    below: Float[Array, " size"]
    above: Float[Array, " size"]
    # On its limit with no noise: no kink by itself, but it binds once others move.
    tied: Bool[Array, " size"]

    @property
    def nearest(self) -> Float[Array, " size"]:
        return jnp.minimum(self.below, self.above)


def margins(model: Linearised) -> Margins:
    model = lax.stop_gradient(model)
    (_, values, held, basic), (lower, upper, *_) = model.tableau, model.bounds
    # A variable that is held within its bounds has no kink.
    inside, error = (held > lower) & (held < upper), row_norms(model.noise)
    at_lower, at_upper = (held <= lower) | inside, (held >= upper) | inside
    floor, ceiling = cell_limits(basic, lower, upper, at_lower, at_upper)
    rounding = tolerance(values) * jnp.max(error)
    silent = error <= rounding
    gaps = [jnp.maximum(gap, 0) for gap in (values - floor, ceiling - values)]
    below, above = (jnp.where(silent, jnp.inf, gap / error) for gap in gaps)
    zero = rounding + 64 * epsilon(values) * jnp.max(jnp.abs(model.tableau.v))
    return Margins(below, above, silent & (jnp.minimum(*gaps) <= zero))


class KinkDistances(NamedTuple):
    """Each constraint's distance from its kink, in standard errors."""

    of_set: PerConstraint
    of_estimated: Float[Array, "*batch m"]
    any_near: Bool[Array, "*batch"]


def kink_distances(fit: Estimate) -> KinkDistances:
    q, d, room = len(fit.x), len(fit.z), margins(linearise(lax.stop_gradient(fit)))
    below, above = (jnp.where(fit.ok, side, jnp.nan) for side in room[:2])
    of_set = per_constraint(fit.S, below[:q], above[:q], below[d:])
    return KinkDistances(of_set, below[q:d], fit.ok & jnp.any(room.nearest <= NEAR))


class EstimatedConstraints(NamedTuple):
    """One entry for each of a problem's `constraints`, and then for each of its `equalities`."""

    slack: Float[Array, "*batch m"]
    multiplier: Float[Array, "*batch m"]
    active: Bool[Array, "*batch m"]
    kink_distance: Float[Array, "*batch m"]


def estimated_constraints(fit: Estimate) -> EstimatedConstraints:
    q, d = len(fit.x), len(fit.z)
    constraints = linearisation(fit).constraints
    active = (fit._basic[q:] | constraints.equality | constraints.tight_rows(fit.x))[: d - q]
    slack = jnp.where(active & fit.ok, 0, fit._value[q:])
    return EstimatedConstraints(
        slack, fit._enlarged_x[q:], active, kink_distances(fit).of_estimated
    )
