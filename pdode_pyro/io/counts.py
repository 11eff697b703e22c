"""Long-form counts and travel times, brought to the intervals of each chosen day."""

from dataclasses import dataclass, replace

import numpy as np

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io import units
from pdode_pyro.io.settings import DAY_GROUPS, DAY_NAMES
from pdode_pyro.io.table import Table
from pdode_pyro.io.window import find_spacing
from pdode_pyro.io.wording import duration, plural, some
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.graph import Network
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY, TimeGrid, clock

COUNT_COLUMNS = ("link_id", "timestamp", "count"), ("speed", "travel_time")

_NO_VALUE = -1  # what many counters write when they have no reading
_EPOCH_WEEKDAY = DAY_NAMES.index("thursday")

_Placed = tuple[Ints, Ints, Ints]  # rows, with the day that each serves and its seconds into that day's warm-up


@dataclass(frozen=True, eq=False)
class CountRows:
    """The rows of a counts table, checked and in the package's units.

    Attributes:
        link: (rows,) link positions.
        time: (rows,) start of the count, in seconds since 1970 on the local clock.
        count: (rows,) vehicles, NaN where missing.
        travel_time: (rows,) seconds, NaN where missing.
        at_counter: (rows,) false on links that are timed and never counted.
        spacing: seconds that one count covers.
    """

    table: Table
    link: Ints
    time: Ints
    count: Floats
    travel_time: Floats
    at_counter: Bools
    spacing: int

    @property
    def name(self) -> str:
        """What messages call the counts."""
        return self.table.name


def parse_counts(
    table: Table, network: Network, link_source: str, settings: Settings, warnings: list[str]
) -> CountRows:
    """Check every row, whether or not it falls in the window. Appends to ``warnings``."""
    link = table.positions("link_id", network.link_ids, "link", link_source)
    time = table.timestamps("timestamp")
    count = _readings(table, "count")
    if np.isnan(count).all():
        raise InputError(f"{table.name}: no row has a count. Travel times alone cannot give demand: add counts.")
    given, speed = _readings(table, "travel_time"), _readings(table, "speed")
    # A detector that saw no vehicle has measured no speed, whatever it writes.
    speed[(speed == 0) | (count == 0)] = np.nan
    from_speed = network.length[link] / (speed * units.METRES_PER_SECOND[str(settings.speed_unit)])
    travel_time = np.where(given > 0, given, from_speed)
    at_counter = np.isin(link, link[np.isfinite(count)]) | ~np.isin(link, link[np.isfinite(travel_time)])
    counters = table if at_counter.all() else replace(table, frame=table.frame[at_counter])
    spacing = find_spacing(counters, "timestamp", time[at_counter], settings.interval)
    return CountRows(table, link, time, count, travel_time, at_counter, spacing)


def _readings(table: Table, column: str) -> Floats:
    values = table.numbers(column, optional=True)
    values[values == _NO_VALUE] = np.nan
    table.refuse(values < 0, column, "is negative", "Correct it, or leave it blank if it is missing.")
    return values


def sum_counts(
    rows: CountRows, grid: TimeGrid, network: Network, settings: Settings, warnings: list[str]
) -> tuple[Observations, Observations | None]:
    """Counts per interval, and mean travel times if there are any. Appends to ``warnings``.

    A day is dated by the start of its reported window, so a warm-up may lie in the day before.
    """
    name = rows.table.name
    window = _rows_in_window(rows, grid, settings)
    row, day, offset = _distinct_readings(rows, "count", rows.count, window, warnings)
    timed = _distinct_readings(rows, "travel time", rows.travel_time, window, warnings)
    _report_blanks(rows, window[0], row, warnings)
    days, day = np.unique(day, return_inverse=True)
    links, link = np.unique(rows.link[row], return_inverse=True)
    shape = (len(days), len(links), grid.total)
    cell = np.ravel_multi_index((day, link, offset // grid.interval), shape) if len(row) else row

    def total(values: Floats | Bools) -> Floats:
        return np.bincount(cell, weights=values, minlength=int(np.prod(shape))).astype(np.float64).reshape(shape)

    count = rows.count[row]
    covered = total(np.isfinite(count))
    complete = covered == grid.interval // rows.spacing
    counts = np.where(complete, total(count), np.nan)
    if partial := int(((covered > 0) & ~complete).sum()):
        warnings.append(
            f"{name}: {plural(partial, 'interval')} of a link and day had only some of their {duration(rows.spacing)} "
            "counts, and are treated as missing."
        )

    usable = complete[:, :, grid.warmup :].any(axis=(1, 2))
    dates = _dates(days[usable])
    _check_days(name, dates, grid, settings)
    if not usable.all():
        warnings.append(f"{name}: left out {some(_dates(days[~usable]))}, with no complete interval in the window.")
    observed = _observations(dates, links, counts[usable])
    if (silent := np.setdiff1d(rows.link[rows.at_counter], observed.links)).size:
        warnings.append(
            f"{name}: left out {plural(len(silent), 'link')} ({some([network.link_ids[k] for k in silent])}) with no "
            f"complete interval in the window. An interval needs a count every {duration(rows.spacing)}."
        )
    if (unseen := np.flatnonzero(~complete[:, :, grid.warmup :].any(axis=(0, 1)))).size:
        warnings.append(
            f"{name}: no link is counted in {plural(len(unseen), 'interval')} of the window "
            f"({some([grid.labels[k] for k in unseen])}). Check start and end."
        )
    travel_times = _mean_times(rows, timed, row, days[usable], grid, warnings)
    only_timed = np.unique(rows.link[~rows.at_counter])
    if (unused := np.setdiff1d(only_timed, travel_times.links)).size:
        warnings.append(
            f"{name}: left out {plural(len(unused), 'link')} ({some([network.link_ids[k] for k in unused])}) with no "
            "count, and no travel time in the window on a day with counts."
        )
    return observed, travel_times if len(travel_times.links) else None


def _mean_times(
    rows: CountRows, timed: _Placed, counted: Ints, days: Ints, grid: TimeGrid, warnings: list[str]
) -> Observations:
    """Travel times on ``days``, weighted by the ``counted`` rows where those cover every time of an interval."""
    kept = np.isin(timed[1], days)
    if not kept.all():
        warnings.append(
            f"{rows.table.name}: left out the travel times of {some(_dates(np.unique(timed[1][~kept])))}, with no "
            "counts in the window."
        )
    row, day, offset = (values[kept] for values in timed)
    links, link = np.unique(rows.link[row], return_inverse=True)
    shape = (len(days), len(links), grid.total)
    cell = (np.searchsorted(days, day) * len(links) + link) * grid.total + offset // grid.interval

    def total(values: Floats) -> Floats:
        return np.bincount(cell, weights=values, minlength=int(np.prod(shape))).astype(np.float64)

    count = _count_beside(rows, row, counted)
    weight = np.where((total(count) > 0)[cell], count, 1.0)
    weights = total(weight)
    mean = total(weight * rows.travel_time[row]) / np.where(weights > 0, weights, np.nan)
    return _observations(_dates(days), links, mean.reshape(shape))


def _count_beside(rows: CountRows, row: Ints, counted: Ints) -> Floats:
    """(len(row),) the count that any of the ``counted`` rows gives for the same link and time; NaN if none does."""
    if not len(counted):
        return np.full(len(row), np.nan)
    wanted, held = (rows.time[some_rows] * (rows.link.max() + 1) + rows.link[some_rows] for some_rows in (row, counted))
    held, first = np.unique(held, return_index=True)
    at = np.searchsorted(held, wanted).clip(max=len(held) - 1)
    return np.where(held[at] == wanted, rows.count[counted[first[at]]], np.nan)


def _report_blanks(rows: CountRows, row: Ints, counted: Ints, warnings: list[str]) -> None:
    blank = np.unique(row[np.isnan(rows.count[row]) & rows.at_counter[row]])
    if blanks := int(np.isnan(_count_beside(rows, blank, counted)).sum()):
        warnings.append(
            f"{rows.table.name}: the count is missing (blank, NA or -1) in {plural(blanks, 'row')} in the window."
        )


def _rows_in_window(rows: CountRows, grid: TimeGrid, settings: Settings) -> _Placed:
    """The rows on chosen days, with their day since 1970 and their seconds after the start of its warm-up.

    Where window and warm-up together pass 24 hours, a row serves two days and is listed twice.
    """
    length = grid.total * grid.interval
    day, offset = np.divmod(rows.time - (grid.start - grid.warmup * grid.interval), DAY)
    weekdays = [DAY_NAMES.index(name) for word in settings.days for name in DAY_GROUPS.get(word, (word,))]
    excluded = np.array(settings.exclude_dates, dtype="datetime64[D]").astype(np.int64)
    parts = []
    for back in range(-(-length // DAY)):
        row = np.flatnonzero(offset < length - back * DAY)
        served = day[row] - back
        row = row[np.isin((served + _EPOCH_WEEKDAY) % 7, weekdays) & ~np.isin(served, excluded)]
        parts.append((row, day[row] - back, offset[row] + back * DAY))
    row, day, offset = (np.concatenate(part) for part in zip(*parts, strict=True))
    reported = np.isin(day, np.unique(day[offset >= grid.warmup * grid.interval]))
    return row[reported], day[reported], offset[reported]


def _distinct_readings(rows: CountRows, noun: str, values: Floats, placed: _Placed, warnings: list[str]) -> _Placed:
    """Leave out rows without a value and rows that repeat another; sort the rest, so that row order has no effect."""
    table = rows.table
    present = np.isfinite(values[placed[0]])
    row, day, offset = (part[present] for part in placed)
    order = np.lexsort((offset, day, rows.link[row]))
    row, day, offset = row[order], day[order], offset[order]
    repeat = np.flatnonzero((np.diff(rows.link[row]) == 0) & (np.diff(day) == 0) & (np.diff(offset) == 0)) + 1
    if (clash := repeat[values[row[repeat]] != values[row[repeat - 1]]]).size:
        clash = clash[np.argsort(row[clash])]
        later, earlier = row[clash[0]], row[clash[0] - 1]
        table.fail(
            row[clash],
            f'link "{table.cell("link_id", later)}" at {table.cell("timestamp", later)} already has a different '
            f"{noun}, on {table.line(earlier)}",
            f"Keep one row, or {'sum' if noun == 'count' else 'average'} them if they are lanes. If the clocks went "
            "back that day, add it to exclude_dates.",
        )
    # A repeated row that holds both a count and a time is reported once, with the counts.
    if repeats := len(np.unique(row[repeat][(noun == "count") | np.isnan(rows.count[row[repeat]])])):
        warnings.append(f"{table.name}: left out {plural(repeats, 'row')} repeating another.")
    return np.delete(row, repeat), np.delete(day, repeat), np.delete(offset, repeat)


def _check_days(name: str, dates: tuple[str, ...], grid: TimeGrid, settings: Settings) -> None:
    if len(dates) >= 2:
        return
    window = f"from {clock(grid.start)} to {clock(grid.start + grid.reported * grid.interval)}"
    chosen = f'with days = "{", ".join(settings.days)}"' + " and exclude_dates" * bool(settings.exclude_dates)
    if dates:
        raise InputError(
            f"{name}: only one day ({dates[0]}) has counts {window} {chosen}. Day-to-day variation needs at least "
            "two days. Add more days of counts, or choose more days."
        )
    raise InputError(
        f"{name}: no day has a fully counted interval of {duration(grid.interval)} {window} {chosen}. "
        "Check start, end, interval and days against the timestamps."
    )


def _dates(days: Ints) -> tuple[str, ...]:
    return tuple(str(date) for date in days.astype("datetime64[D]"))


def _observations(dates: tuple[str, ...], links: Ints, values: Floats) -> Observations:
    seen = np.isfinite(values).any(axis=(0, 2))
    return Observations(dates, links[seen], np.ascontiguousarray(values[:, seen]))
