"""The normal map g(z) = f(Π z) + z - Π z, where Π projects onto S, and its derivative.

A zero z of it gives the solution x = Π z. In a fit, f is the sample mean f_n. See "The normal map"
in docs/method.md.
"""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from jaxsvi._linalg import dot, identity
from jaxsvi._sets.base import Set, require_set
from jaxsvi._types import Matrix, PerVariable, Vector


def normal_map(f: Callable[[Array], Array], S: Set, z: PerVariable) -> Float[Array, "*points q"]:
    """Evaluate the normal map f(Π z) + z - Π z, whose zeros z give the solutions Π z.

    It is due to Robinson (1992).

    Args:
        f: A map of x, with values in the shape of x.
        S: The set onto which Π projects.
        z: A point, which may lie outside the set.

    Returns:
        The map's value at z.

    Examples:
        >>> svi.normal_map(lambda x: 2 * x + 1, svi.Orthant(2), [3.0, -1.0]).tolist()
        [7.0, 0.0]
    """
    S = require_set(S)
    point = S._point("z", z)
    x = S.project(point)
    return normal_value(f(x), point, x)


def normal_value(
    f_at_x: Float[Array, "*points q"], z: Float[Array, "*points q"], x: Float[Array, "*points q"]
) -> Float[Array, "*points q"]:
    """g(z), where x = Π z."""
    return f_at_x + (z - x)


def normal_jacobian(J: Matrix, A: Matrix) -> Matrix:
    """M = J A + I - A: the Jacobian of g in a cell where Π has the matrix A, and f has J."""
    return dot(J, A) + (identity(J) - A)


def normal_map_derivative(
    f: Callable[[Array], Array], S: Set, z: PerVariable, h: PerVariable
) -> Vector:
    """Evaluate the B-derivative of the normal map, which is exact at kinks too.

    It is J Π_K(h) + h - Π_K(h), where J is the Jacobian of f at Π z and K is the critical cone.

    Args:
        f: A differentiable map of x.
        S: The set.
        z: The point.
        h: The direction.

    Returns:
        The rate at which the map changes along h. It is piecewise linear in h.

    Examples:
        >>> svi.normal_map_derivative(lambda x: 2 * x, svi.Orthant(2), [0, 0], [1, -1]).tolist()
        [2.0, -1.0]
    """
    S = require_set(S)
    point = S._point("z", z)
    direction = S._point("h", h, point.dtype)
    in_cone = S.project_derivative(point, direction)
    J_in_cone = jax.jvp(f, (S.project(point),), (in_cone,))[1]
    return normal_value(J_in_cone, direction, in_cone)  # The normal map of J over K, at h.
