"""Caltrans PeMS: the headerless station files of its Data Clearinghouse, and the workbooks of its web reports."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pdode_pyro.errors import InputError
from pdode_pyro.io.tables.delimited import Layout
from pdode_pyro.io.tables.header import is_pems
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import open_text
from pdode_pyro.io.tables.workbook import Sheet

_STATION_ROW = re.compile(r"\d\d?/\d\d?/\d{4} \d\d?:\d\d(?::\d\d)?,\d+,\d+,\d+,[NSEW],[A-Z]{2},(?:[^,]*,){5}")
_STATION_HEADER = (
    *("Timestamp", "Station", "District", "Freeway", "Direction", "Lane Type", "Station Length", "Samples"),
    *("% Observed", "Total Flow", "Avg Occupancy", "Avg Speed"),
)
_LANE_FIELDS = 5 * 8  # five for each of up to eight lanes; the station's totals are read instead
_DESCRIPTION = "PeMS Report Description"
_ZONE = "America/Los_Angeles"


def station_layout(path: Path, name: str, encoding: str | None) -> Layout | None:
    """The layout of a station file, which is known by its first row; None for any other file."""
    with open_text(path, encoding) as file:
        first = file.readline()
    if not _STATION_ROW.match(first):
        return None
    lanes = max(_LANE_FIELDS, first.count(",") + 1 - len(_STATION_HEADER))
    return Layout(path, name, encoding, ",", 0, [*_STATION_HEADER, *[""] * lanes])


def with_conventions(table: Table) -> Table:
    """A PeMS table has speeds in mph, the month first and the clock of California, whatever the other inputs have."""
    if not is_pems(table.header):
        return table
    zone = table.settings.time_zone or _ZONE
    settings = replace(table.settings, speed_unit="mph", date_order="mdy", time_zone=zone, decimal=".")
    return replace(table, settings=settings)


def dated_sheets(name: str, sheets: Sequence[Sheet]) -> list[Sheet]:
    """A web report of one day gives only times, and its date on a sheet of its own, which this takes in."""
    about = [row for sheet in sheets if sheet.title == _DESCRIPTION for row in sheet.top]
    if not about:
        return list(sheets)
    date = next((row[row.index("Start Date") + 1] for row in about if "Start Date" in row[:-1]), None)
    dated = []
    for sheet in (sheet for sheet in sheets if sheet.title != _DESCRIPTION):
        table = sheet.table
        if table is not None and "time" in table and not {"date", "timestamp"} & {*table.read}:
            if date is None:
                raise InputError(f'{name}: the sheet "{_DESCRIPTION}" has no Start Date. Add a column date.')
            if not table.distinct("time")[0].str.contains("[/-]").any():
                table = table.only(table.filled()).with_columns(date=str(date))
        dated.append(replace(sheet, table=table))
    return dated
