"""A one-way freeway with ramps and a lane drop, through a morning peak.

              A      B      C      D      E      F
              ↓      ↑      ↓      ↑      ↓      ↑
    west ─ m1 ┴─ m2 ─┴─ m3 ─┴─ m4 ─┴─ m5 ─┴─ m6 ─┴─ m7 → east

Sections m1 to m5 have four lanes, and m6 and m7 three.
"""

import numpy as np

from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.network.timegrid import TimeGrid
from pdode_pyro.scenarios.building import Link, Node, gmns_files, supply_from, triangle
from pdode_pyro.scenarios.synthetic import Counters, Scenario, make_scenario

_LANES = (4, 4, 4, 4, 4, 3, 3)
_RAMPS = "ABCDEF"
_COUNTERS = ("m1", "m4", "m7", "on-A", "off-B", "on-C", "off-D", "on-E", "off-F")

# Vehicles per hour at each origin's own peak, and the 15-minute interval of that peak, counted from 05:30.
_PEAK_FLOWS = {
    "west": {"B": 600, "D": 700, "F": 500, "east": 3400},
    "A": {"B": 100, "D": 200, "F": 150, "east": 650},
    "C": {"D": 150, "F": 200, "east": 650},
    "E": {"F": 150, "east": 750},
}
_PEAK_AT = {"west": 7, "A": 8, "C": 8, "E": 9}


def corridor(
    seed: int = 0,
    *,
    days: int = 20,
    counters: Counters = _COUNTERS,
    noise: float = 25.0,
    travel_times: bool = False,
    scale: float = 1.0,
    truth_days: int | None = None,
) -> Scenario:
    """13 OD pairs on 7 miles, reported from 06:00 to 09:00 in 15-minute intervals, with traffic from 05:30.

    The variance of demand is its mean, as in a Poisson count, plus the square of 6% of the mean.

    Args:
        counters: link ids, or a number of links to draw at random. By default all ramps and three sections.
        noise: variance of a counter's error.
        travel_times: record them on every link.
        scale: multiplies the mean demand.
    """
    files = _network_files()
    grid = TimeGrid(start=6 * 3600, interval=900, reported=12, warmup=2)
    pairs = [(origin, destination) for origin, flows in _PEAK_FLOWS.items() for destination in flows]
    hourly = np.array([_PEAK_FLOWS[o][d] * triangle(grid.total, _PEAK_AT[o], edge=0.45) for o, d in pairs])
    mean = scale * hourly * grid.interval / 3600
    return make_scenario(
        supply_from(files, pairs, paths=1, seed=seed),
        files,
        grid,
        DemandDistribution(mean, np.sqrt(mean + (0.06 * mean) ** 2)),
        days=days,
        counters=counters,
        noise=noise,
        travel_times="all" if travel_times else "none",
        truth_days=truth_days,
    )


def _network_files() -> dict[str, bytes]:
    ends = {0: "west", len(_LANES): "east"}
    nodes = [Node(f"n{k}", k, 0, ends.get(k, "")) for k in range(len(_LANES) + 1)]
    links = [Link(f"m{k + 1}", f"n{k}", f"n{k + 1}", 1, lanes, 65, 2000, "freeway") for k, lanes in enumerate(_LANES)]
    for k, zone in enumerate(_RAMPS, start=1):
        nodes.append(Node(zone, k, 0.25, zone))
        name, tail, head = (f"on-{zone}", zone, f"n{k}") if zone in _PEAK_FLOWS else (f"off-{zone}", f"n{k}", zone)
        links.append(Link(name, tail, head, 0.25, 1, 35, 1800, "ramp"))
    return gmns_files("corridor", nodes, links)
