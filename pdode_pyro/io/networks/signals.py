"""Signals: which links end at one, and the capacity and delay that a GMNS timing plan gives them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.io.networks.roads import MOST_PER_LANE
from pdode_pyro.io.networks.timetable import TIME_COLUMNS, Periods, Window, parse_periods
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.graph import Network, Signals

PLAN_COLUMNS = ("timing_plan_id",), ("controller_id", "cycle_length", *TIME_COLUMNS)
PHASE_COLUMNS = ("timing_phase_id", "timing_plan_id"), ("min_green", "max_green", "clearance", "ring")
SERVED_COLUMNS = ("timing_phase_id", "mvmt_id"), ("protection",)

SATURATION_FLOW = 1900 / 3600  # vehicles per second and lane in green; the Highway Capacity Manual's base value
UNREDUCED = 0.8  # of that. No signal is green for longer, so a capacity above it does not allow for the red.
_LEAST_SATURATION = 1200  # vehicles per lane and hour; even a narrow turning lane passes that in an hour of green
_THROUGH = ("thru", "through", "straight")


def is_signal(table: Table) -> Bools:
    """(rows,) by ctrl_type, as GMNS or OpenStreetMap write it."""
    return np.array(["signal" in word and not word.startswith(("un", "no")) for word in table.words("ctrl_type")])


def movement_ranks(movements: Table) -> Ints:
    """(rows,) by type: 0 for a through movement, 2 for a U-turn, and 1 for any other. A link's lowest is its main."""
    types = [word.replace("-", "").replace("_", "") for word in movements.words("type")]
    return np.select([np.isin(types, _THROUGH), np.isin(types, ("uturn",))], [0, 2], 1)


@dataclass(frozen=True, eq=False)
class Plans:
    """Attributes:
    controller, cycle, periods: of each plan. The cycle is in seconds.
    greens: ``plan, link, green``: the seconds that the link's main movement has in the plan.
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

    served = served.only(served.given("mvmt_id"))  # the others are crosswalks
    phase = served.positions("timing_phase_id", phases.unique_labels("timing_phase_id"), "phase", phases.name)
    movement = served.positions("mvmt_id", movements.unique_labels("mvmt_id"), "movement", movements.name)
    rows = pd.DataFrame({"phase": phase, "plan": plan[phase], "movement": movement, "link": link[movement]})
    rows = rows.assign(green=green[phase], rank=movement_ranks(movements)[movement])
    on_red = np.array([word == "rtor" for word in served.words("protection")], bool)
    greens = _main_greens(rows[~on_red].drop_duplicates().query("link >= 0"), np.bincount(plan))
    owner = plans.labels("controller_id" if "controller_id" in plans else "timing_plan_id")
    return Plans(plans.name, np.unique(owner, return_inverse=True)[1], cycle, parse_periods(plans, sets), greens)


def _main_greens(rows: pd.DataFrame, phases: Ints) -> pd.DataFrame:
    """``plan, link, green``: the seconds of each link's through movement, or else of its best-served turn.

    A turn that goes in every phase is free, and counts only if the link has no other.

    Args:
        rows: ``plan, link, movement, rank, green`` for each phase in which a movement goes.
        phases: (plans,) how many each plan has.
    """
    greens = rows.groupby(["plan", "link", "movement", "rank"], as_index=False).agg(
        green=("green", "sum"), phases=("green", "size")
    )
    greens["free"] = greens["phases"] == phases[greens["plan"]]
    ordered = greens.sort_values(["rank", "free", "green"], ascending=[True, True, False])
    return ordered.drop_duplicates(["plan", "link"])[["plan", "link", "green"]]


def signal_capacity(network: Network, lanes: Floats, stated: Bools, green: Floats) -> Floats:
    """(links,) vehicles per second that pass with a ``green`` share of the cycle, which is NaN without a plan.

    A capacity that the green can pass already allows for the red, and stays. A higher one is the saturation flow, as
    GMNS defines it, if it is ``stated`` and is a plausible one. Otherwise the saturation flow is the usual one.
    """
    per_lane = np.round(3600 * network.capacity / lanes)
    is_saturation = stated & (per_lane >= _LEAST_SATURATION) & (per_lane <= MOST_PER_LANE)
    usual = SATURATION_FLOW * lanes
    saturation = np.where(is_saturation, network.capacity, usual)
    return np.where(network.capacity > green * usual, green * saturation, network.capacity)


def with_stop_lines(network: Network, marked: Bools, intake: Floats, capacity: Floats, delay: Floats) -> Network:
    """The network with a stop line at the end of the ``marked`` links. All arguments are (links,).

    Args:
        intake: vehicles per second that a marked link still takes in, so that its queue stands before the stop line.
        capacity: vehicles per second that leave each link.
        delay: seconds that are added to the free-flow time, or NaN where the fit is to estimate them.
    """
    if not marked.any():
        return network
    saturation = np.maximum(intake / capacity, 1.0)
    return replace(
        network,
        capacity=capacity,
        free_time=network.free_time + np.nan_to_num(delay),
        signals=Signals(np.flatnonzero(marked), saturation[marked], delay[marked]),
    )
