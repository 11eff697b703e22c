"""Routes that congestion makes attractive."""

from collections.abc import Callable

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.equilibrium import Traffic, equilibrate
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.routing import quickest_routes

SAVING = 0.1  # share of the time on a pair's best route that a new one must save
FEWEST_TRIPS = 0.02  # share of trips that must gain for another round to be worth its cost


def with_attractive_routes(
    traffic: Traffic, demand: Floats, rounds: int, rebuild: Callable[[PathSet], Traffic]
) -> Traffic:
    """Give each pair up to ``rounds`` more routes, around the queues that (pairs, intervals) ``demand`` causes.

    The quickest routes at free flow tend to share their bottlenecks, so on their own they can lock a network that
    drivers would keep moving. Each round loads the demand and offers the quickest route under the times it found.
    """
    trips, times = demand.sum(1), None
    for _ in range(rounds):
        paths, loading = traffic.paths, equilibrate(traffic, demand[None], tolerance=0.02, iterations=6).loading
        # Half of the earlier rounds' delay is remembered, or new routes would lead back into the queues just avoided.
        latest = np.minimum(loading.link_time[0], traffic.network.free_time[:, None] + traffic.grid.interval).mean(1)
        times = latest if times is None else (times + latest) / 2
        offered = quickest_routes(traffic.network, paths.pairs, times)
        gains = offered.total(times) < (1 - SAVING) * np.minimum.reduceat(paths.total(times), paths.first_of_pair)
        if trips[gains].sum() < FEWEST_TRIPS * trips.sum():
            break
        routes: list[list[list[int]]] = [[] for _ in paths.pairs]
        for path, pair in enumerate(paths.pair):
            routes[pair].append(paths.route(path).tolist())
        for pair in np.flatnonzero(gains).tolist():
            routes[pair].append(offered.route(pair).tolist())
        traffic = rebuild(PathSet.from_routes(paths.pairs, routes))
    return traffic
