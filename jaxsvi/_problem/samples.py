"""Bind a problem to a user's samples, and find the variables' names."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxtyping import PyTree

from jaxsvi._data.labels import Names, Namings, read_names
from jaxsvi._data.rows import require_same_rows
from jaxsvi._data.scenarios import named_leaves, read_scenarios
from jaxsvi._problem.enlarged import constraint_counts, constraint_names
from jaxsvi._problem.problem import Problem, on_a_vector
from jaxsvi._problem.sample_average import SampleAverage


class Data(NamedTuple):
    """A problem with its scenarios as arrays, and what their labels say."""

    problem: Problem  # Its set is in the order of the variables.
    scenarios: PyTree
    f_n: SampleAverage
    namings: Namings
    tables: dict[str, Any]  # All that was given with a row for each scenario, by argument.
    constraint_names: Names | None
    columns: Sequence[Any]  # Each leaf's, if it was a table.

    @property
    def names(self) -> Names | None:
        return next(filter(None, self.namings), None)

    @property
    def enlarged_namings(self) -> Namings:
        """The variables' possible names, and then those of any estimated constraints."""
        added = constraint_names(constraint_counts(self.f_n), self.constraint_names)
        return [names and names + added for names in self.namings]


def read_samples(
    problem: Any,
    samples: PyTree,
    names: Any = None,
    axes: int = 1,
    beside: Mapping[str, Any] | None = None,
) -> Data:
    """Bind the samples. The variables take `names`, or a table's q columns, or the set's names.

    `beside` are further arguments with a row for each scenario, whose labels must agree.
    """
    problem, _, names, _ = on_a_vector(problem, None, names)
    S = problem.S
    scenarios, columns = read_scenarios(samples, axes)
    of_table = next((labels for labels in columns if labels and len(labels) == S.dim), None)
    namings = [read_names(names, None, S.dim), of_table]
    problem = problem._matched(namings)
    f_n = problem._sample_average(scenarios, axes, columns)
    tables = (named_leaves(samples)[0] if axes == 1 else {}) | dict(beside or {})
    require_same_rows(tables)
    named = problem._constraint_names(f_n, scenarios, axes, columns)
    return Data(problem, scenarios, f_n, [*namings, S._names], tables, named, columns)
