"""What a solver is given: the problem, and the point that it has reached."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.system import System, system_at
from jaxsvi._affine.tableau import Tableau, cell_at
from jaxsvi._linalg import epsilon
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._sets.base import Set
from jaxsvi._trees import all_finite
from jaxsvi._types import Flag, Integer, Matrix, Scalar, Vector


class VariationalInequality(NamedTuple):
    """Find x in S with 0 ∈ f_n(x) + N_S(x)."""

    f_n: SampleAverage
    S: Set
    constraints: Constraints
    interior: Vector
    first_value: Vector  # f_n at the start.

    def f(self, x: Vector) -> Vector:
        return self.f_n.mean(x)

    def jacobian(self, x: Vector) -> Matrix:
        return finite_slope(self.f_n, x, self.interior).jacobian

    def project(self, z: Vector) -> Vector:
        return self.S._locate(z).x


class Slope(NamedTuple):
    jacobian: Matrix
    nudge: Vector  # The Jacobian was taken at x + nudge.


def finite_slope(f_n: SampleAverage, x: Vector, interior: Vector) -> Slope:
    """The Jacobian at x or, where a root or power makes that infinite, a hair inside the set."""

    def attempt(carry: tuple[Slope, Array]) -> tuple[Slope, Array]:
        nudge = jnp.where(carry[1] == 0, 0, epsilon(x) ** 0.75 * (interior - x))
        return Slope(f_n.jacobian(x + nudge), nudge), carry[1] + 1

    first = (Slope(jnp.full(x.shape * 2, jnp.nan, x.dtype), x), jnp.int32(0))
    return lax.while_loop(lambda c: ~all_finite(c[0]) & (c[1] < 2), attempt, first)[0]


class Iterate(NamedTuple):
    face: Face
    value: Vector  # f_n(x)
    slope: Slope  # Empty if the solver forms no Jacobian.
    residual: Scalar
    converged: Flag
    abandoned: Flag

    @property
    def x(self) -> Vector:
        return self.face.x


class SolverResult(NamedTuple):
    face: Face
    value: Vector
    slope: Slope  # After a first-order solve it is computed only if something uses it.
    tableau: Tableau | None  # The affine solver leaves one behind.
    residual: Scalar
    steps: Integer
    status: Integer
    interior: Vector | None = None  # A point well inside the set, unless F is affine.

    def cell(self, constraints: Constraints) -> tuple[System, Tableau]:
        """The problem linearised here, and solved for this basis."""
        if self.tableau is None:
            return cell_at(constraints, self.face, self.value, self.slope.jacobian)
        return system_at(constraints, self.face.x, self.value, self.slope.jacobian), self.tableau
