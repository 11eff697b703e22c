"""Reading a delimited text file into a `Table`: encoding, delimiter and header are found here for every input."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.categories import Columns
from pdode_pyro.io.tables.copies import WithCopies, merge_copies
from pdode_pyro.io.tables.header import TITLE_ROWS, VALUE_COLUMNS, Wanted
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import file_hash, open_text
from pdode_pyro.network.settings import Settings

DELIMITERS = ",;\t|"
_CELLS_AT_ONCE = 1_000_000
_MANY = 10_000


@dataclass(frozen=True)
class Layout:
    """How one file is written. ``skipped`` counts the lines down to and including the header."""

    path: Path
    name: str
    encoding: str | None
    delimiter: str
    skipped: int
    header: list[str]

    def body(self) -> TextIO:
        """The file, opened after its header."""
        file = open_text(self.path, self.encoding)
        for _ in range(self.skipped):
            file.readline()
        return file

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row under the header with its first line, counting line breaks inside quotes. Slow: for messages."""
        with self.body() as file:
            reader = csv.reader(file, delimiter=self.delimiter, skipinitialspace=True)
            line = self.skipped + 1
            try:
                for row in reader:
                    yield line, row
                    line = self.skipped + reader.line_num + 1
            except csv.Error:  # a field too long for the csv module, as after a quote that is never closed
                yield line, ["..."]

    def place(self, row: int) -> str:
        line, _ = next(islice(self.rows(), row, None), (self.skipped + row + 1, []))
        return f"line {line}"


def read_table(path: Path, required: Sequence[str], optional: Sequence[str], settings: Settings) -> Table:
    """Read the named columns of a CSV-like file, which may be gzipped; other columns are ignored."""
    wanted = WithCopies(required, optional, settings)
    layout = find_layout(path, path.name, wanted)
    if layout is None:
        raise InputError(f"{path.name}: the file is empty. It needs a header with {', '.join(required or optional)}.")
    return merge_copies(read_layout(layout, wanted)).without_blank_rows()


def has_rows(path: Path, settings: Settings) -> bool:
    """Whether a file holds more than a header. Some programs write every table of a standard, even without rows."""
    with open_text(path, settings.encoding) as file:
        return len(list(islice((line for line in file if re.search(r"\w", line)), 2))) == 2


def read_layout(layout: Layout, wanted: Wanted) -> Table:
    """The table under a header, with its blank rows."""
    columns = _read_body(layout, wanted.pick(layout.name, layout.header), wanted.settings.decimal)
    decimal = "." if layout.delimiter == "," else None
    digest, header = file_hash(layout.path), tuple(layout.header)
    return Table(layout.name, columns.frame(), layout.place, digest, wanted.settings, decimal, header, columns.titles)


def find_layout(path: Path, name: str, wanted: Wanted) -> Layout | None:
    """Take as the header the line, under any delimiter, that names the most known columns. None for an empty file."""
    encoding = wanted.settings.encoding
    with open_text(path, encoding) as file:
        lines = [line.replace("\0", "") for line in islice(file, TITLE_ROWS)]
    layouts = [
        Layout(path, name, encoding, delimiter, number + taken, header)
        for number, line in enumerate(lines)
        if line.strip()
        for delimiter in DELIMITERS
        for header, taken in [_split(lines[number:], delimiter)]
    ]
    return max(layouts, key=lambda layout: wanted.fit(layout.header[: limits.COLUMNS]), default=None)


def _split(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """The first row, and the lines that it takes: a quoted name may hold a line break."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:  # a field too long for the csv module, so not the delimiter
        return [], 1


def _read_body(layout: Layout, picked: dict[int, str], decimal: str | None) -> Columns:
    """The wanted columns. Rows may end in a delimiter, but not hold more values than the header has names.

    Cells are read as text and made categories a chunk at a time. Asked for categories directly, pandas would infer
    their type, and turn the id 007 into 7.
    """
    named = len(layout.header)
    width = max([named, *(len(row) for _, row in islice(layout.rows(), 100))]) + 1
    limits.check_columns(layout.name, width - 1)
    columns = Columns(layout.name, layout.header, picked)

    def values(chunk: pd.DataFrame, k: int) -> NDArray[Any]:
        texts = chunk[k].to_numpy()
        return _long_decimals(texts) if picked[k] in VALUE_COLUMNS and decimal != "," else texts

    try:
        with layout.body() as file:
            for chunk in pd.read_csv(
                file,
                sep=layout.delimiter,
                header=None,
                names=range(width),
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                chunksize=_CELLS_AT_ONCE // width + 1,
            ):
                columns.add(len(chunk), partial(values, chunk))
                if any(text.strip() for k in range(named, width) for text in chunk[k].dropna().unique()):
                    raise _ragged(layout)
    except pd.errors.ParserError:
        raise _ragged(layout) from None
    return columns


def _long_decimals(texts: NDArray[Any]) -> NDArray[Any]:
    """Many unrounded numbers, such as 61.2839104, as floats: as texts they would all be distinct, and fill the memory.

    Four decimals show that the point does not mark thousands. Any other cells are returned as they are.
    """
    if len(texts) < _MANY or not any(re.fullmatch(r"\d+\.\d{4,}", str(text)) for text in texts[:: len(texts) // 100]):
        return texts
    values = np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=np.float64)
    return values if all(str(text).lower() in cells.MISSING for text in texts[np.isnan(values)]) else texts


def _ragged(layout: Layout) -> InputError:
    line, named = layout.skipped + 1, len(layout.header)
    for line, row in layout.rows():
        if any(text.strip() for text in row[named:]):
            return InputError(
                f"{layout.name} line {line}: the row has {len(row)} values and the header has {named}. "
                f"Put quotes around any value that holds a {layout.delimiter!r}."
            )
    return InputError(
        f"{layout.name} line {line}: the file cannot be split into rows up to here. "
        "Look for a quote that is never closed, or a row with too many delimiters."
    )
