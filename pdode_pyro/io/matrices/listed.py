"""Collecting the cells of a matrix from a file that lists them one by one, as TNTP, VISUM and SUMO do."""

from array import array
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.matrices.matrix import ENDS, Matrix, cell_table
from pdode_pyro.io.tables.cells import plain_number
from pdode_pyro.io.tables.text import file_hash, printable
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import clock, late_clock

Period = tuple[int, int]  # seconds after midnight


class ListedCells:
    """The cells that have been read so far. ``zones`` numbers the zones in the order of their appearance."""

    def __init__(self, path: Path) -> None:
        self.zones: dict[str, int] = {}
        self._path, self._periods = path, dict[Period | None, int]()
        self._keys, self._lines, self._trips = array("i"), array("q"), array("d")

    def amount(self, text: str, line: int) -> float:
        """The number in a text, which must be finite, and zero or more."""
        if not (value := plain_number(text)) >= 0:
            what = f'"{printable(text[:40])}" is not a number from 0 up'
            raise InputError(f"{self._path.name} line {line}: {what}. Write a plain one, such as 1200 or 0.5.")
        return value

    def add(self, line: int, origin: str, destination: str, trips: float, period: Period | None = None) -> None:
        self._keys.extend(self.zones.setdefault(zone, len(self.zones)) for zone in (origin, destination))
        self._keys.append(self._periods.setdefault(period, len(self._periods)))
        self._lines.append(line)
        self._trips.append(trips)
        if len(self._trips) > limits.MATRIX_CELLS:
            limits.check_matrix(f"{self._path.name} line {line}", cells=len(self._trips))

    def matrix(self, zones: Iterable[str], settings: Settings, warnings: list[str], *, summed: bool) -> Matrix:
        """The matrix, in which a cell between ``zones`` that is not listed is zero. Appends to ``warnings``.

        Args:
            summed: whether the trips of a cell that is listed several times are added up.
        """
        name, zones = self._path.name, tuple(zones)
        cells = pd.DataFrame(np.array(self._keys).reshape(-1, 3), columns=[*ENDS, "period"])
        cells = cells.assign(line=np.array(self._lines), trips=np.array(self._trips))
        if summed:
            cells = cells.groupby([*ENDS, "period"], as_index=False, sort=False).agg({"line": "first", "trips": "sum"})
        columns = {end: (list(self.zones), cells[end].to_numpy()) for end in ENDS}
        periods = [period for period in self._periods if period]
        if periods and settings.start and min(periods)[0] == 0 and max(end for _, end in periods) <= settings.start:
            periods = [(start + settings.start, end + settings.start) for start, end in periods]
            warnings.append(
                f"{name}: its times begin at 0 and end before the window, so they count from {clock(settings.start)}."
            )
        for side, times in zip(("start", "end"), zip(*periods, strict=True), strict=False):
            columns[side] = ([late_clock(time) for time in times], cells["period"].to_numpy())
        lines, trips = cells["line"].to_numpy(), cells["trips"].to_numpy()
        table = cell_table(name, file_hash(self._path), columns, lambda cell: f"line {lines[cell]}")
        unstated = np.full(len(trips), np.nan)
        return Matrix(table, trips, unstated, False, zones, tuple(periods))
