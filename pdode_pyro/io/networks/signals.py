"""Signals: which links end at one, and the capacity and delay that a GMNS timing plan gives them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.io.networks.roads import named
from pdode_pyro.io.networks.timetable import TIME_COLUMNS, Periods, Window, parse_periods
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.graph import Network, Signals

PLAN_COLUMNS = ("timing_plan_id",), ("controller_id", "cycle_length", *TIME_COLUMNS)
PHASE_COLUMNS = ("timing_phase_id", "timing_plan_id"), ("min_green", "max_green", "clearance", "ring")
SERVED_COLUMNS = ("timing_phase_id", "mvmt_id"), ()

SATURATION_FLOW = 1900 / 3600  # vehicles per second and lane in green; the Highway Capacity Manual's base value
UNREDUCED = 0.8  # of that. No signal is green for longer, so a capacity above it does not allow for the red.

# Seconds lost to a full stop, for each m/s of speed: braking at 4.5 m/s² and starting at 2.6 m/s², as SUMO's cars do.
_STOP_LOSS = 1 / (2 * 4.5) + 1 / (2 * 2.6)


class Sign(NamedTuple):
    """A rule by which an approach gives way.

    Attributes:
        lane_capacity: vehicles per second and lane.
        stopping: the share of a full stop's loss that a driver has with no other traffic about.
    """

    name: str
    lane_capacity: float
    stopping: float

    def delay(self, speed: float) -> float:
        """The seconds lost in light traffic by a driver who comes at ``speed``, in m/s."""
        return self.stopping * _STOP_LOSS * speed


# The capacities are what SUMO passes across light traffic, of about 100 vehicles an hour. Heavier traffic lowers them,
# but it is not known before the fit, and a capacity that is too low makes a queue that does not exist.
GIVE_WAY = Sign("give way", 1250 / 3600, 0.5)
STOP = Sign("stop", 550 / 3600, 1.0)
ALL_WAY_STOP = Sign("all-way stop", 550 / 3600, 1.0)


def is_signal(table: Table) -> Bools:
    """(rows,) by ctrl_type, as GMNS or OpenStreetMap write it."""
    return np.array(["signal" in word and not word.startswith(("un", "no")) for word in table.words("ctrl_type")])


@dataclass(frozen=True, eq=False)
class Plans:
    """Attributes:
    controller, cycle, periods: of each plan. The cycle is in seconds.
    greens: ``plan, link, green``: the seconds that the link's best-served movement has in the plan.
    """

    name: str
    controller: Ints
    cycle: Floats
    periods: Periods
    greens: pd.DataFrame

    def during(self, window: Window, n_links: int, warnings: list[str]) -> tuple[Floats, Floats]:
        """(links,) the green share and the cycle under each controller's plan for most of the window; NaN for none."""
        periods = self.periods
        share = periods.share_of_days(window) * periods.share_of_hours(window) * periods.stated
        # A plan without a period runs whenever no other does.
        share = np.where(periods.stated, share, 1 - np.bincount(self.controller, share)[self.controller])
        chosen = pd.Series(share).groupby(self.controller).idxmax().to_numpy()
        chosen = chosen[share[chosen] > 0]
        if partial := int((share[chosen] < 1 - 1e-9).sum()):
            warnings.append(
                f"{self.name}: at {partial} of {self.controller.max() + 1} signals no one plan covers all the days and "
                "hours of the window. The plan that covers most is used throughout."
            )
        rows, (green, cycle) = self.greens[self.greens["plan"].isin(chosen)], np.full((2, n_links), np.nan)
        cycle[rows["link"]] = self.cycle[rows["plan"]]
        green[rows["link"]] = rows["green"] / self.cycle[rows["plan"]]
        return np.minimum(green, 1.0), cycle


def parse_plans(plans: Table, phases: Table, served: Table, sets: Table | None, movements: Table, link: Ints) -> Plans:
    """``link`` (movements,) is the one from which each movement comes, or -1 for one that is not for cars."""
    plan = phases.positions("timing_plan_id", plans.unique_labels("timing_plan_id"), "plan", plans.name)
    # Under load an actuated phase runs to its maximum.
    green = np.fmax(phases.numbers("min_green", optional=True), phases.numbers("max_green", optional=True))
    phases.refuse(~(green > 0), "min_green", "is not above zero", "Give the phase's seconds of green.")
    lengths = pd.Series(green + np.nan_to_num(phases.numbers("clearance", optional=True)))
    rings = lengths.groupby([plan, np.array(phases.words("ring"))]).sum().groupby(level=0).max()
    cycle = plans.numbers("cycle_length", optional=True)
    plans.refuse(cycle <= 0, "cycle_length", "is not above zero", "Give it in seconds, or leave it blank.")
    cycle = np.where(np.isnan(cycle), rings.reindex(range(len(plans))), cycle)
    phases.refuse(green > cycle[plan], "min_green", "is longer than the cycle", "Give both in seconds.")

    served = served.only(np.array(list(map(bool, served.words("mvmt_id")))))  # the others are crosswalks
    phase = served.positions("timing_phase_id", phases.unique_labels("timing_phase_id"), "phase", phases.name)
    movement = served.positions("mvmt_id", movements.unique_labels("mvmt_id"), "movement", movements.name)
    rows = pd.DataFrame({"phase": phase, "plan": plan[phase], "movement": movement, "link": link[movement]})
    rows = rows.assign(green=green[phase]).drop_duplicates().query("link >= 0")
    greens = rows.groupby(["plan", "link", "movement"])["green"].sum().groupby(["plan", "link"]).max().reset_index()
    owner = plans.labels("controller_id" if "controller_id" in plans else "timing_plan_id")
    return Plans(plans.name, np.unique(owner, return_inverse=True)[1], cycle, parse_periods(plans, sets), greens)


def with_signals(
    network: Network, lanes: Floats, marked: Bools, green: Floats, cycle: Floats, source: str, warnings: list[str]
) -> Network:
    """The network with signals at the end of the ``marked`` links, and of those with a ``green`` share. All (links,).

    A plan gives Webster's uniform delay in light traffic, and cuts a capacity to the saturation flow in the green. One
    that is lower already allows for the red, and stays.
    """
    planned, saturated = np.isfinite(green), SATURATION_FLOW * lanes
    capacity = np.fmin(network.capacity, green * saturated)
    if (cut := capacity < network.capacity).any():
        warnings.append(
            f"{source}: the capacity of {named(network.link_ids, cut)} is more than the signal's green time can pass, "
            "and is cut to that."
        )
    if (high := marked & ~planned & (capacity > UNREDUCED * saturated) & (capacity < 2 * saturated)).any():
        warnings.append(
            f"{source}: the capacity of {named(network.link_ids, high)} does not seem to allow for the signal at the "
            "end, and there is no timing plan. It is kept. Multiply it by the share of green time, or add the plan."
        )
    return with_stop_lines(network, lanes, marked | planned, capacity, cycle * (1 - green) ** 2 / 2)


def with_stop_lines(network: Network, lanes: Floats, marked: Bools, capacity: Floats, delay: Floats) -> Network:
    """The network with a stop line at the end of the ``marked`` links. All arguments are (links,).

    Args:
        capacity: vehicles per second that leave each link. A marked one still takes in the saturation flow of its
            ``lanes``, so that its queue stands before the stop line.
        delay: seconds that are added to the free-flow time, or NaN where the fit is to estimate them.
    """
    if not marked.any():
        return network
    saturation = np.maximum(SATURATION_FLOW * lanes / capacity, 1.0)
    return replace(
        network,
        capacity=capacity,
        free_time=network.free_time + np.nan_to_num(delay),
        signals=Signals(np.flatnonzero(marked), saturation[marked], np.isfinite(delay)[marked]),
    )
