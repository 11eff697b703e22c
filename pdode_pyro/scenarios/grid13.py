"""The paper's small network: 13 nodes, 27 links, 3 OD pairs and 29 paths, rebuilt from its description.

     1 →  2 ↔  3 ↔  4
          ↕    ↕    ↕
     5 →  6 ↔  7 →  8 → 9
          ↕    ↕    ↕
    10 → 11 ↔ 12 ↔ 13

The paper only plots its demand, so the triangular profiles here are this package's own.
"""

import numpy as np

from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.network.timegrid import TimeGrid
from pdode_pyro.scenarios.building import Link, Node, gmns_files, supply_from, triangle
from pdode_pyro.scenarios.synthetic import Counters, Scenario, make_scenario

_ROWS = ((1, 2, 3, 4), (5, 6, 7, 8, 9), (10, 11, 12, 13))
_CONNECTORS = ((1, 2), (5, 6), (10, 11), (8, 9))
_STREETS = ((2, 3), (2, 6), (3, 4), (3, 7), (4, 8), (6, 7), (6, 11), (7, 8), (7, 12), (8, 13), (11, 12), (12, 13))
_ZONES = (1, 5, 10, 9)

# Per origin: peak mean in vehicles per interval, and the interval of the peak.
_PEAKS = {"1": (110.0, 4), "5": (135.0, 5), "10": (90.0, 3)}


def grid13(
    seed: int = 0,
    *,
    days: int = 100,
    counters: Counters = 12,
    noise: float = 5.0,
    travel_times: bool = False,
    scale: float = 1.0,
    truth_days: int | None = None,
) -> Scenario:
    """Ten intervals of 100 s from 07:00, with logit choice at 0.1 per second.

    Args:
        seed: draws the free speeds from 20-45 mph, the counted links, the days and the noise.
        counters: a number of links to draw at random, or their ids. Links 1 to 3 leave the origins.
        noise: variance of a counter's error.
        travel_times: record them on every link.
        scale: multiplies the mean and sd of demand.
    """
    files = _network_files(np.random.default_rng([seed, 2]))
    grid = TimeGrid(start=7 * 3600, interval=100, reported=10)
    mean = np.array([peak * triangle(grid.total, at, edge=0.2) for peak, at in _PEAKS.values()])
    # The sd peaks an interval before the mean, so that it cannot be read off the mean.
    sd = np.array([0.13 * peak * triangle(grid.total, at - 1, edge=0.2) for peak, at in _PEAKS.values()])
    return make_scenario(
        supply_from(files, [(origin, "9") for origin in _PEAKS], paths=10, theta=0.1, seed=seed),
        files,
        grid,
        DemandDistribution(scale * mean, scale * sd),
        days=days,
        counters=counters,
        noise=noise,
        travel_times="all" if travel_times else "none",
        truth_days=truth_days,
    )


def example() -> Scenario:
    """The case of ``pdode demo`` and models/grid13: counters on two origins' connectors and on ten roads."""
    return grid13(counters=["1", "2", "5", "7", "11", "13", "15", "18", "19", "21", "24", "26"])


def _network_files(rng: np.random.Generator) -> dict[str, bytes]:
    nodes = [
        Node(str(node), x, 2 - row, str(node) if node in _ZONES else "")
        for row, of_row in enumerate(_ROWS)
        for x, node in enumerate(of_row)
    ]
    roads = [road for a, b in _STREETS for road in ((a, b), (b, a)) if road != (8, 7)]
    speeds = rng.uniform(20, 45, len(roads)).round(1)
    links = [
        Link(str(k), str(a), str(b), 0.05, 2, 36, 99999, "connector", jam_density=99999)
        for k, (a, b) in enumerate(_CONNECTORS, start=1)
    ] + [
        Link(str(k), str(a), str(b), 0.5, 2, speed, 2000, "arterial")
        for k, ((a, b), speed) in enumerate(zip(roads, speeds, strict=True), start=len(_CONNECTORS) + 1)
    ]
    return gmns_files("grid13", nodes, links)
