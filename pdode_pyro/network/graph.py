"""Directed links, nodes and zones, in metres, seconds and vehicles."""

from dataclasses import dataclass

from pdode_pyro.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Network:
    """A road network. Ids are opaque labels; everything else refers to positions.

    Attributes:
        node_ids: (nodes,) labels.
        node_xy: (nodes, 2) coordinates for drawing, NaN where unknown.
        centroid: (nodes,) true where routes may start or end but not pass.
        zones: zone label to the nodes where its trips start and end.
        link_ids: (links,) labels.
        tail, head: (links,) the nodes that a link leaves and reaches.
        length: (links,) metres.
        free_time: (links,) free-flow travel time in seconds; zero is allowed.
        capacity: (links,) vehicles per second over all lanes, positive and finite.
        storage: (links,) vehicles that the link holds when jammed.
    """

    node_ids: tuple[str, ...]
    node_xy: Floats
    centroid: Bools
    zones: dict[str, tuple[int, ...]]
    link_ids: tuple[str, ...]
    tail: Ints
    head: Ints
    length: Floats
    free_time: Floats
    capacity: Floats
    storage: Floats

    @property
    def n_links(self) -> int:
        return len(self.link_ids)
