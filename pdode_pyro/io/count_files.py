"""Finding and reading the counts of a problem."""

from pathlib import Path

import pandas as pd

from pdode_pyro.io.counts import COUNT_COLUMNS, CountRows, parse_counts
from pdode_pyro.io.delimited import read_table
from pdode_pyro.io.table import Table
from pdode_pyro.io.text import find_file
from pdode_pyro.network.graph import Network
from pdode_pyro.network.settings import Settings


def find_counts(folder: Path) -> Path | None:
    return find_file(folder / "counts.csv")


def find_detectors(folder: Path) -> Path | None:
    return find_file(folder / "detectors.csv")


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
    if isinstance(source, Path):
        table = read_table(source, *COUNT_COLUMNS, settings)
    else:
        table = Table.from_frame(source, "counts", *COUNT_COLUMNS, settings)
    hashes[table.name] = table.digest
    return parse_counts(table, network, link_source, settings, warnings)
