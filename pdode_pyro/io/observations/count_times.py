"""The period that each row states: its date and time, its time zone, which end the stamp marks, and its length."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.observations.window import usual_spacing
from pdode_pyro.io.settings import seconds_of
from pdode_pyro.io.tables import cells, stamps
from pdode_pyro.io.tables.header import TIME_COLUMNS, column_name
from pdode_pyro.io.tables.table import Codes, Table
from pdode_pyro.network.timegrid import DAY, clock
from pdode_pyro.wording import some

_TOTALS = {"total", "totals", "grand total", "sum"}
_ENDING = re.compile(r"(?<![a-z])(?:end|ending|ende|bis|fin|until)(?![a-z])|^endtime|ending$")
_SHORT_OF = (1, 60)  # seconds. A period from 07:00 to 07:15 may be written to end at 07:14:59 or at 07:14.
_SHORTEST_SO = 300  # seconds, of a period that is written in that way
_MOST = 0.8

INSTANT = 1  # seconds that a row of one vehicle lasts


def time_columns(table: Table) -> list[str]:
    """The one or two columns that tell the time."""
    return ["timestamp"] if "timestamp" in table else [column for column in TIME_COLUMNS if column in table]


def without_totals(table: Table, warnings: list[str]) -> Table:
    """The table without a last row that has no date, and is called a total or holds the sum of a column."""
    last = len(table) - 1
    if not last or any(char.isdigit() for char in table.cell((*time_columns(table), "day")[0], last)):
        return table
    found = {table.cell(column, last).lower().rstrip(":") for column in table.read[:3]} & _TOTALS
    counts = [table.distinct(column) for column in table.read if column.startswith("count")]
    columns = (cells.numbers(texts, table.settings.decimal or ".")[codes] for texts, codes in counts)
    if not found and not (last > 1 and any(0 < np.nansum(values[:last]) == values[last] for values in columns)):
        return table
    warnings.append(f"{table.where(last)}: left out this row of totals.")
    return replace(table, frame=table.frame.iloc[:last])


def share_date_order(tables: Sequence[Table], warnings: list[str]) -> list[Table]:
    """Give a file whose dates could be read either way the order that the other files show, if they agree."""
    orders = [() if table.settings.date_order else table.date_orders(time_columns(table)[0]) for table in tables]
    shown, shared = {found[0] for found in orders if len(found) == 1}, list(tables)
    for k, (table, found) in enumerate(zip(tables, orders, strict=True)):
        if len(shown) == 1 < len(found) and (order := min(shown)) in found:
            shared[k] = replace(table, settings=replace(table.settings, date_order=order))
            warnings.append(f'{table.name}: the dates are read as the other files show: date_order = "{order}".')
    return shared


def written_times(table: Table) -> tuple[Floats, Floats, Codes]:
    """The distinct times in seconds since 1970 as written, their UTC offsets or NaN, and (rows,) that of each row."""
    first, *second = time_columns(table)
    (seconds, offset), codes = table.stamps(first), table.distinct(first)[1]
    if second:
        texts, clock_codes = table.distinct("time")
        clock, clock_offset = stamps.clock_times(texts)
        table.refuse(np.isnan(clock)[clock_codes], "time", "is not a time of day", "Write it as 07:15 or 07:15:00.")
        pairs, codes = np.unique(codes.astype(np.int64) * len(texts) + clock_codes, return_inverse=True)
        date, time = np.divmod(pairs, len(texts))
        is_repeated = np.array_equal(seconds[date] % DAY, clock[time])  # so the date's offset is that of the time
        offset = np.fmin(clock_offset[time], offset[date] if is_repeated else np.nan)
        seconds = seconds[date] // DAY * DAY + clock[time]
    named = stamps.offset_in(" ".join(map(table.title, (*second, first))))
    return seconds, np.where(np.isnan(offset), named, offset), codes


def row_times(table: Table) -> tuple[Ints, set[int]]:
    """(rows,) seconds since 1970 on the local clock, and the UTC offsets (seconds) that no time zone converted."""
    seconds, offset, codes = written_times(table)
    local = np.nan_to_num(seconds).astype(np.int64)
    marked = np.isfinite(seconds + offset) & (np.bincount(codes, minlength=len(local)) > 0)
    if zone := table.settings.time_zone:
        local[marked] = stamps.local_clock((seconds - offset)[marked], zone)
        return local[codes], set()
    return local[codes], {int(value) for value in np.unique(offset[marked])}


def check_offsets(name: str, offsets: Collection[int], warnings: list[str]) -> None:
    """Without a time zone the clock is read as written, which needs the offsets to be those of one place."""
    cure = 'Set time_zone to that of the roads, such as "Europe/Paris"'
    if len(offsets) > 1 and max(offsets) - min(offsets) > 3600:
        spelled = [f"{'-' if s < 0 else '+'}{abs(s) // 3600:02d}:{abs(s) // 60 % 60:02d}" for s in sorted(offsets)]
        raise InputError(f"{name}: the timestamps are in different time zones ({some(spelled)}). {cure}.")
    if 0 in offsets:
        warnings.append(f"{name}: timestamps marked as UTC are read as local time. {cure}, to convert them.")


def locate(tables: Sequence[Table], row: int) -> tuple[Table, int]:
    """The table that holds a row, and the row's position there."""
    for table in tables:
        if row < len(table):
            return table, row
        row -= len(table)
    raise IndexError(row)


def written_time(tables: Sequence[Table], row: int) -> str:
    """A row's date and time as its file has them."""
    table, row = locate(tables, row)
    return re.sub(r"[ T]00:00(?::00)?(?= \d)", "", " ".join(table.cell(column, row) for column in time_columns(table)))


def fail(tables: Sequence[Table], rows: Ints, what: str, cure: str) -> NoReturn:
    """As `Table.fail`, for rows of any of the tables."""
    table, row = locate(tables, int(rows[0]))
    table.fail(np.append(row, rows[1:]), what, cure)


def read_periods(
    name: str, tables: Sequence[Table], warnings: list[str], *, strict: bool
) -> tuple[list[Table], Ints, Ints]:
    """The tables with ``stamps`` set, (rows,) their stamps on the local clock, and (rows,) seconds or zero if unstated.

    Args:
        strict: refuse a cell that gives no period. Otherwise a column in which most give none means something else.
    """
    read, times, lengths, offsets = [], [], [], set()
    for table in share_date_order(tables, warnings):
        time, unconverted = row_times(table)
        length, are_ends = _stated_lengths(table, strict), False
        if not ("end" in table and length.any()):
            time, are_ends = _read_stamps(table, time, warnings)
        read.append(replace(table, settings=replace(table.settings, stamps="end" if are_ends else "start")))
        times.append(time)
        lengths.append(length)
        offsets |= unconverted
    check_offsets(name, offsets, warnings)
    return read, np.concatenate(times), np.concatenate(lengths)


def move_to_starts(tables: Sequence[Table], time: Ints, length: Ints) -> None:
    """Turn the stamps that end their periods into starts, in place. A date alone names its whole day."""
    ends = np.repeat([table.settings.stamps == "end" for table in tables], list(map(len, tables)))
    if ends.any():
        time -= length * (ends & (length > INSTANT) & ((length < DAY) | (time % DAY > 0)))


def _stated_lengths(table: Table, strict: bool) -> Ints:
    """(rows,) seconds by a column duration or end; zero where there is neither."""
    column = "duration" if "duration" in table else "end"
    texts, codes = table.distinct(column)
    given = ~cells.is_missing(texts)[codes]
    if not given.any():
        return np.zeros(len(table), np.int32)
    if column == "duration":
        unit = re.search(r"(min|minutes|s|sec|seconds)\)?$", column_name(table.title(column)))
        lengths = [seconds_of(text + unit[1] if unit and text[-1:].isdigit() else text) for text in texts]
        iso = pd.to_timedelta(texts.where(texts.str.startswith("P")), errors="coerce").dt.total_seconds()
        seconds, example = np.fmin(lengths, iso.to_numpy())[codes], '"15min", "1h" or "24h"'
    else:
        order = table.settings.date_order or next(iter(table.date_orders(column)), "dmy")
        ends, offset = stamps.timestamps(texts, order)
        clocks = np.array([cells.time_of_day(text) for text in texts], dtype=float)
        if not strict and not (np.isfinite(clocks).any() or np.nan_to_num(ends % DAY).any()):  # a survey's last date
            return np.zeros(len(table), np.int32)
        start, start_offset, start_codes = written_times(table)
        seconds = np.where(np.isnan(clocks), ends, clocks)[codes] - start[start_codes]
        seconds, example = (seconds - np.nan_to_num(offset[codes] - start_offset[start_codes]) - 1) % DAY + 1, "08:00"
        seconds += np.isin(short := -seconds % _SHORTEST_SO, _SHORT_OF) * short * (seconds > 240)
    bad = given & ~((seconds > 0) & (seconds <= DAY) & (seconds % 1 == 0))
    if not strict and bad.sum() > given.sum() / 2:
        return np.zeros(len(table), np.int32)
    table.refuse(bad, column, "does not give a period of up to a day", f"Write it as {example}.")
    return np.where(given, seconds, 0).astype(np.int32)


def _read_stamps(table: Table, time: Ints, warnings: list[str]) -> tuple[Ints, bool]:
    """The stamps, and whether they end their periods: as set, or else as the table's names and times show."""
    setting, columns = table.settings.stamps, time_columns(table)
    if setting == "start" or (not np.ptp(time % DAY) and not (setting and (time % DAY).any())):
        return time, False
    spacing, why = usual_spacing(table.name, time, table.settings.interval or 3600)[0], None
    clocks = stamps.clock_times(table.present("time"))[0]
    if spacing % _SHORTEST_SO == 0 and np.isin(-time % spacing, _SHORT_OF).mean() > _MOST:
        why, time = f"the times are such as {clock(int(time[0] % DAY))}", time + -time % spacing
    elif _ENDING.search(column_name(table.title(columns[-1]))):
        why = f'the times are named "{table.title(columns[-1])}"'
    elif len(columns) > 1 and clocks.max() == DAY and clocks.min() > 0:
        why = "the times run to 24:00, and none is 00:00"
    elif time.min() % DAY == spacing <= 3600 and time.max() % DAY == 0:
        why = f"the times begin at {clock(spacing)} and end at midnight"
    if why and not setting:
        warnings.append(f'{table.name}: {why}, so each is read as the end of its period. If not, set stamps = "start".')
    if (why or setting) and len(columns) > 1 and time.min() % DAY == 0 and time.max() % DAY:
        time = time + DAY * (time % DAY == 0)  # each date has a 00:00, so that is its 24:00
    return time, bool(why or setting)
