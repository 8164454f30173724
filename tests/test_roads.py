"""Road networks: the assignment against published flows and finite differences, and its result."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

import jaxsvi as svi
from bench import networks
from jaxsvi import models
from tests.helpers import SHARED, central_difference, close, needs_shared, quietly, slow
from tests.networks import ND, N, days, nguyen_dupuis, one_pair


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


def test_no_demand_and_demand_within_a_zone():
    plain = models.road_network(**ND)
    close(models.road_network(**ND | {"demand": ND["demand"] + 50 * np.eye(4)}).x, plain.x)
    empty = models.road_network(**ND | {"demand": np.zeros((N, 4, 4))})
    assert empty.ok and empty.total_time == 0
    close(empty.confidence_interval(), (0 * plain.x, 0 * plain.x))
    assert "no scenarios" in plain.summary().title
    with pytest.raises(ValueError, match="no scenarios"):
        plain.confidence_interval()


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
