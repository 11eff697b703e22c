"""The two-link bottleneck of the paper's section 2."""

import numpy as np

from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.network.timegrid import TimeGrid
from pdode_pyro.scenarios.building import Link, Node, gmns_files, supply_from
from pdode_pyro.scenarios.synthetic import Scenario, make_scenario

_NODES = (Node("1", 0, 0, "origin"), Node("2", 1, 0), Node("3", 2, 0, "destination"))
_LINKS = (
    Link("approach", "1", "2", 0.5, 3, 60, 2000, "freeway"),
    Link("bottleneck", "2", "3", 0.5, 1, 60, 2000, "freeway"),
)


def bottleneck(
    seed: int = 0,
    *,
    days: int = 100,
    mean: float = 2000.0,
    sd: float = 200.0,
    intervals: int = 4,
    noise: float = 5.0,
    travel_times: bool = False,
    truth_days: int | None = None,
) -> Scenario:
    """One OD pair meets a capacity of 2,000 veh/h, and is counted only past it, in 15-minute intervals from 07:00.

    Args:
        mean, sd: of each interval's demand, as a rate in vehicles per hour.
        noise: variance of the counter's error, in vehicles per interval squared.
        travel_times: record them on both links.
    """
    files = gmns_files("bottleneck", _NODES, _LINKS)
    grid = TimeGrid(start=7 * 3600, interval=900, reported=intervals)
    hours = np.full((1, intervals), grid.interval / 3600)
    return make_scenario(
        supply_from(files, [("origin", "destination")], paths=1, seed=seed),
        files,
        grid,
        DemandDistribution(mean * hours, sd * hours),
        days=days,
        counters=["bottleneck"],
        noise=noise,
        travel_times="all" if travel_times else "none",
        truth_days=truth_days,
    )
