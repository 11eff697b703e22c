"""CPU time and peak memory of an SVI fit at one and ten times the days, the intervals and the OD pairs.

The network is a one-way road without queues, with a zone at every junction and a counter on every section.
"""

import multiprocessing
import resource
import time

import numpy as np
import pandas as pd

import pdode_pyro as pdode

ZONES, BASE = 46, {"days": 10, "intervals": 9, "pairs": 100}


def road(days: int, intervals: int, pairs: int) -> pdode.Problem:
    rng, k = np.random.default_rng(0), np.arange(ZONES)
    nodes = pd.DataFrame({"node_id": k, "x_coord": k, "y_coord": 0, "zone_id": k, "node_type": "intersection"})
    links = pd.DataFrame({"link_id": k[1:], "from_node_id": k[:-1], "to_node_id": k[1:], "directed": True})
    links = links.assign(length=0.3, lanes=4, free_speed=108.0, capacity=1e5)
    origin, destination = rng.permutation(np.column_stack(np.triu_indices(ZONES, 1)))[:pairs].T
    mean = rng.lognormal(1.5, 0.7, (pairs, 1)) * (1.5 + np.sin(np.arange(intervals) / 4))
    demand = rng.poisson(mean, (days, pairs, intervals))
    counts = np.zeros((days, ZONES - 1, intervals))
    for pair in range(pairs):
        for link in range(origin[pair], destination[pair]):
            late = (link - origin[pair]) * 10 / 900  # share of an interval's trips that reach the link in the next
            counts[:, link] += (1 - late) * demand[:, pair]
            counts[:, link, 1:] += late * demand[:, pair, :-1]
    day, link, interval = np.indices(counts.shape).reshape(3, -1)
    when = pd.Timestamp("2026-01-05") + pd.to_timedelta(day * 86400 + interval * 900, unit="s")
    table = pd.DataFrame({"link_id": link + 1, "timestamp": when, "count": counts.ravel().round()})
    wanted = pd.DataFrame({"o_zone_id": origin, "d_zone_id": destination})
    return pdode.build_problem(
        nodes=nodes, links=links, counts=table, od_pairs=wanted, paths=1, warmup="0s", days="all"
    )


def measure(size: dict[str, int]) -> tuple[float, float]:
    """CPU seconds, and peak memory in GB, in a process of its own."""
    pdode.fit(road(3, 2, 3), iterations=1)  # imports and compiles
    problem, began = road(**size), time.process_time()
    pdode.fit(problem)
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    sizes = [BASE, *(BASE | {name: 10 * value} for name, value in BASE.items())]
    print("| Days | Intervals | Pairs | CPU seconds | Ratio | Peak GB | Ratio |\n" + "| --- " * 7 + "|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        base = None
        for size, (seconds, memory) in zip(sizes, pool.imap(measure, sizes), strict=True):
            base = base or (seconds, memory)
            cells = [
                *size.values(),
                f"{seconds:.0f}",
                f"{seconds / base[0]:.1f}",
                f"{memory:.2f}",
                f"{memory / base[1]:.1f}",
            ]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
