"""Totals: counts of several links together, or of periods longer than the other counts."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pdode_pyro.arrays import Ints
from pdode_pyro.io.observations.count_rows import CountRows
from pdode_pyro.io.observations.count_totals import describe, link_totals
from pdode_pyro.io.observations.counts import summed_in
from pdode_pyro.io.observations.sources.rows import (
    Members,
    SourceRows,
    begun,
    counts_of,
    lengths_by_series,
    start_times,
    without_repeats,
)
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.header import TIME_COLUMNS
from pdode_pyro.io.tables.ids import match_labels
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import printable
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import TimeGrid
from pdode_pyro.wording import did_you_mean, duration, plural, some

COLUMNS = ("link_id", *TIME_COLUMNS, "duration", "end", "count")


def parse_totals(
    name: str, tables: list[Table], link_ids: Sequence[str], source: str, warnings: list[str]
) -> SourceRows:
    """``source`` is the file that defines the links. Appends to ``warnings``."""
    numbers: dict[Members, int] = {}
    series = np.concatenate([_sums(table, link_ids, source, numbers) for table in tables])
    time = start_times(tables, name, warnings)
    length = lengths_by_series(tables, series, time)
    rows = SourceRows(name, tables, list(numbers), series, begun(tables, time, length), length, counts_of(tables, time))
    return without_repeats(rows, tables[0].settings.duplicates, warnings)


def _sums(table: Table, link_ids: Sequence[str], source: str, numbers: dict[Members, int]) -> Ints:
    """(rows,) the number of each row's set of links, whose ids are joined by a plus. Adds to ``numbers``."""
    texts, codes = table.distinct("link_id")
    whole, number = match_labels(texts.tolist(), link_ids), np.zeros(len(texts), np.int64)
    table.refuse((texts == "").to_numpy()[codes], "link_id", "", "Fill it in, or remove the row.")
    for k in np.unique(codes).tolist():
        parts = [cells.clean(part) for part in texts.iloc[k].split("+")]
        links = [int(whole[k])] if whole[k] >= 0 else match_labels(parts, link_ids).tolist()
        if min(links) < 0:
            unknown = parts[links.index(-1)]
            cure = did_you_mean(unknown, link_ids, 'Name one link, or several as in "4+7".')
            table.fail(np.flatnonzero(codes == k), f'link "{printable(unknown)}" is not in {source}', cure)
        if len(set(links)) < len(links):
            table.refuse(codes == k, "link_id", "names a link twice", "Name each link of the sum once.")
        number[k] = numbers.setdefault(tuple(sorted(links)), len(numbers))
    return number[codes]


def longer_counts(
    rows: CountRows, grid: TimeGrid, link_ids: Sequence[str], settings: Settings, warnings: list[str]
) -> list[SourceRows]:
    """The rows of the counts that are longer than the others, for each such length."""
    parts = []
    for seconds in sorted(rows.longer.keys() - summed_in(rows, grid).keys()):
        row = rows.longer[seconds]
        tally: Counter[str] = Counter()
        found = link_totals(rows, row, link_ids, settings.duplicates, tally)
        links, series = np.unique(found.link, return_inverse=True)
        warnings += describe(rows.name, tally, settings)
        warnings.append(
            f"{rows.name}: the rows of {plural(len(links), 'link')} ({some([link_ids[k] for k in links])}) are "
            f"{duration(seconds)} apart, and others {duration(rows.spacing)}. Each is read as the total of "
            f"{duration(seconds)}{', without its speed' * bool(np.isfinite(found.travel_time).any())}."
        )
        members: list[Members] = [(link,) for link in links.tolist()]
        parts.append(SourceRows(rows.name, (), members, series, found.time, np.full(len(series), seconds), found.count))
    return parts


def together(parts: list[SourceRows], warnings: list[str]) -> SourceRows:
    """Totals from several files as one source. Of two rows for one place and period, the mean is taken."""
    if len(parts) == 1:
        return parts[0]
    numbers: dict[Members, int] = {}
    series = [np.array([numbers.setdefault(links, len(numbers)) for links in p.members])[p.series] for p in parts]
    time, length, count = (np.concatenate([getattr(p, name) for p in parts]) for name in ("time", "length", "count"))
    name = " and ".join(dict.fromkeys(part.name for part in parts))
    rows = SourceRows(name, (), list(numbers), np.concatenate(series), time, length, count)
    return without_repeats(rows, "mean", warnings)
