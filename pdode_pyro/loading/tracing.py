"""Travel times and assignment ratios, read off the fronts of a loaded day. Times are in steps."""

import numpy as np
from numpy.typing import NDArray

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.compiled import compiled
from pdode_pyro.loading.layout import Layout, Routes

DEPARTURES_PER_INTERVAL = 4
SLOWEST_DISCHARGE = 0.02  # of capacity: below it a queue counts as stopped, and its wait is bounded by this rate
NEGLIGIBLE_RATIO = 1e-12


@compiled(error_model="numpy")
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


@compiled(error_model="numpy")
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


@compiled(error_model="numpy", fastmath={"contract"})
def path_times(routes: Routes, times: Floats, per_interval: int, path_time: Floats) -> None:
    """Fill (paths, intervals) ``path_time`` by following evenly spaced departures."""
    n = path_time.shape[1] * DEPARTURES_PER_INTERVAL
    last = times.shape[1] - 1.000001
    clock = np.empty((np.diff(routes.start).max() + 1, n))
    clock[0] = (np.arange(n) + 0.5) * per_interval / DEPARTURES_PER_INTERVAL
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


@compiled(error_model="numpy", fastmath={"contract"}, inline="always")
def _passed(
    pipes: Ints, first: int, depth: int, fronts: Floats, step: int, per_interval: int, scratch: Floats, passed: Floats
) -> None:
    """The share of each interval's departures that has crossed ``pipes[first:first + depth]`` by ``step``.

    This undoes the loader's own interpolation, pipe by pipe, so that the ratios reproduce its flows exactly.
    """
    side, low, high = 0, step, step
    scratch[0, step] = 1.0
    for d in range(depth - 1, -1, -1):
        a = pipes[first + d]
        new_low, new_high = int(max(fronts[a, low], 0.0)), int(max(fronts[a, high], 0.0)) + 1
        for k in range(new_low, new_high + 1):
            scratch[1 - side, np.uint64(k)] = 0.0
        for k in range(low, high + 1):
            weight, at = scratch[side, np.uint64(k)], max(fronts[a, np.uint64(k)], 0.0)
            whole = np.uint64(at)
            scratch[1 - side, whole] += weight * (1 - (at - whole))
            scratch[1 - side, whole + np.uint64(1)] += weight * (at - whole)
        side, low, high = 1 - side, new_low, new_high
        while scratch[side, high] < 1e-14:
            high -= 1
        while scratch[side, low] < 1e-14:
            low += 1
    for h in range(len(passed)):
        begin = h * per_interval
        if high <= begin or low >= begin + per_interval:
            passed[h] = 0.0 if high <= begin else 1.0
        else:
            total = 0.0
            for k in range(low, high + 1):
                total += scratch[side, k] * min(max(k - begin, 0), per_interval)
            passed[h] = total / per_interval


@compiled(error_model="numpy", fastmath={"contract"}, inline="always")
def _passed_roughly(
    pipes: Ints, first: int, depth: int, fronts: Floats, per_interval: int, clock: Floats, passed: Floats
) -> None:
    """Like `_passed` for the ends of all intervals, from when the vehicle that passes just then had set out."""
    intervals, last = passed.shape[1], fronts.shape[1] - 1.000001
    for edge in range(intervals):
        clock[edge] = (edge + 1) * per_interval
    for d in range(depth - 1, -1, -1):
        a = np.uint64(pipes[first + d])
        for edge in range(intervals):
            at = min(max(clock[edge], 0.0), last)
            k = np.uint32(at)
            clock[edge] = fronts[a, k] + (at - k) * (fronts[a, k + np.uint32(1)] - fronts[a, k])
    for edge in range(intervals):
        for h in range(intervals):
            passed[edge + 1, h] = min(max(clock[edge] / per_interval - h, 0.0), 1.0)


@compiled(error_model="numpy")
def trace_ratios(
    routes: Routes,
    fronts: Floats,
    row_of: Ints,
    per_interval: int,
    exact: bool,
    column_start: NDArray[np.int32],
    rows: NDArray[np.int32],
    ratios: Floats,
) -> bool:
    """Write the DAR in compressed-column form, paths in ``routes.order``. False if the arrays are too short.

    Args:
        fronts: (pipes, steps + 1).
        row_of: (pipes,) position among the wanted links, or -1.
        exact: allow for the mixing within a step, as the loader does. That costs ten times as much.
    """
    intervals = (len(column_start) - 1) // len(routes.order)
    longest = np.diff(routes.start).max()
    passed = np.zeros((longest, intervals + 1, intervals))
    scratch = np.zeros((2, intervals * per_interval + 2))
    wanted = np.empty(longest, np.int64)
    count = 0
    for i in range(len(routes.order)):
        first, end = routes.start[routes.order[i]], routes.start[routes.order[i] + 1]
        n_wanted = 0
        for depth in range(1, end - first):
            if row_of[routes.pipes[first + depth]] >= 0:
                wanted[n_wanted] = depth
                n_wanted += 1
                if depth >= routes.shared[i] and not exact:
                    _passed_roughly(routes.pipes, first, depth, fronts, per_interval, scratch[0], passed[depth])
                elif depth >= routes.shared[i]:
                    for edge in range(1, intervals + 1):
                        step = edge * per_interval
                        _passed(routes.pipes, first, depth, fronts, step, per_interval, scratch, passed[depth, edge])
        for h in range(intervals):
            if count + n_wanted * intervals > len(rows):
                return False
            for w in range(n_wanted):
                depth = wanted[w]
                for arrival in range(h, intervals):
                    ratio = passed[depth, arrival + 1, h] - passed[depth, arrival, h]
                    if ratio > NEGLIGIBLE_RATIO:
                        rows[count], ratios[count] = row_of[routes.pipes[first + depth]] * intervals + arrival, ratio
                        count += 1
                    if passed[depth, arrival + 1, h] == 1.0:
                        break
            column_start[i * intervals + h + 1] = count
    return True
