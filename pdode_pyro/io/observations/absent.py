"""Exports that write no row for a count of zero."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats
from pdode_pyro.io import limits
from pdode_pyro.io.observations.count_rows import WHOLE_LINK, CountRows
from pdode_pyro.io.observations.window import find_span
from pdode_pyro.network.timegrid import DAY
from pdode_pyro.wording import plural, some

_FEW_VEHICLES, _SOME_GAPS = 2, 5  # a counter with that median would read zero often


def with_zeros(rows: CountRows, warnings: list[str]) -> CountRows:
    """With a zero for each link and lane that lacks a row, on the days and at the times of day of any other row."""
    plain = rows.at_counter & (rows.length == rows.spacing)
    time = rows.time[plain]
    clocks = np.unique(time % DAY)
    first, last = find_span(time, rows.spacing)
    if np.diff(clocks).max(initial=0) <= 3600:  # no hours are left out, so a time without any row is a quiet one
        clocks = np.unique(np.arange(first, last, rows.spacing) % DAY)
    times = (np.unique(time // DAY)[:, None] * DAY + clocks).ravel()
    counter, counters = pd.MultiIndex.from_arrays([rows.link[plain], rows.lane[plain]]).factorize()
    link, lane = np.array(counters.tolist()).T
    limits.check_rows(rows.name, len(counters) * len(times), "counts")
    absent = np.ones((len(counters), len(times)), bool)
    absent[counter, np.searchsorted(times, time)] = False
    for row in np.flatnonzero((rows.length > rows.spacing) & np.isin(rows.link, link)):
        first, last = np.searchsorted(times, [rows.time[row], rows.time[row] + rows.length[row]])
        if absent[link == rows.link[row], first:last].all():  # the longer row stands in place of the link's usual ones
            absent[link == rows.link[row], first:last] = False
    absent[(lane == WHOLE_LINK) & (rows.lanes[link] > 0)] = False  # no total is made up beside lanes
    counter, slot = np.nonzero(absent)
    warnings.append(f'{rows.name}: {plural(len(slot), "absent row")} read as zero (absent = "zero").')
    more: dict[str, Any] = {"link": link[counter], "lane": lane[counter], "time": times[slot]}
    more |= {"length": rows.spacing, "count": 0, "travel_time": np.nan, "missing": 0, "at_counter": True}
    more = {name: np.full(len(slot), x, getattr(rows, name).dtype) for name, x in more.items()}
    more = {name: np.append(getattr(rows, name), x) for name, x in more.items()}
    return replace(rows, **more)


def lacking_zeros(rows: CountRows, counts: Floats, link_ids: Sequence[str]) -> list[str]:
    """A warning, if no count is zero though quiet counters have gaps. ``counts`` are (days, links, intervals)."""
    if (rows.count == 0).any():
        return []
    gaps = (np.isnan(counts) & np.isfinite(counts).any(1, keepdims=True)).sum((0, 2))
    quiet = 2 * (counts <= _FEW_VEHICLES).sum((0, 2)) > np.isfinite(counts).sum((0, 2))
    if not (named := [link_ids[k] for k in np.flatnonzero((gaps >= _SOME_GAPS) & quiet).tolist()]):
        return []
    return [
        f"{rows.name}: no count is zero, and quiet links have gaps ({some(named)}). If the export leaves out its "
        'zeros, set absent = "zero"; otherwise their demand comes out too high.'
    ]
