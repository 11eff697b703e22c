"""Finding a problem's further sources, and reading each into a `Source`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.networks.gmns import ReadNetwork
from pdode_pyro.io.observations.clock import with_clock
from pdode_pyro.io.observations.count_files import ReadCounts
from pdode_pyro.io.observations.count_rows import CountRows
from pdode_pyro.io.observations.count_times import share_date_order, time_columns, without_totals
from pdode_pyro.io.observations.files import DATA_SUFFIX, find_one, name_of, read_tables
from pdode_pyro.io.observations.sources import sampled, totals, turns
from pdode_pyro.io.observations.sources.periods import by_period
from pdode_pyro.io.observations.sources.rows import SourceRows
from pdode_pyro.io.tables.header import Wanted
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.problem import Problem
from pdode_pyro.network.sources import MATCHES, SAMPLE, TOTALS, TURNS, Source, label
from pdode_pyro.wording import some

Given = Mapping[str, Path | pd.DataFrame | None]

_COLUMNS = {
    TURNS: ((), turns.COLUMNS),
    TOTALS: (totals.COLUMNS[:1], totals.COLUMNS[1:]),
    MATCHES: (sampled.READERS, sampled.MATCH_COLUMNS),
    SAMPLE: (sampled.ZONES, sampled.SAMPLE_COLUMNS),
}


def find_source(kind: str, folder: Path) -> Path | None:
    """The folder's file or folder of that name, in any of the formats of counts."""
    return find_one(folder, f"{kind}{DATA_SUFFIX}?", f"Keep one, or put them all in a folder {kind}.")


class SourceReader:
    """Reads what is ``given`` for each kind. Appends to ``warnings``, and adds to ``hashes``."""

    def __init__(
        self, given: Given, counts: ReadCounts | None, read: ReadNetwork, warnings: list[str], hashes: dict[str, str]
    ) -> None:
        """``counts`` may hold movements and sums of links too."""
        self._given = {kind: source for kind, source in given.items() if source is not None}
        self._read, self._warnings, self._hashes, self._counts = read, warnings, hashes, counts
        self._turns: SourceRows | None = None
        self._only_turns = False
        name, tables = self._tables(TURNS) if TURNS in self._given else ("", [])
        if counts and counts.movements:
            warnings.append(f"{counts.name}: the rows that name two links in series are read as turning counts.")
            name, tables = name or counts.name, tables + counts.movements
        if tables:
            self._turns = turns.parse_turns(name, tables, read.network, read.link_source, warnings)

    def _tables(self, kind: str) -> tuple[str, list[Table]]:
        name, wanted = name_of(self._given[kind], kind), Wanted(*_COLUMNS[kind], self._read.settings)
        wanted = replace(wanted, is_wide=turns.is_wide) if kind == TURNS else wanted
        tables: list[Table] = []
        for table in read_tables(self._given[kind], name, wanted, self._warnings, self._hashes):
            table = without_totals(table, self._warnings) if time_columns(table) else table
            tables.append(with_clock(table, self._warnings) if kind != SAMPLE or table.settings.clock_unit else table)
            limits.check_rows(name, sum(map(len, tables)))
        return name, share_date_order(tables, self._warnings) if all(map(time_columns, tables)) else tables

    def link_counts(self) -> CountRows:
        """Those of single links, or else sums of turning counts."""
        if self._counts and self._counts.rows:
            return self._counts.rows
        if self._turns is None:
            raise InputError(
                f"{self._counts.name if self._counts else 'counts'}: every counter covers several links together. Such "
                "totals are used only beside counts of single links, or turning counts. Add at least one of those, or "
                "give each direction its own rows."
            )
        network = self._read.network
        sides = turns.whole_links(self._turns, network) if self._counts else []
        self._only_turns = not sides
        return turns.as_link_counts(self._turns, network.n_links, sides)

    def sources(self, problem: Problem, counts: CountRows) -> tuple[Source, ...]:
        """For a problem that is otherwise complete, and the rows of its counts."""
        read, warnings, links = self._read, self._warnings, problem.network.link_ids
        found = {} if self._turns is None else {TURNS: self._turns}
        sums = totals.longer_counts(counts, problem.grid, links, problem.settings, warnings)
        if self._counts and self._counts.sums:
            warnings.append(f"{self._counts.name}: the rows that cover several links are read as their totals.")
            sums.append(totals.parse_totals(self._counts.name, self._counts.sums, links, read.link_source, warnings))
        if TOTALS in self._given:
            sums.append(totals.parse_totals(*self._tables(TOTALS), links, read.link_source, warnings))
        if sums:
            found[TOTALS] = totals.together(sums, warnings)
        if MATCHES in self._given:
            found[MATCHES] = sampled.parse_matches(*self._tables(MATCHES), read.network, read.link_source, warnings)
        if SAMPLE in self._given:
            found[SAMPLE] = sampled.parse_sample(*self._tables(SAMPLE), problem, read.zone_source, warnings)
        sources = (self._placed(kind, rows, problem) for kind, rows in found.items())
        return tuple(source for source in sources if source is not None)

    def _placed(self, kind: str, rows: SourceRows, problem: Problem) -> Source | None:
        links = problem.network.link_ids
        labels = [label(kind, members, links, problem.paths.pairs) for members in rows.members]
        if (source := by_period(kind, rows, labels, problem.grid, problem.settings, self._warnings)) is None:
            return None
        if kind == MATCHES:
            source = sampled.without_outages(rows.name, source, links, self._warnings)
        routed, seen = np.diff(source.of_paths(problem.paths).indptr) > 0, np.nansum(source.values, (0, 2))
        if lost := [labels[k] for k in np.argsort(-seen, kind="stable") if seen[k] and not routed[k]]:
            self._warnings.append(
                f"{rows.name}: no route passes {some(lost)}, so {seen[~routed].sum() / seen.sum():.1%} of its vehicles "
                "are left out. Raise paths, or add OD pairs."
            )
        source = source.part(series=np.isfinite(source.values).any((0, 2)) & (routed | (seen > 0)))
        return replace(source, gives_counts=self._only_turns and kind == TURNS) if source.labels else None
