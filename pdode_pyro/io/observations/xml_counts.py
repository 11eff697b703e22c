"""Counts, turning counts, trips and detectors in the XML of SUMO, and counts in that of MATSim, as tables."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from pdode_pyro.errors import InputError
from pdode_pyro.io.settings import seconds_of
from pdode_pyro.io.tables.categories import Columns
from pdode_pyro.io.tables.header import Wanted
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import file_hash
from pdode_pyro.io.tables.xml import Element, elements

Row = dict[str, object]

_ROWS_AT_ONCE = 50_000
_READ = "SUMO's edge, lane, edgeRelation, tazRelation and inductionLoop data, and MATSim's counts"


def read_xml(path: Path, name: str, wanted: Wanted, in_folder: bool, warnings: list[str]) -> list[Table] | None:
    """A table for each kind of element. None for a file in a folder that has none."""
    settings = replace(wanted.settings, columns=(), decimal=".", clock_unit="1s", stamps="start", count_unit="vehicles")
    wanted = replace(wanted, settings=settings)
    found: dict[tuple[str, ...], tuple[Columns, list[np.ndarray]]] = {}
    rows = _rows(path, name)
    while block := list(islice(rows, _ROWS_AT_ONCE)):
        for header in dict.fromkeys(tuple(row) for _, row in block):
            if header not in found:
                found[header] = Columns(name, header, wanted.pick(name, header)), []
            lines, part = zip(*((line, row) for line, row in block if tuple(row) == header), strict=True)
            found[header][0].add(len(part), partial(_column, part, header))
            found[header][1].append(np.array(lines, np.int32))
    if not found and not in_folder:
        raise InputError(f"{name}: there is nothing in it to read. The XML that is read is {_READ}.")
    digest, tables = file_hash(path), []
    for header, (columns, parts) in found.items():
        place = partial(_line, np.concatenate(parts))
        table = Table(name, columns.frame(), place, digest, settings, ".", header, columns.titles)
        tables.append(_without_cut_end(table, warnings))
    return tables or None


def _without_cut_end(table: Table, warnings: list[str]) -> Table:
    """SUMO ends its last interval early, when the simulation ends."""
    if "time" not in table or "duration" not in table:
        return table
    time, (texts, codes) = table.numbers("time"), table.distinct("duration")
    seconds, last = np.array([seconds_of(text) for text in texts])[codes], time == time.max()
    if last.all() or seconds[last].max() >= seconds[~last].min():
        return table
    warnings.append(f"{table.name}: left out the last interval, which is cut short.")
    return table.only(~last)


def _column(rows: tuple[Row, ...], header: tuple[str, ...], k: int) -> np.ndarray:
    return np.array([row[header[k]] for row in rows], object)


def _line(lines: np.ndarray, row: int) -> str:
    return f"line {lines[row]}"


def _rows(path: Path, name: str) -> Iterator[tuple[int, Row]]:
    last, period = None, {}
    for element in elements(path, name):
        row = _row(element)
        interval = next((x for x in chain([element], _parents(element)) if x.tag == "interval"), None) if row else None
        if interval is not None and interval is not last:
            last, period = interval, _period(interval)
        if row:
            yield element.line, row if interval is None else row | period


def _parents(element: Element) -> Iterator[Element]:
    while element.parent is not None:
        yield (element := element.parent)


def _period(interval: Element) -> Row:
    """An interval's id may give its date."""
    begin, end = (round(interval.seconds(name)) for name in ("begin", "end"))
    if not 0 < end - begin <= 86400:
        interval.fail("the interval does not last from a second to a day", "Correct begin and end.")
    date = re.search(r"\d{4}-\d\d-\d\d", interval.attributes.get("id", ""))
    return {"time": begin, "duration": f"{end - begin}s"} | ({"date": date[0]} if date else {})


def _row(element: Element) -> Row | None:
    tag, given, parent = element.tag, element.attributes, element.parent
    if tag in ("edge", "lane") and parent is not None and given.keys() & {"count", "entered", "departed"}:
        # A vehicle that sets out on an edge has not "entered" it.
        count = given["count"] if "count" in given else element.number("entered", 0) + element.number("departed", 0)
        link = (element if tag == "edge" else parent).text("id")
        return (
            None
            if link[0] == ":"
            else {"link_id": link, "count": count} | ({"lane": given.get("id")} if tag == "lane" else {})
        )
    if tag in ("edgeRelation", "tazRelation"):
        ends = ("from_link_id", "to_link_id") if tag == "edgeRelation" else ("o_zone_id", "d_zone_id")
        return {ends[0]: element.text("from"), ends[1]: element.text("to"), "count": element.text("count")}
    if tag == "interval" and "nVehContrib" in given:
        return {"detector_id": element.text("id"), "count": given["nVehContrib"]}
    if tag in ("inductionLoop", "e1Detector", "detectorDefinition"):
        link, _, lane = element.text("lane").rpartition("_")
        return {"detector_id": element.text("id"), "link_id": link, "lane": lane}
    if tag == "volume" and parent is not None:  # MATSim's hour 1 ends at 01:00
        link = parent.attributes.get("loc_id") or parent.text("refId")
        return {
            "link_id": link,
            "time": round(3600 * (element.number("h") - 1)),
            "duration": "1h",
            "count": element.text("val"),
        }
    return None
