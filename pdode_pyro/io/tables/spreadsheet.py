"""CSV files in which a spreadsheet finds no formula to run."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

# Apostrophes in front count too, so that "=A" and "'=A" stay two ids.
_FORMULA = re.compile(r"'* *[=+\-@\t\r]")
# A negative number, or a SUMO id such as -123#1-AddedOnRampEdge. No formula has "#" between two digits, and what
# follows cannot call a function or a program. In contrast -E3 is a cell reference, and -gneE12 a name.
_HARMLESS = re.compile(r"-[0-9]+(\.[0-9]+)?(#[0-9][A-Za-z0-9_.#:>+ -]*)?")


def as_text(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet could take it for a formula."""
    return "'" + text if _FORMULA.match(text) and not _HARMLESS.fullmatch(text) else text


def original(text: str) -> str:
    """The inverse of `as_text`. It also takes a needless apostrophe off, such as earlier releases gave to -123#1."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(table: pd.DataFrame, file: Path, **options: Any) -> None:
    """Write a table without its index, to six digits. ``options`` are those of `pandas.DataFrame.to_csv`."""
    table, line_end = table.copy(deep=False), "\n"
    for column in table.columns:
        if pd.api.types.is_numeric_dtype(table[column]):
            continue
        texts = [value for value in table[column].unique() if isinstance(value, str)]
        if changed := {text: safe for text in texts if (safe := as_text(text)) != text}:
            table[column] = [changed.get(value, value) for value in table[column]]
        if any("\r" in text for text in texts):
            line_end = "\r\n"  # a carriage return in a cell is quoted only if lines end with one
    table = table.rename(columns=lambda title: as_text(str(title)))
    table.to_csv(file, **{"index": False, "float_format": "%.6g", "lineterminator": line_end, **options})
