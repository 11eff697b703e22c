"""Which OD pairs a problem has."""

from dataclasses import replace

import numpy as np

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.graph import Network
from pdode_pyro.network.routing import Pair, connected_pairs, joined
from pdode_pyro.wording import listed, plural, some

PAIR_COLUMNS = ("o_zone_id", "d_zone_id"), ()

_CENTROIDS = (
    " No route passes through a centroid. In GMNS, a zone's node is one unless it has a node_type such as "
    '"intersection"; in TNTP, each node below <FIRST THRU NODE> is.'
)


def _no_route(network: Network) -> str:
    """What to check where no route joins two zones. Centroids are explained only if the network has any."""
    return "Check the direction of the links, and the turns." + (_CENTROIDS if network.centroid.any() else "")


def default_pairs(network: Network, node_source: str, warnings: list[str]) -> list[Pair]:
    """Every connected pair. Appends to ``warnings``."""
    starts, ends = (
        {zone for zone, nodes in network.zones.items() if not linked.isdisjoint(nodes)}
        for linked in (set(network.tail.tolist()), set(network.head.tolist()))
    )
    if (possible := len(starts) * len(ends) - len(starts & ends)) > limits.DEFAULT_PAIRS:
        raise InputError(
            f"{node_source}: {len(network.zones):,} zones make up to {possible:,} OD pairs, and without a list the "
            f"limit is {limits.DEFAULT_PAIRS:,}. List the pairs that have trips in od_pairs.csv, or give fewer zones."
        )
    pairs = connected_pairs(network)
    if not pairs:
        raise InputError(f"{node_source}: no route joins any two zones. {_no_route(network)}")
    served = {zone for pair in pairs for zone in pair}
    if idle := [zone for zone in network.zones if zone not in served]:
        warnings.append(f"{node_source}: no route starts or ends in {listed(idle, 'zone')}.")
    if len(pairs) < possible and network.centroid.any():
        passable = connected_pairs(replace(network, centroid=np.zeros_like(network.centroid)))
        if cut := [f"{origin} to {destination}" for origin, destination in sorted({*passable} - {*pairs})]:
            what = f"{plural(len(cut), 'pair')} joined only through a centroid ({some(cut)})"
            warnings.append(f"{node_source}: left out {what}.{_CENTROIDS}")
    return pairs


def parse_pairs(table: Table, network: Network, node_source: str, warnings: list[str] | None) -> list[Pair]:
    """The table's pairs in row order, each of which a route must join.

    Repeated and intrazonal pairs are left out with a line in ``warnings``, or refused if that is None.
    """
    limits.check(table.name, len(table), limits.PAIRS, "OD pairs", "Leave out those with few trips, or merge zones.")
    zones = list(network.zones)
    origins, destinations = (table.positions(column, zones, "zone", node_source) for column in PAIR_COLUMNS[0])
    given = [(zones[origin], zones[destination]) for origin, destination in zip(origins, destinations, strict=True)]
    intrazonal = origins == destinations
    if (rows := np.flatnonzero(~intrazonal & ~joined(network, origins, destinations))).size:
        origin, destination = given[rows[0]]
        cure = f"Remove the pair if it has no trips. {_no_route(network)}"
        table.fail(rows, f'no route leads from zone "{origin}" to zone "{destination}"', cure)
    pairs = list(dict.fromkeys(pair for pair in given if pair[0] != pair[1]))
    repeats = len(given) - int(intrazonal.sum()) - len(pairs)
    if warnings is None or not pairs:
        table.refuse(intrazonal, "o_zone_id", "is also the destination", "Remove trips within a zone, using no link.")
        if repeats:
            raise InputError(f"{table.name}: {plural(repeats, 'pair')} listed twice. List each pair once.")
        return pairs
    if intrazonal.any():
        warnings.append(f"{table.name}: left out {plural(int(intrazonal.sum()), 'pair')} within a zone, using no link.")
    if repeats:
        warnings.append(f"{table.name}: left out {plural(repeats, 'row')} repeating an earlier pair.")
    return pairs
