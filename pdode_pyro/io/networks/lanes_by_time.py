"""GMNS link_tod.csv: the lanes and capacities of links by time of day."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.io.networks.roads import USE_COLUMNS, named, open_to_cars
from pdode_pyro.io.networks.timetable import Periods, Window
from pdode_pyro.io.tables.categories import categorical
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.graph import Network, TimedChange
from pdode_pyro.network.timegrid import DAY
from pdode_pyro.wording import plural


class LinkTimes(NamedTuple):
    """The rows of link_tod.csv: (rows, 2) each one's directions or -1, and the factor on their capacity."""

    table: Table
    periods: Periods
    links: Ints
    factor: Floats


def with_timed_lanes(
    links: Table, timed: Table, for_cars: Bools, groups: Mapping[str, str] | None
) -> tuple[Table, Table, Bools]:
    """Account for the rows of ``timed`` that open a link which has no lanes, or is not (links,) ``for_cars``.

    Returns:
        The links, where one without lanes has the most that a row gives it; ``timed`` without the rows that leave a
        closed link closed; and (links,) whether cars may use each at some time.
    """
    lanes, link = links.numbers("lanes", optional=True), timed.matches("link_id", links.labels("link_id"))
    usable = for_cars & (lanes != 0)
    has_uses = np.any([timed.given(column) for column in USE_COLUMNS], axis=0)
    lanes_then = np.where(timed.given("lanes"), timed.numbers("lanes", optional=True), lanes[link])
    closed = (link >= 0) & ~usable[link]
    opens = closed & (lanes_then != 0) & np.where(has_uses, open_to_cars(timed, groups), for_cars[link])
    if (widens := opens & (lanes[link] == 0)).any():
        np.maximum.at(lanes, link[widens], np.abs(lanes_then[widens]))
        links = links.with_columns(lanes=categorical(lanes))
    usable[link[opens]] = True
    return links, timed.only(opens | ~closed), usable


def with_changes(network: Network, times: LinkTimes, part_time: Bools, window: Window, warnings: list[str]) -> Network:
    """The network with the rows that hold on most of the window's days, since all days are loaded on one network.

    A (links,) ``part_time`` link is closed outside its rows. If it never opens in the window, no route uses it.
    """
    periods, table = times.periods, times.table
    days, in_window = periods.share_of_days(window), periods.share_of_hours(window) > 0
    if (mixed := (days > 0) & (days < 1 - 1e-9) & in_window & (times.links[:, 0] >= 0)).any():
        warnings.append(
            f"{table.where(int(mixed.argmax()))}: {plural(int(mixed.sum()), 'row')} hold on only some of the days. "
            "Each is applied to all days if it holds on most, and otherwise to none. Set days to fit them apart."
        )
    changes: dict[int, list[TimedChange]] = {}
    for row in np.flatnonzero(days > 0.5).tolist():
        start, end = int(periods.start[row]), int(periods.end[row])
        for link in times.links[row][times.links[row] >= 0].tolist():
            for other in changes.setdefault(link, []):
                if (start - other.start) % DAY < other.end - other.start or (other.start - start) % DAY < end - start:
                    table.fail(np.array([row]), "its period overlaps another of the same link", "Keep one of the two.")
            changes[link].append(TimedChange(link, start, end, float(times.factor[row])))
    shut = part_time & ~np.isin(range(network.n_links), times.links[(days > 0.5) & in_window & (times.factor > 0)])
    for link in np.flatnonzero(part_time & ~shut).tolist():
        rows = sorted(changes[link])
        for before, after in zip(rows, [*rows[1:], rows[0]], strict=True):
            if gap := (after.start - before.end) % DAY:
                changes[link].append(TimedChange(link, before.end % DAY, before.end % DAY + gap, 0.0))
    network = replace(network, changes=tuple(change for of_link in changes.values() for change in of_link))
    if not shut.any():
        return network
    warnings.append(f"{table.name}: cars may not use {named(network.link_ids, shut)} at any time in the window.")
    # Counts already refer to the links by position, so a shut one stays, as a loop that no turn leads into.
    turns = network.turns
    if turns is not None:
        turns = turns._replace(penalty=np.where(shut[turns.from_link] | shut[turns.to_link], np.inf, turns.penalty))
    return replace(network, head=np.where(shut, network.tail, network.head), turns=turns)
