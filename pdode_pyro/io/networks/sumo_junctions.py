"""What the junction at the end of each SUMO edge lets through, and how long it takes to cross.

SUMO controls each connection, from one lane to another, apart. A link has one capacity and one free-flow time. The
capacity is the sum over its lanes, each as its main movement is served. The time is that of the link's main movement.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from statistics import fmean
from typing import NamedTuple

from pdode_pyro.io.networks.signals import SATURATION_FLOW
from pdode_pyro.io.networks.signs import ALL_WAY_STOP, GIVE_WAY, STOP, Sign
from pdode_pyro.io.networks.sumo_programs import GREEN, Program, Stage
from pdode_pyro.io.tables.xml import Element
from pdode_pyro.wording import listed

SIGNAL = "signal"

# By the state of a connection. "=" is right before left, and "o" is a minor road under a signal that is off.
_SIGNS = {"m": GIVE_WAY, "=": GIVE_WAY, "o": GIVE_WAY, "s": STOP, "w": ALL_WAY_STOP}
# By the direction of a connection: straight on, a slight turn, a turn. A U-turn comes last.
_RANKS = {"s": 0, "L": 1, "R": 1, "l": 2, "r": 2}


class Approach(NamedTuple):
    """The end of a link, or of one of its lanes, and the way across the junction.

    Attributes:
        control: `SIGNAL`, the name of a `Sign`, or "" where traffic has the right of way.
        capacity: vehicles per second.
        delay: seconds that the control costs in light traffic.
        length, time: the metres and seconds within the junction.
    """

    control: str = ""
    capacity: float = SATURATION_FLOW
    delay: float = 0.0
    length: float = 0.0
    time: float = 0.0


class _Movement(NamedTuple):
    lane: str
    rank: int
    approach: Approach


class Junctions:
    """The controls and the lanes within a network's junctions.

    Args:
        lanes: the lanes within junctions, by id.
        onward: for such a lane, the next one if there is one.
        programs: each signal's running program, or None where it is switched off.
    """

    def __init__(
        self, lanes: Mapping[str, Element], onward: Mapping[str, str], programs: Mapping[str, Program | None]
    ) -> None:
        self._lanes, self._onward, self._programs = lanes, onward, programs
        self._cycles: dict[str, tuple[list[Stage], list[Stage]]] = {}

    def approaches(
        self, connections: Iterable[Element], speeds: Mapping[str, float], warnings: list[str]
    ) -> dict[str, Approach]:
        """The approach of each edge that has one of the ``connections``. ``speeds`` are the edges', in m/s."""
        movements: defaultdict[str, list[_Movement]] = defaultdict(list)
        never_green: dict[str, str] = {}
        for connection in connections:
            edge = connection.text("from")
            approach = self._control(connection, speeds[edge])
            if approach is None:
                never_green[edge] = connection.source
                continue
            length, time = self._crossing(connection)
            rank = _RANKS.get(connection.attributes.get("dir", "s"), len(_RANKS))
            movements[edge].append(
                _Movement(connection.text("fromLane"), rank, approach._replace(length=length, time=time))
            )
        if never_green:
            warnings.append(
                f"{next(iter(never_green.values()))}: a turn from {listed(never_green, 'edge')} never gets green. "
                "It is left open. Correct the signal's program, or delete the connection."
            )
        return {edge: _of_link(found) for edge, found in movements.items()}

    def _control(self, connection: Element, speed: float) -> Approach | None:
        """One lane's capacity and delay if all its traffic took the connection; None if that never gets green."""
        signal = connection.attributes.get("tl", "")
        if signal and signal not in self._programs:  # a level crossing, which has no program
            return Approach()
        program = self._programs.get(signal)
        if program is None or connection.attributes.get("linkIndex") == "-1":
            return _at_sign(_SIGNS.get(connection.attributes.get("state", "")), speed)
        if signal not in self._cycles:
            self._cycles[signal] = program.cycle(saturated=True), program.cycle(saturated=False)
        saturated, ordinary = self._cycles[signal]
        index = int(connection.number("linkIndex"))
        if any(index >= len(stage.state) for stage in saturated):
            program.logic.fail(
                f'a phase of signal "{signal}" has no letter for linkIndex {index}',
                "Give each state a letter for each of the signal's connections in the net file.",
            )
        letters = {stage.state[index] for stage in saturated}
        if letters <= GREEN:
            return _at_sign(GIVE_WAY if letters == {"o"} else None, speed)
        if not letters & GREEN:
            return _at_sign(STOP, speed) if "s" in letters else None
        green = sum(stage.seconds for stage in saturated if stage.state[index] in GREEN)
        share = green / sum(stage.seconds for stage in saturated)
        return Approach(SIGNAL, share * SATURATION_FLOW, _wait(ordinary, index))

    def _crossing(self, connection: Element) -> tuple[float, float]:
        """The metres and the seconds of a connection's lanes within the junction."""
        passed: dict[str, Element] = {}
        label = connection.attributes.get("via", "")
        while label in self._lanes and label not in passed:
            passed[label] = self._lanes[label]
            label = self._onward.get(label, "")
        lanes = [(lane.number("length"), lane.number("speed")) for lane in passed.values()]
        return sum(length for length, _ in lanes), sum(length / speed for length, speed in lanes if speed)


def _at_sign(sign: Sign | None, speed: float) -> Approach:
    return Approach() if sign is None else Approach(sign.name, sign.lane_capacity, sign.delay(speed))


def _wait(cycle: Sequence[Stage], index: int) -> float:
    """The mean seconds until the next green: Webster's uniform delay in light traffic, summed over the cycle's reds."""
    first = next((k for k, stage in enumerate(cycle) if stage.state[index] in GREEN), 0)
    runs = groupby([*cycle[first:], *cycle[:first]], lambda stage: stage.state[index] in GREEN)
    reds = [sum(stage.seconds for stage in run) for green, run in runs if not green]
    return sum(red**2 for red in reds) / (2 * sum(stage.seconds for stage in cycle))


def _main(movements: Sequence[_Movement]) -> list[_Movement]:
    """The straightest movements. Among equals, a free turn does not count beside one that waits for a signal."""
    rank = min(movement.rank for movement in movements)
    straightest = [movement for movement in movements if movement.rank == rank]
    return [movement for movement in straightest if movement.approach.control == SIGNAL] or straightest


def _mean(movements: Sequence[_Movement]) -> _Movement:
    """One movement that stands for several of a rank: their mean, under the control of the best-served."""
    best = max(movements, key=lambda movement: movement.approach.capacity)
    _, *numbers = zip(*(movement.approach for movement in movements), strict=True)
    return best._replace(approach=Approach(best.approach.control, *map(fmean, numbers)))


def _of_link(movements: Sequence[_Movement]) -> Approach:
    """The capacity of all a link's lanes, with the times of its main movement."""
    lanes = [
        _mean(_main([movement for movement in movements if movement.lane == lane]))
        for lane in dict.fromkeys(movement.lane for movement in movements)
    ]
    main = _mean(_main(lanes)).approach
    signalled = any(lane.approach.control == SIGNAL for lane in lanes)
    return main._replace(
        control=SIGNAL if signalled else main.control, capacity=sum(lane.approach.capacity for lane in lanes)
    )
