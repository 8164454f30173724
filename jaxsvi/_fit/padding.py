"""Take n out of the shapes, by rows of no weight, so that another n needs no new program.

No padded fit reaches the user. Its static sizes mean nothing, and formulas read `_n` and `_freedom`.
"""

import dataclasses
from typing import TypeVar

import jax
import numpy as np

from jaxsvi._backend import Program
from jaxsvi._backend.padding import may_be_padded, padded_length, with_length
from jaxsvi._fit.arguments import FitArguments
from jaxsvi._inference.covariance.estimators import Clustered, Sample, Supplied
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.jackknife import Kept
from jaxsvi._inference.covariance.passes import kept_rows
from jaxsvi._inference.estimate import Estimate, Sizes

E = TypeVar("E", bound=Estimate)

_NO_ROW = Kept(T=0, leverage=0, curvature_ratio=0, share=0, essential=-1)  # type: ignore[arg-type]


def padded_arguments(arguments: FitArguments) -> FitArguments:
    """Unchanged if the covariance depends on the order of the rows, or is a user's function."""
    f_n, estimator, groups = arguments.f_n, arguments.estimator, arguments.groups
    is_a_matrix = isinstance(estimator, Supplied) and not isinstance(estimator.source, Program)
    if not (
        (is_a_matrix or type(estimator) in (Sample, Clustered)) and may_be_padded(f_n.scenarios)
    ):
        return arguments
    n, q = f_n.length, arguments.S.dim
    length = padded_length(n)
    if n <= kept_rows(length, q) < length or not may_be_padded(estimator):
        return arguments
    data = [with_length(leaf, length, np.asarray(leaf)[0]) for leaf in f_n.data]
    weights = with_length(f_n.weights if f_n.is_weighted else np.ones(n, f_n.dtype), length, 0)
    f_n = dataclasses.replace(
        f_n, scenarios=[*data, weights], is_weighted=True, unpadded=np.asarray(n, f_n.dtype)
    )
    if isinstance(estimator, Clustered):
        codes = with_length(estimator.groups, length, 0)
        estimator = Clustered(codes, estimator.count)
        groups = groups and Groups(groups.kind, groups.count, codes)
    else:
        groups = groups and estimator._groups(length)
    return arguments._replace(f_n=f_n, estimator=estimator, groups=groups)


def without_padding(fit: E, given: FitArguments) -> E:
    """The fit of the `given` arguments, from that of their padded form."""
    if fit._unpadded is None:
        return fit
    n, jackknife = given.f_n.length, fit._jackknife
    if jackknife is not None and jackknife.kind == "row":
        kept = jax.device_put(jax.tree.map(lambda a: np.asarray(a)[:n], jackknife.kept))
        jackknife = dataclasses.replace(jackknife, kept=kept)
    return dataclasses.replace(
        fit,
        n=n,
        degrees_of_freedom=given.estimator.degrees_of_freedom(n),
        _jackknife=jackknife,
        _rows_with_weight=fit._rows_with_weight if given.f_n.is_weighted else None,
        _unpadded=None,
    )


def padded_fit(fit: E) -> E:
    """For our own formulas, which need no names either. A batch stays as it is."""
    if fit.status.ndim or not may_be_padded([fit.jacobian]):
        return fit
    length, jackknife = padded_length(fit.n), fit._jackknife
    if jackknife is not None and jackknife.kind == "row" and jackknife.others is None:
        kept = Kept(*map(lambda a, zero: with_length(a, length, zero), jackknife.kept, _NO_ROW))
        jackknife = dataclasses.replace(jackknife, kept=kept)
    sizes = Sizes(*(np.asarray(size, fit.x.dtype) for size in (fit.n, fit.degrees_of_freedom)))
    return dataclasses.replace(
        fit,
        n=0,
        degrees_of_freedom=0,
        _jackknife=jackknife,
        _unpadded=sizes,
        _names=None,
        _group_labels=(),
    )
