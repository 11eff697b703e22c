"""Turning counts: by the two links, or by a junction and a code such as NBL; in rows, or in a column each."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.networks.gmns import ReadNetwork
from pdode_pyro.io.observations.count_rows import WHOLE_LINK, CountRows
from pdode_pyro.io.observations.count_times import fail
from pdode_pyro.io.observations.directions import bearings
from pdode_pyro.io.observations.links import ENDS
from pdode_pyro.io.observations.sources.rows import SourceRows, numbered, parse_series
from pdode_pyro.io.observations.values import BLANK
from pdode_pyro.io.observations.wide import in_rows
from pdode_pyro.io.tables.header import COUNT_OF, no_column
from pdode_pyro.io.tables.ids import match_labels
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.graph import Network
from pdode_pyro.network.sources import TURNS, label
from pdode_pyro.wording import duration, listed

COLUMNS = ("from_link_id", "to_link_id", "node_id", "movement", *ENDS)

_USUAL = ("from_link_id", "to_link_id", "timestamp", "count")
_BETWEEN = re.compile(r"\s*(?:->|=>|>|→)\s*|[\s_]+to[\s_]+|\s*[-_:/]\s*", re.IGNORECASE)
_CODE = re.compile(r"([enws])b?[ _-]?(l|t|r|u)(?:eft|hru|hrough|ight|[ _-]?turn|t)?")
_HEADINGS, _TURNS = {"n": 0, "e": 90, "s": 180, "w": 270}, {"t": 0, "r": 90, "u": 180, "l": 270}  # degrees clockwise
_SECTOR = 45  # degrees to either side


def is_wide(names: Sequence[str]) -> bool:
    return not {"from_link_id", "to_link_id", *ENDS, "movement", "count"} & {*names}


def parse_turns(name: str, tables: list[Table], read: ReadNetwork, warnings: list[str]) -> SourceRows:
    """A series for each movement of long tables. Appends to ``warnings``."""
    network = read.network
    tables, links = map(list, zip(*(_movements(table, network, read.link_source) for table in tables), strict=True))
    before, after = np.hstack(links)
    if len(apart := np.flatnonzero(network.head[before] != network.tail[after])):
        a, b = before[apart[0]], after[apart[0]]
        cure = "They join the other way: check the order." if network.head[b] == network.tail[a] else "Check the ids."
        what = f'link "{network.link_ids[a]}" does not end where link "{network.link_ids[b]}" begins'
        fail(tables, apart, what, cure)
    members, series = numbered(before, after)
    labels = [label(TURNS, links, network.link_ids, ()) for links in members]
    return parse_series(name, tables, members, series, labels, warnings)


def whole_links(rows: SourceRows, network: Network) -> list[tuple[int, int]]:
    """The links all of whose traffic is counted as it turns in (side 1) or else out (side 0), each with that side."""
    counted, zoned, found = {*rows.members}, {node for nodes in network.zones.values() for node in nodes}, {}
    for side, (near, far) in enumerate(((network.head, network.tail), (network.tail, network.head))):
        for link in {movement[side] for movement in counted}:
            others = np.flatnonzero((far == near[link]) & (near != far[link])).tolist()  # without the U-turn
            if near[link] not in zoned and all((link, other)[:: 1 - 2 * side] in counted for other in others):
                found[link] = side
    return sorted(found.items())


def as_link_counts(rows: SourceRows, n_links: int, sides: Sequence[tuple[int, int]] = ()) -> CountRows:
    """For each link, the sum of the counted movements into it, at the times at which they all have a count.

    Args:
        sides: as `whole_links` gives them, for those links alone.
    """
    spacing, members = int(rows.length.min()), np.array(rows.members)
    sides = sides or [(link, 1) for link in np.unique(members[:, 1]).tolist()]
    pairs = [(link, k) for link, side in sides for k in np.flatnonzero(members[:, side] == link)]
    uses = pd.DataFrame(pairs, columns=["link", "series"])
    frame = pd.DataFrame({"series": rows.series, "time": rows.time, "count": rows.count})
    uses = uses[uses["series"].isin(frame.dropna()["series"])]
    sums = frame[rows.length == spacing].merge(uses).groupby(["link", "time"])["count"].agg(["sum", "count"])
    link, time = (sums.index.get_level_values(k).to_numpy() for k in range(2))
    count = np.where(sums["count"] == np.bincount(uses["link"])[link], sums["sum"], np.nan)
    if not np.isfinite(count).any():
        raise InputError(
            f"{rows.name}: there is no time at which all counted movements into one link have a count of "
            f"{duration(spacing)}. Fill in the gaps, or add counts.csv."
        )
    missing, lanes = (BLANK * np.isnan(count)).astype(np.int8), np.zeros(n_links, np.int64)
    whole, length, untimed = (np.full(len(link), value) for value in (WHOLE_LINK, spacing, np.nan))
    return CountRows(rows.name, (), link, whole, time, length, count, untimed, missing, link >= 0, lanes)


def by_movement(table: Table, network: Network, warnings: list[str]) -> Table:
    """A row for each count of a table with a column for each movement."""
    titles = {column: table.title(column) for column in table.read if column.startswith(COUNT_OF)}
    if "node_id" in table and (codes := {k: title for k, title in titles.items() if _CODE.fullmatch(title.lower())}):
        taken, naming = codes, {"movement": list(codes.values())}
    else:
        found = {column: links for column, title in titles.items() if (links := _two_links(title, network))}
        taken = {column: titles[column] for column in found}
        naming = {name: [network.link_ids[links[k]] for links in found.values()] for k, name in enumerate(_USUAL[:2])}
    if not taken:
        raise InputError(
            f"{no_column(table.name, 'from_link_id', table.header, _USUAL, ())} In a table with a column for each "
            'movement, name the columns after two links, as in "3>5", or add node_id and name them as in NBL.'
        )
    if others := [f'"{title}"' for c, title in titles.items() if c not in taken and any(table.present(c))]:
        warnings.append(f"{table.name}: left out {listed(others, 'column')}, not a movement.")
    return in_rows(table, taken, naming, ())


def _two_links(title: str, network: Network) -> tuple[int, int] | None:
    """Ids may hold a separator themselves, so the title is cut at each in turn."""
    cuts = [match_labels([title[: x.start()], title[x.end() :]], network.link_ids) for x in _BETWEEN.finditer(title)]
    found = [(int(a), int(b)) for a, b in cuts if min(a, b) >= 0]
    return min(found, key=lambda links: network.head[links[0]] != network.tail[links[1]], default=None)


def _movements(table: Table, network: Network, source: str) -> tuple[Table, Ints]:
    """The table without the empty rows of movements that a junction lacks, and (2, rows) the links of the others."""
    if "movement" not in table or "node_id" not in table or "from_link_id" in table:
        if lacking := [column for column in _USUAL[:2] if column not in table]:
            raise no_column(table.name, lacking[0], table.header, _USUAL, ())
        return table, np.array([table.positions(column, network.link_ids, "link", source) for column in _USUAL[:2]])
    node = table.positions("node_id", network.node_ids, "node", f"the nodes of {source}")
    texts, code = table.distinct("movement")
    parsed = [_CODE.fullmatch(text.lower()) for text in texts]
    table.refuse(np.array([not x for x in parsed])[code], "movement", "is unknown", "Write it as NBL, EBT, SBR or WBU.")
    heading = bearings(network.node_xy[network.head] - network.node_xy[network.tail])
    heading[network.connectors & (network.length == 0)] = np.nan  # one with a length may stand for a leg
    members, series = numbered(node, code.astype(np.int64))
    links = np.array([_by_compass(network, heading, at, *parsed[k].groups()) for at, k in members])[series].T  # type: ignore[union-attr]
    unplaced, counted = links.min(0) < 0, table.numbers("count", optional=True) > 0
    cure = "Check the nodes' coordinates, or name the movement by from_link_id and to_link_id."
    table.refuse(unplaced & counted, "movement", "fits no single pair of links at that node, by coordinates", cure)
    if unplaced.all():
        raise InputError(f"{table.name}: no movement has a count. Add the data.")
    return table.only(~unplaced), links[:, ~unplaced]


def _by_compass(network: Network, heading: Floats, node: int, bound: str, turn: str) -> tuple[int, int]:
    """The only approach that heads that way, and the only exit for that turn; -1 where there is none or several."""

    def only(links: Ints, wanted: float) -> int:
        near = links[np.abs((heading[links] - wanted + 180) % 360 - 180) < _SECTOR]
        return int(near[0]) if len(near) == 1 else -1

    approach = only(np.flatnonzero(network.head == node), _HEADINGS[bound])
    return approach, only(np.flatnonzero(network.tail == node), heading[approach] + _TURNS[turn])
