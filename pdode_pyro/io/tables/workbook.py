"""Reading the sheets of a workbook (.xlsx, .xlsb, .xls or .ods) into tables."""

import datetime as dt
import warnings as python_warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.tables.categories import Columns
from pdode_pyro.io.tables.header import TITLE_ROWS, Wanted
from pdode_pyro.io.tables.stamps import is_serial
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import ZIP, binary_kind, file_hash
from pdode_pyro.network.timegrid import late_clock

_CELLS_AT_ONCE = 200_000
_DAYS_TO_1904 = 1462  # from the day at which most workbooks begin their serial numbers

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


class _Stored(NamedTuple):
    title: str
    hidden: bool
    rows: Iterable[Row]
    from_1904: bool = False


def read_workbook(path: Path, name: str, wanted: Wanted) -> list[Sheet]:
    """Every sheet that holds anything. A formula gives the value that was saved with it."""
    try:
        with path.open("rb") as file, python_warnings.catch_warnings():
            python_warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            stored, digest = _streamed(file) if _is_xlsx(path, name) else _whole(file, name), file_hash(path)
            sheets = [
                _read_sheet(sheet, f'{name} sheet "{sheet.title}"' if len(stored) > 1 else name, digest, wanted)
                for sheet in stored
            ]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries pass on whatever their zip and XML readers raise
        raise InputError(
            f"{name}: the workbook cannot be read ({error}). Save it again without a password, or as CSV."
        ) from None
    return [sheet for sheet in sheets if any(cell != "" for row in sheet.top for cell in row)]


def is_among_sheets(table: Table) -> bool:
    """Whether a table is from a workbook with several sheets, as the name that `read_workbook` gave it says."""
    return ' sheet "' in table.name


def _is_xlsx(path: Path, name: str) -> bool:
    """Also refuses a workbook that is too large."""
    if binary_kind(path) != ZIP:
        limits.check_bytes(name, path.stat().st_size, workbook=True)
        return False
    with zipfile.ZipFile(path) as archive:
        parts = archive.namelist()
        if not any(part.startswith("xl/") or part == "content.xml" for part in parts):
            raise InputError(f"{name}: the file is an archive, not an .xlsx workbook. Unpack it, or save it as CSV.")
        limits.check_bytes(name, sum(part.file_size for part in archive.infolist()), unpacked=True, workbook=True)
    return not {"content.xml", "xl/workbook.bin"} & {*parts}


def _streamed(file: BinaryIO) -> list[_Stored]:
    """An .xlsx file may have a million rows, and openpyxl holds one at a time."""
    import openpyxl  # type: ignore[import-untyped]  # slow to import, and seldom needed

    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated size is often wrong, and rows past it would be lost
    return [
        _Stored(sheet.title, sheet.sheet_state != "visible", sheet.iter_rows(values_only=True), book.epoch.year == 1904)
        for sheet in book.worksheets
    ]


def _whole(file: BinaryIO, name: str) -> list[_Stored]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(file)

    def rows(title: str) -> Iterator[Row]:
        sheet = book.get_sheet_by_name(title)
        limits.check_rows(name, (sheet.total_height + 1) * (sheet.total_width + 1), "cells")
        for row in sheet.to_python(skip_empty_area=False):
            yield [int(x) if isinstance(x, float) and x.is_integer() else x for x in row]

    return [
        _Stored(about.name, about.visible != SheetVisibleEnum.Visible, rows(about.name))
        for about in book.sheets_metadata
        if about.typ == SheetTypeEnum.WorkSheet
    ]


def _read_sheet(sheet: _Stored, name: str, digest: str, wanted: Wanted) -> Sheet:
    rows: Iterator[Row] = ([_value(cell) for cell in row] for row in sheet.rows)
    top = list(islice(rows, TITLE_ROWS))
    at = max(range(len(top)), key=lambda k: wanted.fit(top[k]), default=0)
    if sheet.hidden or not top:
        return Sheet(sheet.title, sheet.hidden, top, None)
    header = [str(cell) for cell in top[at]]
    picked = wanted.pick(name, header)
    if not wanted.known(header) and "timestamp" not in picked.values():
        return Sheet(sheet.title, sheet.hidden, top, None)

    def values(block: list[Row], k: int) -> np.ndarray:
        found = [row[k] if k < len(row) else "" for row in block]
        if sheet.from_1904 and picked[k] in ("timestamp", "date", "time", "end"):
            found = [x + _DAYS_TO_1904 if isinstance(x, int | float) and is_serial(str(x)) else x for x in found]
        return np.array(found, dtype=object)

    columns, rows = Columns(name, header, picked), chain(top[at + 1 :], rows)
    while block := list(islice(rows, _CELLS_AT_ONCE // len(header) + 1)):
        columns.add(len(block), partial(values, block))
    frame, titles = columns.frame(), columns.titles
    table = Table(name, frame, lambda row: f"row {row + at + 2}", digest, wanted.settings, None, (*header,), titles)
    return Sheet(sheet.title, sheet.hidden, top, table)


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
