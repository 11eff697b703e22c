"""Reading a delimited text file into a `Table`: encoding, delimiter and header are found here for every input."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

import pandas as pd
from pandas.api.types import union_categoricals

from pdode_pyro.errors import InputError
from pdode_pyro.io.table import Table, check_header, column_name
from pdode_pyro.io.text import detect_encoding, file_hash
from pdode_pyro.network.settings import Settings

_DELIMITERS = ",;\t|"
_TITLE_LINES = 30
_LONGEST_LINE = 100_000
_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class _Layout:
    """How one file is written. ``skipped`` counts the lines down to and including the header."""

    path: Path
    encoding: str
    delimiter: str
    skipped: int
    header: list[str]

    def body(self) -> TextIO:
        """The file, opened after its header. Bytes that cannot be decoded matter only in the cells that are read."""
        file = self.path.open(encoding=self.encoding, errors="replace")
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
            except csv.Error:  # a field too long for the csv module
                yield line, []

    def place(self, row: int) -> str:
        line, _ = next(islice(self.rows(), row, None), (self.skipped + row + 1, []))
        return f"line {line}"


def read_table(path: Path, required: Sequence[str], optional: Sequence[str], settings: Settings) -> Table:
    """Read the named columns of a CSV-like file; other columns are ignored."""
    layout = _find_layout(path, detect_encoding(path, settings.encoding), required, optional)
    check_header(path.name, layout.header, required, optional)
    frame = _read_body(layout, {*required, *optional})
    decimal = "." if layout.delimiter == "," else None
    return Table(path.name, frame, layout.place, file_hash(path), settings, decimal).without_blank_rows()


def _find_layout(path: Path, encoding: str, required: Sequence[str], optional: Sequence[str]) -> _Layout:
    """Take as the header the first line, under any delimiter, that names the most known columns."""
    with path.open(encoding=encoding, errors="replace") as file:
        lines = [line[:_LONGEST_LINE].replace("\0", "") for line in islice(file, _TITLE_LINES)]
    layouts = [
        _Layout(path, encoding, delimiter, number, [column_name(name) for name in header])
        for number, line in enumerate(lines, start=1)
        if line.strip()
        for delimiter in _DELIMITERS
        for header in csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    ]
    if not layouts:
        raise InputError(f"{path.name}: the file is empty. It needs a header with {', '.join(required or optional)}.")
    known = {*required, *optional}
    return max(layouts, key=lambda layout: (len(known & {*layout.header}), len(layout.header) > 1, -layout.skipped))


def _read_body(layout: _Layout, wanted: set[str]) -> pd.DataFrame:
    """The wanted columns. Rows may end in a delimiter, but not hold more values than the header has names.

    Cells are read as text and made categories a chunk at a time. Asked for categories directly, pandas would infer
    their type, and turn the id 007 into 7.
    """
    named = len(layout.header)
    width = max([named, *(len(row) for _, row in islice(layout.rows(), 100))]) + 1
    parts: dict[int, list[pd.Categorical]] = {k: [] for k, name in enumerate(layout.header) if name in wanted}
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
                if any(text.strip() for k in range(named, width) for text in chunk[k].dropna().unique()):
                    raise _ragged(layout)
                for k, column in parts.items():
                    codes, texts = pd.factorize(chunk[k])
                    column.append(pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object)))
    except pd.errors.ParserError:
        raise _ragged(layout) from None
    return pd.DataFrame({layout.header[k]: union_categoricals(column) for k, column in parts.items() if column})


def _ragged(layout: _Layout) -> InputError:
    line, named = layout.skipped + 1, len(layout.header)
    for line, row in layout.rows():
        if any(text.strip() for text in row[named:]):
            return InputError(
                f"{layout.path.name} line {line}: the row has {len(row)} values and the header has {named}. "
                f"Put quotes around any value that holds a {layout.delimiter!r}."
            )
    return InputError(
        f"{layout.path.name} line {line}: the file cannot be split into rows up to here. "
        "Look for a quote that is never closed, or a row with too many delimiters."
    )
