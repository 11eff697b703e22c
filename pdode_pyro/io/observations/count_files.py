"""Finding and reading the counts of a problem: one file or a folder, in any of the formats."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.observations import pems
from pdode_pyro.io.observations.count_rows import CountRows, parse_counts
from pdode_pyro.io.observations.count_times import time_columns, without_totals
from pdode_pyro.io.observations.counters import DETECTOR_COLUMNS, NAMING_COLUMNS, Counters
from pdode_pyro.io.observations.wide import is_wide, lengthen
from pdode_pyro.io.tables import text
from pdode_pyro.io.tables.delimited import find_layout, read_layout
from pdode_pyro.io.tables.header import TIME_COLUMNS, VALUE_COLUMNS, Wanted, no_column
from pdode_pyro.io.tables.parquet import read_parquet
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.workbook import is_among_sheets, read_workbook
from pdode_pyro.network.graph import Network
from pdode_pyro.network.settings import Settings
from pdode_pyro.wording import plural, some

_COLUMNS = (*NAMING_COLUMNS, "lane", *TIME_COLUMNS, *VALUE_COLUMNS, "percent_observed")
_USUAL = ("link_id", "timestamp", "count")
# Some of these cannot be read. They are taken all the same, so as to be refused and not passed over.
DATA_SUFFIX = (
    r"(?:\.(?:csv|tsv|tab|txt|dat)(?:\.(?:gz|bz2|xz|zst|zip))?|\.(?:gz|xlsx|xlsm|xlsb|xls|ods|parquet|pq|zip))"
)


def find_counts(folder: Path) -> Path | None:
    """The folder's counts.csv, counts.xlsx or the like, or its folder counts. Several are an error."""
    return find_one(
        folder, f"counts{DATA_SUFFIX}?", "Keep one, put them all in a folder counts, or name one with --counts."
    )


def find_detectors(folder: Path) -> Path | None:
    """The folder's detectors.csv, in any of the formats of counts."""
    return find_one(folder, f"detectors{DATA_SUFFIX}", "Keep one.")


def find_one(folder: Path, pattern: str, cure: str) -> Path | None:
    """The one entry of a folder whose name matches, in any letter case."""
    found = [path for path in sorted(folder.glob("*")) if re.fullmatch(pattern, path.name.lower())]
    if len(found) > 1:
        raise InputError(f"{folder}: it is not clear which of {some([path.name for path in found])} to read. {cure}")
    return found[0] if found else None


def read_counts(
    source: Path | pd.DataFrame,
    detectors: Path | pd.DataFrame | None,
    network: Network,
    link_source: str,
    settings: Settings,
    warnings: list[str],
    hashes: dict[str, str],
) -> CountRows:
    """Appends to ``warnings``, and adds the SHA-256 of each input to ``hashes``."""
    counters = Counters(network, link_source, _read_detectors(detectors, settings, warnings, hashes))
    wanted = Wanted((), _COLUMNS, settings, is_wide)
    name = name_of(source, "counts")
    tables, rows = [], 0
    read: set[str] = set()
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
        read |= {*table.frame.columns, *long.frame.columns}
        if "count" not in long and (spare := [n for n in wanted.names(table.header) if n and n not in _COLUMNS]):
            uncounted.append(_no_column(table, "count", wanted))
            warnings.append(f"{table.name}: no column is named count, so only speeds are read, and not {some(spare)}.")
        if len(long := counters.known_rows(long)):
            tables.append(long)
            limits.check_rows(name, rows := rows + len(long))
    if uncounted and "count" not in read:
        raise uncounted[0]
    for ours, theirs in settings.columns:
        if ours in (*TIME_COLUMNS, *VALUE_COLUMNS, "lane", "percent_observed") and ours not in read:
            warnings.append(f'{name}: there is no column "{theirs}", which the setting columns gives for {ours}.')
    return parse_counts(name, tables, counters, settings, warnings)


def _read_detectors(
    source: Path | pd.DataFrame | None, settings: Settings, warnings: list[str], hashes: dict[str, str]
) -> Table | None:
    if source is None:
        return None
    name = name_of(source, "detectors")
    first, *others = read_tables(source, name, Wanted(*DETECTOR_COLUMNS, settings), warnings, hashes)
    if others:
        raise InputError(f"{name}: {len(others) + 1} sheets list detectors. Keep them on one.")
    return first


def name_of(source: Path | pd.DataFrame, otherwise: str) -> str:
    if not isinstance(source, Path):
        return otherwise
    return source.resolve().name if source.name in ("", "..") else source.name


def _lengthened(table: Table, wanted: Wanted, counters: Counters, warnings: list[str]) -> Table | InputError:
    """The table with a row for each count, or an error that says which column it lacks."""
    if not time_columns(table):
        return _no_column(table, "timestamp", wanted)
    table = without_totals(table, warnings)
    if is_wide(list(table.frame.columns)):
        if (long := lengthen(table, counters, warnings)) is None:
            return InputError(
                f"{_no_column(table, 'link_id', wanted)} In a table with a column for each counter, name the columns "
                f"after the links of {counters.link_source} or the detectors of {counters.detector_source}."
            )
        return long
    if not ("link_id" in table or "detector_id" in table or ("from_node_id" in table and "to_node_id" in table)):
        return _no_column(table, "link_id", wanted)
    if not any(column in table for column in VALUE_COLUMNS):
        return _no_column(table, "count", wanted)
    return table


def _no_column(table: Table, column: str, wanted: Wanted) -> InputError:
    return no_column(table.name, column, wanted.names(table.header), _USUAL, _COLUMNS)


def read_tables(
    source: Path | pd.DataFrame, name: str, wanted: Wanted, warnings: list[str], hashes: dict[str, str]
) -> Iterator[Table]:
    """Each table in turn, without its blank rows. There is at least one."""
    if not isinstance(source, Path):
        table = Table.wrap(source, name, wanted).without_blank_rows()
        hashes[name] = table.digest
        yield table
        return
    in_folder = source.is_dir()
    found, empty, strays = 0, [], []
    for path in _files(source, name) if in_folder else [source]:
        label = f"{name}/{path.relative_to(source).as_posix()}" if in_folder else name
        tables = None if in_folder and _is_stray(path, source) else _read_file(path, label, wanted, in_folder, warnings)
        if tables is None:
            strays.append(path.relative_to(source).as_posix())
        elif not tables:
            empty.append(label)
        for table in tables or ():
            hashes[label] = table.digest
            if table.filled().any():
                found += 1
                yield table.without_blank_rows()
            else:
                empty.append(table.name)
    if not found:
        if in_folder:
            held = some(strays + empty) or "nothing"
            raise InputError(
                f"{name}: the folder has no table of counts; it holds {held}. Add CSV, xlsx or Parquet files."
            )
        raise InputError(f"{name}: there are no rows under the header. Add the data.")
    if strays:
        warnings.append(f"{name}: left out {plural(len(strays), 'file')} with no table of counts ({some(strays)}).")
    if empty:
        warnings.append(f"{name}: there are no rows in {some(empty)}.")


def _files(folder: Path, name: str) -> list[Path]:
    paths = list(
        islice((path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir()), limits.FILES + 1)
    )
    limits.check_files(name, len(paths))
    return sorted(paths)


def _is_stray(path: Path, folder: Path) -> bool:
    """Hidden files, Excel's lock files, and files of a kind that holds no table."""
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in path.relative_to(folder).parts)
    return hidden or not re.search(f"{DATA_SUFFIX}$", path.name.lower())


def _read_file(path: Path, name: str, wanted: Wanted, in_folder: bool, warnings: list[str]) -> list[Table] | None:
    """The tables of a file, whose kind its content shows. None for a text in a folder that is only a note."""
    kind = text.binary_kind(path)
    if kind == text.PARQUET:
        return [read_parquet(path, name, wanted)]
    if kind == text.ZIP:
        return _read_sheets(path, name, wanted, warnings)
    layout = pems.station_layout(path, name, wanted.settings.encoding) or find_layout(path, name, wanted)
    if layout is None:
        if in_folder:
            return []
        raise InputError(f"{name}: the file is empty. It needs a header with {', '.join(wanted.required or _USUAL)}.")
    if not wanted.known(layout.header):
        if in_folder and path.suffix.lower() == ".txt":
            return None
        if "timestamp" not in wanted.pick(name, layout.header).values():
            raise no_column(name, "timestamp", wanted.names(layout.header), _USUAL, ())
    return [read_layout(layout, wanted)]


def _read_sheets(path: Path, name: str, wanted: Wanted, warnings: list[str]) -> list[Table]:
    sheets = pems.dated_sheets(name, read_workbook(path, name, wanted))
    tables = [sheet.table for sheet in sheets if sheet.table is not None]
    if sheets and not tables:
        header = max(sheets[0].top, key=wanted.fit)
        if all(sheet.hidden for sheet in sheets):
            raise InputError(f"{name}: only hidden sheets hold anything. Unhide those to be read.")
        raise no_column(name, (*wanted.required, "timestamp")[0], wanted.names(header), wanted.required or _USUAL, ())
    if others := [f'"{sheet.title}"' for sheet in sheets if sheet.table is None]:
        warnings.append(f"{name}: left out {plural(len(others), 'sheet')} ({some(others)}), hidden or with no table.")
    return tables
