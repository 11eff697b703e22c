"""When a row of a GMNS table holds: its time_day, or its timeday_id in time_set_definitions.csv."""

import re
from typing import NamedTuple

import numpy as np

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.io.settings import DAY_GROUPS, DAY_NAMES
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY, TimeGrid

TIME_COLUMNS = ("time_day", "timeday_id")
SET_COLUMNS = ("timeday_id", *DAY_NAMES, "start_time", "end_time"), ()

_TIME_DAY = re.compile(r"([01]{7,8})_(\d\d):?([0-5]\d)_(\d\d):?([0-5]\d)")
_THURSDAY = 3  # 1 January 1970


def is_chosen(days: Ints, settings: Settings) -> Bools:
    """For days since 1970, by the settings ``days`` and ``exclude_dates``."""
    weekdays = [DAY_NAMES.index(name) for word in settings.days for name in DAY_GROUPS.get(word, (word,))]
    excluded = np.array(settings.exclude_dates, dtype="datetime64[D]").astype(np.int64)
    return np.isin((days + _THURSDAY) % 7, weekdays) & ~np.isin(days, excluded)


class Window(NamedTuple):
    """Seconds after midnight, and the (7,) share of the days that are Mondays, Tuesdays and so on."""

    start: int
    end: int
    weekdays: Floats

    @classmethod
    def of(cls, grid: TimeGrid, times: Ints, settings: Settings) -> "Window":
        """With the chosen days among those of ``times``, in seconds since 1970."""
        dates = np.unique(times // DAY)
        days = np.bincount((dates[is_chosen(dates, settings)] + _THURSDAY) % 7, minlength=7)
        return cls.on_weekdays(grid)._replace(weekdays=days / max(days.sum(), 1))

    @classmethod
    def on_weekdays(cls, grid: TimeGrid | None) -> "Window":
        hours = (0, DAY) if grid is None else (grid.start, grid.start + grid.reported * grid.interval)
        return cls(*hours, (np.arange(7) < 5) / 5)


class Periods(NamedTuple):
    """For each row of a table: (rows, 7) its days from Monday, its seconds after midnight, and whether it states any.

    ``end`` passes 24 hours where a period runs over midnight. A row that states no period holds always.
    """

    days: Bools
    start: Ints
    end: Ints
    stated: Bools

    def share_of_days(self, window: Window) -> Floats:
        return self.days @ window.weekdays

    def share_of_hours(self, window: Window) -> Floats:
        shifts = DAY * np.arange(-1, 2)[:, None]
        overlap = np.minimum(self.end + shifts, window.end) - np.maximum(self.start + shifts, window.start)
        return np.maximum(overlap, 0).sum(0) / (window.end - window.start)


def parse_periods(table: Table, sets: Table | None) -> Periods:
    """``sets`` is time_set_definitions.csv, if there is one."""
    days, start, end = np.ones((len(table), 7), bool), np.zeros(len(table), np.int64), np.full(len(table), DAY)
    found = [_TIME_DAY.fullmatch(text) for text in table.words("time_day")]
    stated = np.array([match is not None for match in found])
    cure = "Write the days from Sunday to Saturday and a holiday, then the hours: 01111100_0700_0900."
    table.refuse(~stated & table.given("time_day"), "time_day", "is not a period", cure)
    for row, match in enumerate(found):
        if match:
            days[row] = np.roll([digit == "1" for digit in match[1][:7]], -1)
            start[row], end[row] = (3600 * int(match[k]) + 60 * int(match[k + 1]) for k in (2, 4))
    table.refuse(np.maximum(start, end) > DAY, "time_day", "has an hour beyond 24", cure)
    if (named := table.given("timeday_id") & ~stated).any():
        if sets is None:
            table.refuse(named, "timeday_id", "needs time_set_definitions.csv", "Add that file, or fill in time_day.")
        assert sets is not None
        which = table.only(named).positions("timeday_id", sets.unique_labels("timeday_id"), "time set", sets.name)
        days[named] = np.transpose([_is_true(sets, day) for day in DAY_NAMES])[which]
        start[named], end[named] = sets.times_of_day("start_time")[which], sets.times_of_day("end_time")[which]
    return Periods(days, start, np.where(end <= start, end + DAY, end), stated | named)


def _is_true(table: Table, column: str) -> Bools:
    words = table.words(column)
    yes = np.isin(words, ("1", "1.0", "true", "yes"))
    table.refuse(~yes & ~np.isin(words, ("0", "0.0", "false", "no")), column, "is not true or false", "Write 1 or 0.")
    return yes
