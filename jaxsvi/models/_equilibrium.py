"""Market and traffic equilibria."""

from collections.abc import Hashable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsvi._data.frames import column_names, row_names
from jaxsvi._data.labels import Names, Namings, are_numbers, by_name, in_order, keys_of
from jaxsvi._data.scenarios import read_array
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._linalg import dot
from jaxsvi._problem.problem import Problem
from jaxsvi._sets.base import as_numbers
from jaxsvi._sets.box import Reals
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._sets.product import Product
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._trees import is_traced
from jaxsvi._types import Numbers, PerVariable, Unchecked
from jaxsvi.models._inputs import (
    expand,
    names_for,
    read_data,
    read_parameter,
    read_shared_limits,
    require_matrix,
    require_positive,
    row_weights,
)
from jaxsvi.models._model import Model
from jaxsvi.models._result import ModelFit


def _own_names(value: Unchecked, names: Unchecked) -> Names | None:
    """A table's columns; or the labels of a constant for each firm or link, ordered as `names`."""
    keys = keys_of(value)
    if column_names(value) or not keys or are_numbers(keys):
        return column_names(value)
    given = () if names is None else tuple(map(str, names))
    return given if set(given) == set(keys) else keys


def _read_columns(namings: Namings, **named: Unchecked) -> dict[str, Unchecked]:
    """Scenarios of each firm or link, or a constant for each, in the order of their names."""

    def read(name: str, value: Unchecked) -> Unchecked:
        if columns := column_names(value):  # A table is checked while it still has its labels.
            return in_order(name, read_array(name, value, is_data=True), columns, namings)
        return by_name(name, value, namings)

    return {name: read(name, value) for name, value in named.items()}


def cournot(
    intercept: Numbers,
    slope: Numbers,
    costs: PerVariable,
    *,
    curvature: PerVariable = 0,
    capacity: PerVariable | None = None,
    A: Numbers | None = None,
    b: Numbers | None = None,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """A Nash–Cournot market. The result has each firm's output, and then the expected price.

    Firms commit to outputs x before they see the price, intercept - slope × sum(x). Firm i pays
    costs[i] x[i] + curvature[i] x[i]² / 2. The price's interval allows for the error in demand too.

    Args:
        intercept, slope: Of inverse demand: one for each scenario, or a constant.
        costs: Unit costs, of shape (n, firms), or (firms,) if they are certain.
        curvature: For all firms or for each.
        capacity: The largest output, for all firms or for each.
        A, b: Shared limits A x <= b, such as emissions. All firms face the same multipliers.
        covariance, solver, names, weights: As in `fit`. The names are the firms'.

    Returns:
        The `ModelFit`.

    Examples:
        >>> svi.models.cournot([9, 11], 1, [1, 1]).x.round(6).tolist()
        [3.0, 3.0, 4.0]
    """
    columns = _own_names(costs, names)
    tables: dict[str, PerVariable] = {"intercept": intercept, "slope": slope}
    level, tilt, unit_costs = read_data(**tables, **_read_columns([columns], costs=costs))
    tables |= {"costs": costs} if unit_costs.ndim == 2 else {}
    lengths = [a.shape[0] for a, axes in ((level, 1), (tilt, 1), (unit_costs, 2)) if a.ndim == axes]
    if not lengths or not unit_costs.ndim:
        raise ValueError(
            "Give `costs` for each firm, and scenarios of `intercept`, `slope` or `costs`."
        )
    n, firms = lengths[0], unit_costs.shape[-1]
    labels = names_for(columns if names is None else names, None, "firm", firms)
    namings = [labels, columns]
    samples = (
        expand("intercept", level, (n,)),
        expand("slope", tilt, (n,)),
        expand("costs", unit_costs, (n, firms)),
    )
    mean_slope = jnp.average(samples[1], weights=row_weights(weights, samples[1]))
    require_positive("slope", mean_slope)
    bend = jnp.asarray(read_parameter("curvature", curvature, namings, firms, 0), level.dtype)
    require_positive("curvature", bend, or_zero=True)
    upper = read_parameter(
        "capacity", np.inf if capacity is None else capacity, namings, firms, np.inf
    )
    require_positive("capacity", upper, or_zero=True)
    # Any positive factor gives the same price. This one keeps F strongly monotone.
    factor = lax.stop_gradient(1 / mean_slope)

    def F(x: Array, scenario: tuple[Array, Array, Array]) -> Array:
        (level, tilt, unit_costs), output = scenario, x[:-1]
        price = level - tilt * jnp.sum(output)
        marginal_loss = unit_costs + bend * output - price + tilt * output
        return jnp.append(marginal_loss, factor * (x[-1] - price))

    A, b = read_shared_limits(A, b, namings, firms, "firms")
    S = Product(Polyhedron(A, b, lower=np.zeros(firms), upper=upper), Reals(1))
    return Model(Problem(F, S), samples, (*labels, "price"), tables=tables).fit(
        solver=solver, covariance=covariance, weights=weights
    )


def _path_costs(
    incidence: Float[Array, "links paths"],
    power: float,
    x: Float[Array, " paths"],
    scenario: tuple[Float[Array, " links"], Float[Array, " links"]],
) -> Float[Array, " paths"]:
    free_flow, congestion = scenario
    return dot(free_flow + congestion * dot(incidence, x) ** power, incidence)


def traffic(
    incidence: Numbers,
    pairs: Numbers,
    demand: Numbers,
    free_flow: PerVariable,
    congestion: PerVariable,
    *,
    power: float = 1,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """Wardrop equilibrium in expected costs on given paths. The result has the link flows.

    A link that carries v costs free_flow + congestion × v^power. For the BPR curve, `power` is 4
    and `congestion` is 0.15 free_flow / capacity⁴. Path flows need not be unique: `result.fit.x`
    holds one choice of them, and intervals from `result.fit` for them mean nothing.

    Args:
        incidence: Of shape (links, paths), with 1 where the path uses the link.
        pairs: For each path, the index in `demand` of its origin and destination.
        demand: The flow between each pair.
        free_flow, congestion: Of shape (n, links), or (links,) if certain.
        power: At least 1.
        covariance, solver, names, weights: As in `fit`. The names are the links'.

    Returns:
        The `ModelFit`.

    Examples:
        >>> roads = svi.models.traffic([[1, 0], [0, 1]], [0, 0], [10], [[1, 2], [1, 4]], [1, 1])
        >>> roads.x.round(6).tolist()
        [6.0, 4.0]
    """
    tables = {"free_flow": free_flow, "congestion": congestion}
    tables = {name: table for name, table in tables.items() if column_names(table)}
    known = [_own_names(value, names) for value in (*tables.values(), free_flow, congestion)]
    columns = next(filter(None, known), None)
    base, growth = read_data(**_read_columns([columns], free_flow=free_flow, congestion=congestion))
    n, links = require_matrix("free_flow", growth if growth.ndim == 2 else base, "(n, links)")
    by_link = read_array("incidence", incidence).T
    uses = jnp.asarray(
        in_order("incidence", by_link, row_names(incidence), [columns]).T, base.dtype
    )
    served = np.asarray(by_name("pairs", pairs, [column_names(incidence)]))
    demand = as_numbers("demand", demand).reshape(-1)
    if served.ndim != 1 or uses.shape != (links, len(served)):
        raise ValueError(
            f"`incidence` must have a row for each of the {links} links and a column for each "
            f"entry of `pairs`, not shape {uses.shape}."
        )
    if set(served.tolist()) != set(range(len(demand))):
        raise ValueError(
            f"`pairs` must use each index of `demand`, 0 to {len(demand) - 1}, and no other."
        )
    if is_traced(power) or not power >= 1:
        raise ValueError(f"`power` must be a plain number, at least 1, not {power}.")
    require_positive("demand", demand, or_zero=True)
    samples = (expand("free_flow", base, (n, links)), expand("congestion", growth, (n, links)))
    mean_growth = jnp.average(samples[1], axis=0, weights=row_weights(weights, samples[1]))
    require_positive("congestion", mean_growth, or_zero=True)
    S = Polyhedron(A_eq=served[None] == np.arange(len(demand))[:, None], b_eq=demand, lower=0)
    return Model(
        Problem(partial(_path_costs, uses, int(power) if power == int(power) else power), S),
        samples,
        names_for(columns if names is None else names, None, "link", links),
        report=uses,
        tables=tables,
        variable_names=tuple(f"path[{j}]" for j in range(len(served))),
        only_report_is_unique=True,
    ).fit(solver=solver, covariance=covariance, weights=weights)
