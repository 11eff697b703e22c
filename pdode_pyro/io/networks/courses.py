"""The course of each GMNS link on the ground, and the length that it gives a link without one."""

from typing import Any

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.io.networks.roads import named
from pdode_pyro.io.tables.categories import categorical
from pdode_pyro.io.tables.table import Table

GEOMETRY_COLUMNS = ("geometry_id", "geometry"), ()


def with_shared_geometry(links: Table, shapes: Table) -> Table:
    """The links, with the geometry that each names in geometry.csv unless it has its own."""
    shared = links.given("geometry_id") & ~links.given("geometry")
    texts = np.array(links.texts_at("geometry", np.arange(len(links))), object)
    rows = links.only(shared).positions("geometry_id", shapes.unique_labels("geometry_id"), "geometry", shapes.name)
    texts[shared] = shapes.texts_at("geometry", rows)
    return links.with_columns(geometry=categorical(texts))


def with_measured(links: Table, length: Floats, ends: Floats, crs: str, warnings: list[str]) -> Floats:
    """(links,) metres, with each NaN in ``length`` measured along the geometry, or else between the nodes.

    Args:
        ends: (links, 2, 2) the coordinates of each link's first and last node, in the system ``crs``.
    """
    blank, length = np.isnan(length), length.copy()
    if not blank.any():
        return length
    import shapely  # type: ignore[import-untyped]  # these are slow to import, and seldom needed
    from pyproj import Geod, Transformer
    from pyproj.exceptions import ProjError

    renamed = "" if "length" in links else " If the column has another name, set columns to length=NAME."
    cure = f"Give the lengths, or the nodes' coordinates with their crs, such as EPSG:32610, in config.csv.{renamed}"
    try:
        to_degrees, earth = Transformer.from_crs(crs, "EPSG:4326", always_xy=True), Geod(ellps="WGS84")
    except ProjError:
        links.fail(np.flatnonzero(blank), "length is blank, and the system of the coordinates is not known", cure)
    texts: Any = np.array(links.texts_at("geometry", np.arange(len(links))), object)
    for row in np.flatnonzero(blank):
        course = shapely.get_coordinates(shapely.from_wkt(texts[row], on_invalid="ignore"))
        lines = [points for points in (ends[row], course) if len(points) > 1]
        length[row] = np.fmax.reduce([earth.line_length(*to_degrees.transform(*points.T)) for points in lines])
    links.refuse(np.isnan(length), "length", "", cure)
    warnings.append(
        f"{links.name}: length is not given on {named(links.labels('link_id'), blank)}. It is measured along the "
        f"geometry, or else in a straight line between the nodes.{renamed}"
    )
    return length
