"""What the rest of the package needs from a traffic simulator."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Loading:
    """The outcome of loading some days.

    Attributes:
        inflow: (days, links, intervals) vehicles that enter each link.
        link_time: (days, links, intervals) mean seconds to cross a link, by interval of entry.
        path_time: (days, paths, intervals) mean seconds from departure to arrival, by interval of departure.
        finished_share: (days,) share of trips that had arrived when the simulation ended.
        gridlocked: (days,) whether some queue had stopped moving by then.
    """

    inflow: Floats
    link_time: Floats
    path_time: Floats
    finished_share: Floats
    gridlocked: Bools

    @classmethod
    def joined(cls, parts: Sequence["Loading"]) -> "Loading":
        """The days of all parts, in order."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class Loader(Protocol):
    """The paper's Λ, for a fixed network, path set and time grid.

    ``days`` numbers the days that are loaded. A loader that follows observed travel times gives day j those of
    observed day j modulo their number; any other loader may ignore it.
    """

    def load(self, path_flows: Floats, days: Ints | None = None) -> Loading:
        """Load (days, paths, intervals) departures, in vehicles per interval."""

    def assignment_ratios(self, path_flows: Floats, links: Ints, day: int = 0) -> sparse.csc_array:
        """The DAR ρ of one day's (paths, intervals) departures: (links × intervals, paths × intervals)."""
