"""Read the argument `covariance`."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxsvi._arguments import is_users, require_count
from jaxsvi._backend import Program, trace
from jaxsvi._data.scenarios import read_array
from jaxsvi._inference.covariance.estimators import (
    Clustered,
    CovarianceEstimator,
    Estimator,
    NeweyWest,
    Sample,
    Supplied,
    UsersEstimator,
    is_covariance,
)
from jaxsvi._trees import is_symbolic, is_traced
from jaxsvi._types import Matrix, Numbers

CovarianceChoice: TypeAlias = CovarianceEstimator | str | Callable[[Array], Array] | Numbers | None


_OVERRIDABLE = ("sum_of_products", "degrees_of_freedom")


def read_matrix(
    name: str, matrix: Numbers, q: int, dtype: DTypeLike, *, covariance: bool = False
) -> Matrix:
    array = jnp.asarray(read_array(name, matrix)).astype(dtype)
    if array.shape != (q, q):
        raise ValueError(f"`{name}` must have shape ({q}, {q}), not {array.shape}.")
    valid = is_covariance(array) if covariance else jnp.all(jnp.isfinite(array))
    if not is_traced(valid) and not valid:
        wanted = "finite, symmetric and positive semidefinite" if covariance else "finite"
        raise ValueError(f"`{name}` must be {wanted}.")
    return array


def cluster_labels(covariance: CovarianceChoice) -> dict[str, Any]:
    """The clusters' labels by their argument's name, as one more table whose rows must agree."""
    return {name: getattr(covariance, name, None) for name in ("groups", "others")}


def require_one_way(covariance: object, what: str) -> None:
    if isinstance(covariance, Clustered) and covariance.others is not None:
        raise ValueError(f"{what} takes clusters in one way only. Choose the coarser.")


def is_corrected(covariance: CovarianceChoice, estimator: Estimator) -> bool:
    """Whether this argument, which was read as `estimator`, asks for the jackknife."""
    is_plain = isinstance(covariance, str) and covariance == "sample"
    return not (is_plain or isinstance(estimator, Supplied | UsersEstimator))


def read_estimator(covariance: CovarianceChoice, n: int, q: int, dtype: DTypeLike) -> Estimator:
    if covariance is None or isinstance(covariance, str):
        by_name = {None: Sample(), "sample": Sample(), "newey_west": NeweyWest()}
        if covariance not in by_name:
            raise ValueError(
                '`covariance` must be "sample", "newey_west", NeweyWest(lags), Clustered(groups), '
                f"a function or a matrix; not {covariance!r}."
            )
        covariance = by_name[covariance]
    if isinstance(covariance, NeweyWest | Clustered) and is_symbolic(n):
        raise ValueError(
            "A `covariance` for clusters or a series needs a fixed n, not a symbolic one."
        )
    if isinstance(covariance, type):
        raise TypeError(
            f"`covariance` is a class. Pass an instance, as in {covariance.__name__}()."
        )
    if isinstance(covariance, CovarianceEstimator):
        if not any(is_users(covariance, name) for name in _OVERRIDABLE):
            return covariance._prepared(n)
        if isinstance(covariance, NeweyWest | Clustered):
            raise TypeError(
                "`covariance` overrides a built-in estimator, whose jackknife and critical values "
                "would no longer fit it. Subclass CovarianceEstimator instead."
            )
        freedom = covariance.degrees_of_freedom(n)
        freedom = freedom if is_symbolic(freedom) else require_count("degrees_of_freedom", freedom)
        return UsersEstimator(_traced(covariance.sum_of_products, n, q, dtype), freedom)
    if callable(covariance):
        return Supplied(_traced(covariance, n, q, dtype))
    return Supplied(read_matrix("covariance", covariance, q, dtype, covariance=True))


def _traced(function: Callable[[Array], Array], n: int, q: int, dtype: DTypeLike) -> Program:
    program = trace("covariance", function, jax.ShapeDtypeStruct((n, q), dtype))
    if program.output.shape != (q, q):
        raise ValueError(f"`covariance` must return shape ({q}, {q}), not {program.output.shape}.")
    return program
