"""What each fit was made from, for the methods that refit it.

That is kept beside the fit's pytree, so that the samples enter no pickle and no compiled query.
"""

from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")


class Origin(NamedTuple):
    scenarios: Any = None  # A `Source`, which refits with other weights.
    with_a_mean: Any = None  # A function that refits with the mean of another as a variable.


_ORIGINS: WeakKeyDictionary[Any, Origin] = WeakKeyDictionary()


def origin_of(fit: object) -> Origin:
    return _ORIGINS.get(fit, Origin())


def remember(fit: object, **parts: Any) -> None:
    _ORIGINS[fit] = origin_of(fit)._replace(**parts)


def with_origin_of(original: object, copy: T) -> T:
    """Let a copy of a fit, or of a model's result, refit from the same samples."""
    old, new = (getattr(result, "fit", result) for result in (original, copy))
    if hasattr(old, "status") and old in _ORIGINS:
        _ORIGINS[new] = _ORIGINS[old]
    return copy
