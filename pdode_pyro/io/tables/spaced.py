"""Text files whose values are parted by spaces and known by their position, as TNTP and MAC-POSTS write them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import file_hash, open_text
from pdode_pyro.network.settings import Settings

Row = tuple[int, list[str]]  # a line's number and its values


def read_lines(path: Path, settings: Settings) -> list[tuple[int, str]]:
    """The number and the trimmed text of each line that is not blank."""
    size = path.stat().st_size if path.is_file() else 0
    limits.check(path.name, size, limits.SPACED_BYTES, "bytes", limits.SMALLER_NETWORK)
    with open_text(path, settings.encoding) as file:
        return [(number, text) for number, line in enumerate(file, start=1) if (text := line.strip("\0\x1a").strip())]


def spaced_table(path: Path, rows: Sequence[Row], columns: Sequence[str], settings: Settings) -> Table:
    """The first values of each row, under the names ``columns``. Numbers have a decimal point."""
    if not rows:
        raise InputError(f"{path.name}: there are no rows. Each must give {', '.join(columns)}.")
    for number, values in rows:
        if len(values) < len(columns):
            raise InputError(
                f"{path.name} line {number}: the row has {len(values)} of {len(columns)} values. "
                f"Give {', '.join(columns)}, with spaces or tabs between them."
            )
    frame = pd.DataFrame([values[: len(columns)] for _, values in rows], columns=list(columns), dtype=object)
    numbers = [number for number, _ in rows]
    table = Table.made(frame, path.name, lambda row: f"line {numbers[row]}", replace(settings, decimal="."))
    return replace(table, digest=file_hash(path))
