"""What each fit was made from, for the methods that refit it.

That is kept beside the fit's pytree, so that the samples enter no pickle and no compiled query.
"""

from typing import Any, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")

SOURCES: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def with_source_of(original: object, copy: T) -> T:
    """Let a copy of a fit, or of a model's result, refit from the same samples."""
    old, new = (getattr(result, "fit", result) for result in (original, copy))
    if hasattr(old, "status") and old in SOURCES:
        SOURCES[new] = SOURCES[old]
    return copy
