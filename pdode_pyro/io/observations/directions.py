"""Rows of both directions at one counter, each put on its own link."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.io.observations.count_times import time_columns
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.categories import first_rows
from pdode_pyro.io.tables.compass import AGAINST, ALONG, BEARINGS, BOTH, direction_of
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.workbook import is_among_sheets
from pdode_pyro.network.graph import Network
from pdode_pyro.network.settings import Settings
from pdode_pyro.wording import listed, plural, some

LEFT_OUT, BOTH_WAYS = -1, -2
_PLAINLY = 0.7  # the cosine of 45°
_CLEARLY = 0.17  # the cosine of 80°: a compass point that is further off a link says nothing about it


def meaning(text: str, settings: Settings) -> str:
    """As `direction_of` gives it, after the setting ``directions``; the text itself if it is unknown."""
    label = cells.loose_label(text)
    given = next((said for code, said in settings.directions if cells.loose_label(code) == label), text)
    return direction_of(given) or ("" if label in cells.MISSING else label)


def bearings(steps: Floats) -> Floats:
    """(n,) degrees clockwise from north, of (n, 2) steps east and north. NaN for no step."""
    return np.where((steps != 0).any(1), np.degrees(np.arctan2(*steps.T)) % 360, np.nan)


class Directions:
    """Puts rows on links by their direction. ``joining`` has the links from each node to each other."""

    def __init__(self, network: Network) -> None:
        self._network, self._bearings = network, bearings(network.node_xy[network.head] - network.node_xy[network.tail])
        self.joining: dict[Any, Any] = pd.Series(network.tail).groupby([network.tail, network.head]).indices
        self._alone: dict[tuple[int, int], str] = {}  # the one direction that a table gave a counter on a link

    def opposite(self, link: int) -> int | None:
        """The only link that runs the other way."""
        found = self.joining.get((int(self._network.head[link]), int(self._network.tail[link])), [])
        return int(found[0]) if len(found) == 1 else None

    def _cosine(self, link: int, said: str) -> float:
        if said not in BEARINGS:
            return {ALONG: 1.0, AGAINST: -1.0}.get(said, np.nan)
        return float(np.cos(np.radians(self._bearings[link] - BEARINGS[said])))

    def oriented(self, table: Table, counter: Ints, link: Ints, warnings: list[str]) -> Ints:
        """(rows,) the link of each row, given that on which its counter is listed; or `LEFT_OUT` or `BOTH_WAYS`."""
        texts, codes = table.distinct("direction")
        kind, said = pd.factorize(np.array([meaning(text, table.settings) for text in texts], object))
        case, distinct = pd.factorize(counter.astype(np.int64) * len(said) + kind[codes])
        first = first_rows(case)
        found, ids, moved, contrary = link[first], self._network.link_ids, [], []
        for cases in pd.Series(distinct).groupby(distinct // len(said)).indices.values():
            own, words = int(found[cases[0]]), {int(k): str(said[distinct[k] % len(said)]) for k in cases}
            ways = {k: self._cosine(own, word) for k, word in words.items() if word not in ("", BOTH)}
            other = self.opposite(own)
            if other is None and "lane" in table and table.title("direction") == table.title("lane"):
                continue  # the groups of lanes of a one-way road
            if not ways:
                found[[k for k in words if words[k] == BOTH and other is not None]] = BOTH_WAYS
                continue
            # Of several files or sheets, each may hold one direction.
            against = other is not None and min(ways.values()) < -_PLAINLY
            apart = against and ("/" in table.name or is_among_sheets(table))
            if len(ways) == 1 and AGAINST not in words.values() and not apart:
                word = words[min(ways)]
                if self._alone.setdefault((int(distinct[cases[0]] // len(said)), own), word) != word:
                    _refuse(table, np.isin(case, cases), ids[own], other is not None)
                found[[k for k in words if words[k] == BOTH]] = LEFT_OUT
                contrary += [ids[own]] if against else []
                continue
            sides = [np.sign(cosine) * (abs(cosine) > _CLEARLY) for cosine in ways.values()]
            if other is None or sorted(sides) not in ([-1], [-1, 1]):
                rows = np.isin(case, cases)
                if len(table.only(rows).combinations(time_columns(table))[1]) == rows.sum() and len(ways) > 2:
                    continue  # one row at a time, so this is not the direction of the traffic
                _refuse(table, rows, ids[own], other is not None)
            found[[k for k in words if k not in ways]] = LEFT_OUT
            back = next(k for k, cosine in ways.items() if cosine < 0)
            found[back] = other
            moved.append(f'"{table.cell("direction", int(first[back]))}" at {ids[own]} is on {ids[other]}')
        title = table.title("direction")
        if moved:
            warnings.append(
                f'{table.name}: by "{title}", the rows that run against their counter\'s link are put on the opposite '
                f"one: {some(moved, 3)}."
            )
        if contrary:
            warnings.append(
                f'{table.name}: "{title}" points against {listed(contrary, "link")}, where the '
                "rows are read all the same. Check that they do not belong on the opposite link."
            )
        if left := int((found == LEFT_OUT)[case].sum()):
            warnings.append(f"{table.name}: left out {plural(left, 'row')} of both directions, beside those of one.")
        return found[case]


def _refuse(table: Table, rows: np.ndarray, link: str, two_way: bool) -> NoReturn:
    title, shown = table.title("direction"), [text for text in table.only(rows).present("direction") if text]
    cure = f'List each direction on its own link in detectors.csv, with a column "{title}"'
    if two_way:
        every = [text for text in table.present("direction") if text and not direction_of(text)] or shown
        example = f"{shown[0]}=along,{shown[-1]}=against" if len(every) <= 2 else "=?,".join(every) + "=?"
        cure = (
            f'Set directions = "{example}", with what each truly means: a compass point, or along or against the '
            f"counter's link. Or {cure[0].lower()}{cure[1:]}"
        )
    why = "it is not clear which runs along it" if two_way else "no single link runs the other way"
    what = f'"{title}" is {some(shown)} at the counter on link "{link}", and {why}'
    table.fail(np.flatnonzero(rows)[:1], what, f'{cure}, or read only one with keep = "{title}=VALUE".')
