"""The dynamic assignment ratios, read off the fronts of a loaded day. Times are in steps."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats, Indices, Ints
from pdode_pyro.compiled import compiled, inner
from pdode_pyro.loading.layout import Routes

NEGLIGIBLE_RATIO = 1e-12
ONE = np.uint64(1)  # keeps an index unsigned


class Crossings(NamedTuple):
    """The distinct beginnings of routes that end on entering one of some links, in the order of those links.

    Seen backwards from a link they make a tree, whose root is node 0 and whose other nodes are numbered as they come.
    """

    links: Ints
    ends: Ints  # (crossings, 3) where each one's pipes begin in `Routes.pipes`, how many they are, and which link
    branches: Ints  # (crossings, 2) the node where each leaves the tree so far, and how many pipes it has beyond
    nodes: int  # in the largest tree
    start: Ints  # (paths + 1,) delimits each path's run of ``of_paths``
    of_paths: Indices
    uses: Ints  # (crossings,) how many paths make each

    @classmethod
    def of(cls, routes: Routes, n_pipes: int, links: Ints) -> "Crossings":
        row_of = np.full(n_pipes, -1)
        row_of[links] = np.arange(len(links))
        start = np.append(0, np.add.reduceat(row_of[routes.pipes] >= 0, routes.start[:-1], dtype=np.int64).cumsum())
        of_paths, ends = np.empty(start[-1], np.int32), np.empty((start[-1], 3), np.int64)
        n = _find_crossings(routes, row_of, start, of_paths, np.empty(routes.longest, np.int32), ends)
        order = np.argsort(ends[:n, 2], kind="stable")
        ends, of_paths, branches = ends[order], np.argsort(order).astype(np.int32)[of_paths], np.empty((n, 2), np.int64)
        tree = np.empty((int(np.bincount(ends[:, 2], ends[:, 1], 1).max()) + 1, 3), np.int64)
        nodes = _grow_trees(routes.pipes, ends, tree, branches)
        return cls(links.copy(), ends, branches, nodes, start, of_paths, np.bincount(of_paths, minlength=n))


def trace_ratios(
    routes: Routes, crossings: Crossings, fronts: Floats, per_interval: int, exact: bool
) -> sparse.csc_array:
    """(links × intervals, paths × intervals) from (pipes, steps + 1) fronts.

    Args:
        exact: allow for the mixing within a step, as the loader does. That costs ten times as much.
    """
    intervals, ends = (fronts.shape[1] - 1) // per_interval, crossings.ends
    size = (3 * len(ends) + 3) * intervals
    while True:
        first, rows, ratios = np.zeros(len(ends) * intervals + 1, np.int32), np.empty(size, np.int32), np.empty(size)
        passed = np.zeros((intervals + 1, intervals))
        scratch = np.zeros((2, fronts.shape[1] + 1) if exact else (crossings.nodes, intervals))
        if _at_crossings(
            routes.pipes, ends, crossings.branches, fronts, per_interval, exact, passed, scratch, first, rows, ratios
        ):
            break
        size *= 2
    size = np.diff(first[::intervals]) @ crossings.uses
    values, indices = np.empty(size + 2), np.empty(size + 2, np.int32)
    columns = np.zeros(len(routes.order) * intervals + 1, np.int32)
    _by_path(crossings.start, crossings.of_paths, first, rows, ratios, values, indices, columns)
    shape = len(crossings.links) * intervals, len(columns) - 1
    return sparse.csc_array((values[:size], indices[:size], columns), shape=shape)


@compiled(_nrt=False)
def _find_crossings(routes: Routes, row_of: Ints, start: Ints, crossing: Indices, latest: Indices, ends: Ints) -> int:
    """Number those of each path from its ``start``, and fill in their `Crossings.ends`. Returns how many."""
    n = 0
    for i in range(len(routes.order)):
        path = routes.order[i]
        first, place = routes.start[path], start[path]
        for depth in range(1, routes.start[path + 1] - first):
            row = row_of[np.uint64(routes.pipes[np.uint64(first + depth)])]
            if row >= 0:
                if depth >= routes.shared[i]:
                    ends[n, 0], ends[n, 1], ends[n, 2], latest[depth], n = first, depth, row, n, n + 1
                crossing[place], place = latest[depth], place + 1
    return n


@compiled(_nrt=False)
def _grow_trees(pipes: Ints, ends: Ints, tree: Ints, branches: Ints) -> int:
    """Fill `Crossings.branches`, with a ``tree`` of each node's pipe, first child and next sibling as scratch."""
    nodes = most = 1
    for c in range(len(ends)):
        if c == 0 or ends[c, 2] != ends[c - 1, 2]:
            nodes, tree[0, 1] = 1, 0
        node = 0
        branches[c, 0], branches[c, 1] = 0, ends[c, 1]
        for d in range(ends[c, 1] - 1, -1, -1):
            pipe, child = pipes[ends[c, 0] + d], tree[node, 1]
            while child and tree[child, 0] != pipe:
                child = tree[child, 2]
            if child:
                branches[c, 0], branches[c, 1] = child, d
            else:
                child, nodes = nodes, nodes + 1
                tree[child, 0], tree[child, 1], tree[child, 2], tree[node, 1] = pipe, 0, tree[node, 1], child
            node = child
        most = max(most, nodes)
    return most


@inner(fastmath={"contract"}, _nrt=False)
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


@inner(fastmath={"contract"}, _nrt=False)
def _passed_roughly(
    pipes: Ints, node: int, new: int, fronts: Floats, per_interval: int, clocks: Floats, passed: Floats
) -> None:
    """Like `_passed` for the ends of all intervals, from when the vehicle that passes just then had set out.

    Args:
        clocks: (nodes, intervals) when that vehicle was at each node. The ``pipes`` before ``node`` add ``new`` ones.
    """
    intervals, last = passed.shape[1], fronts.shape[1] - 1.000001
    for edge in range(intervals):
        clocks[0, edge] = (edge + 1) * per_interval
    later = clocks[node]
    for d in range(len(pipes)):
        front, earlier = fronts[np.uint64(pipes[len(pipes) - 1 - d])], clocks[np.uint64(new + d)]
        for edge in range(intervals):
            at = min(max(later[edge], 0.0), last)
            k = np.uint32(at)
            earlier[edge] = front[k] + (at - k) * (front[k + ONE] - front[k])
        later = earlier
    for edge in range(intervals):
        since = later[edge] / per_interval
        for h in range(edge + 1):
            passed[edge + 1, h] = min(max(since - h, 0.0), 1.0)


@compiled(_nrt=False)
def _at_crossings(
    pipes: Ints,
    ends: Ints,
    branches: Ints,
    fronts: Floats,
    per_interval: int,
    exact: bool,
    passed: Floats,
    scratch: Floats,
    start: Indices,
    rows: Indices,
    ratios: Floats,
) -> bool:
    """Write the DAR with a column for each crossing and interval. False if the arrays are too short."""
    intervals, n, nodes = passed.shape[1], np.uint64(0), 1
    for c in range(len(ends)):
        first, depth, row = ends[c, 0], ends[c, 1], ends[c, 2] * intervals
        if exact:
            for edge in range(1, intervals + 1):
                _passed(pipes, first, depth, fronts, edge * per_interval, per_interval, scratch, passed[edge])
        else:
            nodes = nodes if c and ends[c, 2] == ends[c - 1, 2] else 1
            beyond = pipes[first : first + branches[c, 1]]
            _passed_roughly(beyond, branches[c, 0], nodes, fronts, per_interval, scratch, passed)
            nodes += len(beyond)
        for h in range(intervals):
            if n + intervals + 2 > len(rows):
                return False
            for arrival in range(np.uint64(h), np.uint64(intervals)):
                after = passed[arrival + ONE, h]
                rows[n], ratios[n] = row + arrival, after - passed[arrival, h]
                n += np.uint64(ratios[n] > NEGLIGIBLE_RATIO)
                if after == 1.0:
                    break
            start[c * intervals + h + 1] = n
    return True


@compiled(_nrt=False)
def _by_path(
    start: Ints,
    crossing: Indices,
    first: Indices,
    rows: Indices,
    ratios: Floats,
    values: Floats,
    indices: Indices,
    columns: Indices,
) -> None:
    """Join the columns of each path's crossings."""
    intervals, n = (len(columns) - 1) // (len(start) - 1), np.uint64(0)
    for path in range(len(start) - 1):
        for h in range(intervals):
            for c in crossing[start[path] : start[path + 1]]:
                column = np.uint64(c * intervals + h)
                begin, end = np.uint64(first[column]), np.uint64(first[column + ONE])
                # Most have one or two entries. Copying two in any case spares the processor a guess.
                values[n], indices[n] = ratios[begin], rows[begin]
                values[n + ONE], indices[n + ONE] = ratios[begin + ONE], rows[begin + ONE]
                for entry in range(begin + ONE + ONE, end):
                    values[n + entry - begin], indices[n + entry - begin] = ratios[entry], rows[entry]
                n += end - begin
            columns[path * intervals + h + 1] = n
