"""GMNS node, link and config tables to a `Network`."""

from dataclasses import replace

import numpy as np

from pdode_pyro.arrays import Bools, Floats
from pdode_pyro.errors import InputError
from pdode_pyro.io import units
from pdode_pyro.io.table import Table
from pdode_pyro.io.wording import plural, some
from pdode_pyro.network.capacity import least_storage
from pdode_pyro.network.graph import Network
from pdode_pyro.network.settings import Settings

NODE_COLUMNS = ("node_id", "zone_id"), ("x_coord", "y_coord", "node_type")
LINK_COLUMNS = (
    ("link_id", "from_node_id", "to_node_id", "length", "free_speed", "capacity"),
    ("directed", "lanes", "jam_density"),
)
CONFIG_COLUMNS = ("long_length", "speed"), ()

_JAM_DENSITY = 0.125  # vehicles per metre and lane: one every 8 m
_REVERSE = ":reverse"
_ONE_WAY = ("", "1", "1.0", "true", "t", "yes", "y")
_TWO_WAY = ("0", "0.0", "false", "f", "no", "n")


def with_units(settings: Settings, config: Table) -> Settings:
    """``settings`` with the units that it lacks taken from the config table."""
    if len(config) > 1:
        config.fail(np.arange(1, len(config)), "there is a second row of settings", "Keep one.")

    def unit(column: str, known: dict[str, float], examples: str) -> str:
        (word,) = config.words(column)
        config.refuse(np.array([word not in known]), column, "is not a known unit", f"Write {examples}.")
        return word

    return replace(
        settings,
        length_unit=settings.length_unit or unit("long_length", units.METRES, "km, m, mile or foot"),
        speed_unit=settings.speed_unit or unit("speed", units.METRES_PER_SECOND, "kph, mph or m/s"),
    )


def parse_network(nodes: Table, links: Table, settings: Settings, warnings: list[str]) -> Network:
    """The network in metres, seconds and vehicles, in the tables' row order. Appends to ``warnings``."""
    node_ids = nodes.unique_labels("node_id")
    zones, centroid = _zones(nodes)
    link_ids = links.unique_labels("link_id")
    metres = units.METRES[str(settings.length_unit)]
    length = metres * links.numbers("length")
    links.refuse(length < 0, "length", "is negative", "Give the link's length, or 0 for a connector.")
    speed = units.METRES_PER_SECOND[str(settings.speed_unit)] * _positive(links, "free_speed")
    lanes = _positive(links, "lanes", optional=True)
    if (blank := np.isnan(lanes)).any():
        warnings.append(f"{links.name}: one lane is assumed on {_named(link_ids, blank)}, where lanes is not given.")
        lanes[blank] = 1
    capacity, free_time = lanes * _positive(links, "capacity") / 3600, length / speed

    storage = length * lanes * _positive(links, "jam_density", optional=True) / metres
    if (crowded := (storage <= capacity * free_time) & (length > 0)).any():
        warnings.append(
            f"{links.name}: jam_density is too low to carry the capacity at free speed on {_named(link_ids, crowded)}. "
            "Twice the density at capacity is used. Check that it is given per lane and length unit."
        )
    least = least_storage(capacity, free_time)
    storage = np.select(
        [np.isnan(storage), crowded], [np.maximum(_JAM_DENSITY * length * lanes, least), least], storage
    )

    network = Network(
        node_ids=node_ids,
        node_xy=np.column_stack([nodes.numbers(axis, optional=True) for axis in ("x_coord", "y_coord")]),
        centroid=centroid,
        zones=zones,
        link_ids=link_ids,
        tail=links.positions("from_node_id", node_ids, "node", nodes.name),
        head=links.positions("to_node_id", node_ids, "node", nodes.name),
        length=length,
        free_time=free_time,
        capacity=capacity,
        storage=storage,
    )
    if loose := [node_ids[node] for node in np.setdiff1d(np.arange(len(node_ids)), [network.tail, network.head])]:
        warnings.append(f"{nodes.name}: no link touches {plural(len(loose), 'node')} ({some(loose)}).")
    return _with_reverse_links(network, links, warnings)


def _zones(nodes: Table) -> tuple[dict[str, tuple[int, ...]], Bools]:
    """Each zone's nodes, and (nodes,) which are centroids: those typed so, and zone nodes with no type."""
    labels, types = nodes.labels("zone_id", optional=True), nodes.words("node_type")
    members: dict[str, list[int]] = {}
    for node, zone in enumerate(labels):
        if zone:
            members.setdefault(zone, []).append(node)
    if len(members) < 2:
        raise InputError(
            f"{nodes.name}: there must be at least two zones, and zone_id names {len(members)}. "
            "Give a zone_id to each node where trips start or end."
        )
    centroid = ["centroid" in kind or (bool(zone) and not kind) for zone, kind in zip(labels, types, strict=True)]
    return {zone: tuple(of_zone) for zone, of_zone in members.items()}, np.array(centroid)


def _with_reverse_links(network: Network, links: Table, warnings: list[str]) -> Network:
    """Add, after all other links, the opposite direction of each link that is not directed."""
    directed = links.words("directed")
    links.refuse(~np.isin(directed, _ONE_WAY + _TWO_WAY), "directed", "is not true or false", "Write true or false.")
    two_way = np.isin(directed, _TWO_WAY)
    if not two_way.any():
        return network
    ids = network.link_ids
    taken = np.isin([label + _REVERSE for label in ids], ids) & two_way
    links.refuse(taken, "link_id", f'is two-way, and its id with "{_REVERSE}" is taken', "Rename one of the two.")
    warnings.append(
        f"{links.name}: both directions are open on {_named(ids, two_way)}. The link's id means the direction from "
        f'from_node_id to to_node_id, and the id followed by "{_REVERSE}" means the other.'
    )
    rows = np.concatenate([np.arange(len(ids)), np.flatnonzero(two_way)])
    return replace(
        network,
        link_ids=ids + tuple(ids[link] + _REVERSE for link in np.flatnonzero(two_way)),
        tail=np.concatenate([network.tail, network.head[two_way]]),
        head=np.concatenate([network.head, network.tail[two_way]]),
        length=network.length[rows],
        free_time=network.free_time[rows],
        capacity=network.capacity[rows],
        storage=network.storage[rows],
    )


def _positive(links: Table, column: str, *, optional: bool = False) -> Floats:
    values = links.numbers(column, optional=optional)
    links.refuse(values <= 0, column, "is not above zero", "Correct it, or remove the link if it is closed to traffic.")
    return values


def _named(link_ids: tuple[str, ...], chosen: Bools) -> str:
    return f"{plural(int(chosen.sum()), 'link')} ({some([link_ids[link] for link in np.flatnonzero(chosen)])})"
