"""Access points: the connectors, edges or nodes on which a zone's trips start and end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.network.graph import Network

NO_CONNECTOR = -1
U_TURN = np.radians(135)  # a sharper turn is one, also between the two carriageways of a road
LOCAL_STREET = 1000 / 3600  # vehicles per second, which a residential street carries at most
# A main road that the edge of the network cuts brings the trips of a whole district, and any other street only its own.
# So where zones list every inner street, each has far fewer trips. Where they list a few, those were picked as busy.
CORDON_TO_INNER = 5.0  # the trips of all cordon roads over those of all inner streets
MOST_CORDON_FACTOR = 50.0  # between one of each, of the same capacity. In a whole city most trips are inner ones.


@dataclass(frozen=True, eq=False)
class AccessPoints:
    """Every zone's sources, and then every zone's sinks. A *side* is one zone's sources, or its sinks.

    Attributes:
        side: (points,) ascending: the zone's position for a source, and that plus the number of zones for a sink.
        node: (points,) the zone's node that each belongs to.
        link: (points,) its connector, or `NO_CONNECTOR` where trips start or end at the node itself.
        weight: (points,) as stated, and one where none is.
        activity: (points,) how many trips its street suggests, in arbitrary units; see `_activity`.
        zones: how many there are.
    """

    side: Ints
    node: Ints
    link: Ints
    weight: Floats
    activity: Floats
    zones: int

    @classmethod
    def of(cls, network: Network) -> "AccessPoints":
        """A zone's node is one access point, unless it has connectors. Then each of its links is one."""
        stated = np.full(network.n_links, np.nan) if network.connector_weight is None else network.connector_weight
        rows, is_connector = [], network.connectors | np.isfinite(stated)
        for offset, ends in ((0, network.tail), (len(network.zones), network.head)):
            order = np.argsort(ends, kind="stable")
            at_node = np.split(order, np.searchsorted(ends[order], np.arange(1, len(network.node_ids))))
            for zone, nodes in enumerate(network.zones.values()):
                for node in nodes:
                    links = at_node[node]
                    if len(links) and not (network.centroid[node] and is_connector[links].any()):
                        links = np.array([NO_CONNECTOR])
                    rows += [(offset + zone, node, link) for link in links]
        side, nodes_of, link = np.array(rows, np.int64).reshape(-1, 3).T
        weight = np.nan_to_num(np.append(stated, np.nan)[link], nan=1.0)
        return cls(
            side,
            nodes_of,
            link,
            weight,
            _activity(network, side < len(network.zones), nodes_of, link),
            len(network.zones),
        )

    @property
    def is_source(self) -> Bools:
        return self.side < self.zones

    @cached_property
    def stated_shares(self) -> Floats:
        """(points,) each one's weight as a share of its side's."""
        return self.weight / np.bincount(self.side, self.weight)[self.side]

    @cached_property
    def is_weighted(self) -> Bools:
        """(points,) whether the weights of its side differ. Equal weights are what tools write when none is known."""
        differs = ~np.isclose(self.stated_shares * np.bincount(self.side)[self.side], 1.0, rtol=1e-3)
        return np.bincount(self.side, differs)[self.side] > 0

    @cached_property
    def prior_shares(self) -> Floats:
        """(points,) of its side's trips, before any count: as stated, or else in proportion to ``activity``."""
        by_street = self.activity / np.bincount(self.side, self.activity)[self.side]
        return np.where(self.is_weighted, self.stated_shares, by_street)

    @cached_property
    def side_sizes(self) -> Floats:
        """(sides,) the log of how many trips the streets suggest, in the units of ``activity``.

        Each point suggests its activity over its share. This is the mean of their logs, weighted by those shares.
        """
        shares = self.prior_shares
        return np.bincount(self.side, shares * np.log(self.activity / shares), 2 * self.zones).astype(float)

    def of_side(self, side: int) -> Ints:
        """The positions of a side's points."""
        return np.arange(*np.searchsorted(self.side, [side, side + 1]))


def _activity(network: Network, is_source: Bools, node: Ints, link: Ints) -> Floats:
    """(points,) the capacity of the largest street that each leads to or from, raised at the cordon.

    A street crosses the cordon if it is more than a local one, and no other street feeds it but by a U-turn.
    """
    is_street, capacity, activity = ~network.connectors, network.entry_capacity, np.zeros((2, len(node)))
    turns = network.allowed_turns().tocoo()
    course = network.node_xy[network.head] - network.node_xy[network.tail]
    heading = np.arctan2(*course.T)
    reverses = np.cos(heading[turns.row] - heading[turns.col]) < np.cos(U_TURN)
    is_u_turn = reverses | (network.tail[turns.row] == network.head[turns.col])
    feeds = is_street[turns.row] & is_street[turns.col] & ~is_u_turn
    for outward in (True, False):
        near = network.tail if outward else network.head
        before, after = (turns.row, turns.col) if outward else (turns.col, turns.row)
        fed = np.isin(np.arange(network.n_links), after[feeds])
        at_cordon, chosen = ~fed & (capacity > LOCAL_STREET), is_source == outward
        for found, streets in zip(activity, (is_street & at_cordon, is_street & ~at_cordon), strict=True):
            of_link, of_node = streets * capacity, np.zeros(len(network.node_ids))
            np.maximum.at(of_link, before, ~is_street[before] * (streets * capacity)[after])
            np.maximum.at(of_node, near, of_link)
            found[chosen] = np.where(link == NO_CONNECTOR, of_node[node], of_link[link])[chosen]
    cordon, inner = activity
    inner = np.where(cordon > 0, 0.0, inner)
    factor = np.clip(CORDON_TO_INNER * inner.sum() / (cordon.sum() + 1e-300), 1.0, MOST_CORDON_FACTOR)
    return np.where(cordon + inner > 0, factor * cordon + inner, LOCAL_STREET)
