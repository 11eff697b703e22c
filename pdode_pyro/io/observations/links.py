"""The link that each row of a table names: by its id, or by its two nodes."""

import numpy as np

from pdode_pyro.arrays import Ints
from pdode_pyro.io.networks.streets import REVERSE
from pdode_pyro.io.observations.directions import Directions
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.graph import Network
from pdode_pyro.wording import some

ENDS = ("from_node_id", "to_node_id")


def names_links(table: Table) -> bool:
    return "link_id" in table or all(column in table for column in ENDS)


def links_of(table: Table, network: Network, source: str) -> Ints:
    """(rows,) positions. ``source`` is the file that defines the links."""
    if "link_id" not in table:
        return _between_nodes(table, network, source)
    link = table.positions("link_id", network.link_ids, "link", source)
    if not all(column in table for column in ENDS):
        return link
    given = np.all([(texts != "").to_numpy()[codes] for texts, codes in map(table.distinct, ENDS)], axis=0)
    tail, head = np.full((2, len(table)), -1, np.int32)
    if given.any():
        tail[given], head[given] = (table.only(given).matches(column, network.node_ids) for column in ENDS)
    position = {label: k for k, label in enumerate(network.link_ids)}
    reverse = np.array([position.get(label + REVERSE, k) for label, k in position.items()])
    link = np.where((tail == network.head[link]) & (head == network.tail[link]), reverse[link], link)
    contrary = (tail >= 0) & (head >= 0) & ((tail != network.tail[link]) | (head != network.head[link]))
    if len(rows := np.flatnonzero(contrary)):
        own, nodes = link[rows[0]], network.node_ids
        runs = f'runs from node "{nodes[network.tail[own]]}" to "{nodes[network.head[own]]}"'
        says = f'this row says from "{nodes[tail[rows[0]]]}" to "{nodes[head[rows[0]]]}"'
        cure = "Correct one. To go by the nodes, set columns to link_id=none; by the link, to from_node_id=none."
        table.fail(rows, f'link "{network.link_ids[own]}" {runs}, and {says}', cure)
    return link


def _between_nodes(table: Table, network: Network, source: str) -> Ints:
    nodes, joining = network.node_ids, Directions(network).joining
    tail, head = (table.positions(column, nodes, "node", f"the nodes of {source}") for column in ENDS)
    pairs, codes = np.unique(tail * len(nodes) + head, return_inverse=True)
    links = [joining.get(divmod(pair, len(nodes)), []) for pair in pairs.tolist()]
    if (rows := np.flatnonzero(np.array([len(found) != 1 for found in links])[codes])).size:
        start, end = int(tail[rows[0]]), int(head[rows[0]])
        way = f'from node "{nodes[start]}" to node "{nodes[end]}"'
        if ids := [network.link_ids[link] for link in joining.get((start, end), [])]:
            table.fail(rows, f"{len(ids)} links ({some(ids)}) run {way}", "Name the counters by link_id.")
        cure = "One runs the other way: check the order." if (end, start) in joining else "Add it, or remove the row."
        table.fail(rows, f"no link of {source} runs {way}", cure)
    return np.array([found[0] for found in links], dtype=np.int64)[codes]
