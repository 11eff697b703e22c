"""The rows of a source's tables as arrays: when each begins, how long it lasts, and what it counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.observations import row_periods
from pdode_pyro.io.observations.count_times import check_offsets, fail, row_times, time_columns
from pdode_pyro.io.observations.row_periods import LONGEST_GUESS
from pdode_pyro.io.observations.values import readings
from pdode_pyro.io.observations.window import usual_spacing
from pdode_pyro.io.tables import stamps
from pdode_pyro.io.tables.header import no_column
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.timegrid import DAY
from pdode_pyro.wording import duration, plural, some

Members = tuple[int, ...]

INSTANT = 1  # seconds that a row of one vehicle lasts
IRREGULAR = 0.2  # share of stamps off any common spacing, from which they are the times of single vehicles
_SAY_LENGTH = 'Add a column duration, such as "1h", or a column end.'


@dataclass(frozen=True, eq=False)
class SourceRows:
    """Attributes:
    name: what messages call the source.
    tables: those behind the rows, end to end; none if the rows have been checked for repeats.
    members: (series,) as in `Source`.
    series: (rows,) positions among them.
    time, length: (rows,) the start in seconds since 1970, or after midnight if ``summed_days``; and seconds.
    count: (rows,) vehicles, NaN where missing.
    summed_days: how many days each row sums, or zero if it is of one dated day.
    """

    name: str
    tables: Sequence[Table]
    members: list[Members]
    series: Ints
    time: Ints
    length: Ints
    count: Floats
    summed_days: int = 0


def numbered(*columns: Ints) -> tuple[list[Members], Ints]:
    """The distinct rows of some (rows,) columns of positions, and (rows,) the number of each row among them."""
    size = [int(column.max()) + 1 for column in columns]
    distinct, series = np.unique(np.ravel_multi_index(columns, size), return_inverse=True)
    return list(zip(*(part.tolist() for part in np.unravel_index(distinct, size)), strict=True)), series


def start_times(tables: Sequence[Table], name: str, warnings: list[str]) -> Ints:
    """(rows,) seconds since 1970 on the local clock."""
    for table in tables:
        if not time_columns(table):
            raise no_column(table.name, "timestamp", table.header, ("timestamp",), ())
    times, offsets = zip(*map(row_times, tables), strict=True)
    check_offsets(name, set().union(*offsets), warnings)
    return np.concatenate(times)


def counts_of(tables: Sequence[Table], time: Ints) -> Floats:
    """(rows,) of a source in which a missing count is missing, and not zero."""
    for table in tables:
        if "count" not in table:
            raise no_column(table.name, "count", table.header, ("count",), ())
    count = np.concatenate([readings(table, "count") for table in tables])
    if zone := tables[0].settings.time_zone:
        count[stamps.in_clock_change(time, zone)] = np.nan
    return count


def vehicles_of(tables: Sequence[Table], noun: str, cure: str, warnings: list[str]) -> Floats:
    """(rows,) whole numbers. A table without counts has a row for each vehicle."""
    parts = []
    for table in tables:
        parts.append(count := table.numbers("count") if "count" in table else np.ones(len(table)))
        table.refuse(count < 0, "count", "is negative", "Correct it, or remove the row.")
        table.refuse(count % 1 != 0, "count", "is not a whole number", cure)
        if "count" not in table:
            warnings.append(
                f"{table.name}: no column is named count, so each row is read as one {noun}. If one of "
                f"{some([text for text in table.header if text], 12)} holds their number, set columns to count=NAME."
            )
    return np.concatenate(parts)


def stated_lengths(tables: Sequence[Table], time: Ints) -> Ints:
    """(rows,) seconds by a column duration or end; zero where there is neither."""
    parts = np.split(time, np.cumsum([len(table) for table in tables])[:-1])
    return np.concatenate([row_periods.stated_lengths(*x) for x in zip(tables, parts, strict=True)], dtype=np.int64)


def begun(tables: Sequence[Table], time: Ints, length: Ints) -> Ints:
    """(rows,) the starts of the periods, where the setting stamps says that the times are their ends."""
    ends = np.repeat(
        [table.settings.stamps == "end" and "end" not in table for table in tables], list(map(len, tables))
    )
    return time - length * (ends & (length > INSTANT) & (length < DAY))


def lengths_by_series(tables: Sequence[Table], series: Ints, time: Ints) -> Ints:
    """(rows,) seconds, for a source with a row for every period: as stated, or else the spacing of each series."""
    length = stated_lengths(tables, time)
    table_of = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    unstated = np.flatnonzero(length == 0)
    for rows in pd.Series(unstated).groupby([table_of[unstated], series[unstated]]).indices.values():
        length[unstated[rows]] = _spacing(tables, unstated[rows], time, irregular=False)
    return length


def one_length(tables: Sequence[Table], time: Ints) -> Ints:
    """(rows,) seconds, for a source without rows of zero: as stated, or the spacing of all rows, or `INSTANT`."""
    length = stated_lengths(tables, time)
    if len(unstated := np.flatnonzero(length == 0)):
        length[unstated] = _spacing(tables, unstated, time, irregular=True)
    return length


def _spacing(tables: Sequence[Table], rows: Ints, time: Ints, *, irregular: bool) -> int:
    clock = time[rows] % DAY
    if not clock.any():
        return DAY
    if not np.ptp(clock):
        fail(tables, rows, "all its rows start at one time of day, so their length is unknown", _SAY_LENGTH)
    spacing, out_of_step = usual_spacing(tables[0].name, clock, None)
    if irregular and (spacing <= 60 or out_of_step.mean() > IRREGULAR or not _several_a_stamp(clock, tables)):
        return INSTANT
    if out_of_step.any():
        what = f"the time is out of step with the other rows, which are {duration(spacing)} apart"
        fail(tables, rows[out_of_step], what, "Give every row the start of its period.")
    if spacing > LONGEST_GUESS:
        fail(tables, rows, f"the rows are {duration(spacing)} apart, but may be shorter than that", _SAY_LENGTH)
    return spacing


def _several_a_stamp(clock: Ints, tables: Sequence[Table]) -> bool:
    """Whether the stamps mark periods. Those of single vehicles could show a spacing only by chance."""
    return "count" in tables[0] or len(clock) >= 2 * len(np.unique(clock))


def without_repeats(rows: SourceRows, rule: str, warnings: list[str]) -> SourceRows:
    """One row for each series and period, by the setting ``duplicates``."""
    frame = pd.DataFrame({"series": rows.series, "time": rows.time, "length": rows.length, "count": rows.count})
    groups = frame.groupby(["series", "time", "length"], sort=False)["count"]
    if groups.ngroups == len(frame):
        return rows
    clash: Bools = (groups.transform("max") > groups.transform("min")).to_numpy()
    if rule == "refuse" and clash.any():
        later = np.flatnonzero(clash & (groups.cumcount() > 0).to_numpy())
        cure = 'Keep one row, or set duplicates = "sum" (if they are lanes or kinds of vehicle), "mean" or "drop".'
        fail(rows.tables, later, "an earlier row has another count for the same place and time", cure)
    count = groups.sum().where(groups.count() == groups.size()) if rule == "sum" else groups.mean()
    count = count.mask(groups.max() > groups.min()) if rule == "drop" else count
    repeats = plural(len(frame) - groups.ngroups, "row")
    warnings.append(f'{rows.name}: {repeats} had the place and time of another, and duplicates = "{rule}" applied.')
    series, time, length = (count.index.get_level_values(k).to_numpy() for k in range(3))
    return SourceRows(rows.name, (), rows.members, series, time, length, count.to_numpy())


def require_one(values: Floats, tables: Sequence[Table], column: str) -> float:
    """The value that all rows share."""
    if len(differs := np.flatnonzero(values != values[0])):
        fail(tables, differs, f"{column} differs from that of the first row", "Give one sum over the same days.")
    if not values[0] >= 1 or values[0] % 1:
        raise InputError(f"{tables[0].where(0)}: {column} is not a whole number from 1 up. Correct it.")
    return float(values[0])
