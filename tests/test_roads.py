"""Road networks: against published flows, the model on listed paths, and finite differences."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import sparse, stats
from scipy.sparse import csgraph

import jaxsvi as svi
from bench import network_coverage, networks
from jaxsvi import models
from jaxsvi.models._network.demand import read_demand
from tests.helpers import SHARED, central_difference, close, needs_shared, quietly, slow
from tests.networks import nguyen_dupuis

N = 30  # Intervals are compiled once for each number of scenarios.
ND = networks.nguyen_dupuis()
PAIRS = np.nonzero(ND["demand"])


def days(network, seed=0, n=N):
    return network | {
        "demand": networks.days_of(network["demand"], np.random.default_rng(seed), (n,))
    }


def one_pair(trips, zones=2):
    demand = np.zeros((*np.shape(trips), zones, zones))
    demand[..., 0, 1] = trips
    return demand


def paths_between(origin, destination):
    if origin == destination:
        return [[]]
    leaving = np.flatnonzero(ND["tail"] == origin)
    return [[k, *rest] for k in leaving for rest in paths_between(ND["head"][k], destination)]


def on_listed_paths(demand, free_flow=ND["free_flow"], **options):
    found = [paths_between(*pair) for pair in zip(*PAIRS, strict=True)]
    incidence = np.array([np.isin(range(19), path) for path in itertools.chain(*found)]).T
    pairs = np.repeat(range(4), list(map(len, found)))
    congestion = 0.15 * free_flow / ND["capacity"][(None,) * (free_flow.ndim - 1)] ** 4
    trips = demand[..., *PAIRS]
    return models.traffic(incidence, pairs, trips, free_flow, congestion, power=4, **options)


def relative_gap(network, flow):
    """From SciPy's shortest paths, with each origin's closed nodes cut out."""
    tail, head, demand = (network[key] for key in ("tail", "head", "demand"))
    time = network["free_flow"] * (1 + 0.15 * (flow / network["capacity"]) ** 4)
    nodes, least = max(tail.max(), head.max()) + 1, 0
    for origin, trips in enumerate(demand):
        is_open = (tail >= network["first_through"]) | (tail == origin)
        graph = sparse.csr_matrix(
            (time[is_open] + 1e-300, (tail[is_open], head[is_open])), (nodes,) * 2
        )
        least += trips @ csgraph.dijkstra(graph, indices=origin)[: len(trips)]
    balance = np.bincount(tail, flow, nodes) - np.bincount(head, flow, nodes)
    close(balance, np.pad(demand.sum(1) - demand.sum(0), (0, nodes - len(demand))), 1e-7)
    close(np.bincount(tail, flow)[: len(demand)], demand.sum(axis=1), 1e-7)
    return 1 - least / (time @ flow)


@needs_shared
def test_sioux_falls():
    network, known = networks.read_tntp(SHARED / "data/sioux_falls")
    fit = models.road_network(**network)
    assert fit.ok
    np.testing.assert_allclose(fit.value, 4_231_335.287, rtol=1e-9)
    np.testing.assert_allclose(fit.x, known, rtol=1e-8)
    fit = models.road_network(**days(network))
    low, high = fit.confidence_interval()
    assert np.all((low < fit.x) & (fit.x < high) & (high - low < fit.x))


@needs_shared
def test_nguyen_dupuis():
    close(np.sort(models.road_network(**ND).x), np.sort(nguyen_dupuis("bpr")[2]), 1e-6)


@pytest.mark.filterwarnings("ignore:Traffic can move")
@pytest.mark.parametrize(
    ("side", "zones", "load", "alike"),
    [(15, 38, 1, False), (6, 8, 0.05, False), (6, 8, 6, False), (7, 9, 1, True)],
)
def test_grids_whose_zones_carry_no_through_traffic(side, zones, load, alike):
    network = networks.grid(side, zones, 1, load, alike)[0]
    fit = models.road_network(**network)
    assert fit.ok and fit.x.min() >= 0
    assert abs(relative_gap(network, np.asarray(fit.x))) < 1e-11


def test_one_route_gives_students_interval():
    trips = np.random.default_rng(0).uniform(80, 120, N)
    fit = models.road_network([0, 2], [2, 1], one_pair(trips), [2, 3], [100, 50])
    half = stats.t.ppf(0.975, N - 1) * stats.sem(trips)
    low, high = fit.confidence_interval()
    close((high - low) / 2, [half, half], 1e-6)
    close(
        fit.confidence_interval(of="time").high,
        [2, 3] * (1 + 0.15 * (np.asarray(high) / [100, 50]) ** 4),
    )
    slope = 5 + 5 * 0.15 * (2 / 100**4 + 3 / 50**4) * trips.mean() ** 4
    close(fit.confidence_interval(of="total_time").high - fit.total_time, slope * half, 1e-6)
    together = fit.confidence_interval(simultaneous=True)
    close(together, fit.confidence_interval(0.975))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_same_as_on_listed_paths(seed):
    network = days(ND, seed)
    network["free_flow"] = ND["free_flow"] * np.random.default_rng(seed).uniform(0.9, 1.1, (N, 19))
    found, listed = (
        models.road_network(**network),
        on_listed_paths(*map(network.get, ("demand", "free_flow"))),
    )
    close(found.x, listed.x, 1e-7)
    close(found.confidence_interval(method="wald"), listed.confidence_interval(method="wald"), 1e-6)


@pytest.mark.slow
def test_listed_paths_with_only_the_demand_uncertain():
    network = days(ND)
    found, listed = models.road_network(**network), on_listed_paths(network["demand"])
    close(found.x, listed.x, 1e-7)
    widths = [np.diff(fit.confidence_interval(), axis=0) for fit in (found, listed)]
    np.testing.assert_allclose(*widths, rtol=0.15, atol=1e-6)


def test_a_route_that_is_nearly_as_short_may_carry_traffic():
    trips = np.random.default_rng(0).uniform(80, 120, N)
    time = 1 + trips.mean() / 100
    roads = ([0, 0, 0], [1, 1, 1], one_pair(trips), [1, time + 0.01, 9], 100)
    fit = models.road_network(*roads, b=1, power=1)
    high = trips.mean() + stats.t.ppf(0.975, N - 1) * stats.sem(trips)
    at_that_demand = models.road_network(*roads[:2], one_pair(high), *roads[3:], b=1, power=1).x
    assert fit.x[1] == 0 and at_that_demand[1] > 0.5
    close(fit.confidence_interval().high[1:], at_that_demand[1:], 1e-6)
    assert fit.confidence_interval(method="wald").high[1] == 0


def spread(mean, deviation, seed=0):
    return mean + deviation * stats.zscore(np.random.default_rng(seed).normal(size=N), ddof=1)


@pytest.mark.parametrize("bypass", [1.98, 2.02], ids=["used", "unused"])
def test_a_bypass_may_take_more_than_any_one_road_carries(bypass):
    def roads(trips):  # Ten streets carry about 100 trips each.
        times, capacities = [1] * 10 + [bypass], [100] * 10 + [1e6]
        ends = [0] * 11, [1] * 11
        return models.road_network(*ends, one_pair(trips), times, capacities, b=1, power=1)

    trips = 1000 + 600 * stats.zscore(np.arange(N) % 2, ddof=1)
    most = roads(stats.t.interval(0.95, N - 1, 1000, stats.sem(trips))[1]).x[-1]
    assert most > 200
    close(roads(trips).confidence_interval().high[-1], most, 1e-4)


def test_a_small_pair_may_switch_with_more_trips_than_it_was_seen_to_have():
    demand = one_pair(spread(10, 3), zones=3)
    demand[:, 2, 1] = spread(1000, 200, seed=1)
    roads = ([0, 0, 2], [1, 2, 1], demand, [3.02, 1, 1], [1e6, 1e6, 1000])
    fit = models.road_network(*roads, b=1, power=1)
    error = 3 / N**0.5
    assert fit.x[0] == 0
    assert 10 + 2.05 * error < fit.confidence_interval().high[0] < 10 + 5.01 * error


def test_a_road_may_come_into_use_only_after_another_pair_has_left():
    def roads(trips):  # While zone 0 uses both of its routes, the main road's time cannot rise.
        demand = one_pair(100 + 0 * trips, zones=3)
        demand[..., 2, 1] = trips
        times, capacities = [3.02, 1, 1, 2.04], [1e6, 1e6, 1000, 1000]
        ends = [0, 0, 2, 2], [1, 2, 1, 1]
        return models.road_network(*ends, demand, times, capacities, b=1, power=1)

    trips = spread(1000, 200)
    most = roads(stats.t.interval(0.95, N - 1, 1000, stats.sem(trips))[1]).x[-1]
    fit = roads(trips)
    assert fit.x[-1] == 0 and most > 10
    close(fit.confidence_interval().high[-1], most, 1e-4)


def test_two_pairs_may_both_leave_a_bypass():
    def roads(trips):  # While either of zones 2 and 3 uses it, the main road hardly changes.
        demand = one_pair(trips, zones=4)
        demand[..., 2:, 1] = 100
        times, capacities = [1, 1, 1, 1, 1, 1, 1.06], [1000, 1e6, 1e6, 1e6, 1e6, 1e7, 1e4]
        ends = [0, 2, 3, 2, 3, 4, 5], [1, 0, 0, 4, 4, 5, 1]
        return models.road_network(*ends, demand, times, capacities, b=1, power=1)

    trips = spread(900, 200)
    least = roads(stats.t.interval(0.95, N - 1, 900, stats.sem(trips))[0]).x[0]
    fit = roads(trips)
    assert fit.x[3:5].min() > 0 and least < fit.x[0] - 30
    close(fit.confidence_interval().low[0], least, 1e-3)


@pytest.mark.parametrize("mean", [745, 770, 800])
def test_the_bend_of_a_nearly_empty_road_is_allowed_for(mean):
    def two_roads(trips):  # The second comes into use at 752 trips.
        return models.road_network([0, 0], [1, 1], one_pair(trips), [10, 12], 700)

    trips = spread(mean, 170)
    least, most = (two_roads(end).x for end in stats.t.interval(0.9, N - 1, mean, stats.sem(trips)))
    low, high = two_roads(trips).confidence_interval(0.9)
    assert np.all((low <= least) & (most <= high))
    assert np.sum(high - low) < 1.02 * np.sum(most - least)


@pytest.mark.filterwarnings("ignore:Traffic can move")
def test_detours_that_depend_on_each_other():
    fit = models.road_network(**days(networks.grid(4, 9, 3, load=3)[0]))
    low, high = fit.confidence_interval()
    assert np.all((low <= fit.x) & (fit.x <= high) & (np.isfinite(high) | fit.unidentified))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Traffic can move")
def test_a_detour_that_offsets_another_runs_out_of_room():
    network, rng = networks.grid(7, 8, 1361352107, load=3, alike=True)[0], np.random.default_rng(0)
    truth = models.road_network(**network).x[104]
    samples = [network_coverage.drawn(network, rng, 15) for _ in range(77)]
    for sample in (samples[k] for k in (33, 58, 76)):  # These put over twice the truth on it.
        fit = models.road_network(**sample)
        assert fit.confidence_interval(0.99, of=lambda x: x[104]).low < truth < fit.x[104] / 2


def test_uncertain_capacities_count_by_their_mean_time():
    capacity = np.random.default_rng(0).uniform(50, 100, (N, 2))
    fit = models.road_network([0, 0], [1, 1], one_pair(150), [1, 1], capacity)
    effective = np.mean(capacity**-4, axis=0) ** -0.25
    close(fit.x, 150 * effective / effective.sum(), 1e-8)
    low, high = fit.confidence_interval()
    close(low[0] + high[1], 150)
    low, high = fit.confidence_interval(of="time")
    assert np.all((low < fit.time) & (fit.time < high))


def test_links_that_never_jam():
    roads = ([0, 0, 2], [1, 2, 1], one_pair(np.linspace(290, 310, N)))
    fit = models.road_network(*roads, [1, 0, 3], [100, np.inf, 0], b=[1, 0.15, 0], power=1)
    close((fit.x, fit.time), ([200, 100, 100], [3, 0, 3]), 1e-8)
    low, high = fit.confidence_interval()
    close((low[0], high[0]), (200, 200), 1e-6)
    assert high[1] - low[1] > 4
    constant = models.road_network(*roads, [1, 0, 1.5], 100, b=1, power=[1, 4, 0])
    close(constant.x, fit.x, 1e-8)


def test_tied_links_that_never_jam_are_named():
    roads = ([0, 2, 2], [2, 1, 1], one_pair(np.linspace(90, 110, N)), 1, 100)
    with pytest.warns(svi.FailureWarning, match=r"among the links 2->1, 2->1 \(2\)"):
        fit = models.road_network(*roads, b=[1, 0, 0])
    assert fit.ok and fit.unidentified.tolist() == [False, True, True]
    low, high = fit.confidence_interval()
    assert low[0] > 95 and high[0] < 105 and low[1:].max() == 0 and np.isinf(high[1:]).all()
    close(tuple(end[1:] for end in fit.confidence_interval(of="time")), ([1, 1], [1, 1]))


def test_swapped_times_and_capacities_are_noticed():
    with pytest.warns(svi.DataWarning, match="not swapped"):
        models.road_network(**ND | {"free_flow": ND["capacity"], "capacity": ND["free_flow"]})


def test_no_demand_and_demand_within_a_zone():
    plain = models.road_network(**ND)
    close(models.road_network(**ND | {"demand": ND["demand"] + 50 * np.eye(4)}).x, plain.x)
    empty = models.road_network(**ND | {"demand": np.zeros((N, 4, 4))})
    assert empty.ok and empty.total_time == 0
    close(empty.confidence_interval(), (0 * plain.x, 0 * plain.x))
    assert "no scenarios" in plain.summary().title
    with pytest.raises(ValueError, match="no scenarios"):
        plain.confidence_interval()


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
    with pytest.warns(svi.DataWarning, match="sorted as text"):
        read_demand(pd.DataFrame(trips[0], *[["Z0", "Z1", "Z10", "Z2"]] * 2))


def test_weights_count_as_repeated_days():
    network, counts = days(ND), np.arange(N) % 3
    repeated = network | {"demand": np.repeat(network["demand"], counts, axis=0)}
    close(models.road_network(**network, weights=counts).x, models.road_network(**repeated).x, 1e-8)


@pytest.mark.slow
def test_clusters_of_equal_days_count_once():
    network = days(ND)
    thrice = network | {"demand": np.repeat(network["demand"], 3, axis=0)}
    clustered = models.road_network(**thrice, covariance=svi.Clustered(np.arange(3 * N) // 3))
    close(
        clustered.confidence_interval(), models.road_network(**network).confidence_interval(), 1e-6
    )


@pytest.mark.slow
def test_p_values_and_sample_sizes_invert_the_interval():
    fit = models.road_network(**days(ND))
    low, high = fit.confidence_interval(0.9)
    has_width = np.asarray(low < high)
    close(fit.p_value(high)[has_width], np.full(has_width.sum(), 0.1), 1e-4)
    low, high = fit.confidence_interval(of="total_time")
    assert abs(fit.sample_size((high - low) / 2, of="total_time") - N) <= 1


def test_a_function_of_the_flows():
    fit = models.road_network(**days(ND))
    trips = days(ND)["demand"][:, 0].sum(axis=1)
    leaving = fit.confidence_interval(of=lambda x: x[0] + x[1], method="wald")
    close(leaving, stats.norm.interval(0.95, trips.mean(), stats.sem(trips)), 1e-7)
    with pytest.warns(svi.FailureWarning, match="gradient"):
        assert np.isnan(fit.confidence_interval(of=lambda x: x[7] ** 2).low)


def total_time(parameters):
    return models.road_network(**ND | parameters).total_time


def test_derivatives():
    point = {key: ND[key] for key in ("demand", "free_flow", "capacity")}
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda a: a * rng.normal(size=a.shape), point)

    def slope(point):
        gradient = jax.grad(total_time)(point)
        return sum(jnp.vdot(gradient[key], direction[key]) for key in point)

    first, second = jax.jit(lambda point: jax.jvp(slope, (point,), (direction,)))(point)
    close(first, central_difference(total_time, point, direction), 1e-6)
    up, down = (
        total_time(jax.tree.map(lambda p, d, h=h: p + h * d, point, direction))
        for h in (1e-4, -1e-4)
    )
    close(second, (up - 2 * total_time(point) + down) / 1e-8, 1e-4)
    with pytest.raises(NotImplementedError, match="stop_gradient"):
        jax.grad(lambda d: models.road_network(**ND | {"demand": d}).confidence_interval().low[0])(
            days(ND)["demand"]
        )


@pytest.mark.parametrize("with_intervals", [False, slow(True)])
def test_a_failure_in_a_batch_is_its_own(with_intervals):
    good = days(ND)["demand"]
    batch = np.stack([good, good + np.eye(4, k=-1), -good, good * np.nan])
    fits = jax.jit(jax.vmap(lambda demand: models.road_network(**ND | {"demand": demand})))(batch)
    assert [svi.Status(int(s)).name for s in fits.status] == [
        "OK",
        "EMPTY_SET",
        *["NON_FINITE"] * 2,
    ]
    alone = models.road_network(**days(ND))
    close(fits.x[0], alone.x)
    if with_intervals:
        low = fits.confidence_interval().low
        close(low[0], alone.confidence_interval().low, 1e-7)
        assert np.isnan(low[1:]).all() and len(fits.to_frame()) == 4 * 19


def test_a_tolerance_that_is_not_reached(monkeypatch):
    monkeypatch.setattr("jaxsvi._roads.assignment._MOST_ROUNDS", 1)
    fit = quietly(models.road_network, **days(ND))
    assert fit.status == svi.Status.NOT_CONVERGED and np.isnan(fit.confidence_interval().low).all()


def test_progress_and_pickles(capsys):
    fit = pickle.loads(pickle.dumps(models.road_network(**days(ND), progress=True)))
    assert list(fit.to_frame().index[:2]) == ["0->4", "0->11"]
    shown = capsys.readouterr().err
    assert "Assigning traffic" in shown and "Intervals" in shown


@pytest.mark.slow
def test_float32():
    single = {key: a.astype(np.float32) if a.dtype == float else a for key, a in days(ND).items()}
    fit = models.road_network(**single)
    assert fit.x.dtype == fit.confidence_interval().low.dtype == np.float32
    close(fit.confidence_interval(), models.road_network(**days(ND)).confidence_interval(), 1e-3)


@pytest.mark.slow
def test_coverage_with_a_route_on_the_edge():
    edge = network_coverage.on_the_edge(ND, 11, 0.3, 0.5)
    found = network_coverage.hits(edge, N, 400, 0, (0.9,))[0]
    assert min(found[of].min() for of in network_coverage.TARGETS) > 0.9 - 3 * (0.09 / 400) ** 0.5


def test_the_map():
    network, positions = networks.grid(4, 4)
    fit = models.road_network(**days(network))
    (lines,) = svi.plot.network(fit, positions).collections
    low, high = fit.confidence_interval()
    busiest = int(fit.x.argmax())
    assert len(lines.get_segments()) == len(fit.x) and np.argmax(lines.get_linewidths()) == busiest
    close(lines.get_array()[busiest], (high - low)[busiest] / fit.x[busiest])
    with pytest.raises(ValueError, match="no place for node 19"):
        svi.plot.network(fit, positions[:-1])
