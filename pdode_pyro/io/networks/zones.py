"""Where trips start and end, and which nodes routes may not pass."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pdode_pyro.arrays import Bools, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.graph import Network
from pdode_pyro.network.settings import Settings
from pdode_pyro.wording import listed, plural

NODE_LISTS = ("activity_nodes", "access_node_vector")
ZONE_COLUMNS = ("zone_id",), NODE_LISTS

Zones = dict[str, tuple[int, ...]]
ZoneNodes = Mapping[Any, Any] | Iterable[Any]

_MEMBER_COLUMNS = ("zone_id", "node_id")
_OWN_NODE_SHARE = 0.8


def members_from_file(zones: Table, warnings: list[str]) -> Table | None:
    """``zone_id, node_id``, from a zone table with lists of nodes such as "4;7". None if it lists no node."""
    lists = zip(*(zones.labels(column, optional=True) for column in NODE_LISTS), strict=True)
    rows = [
        (row, zone, node)
        for row, (zone, texts) in enumerate(zip(zones.labels("zone_id"), lists, strict=True))
        for node in re.findall(r"[^;,|\s]+", ";".join(texts))
    ]
    if not rows:
        return None
    if bare := sorted({*zones.labels("zone_id")} - {zone for _, zone, _ in rows}):
        warnings.append(f"{zones.name}: left out {listed(bare, 'zone')} with no node.")
    frame = pd.DataFrame([row[1:] for row in rows], columns=_MEMBER_COLUMNS)
    members = Table.made(frame, zones.name, lambda k: zones.line(rows[k][0]), zones.settings)
    return replace(members, digest=zones.digest)


def members_from_argument(zones: ZoneNodes, nodes: Iterable[Any], settings: Settings) -> Table:
    """``zone_id, node_id``, from a mapping of zones to a node or several, or from nodes that are each a zone."""
    if isinstance(zones, str) or not isinstance(zones, Iterable):
        raise InputError('zones: give a list of nodes, or a mapping such as {"north": [1, 2], "south": 7}.')
    tuples = {node for node in nodes if isinstance(node, tuple)}
    rows = []
    for zone, given in zones.items() if isinstance(zones, Mapping | pd.Series) else ((node, node) for node in zones):
        single = isinstance(given, str) or not isinstance(given, Iterable) or (type(given) is tuple and given in tuples)
        if not (of_zone := [given] if single else list(given)):
            raise InputError(f'zones: zone "{zone}" has no node. Give it one, or leave it out.')
        rows += [(str(zone), str(node)) for node in of_zone]
    if not rows:
        raise InputError("zones: there is none. Name at least two.")
    return Table.made(pd.DataFrame(rows, columns=_MEMBER_COLUMNS), "zones", lambda k: f'entry "{rows[k][0]}"', settings)


def with_zones(network: Network, nodes: Table, members: Table | None, warnings: list[str]) -> Network:
    """The network with its zones and centroids. Appends to ``warnings``.

    Args:
        members: ``zone_id, node_id``. If given, these are the zones, whatever the zone_id of ``nodes``.
    """
    types = nodes.words("node_type")
    centroid, untyped = np.array(["centroid" in kind for kind in types]), np.array([not kind for kind in types])
    declared = centroid[network.tail] | centroid[network.head]
    if members is not None:
        positions = members.positions("node_id", network.node_ids, "node", nodes.name)
        zones = _grouped(members.labels("zone_id"), positions.tolist())
        if labelled := set(_zone_labels(nodes, centroid, [])) - {""}:
            others = sorted(labelled - {*zones})
            lost = f", which leaves out {listed(others, 'zone')}" if others else ""
            warnings.append(f"{nodes.name}: zone_id is not used. The zones are those of {members.name}{lost}.")
    elif zones := _grouped(labels := _zone_labels(nodes, centroid, warnings), range(len(nodes))):
        implied = untyped & np.array([bool(label) for label in labels])
        if _carry_roads(network, implied):
            zones, implied = _areas(network, zones, nodes.name, warnings)
        centroid = centroid | implied
    else:
        zones = _stand_ins(network, nodes, centroid, warnings)
    if len(zones) < 2:
        raise InputError(
            f"{(members or nodes).name}: there must be at least two zones, and zone_id names {len(zones)}. "
            "Give a zone_id to each node where trips start or end, or pass zones to build_problem."
        )
    return replace(network, zones=zones, centroid=centroid, connector_weight=np.where(declared, 1.0, np.nan))


def _zone_labels(nodes: Table, centroid: Bools, warnings: list[str]) -> list[str]:
    """(nodes,) zone ids, "" for none. DTALite and others write -1 or 0 for none."""
    labels = ["" if label == "-1" else label for label in nodes.labels("zone_id", optional=True)]
    zeros = [node for node, label in enumerate(labels) if label == "0" and not centroid[node]]
    if len(zeros) > 1:
        warnings.append(
            f"{nodes.name}: zone_id 0, on {plural(len(zeros), 'node')}, is taken to mean no zone. "
            "If it is a zone, give it another id."
        )
        for node in zeros:
            labels[node] = ""
    return labels


def _grouped(labels: Iterable[str], nodes: Iterable[int]) -> Zones:
    members: dict[str, dict[int, None]] = {}
    for zone, node in zip(labels, nodes, strict=True):
        if zone:
            members.setdefault(zone, {})[node] = None
    return {zone: tuple(of_zone) for zone, of_zone in members.items()}


def _carry_roads(network: Network, chosen: Bools) -> bool:
    """Whether the (nodes,) chosen are junctions: most links join two of them, and one can drive around among them."""
    between = chosen[network.tail] & chosen[network.head]
    if between.mean() <= 0.5:
        return False
    edges = np.ones(between.sum()), (network.tail[between], network.head[between])
    _, component = connected_components(sparse.csr_matrix(edges, (len(chosen),) * 2), connection="strong")
    return bool(np.bincount(component).max() >= 3)


def _areas(network: Network, zones: Zones, source: str, warnings: list[str]) -> tuple[Zones, Bools]:
    """Zones and (nodes,) centroids, where zone_id says which zone a junction lies in."""
    ids = network.node_ids
    own: Zones = {zone: (node,) for zone, nodes in zones.items() for node in nodes if ids[node] == zone}
    centroid = np.zeros(len(ids), dtype=bool)
    lead = f"{source}: most links join two nodes with a zone_id, so"
    if len(own) < _OWN_NODE_SHARE * len(zones) or sum(map(len, zones.values())) < 2 * len(zones):
        warnings.append(
            f"{lead} they are taken as junctions, which routes may pass. To choose for yourself, give them a "
            'node_type, "centroid" or "intersection".'
        )
        return zones, centroid
    if block := _numbered_apart(ids, list(own)):
        zones = own = {ids[node]: (node,) for node in block}
        where = f"at the {len(own):,} nodes numbered up to {ids[block[-1]]}, each a zone named by its node id"
    else:
        where = "at the node of a zone that has the zone's id, if there is one"
    centroid[[node for (node,) in own.values()]] = True
    warnings.append(
        f"{lead} zone_id is taken as the area that a node lies in. Trips start and end {where}. "
        "To choose for yourself, keep zone_id only on the nodes where trips start or end."
    )
    return zones | own, centroid


def _numbered_apart(node_ids: tuple[str, ...], centroids: list[str]) -> list[int]:
    """The low-numbered nodes that hold ``centroids``, if a wide gap parts them from the rest, as in planning models.

    Such a block also holds the external stations, which lie in no zone.
    """
    if not all(re.fullmatch(r"[0-9]{1,15}", label) for label in node_ids):
        return []
    numbers = np.array(node_ids, dtype=np.int64)
    order, highest = np.argsort(numbers), max(map(int, centroids))
    below, above = numbers[order[:-1]], numbers[order[1:]]
    gaps = np.flatnonzero((below >= highest) & (above > 2 * below))
    return order[: gaps[0] + 1].tolist() if gaps.size and gaps[0] < 1.5 * len(centroids) else []


def _stand_ins(network: Network, nodes: Table, centroid: Bools, warnings: list[str]) -> Zones:
    """Zones for a network that names none: its centroids, or else the nodes at its edge."""
    if centroid.sum() >= 2:
        chosen, what = centroid, "centroid"
    else:
        marked = np.isin(nodes.words("node_type"), ("external", "boundary"))
        marked |= ~np.isin(nodes.words("is_boundary"), ("", "0", "0.0", "false"))
        linked = np.isin(np.arange(len(nodes)), [network.tail, network.head])
        chosen, what = (marked & linked) | dead_ends(network), "dead end or boundary node"
    zones: Zones = {network.node_ids[node]: (node,) for node in np.flatnonzero(chosen).tolist()}
    if len(zones) >= 2:
        warnings.append(
            f"{nodes.name}: no node has a zone_id, so each {what} is a zone, named by its node id: "
            f"{listed(zones, 'zone')}. No trip starts or ends anywhere else."
        )
    return zones if len(zones) >= 2 else {}


def dead_ends(network: Network) -> Bools:
    """(nodes,) true with just one neighbour, or with links that only leave or only arrive."""
    size, through = len(network.node_ids), network.tail != network.head
    tail, head = network.tail[through], network.head[through]
    roads: Ints = np.unique(np.sort([tail, head], axis=0), axis=1)
    one_way = (np.bincount(tail, minlength=size) > 0) != (np.bincount(head, minlength=size) > 0)
    return one_way | (np.bincount(roads.ravel(), minlength=size) == 1)
