"""Yen's k shortest loop-free paths on a directed multigraph, compiled.

One tree of quickest paths to the target serves every source. It gives each detour a lower bound, so that few are
searched at all, and guides the search of those few as an exact A* heuristic.
"""

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.compiled import compiled, inner


class Digraph(NamedTuple):
    """Vertex v is left by the edges ``leaving[first_leaving[v]:first_leaving[v + 1]]``, and likewise for reaching."""

    tail: Ints  # (edges,)
    head: Ints
    weight: Floats  # not negative; an infinite weight closes the edge
    leaving: Ints
    first_leaving: Ints  # (vertices + 1,)
    reaching: Ints
    first_reaching: Ints


class Tree(NamedTuple):
    """The quickest paths to one target."""

    distance: Floats  # (vertices,) infinite where no path leads to the target
    onward: Ints  # (vertices,) the edge to take; -1 at the target, and where there is no path


class _Scratch(NamedTuple):
    """(vertices,) arrays. An entry counts only if it holds the present stamp, so nothing needs clearing."""

    in_root: Ints
    seen: Ints
    cost: Floats
    via: Ints


def digraph(vertices: int, tail: Ints, head: Ints, weight: Floats) -> Digraph:
    """Index the (edges,) arrays by both ends."""
    leaving, reaching = np.argsort(tail, kind="stable"), np.argsort(head, kind="stable")
    bounds = np.arange(vertices + 1)
    first_leaving, first_reaching = np.searchsorted(tail[leaving], bounds), np.searchsorted(head[reaching], bounds)
    return Digraph(tail, head, weight, leaving, first_leaving, reaching, first_reaching)


@compiled()
def tree_to(graph: Digraph, target: int) -> Tree:
    """Dijkstra's algorithm, against the direction of the edges."""
    vertices = len(graph.first_leaving) - 1
    distance, onward = np.full(vertices, np.inf), np.full(vertices, -1)
    distance[target] = 0.0
    heap = [(0.0, target)]
    while heap:
        so_far, vertex = heappop(heap)
        if so_far > distance[vertex]:
            continue
        for k in range(graph.first_reaching[vertex], graph.first_reaching[vertex + 1]):
            edge = graph.reaching[k]
            before, further = graph.tail[edge], so_far + graph.weight[edge]
            if further < distance[before]:
                distance[before], onward[before] = further, edge
                heappush(heap, (further, before))
    return Tree(distance, onward)


@inner()
def _spur_search(
    graph: Digraph, tree: Tree, spur: int, taken: Ints, limit: float, scratch: _Scratch, stamp: int
) -> tuple[float, int]:
    """A* from ``spur``, around the stamped vertices and edges, until the tree leads on without meeting the root.

    Returns the distance to the target and the vertex at which the path joins the tree. If that distance is above
    ``limit``, returns a lower bound above the limit and -1.
    """
    in_root, seen, cost, via = scratch
    cost[spur] = 0.0
    heap = [(0.0, spur)]
    while heap:
        bound, vertex = heappop(heap)
        if vertex != spur and bound > cost[vertex] + tree.distance[vertex]:
            continue
        if bound > limit:
            return bound, -1
        ahead = vertex
        while in_root[ahead] != stamp and tree.onward[ahead] >= 0:
            ahead = graph.head[tree.onward[ahead]]
        if in_root[ahead] != stamp:
            return bound, vertex
        for k in range(graph.first_leaving[vertex], graph.first_leaving[vertex + 1]):
            edge = graph.leaving[k]
            after, further = graph.head[edge], cost[vertex] + graph.weight[edge]
            if in_root[after] == stamp or taken[edge] == stamp or further + tree.distance[after] == np.inf:
                continue
            if seen[after] != stamp or further < cost[after]:
                seen[after], cost[after], via[after] = stamp, further, edge
                heappush(heap, (further + tree.distance[after], after))
    return np.inf, -1


@inner()
def _joined(graph: Digraph, tree: Tree, root: Ints, spur: int, joint: int, via: Ints) -> Ints:
    """The edges of ``root``, those by which the search got from ``spur`` to ``joint``, and the tree's from there."""
    middle, vertex = len(root), joint
    while vertex != spur:
        middle, vertex = middle + 1, graph.tail[via[vertex]]
    size, vertex = middle, joint
    while tree.onward[vertex] >= 0:
        size, vertex = size + 1, graph.head[tree.onward[vertex]]
    path, vertex = np.empty(size, np.int64), joint
    for k in range(len(root)):
        path[k] = root[k]
    for k in range(middle - 1, len(root) - 1, -1):
        path[k], vertex = via[vertex], graph.tail[via[vertex]]
    vertex = joint
    for k in range(middle, size):
        path[k], vertex = tree.onward[vertex], graph.head[tree.onward[vertex]]
    return path


@inner()
def _starts_with(path: Ints, root: Ints) -> bool:
    same = 0
    while same < min(len(path), len(root)) and path[same] == root[same]:
        same += 1
    return same == len(root)


@inner()
def _yen(
    graph: Digraph, tree: Tree, source: int, most: int, taken: Ints, scratch: _Scratch, stamp: int
) -> tuple[list[Ints], int]:
    """The paths of one source, quickest first, and the last stamp that was used."""
    found = [_joined(graph, tree, taken[:0], source, source, scratch.via)]
    accepted = found[:0]
    # Each entry is (cost, unsolved, path, depth), for the paths that leave found[path] after its first ``depth`` edges.
    # The cost is a lower bound until the entry is solved; then found[path] is the best of those paths.
    heap = [(tree.distance[source], 0, 0, 0)]
    while heap:
        _, unsolved, index, depth = heappop(heap)
        path, so_far = found[index], 0.0
        stamp += 1
        if unsolved:
            root, spur = path[:depth], graph.tail[path[depth]]
            scratch.in_root[spur] = stamp
            for edge in root:
                scratch.in_root[graph.tail[edge]] = stamp
                so_far += graph.weight[edge]
            for other in accepted:
                if _starts_with(other, root):
                    taken[other[depth]] = stamp
            # A search for a path that does not exist would cover the graph, so put off one that falls well behind.
            limit = heap[0][0] + abs(heap[0][0] - tree.distance[source]) if heap else np.inf
            rest, joint = _spur_search(graph, tree, spur, taken, (limit - so_far) * (1 + 1e-9) + 1e-9, scratch, stamp)
            if joint >= 0:
                found.append(_joined(graph, tree, root, spur, joint, scratch.via))
                heappush(heap, (so_far + rest, 0, len(found) - 1, depth))
            elif rest < np.inf:
                heappush(heap, (so_far + rest, 1, index, depth))
            continue
        accepted.append(path)
        if len(accepted) == most:
            break
        for position in range(len(path)):
            spur, rest = graph.tail[path[position]], np.inf
            scratch.in_root[spur] = stamp
            for k in range(graph.first_leaving[spur], graph.first_leaving[spur + 1]):
                edge = graph.leaving[k]
                if edge != path[position] and scratch.in_root[graph.head[edge]] != stamp:
                    rest = min(rest, graph.weight[edge] + tree.distance[graph.head[edge]])
            if position >= depth and rest < np.inf:
                heappush(heap, (so_far + rest, 1, index, position))
            so_far += graph.weight[path[position]]
    return accepted, stamp


@compiled()
def shortest_paths(graph: Digraph, tree: Tree, sources: Ints, most: Ints) -> tuple[Ints, Ints, Ints]:
    """Up to (sources,) ``most`` paths to the tree's target from each of (sources,) vertices, which must all reach it.

    Returns:
        (sources,) numbers of paths; (paths,) their numbers of edges; and the edges of all paths, end to end.
    """
    vertices = len(tree.onward)
    scratch = _Scratch(np.full(vertices, -1), np.full(vertices, -1), np.full(vertices, 0.0), np.full(vertices, -1))
    taken, stamp = np.full(len(graph.tail), -1), np.int64(0)  # a literal would be compiled for as well
    counts, paths = np.empty(len(sources), np.int64), [taken][:0]
    for k in range(len(sources)):
        of_source, stamp = _yen(graph, tree, sources[k], most[k], taken, scratch, stamp)
        counts[k] = len(of_source)
        paths.extend(of_source)
    sizes, total = np.empty(len(paths), np.int64), 0
    for k in range(len(paths)):
        sizes[k] = len(paths[k])
        total += len(paths[k])
    edges, total = np.empty(total, np.int64), 0
    for path in paths:
        for edge in path:
            edges[total] = edge
            total += 1
    return counts, sizes, edges
