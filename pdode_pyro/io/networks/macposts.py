"""The input folder of the MAC-POSTS simulator."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.networks.gmns import ReadNetwork, parse_network
from pdode_pyro.io.networks.gmns_units import Declared
from pdode_pyro.io.networks.pairs import PAIR_COLUMNS
from pdode_pyro.io.tables.spaced import Row, read_lines, spaced_table
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import find_file
from pdode_pyro.network.settings import Settings

LINKS, NODES, ZONES, DEMAND = (f"MNM_input_{part}" for part in ("link", "node", "od", "demand"))
GRAPH = "Snap_graph"
_LINK_COLUMNS = ("link_id", "model", "length", "free_speed", "capacity", "jam_density", "lanes")
_TWO_CLASSES = 11  # values in a link's row, with those of trucks


def graph_name(folder: Path) -> str:
    """The name of the file that gives the ends of links, which config.conf may set."""
    config = find_file(folder / "config.conf")
    for _, text in read_lines(config, Settings()) if config else ():
        if (found := re.match(r"network_name\s*=\s*([\w.-]+)", text)) and find_file(folder / found[1]):
            return found[1]
    return GRAPH


def read_macposts(files: Mapping[str, Path], settings: Settings, warnings: list[str]) -> ReadNetwork:
    """Origin k is the zone "Ok" and destination k the zone "Dk", since the format numbers them apart."""
    rows = _rows(files[LINKS], settings)
    limits.check_network(files[LINKS].name, links=len(rows))
    links = spaced_table(files[LINKS], rows, _LINK_COLUMNS, settings)
    if any(len(values) >= _TWO_CLASSES for _, values in rows):
        warnings.append(f"{links.name}: the values for cars are used, and those for trucks are not.")
    nodes = spaced_table(files[NODES], _rows(files[NODES], settings), ("node_id",), settings)
    ends = "from_node_id", "to_node_id"
    graph = spaced_table(files[GRAPH], _rows(files[GRAPH], settings), ("link_id", *ends), settings)
    graph.positions("link_id", links.unique_labels("link_id"), "link", links.name)
    for end in ends:
        graph.positions(end, nodes.unique_labels("node_id"), "node", nodes.name)
    order = links.positions("link_id", graph.unique_labels("link_id"), "link", graph.name)
    links = replace(links, frame=links.frame.assign(**{end: graph.frame[end].array[order] for end in ends}))

    declared = Declared("mile", "mph", "as in MAC-POSTS")
    read = parse_network(nodes, links, _members(files[ZONES], settings), declared, settings, warnings)
    centroid = np.zeros(len(nodes), dtype=bool)
    centroid[[node for of_zone in read.network.zones.values() for node in of_zone]] = True
    hashes, pairs = read.hashes | {graph.name: graph.digest}, None
    if DEMAND in files and (rows := _rows(files[DEMAND], settings)):
        named = [(line, [side + zone for side, zone in zip("OD", values, strict=False)]) for line, values in rows]
        pairs = spaced_table(files[DEMAND], named, PAIR_COLUMNS[0], settings)
    return replace(read, network=replace(read.network, centroid=centroid), hashes=hashes, pairs=pairs)


def _rows(path: Path, settings: Settings) -> list[Row]:
    """The rows without comments, and without a first line of column names."""
    rows = [(line, values) for line, text in read_lines(path, settings) if (values := text.partition("#")[0].split())]
    return rows[1:] if rows and not any(re.fullmatch(r"[-+.\d]+", value) for value in rows[0][1]) else rows


def _members(path: Path, settings: Settings) -> Table:
    """``zone_id, node_id``. The origins come first; the next comment or heading starts the destinations."""
    runs = groupby(read_lines(path, settings), lambda row: row[1][0].isdigit())
    blocks = [[(line, text.partition("#")[0].split()) for line, text in run] for is_data, run in runs if is_data]
    if len(blocks) != 2:
        raise InputError(
            f'{path.name}: origins cannot be told from destinations. Put the line "# origins" above the first, '
            '"# destinations" above the second, and no other comment between rows.'
        )
    sides = zip("OD", blocks, strict=True)
    rows = [(line, [side + zone, *others]) for side, block in sides for line, (zone, *others) in block]
    return spaced_table(path, rows, ("zone_id", "node_id"), settings)
