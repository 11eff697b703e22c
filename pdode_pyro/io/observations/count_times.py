"""When each row of counts starts: one column or two, the order of day and month, and time zones."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.tables import cells, stamps
from pdode_pyro.io.tables.header import TIME_COLUMNS
from pdode_pyro.io.tables.table import Codes, Table
from pdode_pyro.network.timegrid import DAY
from pdode_pyro.wording import some

_TOTALS = {"total", "totals", "grand total", "sum"}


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
