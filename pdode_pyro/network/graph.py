"""Directed links, nodes and zones, in metres, seconds and vehicles."""

from dataclasses import dataclass
from typing import NamedTuple

from pdode_pyro.arrays import Bools, Floats, Ints


class Turns(NamedTuple):
    """The turns that are allowed from some links, each with a penalty in seconds. From any other link all are.

    An infinite penalty is a ban too.
    """

    from_link: Ints
    to_link: Ints
    penalty: Floats


class Signals(NamedTuple):
    """The ``links`` that end at a signal, or a sign to stop or give way. Their capacity is that of the stop line.

    Attributes:
        saturation: what each can take in, as a multiple of its capacity.
        planned: whether its delay is known, as from a timing plan, and so is part of its free-flow time.
    """

    links: Ints
    saturation: Floats
    planned: Bools


class TimedChange(NamedTuple):
    """A factor on a link's capacity from ``start`` to ``end``, in seconds after midnight."""

    link: int
    start: int
    end: int
    capacity: float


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
        kinds: (links,) the kind of road, or nothing if none is given.
        connector_weight: (links,) the stated weight of each among its zone's connectors, NaN where there is none.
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
    kinds: tuple[str, ...] = ()
    turns: Turns | None = None
    signals: Signals | None = None
    changes: tuple[TimedChange, ...] = ()
    connector_weight: Floats | None = None

    @property
    def n_links(self) -> int:
        return len(self.link_ids)

    @property
    def entry_capacity(self) -> Floats:
        """(links,) vehicles per second that each can take in. Traffic waits for a signal on the link before it."""
        capacity = self.capacity.copy()
        if self.signals is not None:
            capacity[self.signals.links] *= self.signals.saturation
        return capacity

    @property
    def peak_capacity(self) -> Floats:
        """(links,) the most that each can take in at any time of day."""
        entry = self.entry_capacity
        capacity = entry.copy()
        for change in self.changes:
            capacity[change.link] = max(capacity[change.link], change.capacity * entry[change.link])
        return capacity
