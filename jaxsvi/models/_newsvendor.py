"""Order quantities under uncertain demand."""

from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxsvi._data.frames import column_names
from jaxsvi._data.labels import Namings, by_name
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._kinks.hinges import HingeLoss
from jaxsvi._linalg import dot
from jaxsvi._problem.problem import Problem
from jaxsvi._sets.base import as_numbers
from jaxsvi._sets.box import Orthant
from jaxsvi._sets.parsing import Text, constrained
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._trees import is_traced
from jaxsvi._types import Numbers, PerVariable, Scalar, Vector
from jaxsvi.models._entry import ready_model
from jaxsvi.models._hinged import fit_hinges
from jaxsvi.models._inputs import (
    average,
    expand,
    names_for,
    read_data,
    read_shared_limits,
    require_matrix,
    require_positive,
    row_weights,
)
from jaxsvi.models._model import Model
from jaxsvi.models._result import ModelFit


def _shortage(x: Vector, demand: Vector) -> Vector:
    return demand - x


def _cost_of_surplus(overage: Vector, x: Vector, demand: Vector) -> Scalar:
    return dot(overage, x - demand)


def _for_each_good(name: str, value: object, namings: Namings, like: Vector) -> Vector:
    """Read a number for each good. A traced one that is negative becomes NaN."""
    numbers = expand(name, as_numbers(name, by_name(name, value, namings)), like.shape)
    if not is_traced(numbers) and not np.isfinite(numbers).all():
        raise ValueError(f"`{name}` must be finite.")
    require_positive(name, numbers, or_zero=True)
    numbers = jnp.asarray(numbers, like.dtype)
    return jnp.where(numbers < 0, jnp.nan, numbers)


@ready_model("demand")
def newsvendor(
    demand: Numbers,
    underage: PerVariable,
    overage: PerVariable,
    *,
    A: Numbers | None = None,
    b: Numbers | None = None,
    constraints: Text | None = None,
    width: PerVariable | None = None,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """Choose the orders x >= 0 with the least mean cost of unmet demand and of unsold goods.

    That cost is underage @ max(demand - x, 0) + overage @ max(x - demand, 0), and is the result's
    `value`. Without shared limits, each order is the quantile of its demand at the level
    underage / (underage + overage) (Arrow, Harris and Marschak 1951).

    Args:
        demand: One row a scenario, and one column a good. For a single good, a vector will do.
        underage: The cost of a unit too few, such as the lost margin: for all goods or for each.
        overage: The cost of a unit too many, such as its price less its salvage value.
        A, b: Shared limits A x <= b. For one, such as a budget, a vector and a number will do.
        constraints: Further limits on the orders, as text such as "2 * bread + milk <= 300".
        width: Smooths the cost by a `hinge`, in units of demand: for all goods or for each. By
            default the orders are exact, and the least of several that cost the same.
        covariance, solver, names, weights: As in `fit`. The names are the goods'. The solver
            serves only with a `width`.

    Returns:
        The `ModelFit`.

    Examples:
        >>> svi.models.newsvendor(jnp.arange(0.5, 100), underage=3, overage=1).x.round(1).tolist()
        [74.5]
    """
    (data,) = read_data(demand=demand)
    data = data[:, None] if data.ndim == 1 else data
    goods = require_matrix("demand", data.shape, "(n, goods)")[1]
    labels = names_for(names, demand, "good", goods)
    namings, by_row = [labels, column_names(demand)], row_weights(weights, data)
    mean = average(data, by_row)
    too_few = _for_each_good("underage", underage, namings, mean)
    too_many = _for_each_good("overage", overage, namings, mean)
    require_positive("underage + overage", too_few + too_many)
    if width is not None:
        width = _for_each_good("width", width, namings, mean)
    A, b = read_shared_limits(A, b, namings, goods, "goods")
    S = Orthant(goods) if A is None and b is None else Polyhedron(A, b, lower=np.zeros(goods))
    loss = HingeLoss(Partial(_cost_of_surplus, too_many), Partial(_shortage), too_few + too_many, 1)
    model = Model(
        Problem.from_loss(loss, constrained(S, constraints, labels)),
        data,
        labels,
        tables={"demand": demand},
    )
    return fit_hinges(model, width, mean, solver, covariance, weights)[0]
