"""A traffic equilibrium on paths that the user lists."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsvi._data.frames import column_names, row_names
from jaxsvi._data.labels import Names, by_name, in_order
from jaxsvi._data.scenarios import read_array
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._linalg import dot
from jaxsvi._problem.problem import Problem
from jaxsvi._sets.base import as_numbers
from jaxsvi._sets.parsing import Text, Vocabulary, parse
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._trees import is_traced
from jaxsvi._types import Numbers, PerVariable
from jaxsvi.models._entry import ready_model
from jaxsvi.models._inputs import (
    average,
    expand,
    names_for,
    own_names,
    read_columns,
    read_data,
    require_matrix,
    require_positive,
    row_weights,
)
from jaxsvi.models._model import Model
from jaxsvi.models._result import ModelFit


def _path_costs(
    incidence: Float[Array, "links paths"],
    power: float,
    x: Float[Array, " paths"],
    scenario: tuple[Array, ...],
) -> Float[Array, " paths"]:
    free_flow, congestion, *_ = scenario
    return dot(free_flow + congestion * dot(incidence, x) ** power, incidence)


def _has_scenarios(demand: Numbers, pairs: int) -> bool:
    """Whether a value has a row for each scenario. Any other shape is flattened."""
    shape = np.shape(jnp.asarray(demand) if is_traced(demand) else demand)
    return shape[1:] == (pairs,) and shape[0] > 1


def _unserved(serves: np.ndarray, x: Float[Array, " paths"], scenario: tuple[Array, ...]) -> Array:
    """The demand that the paths leave unmet. Its multiplier is each pair's cost."""
    return scenario[2] - dot(jnp.asarray(serves), x)


def _on_paths(
    constraints: Text | None, names: Names, uses: Float[Array, "links paths"]
) -> dict[str, Any]:
    """Limits on the links' flows, as inequalities in the paths'."""
    if constraints is None:
        return {}
    lower, upper, A, b, A_eq, b_eq, _ = parse("constraints", constraints, Vocabulary(names))[0]
    rows = np.vstack([A, A_eq, -A_eq, np.eye(len(names)), -np.eye(len(names))])
    limits = np.concatenate([b, b_eq, -b_eq, upper, -lower])
    kept = np.isfinite(limits)
    return {"A": dot(jnp.asarray(rows[kept], uses.dtype), uses), "b": limits[kept]}


@ready_model("demand", "free_flow", "congestion")
def traffic(
    incidence: Numbers,
    pairs: Numbers,
    demand: Numbers,
    free_flow: PerVariable,
    congestion: PerVariable,
    *,
    power: float = 1,
    constraints: Text | None = None,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """Wardrop equilibrium in expected costs on given paths. The result has the link flows.

    A link that carries v costs free_flow + congestion × v^power. For the BPR curve, `power` is 4
    and `congestion` is 0.15 free_flow / capacity⁴. Path flows need not be unique: `result.fit.x`
    holds one choice of them, and intervals from `result.fit` for them mean nothing. To have the
    paths found for you, use `road_network`.

    Args:
        incidence: Of shape (links, paths), with 1 where the path uses the link.
        pairs: For each path, the index in `demand` of its origin and destination.
        demand: The flow between each pair, of shape (pairs,) if certain, or (n, pairs). With
            scenarios, `of="multipliers"` gives intervals for the pairs' costs.
        free_flow, congestion: Of shape (n, links), or (links,) if certain.
        power: At least 1.
        constraints: Limits on the links' flows, as text such as "bridge <= 500".
        covariance, solver, names, weights: As in `fit`. The names are the links'.

    Returns:
        The `ModelFit`.

    Examples:
        >>> roads = svi.models.traffic([[1, 0], [0, 1]], [0, 0], [10], [[1, 2], [1, 4]], [1, 1])
        >>> roads.x.round(6).tolist()
        [6.0, 4.0]
    """
    served = np.asarray(by_name("pairs", pairs, [column_names(incidence)]))
    is_uncertain = _has_scenarios(demand, len(np.unique(served)))
    tables = {"free_flow": free_flow, "congestion": congestion}
    tables = {name: table for name, table in tables.items() if column_names(table)}
    known = [own_names(value, names) for value in (*tables.values(), free_flow, congestion)]
    columns, days = next(filter(None, known), None), {"demand": demand} if is_uncertain else {}
    base, growth, *trips = read_data(
        **read_columns([columns], free_flow=free_flow, congestion=congestion), **days
    )
    by_link = read_array("incidence", incidence).T
    uses = jnp.asarray(
        in_order("incidence", by_link, row_names(incidence), [columns]).T, base.dtype
    )
    if is_uncertain:
        n, links = len(trips[0]), max((*base.shape[-1:], *growth.shape[-1:]), default=len(uses))
    elif max(base.ndim, growth.ndim) < 2:
        raise ValueError(
            "Give scenarios of `demand`, of shape (n, pairs) even for one pair; or of "
            "`free_flow` or `congestion`, of shape (n, links)."
        )
    else:
        n, links = require_matrix(
            "free_flow", (growth if growth.ndim == 2 else base).shape, "(n, links)"
        )
    demand = trips[0] if is_uncertain else as_numbers("demand", demand).reshape(-1)
    if served.ndim != 1 or uses.shape != (links, len(served)):
        raise ValueError(
            f"`incidence` must have a row for each of the {links} links and a column for each "
            f"entry of `pairs`, not shape {uses.shape}."
        )
    if set(served.tolist()) != set(range(count := demand.shape[-1])):
        raise ValueError(
            f"`pairs` must use each index of `demand`, 0 to {count - 1}, and no other. Scenarios "
            "of `demand` have the shape (n, pairs)."
        )
    if is_traced(power) or not power >= 1:
        raise ValueError(f"`power` must be a plain number, at least 1, not {power}.")
    require_positive("demand", demand, or_zero=True)
    samples = (expand("free_flow", base, (n, links)), expand("congestion", growth, (n, links)))
    mean_growth = average(samples[1], row_weights(weights, samples[1]))
    require_positive("congestion", mean_growth, or_zero=True)
    labels = names_for(columns if names is None else names, None, "link", links)
    serves = served[None] == np.arange(count)[:, None]
    rows = _on_paths(constraints, labels, uses)
    rows |= {} if is_uncertain else {"A_eq": serves, "b_eq": demand}
    problem = Problem(
        partial(_path_costs, uses, int(power) if power == int(power) else power),
        Polyhedron(**rows, lower=np.zeros(len(served))),
        equalities=partial(_unserved, serves.astype(base.dtype)) if is_uncertain else None,
    )
    return Model(
        problem,
        (*samples, *trips),
        labels,
        report=uses,
        tables=tables | days,
        variable_names=tuple(f"path[{j}]" for j in range(len(served))),
        only_report_is_unique=True,
    ).fit(solver=solver, covariance=covariance, weights=weights)
