"""SUMO's signal programs: which one runs at each signal, and what it shows during a cycle."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

from pdode_pyro.io.networks.sumo_files import PROGRAM_TAGS
from pdode_pyro.io.tables.xml import Element, elements
from pdode_pyro.wording import listed, some

GREEN = frozenset("GgOo")  # with or without priority, or switched off. A turn on red, "s", is no green.
_OFF = "off"  # the id of the program that switches a signal off


class Stage(NamedTuple):
    """A part of a cycle, with a letter for each of the signal's connections."""

    seconds: float
    state: str


@dataclass
class Program:
    """A ``tlLogic`` with its phases and parameters."""

    logic: Element
    phases: list[Element] = field(default_factory=list)
    parameters: dict[str, str] = field(default_factory=dict)

    def cycle(self, *, saturated: bool) -> list[Stage]:
        """The stages when every approach has a queue, or else in ordinary traffic."""
        kind = self.logic.attributes.get("type", "static")
        if kind == "NEMA":
            stages = self._ring_cycle(saturated)
        else:
            stages = [
                Stage(
                    phase.seconds("duration") if kind == "static" else _actuated(phase, saturated), phase.text("state")
                )
                for phase in self._sequence()
            ]
        if not any(stage.seconds for stage in stages):
            self.logic.fail(f'the program of signal "{self.logic.text("id")}" takes no time', "Give its phases.")
        return [stage for stage in stages if stage.seconds]

    def _sequence(self) -> list[Element]:
        """The phases that repeat. Where ``next`` leaves a choice to the traffic, all of them in their order."""
        following = [phase.attributes.get("next", "").split() for phase in self.phases]
        if not self.phases or any(len(choices) > 1 for choices in following):
            return self.phases
        order, k = [], 0
        while k not in order:
            order.append(k)
            k = int(self.phases[k].number("next")) if following[k] else (k + 1) % len(self.phases)
            if k >= len(self.phases):
                self.phases[order[-1]].fail(f"there is no next phase {k}", "Count the phases from 0.")
        return [self.phases[k] for k in order[order.index(k) :]]

    def _ring_cycle(self, saturated: bool) -> list[Stage]:
        """Two rings run side by side. At a barrier, the ring that is early holds its last green for the other."""
        at_maximum = saturated or self.parameters.get("coordinate-mode", "").lower() in ("true", "1")
        recalled = self._numbers("maxRecall")
        stages = []
        for side in zip(self._ring("ring1"), self._ring("ring2"), strict=True):
            rings = [
                [
                    stage
                    for phase in ring
                    for stage in (
                        Stage(_actuated(phase, at_maximum or phase.text("name") in recalled), phase.text("state")),
                        Stage(phase.number("yellow", 0.0) + phase.number("red", 0.0), "r" * len(phase.text("state"))),
                    )
                ]
                for ring in side
                if ring
            ]
            stages += _side_by_side(rings)
        return stages

    def _ring(self, key: str) -> tuple[list[Element], list[Element]]:
        """A ring's phases on the side that ends with the ``barrierPhases``, and those on the other."""
        by_name = {phase.text("name"): phase for phase in self.phases}
        names = self._numbers(key)
        if key not in self.parameters or not by_name.keys() >= set(names):
            self.logic.fail(f"the NEMA program has no {key} that names its phases", f'Add <param key="{key}" .../>.')
        first, second = (
            self._numbers("barrierPhases"),
            self._numbers("barrier2Phases") or self._numbers("coordinatePhases"),
        )
        sides: tuple[list[Element], list[Element]] = ([], [])
        for k, name in enumerate(names):
            barrier = next((later for later in names[k:] + names[:k] if later in first + second), None)
            sides[0 if barrier in first else 1].append(by_name[name])
        return sides

    def _numbers(self, key: str) -> list[str]:
        """The phases that a parameter lists. A 0 stands for none."""
        return re.findall(r"[1-9]\d*", self.parameters.get(key, ""))


def _actuated(phase: Element, saturated: bool) -> float:
    """The seconds of a phase that traffic extends: its most under a queue, or else the geometric mean of its limits."""
    if "minDur" not in phase.attributes and "maxDur" not in phase.attributes:
        return phase.seconds("duration")
    least, most = (phase.seconds(name if name in phase.attributes else "duration") for name in ("minDur", "maxDur"))
    return max(least, most) if saturated else math.sqrt(max(least, 1.0) * max(least, most))


def _side_by_side(rings: list[list[Stage]]) -> list[Stage]:
    """The stages of rings that start and end together. Each ring ends with a green and its clearance."""
    lengths = [sum(stage.seconds for stage in ring) for ring in rings]
    ends = []
    for ring, length in zip(rings, lengths, strict=True):
        seconds = [stage.seconds for stage in ring]
        seconds[-2] += max(lengths) - length
        ends.append([round(end, 6) for end in accumulate(seconds)])
    stages = []
    for start, end in pairwise(sorted({0.0}.union(*ends))):
        shown = [
            next((stage.state for stage, until in zip(ring, times, strict=True) if until > start), ring[-1].state)
            for ring, times in zip(rings, ends, strict=True)
        ]
        letters = [max(column, key=lambda letter: letter in GREEN) for column in zip(*shown, strict=False)]
        stages.append(Stage(end - start, "".join(letters)))
    return stages


class Programs:
    """The programs of a network and its additional files. As in SUMO, the last to be loaded for a signal runs."""

    def __init__(self) -> None:
        self._loaded: dict[str, dict[str, Program]] = {}  # by signal and program id, in the order of loading
        self._schedules: dict[str, Element] = {}  # each WAUT by its id
        self._scheduled: dict[str, Element] = {}  # each wautJunction by its signal
        self._switching: set[str] = set()

    def add(self, element: Element) -> None:
        """Take in an element of a file, if it is part of a program."""
        tag, parent = element.tag, element.parent
        if tag == "tlLogic":
            # One with the ids of an earlier program only changes that program's offset or parameters.
            programs = self._loaded.setdefault(element.text("id"), {})
            programs.setdefault(element.attributes.get("programID", ""), Program(element))
        elif tag in ("phase", "param") and parent is not None and parent.tag == "tlLogic":
            programs, name = self._loaded[parent.text("id")], parent.attributes.get("programID", "")
            if tag == "param":
                programs[name].parameters[element.text("key")] = element.attributes.get("value", "")
                return
            if programs[name].logic is not parent:
                del programs[name]
                programs[name] = Program(parent)
            programs[name].phases.append(element)
        elif tag == "WAUT":
            self._schedules[element.text("id")] = element
        elif tag == "wautSwitch" and parent is not None:
            self._switching.add(parent.text("id"))
        elif tag == "wautJunction":
            self._scheduled[element.text("junctionID")] = element

    def add_files(self, files: Sequence[Path], warnings: list[str]) -> None:
        """Load additional files after the network. Appends to ``warnings``."""
        known = set(self._loaded)
        for file in files:
            signals: dict[str, None] = {}
            others: dict[str, None] = {}
            for element in elements(file, file.name):
                self.add(element)
                if element.tag == "tlLogic":
                    signals[element.text("id")] = None
                elif element.tag not in PROGRAM_TAGS and element.parent and element.parent.parent is None:
                    others[element.tag] = None
            found, unknown = [x for x in signals if x in known], [x for x in signals if x not in known]
            if found:
                rest = f" Its other elements ({some(list(others))}) do not change the network." if others else ""
                warnings.append(
                    f"{file.name}: its programs replace any earlier ones at {listed(found, 'signal')}.{rest}"
                )
            if unknown:
                warnings.append(
                    f"{file.name}: the network lacks {listed(unknown, 'signal')}, whose programs are not used. "
                    "Give each the id of a tlLogic in the net file."
                )

    def running(self, warnings: list[str]) -> dict[str, Program | None]:
        """Each signal's program, or None where it is switched off. Appends to ``warnings``."""
        chosen = {signal: next(reversed(programs)) for signal, programs in self._loaded.items()}
        for signal, junction in self._scheduled.items():
            if junction.text("wautID") not in self._schedules:
                junction.fail(f'there is no WAUT "{junction.text("wautID")}"', "Add it, or remove this element.")
            schedule = self._schedules[junction.text("wautID")]
            chosen[signal] = schedule.text("startProg")
            if chosen[signal] not in (_OFF, *self._loaded.get(signal, ())):
                schedule.fail(f'signal "{signal}" has no program "{chosen[signal]}"', "Correct startProg.")
        for name in sorted(self._switching & {junction.text("wautID") for junction in self._scheduled.values()}):
            schedule = self._schedules[name]
            warnings.append(
                f'{schedule.source} line {schedule.line}: the switches of WAUT "{name}" are not followed, and program '
                f'"{schedule.text("startProg")}" runs throughout. Set startProg to the program of the window.'
            )
        running: dict[str, Program | None] = {}
        for signal, name in chosen.items():
            kind = _OFF if name == _OFF else self._loaded[signal][name].logic.attributes.get("type", "")
            if not kind.startswith("rail_"):  # trains set those, and not a cycle
                running[signal] = None if kind == _OFF else self._loaded[signal][name]
        return running
