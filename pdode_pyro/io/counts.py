"""Long-form counts, summed to the intervals of each chosen day."""

from dataclasses import dataclass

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


@dataclass(frozen=True, eq=False)
class CountRows:
    """The rows of a counts table, checked and in the package's units.

    Attributes:
        link: (rows,) link positions.
        time: (rows,) start of the count, in seconds since 1970 on the local clock.
        count: (rows,) vehicles, NaN where missing.
        travel_time: (rows,) seconds, NaN where missing; None if the table has no such column.
        spacing: seconds that one row covers.
    """

    table: Table
    link: Ints
    time: Ints
    count: Floats
    travel_time: Floats | None
    spacing: int


def parse_counts(
    table: Table, network: Network, link_source: str, settings: Settings, warnings: list[str]
) -> CountRows:
    """Check every row, whether or not it falls in the window. Appends to ``warnings``."""
    link = table.positions("link_id", network.link_ids, "link", link_source)
    time = table.timestamps("timestamp")
    if table.mentions("timestamp", r"(?:z|utc|gmt|\+00:?00)$"):
        warnings.append(f"{table.name}: timestamps marked as UTC are read as local time. Convert them if they are not.")
    count = _readings(table, "count")
    travel_time = None
    if "speed" in table or "travel_time" in table:
        given, speed = _readings(table, "travel_time"), _readings(table, "speed")
        speed[speed == 0] = np.nan
        from_speed = network.length[link] / (speed * units.METRES_PER_SECOND[str(settings.speed_unit)])
        travel_time = np.where(given > 0, given, from_speed)
    return CountRows(table, link, time, count, travel_time, find_spacing(table, "timestamp", time, settings.interval))


def _readings(table: Table, column: str) -> Floats:
    values = table.numbers(column, optional=True)
    values[values == _NO_VALUE] = np.nan
    table.refuse(values < 0, column, "is negative", "Correct it, or leave it blank if it is missing.")
    return values


def sum_counts(
    rows: CountRows, grid: TimeGrid, network: Network, settings: Settings, warnings: list[str]
) -> tuple[Observations, Observations | None]:
    """Counts per interval, and count-weighted mean travel times if there are any. Appends to ``warnings``.

    A day is dated by the start of its reported window, so a warm-up may lie in the day before.
    """
    name = rows.table.name
    row, day, offset = _rows_in_window(rows, grid, settings)
    row, day, offset = _distinct_readings(rows, row, day, offset, warnings)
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
    if (silent := np.setdiff1d(np.unique(rows.link), observed.links)).size:
        warnings.append(
            f"{name}: left out {plural(len(silent), 'link')} ({some([network.link_ids[k] for k in silent])}) with no "
            f"complete interval in the window. An interval needs a count every {duration(rows.spacing)}."
        )
    if (unseen := np.flatnonzero(~complete[:, :, grid.warmup :].any(axis=(0, 1)))).size:
        warnings.append(
            f"{name}: no link is counted in {plural(len(unseen), 'interval')} of the window "
            f"({some([grid.labels[k] for k in unseen])}). Check start and end."
        )
    if rows.travel_time is None:
        return observed, None
    seconds = rows.travel_time[row]
    weight = total(np.where(np.isfinite(seconds), count, 0.0))
    mean = np.divide(total(np.nan_to_num(seconds) * count), weight, out=np.full(shape, np.nan), where=weight > 0)
    travel_times = _observations(dates, links, mean[usable])
    return observed, travel_times if len(travel_times.links) else None


def _rows_in_window(rows: CountRows, grid: TimeGrid, settings: Settings) -> tuple[Ints, Ints, Ints]:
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


def _distinct_readings(
    rows: CountRows, row: Ints, day: Ints, offset: Ints, warnings: list[str]
) -> tuple[Ints, Ints, Ints]:
    """Leave out rows without a count and rows that repeat another; sort the rest, so that row order has no effect."""
    table = rows.table
    present = np.isfinite(rows.count[row])
    if blanks := len(np.unique(row[~present])):
        warnings.append(
            f"{table.name}: the count is missing (blank, NA or -1) in {plural(blanks, 'row')} in the window."
        )
    order = np.lexsort((offset, day, rows.link[row]))
    order = order[present[order]]
    row, day, offset = row[order], day[order], offset[order]
    repeat = np.flatnonzero((np.diff(rows.link[row]) == 0) & (np.diff(day) == 0) & (np.diff(offset) == 0)) + 1
    if (clash := repeat[rows.count[row[repeat]] != rows.count[row[repeat - 1]]]).size:
        clash = clash[np.argsort(row[clash])]
        later, earlier = row[clash[0]], row[clash[0] - 1]
        table.fail(
            row[clash],
            f'link "{table.cell("link_id", later)}" at {table.cell("timestamp", later)} already has a different count, '
            f"on {table.line(earlier)}",
            "Keep one row, or sum them if they are lanes. If the clocks went back that day, add it to exclude_dates.",
        )
    if repeat.size:
        warnings.append(f"{table.name}: left out {plural(len(np.unique(row[repeat])), 'row')} repeating another.")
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
