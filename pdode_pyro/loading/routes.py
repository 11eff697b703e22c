"""Routes that congestion makes attractive."""

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.equilibrium import Traffic
from pdode_pyro.loading.static import assign
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.routing import quickest_routes

ROUNDS = 8
SAVING = 0.05  # share of the time on a pair's best route that a new one must save
FEWEST_TRIPS = 0.005  # share of trips that must gain for another round to be worth its cost
LEAST_SHARE = 0.01  # of its pair's trips that a new route must carry in the end


def with_attractive_routes(traffic: Traffic, demand: Floats, most: int) -> PathSet:
    """The paths with up to ``most`` more for each pair, around the queues that (pairs, intervals) ``demand`` causes.

    The quickest routes at free flow tend to share their bottlenecks, so on their own they can lock a network that
    drivers would keep moving. Each round assigns the busiest interval and offers the quickest route under its times.
    Where no route is added, the result is the very same object.
    """
    if not most:
        return traffic.paths
    network, paths, peak = traffic.network, traffic.paths, demand[:, [demand.sum(0).argmax()]] / traffic.grid.interval
    found = assign(network, paths, traffic.choice, peak)
    if not found.overloaded:
        return traffic.paths
    routes: list[list[list[int]]] = [[] for _ in paths.pairs]
    for path, pair in enumerate(paths.pair):
        routes[pair].append(paths.route(path).tolist())
    given = np.bincount(paths.pair)
    for _ in range(ROUNDS):
        times = found.link_time[:, 0]
        offered = quickest_routes(network, paths.pairs, times)
        gains = offered.total(times) < (1 - SAVING) * np.minimum.reduceat(paths.total(times), paths.first_of_pair)
        if peak[gains].sum() < FEWEST_TRIPS * peak.sum():
            break
        for pair in np.flatnonzero(gains).tolist():
            routes[pair].append(offered.route(pair).tolist())
        paths = PathSet.from_routes(paths.pairs, routes)
        found = assign(network, paths, traffic.choice, peak)
    for pair, shares in enumerate(np.split(found.shares[:, 0], paths.first_of_pair[1:])):
        added = given[pair] + np.argsort(-shares[given[pair] :], kind="stable")[:most]
        routes[pair][given[pair] :] = [routes[pair][k] for k in added if shares[k] >= LEAST_SHARE]
    return traffic.paths if sum(map(len, routes)) == given.sum() else PathSet.from_routes(paths.pairs, routes)
