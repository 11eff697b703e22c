"""Counts, turning counts, trips and detectors in the XML of SUMO, and counts in that of MATSim, as tables."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from pdode_pyro.errors import InputError
from pdode_pyro.io.settings import seconds_of
from pdode_pyro.io.tables.categories import Columns, categorical
from pdode_pyro.io.tables.header import Wanted
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import file_hash
from pdode_pyro.io.tables.xml import Element, elements
from pdode_pyro.wording import some

Row = dict[str, object]

_ROWS_AT_ONCE = 50_000
_READ = (
    "SUMO's edge, lane, edgeRelation and tazRelation data, its inductionLoop (E1) and laneAreaDetector (E2) output, "
    "and MATSim's counts. SUMO's entryExitDetector (E3), instantInductionLoop, fcd and tripinfo output is not"
)
_DETECTORS = ("inductionLoop", "e1Detector", "detectorDefinition", "laneAreaDetector", "e2Detector")
_MORE_LEAVE = 1.05  # the ratio of those that leave an edge to those that enter it, above which trips start on it

WHOLE_EDGE = "whole edge"  # a column that marks mesoscopic loops, each of which repeats the count of all lanes


def read_xml(path: Path, name: str, wanted: Wanted, in_folder: bool, warnings: list[str]) -> list[Table] | None:
    """A table for each kind of element. None for a file in a folder that has none."""
    settings = replace(wanted.settings, columns=(), decimal=".", clock_unit="1s", stamps="start", count_unit="vehicles")
    wanted = replace(wanted, settings=settings)
    found: dict[tuple[str, ...], tuple[Columns, list[np.ndarray]]] = {}
    rows = _rows(path, name, warnings)
    while block := list(islice(rows, _ROWS_AT_ONCE)):
        for header in dict.fromkeys(tuple(row) for _, row in block):
            if header not in found:
                own = {k: column for k, column in enumerate(header) if column in ("left", WHOLE_EDGE)}
                found[header] = Columns(name, header, wanted.pick(name, header) | own), []
            lines, part = zip(*((line, row) for line, row in block if tuple(row) == header), strict=True)
            found[header][0].add(len(part), np.array([list(row.values()) for row in part], object).T.__getitem__)
            found[header][1].append(np.array(lines, np.int32))
    if not found and not in_folder:
        raise InputError(f"{name}: there is nothing in it to read. The XML that is read is {_READ}.")
    digest, tables = file_hash(path), []
    for header, (columns, parts) in found.items():
        place = partial(_line, np.concatenate(parts))
        table = Table(name, columns.frame(), place, digest, settings, ".", header, columns.titles)
        tables.append(_without_cut_end(_without_departures(table, warnings) if "left" in header else table, warnings))
    return tables or None


def _without_departures(table: Table, warnings: list[str]) -> Table:
    """The rows of edge data that lacks departed, with no count on the edges where trips are seen to start."""
    link, count = table.combinations(["link_id"])[0], table.numbers("count")
    starts = (np.bincount(link, table.numbers("left")) > _MORE_LEAVE * np.bincount(link, count))[link]
    edges = table.only(starts).present("link_id")
    warnings.append(
        f"{table.name}: it has entered and not departed, so a vehicle that starts on an edge is not counted there."
        + f" That shows on {some(edges)}, whose counts are treated as missing." * bool(edges)
        + " Add departed to writeAttributes, or write the whole number as count."
    )
    return table.with_columns(count=categorical(np.where(starts, np.nan, count)), left=None)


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


def _line(lines: np.ndarray, row: int) -> str:
    return f"line {lines[row]}"


def _rows(path: Path, name: str, warnings: list[str]) -> Iterator[tuple[int, Row]]:
    """The line and the cells of each element that is read, with the period of the interval that it lies in."""
    interval = None
    period: Row = {}
    for element in elements(path, name):
        if element.tag == "interval":
            interval, period = element, {}
        if row := _row(element):
            period = _period(interval) if interval and not period else period
            yield element.line, row | period
    if interval and "nVehSeen" in interval.attributes:
        warnings.append(f"{name}: a lane area detector (E2) also counts the vehicles that change into its lane.")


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
        link = (element if tag == "edge" else parent).text("id")
        lane: Row = {"lane": given.get("id")} if tag == "lane" else {}
        return None if link[0] == ":" else {"link_id": link} | lane | _vehicles(element)
    if tag in ("edgeRelation", "tazRelation"):
        ends = ("from_link_id", "to_link_id") if tag == "edgeRelation" else ("o_zone_id", "d_zone_id")
        return {ends[0]: element.text("from"), ends[1]: element.text("to"), "count": element.text("count")}
    if tag == "interval" and given.keys() & {"nVehContrib", "nVehEntered"}:
        return {"detector_id": element.text("id"), "count": given.get("nVehContrib") or given.get("nVehEntered")}
    if tag == "interval" and "entered" in given:
        count = element.number("entered") + element.number("departed", 0)
        return {"detector_id": element.text("id"), "count": count, WHOLE_EDGE: "yes"}
    if tag in _DETECTORS:
        first = (given.get("lanes", "").split() or [element.text("lane")])[0]
        return {"detector_id": element.text("id"), "link_id": first.rpartition("_")[0], "lane": first}
    if tag == "volume" and parent is not None:  # MATSim's hour 1 ends at 01:00
        link, time = parent.attributes.get("loc_id") or parent.text("refId"), round(3600 * (element.number("h") - 1))
        return {"link_id": link, "time": time, "duration": "1h", "count": element.text("val")}
    return None


def _vehicles(edge: Element) -> Row:
    """The count of an edge or lane, and those that left it if that is the only sign of vehicles that set out on it."""
    if "count" in edge.attributes:
        return {"count": edge.attributes["count"]}
    if "departed" in edge.attributes:
        return {"count": edge.number("entered") + edge.number("departed")}
    is_used = edge.number("sampledSeconds", "speed" in edge.attributes) > 0
    left = edge.number("left", 0) + edge.number("arrived", 0)
    return {"count": edge.number("entered"), "left": left or float(is_used)}
