"""Detectors that are given by a place and a heading, put on the nearest link that runs that way."""

from typing import Any

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.io.networks.gmns import ReadNetwork
from pdode_pyro.io.observations.directions import bearings, meaning
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.compass import BEARINGS
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.problem import Snapped
from pdode_pyro.wording import plural, some

FARTHEST = 150.0  # metres from its link, beyond which a detector is on a road that the network lacks
NEAR = 30.0  # metres: the width of a wide road, and the error of a hand-held receiver
RIVAL = 10.0  # metres by which the next best road must be further off
MOST_TURNED, LITTLE_TURNED = 80.0, 50.0  # degrees. A compass point is only good to 45.
_METRES_PER_DEGREE = 111_195.0


def snap(table: Table, read: ReadNetwork, warnings: list[str]) -> Snapped:
    """A detector without a heading is not put on a two-way road. Appends to ``warnings``."""
    import shapely  # type: ignore[import-untyped]

    network, lines = read.network, _lines(read)
    xy = _in_network(table, read)
    scale = _metres(read, lines)
    roads = np.flatnonzero([len(line) > 1 for line in lines] & (network.length > 0) & ~network.connectors)
    shapes = np.array([shapely.LineString(lines[k] * scale) for k in roads], object)
    points, heading = shapely.points(xy * scale), _headings(table)
    detector, road = shapely.STRtree(shapes).query(points, "dwithin", FARTHEST)
    along = shapely.line_locate_point(shapes[road], points[detector])
    beside = (shapely.line_interpolate_point(shapes[road], np.maximum(along + step, 0)) for step in (-5, 5))
    before, after = map(shapely.get_coordinates, beside)
    found = pd.DataFrame({"detector": detector, "link": roads[road]})
    found["metres"] = shapely.distance(shapes[road], points[detector])
    found["turned"] = np.nan_to_num(np.abs((bearings(after - before) - heading[detector] + 180) % 360 - 180))
    near = dict(list(found[found["turned"] < MOST_TURNED].sort_values("metres", kind="stable").groupby("detector")))
    rows = [_chosen(near.get(k), read, bool(np.isnan(heading[k]))) for k in range(len(table))]
    listed = pd.DataFrame(rows, columns=["link_id", "metres", "doubt"])
    listed.insert(0, "detector_id", table.labels("detector_id"))
    placed, doubtful = listed["link_id"] != "", listed["doubt"] != ""
    if not placed.any():
        raise InputError(
            f"{table.where(0)}: no detector can be put on a link; for this one, {listed['doubt'].iloc[0]}. Check that "
            "the coordinates are in the system of the nodes, with x to the east, and add a heading; or give link_id."
        )
    named = [f"{row.detector_id} ({row.doubt})" for row in listed[doubtful].itertuples()]
    warnings.append(
        f"{table.name}: put {placed.sum():,} of {plural(len(table), 'detector')} on the nearest link."
        + f" In doubt: {some(named)}." * bool(named)
        + " `pdode check --out DIR` lists them all, and draws a map."
    )
    further = {table.title(c): table.texts_at(c, np.arange(len(table))) for c in table.read if c != "detector_id"}
    listed = listed.join(pd.DataFrame(further).drop(columns=listed.columns, errors="ignore"))
    courses = {label: line * scale for label, line in zip(network.link_ids, lines, strict=True)}
    return Snapped(listed, xy * scale, heading, courses)


def _chosen(near: pd.DataFrame | None, read: ReadNetwork, unheaded: bool) -> tuple[str, float, str]:
    """The link's id or nothing, the metres to it, and any doubt."""
    if near is None:
        return "", np.nan, f"no link {'lies' if unheaded else 'runs that way'} within {FARTHEST:g} m"
    network, (link, metres, turned) = read.network, (near[name].iloc[0] for name in ("link", "metres", "turned"))
    rivals = near["link"].to_numpy()[1:][near["metres"].to_numpy()[1:] < metres + RIVAL]
    back = (network.tail[rivals] == network.head[link]) & (network.head[rivals] == network.tail[link])
    if back.any():
        return "", metres, f"{network.link_ids[link]} is two-way, and there is no heading"
    doubts = [f"{network.link_ids[other]} is about as near" for other in rivals[:1]]
    doubts += [f"{metres:.0f} m from {network.link_ids[link]}"] if metres > NEAR else []
    doubts += [f"its heading is {turned:.0f}° off"] if turned > LITTLE_TURNED else []
    return network.link_ids[link], metres, "; ".join(doubts)


def _headings(table: Table) -> Floats:
    """(rows,) degrees clockwise from north; NaN where none is given."""
    column = "heading" if "heading" in table else "direction"
    texts, codes = table.distinct(column)
    found = np.array([BEARINGS.get(meaning(text, table.settings), np.nan) for text in texts])
    if column == "heading":
        plain = texts.str.rstrip("° ")
        found = np.fmin(found, np.fmin(cells.numbers(plain, "."), cells.numbers(plain.str.replace(",", "."), ".")))
        bad = ~(np.abs(found) <= 360) & ~cells.is_missing(texts)
        table.refuse(bad[codes], column, "is no heading", "Give degrees clockwise from north, or a point such as NE.")
    return np.asarray(found[codes])


def _in_degrees(xy: Floats) -> bool:
    return bool((np.abs(xy[np.isfinite(xy).all(1)]) <= (180, 90)).all())


def _in_network(table: Table, read: ReadNetwork) -> Floats:
    """(rows, 2) in the coordinates of the nodes."""
    xy, nodes = np.column_stack([table.numbers("x_coord"), table.numbers("y_coord")]), read.network.node_xy
    if not np.isfinite(nodes).all(1).any():
        raise InputError(f"{table.name}: the nodes have no coordinates to match these to. Add them, or give link_id.")
    geographic = table.title("x_coord").lower().startswith("l")
    if not _in_degrees(xy) or _in_degrees(nodes) or not (read.crs or geographic):
        return xy
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        projected = Transformer.from_crs("EPSG:4326", read.crs, always_xy=True).transform(*xy.T)
    except ProjError:
        cure = "Give x_coord and y_coord as the nodes have them, or give link_id."
        if read.link_source.lower() == "link.csv":  # only a GMNS folder has a config.csv
            cure += " Or name the system as crs in config.csv, such as EPSG:32610."
        raise InputError(
            f"{table.name}: these are longitudes and latitudes, and the system of the nodes is not known. {cure}"
        ) from None
    return np.column_stack(projected) + read.offset


def _lines(read: ReadNetwork) -> list[Floats]:
    """Each link's (points, 2) course from tail to head: its geometry if that joins its nodes, or else straight."""
    import shapely

    network, lines = read.network, []
    written: Any = np.array([read.geometry.get(label) or None for label in network.link_ids], object)
    for shape, *ends in zip(shapely.from_wkt(written, on_invalid="ignore"), network.tail, network.head, strict=True):
        straight, course = network.node_xy[ends], shapely.get_coordinates(shape)
        if len(course) > 1:
            apart = [np.abs(course[order] - straight).sum() for order in ([0, -1], [-1, 0])]
            if not min(apart) > 2 * np.abs(np.diff(straight, axis=0)).sum():
                straight = course[::-1] if apart[1] < apart[0] else course
        lines.append(straight if np.isfinite(straight).all() and np.ptp(straight, axis=0).any() else straight[:0])
    return lines


def _metres(read: ReadNetwork, lines: list[Floats]) -> Floats:
    """(2,) in a unit of x and of y, as the links' lengths show."""
    drawn = np.array([np.hypot(*np.diff(line, axis=0).T).sum() for line in lines])
    usable = (drawn > 0) & (read.network.length > 0)
    ratio = float(np.median(read.network.length[usable] / drawn[usable])) if usable.any() else 1.0
    if _in_degrees(read.network.node_xy) and ratio > _METRES_PER_DEGREE / 4:
        return _METRES_PER_DEGREE * np.array([np.cos(np.radians(np.nanmedian(read.network.node_xy[:, 1]))), 1.0])
    return np.full(2, ratio)
