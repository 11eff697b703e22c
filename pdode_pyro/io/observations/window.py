"""Choosing the time grid from the settings and the times that a table holds."""

import math

import numpy as np

from pdode_pyro.arrays import Bools, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY, TimeGrid, clock
from pdode_pyro.wording import duration

ONE_SPACING = "Give every row the start of its interval, at one spacing."

_QUEUE_MARGIN = 1.5  # the default warm-up, in longest free-flow trips


def find_spacing(table: Table, column: str, times: Ints, fallback: int | None) -> int:
    """Seconds that one row covers: the usual gap between the (rows,) times of day, which all must keep to it.

    ``fallback`` serves a table with one time of day, which shows no gap.
    """
    spacing, astray = usual_spacing(table.name, times, fallback)
    what = f"is out of step with the other rows, which are {duration(spacing)} apart"
    table.refuse(astray, column, what, ONE_SPACING)
    return spacing


def usual_spacing(name: str, times: Ints, fallback: int | None) -> tuple[int, Bools]:
    """As `find_spacing`, with (rows,) true where a time does not keep to the spacing."""
    distinct = np.flatnonzero(np.bincount(times % DAY))
    if len(distinct) == 1:
        if fallback is None:
            cure = 'Set interval, such as "1h".'
            if not distinct[0]:
                cure = 'If a column has the time, set columns to date=NAME,time=NAME. If not, set interval = "24h".'
            raise InputError(f"{name}: every row starts at {clock(int(distinct[0]))}, so its length is unknown. {cure}")
        return fallback, np.zeros(len(times), dtype=bool)
    gaps, uses = np.unique(np.sort(np.diff(distinct, append=distinct[0] + DAY))[:-1], return_counts=True)
    least_is_common = not (gaps % gaps[0]).any() and uses[0] * 2 >= uses.max()
    spacing = int(gaps[0 if least_is_common else uses.argmax()])
    return spacing, out_of_step(times, spacing)


def out_of_step(times: Ints, spacing: int) -> Bools:
    """(rows,) true where a time does not keep to the spacing as most do."""
    rows = np.bincount(clock_times := times % DAY, minlength=DAY)
    phase = (np.arange(DAY) - find_span(np.flatnonzero(rows), spacing)[0]) % DAY % spacing
    return np.asarray((phase != np.bincount(phase, weights=rows).argmax())[clock_times])


def find_span(times: Ints, spacing: int) -> tuple[int, int]:
    """Start and end, in seconds after midnight, of the part of the day that rows starting at ``times`` cover.

    The span runs through midnight only if the times do, and leave a gap elsewhere.
    """
    distinct = np.flatnonzero(np.bincount(times % DAY))
    gaps = np.diff(distinct)
    if len(gaps) and distinct[0] + DAY - distinct[-1] <= spacing < gaps.max():
        last = int(gaps.argmax())
        return int(distinct[last + 1]), int(distinct[last]) + DAY + spacing
    return int(distinct[0]), int(distinct[-1]) + spacing


def choose_window(settings: Settings, name: str, times: Ints, spacing: int, warnings: list[str]) -> TimeGrid:
    """The reported intervals, without warm-up, for counts at ``times``. Appends to ``warnings``."""
    first, last = find_span(times, spacing)
    covered = f"The counts run from {clock(first)} to {clock(last)}"
    interval = settings.interval or spacing
    if interval % spacing:
        raise InputError(
            f"{name}: the counts are {duration(spacing)} apart, so they cannot be summed to an interval of "
            f"{duration(interval)}. Set interval to a multiple of {duration(spacing)}."
        )
    start = first if settings.start is None else settings.start % DAY
    if start + DAY < last and start < first:  # after midnight, in counts that run through it
        first, last = first - DAY, last - DAY
    end = last if settings.end is None else settings.end
    if settings.end is not None and end < start and end + DAY - start <= DAY // 2:
        end += DAY
    window = f"from {clock(start)} to {clock(end)}"
    if end <= start:
        raise InputError(f"{name}: the window {window} is empty. {covered}; set start before end, within that span.")
    if end - start > DAY:
        raise InputError(f"The window {window} on the next day is longer than 24 hours. Set an earlier end.")
    if not ((times - start) % DAY < end - start).any():
        raise InputError(f"{name}: there are no counts {window}. {covered}; set start and end within that span.")
    if offset := (start - first) % spacing:
        raise InputError(
            f"{name}: start {clock(start)} falls inside a count, since they are {duration(spacing)} apart. "
            f"Set start to {clock(start - offset)} or {clock(start - offset + spacing)}."
        )
    reported, rest = divmod(end - start, interval)
    if not reported or (rest and settings.end is not None):
        raise InputError(
            f"The window {window} is not a whole number of intervals of {duration(interval)}. "
            f"Set end to {clock(start + max(reported, 1) * interval)}, or change interval."
        )
    if rest:
        warnings.append(f"{name}: the counts after {clock(end - rest)} do not fill an interval and are left out.")
    return TimeGrid(start, interval, reported)


def warmup_intervals(settings: Settings, grid: TimeGrid, longest_trip: float, times: Ints) -> int:
    """Whole intervals that cover the warm-up that is set, else the longest free-flow trip (seconds) with a margin.

    Counts within a trip's length of the warm-up's start include earlier trips, and the fit leaves them out. So where
    the ``times`` of the counts go back far enough, the default is long enough to keep those just before the window.
    """
    if settings.warmup is not None:
        return math.ceil(settings.warmup / grid.interval)
    least = math.ceil(min(_QUEUE_MARGIN * longest_trip, DAY) / grid.interval)
    informed = math.ceil(min(longest_trip, DAY) / grid.interval) + 1
    counted = ((times - grid.start + informed * grid.interval) % DAY < grid.interval).any()
    return max(least, informed) if counted else least
