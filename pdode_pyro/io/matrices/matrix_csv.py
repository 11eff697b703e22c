"""OD matrices as tables: long, with a row per cell, or square, with a row per origin and a column per destination."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io.matrices.matrix import ENDS, Matrix, cell_table
from pdode_pyro.io.matrices.periods import PERIOD_COLUMNS, with_periods
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.categories import coded
from pdode_pyro.io.tables.delimited import DELIMITERS, Layout, read_table
from pdode_pyro.io.tables.header import TITLE_ROWS, column_name
from pdode_pyro.io.tables.ids import match_labels
from pdode_pyro.io.tables.spaced import Row
from pdode_pyro.io.tables.spreadsheet import original
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import file_hash
from pdode_pyro.network.settings import Settings
from pdode_pyro.wording import some

_COLUMNS = ENDS, ("volume", "mean", "start", "end", "sd", *PERIOD_COLUMNS)
_GMNS_EXAMPLE = {"o_zone_id": "orig_taz", "d_zone_id": "dest_taz", "volume": "total"}
_LONG_NAMES = {*ENDS, "volume", "mean", "start", "end", "sd", "orig_taz", "dest_taz"}
_MARGINS = {"total", "totals", "sum", "all", "grand total"}


def read_matrix_table(
    source: Path | pd.DataFrame, settings: Settings, warnings: list[str], name: str = "prior"
) -> Matrix:
    """Read a long or square file, or a long DataFrame, which messages call ``name``. Appends to ``warnings``."""
    if not isinstance(source, Path):
        return _long(Table.from_frame(source, name, *_COLUMNS, settings), warnings)
    heads = {mark: list(islice(_rows(source, settings.encoding, mark), TITLE_ROWS)) for mark in DELIMITERS}
    names = {column_name(text) for head in heads.values() for _, row in head for text in row[1:]}
    if "dest_taz" in names and "d_zone_id" not in names:
        aliases = {ours: theirs for ours, theirs in _GMNS_EXAMPLE.items() if ours not in names}
        settings = replace(settings, columns=tuple((aliases | dict(settings.columns)).items()))
    if not names & _LONG_NAMES:
        for mark in (mark for mark, head in heads.items() if any(len(row) > 2 for _, row in head)):
            rows, numbers = _without_blank_columns(list(_rows(source, settings.encoding, mark)))
            if rows := _from_square_header(rows):
                return _square(source, rows, numbers, settings, "." if mark == "," else None, warnings)
    return _long(read_table(source, *_COLUMNS, settings), warnings)


def _long(table: Table, warnings: list[str]) -> Matrix:
    if ("mean" in table) == ("volume" in table):
        what = "there are two columns of trips" if "mean" in table else 'there is no column "volume"'
        raise InputError(f'{table.name}: {what}. The header must name one of "mean" and "volume", and not both.')
    column = "mean" if "mean" in table else "volume"
    volume, sd = table.numbers(column), table.numbers("sd", optional=True)
    table.refuse(volume < 0, column, "is negative", "Give a number of trips, zero or more.")
    table.refuse(sd < 0, "sd", "is negative", "Give a number of trips, or leave it blank.")
    for end in ENDS:
        texts, codes = table.distinct(end)
        table = table.with_columns(**{end: coded([original(text) for text in texts], codes)})
    warnings += table.unmatched(("volume", "mean", "sd"))
    table = with_periods(table)
    used = {"", *(table.titles.get(name) for name in table.read)}
    unread = [title for title in table.header if title not in used]
    if unread and column == "volume" and not table.given("start").any():
        warnings.append(
            f"{table.name}: {some(unread)}: not read, so the volumes are for the whole window. To state their period, "
            "give the columns start and end, such as 07:00 and 09:00, or set columns to start=NAME,end=NAME."
        )
    return Matrix(table, volume, sd, daily_sd=column == "mean")


def _rows(path: Path, encoding: str | None, delimiter: str) -> Iterator[Row]:
    """The line and the trimmed texts of each row that holds anything."""
    for line, row in Layout(path, path.name, encoding, delimiter, 0, []).rows():
        if any(texts := [cells.clean(text).lstrip("\ufeff") for text in row]):
            yield line, texts


def _without_blank_columns(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """The rows, and the number in the file of each column that is left."""
    kept = sorted({k for _, row in rows for k, text in enumerate(row) if text})
    return [(line, [row[k] for k in kept if k < len(row)]) for line, row in rows], [k + 1 for k in kept]


def _from_square_header(rows: list[Row]) -> list[Row]:
    """The rows from the header of a square matrix on; none if no line names zones as the first column does."""
    for k, (line, header) in enumerate(rows[:TITLE_ROWS]):
        origins = {cells.loose_label(row[0]) for _, row in rows[k + 1 :]}
        named = {cells.loose_label(text) for text in header[1:] if text}
        corner = cells.loose_label(header[0])
        if origins == named | {corner} and all(len(row) == len(header) + 1 for _, row in rows[k + 1 :]):
            return [(line, ["", *header]), *rows[k + 1 :]]  # R leaves out the corner
        labelled = not corner.isdecimal() and bool(named & origins)
        if len(named) > 1 and origins and (named == origins or labelled or column_name(corner) in ("", ENDS[0])):
            return rows[k:]
    return []


def _square(
    path: Path, rows: list[Row], numbers: list[int], settings: Settings, decimal: str | None, warnings: list[str]
) -> Matrix:
    """Origins are rows. A blank cell is not listed."""
    (top, header), *body = rows
    width = max(k for k, text in enumerate(header) if text) + 1
    if "" in header[1:width]:
        raise InputError(f"{path.name} line {top}: column {numbers[header.index('', 1)]} has no zone id. Fill it in.")
    for line, row in body:
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{path.name} line {line}: the row has {len(row)} values and the header has {width}. Give the origin, "
                "and then one value for each zone of the header."
            )
    margins = []
    if header[width - 1].lower() in _MARGINS:
        width -= 1
        margins.append(f'the last column ("{header[width]}")')
    if body[-1][1][0].lower() in _MARGINS:
        margins.append(f'the last row ("{body.pop()[1][0]}")')
    if margins:
        warnings.append(f"{path.name}: left out {some(margins)}, taken to hold totals.")

    codes, texts = pd.factorize(np.array([text for _, row in body for text in row[1:width]], dtype=object))
    filled = np.flatnonzero(~cells.is_missing(pd.Series(texts, dtype=str))[codes])
    origin, destination = np.divmod(filled, width - 1)
    origins, named = [row[0] for _, row in body], header[1:width]
    same = match_labels(named, origins)
    if len({*same[same >= 0]}) == (same >= 0).sum():  # one spelling for a zone, unless that would merge two
        named = [origins[k] if k >= 0 else text for k, text in zip(same, named, strict=True)]
    columns = {ENDS[0]: (origins, origin), ENDS[1]: (named, destination), "volume": (texts.tolist(), codes[filled])}
    line_of, column_of = np.array([line for line, _ in body])[origin], np.array(numbers)[destination + 1]
    table = cell_table(path.name, file_hash(path), columns, lambda k: f"line {line_of[k]}, column {column_of[k]}")
    return _long(replace(table, settings=settings, decimal=decimal), warnings)
