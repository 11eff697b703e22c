"""One reading for each link and time: repeated rows are settled, and lanes are summed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.io.observations.clock import ANY_MONDAY
from pdode_pyro.io.observations.count_rows import WHOLE_LINK, CountRows
from pdode_pyro.io.observations.count_times import fail, locate, written_time
from pdode_pyro.io.observations.parts import told_apart
from pdode_pyro.io.observations.values import BLANK, CLOCK_CHANGE, FLAGGED, UNOBSERVED
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY
from pdode_pyro.wording import plural


@dataclass(frozen=True, eq=False)
class Readings:
    """(readings,) arrays as in `CountRows`, in order of link, time and lane."""

    link: Ints
    time: Ints
    lane: Ints
    count: Floats
    travel_time: Floats


def link_totals(rows: CountRows, row: Ints, link_ids: Sequence[str], rule: str, tally: Counter[str]) -> Readings:
    """The readings of the rows ``row``, which hold all that are wanted of their links. Adds to ``tally``.

    Args:
        rule: the setting ``duplicates``.
    """
    row = row[np.lexsort((rows.lane[row], rows.time[row], rows.link[row]))]
    given = Readings(rows.link[row], rows.time[row], rows.lane[row], rows.count[row], rows.travel_time[row])
    first, group = _groups(given.link, given.time, given.lane)
    count, travel_time = given.count, given.travel_time
    if len(first) < len(row):
        if rule == "sum":
            count, travel_time = _sum_repeats(given, first, group, tally)
        else:
            count, travel_time = _settle_repeats(rows, row, first, group, link_ids, rule, tally)
    missing = rows.missing[row][np.isnan(count)[group] & rows.at_counter[row]]
    for why, key in ((BLANK, "blank"), (UNOBSERVED, "unobserved"), (CLOCK_CHANGE, "clock"), (FLAGGED, "flagged")):
        tally[key] += int((missing == why).sum())
    distinct = Readings(given.link[first], given.time[first], given.lane[first], count, travel_time)
    return _sum_lanes(distinct, rows.lanes, tally) if (distinct.lane != WHOLE_LINK).any() else distinct


def describe(rows: CountRows, tally: Counter[str], settings: Settings) -> list[str]:
    """The warnings for what `link_totals` met in the window."""
    rule = f'duplicates = "{settings.duplicates}"'
    codes = ", ".join(f"{code:g}" for code in (-1, *settings.missing_codes))
    sentences = {
        "repeat": ("row", "left out {} repeating another"),
        "blank": ("row", f"the count is missing (blank, NA or {codes}) in {{}} in the window"),
        "unobserved": (
            "row",
            f"the count is under {settings.min_observed:g}% observed (min_observed) in {{}} in the window, and is "
            "treated as missing",
        ),
        "flagged": ("row", "the count is flagged in {} in the window, and is treated as missing"),
        "twice": ("interval", "the rows of two lengths both fill {}, and the shorter ones are taken"),
        "clock": ("row", "left out {} in an hour that a clock change repeats or skips"),
        "mean": ("reading", f"averaged the different values of {{}} ({rule})"),
        "drop": ("reading", f"left out {{}} with different values ({rule})"),
        "sum": ("reading", f"summed the rows of {{}} ({rule})"),
        "extra": ("reading", "more rows than usual for the link were summed in {}. Check that none is a copy"),
        "short": ("reading", "a lane has no count in {}, so the link's total is treated as missing"),
        "total": ("reading", "a link's total stands beside its lanes in {}, and is taken in place of their sum"),
    }
    met = [sentence.format(plural(tally[key], noun)) for key, (noun, sentence) in sentences.items() if tally[key]]
    columns = [(table.name, told_apart(table)) for table in rows.tables]
    return [f"{rows.name}: {text}." for text in met] + [f"{name}: {text}" for name, text in columns if text]


def mean_times(group: Ints, travel_time: Floats, count: Floats, size: int) -> Floats:
    """(size,) each group's mean travel time: weighted by the counts if each time has one, and otherwise equally."""
    timed = np.isfinite(travel_time)
    group, travel_time, count = group[timed], travel_time[timed], count[timed]
    weight = np.where((np.bincount(group, count, size) > 0)[group], count, 1.0)
    weights = np.bincount(group, weight, size)
    return np.bincount(group, weight * travel_time, size) / np.where(weights > 0, weights, np.nan)


def _groups(*keys: Ints) -> tuple[Ints, Ints]:
    """Of sorted rows: (groups,) the first of each run with equal keys, and (rows,) each row's run."""
    starts = np.ones(len(keys[0]), dtype=bool)
    starts[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(starts), np.cumsum(starts) - 1


def _total(values: Floats | Bools, first: Ints) -> Floats:
    """(groups,) sums, in which a missing value adds nothing."""
    return np.add.reduceat(np.nan_to_num(values.astype(np.float64)), first)


def _settle_repeats(
    rows: CountRows, row: Ints, first: Ints, group: Ints, link_ids: Sequence[str], rule: str, tally: Counter[str]
) -> tuple[Floats, Floats]:
    """(groups,) counts and travel times. Rows that agree count once, and ``rule`` settles those that do not."""
    settled, repeats = [], np.zeros(len(first))
    clashes = np.zeros(len(first), dtype=bool)
    for noun, values in (("count", rows.count[row]), ("travel time", rows.travel_time[row])):
        present, value = _total(np.isfinite(values), first), np.fmin.reduceat(values, first)
        clash = np.fmax.reduceat(values, first) > value
        if clash.any():
            if rule == "refuse":
                among = clash[group] & np.isfinite(values)
                _refuse(rows, row[among], group[among], values[among], noun, link_ids)
            value[clash] = _total(values, first)[clash] / present[clash] if rule == "mean" else np.nan
        settled.append(value)
        repeats, clashes = np.maximum(repeats, present - 1), clashes | clash
    tally["repeat"] += int(repeats[~clashes].sum())
    tally[rule] += int(clashes.sum())
    return settled[0], settled[1]


def _refuse(rows: CountRows, row: Ints, group: Ints, values: Floats, noun: str, link_ids: Sequence[str]) -> NoReturn:
    first, group = _groups(group)
    differs = np.flatnonzero(values != values[first][group])
    differs = differs[np.argsort(row[differs])]
    later, earlier = int(row[differs[0]]), int(row[first[group[differs[0]]]])
    (table, at), (other, other_at) = locate(rows.tables, later), locate(rows.tables, earlier)
    kind = "movement" if " -> " in link_ids[rows.link[later]] else "link"
    what = (
        f'{kind} "{link_ids[rows.link[later]]}" at {written_time(rows.tables, later)} already has a different {noun}, '
        f"on {other.line(other_at) if other is table else other.where(other_at)}"
    )
    detectors = other.cell("detector_id", other_at), table.cell("detector_id", at)
    if other is table and told_apart(table):
        cure = told_apart(table)
    elif all(detectors) and detectors[0] != detectors[1]:
        cure = (
            f'Detectors "{detectors[0]}" and "{detectors[1]}" are both on it. If they count different lanes, give each '
            'its own lane, or set duplicates = "sum". If they count the same vehicles, keep one, or set duplicates = '
            '"mean".'
        )
    else:
        cure = 'Keep one row, or set duplicates = "sum" (if they are lanes), "mean" or "drop".'
        if not (rows.time % DAY).any():  # summing would put a whole day into one interval
            cure = "If a column has the time of day, set columns to date=NAME,time=NAME. Otherwise keep one row."
        elif other is not table and "timestamp" in table and table.cell("timestamp", at).startswith(ANY_MONDAY):
            cure = "If the files are of different days, put the date in the name of each."
        elif not table.settings.time_zone:
            cure += " If the clocks went back that day, set time_zone."
    fail(rows.tables, row[differs], what, cure)


def _sum_repeats(given: Readings, first: Ints, group: Ints, tally: Counter[str]) -> tuple[Floats, Floats]:
    """(groups,) counts and travel times, taking the rows as unnamed lanes: fewer than is usual make no total."""
    counted = np.isfinite(given.count)
    present = _total(counted, first)
    listed = _total(counted | np.isnan(given.travel_time), first).astype(np.int64)
    counter = np.unique(given.link[first].astype(np.int64) << 32 | given.lane[first], return_inverse=True)[1]
    pairs, uses = np.unique((counter << 32 | listed)[listed > 0], return_counts=True)
    usual = np.zeros(counter.max() + 1, dtype=np.int64)
    for pair in pairs[np.argsort(uses, kind="stable")].tolist():
        usual[pair >> 32] = pair & 0xFFFFFFFF
    complete = present >= np.maximum(listed, usual[counter]).clip(min=1)
    tally["sum"] += int((complete & (present > 1)).sum())
    tally["extra"] += int((complete & (present > usual[counter])).sum())
    tally["short"] += int((~complete & (present > 0)).sum())
    count = np.where(complete, _total(given.count, first), np.nan)
    return count, mean_times(group, given.travel_time, given.count, len(first))


def _sum_lanes(given: Readings, lanes: Ints, tally: Counter[str]) -> Readings:
    """A reading of the whole link, where there is one, comes first in its group and is taken before the lanes."""
    first, group = _groups(given.link, given.time)
    link, in_lane = given.link[first], given.lane != WHOLE_LINK
    count, travel_time = (np.where(in_lane, values, np.nan) for values in (given.count, given.travel_time))
    whole, whole_time = (np.where(in_lane, np.nan, values)[first] for values in (given.count, given.travel_time))
    present = _total(np.isfinite(count), first)
    summed = np.where((present > 0) & (present == lanes[link]), _total(count, first), np.nan)
    tally["short"] += int(((present > 0) & np.isnan(summed) & np.isnan(whole)).sum())
    tally["total"] += int(((present > 0) & np.isfinite(whole)).sum())
    return Readings(
        link,
        given.time[first],
        np.full_like(link, WHOLE_LINK),
        np.where(np.isnan(whole), summed, whole),
        np.where(np.isnan(whole_time), mean_times(group, travel_time, count, len(first)), whole_time),
    )
