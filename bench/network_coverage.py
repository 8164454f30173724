"""Coverage on road networks. The truth is the assignment of the true means."""

import os

import numpy as np
from scipy import optimize

from bench import networks
from bench.harness import LEVELS, pair, row
from jaxsvi import models

TARGETS = ("x", "time", "total_time")
SEARCHED = 12


def drawn(network, rng, n, link_noise=0.0, **demand_noise):
    """Capacities are drawn so that the mean of capacity⁻⁴, and so of the time, is the network's."""
    days = {"demand": networks.days_of(network["demand"], rng, (n,), **demand_noise)}
    if link_noise:
        shape = (n, len(network["tail"]))
        slower, narrower = rng.lognormal(-(link_noise**2) / 2, link_noise, (2, *shape))
        days |= {"free_flow": network["free_flow"] * slower}
        days |= {"capacity": network["capacity"] / narrower**0.25}
    return network | days


def hits(network, n, replicates, seed, levels=LEVELS, **noise):
    """Each target's coverage, of shape (levels, entries); that of Wald's flows; and the widths."""
    rng, truth = np.random.default_rng(seed), models.road_network(**network)
    covered, widths = {of: [] for of in (*TARGETS, "wald")}, []

    def record(name, ends, of):
        (low, high), true = np.asarray(ends), np.asarray(truth.estimate(of))
        covered[name].append(np.ravel((low - 1e-6 <= true) & (true <= high + 1e-6)))
        return np.mean((high - low)[np.isfinite(high)])

    for _ in range(replicates):
        fit = models.road_network(**drawn(network, rng, n, **noise))
        for level in levels:
            links, whole = (table.columns for table in fit.summary(level).tables)
            width = record("x", (links["low"], links["high"]), "x")
            record("time", (links["time_low"], links["time_high"]), "time")
            record("total_time", (whole["low"], whole["high"]), "total_time")
            widths += [width / record("wald", fit.confidence_interval(level, method="wald"), "x")]
    shape = (replicates, len(levels), -1)
    coverage = {name: np.reshape(found, shape).mean(axis=0) for name, found in covered.items()}
    return coverage, np.reshape(widths, shape).mean(axis=(0, 2))


def table(settings):
    row(
        "network", "n", "flows: worst", "median", "times", "total time", "Wald", "width over Wald's"
    )
    for seed, (name, network, n, replicates, noise) in enumerate(settings):
        found, width = hits(network, n, replicates, seed, **noise)
        worst = [pair(found[name].min(axis=1)) for name in (*TARGETS, "wald")]
        row(name, n, worst[0], pair(np.median(found["x"], axis=1)), *worst[1:], pair(width, 2))


def on_the_edge(network, link, least, most):
    """With the multiple of its demand at which this link comes into use."""

    def scaled(factor):
        return network | {"demand": factor * network["demand"]}

    def is_used(factor):
        return float(models.road_network(**scaled(factor)).x[link] > 1e-7) - 0.5

    return scaled(optimize.bisect(is_used, least, most, xtol=1e-9))


def nguyen_dupuis():
    usual = networks.nguyen_dupuis()
    edge = on_the_edge(usual, 11, 0.3, 0.5)
    settings = [
        ("Nguyen–Dupuis", usual, 100, 1000, {}),
        ("A route on the edge of use", edge, 100, 2000, {}),
    ]
    for factor in (0.98, 1.02):
        near = edge | {"demand": factor * edge["demand"]}
        settings.append((f"{factor} times that demand", near, 100, 1000, {}))
    settings += [("On the edge", edge, 10, 1000, {})]
    settings += [("On the edge, with uncertain links", edge, 50, 1000, {"link_noise": 0.2})]
    table(settings)


def two_roads():
    """The second is nearly empty, where its time is far from linear in its flow."""
    roads = {"tail": [0, 0], "head": [1, 1], "free_flow": [10, 12], "capacity": 700}
    edge = on_the_edge(roads | {"demand": np.array([[0, 1.0], [0, 0]])}, 1, 500, 1000)
    table(
        (f"{factor} times the edge", edge | {"demand": factor * edge["demand"]}, 30, 1000, {})
        for factor in (1.04, 1.1, 1.2, 1.4)
    )


def sioux_falls():
    if folder := os.environ.get("SIOUX_FALLS"):
        table([("Sioux Falls", networks.read_tntp(folder)[0], 100, 600, {})])
    else:
        print("Skipped. Set SIOUX_FALLS to a folder with that network's three .tntp files.")


def random_grid(rng):
    side, zones, load = rng.integers(4, 8), rng.integers(4, 10), rng.choice([0.3, 0.7, 1.5, 3])
    alike, link_noise = rng.random() < 0.5, rng.choice([0, 0, 0.1])
    name = (
        f"{side} × {side}, {zones} zones, load {load}{', alike' * alike}, link noise {link_noise}"
    )
    network = networks.grid(side, zones, rng.integers(2**31), load, alike)[0]
    return name, network, {"link_noise": link_noise}


def worst_networks():
    """The link on which each 99% interval covered least, judged on new draws.

    An end that stops short shows best at so high a level, and with few days.
    """
    row("grid", "worst flow: its own draws", "new draws", "time: own", "new", "total", "Wald")
    for k in range(SEARCHED):
        name, network, noise = random_grid(np.random.default_rng([2030, k]))
        own, new = (hits(network, 15, 150, [k, part], (0.99,), **noise)[0] for part in range(2))
        cells = [found[of][:, own[of].argmin()] for of in TARGETS[:2] for found in (own, new)]
        row(name, *map(pair, [*cells, new["total_time"][0], new["wald"].min(axis=1)]))


SECTIONS = [nguyen_dupuis, two_roads, sioux_falls, worst_networks]
