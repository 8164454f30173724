"""Check a model's data, with errors in the model's own terms."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxsvi._backend import entry_point, undivided
from jaxsvi._data.frames import column_names
from jaxsvi._data.labels import (
    Names,
    Namings,
    are_numbers,
    by_name,
    by_row,
    in_order,
    keys_of,
    read_names,
)
from jaxsvi._data.scenarios import dtype_for_a_model, read_array, require_finite, warn_if_cut
from jaxsvi._data.weights import read_weights
from jaxsvi._sets.base import as_numbers
from jaxsvi._trees import is_traced
from jaxsvi._types import HostOrDevice, Numbers, Scalar


def read_data(**named: Any) -> list[Array]:
    """Finite arrays of one float type."""
    arrays = {name: read_array(name, value, is_data=True) for name, value in named.items()}
    require_finite({name: a.reshape(-1) if not a.ndim else a for name, a in arrays.items()})
    warn_if_cut(list(arrays.values()))
    dtype = dtype_for_a_model([a for a in arrays.values() if a.ndim])
    return [
        undivided(jnp.asarray(array.astype(dtype, copy=False), dtype)) for array in arrays.values()
    ]


def row_weights(weights: Any, data: Float[HostOrDevice, "n ..."]) -> Float[Array, " n"] | None:
    """The `weights` of a fit to these rows, in the form that `jnp.average` takes."""
    return None if weights is None else read_weights(weights, data.shape[:1], data.dtype)


def weights_or_ones(weights: Any, column: Float[HostOrDevice, " n"]) -> Any:
    if weights is not None:
        return row_weights(weights, column)
    return (jnp if is_traced(column) else np).ones(column.shape, column.dtype)


@entry_point()
def average(
    data: Float[Array, " n *row"], weights: Float[Array, " n"] | None
) -> Float[Array, " *row"]:
    """The rows' weighted mean, as one program.

    Each eager operation would be compiled for each n.
    """
    return jnp.average(data, axis=0, weights=weights)


def require_matrix(name: str, shape: tuple[int, ...], axes: str) -> tuple[int, int]:
    if len(shape) != 2 or shape[0] in (0, 1) or not shape[1]:
        raise ValueError(f"`{name}` must have shape {axes} with n >= 2, not {shape}.")
    return shape[0], shape[1]


def expand(name: str, array: HostOrDevice, shape: tuple[int, ...]) -> Any:
    """An array of this shape, from one that may leave out the leading axes."""
    if array.shape != shape[len(shape) - array.ndim :]:
        raise ValueError(f"`{name}` has shape {array.shape}, which does not fit {shape}.")
    return (jnp if isinstance(array, Array) else np).broadcast_to(array, shape)


def read_parameter(
    name: str, value: object, namings: Namings, count: int, default: float, none: float = np.inf
) -> Any:
    """One number for each of `count` columns. Those that a dict leaves out have the `default`."""
    return expand(name, as_numbers(name, by_name(name, value, namings, default), none), (count,))


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    if not is_traced(value) and not np.all(
        np.asarray(value) >= 0 if or_zero else np.asarray(value) > 0
    ):
        raise ValueError(f"`{name}` must {'not be negative' if or_zero else 'be positive'}.")


def read_number(name: str, value: object) -> Any:
    if np.iterable(value):
        raise ValueError(f"`{name}` must be one number, not {value!r}.")
    number = as_numbers(name, value)
    if not is_traced(number) and not np.isfinite(number):
        raise ValueError(f"`{name}` must be finite, not {value}.")
    return number


def read_share(name: str, value: object, dtype: DTypeLike) -> Scalar:
    """A number between 0 and 1. A traced one that is not becomes NaN."""
    number = read_number(name, value)
    if not is_traced(number) and not 0 < number < 1:
        percent = f" If {number:g} percent is meant, pass {number / 100:g}."
        raise ValueError(
            f"`{name}` must be strictly between 0 and 1, not {number:g}."
            + (percent if 1 < number < 100 else "")
        )
    share = jnp.asarray(number, dtype)
    return jnp.where((share > 0) & (share < 1), share, jnp.nan)


def read_width(width: Numbers | None) -> Any:
    """The width of a model's only hinge, if the user sets it."""
    return None if width is None else read_number("width", width)


def read_shared_limits(
    A: Any, b: Any, namings: Namings, count: int, columns: str
) -> tuple[Any, Any]:
    """A and b of A x <= b, with the columns in the order of their names."""
    b, A = by_row("b", b, A), by_name("A", A, namings, 0)
    if A is not None and np.shape(A) == (count,):
        A, b = as_numbers("A", A)[None], b if b is None or np.ndim(b) else [b]
    if A is not None and np.shape(A)[1:] != (count,):
        raise ValueError(
            f"`A` must have a column for each of the {count} {columns}, not shape {np.shape(A)}."
        )
    return A, b


def names_for(
    names: Sequence[Hashable] | None, table: Any, stem: str, count: int
) -> tuple[str, ...]:
    return read_names(names, column_names(table), count) or tuple(
        f"{stem}[{j}]" for j in range(count)
    )


def own_names(value: object, names: Sequence[Hashable] | None) -> Names | None:
    """A table's columns; or the labels of a constant for each firm or link, ordered as `names`."""
    keys = keys_of(value)
    if column_names(value) or not keys or are_numbers(keys):
        return column_names(value)
    given = () if names is None else tuple(map(str, names))
    return given if set(given) == set(keys) else keys


def read_columns(namings: Namings, **named: Any) -> dict[str, Any]:
    """Scenarios of each firm or link, or a constant for each, in the order of their names."""

    def read(name: str, value: object) -> Any:
        if columns := column_names(value):  # A table is checked while it still has its labels.
            return in_order(name, read_array(name, value, is_data=True), columns, namings)
        return by_name(name, value, namings)

    return {name: read(name, value) for name, value in named.items()}
