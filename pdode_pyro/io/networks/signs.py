"""Junctions without signals: what an approach passes, and the time that it loses, where it must stop or give way."""

from collections.abc import Sequence
from typing import NamedTuple

from pdode_pyro.io.tables.table import Table

# Seconds lost to a full stop, for each m/s of speed: braking at 4.5 m/s² and starting at 2.6 m/s², as SUMO's cars do.
_STOP_LOSS = 1 / (2 * 4.5) + 1 / (2 * 2.6)


class Sign(NamedTuple):
    """A rule by which an approach gives way.

    Attributes:
        lane_capacity: vehicles per second and lane.
        stops: whether a driver must stop even with no other traffic about.
    """

    name: str
    lane_capacity: float
    stops: bool

    def delay(self, speed: float) -> float:
        """The seconds lost in light traffic by a driver who comes at ``speed``, in m/s."""
        return _STOP_LOSS * speed if self.stops else 0.0


# The capacities are what SUMO passes across light traffic, of about 100 vehicles an hour. Heavier traffic lowers them,
# but it is not known before the fit, and a capacity that is too low makes a queue that does not exist.
GIVE_WAY = Sign("give way", 1250 / 3600, stops=False)
STOP = Sign("stop", 550 / 3600, stops=True)
ALL_WAY_STOP = Sign("all-way stop", 550 / 3600, stops=True)

_BY_CTRL_TYPE = {
    "yield": GIVE_WAY,
    "stop": STOP,
    "stop_2_way": STOP,
    "stop_4_way": ALL_WAY_STOP,
    "4_stop": ALL_WAY_STOP,
}


def signs_of(table: Table) -> list[Sign | None]:
    """The sign that the ctrl_type of each GMNS node or movement names, if any."""
    return [_BY_CTRL_TYPE.get(word) for word in table.words("ctrl_type")]


def kinds_with_signs(kinds: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    """Each link's kind with the name of its sign, if it has one, so that the fit pools their capacities apart."""
    return tuple(f"{kind} ({name})".strip() if name else kind for kind, name in zip(kinds, names, strict=True))
