"""The smallest case in which mean counts cannot give the OD matrix. It has no queues, and fits in seconds."""

import numpy as np

from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.network.timegrid import TimeGrid
from pdode_pyro.scenarios.building import Link, Node, gmns_files, supply_from, triangle
from pdode_pyro.scenarios.synthetic import Scenario, make_scenario

_NODES = (
    *(Node("1", 0, 1, "A"), Node("2", 0, -1, "B")),
    *(Node("3", 1, 0), Node("4", 2, 0)),
    *(Node("5", 3, 1, "C"), Node("6", 3, -1, "D")),
)
_LINKS = (
    Link("from_A", "1", "3", 0.5, 2, 30, 1800, "arterial"),
    Link("from_B", "2", "3", 0.5, 2, 30, 1800, "arterial"),
    Link("bridge", "3", "4", 0.5, 3, 30, 1800, "arterial"),
    Link("to_C", "4", "5", 0.5, 2, 30, 1800, "arterial"),
    Link("to_D", "4", "6", 0.5, 2, 30, 1800, "arterial"),
)
_PEAK = {("A", "C"): 180.0, ("A", "D"): 70.0, ("B", "C"): 50.0, ("B", "D"): 120.0}  # vehicles per interval


def crossing(seed: int = 0, *, days: int = 40, noise: float = 5.0, truth_days: int | None = None) -> Scenario:
    """Two origins reach two destinations over one bridge, in three 15-minute intervals from 07:30.

    Every link is counted. Each cell's variance over days is 1.5 times its mean.

    Args:
        noise: variance of a counter's error, in vehicles per interval squared.
    """
    files = gmns_files("crossing", _NODES, _LINKS)
    mean = np.outer(list(_PEAK.values()), triangle(3, 1, 0.7))
    return make_scenario(
        supply_from(files, list(_PEAK), paths=1, seed=seed),
        files,
        TimeGrid(start=7 * 3600 + 1800, interval=900, reported=3),
        DemandDistribution(mean, np.sqrt(1.5 * mean)),
        days=days,
        counters=None,
        noise=noise,
        travel_times="none",
        truth_days=truth_days,
    )
