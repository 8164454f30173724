"""Road networks for the benchmarks and tests, as the arguments of `models.road_network`."""

import re
from pathlib import Path

import numpy as np


def grid(side, zones, seed=0, load=1.0, alike=False):
    """Two-way streets, every fourth a wide one, and zones that hang from two corners each.

    The zones carry no through traffic, and their links take no time. Demand falls with distance,
    and is scaled so that the distance travelled is `load` / 2 of what the streets' capacity allows.
    With `alike`, all streets are the same, so that very many paths are tied.
    """
    rng, corner = np.random.default_rng(seed), zones + np.arange(side**2).reshape(side, side)
    starts = np.append(corner[:, :-1], corner.T[:, :-1])
    ends = np.append(corner[:, 1:], corner.T[:, 1:])
    is_wide = np.tile(np.repeat(np.arange(side) % 4 == 1, side - 1), 4) & (not alike)
    spread = np.ones((2, len(is_wide))) if alike else rng.uniform(0.7, 1.3, (2, len(is_wide)))
    time, capacity = spread * np.where(is_wide, [[0.6], [2400]], [[1], [800]])
    row, column = np.divmod(rng.choice(side * (side - 1), zones, replace=False), side - 1)
    zone, gate = (
        np.tile(np.arange(zones), 2),
        np.append(corner[row, column], corner[row, column + 1]),
    )
    distance = np.abs(row[:, None] - row) + np.abs(column[:, None] - column)
    size = rng.lognormal(0, 0.5, zones)
    demand = (
        np.outer(size, size) * np.exp(-2 * distance / side) * rng.lognormal(0, 0.7, distance.shape)
    )
    demand *= (distance > 0) * load * capacity.sum() / (2 * np.sum(demand * distance))
    return {
        "tail": np.concatenate([starts, ends, zone, gate]),
        "head": np.concatenate([ends, starts, gate, zone]),
        "demand": demand,
        "free_flow": np.append(time, np.zeros(4 * zones)),
        "capacity": np.append(capacity, np.full(4 * zones, 9000.0)),
        "first_through": zones,
    }, np.vstack([np.c_[column + 0.5, row + 0.3], np.c_[np.divmod(np.arange(side**2), side)[::-1]]])


def nguyen_dupuis():
    """The network of Nguyen and Dupuis (1984), with its four zones first."""
    tail = [1, 1, 4, 4, 5, 5, 6, 6, 7, 7, 8, 9, 9, 10, 11, 11, 12, 12, 13]
    head = [5, 12, 5, 9, 6, 9, 7, 10, 8, 11, 2, 10, 13, 11, 2, 3, 6, 8, 3]
    capacity = [8, 4, 2, 8, 3.5, 4, 8, 2.5, 2.5, 3, 5.5, 5.5, 6, 7, 5, 3, 2, 4, 6]
    return {
        "tail": np.array(tail) - 1,
        "head": np.array(head) - 1,
        "demand": np.array([[0.0, 400, 800, 0], [0, 0, 0, 0], [0, 0, 0, 0], [0, 600, 200, 0]]),
        "free_flow": np.array([7.0, 9, 9, 12, 3, 9, 5, 13, 5, 9, 9, 10, 9, 6, 9, 8, 7, 14, 11]),
        "capacity": 100 * np.array(capacity),
    }


def days_of(demand, rng, shape, common=0.1, own=0.2):
    """Lognormal trips with these means. Each day has a factor for all pairs, and one for each."""
    noise = common * rng.normal(size=(*shape, 1, 1)) + own * rng.normal(size=shape + demand.shape)
    return demand * np.exp(noise - (common**2 + own**2) / 2)


def read_tntp(folder):
    """A network in the format of the Transportation Networks collection, with its known flows."""
    net, trips, flows = (next(Path(folder).glob(f"*_{k}.tntp")) for k in ("net", "trips", "flow"))
    links = np.loadtxt(net, comments=("<", "~", ";"), usecols=range(7))
    blocks = trips.read_text().split("Origin")[1:]
    demand = np.zeros((len(blocks), len(blocks)))
    for block in blocks:
        for destination, count in re.findall(r"(\d+)\s*:\s*([^;]+);", block):
            demand[int(block.split()[0]) - 1, int(destination) - 1] = float(count)
    return {
        "tail": links[:, 0].astype(int) - 1,
        "head": links[:, 1].astype(int) - 1,
        "demand": demand,
        "free_flow": links[:, 4],
        "capacity": links[:, 2],
        "b": links[:, 5],
        "power": links[:, 6],
        "first_through": int(re.search(r"THRU NODE>\s*(\d+)", net.read_text())[1]) - 1,
    }, np.loadtxt(flows, skiprows=1, usecols=2)
