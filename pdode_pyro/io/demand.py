"""A demand file: the mean and day-to-day standard deviation of each OD pair and interval."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.io.delimited import read_table
from pdode_pyro.io.settings import parse_settings
from pdode_pyro.io.window import find_spacing, find_span
from pdode_pyro.io.wording import duration
from pdode_pyro.network.timegrid import DAY, TimeGrid


@dataclass(frozen=True, eq=False)
class DemandTable:
    """Demand in vehicles per interval. A cell that the file does not list is zero.

    Attributes:
        pairs: (pairs,) origin and destination zone labels, in order of first appearance.
        grid: from the first start in the file to the last, without warm-up.
        mean, sd: (pairs, intervals). ``sd`` is zero where it is not given.
    """

    pairs: tuple[tuple[str, str], ...]
    grid: TimeGrid
    mean: Floats
    sd: Floats


def read_demand(file: str | PathLike[str], interval: str | int | None = None, **settings: object) -> DemandTable:
    """Read ``o_zone_id, d_zone_id, start, mean`` (or ``volume``) and optionally ``sd``.

    Args:
        interval: such as "15min", or seconds. None takes the spacing of ``start``.
        **settings: ``encoding`` and ``decimal``, for a file that does not show them.

    Raises:
        InputError: naming the line and the cure.
    """
    parsed = parse_settings({"interval": interval, **settings})
    table = read_table(Path(file), ("o_zone_id", "d_zone_id", "start"), ("mean", "volume", "sd"), parsed)
    if ("mean" in table) == ("volume" in table):
        raise InputError(f'{table.name}: the header must name one of the columns "mean" and "volume", and not both.')
    column = "mean" if "mean" in table else "volume"
    values = {column: table.numbers(column), "sd": np.nan_to_num(table.numbers("sd", optional=True))}
    for name, numbers in values.items():
        table.refuse(numbers < 0, name, "is negative", "Give vehicles per interval, zero or more.")

    times = table.times_of_day("start")
    spacing = find_spacing(table, "start", times, parsed.interval)
    if parsed.interval not in (None, spacing):
        raise InputError(
            f"{table.name}: the rows are {duration(spacing)} apart, but interval is {duration(parsed.interval or 0)}. "
            f'Set interval to "{duration(spacing)}", or list every interval, with zeros where there are no trips.'
        )
    start, end = find_span(times, spacing)
    grid = TimeGrid(start, spacing, (end - start) // spacing)

    listed = list(zip(table.labels("o_zone_id"), table.labels("d_zone_id"), strict=True))
    pairs = {pair: k for k, pair in enumerate(dict.fromkeys(listed))}
    cell = np.array([pairs[pair] for pair in listed]) * grid.total + (times - start) % DAY // spacing
    table.refuse(pd.Index(cell).duplicated(), "start", "is listed twice for this pair", "Keep one row, or sum them.")
    mean, sd = (
        np.bincount(cell, weights=numbers, minlength=len(pairs) * grid.total).astype(np.float64).reshape(len(pairs), -1)
        for numbers in values.values()
    )
    return DemandTable(tuple(pairs), grid, mean, sd)
