"""Path sets: the quickest loop-free routes between zones."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.yen import digraph, shortest_paths, tree_to

Pair = tuple[str, str]

# On a street grid drivers spread over a dozen or more like routes, and three of them miss the flows by a third.
FEWEST_ROUTES, MOST_ROUTES = 3, 16
LONGEST_DETOUR = 1.4  # times the quickest route; few drivers take a longer one unless there are queues
USUAL_ROUTE_LINKS = 1_000_000  # over all routes, which a day's loading takes about a second for
MOST_ROUTE_LINKS = 100_000_000  # over all routes; each takes about 40 bytes while the set is built


class _RoutingGraph:
    """The network as a directed graph whose loop-free paths are exactly the allowed routes.

    A centroid is split into a vertex that links leave and one that they reach, so nothing passes through it. Each
    zone has a source and a sink joined to its nodes. The links are the first edges, in their own order. A link
    whose turns are listed ends at a vertex of its own, from which an edge leads to each link that may follow.
    """

    def __init__(self, network: Network, link_time: Floats) -> None:
        nodes, zones, links = len(network.node_ids), len(network.zones), np.arange(network.n_links)
        arrival = np.arange(nodes) + nodes * network.centroid
        self.source = {zone: 2 * nodes + k for k, zone in enumerate(network.zones)}
        self.sink = {zone: source + zones for zone, source in self.source.items()}
        members = np.array([node for of_zone in network.zones.values() for node in of_zone], np.int64)
        sources = np.repeat(2 * nodes + np.arange(zones), [len(of_zone) for of_zone in network.zones.values()])
        tail, head, vertices = network.tail, arrival[network.head], 2 * (nodes + zones)
        edges: list[tuple[Ints, Ints, Floats | float]] = [
            (sources, members, 0.0),
            (arrival[members], sources + zones, 0.0),
        ]
        if (turns := network.turns) is not None:
            listed, taken = np.isin(links, turns.from_link), np.isin(links, turns.to_link)
            tail = np.where(taken, vertices + links, tail)
            head = np.where(listed, vertices + len(links) + links, head)
            vertices += 2 * len(links)
            at_node = sparse.csr_array(
                (np.ones(listed.sum()), (network.head[listed], links[listed])), (nodes, len(links))
            )
            ending = at_node[members].tocoo()
            through = ~network.centroid[network.head[turns.from_link]]
            edges += [
                (network.tail[taken], tail[taken], 0.0),
                (head[turns.from_link], tail[turns.to_link], np.where(through, turns.penalty, np.inf)),
                (head[ending.col], sources[ending.row] + zones, 0.0),
            ]
        edges.insert(0, (tail, head, np.where(network.tail == network.head, np.inf, link_time)))
        self.graph = digraph(
            vertices, *map(np.concatenate, zip(*(np.broadcast_arrays(*x) for x in edges), strict=True))
        )


def turn_penalties(network: Network, paths: PathSet) -> Floats:
    """(paths,) seconds of penalty for the turns along each."""
    if (turns := network.turns) is None:
        return np.zeros(paths.n_paths)
    penalty = sparse.csr_array((turns.penalty, (turns.from_link, turns.to_link)), (network.n_links,) * 2)
    along = penalty[np.roll(paths.links, 1), paths.links]
    along[paths.offsets[:-1]] = 0.0
    return np.add.reduceat(along, paths.offsets[:-1])


def connected_pairs(network: Network) -> list[Pair]:
    """Every ordered pair of different zones that a route joins."""
    routing, zones = _RoutingGraph(network, network.free_time), list(network.zones)
    sources = np.array(list(routing.source.values()), np.int64)
    reaches = np.array([tree_to(routing.graph, sink).distance[sources] < np.inf for sink in routing.sink.values()])
    return [(zones[o], zones[d]) for o, d in np.argwhere(reaches.T).tolist() if o != d]


def joined(network: Network, origins: Ints, destinations: Ints) -> Bools:
    """(pairs,) whether a route joins each pair, given as (pairs,) positions among the zones."""
    routing = _RoutingGraph(network, network.free_time)
    sources, sinks = np.array(list(routing.source.values()), np.int64), list(routing.sink.values())
    order, found = np.argsort(destinations), np.zeros(len(origins), dtype=bool)
    ends, firsts = np.unique(destinations[order], return_index=True)
    for end, rows in zip(ends, np.split(order, firsts[1:]), strict=False):
        found[rows] = tree_to(routing.graph, sinks[end]).distance[sources[origins[rows]]] < np.inf
    return found


def find_paths(network: Network, pairs: Sequence[Pair], max_paths: int | None) -> PathSet:
    """The ``max_paths`` quickest loop-free routes of each pair at free flow, quickest first (Yen's algorithm).

    Routes that differ only in a parallel link are distinct. None passes through a centroid. A route may start at any
    node of its origin zone and end at any node of its destination zone.

    With None, each pair has its `FEWEST_ROUTES` quickest, and as many nearly as quick as the network can afford.

    Raises:
        InputError: if a pair is not two different zones joined by a route.
    """
    if max_paths is not None:
        return _path_set(network, pairs, network.free_time, max_paths)
    quickest = _path_set(network, pairs, network.free_time, 1)
    most = int(np.clip(USUAL_ROUTE_LINKS // len(quickest.links), FEWEST_ROUTES, MOST_ROUTES))
    paths = _path_set(network, pairs, network.free_time, most)
    times, first = paths.total(network.free_time) + turn_penalties(network, paths), paths.first_of_pair[paths.pair]
    return paths.only((np.arange(paths.n_paths) - first < FEWEST_ROUTES) | (times <= LONGEST_DETOUR * times[first]))


def quickest_routes(network: Network, pairs: Sequence[Pair], link_time: Floats) -> PathSet:
    """One route for each pair: the quickest that `find_paths` allows, when links take (links,) ``link_time`` seconds.

    An infinite time closes a link.
    """
    if link_time.shape != (network.n_links,) or not (link_time >= 0).all():
        raise ValueError(f"link times must be {network.n_links} numbers, none of them negative or NaN")
    return _path_set(network, pairs, link_time, 1)


def _path_set(network: Network, pairs: Sequence[Pair], link_time: Floats, most: int) -> PathSet:
    if not pairs or most < 1:
        raise InputError("A path set needs at least one OD pair and at least one path per pair.")
    routing = _RoutingGraph(network, link_time)
    ending_at: defaultdict[str, list[int]] = defaultdict(list)
    for k, (origin, destination) in enumerate(pairs):
        if origin == destination or origin not in network.zones or destination not in network.zones:
            raise _no_route(origin, destination)
        ending_at[destination].append(k)
    parts, pairs_done, links_so_far = [], 0, 0
    for destination, members in ending_at.items():
        tree = tree_to(routing.graph, routing.sink[destination])
        sources = np.array([routing.source[pairs[k][0]] for k in members])
        if (cut_off := np.isinf(tree.distance[sources])).any():
            raise _no_route(*pairs[members[cut_off.argmax()]])
        counts, sizes, edges = shortest_paths(routing.graph, tree, sources, most)
        is_link = edges < network.n_links  # the others are turns, or join a path to its zones
        parts.append((np.repeat(members, counts), np.add.reduceat(is_link, sizes.cumsum() - sizes), edges[is_link]))
        pairs_done, links_so_far = pairs_done + len(members), links_so_far + len(parts[-1][2])
        _check_size(links_so_far, pairs_done, len(pairs))
    pair, sizes, links = map(np.concatenate, zip(*parts, strict=True))
    order, starts = np.argsort(pair, kind="stable"), np.cumsum(sizes) - sizes
    offsets = np.concatenate([[0], np.cumsum(sizes[order])])
    positions = np.arange(len(links)) + np.repeat(starts[order] - offsets[:-1], sizes[order])
    paths = PathSet(tuple(pairs), pair[order], offsets, links[positions])
    return paths if network.turns is None else _without_needless_loops(network, paths)


def _without_needless_loops(network: Network, paths: PathSet) -> PathSet:
    """A banned turn may send the quickest route through a node twice. No other route may do so more often."""
    path, nodes = np.repeat(np.arange(paths.n_paths), np.diff(paths.offsets)), len(network.node_ids)
    starts = np.arange(paths.n_paths) * nodes + network.tail[paths.links[paths.offsets[:-1]]]
    visited = np.unique(np.append(starts, path * nodes + network.head[paths.links])) // nodes
    loops = np.diff(paths.offsets) + 1 - np.bincount(visited)
    return paths.only(loops <= loops[paths.first_of_pair][paths.pair])


def _check_size(links_so_far: int, pairs_done: int, pairs: int) -> None:
    """Refuse a path set that is past the limit, or that a fiftieth of its pairs show to be far past it."""
    expected = links_so_far * pairs // pairs_done
    if links_so_far > MOST_ROUTE_LINKS or (50 * pairs_done >= pairs and expected > 2 * MOST_ROUTE_LINKS):
        raise InputError(
            f"The routes of {pairs:,} OD pairs would have about {expected:,} links in all, and the limit is "
            f"{MOST_ROUTE_LINKS:,}. Lower paths, or list fewer pairs in od_pairs.csv."
        )


def _no_route(origin: str, destination: str) -> InputError:
    return InputError(
        f'No route leads from zone "{origin}" to zone "{destination}". '
        "Remove the pair, or check the zones and the direction of the links."
    )
