"""Read the arguments of a regression that may name columns of its formula's table."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxsvi._data.cells import require_split_lines
from jaxsvi._data.frames import pandas_frame, to_pandas
from jaxsvi._data.labels import nearest_names
from jaxsvi._data.scenarios import read_array, require_finite
from jaxsvi._inference.covariance.estimators import Clustered
from jaxsvi._inference.covariance.reading import CovarianceChoice, cluster_labels
from jaxsvi._trees import is_traced
from jaxsvi.models._formula import Formula, materialise

if TYPE_CHECKING:
    import pandas as pd


def table_of(X: object, y: object, data: object) -> Any:
    """The responses, or a formula's table, which may be given in their place or as `data`."""
    if data is not None and not isinstance(X, str):
        raise ValueError('`data` is the table of a formula, so `X` must be one, such as "y ~ a".')
    if data is not None and y is not None:
        raise ValueError("With `data`, give the arguments that follow the formula by keyword.")
    if data is None and y is None:
        raise TypeError("A formula needs `data`." if isinstance(X, str) else "`y` is missing.")
    return y if data is None else data


def column_of(argument: str, X: object, table: object, name: str) -> "pd.Series":
    if not isinstance(X, str):
        raise ValueError(f"`{argument}` can name a column only with a formula and its table.")
    frame = to_pandas("data", table)
    if name not in frame.columns:
        require_split_lines("data", pandas_frame(frame))
        nearest = nearest_names(name, tuple(frame.columns))
        raise ValueError(f"For `{argument}`, the table has no column {name!r}. {nearest}")
    return frame[name]


def with_columns(
    X: object, table: object, covariance: CovarianceChoice, weights: Any
) -> tuple[CovarianceChoice, Any]:
    """Put the columns that they name into the clusters and the weights."""
    if isinstance(covariance, Clustered):
        names = {
            way: own for way, own in cluster_labels(covariance).items() if isinstance(own, str)
        }
        columns: Any = {way: column_of(way, X, table, name) for way, name in names.items()}
        covariance = dataclasses.replace(covariance, **columns)
    is_named = isinstance(weights, str)
    return covariance, column_of("weights", X, table, weights) if is_named else weights


def offset_of_rows(offset: object, n: int, dtype: Any) -> Any:
    """Read one number, or one for each row."""
    values = read_array("offset", offset)
    if values.shape not in ((), (n,), (n, 1)):
        raise ValueError(f"`offset` must be one number, or have shape ({n},), not {values.shape}.")
    values = (jnp if is_traced(values) else np).broadcast_to(values.reshape(-1), (n,)).astype(dtype)
    require_finite({"offset": values})
    return values


def read_offset(offset: object, table: Any, response: Any) -> tuple[Any, Formula | None]:
    """Each row's offset, if any; and the formula that gives it for new rows, if it was text."""
    if not isinstance(offset, str):
        return None if offset is None else offset_of_rows(
            offset, len(response), response.dtype
        ), None
    if table is None:
        raise ValueError("`offset` can be text only with a formula and its table.")
    term = f"I(`{offset}`)" if offset in table.columns else f"I({offset})"
    made = materialise(f"{term} ~ 0 + {term}", table)
    return made.response.ravel().astype(response.dtype), made.formula
