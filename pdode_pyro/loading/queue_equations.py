"""The tangent equations of one day's queues, compiled. Times are in steps.

When a loading changes a little, the traffic that has left a pipe by some time changes in two ways: with the departures
that it is made of, and because the queues on the way have let out more or less of it. The second is the unknown, the
*advance* of each queue in vehicles. It is zero in free flow, and is solved for at a few *knots* in each interval.

Each knot has one equation, from what holds the queue there: its own exit, or the capacity or the storage of the link
ahead, which it may share with other queues. All of them are about *spans*: the change in the traffic that enters a
pipe between two times.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.compiled import compiled, inner
from pdode_pyro.loading.layout import Layout, Prefixes
from pdode_pyro.loading.loader import Day
from pdode_pyro.loading.transmission import OWN_EXIT

WINDOW = 1.5  # steps on either side over which a flow is measured; the loader mixes traffic within one
AT_CAPACITY = 1 - 1e-6


class Knots(NamedTuple):
    """The unknowns, and the advance of every pipe at every step as a mix of two of them."""

    pipe: Ints  # (knots,)
    step: Ints  # (knots,)
    since: Ints  # (knots,) the last knot's step, or the last step without a queue if that is later
    before: Ints  # (steps + 1, pipes) a knot, or -1
    after: Ints
    weight: Floats  # (steps + 1, pipes) of ``after``
    anywhere: Bools  # (pipes,) whether it has a knot
    first: Ints  # (steps + 2,) the knots are in the order of their steps, and this is the first of each


@inner(forceinline=True, _nrt=False)
def _at(curves: Floats, pipe: int, time: float) -> float:
    time = min(max(time, 0.0), len(curves) - 1.000001)
    k, a = np.uint32(time), np.uint64(pipe)
    return float(curves[k, a] + (time - k) * (curves[k + np.uint32(1), a] - curves[k, a]))


@inner(_nrt=False)
def _add_advance(knots: Knots, pipe: int, time: float, scale: float, row: Floats) -> None:
    time = min(max(time, 0.0), len(knots.weight) - 1.000001)
    for k in range(int(time), int(time) + 2):
        share = scale * (1 - abs(time - k))
        if knots.before[k, pipe] >= 0:
            row[knots.before[k, pipe]] += share * (1 - knots.weight[k, pipe])
        if knots.after[k, pipe] >= 0:
            row[knots.after[k, pipe]] += share * knots.weight[k, pipe]


@compiled()
def knot_equations(net: Layout, day: Day, knots: Knots, intervals: int) -> tuple[Floats, Floats, Floats]:
    """Each knot's equation: own terms × advances + its spans + capacity terms × changes of log capacity = 0.

    Returns the (knots, knots) own terms, the spans as rows of (knot, pipe, from, to, weight), and the capacity terms
    as rows of (knot, link × intervals + interval, weight).
    """
    n, limits = len(knots.pipe), day.limits
    own, spans, by_capacity = np.zeros((n, n)), np.zeros((4 * n, 5)), np.zeros((2 * n, 3))
    for q in range(n):
        a, k, since = knots.pipe[q], knots.step[q], knots.since[q]
        b, period = day.held_by[k - 1, a], limits.period[k - 1]
        # Of the queues that wait for one link, the longest speaks for that link. Each other keeps its share.
        leader, earliest = q, since
        for r in range(knots.first[k], knots.first[k + 1]):
            if b != OWN_EXIT and day.held_by[k - 1, knots.pipe[r]] == b:
                earliest, c, d = min(earliest, knots.since[r]), knots.pipe[r], knots.pipe[leader]
                mine, best = day.front[k, c] + net.lag[c], day.front[k, d] + net.lag[d]
                if mine < best or (mine == best and r < leader):
                    leader = r
        for part in range(4):
            spans[4 * q + part, 0], by_capacity[2 * q + part // 2, 0] = q, q
        if b == OWN_EXIT or leader != q:
            since = max(since, knots.since[leader])
            out = day.left[k, a] - day.left[since, a]
            for side in range(1 if b == OWN_EXIT else 2):
                c, scale = (a, 1.0) if side == 0 else (knots.pipe[leader], -1.0)
                passed = day.left[k, c] - day.left[since, c]
                scale *= out / max(passed, 1e-9)
                ready = _at(day.entered, c, k - net.lag[c]) - day.left[k - 1, c]
                if ready >= limits.leaving[period, c] * AT_CAPACITY:
                    by_capacity[2 * q + side, 1] = net.link[c] * intervals + limits.interval[period]
                    by_capacity[2 * q + side, 2] = -scale * passed
                else:  # it claims room by what it has ready, and so by the length of its queue
                    span = spans[4 * q + 2 + side]
                    span[1], span[2], span[3], span[4] = c, day.front[k, c], k - net.lag[c], -scale * passed / ready
                    _add_advance(knots, c, k, scale * passed / ready, own[q])
                    scale *= 1 - (day.left[k, c] - day.left[k - 1, c]) / ready
                span = spans[4 * q + side]
                span[1], span[2], span[3], span[4] = c, day.front[since, c], day.front[k, c], scale
                _add_advance(knots, c, k, scale, own[q])
                _add_advance(knots, c, since, -scale, own[q])
            continue
        span, term = spans[4 * q], by_capacity[2 * q]
        span[1], span[3], span[4], term[1] = b, k, 1.0, b * intervals + limits.interval[period]
        if day.entered[k, b] - day.entered[k - 1, b] >= limits.entering[period, b] * AT_CAPACITY:
            span[2], term[2] = earliest, day.entered[earliest, b] - day.entered[k, b]
        else:
            freed = k - limits.wave_lag[b]
            span[2], term[2] = _at(day.front, b, freed), -limits.storage[b]
            widest = 0
            for other in range(len(limits.interval)):
                widest = other if limits.entering[other, b] > limits.entering[widest, b] else widest
            term[1] = b * intervals + limits.interval[widest]
            _add_advance(knots, b, freed, -1.0, own[q])
            if limits.wave_lag[b] > 1:  # more capacity gives a faster wave, and not more storage
                rate = (_at(day.left, b, freed + WINDOW) - _at(day.left, b, freed - WINDOW)) / (2 * WINDOW)
                term[2] = -rate * (limits.wave_lag[b] + net.lag[b])
    return own, spans, by_capacity


@inner(_nrt=False)
def _mix_of_advances(
    tree: Prefixes,
    day: Day,
    knots: Knots,
    departed: Floats,
    per_interval: int,
    pipe: int,
    time: float,
    found: Floats,
    mix: Floats,
) -> float:
    """Fill (knots,) ``mix`` with what each advance adds to the traffic that has entered a pipe, up to the factor
    that is returned. ``found`` is scratch."""
    total = 0.0
    for q in range(len(mix)):
        mix[q] = 0.0
    for prefix in range(tree.start[pipe], tree.start[pipe + 1]):
        early, middle, late, queues = time - WINDOW, time, time + WINDOW, 0
        above = tree.parent[prefix]
        while above >= 0:
            a, k = np.uint64(tree.pipe[np.uint64(above)]), min(max(int(middle), 0), len(day.left) - 2)
            if knots.anywhere[a] and max(knots.before[k, a], knots.after[k + 1, a], knots.before[k + 1, a]) >= 0:
                outflow = _at(day.left, a, late) - _at(day.left, a, early)
                found[queues, 0], found[queues, 1], found[queues, 2] = a, middle, outflow + 1e-9
                queues += 1
            early, middle, late = _at(day.front, a, early), _at(day.front, a, middle), _at(day.front, a, late)
            above = tree.parent[np.uint64(above)]
        vehicles = _at(departed, prefix, late / per_interval) - _at(departed, prefix, early / per_interval)
        total += vehicles
        for i in range(queues):
            _add_advance(knots, int(found[i, 0]), found[i, 1], vehicles / found[i, 2], mix)
    return (_at(day.entered, pipe, time + WINDOW) - _at(day.entered, pipe, time - WINDOW)) / (total + 1e-9)  # type: ignore[no-any-return]


@compiled()
def through_queues(
    tree: Prefixes,
    day: Day,
    knots: Knots,
    departed: Floats,
    per_interval: int,
    behind: Bools,
    spans: Floats,
    out: Floats,
) -> None:
    """Add to ``out`` (rows, knots) what the advances upstream do to each span of (row, pipe, from, to, weight).

    The vehicles that a queue lets out early have the mix of routes of those that are leaving it just then.

    Args:
        departed: (intervals + 1, prefixes) cumulative vehicles.
        behind: (pipes,) whether any route meets a queue before each.
    """
    mix, found = np.zeros(out.shape[1]), np.empty((len(tree.start), 3))
    known_pipe, known_time, scale = -1, 0.0, 0.0
    for span in spans:
        pipe = int(span[1])
        for end in range(2 if span[4] and behind[pipe] else 0):
            time = span[2 + end]
            if pipe != known_pipe or time != known_time:  # one span often begins where the last has ended
                known_pipe, known_time = pipe, time
                scale = _mix_of_advances(tree, day, knots, departed, per_interval, pipe, time, found, mix)
            row, weight = out[int(span[0])], (2 * end - 1) * span[4] * scale
            for q in range(len(mix)):
                row[q] += weight * mix[q]


@compiled()
def through_departures(
    tree: Prefixes, order: Ints, day: Day, per_interval: int, intervals: int, spans: Floats
) -> tuple[NDArray[np.int32], NDArray[np.int32], Floats]:
    """What one more vehicle of each path and interval adds to each span, as rows, columns and values."""
    size = 0
    for span in spans:
        for prefix in range(tree.start[int(span[1])], tree.start[int(span[1]) + 1] if span[4] else 0):
            size += 2 * (tree.last[prefix] - tree.first[prefix])
    while True:
        rows, columns, values, n = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size), 0
        for span in spans:
            for prefix in range(tree.start[int(span[1])], tree.start[int(span[1]) + 1] if span[4] else 0):
                early, late, above = span[2], span[3], tree.parent[prefix]
                while above >= 0:
                    early, late = _at(day.front, tree.pipe[above], early), _at(day.front, tree.pipe[above], late)
                    above = tree.parent[above]
                early, late = max(early / per_interval, 0.0), min(late / per_interval, intervals)
                for h in range(int(early), int(np.ceil(late))):
                    for i in range(tree.first[prefix], tree.last[prefix]):
                        if n < size:
                            rows[n], columns[n] = span[0], order[i] * intervals + h
                            values[n] = span[4] * (min(late, h + 1) - max(early, h))
                        n += 1
        if n <= size:
            return rows[:n], columns[:n], values[:n]
        size = n
