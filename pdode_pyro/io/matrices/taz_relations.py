"""An OD matrix as SUMO's tazRelation elements."""

from pathlib import Path

from pdode_pyro.errors import InputError
from pdode_pyro.io.matrices.listed import ListedCells
from pdode_pyro.io.matrices.matrix import Matrix
from pdode_pyro.io.tables.xml import elements
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY


def read_taz_relations(path: Path, settings: Settings, warnings: list[str]) -> Matrix:
    """Times are seconds after midnight. The intervals of several vehicle types are added up."""
    cells = ListedCells(path)
    for element in (x for x in elements(path, path.name) if x.tag == "tazRelation"):
        if (interval := element.parent) is None or interval.tag != "interval":
            element.fail("<tazRelation> is not within an <interval>", "Put it in one, with begin and end.")
        begin, end = (round(interval.seconds(name)) for name in ("begin", "end"))
        if not 0 < end - begin <= DAY or end > 2 * DAY:
            interval.fail("the interval does not lie within one day", "Give begin and end in seconds after midnight.")
        cells.add(element.line, element.text("from"), element.text("to"), element.number("count"), (begin, end))
    if not cells.zones:
        raise InputError(f"{path.name}: there is no <tazRelation>, which is the form of an OD matrix in XML. Give one.")
    return cells.matrix((), settings, warnings, summed=True)
