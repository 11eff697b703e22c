"""days.csv: a date, and any covariates of that day."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io.observations.counts import iso_dates
from pdode_pyro.io.observations.files import DATA_SUFFIX, Input, name_of, read_tables
from pdode_pyro.io.tables.header import COUNT_OF, Wanted, check_header
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import find_one
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY

_TRUTHS = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}


def find_days(folder: Path) -> Path | None:
    return find_one(folder, f"days{DATA_SUFFIX}", "Keep one.")


def read_days(source: Input, settings: Settings, warnings: list[str], hashes: dict[str, str]) -> pd.DataFrame:
    """By ISO date. A column holds numbers, with yes and no as one and zero, or else categories. NaN is missing."""
    name = name_of(source, "covariates")
    table, *others = read_tables(source, name, Wanted(("date",), (), settings, lambda _: True), warnings, hashes)
    if others:
        raise InputError(f"{name}: {len(others) + 1} sheets list days. Keep them on one.")
    dates = pd.Index(iso_dates(table.timestamps("date") // DAY))
    table.refuse(dates.duplicated(), "date", "is on an earlier row too", "Give each day one row.")
    titles = {c: re.sub(r"\s+", "_", table.title(c)) for c in table.read if c.startswith(COUNT_OF) and table.title(c)}
    check_header(name, list(titles.values()), (), list(titles.values()))
    columns = {x: _values(replace(table, frame=table.frame[[c]]).renamed(c, x), x) for c, x in titles.items()}
    return pd.DataFrame(columns, index=dates)


def _values(table: Table, column: str) -> np.ndarray:
    words = pd.Series(table.words(column))
    given = words[words != ""]
    if given.isin(list(_TRUTHS)).all():
        return words.map(_TRUTHS).to_numpy(float)
    if given.str.fullmatch(r"[-+−]?[\d.,' ]+(e[-+]?\d+)?").mean() > 0.5:  # so that a slip is refused, not a category
        return table.numbers(column, optional=True)
    return np.array([label or np.nan for label in table.labels(column, optional=True)], dtype=object)
