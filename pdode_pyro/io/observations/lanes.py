"""The lanes that counters name, held against those that the network gives their links."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from pdode_pyro.arrays import Bools, Ints
from pdode_pyro.io.networks.gmns import ReadNetwork
from pdode_pyro.io.observations.sums import SUBTOTAL
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.table import Table
from pdode_pyro.wording import plural, some

_CLOSED = "which cars may not use"


def lane_labels(table: Table) -> tuple[list[str], Ints]:
    """The distinct lanes of a table, with "" for the whole link, and (rows,) the position of each row's."""
    texts, codes = table.distinct("lane")
    whole = cells.is_missing(texts) | texts.str.contains(SUBTOTAL).to_numpy()
    return [cells.loose_label(text) for text in texts.mask(whole, "")], codes.astype(np.int64)


def on_roads(table: Table, read: ReadNetwork, warnings: list[str]) -> Table:
    """The table without the rows of links that cars may not use."""
    for column in ("link_id", "from_link_id", "to_link_id"):
        texts, codes = table.distinct(column)
        if (other := texts.isin(read.closed).to_numpy()[codes]).any():
            warnings.append(f"{table.name}: left out {some(table.only(other).present(column))}, {_CLOSED}.")
            table = table.only(~other)
    return table


def in_car_lanes(table: Table, link: Ints, read: ReadNetwork, warnings: list[str]) -> Bools:
    """(rows,) false on a lane of a SUMO edge that is closed to cars, given the (rows,) links.

    A bare number is taken as SUMO's index only if the edge's numbers begin at 0, or take in all its lanes for cars.
    """
    if not read.lanes or "lane" not in table:
        return np.ones(len(table), bool)
    labels, codes = lane_labels(table)
    pairs, pair = np.unique(link.astype(np.int64) * len(labels) + codes, return_inverse=True)
    named = [(read.network.link_ids[k // len(labels)], labels[k % len(labels)]) for k in pairs.tolist()]
    given, closed = set(named), {}
    for k, (edge, label) in enumerate(named):
        lanes, index = read.lanes.get(edge, {}), label.removeprefix(f"{edge.casefold()}_")
        is_index = label != index or (edge, "0") in given or all((edge, x) in given for x in lanes if lanes[x])
        if is_index and not lanes.get(index, True):
            closed[k] = f"{edge}_{index}"
    if closed:
        warnings.append(f"{table.name}: left out lane {some(list(closed.values()))}, {_CLOSED}.")
    return ~np.isin(pair, list(closed))


def partly_counted(name: str, lanes: Iterable[tuple[int, str]], read: ReadNetwork, warnings: list[str]) -> list[int]:
    """The SUMO edges with more lanes for cars than the counted ``lanes``, which are pairs of a link and a label.

    The lanes of a link table are often a default, or those of part of the link, so there they only give a warning.
    """
    labels, ids = defaultdict(set), read.network.link_ids
    for link, label in lanes:
        labels[link].add(label)
    stated = read.streets.lanes if read.streets else [sum(read.lanes.get(label, {}).values()) for label in ids]
    short = [link for link, found in sorted(labels.items()) if "" not in found and len(found) < stated[link]]
    if short:
        shown = some([f"{ids[link]} has {len(labels[link])} of {stated[link]:g}" for link in short])
        warnings.append(
            f"{name}: {read.link_source} gives {plural(len(short), 'link')} more lanes than are counted ({shown}), "
            f"and their sum is {'left out' if read.lanes else 'read as the whole link all the same'}. Add the counts "
            "of the other lanes, or leave the lane blank where a counter covers them all."
        )
    return short if read.lanes else []
