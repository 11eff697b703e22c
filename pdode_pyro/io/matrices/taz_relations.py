"""An OD matrix as SUMO's tazRelation elements."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.matrices.matrix import ENDS, Matrix, cell_table
from pdode_pyro.io.tables.text import file_hash
from pdode_pyro.io.tables.xml import elements
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY, clock, late_clock


def read_taz_relations(path: Path, settings: Settings, warnings: list[str]) -> Matrix:
    """Times are seconds after midnight. The intervals of several vehicle types are added up."""
    trips: dict[tuple[str, str, int, int], float] = {}
    lines = []
    for element in (x for x in elements(path, path.name) if x.tag == "tazRelation"):
        if (interval := element.parent) is None or interval.tag != "interval":
            element.fail("<tazRelation> is not within an <interval>", "Put it in one, with begin and end.")
        begin, end = (round(interval.seconds(name)) for name in ("begin", "end"))
        if not 0 < end - begin <= DAY or end > 2 * DAY:
            interval.fail("the interval does not lie within one day", "Give begin and end in seconds after midnight.")
        if (cell := (element.text("from"), element.text("to"), begin, end)) not in trips:
            lines.append(element.line)
        trips[cell] = trips.get(cell, 0.0) + element.number("count")
        if len(trips) > limits.MATRIX_CELLS:
            element.fail(f"there are over {limits.MATRIX_CELLS:,} cells", "Cut the matrix to the study area.")
    if not trips:
        raise InputError(f"{path.name}: there is no <tazRelation>, which is the form of an OD matrix in XML. Give one.")
    *zones, begins, ends = zip(*trips, strict=True)
    if shift := (settings.start or 0) * (min(begins) == 0 and max(ends) <= (settings.start or 0)):
        warnings.append(
            f"{path.name}: its times begin at 0 and end before the window, so they count from {clock(shift)}."
        )
    times = ([late_clock(seconds + shift) for seconds in column] for column in (begins, ends))
    columns = {
        name: (texts, np.arange(len(trips)))
        for name, texts in zip((*ENDS, "start", "end"), (*zones, *times), strict=True)
    }
    table = cell_table(path.name, file_hash(path), columns, lambda row: f"line {lines[row]}")
    return Matrix(replace(table, settings=settings), np.array(list(trips.values())), np.full(len(trips), np.nan))
