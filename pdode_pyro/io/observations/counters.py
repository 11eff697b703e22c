"""Who counted each row: a link and a lane, several links together, or a movement from one link to another."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdode_pyro.arrays import Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.observations.count_header import KEY, TIME
from pdode_pyro.io.observations.detectors import Detectors
from pdode_pyro.io.observations.directions import BOTH_WAYS, Directions
from pdode_pyro.io.observations.links import ENDS, links_of, names_links
from pdode_pyro.io.observations.values import readings
from pdode_pyro.io.observations.vehicle_classes import SUBTOTAL, summed_rows
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.categories import coded
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import encoding_cure, printable
from pdode_pyro.network.graph import Network
from pdode_pyro.wording import plural, some

WHOLE_LINK = 0  # the lane number of a row that covers all lanes
LINK, DETECTOR = "link position", "detector position"  # columns that `Counters.split` adds
MOVEMENT = ("from_link_id", "to_link_id")


class Split(NamedTuple):
    """Tables of rows on one link; of sums, whose link_id is such as "4+7"; and of movements. Each may be empty."""

    single: list[Table]
    sums: list[Table]
    movements: list[Table]


class Counters:
    """Places the rows of each table of counts in turn, and remembers the lanes and detectors that it has met."""

    def __init__(self, network: Network, link_source: str, detectors: Detectors | None) -> None:
        self.network, self.link_source, self._detectors = network, link_source, detectors
        self.detector_source = "detectors.csv" if detectors is None else detectors.table.name
        self.detector_ids = () if detectors is None else detectors.ids
        lanes = [] if detectors is None else detectors.table.words("lane")
        self._detector_lane = ["" if _is_total(word) else cells.loose_label(word) for word in lanes]
        self._directions = Directions(network)
        self._met = np.zeros(len(self.detector_ids), dtype=bool)
        self._unknown: set[str] = set()
        self._lanes: dict[tuple[object, ...], int] = {}

    def split(self, table: Table, into: Split, warnings: list[str]) -> None:
        """Adds the rows of a long table to ``into``, apart from those of detectors that are on no link."""
        if self._detectors is not None and "detector_id" in table:
            table, counter, link = self._by_detector(table, self._detectors, into)
        elif self._names_movements(table):
            into.movements.append(
                table if MOVEMENT[0] in table else table.renamed(ENDS[0], MOVEMENT[0]).renamed(ENDS[1], MOVEMENT[1])
            )
            return
        elif names_links(table):
            counter = link = links_of(table, self.network, self.link_source)
        else:
            raise InputError(
                f"{table.name}: the counters are detectors, and nothing says which links they are on. Add "
                "detectors.csv "
                "with the columns detector_id and link_id. If the ids are those of links, set columns to link_id=NAME, "
                "with the name of their column."
            )
        if "direction" in table and len(table):
            listed, link = link, self._directions.oriented(table, counter, link, warnings)
            if (both := link == BOTH_WAYS).any():
                roads, road = np.unique(listed[both], return_inverse=True)
                links = [[k, self._directions.opposite(k) or 0] for k in roads.tolist()]
                into.sums.append(self._as_sums(table.only(both), links, road))
            table, link = table.only(link >= 0), link[link >= 0]
        if len(table):
            into.single.append(table.with_columns(**{LINK: link.astype(np.int32)}))

    def _by_detector(self, table: Table, detectors: Detectors, into: Split) -> tuple[Table, Ints, Ints]:
        """The rows of detectors on one link, with (rows,) their detectors and links. An export may cover a district."""
        number, names, rows, keys = detectors.entries(table)
        self._met[[row for found in rows for row in found]] = True
        self._unknown.update(printable(name) for name, found in zip(names, rows, strict=True) if not found)
        links = [list(dict.fromkeys(detectors.link[found].tolist())) for found in rows]
        for found in (found for found in rows if len(found) > 1 and len({*detectors.link[found]}) == 1):
            for row in found:  # the counts do not tell its lanes apart
                self._detector_lane[row] = ""
        table = table.with_columns(detector_id=coded(names, number), **dict.fromkeys({"direction"} & {*keys}))
        turns = [self._in_series(found) for found in links]
        if (moving := np.array([turn is not None for turn in turns])[number]).any():
            ends = {
                column: coded([self.network.link_ids[turn[k]] if turn else "" for turn in turns], number[moving])
                for k, column in enumerate(MOVEMENT)
            }
            into.movements.append(_over_detectors(table.only(moving).with_columns(**ends), MOVEMENT))
        size = np.array(list(map(len, links)))[number]
        if (several := (size > 1) & ~moving).any():
            into.sums.append(self._as_sums(table.only(several), links, number[several]))
        detector = np.array([found[0] if found else 0 for found in rows], np.int32)[number[size == 1]]
        return table.only(size == 1).with_columns(**{DETECTOR: detector}), detector, detectors.link[detector]

    def _in_series(self, links: list[int]) -> list[int] | None:
        """Two links in the order of travel, if one leads into the other and not back."""
        tail, head = self.network.tail, self.network.head
        ways = [[a, b] for a in links for b in links if len(links) == 2 and a != b and head[a] == tail[b]]
        return ways[0] if len(ways) == 1 else None

    def _as_sums(self, table: Table, links: list[list[int]], number: Ints) -> Table:
        labels = ["+".join(self.network.link_ids[k] for k in found) for found in links]
        table = table.with_columns(link_id=coded(labels, number))
        return _over_detectors(table, ("link_id",)) if "lane" in table else table

    def _names_movements(self, table: Table) -> bool:
        """Columns "from" and "to" may hold nodes or links."""
        if "link_id" in table or not all(column in table for column in ENDS):
            return "link_id" not in table and all(column in table for column in MOVEMENT)
        if table.title(ENDS[0]).lower() != "from" or ENDS[0] in dict(table.settings.columns):
            return False
        before, after = (table.matches(column, self.network.link_ids) for column in ENDS)
        turns = min(before.min(), after.min()) >= 0 and (self.network.head[before] == self.network.tail[after]).all()
        ends = zip(*(table.matches(column, self.network.node_ids).tolist() for column in ENDS), strict=True)
        if turns and all(pair in self._directions.joining for pair in set(ends)):
            raise InputError(
                f'{table.name}: "from" and "to" may be nodes or links. Set columns to from_node_id=from,to_node_id=to, '
                "or to "
                "from_link_id=from,to_link_id=to."
            )
        return bool(turns)

    def place(self, table: Table) -> tuple[Ints, NDArray[np.int32]]:
        """Of a `Split.single`: (rows,) link positions, and lane numbers that tell apart the rows to be summed."""
        (texts, codes), link = table.distinct("lane"), table.frame[LINK].to_numpy()
        words = [cells.loose_label(text) for text in texts.mask(cells.is_missing(texts), "")]
        if DETECTOR not in table:
            lanes = [self._number(None, "", word) if word and not _is_total(word) else WHOLE_LINK for word in words]
            return link, np.array(lanes, dtype=np.int32)[codes]
        pair = table.frame[DETECTOR].to_numpy(np.int64) * len(words) + codes
        by_pair = np.zeros(len(self.detector_ids) * len(words), dtype=np.int32)
        summed = table.settings.duplicates == "sum"
        for code in np.flatnonzero(np.bincount(pair)):
            k, word = int(code) // len(words), words[code % len(words)]
            lane, total = self._detector_lane[k], _is_total(word) or ("lane" in table and not word)
            if lane or (not total and (word or summed)):
                by_pair[code] = self._number(k if summed else None, lane, "" if lane else word)
        return link, by_pair[pair]

    def lane_counts(self, link: Ints, lane: Ints, summed: bool) -> Ints:
        """(links,) lanes that make up each link's total: those of the rows, and those of detectors with no row."""
        size = len(self._lanes) + len(self.detector_ids) + 1
        in_lane = lane != WHOLE_LINK
        pairs = {*np.unique(link[in_lane].astype(np.int64) * size + lane[in_lane]).tolist()}
        for k in np.flatnonzero(~self._met & self._met.any()).tolist():
            if self._detectors is not None and (self._detector_lane[k] or summed):
                number = self._number(k if summed else None, self._detector_lane[k], "")
                pairs.add(int(self._detectors.link[k]) * size + number)
        return np.bincount(np.array([*pairs], dtype=np.int64) // size, minlength=len(self.network.link_ids))

    def report(self, name: str, any_rows: bool, warnings: list[str]) -> None:
        """Say which detectors have no link or no rows. Call it when every table is placed."""
        source, unknown = self.detector_source, sorted(self._unknown)
        if not any_rows:
            cure = "Add them to it." + encoding_cure(some(unknown))
            raise InputError(f"{name}: none of its detectors ({some(unknown)}) is in {source}. {cure}")
        if unknown:
            warnings.append(
                f"{name}: left out {plural(len(unknown), 'detector')} ({some(unknown)}) with no link in {source}."
                + encoding_cure(some(unknown))
            )
        if self.detector_ids and not self._met.any():
            warnings.append(f"{source}: not used, since {name} names links and not detectors.")
        elif silent := [*dict.fromkeys(self.detector_ids[k] for k in np.flatnonzero(~self._met))]:
            warnings.append(f"{source}: {name} has no row for {plural(len(silent), 'detector')} ({some(silent)}).")

    def _number(self, detector: int | None, detector_lane: str, row_lane: str) -> int:
        return self._lanes.setdefault((detector, detector_lane or row_lane), len(self._lanes) + 1)


def _is_total(lane: str) -> bool:
    return bool(SUBTOTAL.search(lane))


def _over_detectors(table: Table, place: tuple[str, ...]) -> Table:
    """With the detectors and lanes of one place summed, such as the cars and the trucks of a movement."""
    group = table.combinations([*place, *(column for column in TIME if column in table)])[0]
    part = table.combinations([column for column in KEY if column in table])[0]
    texts, codes = table.distinct("lane")
    total = np.array([_is_total(text.lower()) for text in texts])[codes]
    used = total | (np.bincount(group, total) == 0)[group]
    return summed_rows(table.only(used), group[used], part[used], readings(table, "count")[used])
