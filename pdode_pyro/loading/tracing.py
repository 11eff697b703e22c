"""Travel times, read off the fronts of a loaded day. Times are in steps."""

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.compiled import inner
from pdode_pyro.loading.layout import Layout, Routes

DEPARTURES_PER_INTERVAL = 4
SLOWEST_DISCHARGE = 0.02  # of capacity: below it a queue counts as stopped, and its wait is bounded by this rate


@inner(_nrt=False)
def crossing_times(
    net: Layout, capacity: Floats, entered: Floats, left: Floats, front: Floats, steps: int, recent: int, times: Floats
) -> bool:
    """Fill ``times`` (pipes, entry steps) and return whether some queue stood still in the ``recent`` last steps.

    Traffic that had not left after ``steps`` is taken to leave at the pipe's recent rate.
    """
    gridlocked = False
    recent = min(recent, steps)
    for a in range(len(net.lag)):
        rate = capacity[a]
        if front[steps, a] < steps - net.lag[a] - 1e-6:
            rate = (left[steps, a] - left[steps - recent, a]) / recent
            # Connectors have dummy capacities, so the bound also looks at what the pipe has carried.
            slowest = SLOWEST_DISCHARGE * min(capacity[a], entered[steps, a] / steps) + 1e-12
            if rate < slowest and entered[steps - recent, a] - left[steps, a] > 1.0:
                gridlocked = gridlocked or front[steps, a] < steps - net.lag[a] - recent
            rate = max(rate, slowest)
        k = 0
        for entry in range(times.shape[1]):
            while k < steps and front[k + 1, a] < entry:
                k += 1
            if k < steps:
                span = front[k + 1, a] - front[k, a]
                leaves = k + ((entry - front[k, a]) / span if span > 0 else 0.0)
            else:
                leaves = max(entry + net.lag[a], steps + (entered[min(entry, steps), a] - left[steps, a]) / rate)
            times[a, entry] = max(leaves - entry - net.padding[a], 0.0)
    return gridlocked


@inner(_nrt=False)
def link_summary(entered: Floats, times: Floats, per_interval: int, inflow: Floats, link_time: Floats) -> None:
    """Fill (links, intervals) ``inflow``, and ``link_time``, the mean over the vehicles that enter."""
    for a in range(inflow.shape[0]):
        for h in range(inflow.shape[1]):
            total, weight = 0.0, 0.0
            for k in range(h * per_interval, (h + 1) * per_interval):
                vehicles = entered[k + 1, a] - entered[k, a] + 1e-9
                total += vehicles * (times[a, k] + times[a, k + 1]) / 2
                weight += vehicles
            inflow[a, h] = entered[(h + 1) * per_interval, a] - entered[h * per_interval, a]
            link_time[a, h] = total / weight


@inner(_nrt=False, fastmath={"contract"})
def path_times(routes: Routes, times: Floats, per_interval: int, clock: Floats, path_time: Floats) -> None:
    """Fill (paths, intervals) ``path_time`` by following evenly spaced departures.

    Args:
        clock: (longest + 1, departures) scratch.
    """
    n = path_time.shape[1] * DEPARTURES_PER_INTERVAL
    last = times.shape[1] - 1.000001
    for s in range(n):
        clock[0, s] = (s + 0.5) * per_interval / DEPARTURES_PER_INTERVAL
    for i in range(len(routes.order)):
        path = routes.order[i]
        length = routes.start[path + 1] - routes.start[path]
        for depth in range(routes.shared[i], length):
            a = routes.pipes[routes.start[path] + depth]
            for s in range(n):
                at = min(clock[depth, s], last)
                k = np.uint64(at)
                low = times[a, k]
                clock[depth + 1, s] = clock[depth, s] + low + (at - k) * (times[a, k + np.uint64(1)] - low)
        for h in range(path_time.shape[1]):
            total = 0.0
            for s in range(h * DEPARTURES_PER_INTERVAL, (h + 1) * DEPARTURES_PER_INTERVAL):
                total += clock[length, s] - clock[0, s]
            path_time[path, h] = total / DEPARTURES_PER_INTERVAL
