"""The paper's confidence region for z."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._labels import Names, as_point
from jaxsvi._linalg.dense import dot, epsilon, nonzero_or_one, row_norms, square_root
from jaxsvi._linalg.factor import eigh, in_small_groups, solve
from jaxsvi._linalg.spectrum import Factors
from jaxsvi._meshes import entry_point
from jaxsvi._solvers.implicit import guard
from jaxsvi._trees import over_axes, over_points, record, static


class Interval(NamedTuple):
    """The ends of one interval for each entry of the target."""

    low: Array
    high: Array


@record
class Ellipsoid:
    """{z : n ‖Σ^(-1/2) M (z - center)‖² <= critical_value}.

    If Σ has a `rank` below q, the statistic uses its pseudo-inverse, and each coordinate of
    √n M (z - center) in its null space must be within `epsilon` of zero. A failed fit gives NaN,
    and contains nothing.
    """

    center: Array
    critical_value: Array
    rank: Array
    epsilon: Array
    _half_widths: Array
    _shape: Array  # Maps the unit ball to the (flat) ellipsoid.
    _whitener: Array
    _null: Array
    _names: Names | None = static(default=None)

    def _point(self, z: Any) -> Array:
        return as_point("z", z, self.center.shape[-1], self.center.dtype, [self._names])

    def statistic(self, z: Any) -> Array:
        """The quadratic form at z, or at each of an array of points."""
        return _measure(self, self._point(z))[0]

    def contains(self, z: Any) -> Array:
        return _measure(self, self._point(z))[1]

    def bounding_box(self) -> Interval:
        """The smallest box around the region: the paper's simultaneous intervals."""
        return Interval(self.center - self._half_widths, self.center + self._half_widths)

    @property
    def semi_axes(self) -> Array:
        """Their lengths, longest first. A singular Σ gives zeros: `epsilon` is not included."""
        return _axes(self)[0]

    @property
    def directions(self) -> Array:
        """Column k is the unit direction of semi-axis k."""
        return _axes(self)[1]


def build_ellipsoid(
    z: Array, matrix: Array, factors: Factors, n: int, critical_values: Array, slack: Array | None
) -> Ellipsoid:
    critical = critical_values.astype(z.dtype)[factors.rank]
    if slack is None:
        # The paper allows any constant. This one has the units of F, and is below every spread.
        precision = jnp.sum(factors.whitener**2)
        slack = jnp.where(precision > 0, nonzero_or_one(precision) ** -0.5, 0)
    slack = jnp.where(factors.rank < z.shape[0], jnp.asarray(slack, z.dtype), 0)
    # Rows of M can differ by the units of F, which would mislead the choice of pivots.
    weights = 1 / nonzero_or_one(lax.stop_gradient(row_norms(matrix)))[:, None]
    sides = jnp.hstack([factors.root, factors.null.T]) / square_root(n)
    shape, slab = jnp.hsplit(solve(matrix * weights, sides * weights), 2)
    radius = jnp.sqrt(lax.stop_gradient(critical))
    half_widths = radius * row_norms(shape) + slack * jnp.sum(jnp.abs(slab), axis=1)
    whitener, null = (
        square_root(n) * dot(rows, matrix) for rows in (factors.whitener, factors.null)
    )
    return Ellipsoid(z, critical, factors.rank, slack, half_widths, radius * shape, whitener, null)


def _usable(region: Ellipsoid) -> Array:
    return ~jnp.isnan(region.center[0])


@entry_point()
def _measure(region: Ellipsoid, z: Array) -> tuple[Array, Array]:
    def measure(inputs: tuple[Ellipsoid, Array]) -> tuple[Array, Array]:
        region, z = inputs
        statistic = jnp.sum(dot(region._whitener, z - region.center) ** 2)
        size = jnp.abs(z) + jnp.abs(region.center)
        rounding = 64 * epsilon(z) * row_norms(region._null) * jnp.linalg.norm(size)
        flat = jnp.abs(dot(region._null, z - region.center)) <= region.epsilon + rounding
        return statistic, (statistic <= region.critical_value) & jnp.all(flat)

    return over_points(
        lambda one, z: guard(_usable(one), measure, (one, z)), region, region.rank.shape, z
    )


@entry_point()
def _axes(region: Ellipsoid) -> tuple[Array, Array]:
    def axes(shape: Array) -> tuple[Array, Array]:
        directions, lengths, _ = in_small_groups(jnp.linalg.svd, shape)
        # The SVD is the more accurate, and eigenvectors have a derivative where lengths are equal.
        squares, turning = eigh(dot(shape, shape.T))
        squares, turning = squares[::-1], turning[:, ::-1]
        turning *= jnp.sign(jnp.sum(turning * directions, axis=0))[None]
        longer = (squares - lax.stop_gradient(squares)) / (2 * nonzero_or_one(lengths))
        return lengths + longer, directions + (turning - lax.stop_gradient(turning))

    return over_axes(lambda one: guard(_usable(one), axes, one._shape), region.rank.ndim)(region)
