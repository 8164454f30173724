"""Read the argument `method`."""

from typing import Any, TypeAlias

from jaxsvi._inference.intervals.cell_by_cell.methods import Robust, Uniform
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._inference.intervals.resampling import DRAWS, Bootstrap, Resampling, Subsampling
from jaxsvi._inference.intervals.wald import Wald

MethodChoice: TypeAlias = IntervalMethod | str

BY_NAME: dict[str, IntervalMethod] = {"wald": Wald(), "robust": Robust(), "uniform": Uniform()}
RESAMPLING = {"bootstrap": Bootstrap, "subsampling": Subsampling}


def read_method(method: MethodChoice, key: Any = None, draws: int | None = None) -> IntervalMethod:
    if isinstance(method, str) and method in RESAMPLING:
        method = RESAMPLING[method](key, DRAWS if draws is None else draws)
    elif key is not None or draws is not None:
        raise ValueError('`key` and `draws` are for `method="bootstrap"` and `"subsampling"`.')
    if isinstance(method, Resampling) and method.key is None:
        raise TypeError(
            f"`method` needs a random key. Pass `key=jax.random.key(0)` too, or such as "
            f"`method=jaxsvi.{type(method).__name__}(key)`."
        )
    if isinstance(method, IntervalMethod):
        return method
    if not (isinstance(method, str) and method in BY_NAME):
        raise ValueError(
            '`method` must be "robust", "uniform", "wald", "bootstrap" or "subsampling", or an '
            f"instance of an IntervalMethod, not {method!r}."
        )
    return BY_NAME[method]
