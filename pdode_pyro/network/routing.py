"""Path sets: the shortest loop-free routes between zones, by free-flow time."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice, pairwise

import networkx as nx

from pdode_pyro.errors import InputError
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet

Pair = tuple[str, str]


class _RoutingGraph:
    """The network as a simple directed graph whose simple paths are exactly the allowed routes.

    A centroid is split into a vertex that links leave and one that they reach, so nothing passes through it. A link
    parallel to an earlier one gets a vertex at its middle. Each zone has a source and a sink joined to its nodes.
    Vertices are integers, which keeps ties between equal routes the same from run to run.
    """

    def __init__(self, network: Network) -> None:
        nodes, zones = len(network.node_ids), len(network.zones)
        arrival = [node + nodes if centroid else node for node, centroid in enumerate(network.centroid)]
        self.source = {zone: 2 * nodes + k for k, zone in enumerate(network.zones)}
        self.sink = {zone: source + zones for zone, source in self.source.items()}
        self.graph: nx.DiGraph[int] = nx.DiGraph()
        for zone, members in network.zones.items():
            for node in members:
                self.graph.add_edge(self.source[zone], node, weight=0.0)
                self.graph.add_edge(arrival[node], self.sink[zone], weight=0.0)
        self._link: dict[tuple[int, int], int] = {}
        for link, (tail, head) in enumerate(zip(network.tail.tolist(), network.head.tolist(), strict=True)):
            if tail == head:
                continue
            end = arrival[head]
            if self.graph.has_edge(tail, end):
                middle = 2 * (nodes + zones) + link
                self.graph.add_edge(middle, end, weight=0.0)
                end = middle
            self.graph.add_edge(tail, end, weight=float(network.free_time[link]))
            self._link[tail, end] = link

    def _links(self, vertices: Sequence[int]) -> list[int]:
        return [self._link[edge] for edge in pairwise(vertices) if edge in self._link]

    def destinations(self, origin: str) -> list[str]:
        """The other zones that a route from ``origin`` can reach."""
        reached = nx.descendants(self.graph, self.source[origin])
        return [zone for zone, sink in self.sink.items() if sink in reached and zone != origin]

    def routes(self, origin: str, destinations: Sequence[str], most: int) -> list[list[list[int]]]:
        """Link positions by destination and route, quickest first. Every destination must be reachable."""
        source = self.source[origin]
        if most == 1:
            tree = nx.single_source_dijkstra_path(self.graph, source)
            return [[self._links(tree[self.sink[zone]])] for zone in destinations]
        searches = (nx.shortest_simple_paths(self.graph, source, self.sink[zone], "weight") for zone in destinations)
        return [[self._links(vertices) for vertices in islice(search, most)] for search in searches]


def connected_pairs(network: Network) -> list[Pair]:
    """Every ordered pair of different zones that a route joins."""
    graph = _RoutingGraph(network)
    return [(origin, destination) for origin in network.zones for destination in graph.destinations(origin)]


def find_paths(network: Network, pairs: Sequence[Pair], max_paths: int) -> PathSet:
    """The ``max_paths`` quickest loop-free routes of each pair at free flow, quickest first (Yen's algorithm).

    Routes that differ only in a parallel link are distinct. None passes through a centroid. A route may start at any
    node of its origin zone and end at any node of its destination zone.

    Raises:
        InputError: if a pair is not two different zones joined by a route.
    """
    if not pairs or max_paths < 1:
        raise InputError("A path set needs at least one OD pair and at least one path per pair.")
    graph = _RoutingGraph(network)
    wanted: defaultdict[str, list[str]] = defaultdict(list)
    for origin, destination in pairs:
        wanted[origin].append(destination)
    for origin, destinations in wanted.items():
        reachable = set(graph.destinations(origin)) if origin in network.zones else set()
        for destination in destinations:
            if destination not in reachable:
                raise InputError(
                    f'No route leads from zone "{origin}" to zone "{destination}". '
                    "Remove the pair, or check the zones and the direction of the links."
                )
    routes = {
        (origin, destination): found
        for origin, destinations in wanted.items()
        for destination, found in zip(destinations, graph.routes(origin, destinations, max_paths), strict=True)
    }
    return PathSet.from_routes(pairs, [routes[pair] for pair in pairs])
