"""Read hypotheses that are linear in x, and say why a test could not be made."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsvi._fit.notes import unknown_noise_note
from jaxsvi._inference.estimate import Estimate
from jaxsvi._inference.hypotheses.joint import HypothesisTest
from jaxsvi._sets.base import Description, Set, require_set
from jaxsvi._sets.parsing import Vocabulary, is_text, parse
from jaxsvi._status import FailureWarning, warn
from jaxsvi._trees import any_true, is_traced
from jaxsvi._types import HostOrDevice


class Limits(NamedTuple):
    """rows @ x <= limits, with equality in all but the first `inequalities`."""

    rows: Float[HostOrDevice, "m q"]
    limits: Float[HostOrDevice, " m"]
    inequalities: int


def _described(hypothesis: Any, words: Vocabulary) -> Description:
    if is_text(hypothesis):
        return parse("hypothesis", hypothesis, words)[0]
    if not isinstance(hypothesis, Set):
        raise TypeError(
            f'`hypothesis` must be text such as "a <= b", or a set, not {hypothesis!r}.'
        )
    S = require_set(hypothesis)._matched([words.names])
    if S.dim != len(words.names):
        raise ValueError(
            f"`hypothesis` has dimension {S.dim}, but there are {len(words.names)} estimates. "
            "An intercept is one of them."
        )
    return S._described()


def read_hypothesis(hypothesis: object, words: Vocabulary) -> Limits:
    """Write its bounds as rows too. Those that are seen to limit nothing are left out."""
    described = _described(hypothesis, words)
    library = jnp if is_traced(described) else np
    (lower, upper, A, b, A_eq, b_eq, _), unit = described, np.eye(len(words.names))
    is_fixed = np.zeros(len(unit), bool) if library is jnp else np.equal(lower, upper)
    rows = library.concatenate([-unit[~is_fixed], unit[~is_fixed], A, unit[is_fixed], A_eq])
    limits = library.concatenate([-lower[~is_fixed], upper[~is_fixed], b, upper[is_fixed], b_eq])
    is_kept = np.ones(len(limits), bool) if library is jnp else np.isfinite(limits)
    if not is_kept.any():
        raise ValueError("`hypothesis` limits no variable.")
    inequalities = is_kept[: len(limits) - is_fixed.sum() - len(b_eq)].sum()
    return Limits(rows[is_kept], limits[is_kept], int(inequalities))


def explain(fit: Estimate, outcome: HypothesisTest, is_impossible: Bool[Array, "*batch"]) -> None:
    """Outside a trace, refuse a hypothesis that no x meets, and warn of a test that failed."""
    if is_traced(outcome):
        return
    if any_true(is_impossible) and not any_true(fit.ok & ~is_impossible):
        raise ValueError(
            "No x meets `hypothesis`: its parts contradict each other, or the constraints of the "
            "fit. To test a constraint, fit without it."
        )
    if any_true(outcome.denominator == 0):
        too_few = (
            "The hypothesis has more constraints than so few rows, clusters or blocks can show the "
            "noise of. Test fewer at once."
        )
        warn(f"The p-value is 1. {unknown_noise_note(fit) or too_few}", FailureWarning)
    if any_true(fit.ok & jnp.isnan(outcome.p_value)):
        warn(
            "The p-value is NaN: the problem's solution is not unique where the hypothesis holds.",
            FailureWarning,
        )
