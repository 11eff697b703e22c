"""Reading the sheets of an Excel workbook (.xlsx) into tables."""

import datetime as dt
import warnings as python_warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.tables.categories import categorical, stack
from pdode_pyro.io.tables.header import TITLE_ROWS, Wanted, check_size
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import file_hash
from pdode_pyro.network.timegrid import late_clock

_CELLS_AT_ONCE = 200_000

Row = Sequence[object]


@dataclass(frozen=True)
class Sheet:
    """A sheet that holds anything.

    Attributes:
        top: its first rows.
        table: None if the sheet is hidden, or no row of ``top`` names a wanted column.
    """

    title: str
    hidden: bool
    top: list[Row]
    table: Table | None


def read_workbook(path: Path, name: str, wanted: Wanted) -> list[Sheet]:
    """Every sheet that holds anything. A formula gives the value that was saved with it."""
    import openpyxl  # type: ignore[import-untyped]  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(path) as archive:
            if not any(part.startswith("xl/") and part.endswith(".xml") for part in archive.namelist()):
                raise InputError(
                    f"{name}: the file is an archive, not an .xlsx workbook. Unpack it, or save it as CSV."
                )
            limits.check_bytes(name, sum(part.file_size for part in archive.infolist()), unpacked=True, workbook=True)
        digest = file_hash(path)
        with path.open("rb") as file, python_warnings.catch_warnings():
            python_warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            several = len(book.worksheets) > 1
            sheets = [
                _read_sheet(sheet, f'{name} sheet "{sheet.title}"' if several else name, digest, wanted)
                for sheet in book.worksheets
            ]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{name}: the workbook cannot be read ({error}). Save it again as .xlsx, or as CSV.") from None
    return [sheet for sheet in sheets if any(cell != "" for row in sheet.top for cell in row)]


def is_among_sheets(table: Table) -> bool:
    """Whether a table is from a workbook with several sheets, as the name that `read_workbook` gave it says."""
    return ' sheet "' in table.name


def _read_sheet(sheet: Any, name: str, digest: str, wanted: Wanted) -> Sheet:
    sheet.reset_dimensions()  # the stated size is often wrong, and rows past it would be lost
    rows: Iterator[Row] = ([_value(cell) for cell in row] for row in sheet.iter_rows(values_only=True))
    top, hidden = list(islice(rows, TITLE_ROWS)), sheet.sheet_state != "visible"
    at = max(range(len(top)), key=lambda k: wanted.fit(top[k]), default=0)
    if hidden or not top:
        return Sheet(sheet.title, hidden, top, None)
    header = [str(cell) for cell in top[at]]
    picked = wanted.pick(name, header)
    if not wanted.known(header) and "timestamp" not in picked.values():
        return Sheet(sheet.title, hidden, top, None)
    parts: dict[int, list[pd.Categorical]] = {k: [] for k in picked}
    rows, size = chain(top[at + 1 :], rows), 0
    while block := list(islice(rows, _CELLS_AT_ONCE // len(header) + 1)):
        size += len(block)
        check_size(name, size, picked)
        for k, column in parts.items():
            column.append(categorical(np.array([row[k] if k < len(row) else "" for row in block], dtype=object)))
    frame = pd.DataFrame({picked[k]: stack(column) for k, column in parts.items() if column})
    table = Table(name, frame, lambda row: f"row {row + at + 2}", digest, wanted.settings, None, tuple(header))
    return Sheet(sheet.title, hidden, top, table)


def _value(cell: object) -> object:
    """A number or a text. Excel holds times as fractions of a day, so they are rounded to the second."""
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(dt.date.min, cell) - dt.datetime.min
    elif isinstance(cell, dt.datetime) and cell.date() == dt.date(1900, 1, 1):  # the time 24:00
        cell = cell - dt.datetime(1899, 12, 31)
    if isinstance(cell, dt.timedelta):
        return late_clock(round(cell.total_seconds()))
    if isinstance(cell, dt.datetime):
        return str((cell + dt.timedelta(seconds=0.5)).replace(microsecond=0))
    if isinstance(cell, bool | dt.date):
        return str(cell)
    return "" if cell is None else cell
