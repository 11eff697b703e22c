"""Which link and lane each row of counts is on: by link id, by node pair, or through a table of detectors."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pdode_pyro.arrays import Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.header import no_column
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import printable
from pdode_pyro.network.graph import Network
from pdode_pyro.wording import plural, some

NAMING_COLUMNS = ("link_id", "detector_id", "from_node_id", "to_node_id")
DETECTOR_COLUMNS = ("detector_id",), ("link_id", "from_node_id", "to_node_id", "lane")
WHOLE_LINK = 0  # the lane number of a row that covers all lanes

_TOTALS = ("total", "totals", "all", "all lanes", "sum")


class Counters:
    """Places the rows of each table of counts in turn, and remembers the lanes and detectors that it has met."""

    def __init__(self, network: Network, link_source: str, detectors: Table | None) -> None:
        self.network, self.link_source = network, link_source
        self.detector_source = "detectors.csv" if detectors is None else detectors.name
        self.detector_ids: tuple[str, ...] = ()
        if detectors is not None:
            detectors = _with_links(detectors)
            self.detector_ids = detectors.unique_labels("detector_id")
            self._detector_link = self._links(detectors)
            self._detector_lane = [
                "" if word in _TOTALS else cells.loose_label(word) for word in detectors.words("lane")
            ]
        self._met = np.zeros(len(self.detector_ids), dtype=bool)
        self._unknown: set[str] = set()
        self._lanes: dict[tuple[object, ...], int] = {}

    def known_rows(self, table: Table) -> Table:
        """Without the rows of detectors that are on no link: an export often covers a whole district."""
        if not self._by_detector(table):
            return table
        known = table.matches("detector_id", self.detector_ids) >= 0
        if known.all():
            return table
        texts, codes = table.distinct("detector_id")
        self._unknown.update(map(printable, texts.iloc[np.unique(codes[~known])]))
        return replace(table, frame=table.frame[known].apply(lambda column: column.cat.remove_unused_categories()))

    def place(self, table: Table) -> tuple[Ints, NDArray[np.int32]]:
        """(rows,) link positions, and lane numbers that tell apart the rows to be summed."""
        texts, codes = table.distinct("lane")
        words = [cells.loose_label(text) for text in texts.mask(cells.is_missing(texts), "")]
        if not self._by_detector(table):
            lanes = [self._number(None, "", word) if word not in ("", *_TOTALS) else WHOLE_LINK for word in words]
            return self._links(table), np.array(lanes, dtype=np.int32)[codes]
        detector = table.matches("detector_id", self.detector_ids)
        self._met[detector] = True
        pair = detector * len(words) + codes
        by_pair = np.zeros(len(self.detector_ids) * len(words), dtype=np.int32)
        summed = table.settings.duplicates == "sum"
        for code in np.flatnonzero(np.bincount(pair)):
            k, word = int(code) // len(words), words[code % len(words)]
            lane, total = self._detector_lane[k], word in _TOTALS or ("lane" in table and not word)
            if lane or (not total and (word or summed)):
                by_pair[code] = self._number(k if summed else None, lane, "" if lane else word)
        return self._detector_link[detector], by_pair[pair]

    def lane_counts(self, link: Ints, lane: Ints, summed: bool) -> Ints:
        """(links,) lanes that make up each link's total: those of the rows, and those of detectors with no row."""
        size = len(self._lanes) + len(self.detector_ids) + 1
        in_lane = lane != WHOLE_LINK
        pairs = {*np.unique(link[in_lane].astype(np.int64) * size + lane[in_lane]).tolist()}
        for k in np.flatnonzero(~self._met & self._met.any()).tolist():
            if self._detector_lane[k] or summed:
                number = self._number(k if summed else None, self._detector_lane[k], "")
                pairs.add(int(self._detector_link[k]) * size + number)
        return np.bincount(np.array([*pairs], dtype=np.int64) // size, minlength=len(self.network.link_ids))

    def report(self, name: str, any_rows: bool, warnings: list[str]) -> None:
        """Say which detectors have no link or no rows. Call it when every table is placed."""
        source, unknown = self.detector_source, sorted(self._unknown)
        if not any_rows:
            raise InputError(f"{name}: none of its detectors ({some(unknown)}) is in {source}. Add them to it.")
        if unknown:
            warnings.append(
                f"{name}: left out {plural(len(unknown), 'detector')} ({some(unknown)}) with no link in {source}."
            )
        if self.detector_ids and not self._met.any():
            warnings.append(f"{source}: not used, since {name} names links and not detectors.")
        elif silent := [self.detector_ids[k] for k in np.flatnonzero(~self._met)]:
            warnings.append(f"{source}: {name} has no row for {plural(len(silent), 'detector')} ({some(silent)}).")

    def _number(self, detector: int | None, detector_lane: str, row_lane: str) -> int:
        return self._lanes.setdefault((detector, detector_lane or row_lane), len(self._lanes) + 1)

    def _by_detector(self, table: Table) -> bool:
        return "detector_id" in table and bool(self.detector_ids)

    def _links(self, table: Table) -> Ints:
        if "link_id" in table:
            return table.positions("link_id", self.network.link_ids, "link", self.link_source)
        if "from_node_id" in table and "to_node_id" in table:
            return self._between_nodes(table)
        raise InputError(
            f"{table.name}: the counters are detectors, and nothing says which links they are on. Add detectors.csv "
            "with the columns detector_id and link_id. If the ids are those of links, set columns to link_id=NAME, "
            "with the name of their column."
        )

    def _between_nodes(self, table: Table) -> Ints:
        network = self.network
        nodes, source = network.node_ids, f"the nodes of {self.link_source}"
        tail, head = (table.positions(column, nodes, "node", source) for column in ("from_node_id", "to_node_id"))
        joining = defaultdict(list)
        for link, ends in enumerate(zip(network.tail.tolist(), network.head.tolist(), strict=True)):
            joining[ends].append(link)
        pairs, codes = np.unique(tail * len(nodes) + head, return_inverse=True)
        links = [joining[divmod(pair, len(nodes))] for pair in pairs.tolist()]
        if (rows := np.flatnonzero(np.array([len(found) != 1 for found in links])[codes])).size:
            start, end = int(tail[rows[0]]), int(head[rows[0]])
            way = f'from node "{nodes[start]}" to node "{nodes[end]}"'
            if ids := [network.link_ids[link] for link in joining[start, end]]:
                table.fail(rows, f"{len(ids)} links ({some(ids)}) run {way}", "Name the counters by link_id.")
            cure = "One runs the other way: check the order." if joining[end, start] else "Add it, or remove the row."
            table.fail(rows, f"no link of {self.link_source} runs {way}", cure)
        return np.array([found[0] for found in links], dtype=np.int64)[codes]


def _with_links(detectors: Table) -> Table:
    """The detectors that are given a link. A list of all stations may leave it blank for the others."""
    columns = ["link_id"] if "link_id" in detectors else ["from_node_id", "to_node_id"]
    if not all(column in detectors for column in columns):
        raise no_column(detectors.name, "link_id", detectors.header, ("detector_id", "link_id"), ())
    placed = np.any([[bool(word) for word in detectors.words(column)] for column in columns], axis=0)
    if not placed.any():
        raise InputError(f"{detectors.name}: no detector has a link. Fill in {' and '.join(columns)}.")
    return replace(detectors, frame=detectors.frame[placed])
