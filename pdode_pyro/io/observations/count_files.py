"""Reading the counts of a problem, whatever their layout, into a row for each count."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.networks.gmns import ReadNetwork
from pdode_pyro.io.observations import pems, wide
from pdode_pyro.io.observations.clock import with_clock, with_date
from pdode_pyro.io.observations.count_header import DATE_PARTS, NAMING, ROLES, CountColumns, is_wide
from pdode_pyro.io.observations.count_rows import CountRows, parse_counts
from pdode_pyro.io.observations.count_times import time_columns, without_totals
from pdode_pyro.io.observations.counters import MOVEMENT, Counters, Split
from pdode_pyro.io.observations.detectors import read_detectors
from pdode_pyro.io.observations.files import DATA_SUFFIX, USUAL, find_one, name_of, read_tables
from pdode_pyro.io.observations.links import names_links
from pdode_pyro.io.observations.spare import with_roles
from pdode_pyro.io.observations.vehicle_classes import over_classes
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.compass import point_in
from pdode_pyro.io.tables.header import COUNT_OF, SPARE, VALUE_COLUMNS, Wanted, column_name, no_column
from pdode_pyro.io.tables.ids import match_labels
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.workbook import is_among_sheets
from pdode_pyro.network.problem import Snapped
from pdode_pyro.wording import plural, some


@dataclass(frozen=True, eq=False)
class ReadCounts:
    """``rows`` are those on single links, if there are any. The other tables are as in `Split`."""

    name: str
    rows: CountRows | None
    sums: list[Table]
    movements: list[Table]
    snapped: Snapped | None


def find_counts(folder: Path) -> Path | None:
    """The folder's counts.csv, counts.xlsx or the like, or its folder counts. Several are an error."""
    return find_one(
        folder, f"counts{DATA_SUFFIX}?", "Keep one, put them all in a folder counts, or name one with --counts."
    )


def read_counts(
    source: Path | pd.DataFrame,
    listed: Path | pd.DataFrame | None,
    read: ReadNetwork,
    warnings: list[str],
    hashes: dict[str, str],
) -> ReadCounts:
    """``listed`` are the detectors. Appends to ``warnings``, and adds the SHA-256 of each input to ``hashes``."""
    detectors = None if listed is None else read_detectors(listed, read, warnings, hashes)
    counters, settings = Counters(read.network, read.link_source, detectors), read.settings
    wanted, name = CountColumns.of(settings, () if detectors is None else detectors.keys), name_of(source, "counts")
    split, columns, told_apart = Split([], [], []), set(), {}
    uncounted: list[InputError] = []
    for table in read_tables(source, name, wanted, warnings, hashes):
        long = _lengthened(pems.with_conventions(table), wanted, counters, warnings)
        if isinstance(long, InputError):
            # A cover sheet may well have a cell that says Date or Site.
            if not is_among_sheets(table) or wanted.known(table.header) > 1:
                raise long
            uncounted.append(long)
            warnings.append(f"{table.name}: left out, since it has no table of counts.")
            continue
        columns |= {*table.read, *long.read}
        if "count" not in long and (spare := [n for n in wanted.names(table.header) if n and n not in ROLES]):
            uncounted.append(_no_column(table, "count", wanted))
            warnings.append(f"{table.name}: no column is named count, so only speeds are read, and not {some(spare)}.")
        if len(long := _kept(_on_roads(long, read.closed, warnings), warnings)):
            long, told_apart[table.name] = with_roles(long, warnings)
            counters.split(over_classes(long, warnings), split, warnings)
            limits.check_rows(name, sum(len(part) for parts in split for part in parts))
    if uncounted and "count" not in columns:
        raise uncounted[0]
    _check_settings(name, wanted, columns, bool(told_apart), warnings)
    counters.report(name, any(split), warnings)
    rows = parse_counts(name, split.single, counters, settings, told_apart, warnings) if split.single else None
    return ReadCounts(name, rows, split.sums, split.movements, None if detectors is None else detectors.snapped)


def _check_settings(name: str, wanted: Wanted, columns: set[str], any_rows: bool, warnings: list[str]) -> None:
    for ours, theirs in wanted.settings.columns:
        if ours in ROLES and ours not in (*NAMING, "end", "duration", *columns) and theirs.lower() != "none":
            warnings.append(f'{name}: there is no column "{theirs}", which the setting columns gives for {ours}.')
    if wanted.settings.valid_flags and "flag" not in columns:
        raise InputError(f"{name}: valid_flags is set, and there is no column of flags. Set columns to flag=NAME.")
    if not any_rows:
        raise InputError(f"{name}: no row has the values that the setting keep asks for. Check them.")


def _lengthened(table: Table, wanted: Wanted, counters: Counters, warnings: list[str]) -> Table | InputError:
    """The table with a row for each count, or an error that says which column it lacks."""
    if not time_columns(table) and not all(part in table for part in DATE_PARTS):
        return _no_column(table, "timestamp", wanted)
    table = with_date(without_totals(table, warnings))
    if any(column.startswith(COUNT_OF) for column in table.read):
        long = wide.by_counter(table, counters, warnings) if is_wide(table.read) else None
        if (long := long or wide.by_time(table)) is None:
            return InputError(
                f"{_no_column(table, 'link_id', wanted)} In a table with a column for each counter, name the columns "
                f"after the links of {counters.link_source} or the detectors of {counters.detector_source}."
            )
        table = long
    if not (names_links(table) or "detector_id" in table or all(column in table for column in MOVEMENT)):
        if (named := _by_file_name(table, counters)) is None:
            lack = _no_column(table, "detector_id" if counters.detector_ids else "link_id", wanted)
            return InputError(f"{lack} A file or sheet of one counter may also be named after it.")
        table = named
    if not any(column in table for column in VALUE_COLUMNS):
        return _no_column(table, "count", wanted)
    return with_clock(wide.both_ways(table) if "opposite_count" in table and "count" in table else table, warnings)


def _by_file_name(table: Table, counters: Counters) -> Table | None:
    """With the counter that the name of its sheet or file gives, as a whole or as its only word that is an id."""
    file, _, sheet = table.name.partition(' sheet "')
    stem = re.sub(f"{DATA_SUFFIX}$", "", file.rpartition("/")[2], flags=re.IGNORECASE)
    names = [name for name in (sheet.removesuffix('"'), stem) if name]
    undated = re.sub(r"(?:19|20)\d\d[-_]?[01]\d[-_]?[0-3]\d|(?i:sheet ?\d+)", " ", " ".join(names))
    for words in (names, re.split(r"[\s_]+", undated), re.findall(r"\d+", undated)):
        for column, known in (
            ("detector_id", [*dict.fromkeys(counters.detector_ids)]),
            ("link_id", counters.network.link_ids),
        ):
            # A bare number in a name is too likely to be a link's id by chance.
            if column == "link_id" and (
                counters.detector_ids or (words is not names and "link" not in undated.lower())
            ):
                continue
            if len(found := {*match_labels(words, known).tolist()} - {-1}) == 1:
                if words is not names and "direction" not in table and (point := point_in(undated)):
                    table = table.with_columns(direction=point)
                return replace(
                    table.with_columns(**{column: known[found.pop()]}), titles={**table.titles, column: "its name"}
                )
    if counters.detector_ids and "/" in file:  # one file of many, which is then left out as an unknown detector
        return table.with_columns(detector_id=stem)
    return None


def _on_roads(table: Table, closed: tuple[str, ...], warnings: list[str]) -> Table:
    texts, codes = table.distinct("link_id")
    if (other := texts.isin(closed).to_numpy()[codes]).any():
        warnings.append(f"{table.name}: left out {some(table.only(other).present('link_id'))}, which cars may not use.")
    return table.only(~other)


def _kept(table: Table, warnings: list[str]) -> Table:
    """The rows that the setting keep asks for."""
    for name, values in table.settings.keep:
        titled = [c for c in table.read if column_name(name) in (c, column_name(table.title(c)))]
        if not titled:
            raise InputError(
                f'{table.name}: there is no column "{name}", which the setting keep names. It has '
                f"{some(table.header, 12)}."
            )
        (texts, codes), labels = table.distinct(titled[0]), [cells.loose_label(value) for value in values]
        if lacking := {*labels} - {*map(cells.loose_label, table.present(titled[0]))}:
            warnings.append(f'{table.name}: "{name}" is never {some(sorted(lacking))}, which the setting keep names.')
        wanted = np.isin([cells.loose_label(text) for text in texts], labels)[codes]
        warnings.append(f'{table.name}: left out {plural(int((~wanted).sum()), "row")} by "{name}" (keep).')
        table = table.only(wanted)
        if titled[0] not in ROLES and len(values) > 1:  # it may still tell rows apart
            table = table.renamed(titled[0], SPARE + titled[0])
    return table


def _no_column(table: Table, column: str, wanted: Wanted) -> InputError:
    return no_column(table.name, column, wanted.names(table.header), USUAL, ROLES)
