"""Wide counts, with a row for each time and a column for each counter, turned into a row for each count."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.observations.count_times import time_columns
from pdode_pyro.io.observations.counters import NAMING_COLUMNS, Counters
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.categories import stack
from pdode_pyro.io.tables.header import COUNT_OF
from pdode_pyro.io.tables.ids import match_labels
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import printable
from pdode_pyro.wording import plural, some

_PREFIX = re.compile(r"^(?:link|detector|station|site|sensor)[ _#-]*", re.IGNORECASE)


def is_wide(names: Sequence[str]) -> bool:
    """Whether a header, in our names, has no column that names the counter or holds the counts."""
    return not {*NAMING_COLUMNS, "count"} & {*names}


def lengthen(table: Table, counters: Counters, warnings: list[str]) -> Table | None:
    """The columns that are named after a detector, or else after a link. None if there are none."""
    columns = [column for column in table.frame.columns if column.startswith(COUNT_OF)]
    titles = [cells.clean(table.header[int(column.removeprefix(COUNT_OF))]) for column in columns]
    kinds = [("detector_id", counters.detector_ids), ("link_id", counters.network.link_ids)]
    naming, known, found = max(
        ((naming, known, _match(titles, known)) for naming, known in kinds), key=lambda kind: (kind[2] >= 0).sum()
    )
    taken = np.flatnonzero(found >= 0)
    if not len(taken):
        return None
    title = re.split('/| sheet "', table.name.lower())[-1]
    if re.search("speed|occupanc|travel.?time", title) and not re.search("count|vol|flow", title):
        raise InputError(
            f"{table.name}: a table with a column for each counter is read as counts, and its name says that it holds "
            "something else. Rename it if it holds counts, or remove it. Give speeds as link_id, timestamp, speed."
        )
    others = [
        f'"{printable(titles[k])}"' for k in np.flatnonzero(found < 0) if (table.distinct(columns[k])[0] != "").any()
    ] + [f'"{column}"' for column in ("speed", "travel_time", "percent_observed") if column in table]
    if others:
        source = counters.link_source if naming == "link_id" else counters.detector_source
        warnings.append(f"{table.name}: left out {plural(len(others), 'column')} ({some(others)}), not in {source}.")

    shared = time_columns(table) + ["lane"] * ("lane" in table)
    return in_rows(table, {columns[k]: titles[k] for k in taken}, {naming: [known[k] for k in found[taken]]}, shared)


def in_rows(table: Table, titles: dict[str, str], naming: dict[str, list[str]], shared: Sequence[str]) -> Table:
    """A row for each cell of the columns that have ``titles``, as its count.

    Args:
        naming: new columns, each with its value for every one of those.
        shared: the columns that are repeated.
    """
    frame = pd.DataFrame({column: stack([_column(table, column)] * len(titles)) for column in shared})
    for column, values in naming.items():
        codes, distinct = pd.factorize(pd.Index(values))
        frame[column] = pd.Categorical.from_codes(np.repeat(codes.astype(np.int32), len(table)), distinct)
    frame["count"] = stack([_column(table, column) for column in titles])
    rows, place, names = table.frame.index, table.place, list(titles.values())

    def cell_place(row: int) -> str:
        column, row = divmod(row, len(rows))
        return f'{place(int(rows[row]))}, column "{printable(names[column])}"'

    return replace(table, frame=frame, place=cell_place)


def _column(table: Table, column: str) -> pd.Categorical:
    return pd.Categorical(table.frame[column])


def _match(titles: Sequence[str], known: Sequence[str]) -> Ints:
    found = match_labels(titles, known)
    return np.where(found >= 0, found, match_labels([_PREFIX.sub("", title) for title in titles], known))
