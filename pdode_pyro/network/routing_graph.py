"""The network as a directed graph whose loop-free paths are exactly the allowed routes."""

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.network.access import NO_CONNECTOR, AccessPoints
from pdode_pyro.network.graph import Network, Turns
from pdode_pyro.network.yen import digraph, tree_to


class RoutingGraph:
    """The links are the first edges of ``graph``, in their own order.

    A centroid is split into a vertex that links leave and one that they reach, so nothing passes through it. A link
    whose turns are listed ends at a vertex of its own, from which an edge leads to each link that may follow.

    Attributes:
        vertex: (points,) where the routes of each of the ``access`` points start or end.
        source, sink: (zones,) vertices that lead to all of a zone's sources, and that all its sinks lead to.
    """

    def __init__(self, network: Network, link_time: Floats) -> None:
        self.network, self.access = network, AccessPoints.of(network)
        access, nodes, links = self.access, len(network.node_ids), np.arange(network.n_links)
        turns = network.turns or Turns(links[:0], links[:0], np.empty(0))
        sizes = [2 * nodes, access.zones, access.zones, len(access.side), len(links), len(links)]
        _, self.source, self.sink, self.vertex, own_tail, own_head = np.split(
            np.arange(sum(sizes)), np.cumsum(sizes[:-1])
        )
        arrival = np.arange(nodes) + nodes * network.centroid
        listed, taken = np.isin(links, turns.from_link), np.isin(links, turns.to_link)
        tail, head = np.where(taken, own_tail, network.tail), np.where(listed, own_head, arrival[network.head])
        through = ~network.centroid[network.head[turns.from_link]]

        by_connector, is_source = access.link != NO_CONNECTOR, access.is_source
        starts, ends = ~by_connector & is_source, ~by_connector & ~is_source
        at_node = sparse.csr_array((np.ones(listed.sum()), (network.head[listed], links[listed])), (nodes, len(links)))
        ending = at_node[access.node[ends]].tocoo()
        edges: list[tuple[Ints, Ints, Floats | float]] = [
            (self.vertex[starts], access.node[starts], 0.0),
            (arrival[access.node[ends]], self.vertex[ends], 0.0),
            (network.tail[taken], tail[taken], 0.0),
            (head[turns.from_link], tail[turns.to_link], np.where(through, turns.penalty, np.inf)),
            (head[ending.col], self.vertex[ends][ending.row], 0.0),
        ]
        # A connector starts or ends at a vertex of its own, which tells it from the others of its centroid.
        for chosen, end, own in ((is_source, tail, own_tail), (~is_source, head, own_head)):
            connectors = access.link[chosen & by_connector]
            self.vertex[chosen & by_connector] = end[connectors] = own[connectors]
        edges += [
            (self.source[access.side[is_source]], self.vertex[is_source], 0.0),
            (self.vertex[~is_source], self.sink[access.side[~is_source] - access.zones], 0.0),
        ]
        edges.insert(0, (tail, head, np.where(network.tail == network.head, np.inf, link_time)))
        self.graph = digraph(
            sum(sizes), *map(np.concatenate, zip(*(np.broadcast_arrays(*x) for x in edges), strict=True))
        )

    def reaches(self, sinks: Ints) -> Bools:
        """(points, sinks) whether a route of at least one link leads from each access point to each of some sinks."""
        found = np.zeros((len(self.vertex), len(sinks)), bool)
        for k, sink in enumerate(sinks):
            found[:, k] = tree_to(self.graph, self.vertex[sink]).distance[self.vertex] < np.inf
        return found & (self.access.node[:, None] != self.access.node[sinks])
