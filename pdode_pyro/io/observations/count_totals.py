"""One reading for each link and time: repeated rows are settled, and lanes are summed."""

from collections import Counter
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.io.observations.clock import ANY_MONDAY
from pdode_pyro.io.observations.count_rows import WHOLE_LINK, CountRows
from pdode_pyro.io.observations.count_times import fail, locate, written_time
from pdode_pyro.io.observations.parts import told_apart
from pdode_pyro.io.observations.values import BLANK, CLOCK_CHANGE, FLAGGED, UNOBSERVED
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY
from pdode_pyro.wording import plural

_KEYS, _VALUES = ["link", "time", "lane"], ["count", "travel_time"]


def link_totals(rows: CountRows, row: Ints, link_ids: Sequence[str], rule: str, tally: Counter[str]) -> pd.DataFrame:
    """The count and travel time of each link and time, from the rows ``row``. Adds to ``tally``.

    Args:
        row: all the rows that are wanted of their links.
        rule: the setting ``duplicates``.
    """
    given = pd.DataFrame({name: getattr(rows, name)[row] for name in (*_KEYS, *_VALUES)}, index=row)
    first = ~given.duplicated(_KEYS).to_numpy()
    if not first.all():
        if rule == "refuse":
            _refuse_differences(rows, given, link_ids)
        given = _sum_repeats(given, first, tally) if rule == "sum" else _settle_repeats(given, first, rule, tally)
    missing = rows.missing[row][given["count"].isna() & rows.at_counter[row]]
    for why, key in ((BLANK, "blank"), (UNOBSERVED, "unobserved"), (CLOCK_CHANGE, "clock"), (FLAGGED, "flagged")):
        tally[key] += int((missing == why).sum())
    return _sum_lanes(given[first], rows.lanes, tally) if (given["lane"] != WHOLE_LINK).any() else given[first]


def describe(rows: CountRows, tally: Counter[str], settings: Settings) -> list[str]:
    """The warnings for what `link_totals` met in the window."""
    rule = f'duplicates = "{settings.duplicates}"'
    under = f"under {settings.min_observed:g}% observed (min_observed)"
    codes = ", ".join(f"{code:g}" for code in (-1, *settings.missing_codes))
    sentences = {
        "repeat": ("row", "left out {} repeating another"),
        "blank": ("row", f"the count is missing (blank, NA or {codes}) in {{}} in the window"),
        "unobserved": ("row", f"the count is {under} in {{}} in the window, and is treated as missing"),
        "flagged": ("row", "the count is flagged in {} in the window, and is treated as missing"),
        "twice": ("interval", "the rows of two lengths both fill {}, and the shorter ones are taken"),
        "clock": ("row", "left out {} in an hour that a clock change repeats or skips"),
        "mean": ("reading", f"averaged the different values of {{}} ({rule})"),
        "drop": ("reading", f"left out {{}} with different values ({rule})"),
        "sum": ("reading", f"summed the rows of {{}} ({rule})"),
        "extra": ("reading", "more rows than usual for the link were summed in {}. Check that none is a copy"),
        "short": ("reading", "a lane has no count in {}, so the link's total is treated as missing"),
        "total": ("reading", "a link's total stands beside its lanes in {}, and is taken in place of their sum"),
        "partial": ("interval", "{} of a link and day had only some of their counts, and are treated as missing"),
    }
    met = [sentence.format(plural(tally[key], noun)) for key, (noun, sentence) in sentences.items() if tally[key]]
    columns = [(table.name, told_apart(table)) for table in rows.tables]
    return [f"{rows.name}: {text}." for text in met] + [f"{name}: {text}" for name, text in columns if text]


def mean_times(group: np.ndarray, readings: pd.DataFrame, size: int) -> Floats:
    """(size,) each group's mean travel time: weighted by the counts if each time has one, and otherwise equally."""
    timed = readings["travel_time"].notna().to_numpy()
    group, (count, travel_time) = group[timed], readings[_VALUES].to_numpy()[timed].T
    weight = np.where((np.bincount(group, count, size) > 0)[group], count, 1.0)
    weights = np.bincount(group, weight, size)
    return np.bincount(group, weight * travel_time, size) / np.where(weights > 0, weights, np.nan)


def _settle_repeats(given: pd.DataFrame, first: Bools, rule: str, tally: Counter[str]) -> pd.DataFrame:
    """Each row with the values of its reading. Rows that agree count once, and ``rule`` settles those that do not."""
    groups = given.groupby(_KEYS)[_VALUES]
    least = groups.transform("min")
    differs = groups.transform("max") > least
    clashes = differs.any(axis=1)
    tally["repeat"] += int((groups.transform("count").max(axis=1) - 1).clip(lower=0)[first & ~clashes].sum())
    tally[rule] += int(clashes[first].sum())
    return given[_KEYS].join(least.mask(differs, groups.transform("mean") if rule == "mean" else np.nan))


def _refuse_differences(rows: CountRows, given: pd.DataFrame, link_ids: Sequence[str]) -> None:
    """Raise if two rows of one link, time and lane have different values."""
    for column in _VALUES:
        filled = given[given[column].notna()].reset_index()
        firsts = filled.groupby(_KEYS)[["index", column]].transform("first")
        if (differs := filled[column] != firsts[column]).any():
            later, earlier = filled["index"][differs].to_numpy(), int(firsts["index"][differs].iloc[0])
            _refuse(rows, later, earlier, column.replace("_", " "), link_ids[rows.link[earlier]])


def _refuse(rows: CountRows, later: Ints, earlier: int, noun: str, link: str) -> NoReturn:
    (table, at), (other, other_at) = locate(rows.tables, later[0]), locate(rows.tables, earlier)
    what = (
        f'{"movement" if " -> " in link else "link"} "{link}" at {written_time(rows.tables, later[0])} already has a '
        f"different {noun}, on {other.line(other_at) if other is table else other.where(other_at)}"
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
    fail(rows.tables, later, what, cure)


def _sum_repeats(given: pd.DataFrame, first: Bools, tally: Counter[str]) -> pd.DataFrame:
    """Each row with the sum of its reading, taking the rows as unnamed lanes: fewer than is usual make no total."""
    group, counted = given.groupby(_KEYS).ngroup().to_numpy(), given["count"].notna()
    present, listed = (np.bincount(group, x)[group] for x in (counted, counted | given["travel_time"].isna()))
    sizes = given.assign(usual=listed)[first & (listed > 0)].groupby(["link", "lane", "usual"]).size()
    modes = sizes.sort_values(kind="stable").reset_index("usual").groupby(["link", "lane"])["usual"].last()
    usual = given.join(modes, on=["link", "lane"])["usual"].fillna(0).to_numpy()
    complete = present >= np.maximum(listed, usual).clip(min=1)
    tally["sum"] += int((first & complete & (present > 1)).sum())
    tally["extra"] += int((first & complete & (present > usual)).sum())
    tally["short"] += int((first & ~complete & (present > 0)).sum())
    count = np.where(complete, np.bincount(group, given["count"].fillna(0))[group], np.nan)
    return given.assign(count=count, travel_time=mean_times(group, given, len(given))[group])


def _sum_lanes(given: pd.DataFrame, lanes: Ints, tally: Counter[str]) -> pd.DataFrame:
    """The readings of whole links. One that is given is taken before the sum of the lanes."""
    group, in_lane = given.groupby(["link", "time"]).ngroup().to_numpy(), given["lane"] != WHOLE_LINK
    parts = given[_VALUES].where(in_lane, axis=0)
    whole = given.assign(**given[_VALUES].mask(in_lane, axis=0)).groupby(group).first()
    present = np.bincount(group, parts["count"].notna())
    summed = parts["count"].groupby(group).sum().where((present > 0) & (present == lanes[whole["link"]]))
    tally["short"] += int(((present > 0) & summed.isna() & whole["count"].isna()).sum())
    tally["total"] += int(((present > 0) & whole["count"].notna()).sum())
    return whole.fillna({"count": summed, "travel_time": pd.Series(mean_times(group, parts, len(whole)))})
