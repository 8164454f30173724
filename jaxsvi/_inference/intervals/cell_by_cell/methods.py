"""The robust and uniform methods, as in "Intervals, cell by cell" in docs/method.md."""

from typing import ClassVar

from jaxsvi._inference import quantiles
from jaxsvi._inference.estimate import Estimate, Hull
from jaxsvi._inference.intervals.cell_by_cell.experiment import Experiment
from jaxsvi._inference.intervals.method import Ends, IntervalMethod, Target
from jaxsvi._inference.intervals.profile.ends import widened
from jaxsvi._inference.quantiles import Conditional
from jaxsvi._native.cells import MOST_CELLS, Question
from jaxsvi._sets.base import Set
from jaxsvi._trees import record


class _ByCells(IntervalMethod):
    _near_kinks = "the intervals allow for it"
    _is_cell_by_cell = True
    _question: ClassVar[Question]

    def critical_value(
        self, level: float, count: int, q: int, degrees_of_freedom: int
    ) -> Conditional:
        return quantiles.conditional(level, q, degrees_of_freedom, count)

    def interval(self, fit: Estimate, target: Target, critical: Conditional) -> Ends:
        return self.as_far_as(target.limits, fit, target, critical)

    def as_far_as(self, limits: Ends, fit: Estimate, target: Target, table: Conditional) -> Hull:
        """An end is not followed beyond its limit, where it would be clipped."""
        experiment = Experiment.of(fit, target, table)
        hull = experiment.hull(experiment.search(self._question, limits))
        if not self._follows_curves:
            return hull
        return widened(target, experiment.calibration, table, hull)


@record
class Uniform(_ByCells):
    _question = Question.UNIFORM_ENDS
    _guarantee = (
        "Coverage is proved for large n, under Assumption 2. "
        "It is above the level near coupled kinks."
    )

    def _require_suits(self, S: Set) -> None:
        """If a set's limits are traced, only its kind can show that it has too many cells."""
        if S._cell_count() > MOST_CELLS:
            raise ValueError(
                f'`method="uniform"` tests every cell, up to {MOST_CELLS:,}, as 16 inequalities or '
                '10 two-sided bounds make. This set has more. Use the default, `method="robust"`.'
            )


@record
class Robust(_ByCells):
    _question = Question.ROBUST_ENDS
    _follows_curves = True
    _guarantee = (
        'Coverage is simulated; method="uniform" is proved for large n. '
        "Both over-cover near coupled kinks."
    )
