"""What every set offers, with implementations that work for any polyhedron."""

import abc
import math
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree, Shaped

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.solver import differentiable_solution, solve_affine
from jaxsvi._arguments import is_users
from jaxsvi._backend import entry_point
from jaxsvi._data.frames import densified
from jaxsvi._data.labels import Names, Namings, are_numbers, as_point, or_by_number
from jaxsvi._linalg import epsilon, identity
from jaxsvi._sets.keys import Keys
from jaxsvi._status import Status
from jaxsvi._trees import is_traced, over_points
from jaxsvi._types import Flag, HostOrDevice, Matrix, PerVariable, Vector


class Description(NamedTuple):
    """lower <= x <= upper, A x <= b and A_eq x = b_eq."""

    lower: Float[HostOrDevice, " q"]
    upper: Float[HostOrDevice, " q"]
    A: Float[HostOrDevice, "inequalities q"]
    b: Float[HostOrDevice, " inequalities"]
    A_eq: Float[HostOrDevice, "equalities q"]
    b_eq: Float[HostOrDevice, " equalities"]
    always_tight: Float[HostOrDevice, " inequalities"]  # 1 if the other rows force it, else 0.

    @classmethod
    def of(cls, **parts: PyTree) -> Self:
        """Describe a set by both bounds and any rows, none of which is known to be forced."""
        rows, limits = np.zeros((0, parts["lower"].shape[-1])), np.zeros(0)
        parts = {"A": rows, "b": limits, "A_eq": rows, "b_eq": limits} | parts
        return cls(**parts, always_tight=np.zeros(parts["b"].shape))

    def arguments(self) -> dict[str, PyTree]:
        return {name: part for name, part in self._asdict().items() if name != "always_tight"}


class Set(abc.ABC):
    """The base class of the sets, which are polyhedra. Subclass it, and write `describe`.

    Your set becomes the `Polyhedron` that it describes wherever it is passed, `jax.jit` included.
    The methods take one point, or an array of points along the last axis.

    Examples:
        >>> class Budget(svi.Set):
        ...     def describe(self):
        ...         return {"A": [[1, 1]], "b": [1], "lower": 0}
        >>> Budget().project([1.0, 1.0]).round(6).tolist()
        [0.5, 0.5]
    """

    _leaves: ClassVar[tuple[str, ...]] = ()
    _structure: ClassVar[tuple[str, ...]] = ()
    _keys: Keys | None = None
    _shape: tuple[int, ...] | None = None  # That of its leaf in a pytree, if it is no vector.
    # If any row has a name, then one for each, which may be empty. The inequalities come first.
    _row_names: Names | None = None
    # The subclass that takes what any `describe` gives, which is `Polyhedron`.
    _from_description: ClassVar[Callable[..., "Set"]]

    def __init_subclass__(cls, *, takes_any_description: bool = False) -> None:
        if takes_any_description:
            Set._from_description = cls
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[PyTree], tuple[Hashable, ...] | None]:
        if is_users(self, "describe"):
            return [require_set(self)], None
        structure = tuple(getattr(self, name) for name in self._structure)
        return [getattr(self, name) for name in self._leaves], structure

    @classmethod
    def _unflatten(cls, structure: tuple[Hashable, ...] | None, leaves: PyTree) -> Self:
        if structure is None:
            return leaves[0]
        self = object.__new__(cls)
        vars(self).update(zip(cls._structure + cls._leaves, (*structure, *leaves), strict=True))
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"

    @abc.abstractmethod
    def describe(self) -> dict[str, PyTree]:
        """Give the set's constraints.

        Returns:
            The arguments with which `Polyhedron` makes the same set, among `A`, `b`, `A_eq`,
            `b_eq`, `lower` and `upper`. A built-in set that is keyed by name refuses.

        Examples:
            >>> sorted(svi.Simplex(3).describe())
            ['A_eq', 'b_eq', 'lower', 'upper']
        """

    @property
    def dim(self) -> int:
        """The number of variables."""
        return require_set(self).dim

    def project(self, z: PerVariable) -> Float[Array, "*points q"]:
        """Project onto the set.

        Args:
            z: The point.

        Returns:
            Π z, the nearest point of the set. It is NaN if the set is empty.

        Examples:
            >>> svi.Orthant(2).project([3.0, -1.0]).tolist()
            [3.0, 0.0]
        """
        return _at_points("_project", self, z=z)

    def cell_matrix(self, z: PerVariable) -> Float[Array, "*points q q"]:
        """Give the matrix A of Π in a cell that holds z.

        Args:
            z: The point.

        Returns:
            The orthogonal projector onto the directions along the face of Π z, of shape (q, q).

        Examples:
            >>> svi.Orthant(2).cell_matrix([3.0, -1.0]).tolist()
            [[1.0, 0.0], [0.0, 0.0]]
        """
        return _at_points("_cell_matrix", self, z=z)

    def project_derivative(self, z: PerVariable, h: PerVariable) -> Float[Array, "*points q"]:
        """Give the B-derivative dΠ(z)(h), which is exact at kinks too.

        Args:
            z: The point.
            h: The direction.

        Returns:
            The projection of h onto the critical cone at z.

        Examples:
            >>> svi.Orthant(2).project_derivative([0.0, 0.0], [1.0, -1.0]).tolist()
            [1.0, 0.0]
        """
        return _at_points("_derivative", self, z=z, h=h)

    def is_empty(self) -> Flag:
        """Test the constraints for a contradiction, by Farkas's lemma.

        Returns:
            Whether no point meets them all.

        Examples:
            >>> svi.Polyhedron([[1, 1]], [-1], lower=0).is_empty().item()
            True
        """
        return _at_points("_has_no_projection", self, z=jnp.zeros(self.dim))

    def _has_no_projection(self, z: Vector) -> Flag:
        status = solve_affine(identity(z), -z, self._constraints(z.dtype)).status
        return (status == int(Status.EMPTY_SET)) | (status == int(Status.NO_SOLUTION))

    @property
    def _names(self) -> Names | None:
        """The variables' names, if the set was given them all."""
        names = self._keys.names if self._keys else ()
        return names if len(names) == self.dim and not are_numbers(names) else None

    def _require_an_order(self) -> None:
        if self._names:
            raise ValueError(
                "A set that is keyed by name has no order until it meets data, so `describe` would "
                "lose the names. Give the keyed parts themselves."
            )

    def _matched(self, namings: Namings) -> "Set":
        """The set with what was keyed by name in the order of the variables."""
        return self

    def _point(
        self, name: str, value: Any, dtype: DTypeLike | None = None
    ) -> Float[Array, "*points q"]:
        return as_point(name, value, self.dim, dtype, [self._names])

    def _described(self) -> Description:
        """`describe` in full. A set that is keyed by name gives the order of its own labels."""
        return Description.of(**self.describe())

    def _constraints(self, dtype: DTypeLike, *, merged: bool = False) -> Constraints:
        """The inequalities and then the equalities; `merged` counts forced rows as the latter."""
        parts = (jnp.asarray(part).astype(dtype) for part in self._described())
        lower, upper, A, b, A_eq, b_eq, always_tight = parts
        equality = jnp.concatenate([(always_tight > 0.5) & merged, jnp.ones(b_eq.shape, bool)])
        rows, limits = jnp.concatenate([A, A_eq]), jnp.concatenate([b, b_eq])
        return Constraints(lower, upper, rows, limits, equality)

    def _row_counts(self) -> tuple[int, int]:
        """How many inequality and equality rows there are."""
        return 0, 0

    def _row_labels(self) -> Names:
        return or_by_number(
            self._row_names, dict(zip(("A", "A_eq"), self._row_counts(), strict=True))
        )

    def _names_by_kind(self) -> tuple[Names, Names]:
        """The names of the inequalities, and those of the equalities."""
        inequalities, equalities = self._row_counts()
        names = self._row_names or ("",) * (inequalities + equalities)
        return names[:inequalities], names[inequalities:]

    def _cell_count(self) -> int:
        """The ways to choose the active inequalities, at most over a batch; 1 if not yet known."""
        leaves = jax.tree.leaves(self)
        if is_traced(self) or not all(getattr(a, "is_fully_addressable", True) for a in leaves):
            return 1
        lower, upper, _, b, _, _, always_tight = jax.device_get(self._described())
        sides = np.where(lower < upper, 1 + np.isfinite(lower) + np.isfinite(upper), 1)
        rows = np.where(np.isfinite(b) & (always_tight < 0.5), 2, 1)
        return math.prod(
            count
            for ways in (sides, rows)
            for count in ways.max(axis=tuple(range(ways.ndim - 1))).tolist()
        )

    def _locate(self, z: Vector) -> Face:
        """The projection, NaN on failure, with its multipliers and basis. No derivative."""
        return nearest_face(self._constraints(z.dtype), z)

    def _project(self, z: Vector) -> Vector:
        return differentiable_solution(identity(z), -z, self._constraints(z.dtype))[0].x

    def _cell_matrix(self, z: Vector) -> Matrix:
        face = self._cell(z)
        matrix = self._constraints(z.dtype).face_matrix(face.basic)
        return jnp.where(jnp.any(jnp.isnan(face.x)), jnp.nan, matrix)

    def _cell(self, z: Vector) -> Face:
        """Like `_locate`, with every forced row in the basis even if its multiplier is zero."""
        return self._locate(z)

    def _critical_cone(self, z: Vector) -> Constraints:
        face = self._locate(z)
        error = 16 * self.dim * epsilon(z) * jnp.max(jnp.abs(z) + jnp.abs(face.x))
        constraints = self._constraints(z.dtype, merged=True)
        cone = constraints.critical_cone(face, z - face.x, jnp.full_like(z, error))
        return cone._replace(lower=jnp.where(jnp.isnan(face.x), jnp.nan, cone.lower))

    def _derivative(self, z: Vector, h: Vector) -> Vector:
        return differentiable_solution(identity(z), -h, self._critical_cone(z))[0].x


def nearest_face(constraints: Constraints, z: Vector) -> Face:
    found = solve_affine(identity(z), -z, constraints, rounds=6)
    return found.face._replace(x=jnp.where(found.status == 0, found.face.x, jnp.nan))


def _at_points(
    method: str, S: Set, *, z: PerVariable, **others: PerVariable
) -> Shaped[Array, "..."]:
    S = require_set(S)
    point = S._point("z", z)
    return _pointwise(
        method, S, point, *(S._point(*named, point.dtype) for named in others.items())
    )


@entry_point(0)
def _pointwise(method: str, S: Set, *points: Float[Array, "..."]) -> Shaped[Array, "..."]:
    return over_points(getattr(type(S), method), S, (), *points)


def require_set(S: object) -> Set:
    """The set; or if a user's class describes it, the same as a `Polyhedron`."""
    if not isinstance(S, Set):
        raise TypeError(f"`S` must be a set such as Orthant(q) or Box(lower, upper), not {S!r}.")
    return Set._from_description(**S.describe()) if is_users(S, "describe") else S


def as_numbers(name: str, value: object, missing: float = np.nan) -> Any:
    """A float array, with `missing` for None.

    Concrete values stay in NumPy, so that building a set starts no backend and loses no digits.
    """
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(densified(value))
        if array.dtype == object:
            array = np.where(array == None, missing, array)  # noqa: E711
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be an array of numbers, not {value!r}.") from None
    if np.isnan(array).any():
        raise ValueError(f"`{name}` has NaN at index {np.argwhere(np.isnan(array))[0].tolist()}.")
    return array


def joined_names(*parts: tuple[Names, Names]) -> Names | None:
    """The `_row_names` of a set that has these parts' inequalities, and then their equalities."""
    names = tuple(name for kind in zip(*parts, strict=True) for part in kind for name in part)
    return names if any(names) else None
