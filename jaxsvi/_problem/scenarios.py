"""Read users' data into arrays, and say exactly what is wrong with it."""

import warnings
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._status import PrecisionWarning
from jaxsvi._trees import is_float, is_traced


def is_table(value: Any) -> bool:
    """Whether this is a pandas DataFrame or Series, without importing pandas."""
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def column_names(value: Any) -> tuple[str, ...] | None:
    return tuple(map(str, value.columns)) if is_table(value) and value.ndim == 2 else None


def _is_list_of_numbers(value: Any) -> bool:
    """Whether a list is one array written out, and not a container of arrays."""
    if not isinstance(value, list) or not value:
        return False
    first = value[0]
    if isinstance(first, list):
        depths = {isinstance(row, list) and bool(row) and isinstance(row[0], list) for row in value}
        return len(depths) == 1 and _is_list_of_numbers(first)
    return first is None or isinstance(first, Number | np.generic | str)


def read_table(name: str, table: Any) -> np.ndarray:
    """A table's numbers. Text or a missing value raises, with its column and row."""
    import pandas as pd

    frame = table.to_frame() if table.ndim == 1 else table
    for label, column in frame.items():
        missing = column.isna().to_numpy()
        if missing.any():
            raise ValueError(
                f"`{name}` has a missing value in column {label!r}, "
                f"row {column.index[missing][0]}. Fill it or drop the row."
            )
        if not pd.api.types.is_numeric_dtype(column):
            not_number = ~np.array([isinstance(v, Number | np.bool_) for v in column], bool)
            if not_number.any():
                # Point at the entry that kept a column of digits from being read as numbers.
                unreadable = pd.to_numeric(column.astype(str), errors="coerce").isna().to_numpy()
                row = int(np.argmax(unreadable if unreadable.any() else not_number))
                raise ValueError(
                    f"`{name}` has text or another non-number in column {label!r}, "
                    f"row {column.index[row]}: {column.iloc[row]!r}. Encode or drop the column."
                )
    array = table.to_numpy()
    array = array.astype(np.float64) if array.dtype == object else array
    infinite = np.argwhere(np.isinf(array).reshape(frame.shape))
    if len(infinite):
        row, column = infinite[0]
        raise ValueError(
            f"`{name}` is infinite in column {frame.columns[column]!r}, row {frame.index[row]}."
        )
    return array


def read_array(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array | jax.ShapeDtypeStruct):
        array: Any = value
    elif is_table(value):
        array = read_table(name, value)
    elif is_traced(value):
        array = jnp.asarray(value)
    elif np.ma.is_masked(value):
        row = np.argwhere(value.mask)[0, 0]
        raise ValueError(f"`{name}` has a masked value in row {row}. Fill it or drop the row.")
    else:
        try:
            array = np.asarray(value)
            array = array.astype(np.float64) if array.dtype == object else array
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` is not a rectangular array of numbers: {error}") from None
    if getattr(array.dtype, "kind", "f") in "cSUMm":
        raise ValueError(f"`{name}` must hold real numbers, not {array.dtype}.")
    return array


def named_leaves(samples: Any) -> tuple[dict[str, Any], Any]:
    leaves, structure = jax.tree.flatten_with_path(samples, is_leaf=_is_list_of_numbers)
    return {"samples" + jax.tree_util.keystr(path): leaf for path, leaf in leaves}, structure


def require_same_rows(named: dict[str, Any]) -> None:
    """Rows are paired by position, so tables that order the same labels differently are a trap."""
    tables = [(name, value.index) for name, value in named.items() if is_table(value)]
    for name, index in tables[1:]:
        first_name, first = tables[0]
        if len(index) == len(first) and not index.equals(first) and set(index) == set(first):
            raise ValueError(f"`{name}` and `{first_name}` have their rows in different orders.")


def read_scenarios(samples: Any, axes: int, dim: int) -> tuple[Any, tuple[str, ...] | None]:
    """The samples as arrays that agree on their first `axes` axes, and names for the variables.

    The names are the columns of the first table that has `dim` of them.
    """
    given, structure = named_leaves(samples)
    if not given:
        raise ValueError("`samples` holds no arrays.")
    require_same_rows(given)
    arrays = {name: read_array(name, leaf) for name, leaf in given.items()}
    wanted = "(replicates, n)" if axes == 2 else "n"
    first_name, first = next(iter(arrays.items()))
    for name, array in arrays.items():
        if array.ndim < axes:
            raise ValueError(f"`{name}` needs leading axes {wanted}, but has shape {array.shape}.")
        if array.shape[:axes] != first.shape[:axes]:
            raise ValueError(
                f"The leaves of `samples` must agree on their leading axes, {wanted}: "
                f"`{first_name}` has shape {first.shape} and `{name}` has shape {array.shape}."
            )
    if first.shape[axes - 1] < 2:
        raise ValueError(f"`samples` needs at least 2 scenarios, but n = {first.shape[axes - 1]}.")
    warn_if_cut(list(arrays.values()))
    names = (names for names in map(column_names, given.values()) if names and len(names) == dim)
    return structure.unflatten(arrays.values()), next(names, None)


def warn_if_cut(arrays: list[Any]) -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return
    if any(array.dtype == np.float64 for array in arrays):
        warnings.warn(
            "Float64 data is being cut to float32. To keep its precision, call "
            'jax.config.update("jax_enable_x64", True) first; or pass float32 data.',
            PrecisionWarning,
            stacklevel=5,
        )
    for array in arrays:
        is_wide = isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.itemsize == 8
        if is_wide and array.size and max(array.max(), -int(array.min())) >= 2**31:
            raise ValueError("`samples` has integers that overflow 32 bits. Pass them as floats.")


def require_finite(named: dict[str, Any]) -> None:
    for name, array in named.items():
        if is_float(array) and not is_traced(array) and not np.isfinite(np.asarray(array)).all():
            index = tuple(np.argwhere(~np.isfinite(np.asarray(array)))[0].tolist())
            raise ValueError(
                f"`{name}` has {array[index]} in row {index[0]} (index {index}). "
                "Mend it or drop the row."
            )


def require_finite_scenarios(samples: Any) -> None:
    require_finite(named_leaves(samples)[0])


def working_dtype(tree: Any) -> Any:
    """The widest float type in the data, at least float32; the default one if there is none."""
    sizes = [leaf.dtype.itemsize for leaf in jax.tree.leaves(tree) if is_float(leaf)]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) >= 8 else np.float32)
