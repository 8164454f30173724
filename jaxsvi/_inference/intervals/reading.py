"""Read the argument `method`."""

import dataclasses
from typing import Any, TypeAlias, cast

from jaxsvi._arguments import as_key
from jaxsvi._inference.intervals.cell_by_cell.methods import Robust, Uniform
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._inference.intervals.resampling import Bootstrap, Resampling, Subsampling
from jaxsvi._inference.intervals.wald import Wald

MethodChoice: TypeAlias = IntervalMethod | str

BY_NAME: dict[str, IntervalMethod] = {"wald": Wald(), "robust": Robust(), "uniform": Uniform()}
RESAMPLING = {"bootstrap": Bootstrap, "subsampling": Subsampling}


def read_method(method: MethodChoice, key: Any = None, draws: int | None = None) -> IntervalMethod:
    if isinstance(method, str) and method in RESAMPLING:
        method = RESAMPLING[method]()
    if isinstance(method, Resampling):
        given = {name: own for name, own in (("key", key), ("draws", draws)) if own is not None}
        method = dataclasses.replace(cast(Any, method), **given)
        if method.key is None:
            raise TypeError(
                "`method` needs a random key, such as "
                f"`method=jaxsvi.{type(method).__name__}(jax.random.key(0))`."
            )
        return dataclasses.replace(cast(Any, method), key=as_key(method.key))
    if key is not None or draws is not None:
        raise ValueError('`key` and `draws` are for `method="bootstrap"` and `"subsampling"`.')
    if isinstance(method, IntervalMethod):
        return method
    if not (isinstance(method, str) and method in BY_NAME):
        raise ValueError(
            '`method` must be "robust", "uniform", "wald", "bootstrap" or "subsampling", or an '
            f"instance of an IntervalMethod, not {method!r}."
        )
    return BY_NAME[method]
