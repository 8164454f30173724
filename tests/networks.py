"""The traffic network of Nguyen and Dupuis (1984), and days of demand for any network."""

import numpy as np

from bench import networks
from tests.helpers import read_shared

N = 30  # Intervals are compiled once for each number of scenarios.
ND = networks.nguyen_dupuis()


def days(network, seed=0, n=N):
    return network | {
        "demand": networks.days_of(network["demand"], np.random.default_rng(seed), (n,))
    }


def one_pair(trips, zones=2):
    demand = np.zeros((*np.shape(trips), zones, zones))
    demand[..., 0, 1] = trips
    return demand


def nguyen_dupuis(form):
    """The certain arguments of `models.traffic`, the free-flow times, and the link flows."""
    data = read_shared("data/nguyen_dupuis.json")
    links, paths = data["links"], data["paths"]
    free_flow, slope, capacity = (
        np.array([link[key] for link in links]) for key in ("free_flow_time", "slope", "capacity")
    )
    ends = [(pair["origin"], pair["destination"]) for pair in data["od"]]
    network = {
        "incidence": np.array(
            [[link["id"] in path["link_ids"] for path in paths] for link in links]
        ),
        "pairs": [ends.index((path["origin"], path["destination"])) for path in paths],
        "demand": [pair["demand"] for pair in data["od"]],
        "congestion": slope if form == "linear" else 0.15 * free_flow / capacity**4,
        "power": 1 if form == "linear" else 4,
    }
    return network, free_flow, np.array(data["equilibrium"][form]["link_flows"])
