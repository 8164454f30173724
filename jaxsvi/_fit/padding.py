"""Take n out of the shapes, by rows of no weight, so that another n needs no new program.

No padded fit reaches the user. Its static sizes mean nothing: formulas read `_n` and `_freedom`.
"""

import dataclasses
from typing import TypeVar

import jax
import numpy as np

from jaxsvi._backend import Program
from jaxsvi._data.padding import (
    FEW_ROWS,
    are_untied,
    may_be_padded,
    padded_length,
    padded_weights,
    with_length,
)
from jaxsvi._fit.arguments import FitArguments
from jaxsvi._inference.covariance.estimators import Clustered, NeweyWest, Sample, Supplied
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.jackknife import Jackknife, Kept
from jaxsvi._inference.covariance.passes import kept_rows
from jaxsvi._inference.estimate import Estimate, Sizes

E = TypeVar("E", bound=Estimate)

_NO_ROW = {"T": 0, "leverage": 0, "curvature_ratio": 0, "share": 0, "essential": -1}


def _allows_padding(arguments: FitArguments) -> bool:
    f_n, estimator = arguments.f_n, arguments.estimator
    if not (may_be_padded(f_n.scenarios) and are_untied(jax.tree.leaves(arguments))):
        return False
    n, length = f_n.length, padded_length(f_n.data)
    if isinstance(estimator, Supplied):  # A user's function was traced for this n.
        return not isinstance(estimator.source, Program)
    if isinstance(estimator, NeweyWest):
        return n <= FEW_ROWS
    keeps_some_padding = n <= kept_rows(length, arguments.S.dim) < length
    return isinstance(estimator, Clustered) or (
        type(estimator) is Sample and not keeps_some_padding
    )


def padded_arguments(arguments: FitArguments) -> FitArguments:
    if not _allows_padding(arguments):
        return arguments
    f_n, estimator, groups = arguments.f_n, arguments.estimator, arguments.groups
    n, length = f_n.length, padded_length(f_n.data)
    weights = padded_weights(f_n.weights if f_n.is_weighted else None, n, length, f_n.dtype)
    f_n = dataclasses.replace(
        f_n,
        scenarios=[*(with_length(leaf, length) for leaf in f_n.data), weights],
        is_weighted=True,
        unpadded=np.asarray(n, f_n.dtype),
    )
    if isinstance(estimator, Clustered):
        estimator = jax.tree.map(lambda codes: with_length(codes, length), estimator)
    if groups is not None and groups.kind == "block":
        # Blocks are taken to be of about one size, so the padding is in none of them.
        groups = Groups(
            "block", groups.count, with_length(groups.codes(n, np), length, groups.count)
        )
    elif groups is not None and groups.kind == "cluster":
        groups = jax.tree.map(lambda codes: with_length(codes, length), groups)
    elif groups is not None:
        groups = estimator._groups(length)
    return arguments._replace(f_n=f_n, estimator=estimator, groups=groups)


def without_padded_rows(jackknife: Jackknife, n: int) -> Jackknife:
    if jackknife.kind != "row":
        return jackknife
    kept = jax.device_put(jax.tree.map(lambda a: np.asarray(a)[:n], jackknife.kept))
    return dataclasses.replace(jackknife, kept=kept)


def without_padding(fit: E, given: FitArguments) -> E:
    """The fit of the `given` arguments, from that of their padded form."""
    if fit._unpadded is None:
        return fit
    n = given.f_n.length
    return dataclasses.replace(
        fit,
        n=n,
        degrees_of_freedom=given.estimator.degrees_of_freedom(n),
        _jackknife=fit._jackknife and without_padded_rows(fit._jackknife, n),
        _rows_with_weight=fit._rows_with_weight if given.f_n.is_weighted else None,
        _unpadded=None,
    )


def padded_fit(fit: E) -> E:
    """A fit whose structure shows neither n nor names, for our own formulas.

    A batch is unchanged.
    """
    if fit.status.ndim or not may_be_padded([fit.jacobian]):
        return fit
    jackknife = fit._jackknife
    # The allowance for a series' persistence reads the number of blocks from their shape.
    if jackknife is not None and jackknife.others is None and jackknife.kind != "block":
        length, parts = padded_length(jackknife.kept), jackknife.kept._asdict().items()
        kept = Kept(**{name: with_length(part, length, _NO_ROW[name]) for name, part in parts})
        events = None if jackknife.events is None else with_length(jackknife.events, length, 1)
        jackknife = dataclasses.replace(jackknife, kept=kept, events=events)
    sizes = Sizes(*(np.asarray(size, fit.x.dtype) for size in (fit.n, fit.degrees_of_freedom)))
    return dataclasses.replace(
        fit,
        n=0,
        degrees_of_freedom=0,
        _jackknife=jackknife,
        _unpadded=sizes,
        _names=None,
        _constraint_names=None,
        _group_labels=(),
    )
