"""How a road network's links and demand are read, and how mistakes in them are named."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxsvi as svi
from jaxsvi import models
from jaxsvi.models._network.demand import read_demand
from tests.helpers import close
from tests.networks import ND, N, days


def test_swapped_times_and_capacities_are_noticed():
    with pytest.warns(svi.DataWarning, match="not swapped"):
        models.road_network(**ND | {"free_flow": ND["capacity"], "capacity": ND["free_flow"]})


def changed(name, index, value, network=ND):
    array = np.array(
        np.broadcast_to(network.get(name, 1.0), np.shape(network.get(name, ND["tail"]))), float
    )
    array[index] = value
    return network | {name: array}


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (changed("demand", (1, 0), 5), "from zone 1 to zone 0, but no route"),
        (ND | {"first_through": 12}, "passes a node below `first_through`"),
        (ND | {"tail": ND["tail"] + 1, "head": ND["head"] + 1}, "count from 1"),
        (changed("demand", (3, 0, 2), -1, days(ND)), "from zone 0 to zone 2 in scenario 3"),
        (changed("demand", (0, 2), np.nan), "`demand` is nan"),
        (changed("capacity", 2, -200), r"`capacity` is -200 for link 2 \(3->4\)"),
        (changed("capacity", 2, 0), "`capacity` is 0"),
        (changed("free_flow", 0, -1), "`free_flow` is -1 for link 0"),
        (changed("b", 1, -1), "`b` is -1 for link 1"),
        (ND | {"power": 0.5}, "`power` is 0.5"),
        (changed("tail", 1, 0.5), "`tail` has 0.5 in row 1"),
        (ND | {"head": ND["head"][1:]}, "`head` has 18"),
        (ND | {"head": ND["head"].astype(str)}, "Number the nodes"),
        (ND | {"demand": np.ones((4, 3))}, "`demand` must have shape"),
        (ND | {"capacity": np.ones(3)}, "`capacity` must be a number or have shape"),
        (days(ND) | {"capacity": np.ones((3, 19))}, "equally many"),
        (days(ND) | {"covariance": np.eye(19)}, "cannot be a matrix"),
        (ND | {"weights": [1, 2]}, "need scenarios"),
        (ND | {"demand": pd.DataFrame(np.ones((2, 2)), [0, 3], [1, 2])}, "the same zones"),
    ],
)
def test_mistakes_are_named(network, message):
    with pytest.raises(ValueError, match=message):
        models.road_network(**network)


def test_tables_are_matched_by_label():
    links = pd.DataFrame({key: ND[key] for key in ND if key != "demand"}).rename("L{}".format)
    trips = pd.DataFrame(ND["demand"]).iloc[::-1, [2, 0, 3, 1]]
    times = pd.DataFrame(np.outer([0.9, 1.1], links.free_flow), columns=links.index).iloc[:, ::-1]
    fit = models.road_network(links["tail"], links["head"], [trips, trips], times, links.capacity)
    close(fit.x, models.road_network(**ND).x, 1e-8)
    assert fit.names == tuple(links.index)
    with pytest.raises(ValueError, match="different orders"):
        models.road_network(links["tail"], links["head"], trips, 1, links.capacity[::-1])


def test_labelled_demand_is_in_the_order_of_the_nodes():
    trips = np.arange(32.0).reshape(2, 4, 4)
    axes = {"day": [0, 1], "origin": list("0123"), "destination": list("0123")}
    cube = xr.DataArray(trips, axes).isel(origin=[2, 0, 1, 3], destination=[3, 2, 1, 0])
    close(read_demand(cube), trips)
    close(read_demand(pl.DataFrame(trips[0], list("0123"), orient="row")), trips[0])
    close(read_demand(pd.DataFrame(trips[0], list("nsew"), list("nsew")).iloc[::-1]), trips[0])
    for table, message in [
        (cube.drop_sel(origin="1", destination="1"), "all the nodes"),
        (cube.transpose("day", "destination", "origin"), "Transpose"),
        (pl.DataFrame(trips[0], list("0213")), "the same zones"),
        (pd.DataFrame(trips[0], *[[0, 1, 2, "All"]] * 2), "no totals"),
        (pd.DataFrame(np.ones((3, 3)), columns=["origin", "dest", "trips"]), "pivot"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_demand(table)
    with pytest.raises(ValueError, match="sorted as text"):
        read_demand(pd.DataFrame(trips[0], *[["Z0", "Z1", "Z10", "Z2"]] * 2))


def test_weights_count_as_repeated_days():
    network, counts = days(ND), np.arange(N) % 3
    repeated = network | {"demand": np.repeat(network["demand"], counts, axis=0)}
    close(models.road_network(**network, weights=counts).x, models.road_network(**repeated).x, 1e-8)


def test_a_fixed_cost_is_added_to_the_time():
    """With straight curves, 1 + v / 4 + toll = 2 + (trips - v) / 2 for the first road's flow v."""
    tolls, trips = np.array([0.2, 0.9, 1.1, 1.8]), np.array([[0, 10.0], [0, 0]])
    roads = {"tail": [0, 0], "head": [1, 1], "free_flow": [1, 2], "capacity": 4, "b": 1, "power": 1}
    fit = models.road_network(demand=trips, fixed_cost=np.outer(tolls, [1, 0]), **roads)
    close((fit.x, fit.time), ([20 / 3, 10 / 3], [11 / 3, 11 / 3]))
    error = tolls.std(ddof=1) / 2
    for of, slope in (("x", 4 / 3), ("time", 2 / 3)):
        low, high = fit.confidence_interval(of=of, method="wald")
        close(high[0] - low[0], 2 * 1.959963984540054 * slope * error, 1e-6)
    with pytest.raises(ValueError, match="`fixed_cost` is -1 for link 0"):
        models.road_network(demand=trips, fixed_cost=[-1, 0], **roads)
