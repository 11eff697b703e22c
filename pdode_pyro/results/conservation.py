"""Which counters contradict each other, judged by the counts and the shape of the network alone."""

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pdode_pyro.results.counted import Counted
from pdode_pyro.results.tables import positions

LARGEST_IMBALANCE = 0.1  # less may be counter error, or vehicles still inside when the window ends


@dataclass(frozen=True)
class Cordon:
    """A part of the network that vehicles can enter and leave only past a counter, or at a zone inside it.

    Attributes:
        entering, leaving: the counters on its edge, by position among the counted links.
        inflow, outflow: their summed counts in vehicles per hour, over the intervals that all of them have.
        has_origin, has_destination: whether trips start or end inside.
    """

    entering: list[int]
    leaving: list[int]
    inflow: float
    outflow: float
    has_origin: bool
    has_destination: bool

    @property
    def imbalance(self) -> float:
        """Outflow less inflow, as a share of the larger."""
        return (self.outflow - self.inflow) / max(self.inflow, self.outflow, 1e-9)

    @property
    def broken(self) -> bool:
        """Vehicles appear or vanish, and no zone inside can account for them."""
        explained = self.has_origin if self.imbalance > 0 else self.has_destination
        return abs(self.imbalance) > LARGEST_IMBALANCE and not explained


def cordons(groups: xr.DataTree, counted: Counted) -> list[Cordon]:
    """The pieces that the network falls into when it is cut at every counter, if counters lead both in and out."""
    network = groups["network"].to_dataset()
    nodes = network["node"].values
    tail, head = (positions(nodes, network[end].values) for end in ("from_node", "to_node"))
    at = positions(network["link"], counted.links)
    uncounted = np.setdiff1d(np.arange(len(tail)), at)
    joins = coo_array((np.ones(len(uncounted)), (tail[uncounted], head[uncounted])), shape=(len(nodes),) * 2)
    piece_of = connected_components(joins, directed=False)[1]
    zone_piece = piece_of[positions(nodes, network["zone_node"].values)]
    origins, destinations = (
        set(zone_piece[network["zone"].to_index().isin(groups["demand"][end].data)])
        for end in ("o_zone_id", "d_zone_id")
    )
    flows = counted.mean / np.where(counted.share > 0, counted.share, np.nan)
    source, target, found = piece_of[tail[at]], piece_of[head[at]], []
    for piece in np.intersect1d(source, target):
        entering = np.flatnonzero((target == piece) & (source != piece))
        leaving = np.flatnonzero((source == piece) & (target != piece))
        shared = np.isfinite(flows[np.concatenate([entering, leaving])]).all(0)
        if len(entering) and len(leaving) and shared.any():
            inflow, outflow = (
                float(flows[side][:, shared].sum(0).mean() * 3600 / counted.interval) for side in (entering, leaving)
            )
            ends = piece in origins, piece in destinations
            found.append(Cordon(entering.tolist(), leaving.tolist(), inflow, outflow, *ends))
    return found


def nearest_counters(groups: xr.DataTree, counted: Counted, counter: int, *, upstream: bool, most: int) -> list[int]:
    """The counters that traffic passes last before this one, or first after it, by the number of links between."""
    network = groups["network"].to_dataset()
    links = network["link"].values.tolist()
    near, far = (network[end].values for end in ("from_node", "to_node")[:: -1 if upstream else 1])
    onward = defaultdict(list)
    for link, node in enumerate(near):
        onward[node].append(link)
    position = {link: k for k, link in enumerate(counted.links)}
    start = links.index(counted.links[counter])
    seen, queue = {near[start], *network["node"].values[network["centroid"].values]}, deque([far[start]])
    found: list[int] = []
    while queue and len(found) < most:
        if (node := queue.popleft()) in seen:
            continue
        seen.add(node)
        for link in onward[node]:
            if links[link] not in position:
                queue.append(far[link])
            elif far[link] != near[start]:  # not the other carriageway
                found.append(position[links[link]])
    return found[:most]
