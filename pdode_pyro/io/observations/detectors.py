"""detectors.csv: the links of each detector, which one column or several may name."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from pdode_pyro.arrays import Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.networks.gmns import ReadNetwork
from pdode_pyro.io.observations.count_header import OTHER_NAMES, ROLES, name_by_pattern
from pdode_pyro.io.observations.directions import meaning
from pdode_pyro.io.observations.files import DATA_SUFFIX, Input, name_of, read_tables
from pdode_pyro.io.observations.links import ENDS, in_car_lanes, links_of, names_links, on_roads
from pdode_pyro.io.observations.snapping import snap
from pdode_pyro.io.observations.values import joined_texts
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.categories import categorical
from pdode_pyro.io.tables.header import COUNT_OF, Wanted, column_name, no_column
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import find_one
from pdode_pyro.network.problem import Snapped

_OPTIONAL = ("link_id", *ENDS, "lane", "direction", "x_coord", "y_coord", "heading")
_OTHER_NAMES = {
    "detector_id": ((), OTHER_NAMES["detector_id"][1]),
    "lane": OTHER_NAMES["lane"],
    "x_coord": (("link_id", *ENDS), "x|lon|lng|long|longitude|easting"),
    "y_coord": (("link_id", *ENDS), "y|lat|latitude|northing"),
    "heading": (("link_id", *ENDS), "bearing|azimuth|angle"),
}
_LIKE_A_KEY = re.compile("id$|device|site|station|signal|detector|channel|^direction$")


class _DetectorColumns(Wanted):
    def names(self, header: Sequence[object]) -> list[str]:
        name_by_pattern(names := super().names(header), _OTHER_NAMES)
        return names


@dataclass(frozen=True, eq=False)
class Detectors:
    """A row for each detector and link.

    Attributes:
        ids, link: (rows,).
        keys: the further columns that may tell apart detectors of one id.
        closed: the ids of those that are left out, since cars may not pass them.
    """

    table: Table
    ids: tuple[str, ...]
    link: Ints
    keys: tuple[str, ...]
    closed: set[str]
    snapped: Snapped | None

    def entries(self, counts: Table) -> tuple[Ints, list[str], list[list[int]], list[str]]:
        """(rows,) a number for each detector of the counts; its name and its rows here; and the keys that were used."""
        known = list(dict.fromkeys(self.ids))
        keys: list[str] = []
        for key in (key for key in self.keys if key in counts):
            before = ["detector_id", *keys]
            if key == "lane" or _tells_apart(self.table, before, key) or _tells_apart(counts, before, key):
                keys.append(key)
        listed = defaultdict(list)
        for row, label in enumerate(zip(self.ids, *_keys(self.table, keys, np.arange(len(self.ids))), strict=True)):
            listed[label].append(row)
        number, first = counts.combinations(["detector_id", *keys])
        ids = [known[k] if k >= 0 else None for k in counts.matches("detector_id", known)[first]]
        rows = [listed.get(label, []) for label in zip(ids, *_keys(counts, keys, first), strict=True)]
        return number, joined_texts(counts, ["detector_id", *keys], first), rows, keys


def _tells_apart(table: Table, keys: Sequence[str], column: str) -> bool:
    return len(table.combinations([*keys, column])[1]) > len(table.combinations(keys)[1])


def _keys(table: Table, keys: Sequence[str], rows: Ints) -> list[list[str]]:
    read = {"direction": partial(meaning, settings=table.settings)}
    return [list(map(read.get(key, cells.loose_label), table.texts_at(key, rows))) for key in keys]


def find_detectors(folder: Path) -> Path | None:
    """The folder's detectors.csv, in any of the formats of counts, or else SUMO's *.det.xml."""
    return find_one(folder, f"detectors{DATA_SUFFIX}", "Keep one.") or find_one(folder, r".*\.det\.xml", "Keep one.")


def read_detectors(source: Input, read: ReadNetwork, warnings: list[str], hashes: dict[str, str]) -> Detectors:
    """The detectors on links and lanes that cars may use. Appends to ``warnings``, and adds to ``hashes``."""
    name = name_of(source, "detectors")
    wanted = _DetectorColumns(("detector_id",), _OPTIONAL, read.settings, lambda _: True)
    table, *others = read_tables(source, name, wanted, warnings, hashes)
    if others:
        raise InputError(f"{name}: {len(others) + 1} sheets list detectors. Keep them on one.")
    for column in (column for column in table.read if column.startswith(COUNT_OF)):
        title = column_name(table.title(column))
        is_new = title and title not in (*table.read, *ROLES)
        table = table.renamed(column, title) if is_new else table.with_columns(**{column: None})
    snapped = None
    if not names_links(table):
        if "x_coord" not in table or "y_coord" not in table:
            lack = no_column(name, "link_id", table.header, ("detector_id", "link_id"), ())
            raise InputError(f"{lack} Or give each detector's x_coord, y_coord and heading.")
        snapped = snap(table, read, warnings)
        table = table.with_columns(link_id=categorical(snapped.table["link_id"].to_numpy(object)))
    columns = ["link_id"] if "link_id" in table else ENDS
    # A list of all stations may leave the link blank for those that are elsewhere.
    if not (placed := np.any([[bool(word) for word in table.words(column)] for column in columns], axis=0)).any():
        raise InputError(f"{name}: no detector has a link. Fill in {' and '.join(columns)}.")
    listed = table.only(placed)
    table = on_roads(listed, read, warnings)
    link = links_of(table, read.network, read.link_source)
    for_cars = in_car_lanes(table, link, read, warnings)
    if not len(table := table.only(for_cars)):
        raise InputError(f"{name}: no detector is on a lane that cars may use. Check their links and lanes.")
    further = [c for c in table.read if c not in ("detector_id", "link_id", *ENDS)]
    keys = [c for c in further if _LIKE_A_KEY.search(c) or _tells_apart(listed, ["detector_id"], c)]
    ids = tuple(table.labels("detector_id"))
    return Detectors(table, ids, link[for_cars], tuple(keys), {*listed.labels("detector_id")} - {*ids}, snapped)
