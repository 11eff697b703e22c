"""The period that each row covers: which end of it the stamp marks, and how long it lasts."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Ints
from pdode_pyro.io.observations.count_times import (
    check_offsets,
    row_times,
    share_date_order,
    time_columns,
    written_times,
)
from pdode_pyro.io.observations.window import usual_spacing
from pdode_pyro.io.settings import seconds_of
from pdode_pyro.io.tables import cells, stamps
from pdode_pyro.io.tables.header import column_name
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.timegrid import DAY, clock

_ENDING = re.compile(r"(?<![a-z])(?:end|ending|ende|bis|fin|until)(?![a-z])|^endtime|ending$")
_SHORT_OF = (1, 60)  # seconds. A period from 07:00 to 07:15 may be written to end at 07:14:59 or at 07:14.
_SHORTEST_SO = 300  # seconds, of a period that is written in that way
_MOST = 0.8

INSTANT = 1  # seconds that a row of one vehicle lasts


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
