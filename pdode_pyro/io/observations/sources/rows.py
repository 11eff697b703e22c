"""The rows of a source's tables as arrays: when each begins, how long it lasts, and what it counts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.io.observations.absent import with_zeros
from pdode_pyro.io.observations.count_rows import LANE, LINK, WHOLE_LINK, CountRows, parse_counts
from pdode_pyro.io.observations.count_totals import describe, link_totals
from pdode_pyro.io.observations.lanes import lane_labels
from pdode_pyro.io.observations.spacing import fill_by_series
from pdode_pyro.io.tables.header import no_column
from pdode_pyro.io.tables.table import Table

Members = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class SourceRows:
    """The rows of one source, with one for each series and period of turning counts or totals.

    Attributes:
        name: what messages call the source.
        members: (series,) as in `Source`.
        series: (rows,) positions among them.
        time, length: (rows,) the start in seconds since 1970, or after midnight if ``summed_days``; and seconds.
        count: (rows,) vehicles, NaN where missing.
        summed_days: how many days each row sums, or zero if it is of one dated day.
    """

    name: str
    members: list[Members]
    series: Ints
    time: Ints
    length: Ints
    count: Floats
    summed_days: int = 0


def numbered(*columns: Ints) -> tuple[list[Members], Ints]:
    """The distinct rows of some (rows,) columns, in order, and (rows,) the number of each row among them."""
    series, members = pd.MultiIndex.from_arrays(columns).factorize(sort=True)
    return members.tolist(), series


def parse_series(
    name: str, tables: list[Table], members: list[Members], series: Ints, labels: Sequence[str], warnings: list[str]
) -> SourceRows:
    """Read turning counts or totals as link counts are read, given (rows,) their series among the ``members``."""
    placed, lanes = [], {"": WHOLE_LINK}
    for table, own in zip(tables, np.split(series, np.cumsum(list(map(len, tables)))[:-1]), strict=True):
        if "count" not in table:
            raise no_column(table.name, "count", table.header, ("count",), ())
        texts, codes = lane_labels(table)
        lane = np.array([lanes.setdefault(text, len(lanes)) for text in texts])[codes]
        placed.append(table.with_columns(speed=None, travel_time=None, **{LINK: own, LANE: lane}))
    rows = parse_counts(name, placed, np.zeros(len(members)), fill_by_series, warnings, strict=True)
    if all(table.settings.absent == "zero" for table in tables):
        rows = with_zeros(rows, warnings)
    return settled(rows, np.unique(rows.length).tolist(), members, labels, warnings)


def settled(
    rows: CountRows, lengths: list[int], members: list[Members], labels: Sequence[str], warnings: list[str]
) -> SourceRows:
    """The rows of some ``lengths`` as a source, with their lanes summed and their repeats settled."""
    tally: Counter[str] = Counter()
    settings = rows.tables[0].settings
    rows = replace(rows, at_counter=np.zeros_like(rows.at_counter))  # `by_period` tells of the missing counts
    found = [link_totals(rows, np.flatnonzero(rows.length == x), labels, settings.duplicates, tally) for x in lengths]
    warnings += describe(rows, tally, settings)
    link, time, count = (np.concatenate([part[name] for part in found]) for name in ("link", "time", "count"))
    used, series = np.unique(link, return_inverse=True)
    length = np.repeat(lengths, list(map(len, found)))
    return SourceRows(rows.name, [members[k] for k in used], series, time, length, count)
