"""SUMO's traffic assignment zones: the edges on which each zone's trips start and end."""

from collections.abc import Collection
from pathlib import Path

from pdode_pyro.io.tables.xml import elements
from pdode_pyro.wording import did_you_mean, listed

ZoneEdges = dict[tuple[str, bool], float]  # the weight of each edge, as a source (true) or as a sink


def read_taz(
    file: Path, source: str, edges: Collection[str], closed: Collection[str], warnings: list[str]
) -> dict[str, ZoneEdges]:
    """Each zone's sources and sinks that cars may use and whose weight is not zero. Appends to ``warnings``.

    Args:
        source: the name of the net file.
        edges, closed: the ids of all its edges, and of those that are closed to cars.
    """
    zones: dict[str, ZoneEdges] = {}
    for element in elements(file, file.name):
        if element.tag == "taz":
            zone, both_ways = element, element.attributes.get("edges", "").split()
            found = {(edge, out): 1.0 for edge in both_ways for out in (True, False)}
        elif element.tag in ("tazSource", "tazSink") and element.parent is not None:
            zone = element.parent
            found = {(element.text("id"), element.tag == "tazSource"): element.number("weight", 1)}
        else:
            continue
        for edge, _ in found:
            if edge not in edges:
                element.fail(
                    f'edge "{edge}" is not in {source}', did_you_mean(edge, edges, "Use the zones of this network.")
                )
        zones.setdefault(zone.text("id"), {}).update(found)
    unusable = set(closed)
    zones = {
        zone: {end: weight for end, weight in found.items() if weight and end[0] not in unusable}
        for zone, found in zones.items()
    }
    if bare := [zone for zone, found in zones.items() if not found]:
        warnings.append(f"{file.name}: left out {listed(bare, 'zone')} with no edge for cars.")
    return {zone: found for zone, found in zones.items() if found}
