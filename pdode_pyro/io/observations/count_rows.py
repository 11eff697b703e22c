"""The rows of all tables of counts as arrays, checked and in the package's units."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io import units
from pdode_pyro.io.observations.count_times import check_offsets, row_times, share_date_order, time_columns
from pdode_pyro.io.observations.counters import Counters
from pdode_pyro.io.observations.window import usual_spacing
from pdode_pyro.io.tables import stamps
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY
from pdode_pyro.wording import duration

BLANK, UNOBSERVED, CLOCK_CHANGE = 1, 2, 3  # why a row has no count

_NO_VALUE = -1  # what many counters write when they have no reading
_ROWS_THAT_SHOW_A_SPACING = 8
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
        at_counter: (rows,) false on links that are timed and never counted, and in ``longer`` rows.
        lanes: (links,) how many lanes make up a link's total, where it is counted by lane.
        spacing: seconds that one count covers.
        longer: the rows that cover more than that, by their seconds.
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

    @property
    def is_longer(self) -> Bools:
        """(rows,)"""
        found = np.zeros(len(self.link), dtype=bool)
        for rows in self.longer.values():
            found[rows] = True
        return found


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
    return " ".join(table.cell(column, row) for column in time_columns(table))


def fail(tables: Sequence[Table], rows: Ints, what: str, cure: str) -> NoReturn:
    """As `Table.fail`, for rows of any of the tables."""
    table, row = locate(tables, int(rows[0]))
    table.fail(np.append(row, rows[1:]), what, cure)


def parse_counts(
    name: str, tables: Sequence[Table], counters: Counters, settings: Settings, warnings: list[str]
) -> CountRows:
    """Check every row of the long tables, whether or not it falls in the window. Appends to ``warnings``."""
    tables = share_date_order(tables, warnings) if tables else tables
    size = sum(map(len, tables))
    link: Ints = np.empty(size, dtype=np.int32)  # type: ignore[assignment]
    lane: Ints = np.empty(size, dtype=np.int32)  # type: ignore[assignment]
    time, missing = np.empty(size, dtype=np.int64), np.empty(size, dtype=np.int8)
    count, travel_time = np.empty(size), np.empty(size)
    offsets: set[int] = set()
    first = 0
    for table in tables:
        part = slice(first, first := first + len(table))
        link[part], lane[part] = counters.place(table)
        time[part], unconverted = row_times(table)
        offsets |= unconverted
        count[part] = readings(table, "count")
        travel_time[part] = _travel_times(table, count[part], counters.network.length, link[part])
        missing[part] = _why_missing(table, time[part], count[part])
    counters.report(name, bool(tables), warnings)
    check_offsets(name, offsets, warnings)
    distrusted = missing > BLANK
    count[distrusted] = travel_time[distrusted] = np.nan
    if np.isnan(count).all():
        if (missing == UNOBSERVED).any():
            raise InputError(f"{name}: no count is at least {settings.min_observed:g}% observed. Lower min_observed.")
        raise InputError(f"{name}: no row has a count. Travel times alone cannot give demand: add counts.")

    links = len(counters.network.link_ids)
    counted, timed = np.isfinite(count), np.isfinite(travel_time)
    is_counted, is_timed = (np.bincount(link[rows], minlength=links) > 0 for rows in (counted, timed))
    at_counter = (is_counted | ~is_timed)[link]
    for_counts = counted | ~timed
    lanes = counters.lane_counts(link[for_counts], lane[for_counts], settings.duplicates == "sum")
    daily = _daily_rows(tables)
    at_counter[daily] = False
    spacing, out_of_step = usual_spacing(name, time[at_counter], settings.interval)
    if out_of_step.any():
        rows = np.flatnonzero(at_counter)[out_of_step]
        fail(
            tables,
            rows,
            f'timestamp "{written_time(tables, rows[0])}" is out of step with the other rows, which are '
            f"{duration(spacing)} apart",
            "Give every row the start of its interval, at one spacing.",
        )
    parsed = CountRows(name, tables, link, lane, time, count, travel_time, missing, at_counter, lanes, spacing)
    parsed = replace(parsed, longer=_longer_rows(parsed) | ({DAY: daily} if len(daily) else {}))
    at_counter &= ~parsed.is_longer
    return parsed


def readings(table: Table, column: str) -> Floats:
    values = table.numbers(column, optional=True)
    values[values == _NO_VALUE] = np.nan
    table.refuse(values < 0, column, "is negative", "Correct it, or leave it blank if it is missing.")
    return values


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


def _why_missing(table: Table, time: Ints, count: Floats) -> NDArray[np.int8]:
    why = np.isnan(count).astype(np.int8) * np.int8(BLANK * ("count" in table))
    if "percent_observed" in table:
        observed = readings(table, "percent_observed")
        table.refuse(observed > 100, "percent_observed", "is above 100", "Give a percentage.")
        why[(np.nan_to_num(observed) < table.settings.min_observed) & (why == 0)] = UNOBSERVED
    if table.settings.time_zone:
        why[stamps.in_clock_change(time, table.settings.time_zone)] = CLOCK_CHANGE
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


def _longer_rows(rows: CountRows) -> dict[int, Ints]:
    """A link counted every 15 minutes among others counted every 5 would be read as three times too busy."""
    found: defaultdict[int, list[Ints]] = defaultdict(list)
    first, links = 0, len(rows.lanes)
    for table in rows.tables:
        part = slice(first, first + len(table))
        counted = np.isfinite(rows.count[part])
        link, clock = rows.link[part][counted], (rows.time[part][counted] % DAY).astype(np.int32)
        anchor, step = np.zeros((2, links), dtype=np.int32)
        anchor[link] = clock
        np.gcd.at(step, link, clock - anchor[link])
        step = np.where(step > 0, np.gcd(step, DAY), 0)
        step *= (step > rows.spacing) & (np.bincount(link, minlength=links) >= _ROWS_THAT_SHOW_A_SPACING)
        for seconds in np.unique(step[step > 0]).tolist():
            row = np.flatnonzero((step == seconds)[rows.link[part]])
            # Blank rows between them, or hours between them, may as well be gaps in a counter of the usual spacing.
            if (
                len(between := row[(rows.time[part][row] - anchor[rows.link[part][row]]) % seconds != 0])
                or seconds > 3600
            ):
                table.fail(
                    between if len(between) else row,
                    f"this link is counted every {duration(seconds)}, and others every {duration(rows.spacing)}",
                    "If each is the total of a longer period, move them to totals.csv with a column duration.",
                )
            found[seconds].append(first + row)
        first += len(table)
    return {seconds: np.concatenate(parts) for seconds, parts in found.items()}
