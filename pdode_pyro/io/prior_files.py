"""Finding and reading a historical matrix."""

from pathlib import Path

import pandas as pd

from pdode_pyro.io.delimited import read_table
from pdode_pyro.io.historical import PRIOR_COLUMNS
from pdode_pyro.io.table import Table
from pdode_pyro.io.text import find_file
from pdode_pyro.network.settings import Settings


def find_prior(folder: Path) -> Path | None:
    return find_file(folder / "prior.csv")


def read_prior(source: Path | pd.DataFrame, settings: Settings, warnings: list[str]) -> Table:
    """Appends to ``warnings``."""
    if isinstance(source, Path):
        return read_table(source, *PRIOR_COLUMNS, settings)
    return Table.from_frame(source, "prior", *PRIOR_COLUMNS, settings)
