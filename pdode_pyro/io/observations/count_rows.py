"""The rows of all tables of counts as arrays, checked and in the package's units."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io import units
from pdode_pyro.io.observations.count_times import check_offsets, row_times, share_date_order, time_columns
from pdode_pyro.io.observations.counters import Counters
from pdode_pyro.io.observations.row_periods import fill_lengths, read_stamps, stated_lengths
from pdode_pyro.io.observations.values import doubts, flagged, is_per_hour, readings
from pdode_pyro.io.tables import stamps
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY

BLANK, UNOBSERVED, CLOCK_CHANGE, FLAGGED = 1, 2, 3, 4  # why a row has no count

_DATE_ALONE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4})?"


@dataclass(frozen=True, eq=False)
class CountRows:
    """The rows of the tables, end to end.

    Attributes:
        name: what messages call the counts.
        link: (rows,) link positions.
        lane: (rows,) `WHOLE_LINK`, or a number for the lane.
        time: (rows,) start of the count, in seconds since 1970 on the local clock.
        count: (rows,) vehicles, NaN where missing.
        travel_time: (rows,) seconds, NaN where missing.
        missing: (rows,) why there is no count, such as `BLANK`; zero where there is one.
        at_counter: (rows,) false on links that are timed and never counted, and in rows that are totals.
        lanes: (links,) how many lanes make up a link's total, where it is counted by lane.
        spacing: seconds that one count covers.
        longer: the rows that cover more than that, by their seconds.
        told_apart: by table, what to say of a column that tells apart the rows of one counter and time.
        ends: the names of the tables whose stamps end their periods.
    """

    name: str
    tables: Sequence[Table]
    link: Ints
    lane: Ints
    time: Ints
    count: Floats
    travel_time: Floats
    missing: NDArray[np.int8]
    at_counter: Bools
    lanes: Ints
    spacing: int
    longer: dict[int, Ints] = field(default_factory=dict)
    told_apart: dict[str, str] = field(default_factory=dict)
    ends: frozenset[str] = frozenset()

    @property
    def is_longer(self) -> Bools:
        """(rows,)"""
        found = np.zeros(len(self.link), dtype=bool)
        for rows in self.longer.values():
            found[rows] = True
        return found


def parse_counts(
    name: str,
    tables: Sequence[Table],
    counters: Counters,
    settings: Settings,
    told_apart: dict[str, str],
    warnings: list[str],
) -> CountRows:
    """Check every row of the long tables, whether or not it falls in the window. Appends to ``warnings``."""
    tables = share_date_order(tables, warnings)
    edges = np.cumsum([0, *map(len, tables)]).tolist()
    parts, size = list(map(slice, edges, edges[1:])), edges[-1]
    link: Ints = np.empty(size, dtype=np.int32)  # type: ignore[assignment]
    lane: Ints = np.empty(size, dtype=np.int32)  # type: ignore[assignment]
    length: Ints = np.empty(size, dtype=np.int32)  # type: ignore[assignment]
    time, missing = np.empty(size, dtype=np.int64), np.empty(size, dtype=np.int8)
    count, travel_time = np.empty(size), np.empty(size)
    offsets: set[int] = set()
    ends = set()
    for table, part in zip(tables, parts, strict=True):
        link[part], lane[part] = counters.place(table)
        time[part], unconverted = row_times(table)
        offsets |= unconverted
        length[part] = stated_lengths(table, time[part], strict=False)
        if not ("end" in table and length[part].any()):
            time[part], are_ends = read_stamps(table, time[part], warnings)
            ends |= {table.name} if are_ends else set()
        count[part] = readings(table, "count")
        warnings += doubts(table, count[part])
        travel_time[part] = _travel_times(table, count[part], counters.network.length, link[part])
        missing[part] = _why_missing(table, count[part], warnings)
    check_offsets(name, offsets, warnings)
    if not np.isfinite(count[missing <= BLANK]).any():
        if (missing == UNOBSERVED).any():
            raise InputError(f"{name}: no count is at least {settings.min_observed:g}% observed. Lower min_observed.")
        if (missing == FLAGGED).any():
            raise InputError(f"{name}: no count has one of the valid_flags. Check them.")
        raise InputError(f"{name}: no row has a count. Travel times alone cannot give demand: add counts.")

    links = len(counters.network.link_ids)
    counted, timed = (np.isfinite(values) & (missing <= BLANK) for values in (count, travel_time))
    is_counted, is_timed = (np.bincount(link[rows], minlength=links) > 0 for rows in (counted, timed))
    at_counter = (is_counted | ~is_timed)[link]
    for_counts = counted | ~timed
    lanes = counters.lane_counts(link[for_counts], lane[for_counts], settings.duplicates == "sum")
    length[_daily_rows(tables)] = DAY
    length[length == 0] = settings.duration or 0
    spacing = fill_lengths(name, tables, link, time, length, at_counter, counted, settings, warnings)
    for table, part in zip(tables, parts, strict=True):
        time[part] -= length[part] * (table.name in ends)
        if is_per_hour(table, count[part], int(length[part].min()), warnings):
            count[part] *= length[part] / 3600
        if zone := table.settings.time_zone:
            missing[part][stamps.in_clock_change(time[part], zone)] = CLOCK_CHANGE
    count[missing > BLANK] = travel_time[missing > BLANK] = np.nan
    longer = {
        int(seconds): np.flatnonzero((length == seconds) & at_counter)
        for seconds in np.unique(length[length > spacing])
    }
    for seconds, rows in longer.items():
        at_counter[rows] = bool(settings.interval) and (settings.interval or 0) % seconds == 0
    return CountRows(
        name,
        tables,
        link,
        lane,
        time,
        count,
        travel_time,
        missing,
        at_counter,
        lanes,
        spacing,
        longer,
        told_apart,
        frozenset(ends),
    )


def _travel_times(table: Table, count: Floats, length: Floats, link: Ints) -> Floats | float:
    seconds: Floats | float = np.nan
    if "speed" in table:
        speed = readings(table, "speed")
        # A detector that saw no vehicle has measured no speed, whatever it writes.
        speed[(speed == 0) | (count == 0)] = np.nan
        speed *= units.METRES_PER_SECOND[str(table.settings.speed_unit)]
        seconds = np.divide(length[link], speed, out=speed)
    if "travel_time" in table:
        given = readings(table, "travel_time")
        seconds = np.where(given > 0, given, seconds)
    return seconds


def _why_missing(table: Table, count: Floats, warnings: list[str]) -> NDArray[np.int8]:
    why = np.isnan(count).astype(np.int8) * np.int8(BLANK * ("count" in table))
    if "flag" in table:
        why[flagged(table, count, warnings)] = FLAGGED
    if "percent_observed" in table:
        observed = readings(table, "percent_observed")
        table.refuse(observed > 100, "percent_observed", "is above 100", "Give a percentage.")
        why[(np.nan_to_num(observed) < table.settings.min_observed) & (why == 0)] = UNOBSERVED
    return why


def _daily_rows(tables: Sequence[Table]) -> Ints:
    """The rows of tables that give only dates, beside others that give times."""
    dated = [
        "count" in table
        and len(columns := time_columns(table)) == 1
        and bool(table.distinct(columns[0])[0].str.fullmatch(_DATE_ALONE).all())
        for table in tables
    ]
    return (
        np.flatnonzero(np.repeat(dated, list(map(len, tables)))) if any(dated) and not all(dated) else np.empty(0, int)
    )
