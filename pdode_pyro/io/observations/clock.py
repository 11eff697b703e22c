"""Times that are split over columns or written as plain numbers, as a date and a time of day."""

import re
from dataclasses import replace

import numpy as np

from pdode_pyro.arrays import Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.observations.count_header import DATE_PARTS
from pdode_pyro.io.observations.count_times import time_columns
from pdode_pyro.io.settings import seconds_of
from pdode_pyro.io.tables import cells, stamps
from pdode_pyro.io.tables.categories import categorical, coded
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.timegrid import DAY, late_clock

ANY_MONDAY = "2001-01-01"  # the first date of counts that have none

_WHOLE = re.compile(r"\d{1,7}(?:[.,]0+)?")
_NEARLY_ALL = 0.9  # of the times, so that a slip among numbers is refused as such
_NAMED = {"1h": r"hour|stunde|\bhh?\b", "1min": "min", "1s": "sec", "hhmm": "hhmm"}
_SPACINGS = (120, 150, 180, 240, 300, 360, 600, 720, 900, 1200, 1800, 3600)  # seconds; 1, 2, 3 may number any periods


def with_date(table: Table) -> Table:
    """With a date from a year, a month and a day, if it has no other."""
    if {"timestamp", "date"} & {*table.read} or not all(part in table for part in DATE_PARTS):
        return table.with_columns(**dict.fromkeys(DATE_PARTS))
    codes, first = table.combinations(DATE_PARTS)
    years, days = (table.numbers(part)[first] for part in ("year", "day"))
    years, months = years + 2000 * (years < 100), map(cells.loose_label, table.texts_at("month", first))
    dates = [f"{year:g}-{month}-{day:02g}" for year, month, day in zip(years, months, days, strict=True)]
    titles = {**table.titles, "date": " + ".join(map(table.title, DATE_PARTS))}
    return replace(table.with_columns(date=coded(dates, codes), **dict.fromkeys(DATE_PARTS)), titles=titles)


def with_clock(table: Table, warnings: list[str]) -> Table:
    """With any hour and minute, or any number that tells the time, as a time of day; and with a date."""
    table = _with_local_date(_with_period(table))
    columns = time_columns(table)
    if "hour" in table and len(columns) == 1 and columns != ["time"] and not (table.timestamps(columns[0]) % DAY).any():
        table = table.renamed(columns[0], "date").renamed("hour", "time")
        if all(re.fullmatch(r"\d\d?(?:[.,]0+)?", text) for text in table.present("time")):  # and not 700 or 07:00
            table = replace(table, settings=replace(table.settings, clock_unit=table.settings.clock_unit or "1h"))
    columns = time_columns(table)
    if not columns or columns == ["date"] or not _is_numbered(table, columns[-1], len(columns) > 1):
        table = table.with_columns(hour=None, minute=None)
        return _dated(table, None, warnings) if columns == ["time"] else table
    numbers = table.numbers(columns[-1]).astype(np.int64)
    unit = table.settings.clock_unit or _unit(table, columns[-1], np.unique(numbers), len(columns) > 1)
    seconds = _seconds(numbers, unit)
    table.refuse(seconds < 0, columns[-1], "is not a time as hhmm", "Correct it, or set another clock_unit.")
    if unit == "1h" and "minute" in table:
        seconds += 60 * table.numbers("minute").astype(np.int64)
        table = replace(table, titles={**table.titles, "time": f"{table.title('time')} + {table.title('minute')}"})
    table = table.renamed(columns[-1], "time").with_columns(hour=None, minute=None)
    if len(columns) == 1:
        return _dated(table, seconds, warnings)
    if table.settings.stamps == "start" and (seconds > DAY).any():  # a simulation that runs on past midnight
        return stamped(table, table.timestamps("date") + seconds)
    table.refuse(seconds > DAY, "time", f"is past the end of its day, in units of {unit}", "Set another clock_unit.")
    return table.with_columns(time=categorical(seconds).rename_categories(late_clock))


def stamped(table: Table, seconds: Ints) -> Table:
    """The table with (rows,) seconds since 1970 as its timestamps, in place of its date and time."""
    table = table.with_columns(date=None).renamed("time", "timestamp")
    return table.with_columns(timestamp=categorical(seconds.astype("datetime64[s]")))


def _with_period(table: Table) -> Table:
    """The table with each period of ISO 8601, start/end or start/PT15M, as a start and an end or a duration."""
    column = (*time_columns(table), "timestamp")[0]
    if "end" in table or not re.match(r"\d{4}-?\d\d-?\d\d[T ][^/]+/.", table.cell(column, 0)):
        return table
    (texts, codes), role = table.distinct(column), "duration" if "/P" in table.cell(column, 0) else "end"
    starts, _, ends = zip(*(text.partition("/") for text in texts), strict=True)
    table = table.with_columns(**{column: coded(starts, codes), role: coded(ends, codes)})
    return replace(table, titles={**table.titles, role: table.title(column)})


def _with_local_date(table: Table) -> Table:
    """The table with plain dates, if it writes each as its local midnight in UTC, such as 2026-03-16 23:00Z."""
    column = "timestamp" if "timestamp" in table else "date"
    if not {"time", "hour"} & {*table.read} or stamps.timestamps([table.cell(column, 0)], "dmy")[1][0] != 0:
        return table
    seconds, zone = table.timestamps(column), table.settings.time_zone
    local = stamps.local_clock(seconds.astype(float), zone) if zone else seconds
    if not (local % DAY).any():
        return table.with_columns(**{column: categorical(local.astype("datetime64[s]"))})
    if len(np.unique(seconds % DAY)) <= 2 < len(table.present("time" if "time" in table else "hour")):
        cure = "Set time_zone to that of the roads, in which it is midnight."
        table.refuse(seconds % DAY > DAY // 2, column, "is in UTC, and may stand for the next day", cure)
    return table


def _is_numbered(table: Table, column: str, dated: bool) -> bool:
    written = [text for text in table.present(column) if text]
    if len(texts := list(filter(_WHOLE.fullmatch, written))) <= _NEARLY_ALL * len(written):
        return False
    numbers = np.array([int(re.split("[.,]", text)[0]) for text in texts])
    if table.settings.clock_unit or dated:
        return True
    days = all(map(stamps.is_serial, texts)) or all(len(text) == 6 for text in texts)
    return not days or np.gcd.reduce(numbers - numbers[0]) in _SPACINGS


def _seconds(numbers: Ints, unit: str) -> Ints:
    """-1 for a number that is no such time."""
    if unit != "hhmm":
        return numbers * int(seconds_of(unit))
    return np.where((numbers % 100 < 60) & (numbers <= 2400), numbers // 100 * 3600 + numbers % 100 * 60, -1)


def _unit(table: Table, column: str, numbers: Ints, dated: bool) -> str:
    """The only one that gives the distinct ``numbers`` a usual spacing, or else the one that the column's name says."""
    times = {unit: _seconds(numbers, unit) for unit in _NAMED}
    times = {unit: x for unit, x in times.items() if x.min() >= 0 and (x.max() <= DAY or not dated)}
    if "hhmm" in times and all(len(text) == 4 for text in table.present(column)):
        return "hhmm"
    usual = [unit for unit, x in times.items() if np.gcd.reduce(x - x[0]) in _SPACINGS]
    usual = ["1h"] if numbers.max() <= 24 and (not usual or "1h" in usual) else usual
    if "hhmm" in usual and numbers.max() < 60:  # within the first hour, minutes are the same
        usual.remove("hhmm")
    named = [unit for unit in times if re.search(_NAMED[unit], table.title(column).lower().replace("_", " "))]
    for found in ([unit for unit in usual if unit in named], named, usual):
        if len(found) == 1 and (dated or numbers.max() <= 24 or found != ["1h"] or found == named):
            return found[0]
    raise InputError(
        f'{table.name}: "{table.title(column)}" holds numbers from {numbers[0]} to {numbers[-1]}, which are no clear '
        'times. Set clock_unit to what 1 stands for, such as "1h", "1min", "1s" or "15min", or to "hhmm".'
    )


def _dated(table: Table, seconds: Ints | None, warnings: list[str]) -> Table:
    """A table with times alone, given as (rows,) ``seconds`` if they are numbers. Its file's name may hold the date."""
    named = re.search(r"(?<!\d)((?:19|20)\d\d)[-_]?(0[1-9]|1[0-2])[-_]?([0-2]\d|3[01])(?!\d)", table.name)
    date = "-".join(named.groups()) if named else table.settings.first_date
    if seconds is None:
        texts = table.present("time")
        clocks = np.isfinite(stamps.clock_times(texts)[0]) & np.isnan(stamps.timestamps(texts, "dmy")[0])
        return table.with_columns(date=date) if date and clocks.any() else table
    if date is None:
        warnings.append(
            f"{table.name}: there are no dates, so the times count from midnight on a Monday, {ANY_MONDAY}. For the "
            "true days, set first_date, or put the date in each file's name."
        )
    return stamped(table, table.with_columns(date=date or ANY_MONDAY).timestamps("date") + seconds)
