"""Leave out the rows that are wholly empty, as a spreadsheet saves a blank line."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsvi._data.frames import as_frame, has_a_gap, table_rows
from jaxsvi._data.scenarios import is_list_of_numbers

P = ParamSpec("P")
T = TypeVar("T")


def _has_rows(value: Any, count: int) -> bool:
    has_length = isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))
    return has_length and len(value) == count


def _missing_cells(value: Any) -> np.ndarray:
    """Mark the cells that are missing, with one row for each row of the data."""
    if (frame := as_frame(value)) is not None:
        return np.transpose([column.missing for column in frame.columns])
    cells = np.asarray(value, object).reshape(len(value), -1)
    return (cells != cells) | (cells == None)  # noqa: E711


def _kept_rows(leaves: list[Any]) -> np.ndarray | None:
    """The rows that are not empty, or None if all are kept. A lone column's gap is no empty row."""
    gapped = next(filter(has_a_gap, leaves), None)
    if gapped is None:
        return None
    missing = np.hstack([_missing_cells(leaf) for leaf in leaves if _has_rows(leaf, len(gapped))])
    is_kept = np.asarray(~missing.all(axis=1))
    return is_kept if missing.shape[1] > 1 and is_kept.any() and not is_kept.all() else None


def _only(is_kept: np.ndarray, value: Any) -> Any:
    if not _has_rows(value, len(is_kept)):
        return value
    if as_frame(value) is not None:
        return table_rows(value, is_kept)
    return (
        [value[k] for k in np.flatnonzero(is_kept)]
        if isinstance(value, list | tuple)
        else value[is_kept]
    )


def without_empty_rows(data: PyTree, covariance: Any, *columns: Any) -> tuple[PyTree, ...]:
    """Drop the rows that are empty in all the data, from cluster labels and these columns too."""
    leaves, structure = jax.tree.flatten(data, is_leaf=is_list_of_numbers)
    if (is_kept := _kept_rows(leaves)) is None:
        return data, covariance, *columns
    data = jax.tree.unflatten(structure, [_only(is_kept, leaf) for leaf in leaves])
    return data, only_rows(is_kept, covariance), *(_only(is_kept, column) for column in columns)


def only_rows(is_kept: np.ndarray, covariance: Any) -> Any:
    """The same covariance, with the clusters' labels of these rows alone."""
    if not (hasattr(covariance, "groups") and dataclasses.is_dataclass(type(covariance))):
        return covariance
    labels = {name: vars(covariance).get(name) for name in ("groups", "others")}
    kept = {name: _only(is_kept, own) for name, own in labels.items() if own is not None}
    return dataclasses.replace(covariance, **kept)


def ignoring_empty_rows(
    *names: str, beside: tuple[str, ...] = ()
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function drop empty rows from these arguments, its `weights` and its `covariance`.

    Those `beside` them may have an entry for each row too, as the weights do.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            bound = signature.bind(*args, **kwargs)
            given = bound.arguments
            data: Sequence[PyTree] = tuple(map(given.get, names))
            others = ("weights", *beside)
            data, given["covariance"], *columns = without_empty_rows(
                data, given.get("covariance"), *map(given.get, others)
            )
            given.update(zip((*names, *others), (*data, *columns), strict=True))
            return function(*bound.args, **bound.kwargs)

        return call

    return decorate
