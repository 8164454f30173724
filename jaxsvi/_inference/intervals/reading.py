"""Read the argument `method`."""

from typing import TypeAlias

from jaxsvi._inference.intervals.cell_by_cell.methods import Robust, Uniform
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._inference.intervals.wald import Wald

MethodChoice: TypeAlias = IntervalMethod | str

BY_NAME: dict[str, IntervalMethod] = {"wald": Wald(), "robust": Robust(), "uniform": Uniform()}


def read_method(method: MethodChoice) -> IntervalMethod:
    if isinstance(method, IntervalMethod):
        return method
    if not (isinstance(method, str) and method in BY_NAME):
        raise ValueError(
            '`method` must be "robust", "uniform" or "wald", or an instance of an IntervalMethod, '
            f"not {method!r}."
        )
    return BY_NAME[method]
