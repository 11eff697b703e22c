"""CSV files in which a spreadsheet finds no formula to run."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

# Apostrophes in front count too, so that "=A" and "'=A" stay two ids.
_FORMULA = re.compile(r"'* *[=+\-@\t\r]")
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?")


def as_text(text: str) -> str:
    """The text, behind an apostrophe if it starts like a formula. A plain negative number is left as it is."""
    return "'" + text if _FORMULA.match(text) and not _NEGATIVE.fullmatch(text) else text


def original(text: str) -> str:
    """The inverse of `as_text`."""
    return text[1:] if as_text(text[1:]) == text else text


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
    table.to_csv(file, **{"index": False, "float_format": "%.6g", "lineterminator": line_end, **options})
