"""A source's rows, brought to the days and periods that reach into a problem's window."""

from collections.abc import Sequence

import numpy as np

from pdode_pyro.io import limits
from pdode_pyro.io.observations.counts import is_chosen, iso_dates
from pdode_pyro.io.observations.sources.rows import SourceRows, numbered
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.sources import MATCHES, SAMPLE, Source
from pdode_pyro.network.timegrid import DAY, TimeGrid, clock
from pdode_pyro.wording import plural


def by_period(
    kind: str, rows: SourceRows, labels: Sequence[str], grid: TimeGrid, settings: Settings, warnings: list[str]
) -> Source | None:
    """Rows that divide an interval are summed to it, and any other keeps its own length. None if no row is of use.

    In a trip sample and in matches, an absent row is zero, on the days and in the periods that have any row.
    """
    end = grid.start + grid.reported * grid.interval
    first = grid.start - grid.warmup * grid.interval * (kind == SAMPLE)  # only a sample can tell the warm-up's demand
    day = (rows.time + rows.length - 1 - grid.start) // DAY
    day += rows.time - day * DAY >= end
    begin = rows.time - day * DAY
    used = (begin < end) & (begin + rows.length > first) & (bool(rows.summed_days) | is_chosen(day, settings))
    if not used.any():
        days = f' on the days chosen by days = "{", ".join(settings.days)}" and exclude_dates' * (not rows.summed_days)
        warnings.append(f"{rows.name}: not used, since it has no row from {clock(grid.start)} to {clock(end)}{days}.")
        return None
    day, begin, length = day[used] * (not rows.summed_days), begin[used], rows.length[used]
    within = (grid.interval % length == 0) & ((begin - grid.start) % length == 0)
    begin = np.where(within, begin - (begin - grid.start) % grid.interval, begin)
    spans, period = numbered(begin, begin + np.where(within, grid.interval, length))
    periods = np.array(spans)
    days, day = np.unique(day, return_inverse=True)
    shape = len(days), len(labels), len(periods)
    limits.check_cells(rows.name, *shape)
    cell, count = np.ravel_multi_index((day, rows.series[used], period), shape), rows.count[used]
    values = np.bincount(cell, np.nan_to_num(count), np.prod(shape)).astype(float).reshape(shape)
    if kind not in (SAMPLE, MATCHES):
        covered = np.bincount(cell, length * np.isfinite(count), values.size).reshape(shape)
        values[covered != np.diff(periods)[:, 0]] = np.nan
        if blank := int(np.isnan(count).sum()):
            warnings.append(f"{rows.name}: the count is missing in {plural(blank, 'row')} in the window.")
        if partial := int((np.isnan(values) & (covered > 0)).sum()):
            warnings.append(f"{rows.name}: the rows of {plural(partial, 'interval')} leave a gap or overlap: not used.")
    elif (count != 1).any() and (repeats := len(cell) - len(numbered(rows.series[used], rows.time[used])[0])):
        warnings.append(f"{rows.name}: added up {plural(repeats, 'row')} with the place and time of another.")
    dates = ("",) if rows.summed_days else iso_dates(days)
    return Source(kind, tuple(labels), tuple(rows.members), periods, dates, values, rows.summed_days or 1)
