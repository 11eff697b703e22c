"""Where the trips of the zones with several sources or sinks start and end."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pdode_pyro.arrays import Floats
from pdode_pyro.network.access import NO_CONNECTOR
from pdode_pyro.network.problem import Problem
from pdode_pyro.results.record import INTERVAL_QUANTILES, Access

LEAST_SHARE = 0.05  # of its zone's trips, stated or fitted, for a source or a sink to be listed on its own


def access_group(problem: Problem, fitted: Access) -> xr.Dataset:
    """The group ``access``: each source's and sink's stated and fitted share of its zone's trips."""
    network, ends = problem.network, problem.paths.ends
    assert ends is not None
    access, points = ends.access, ends.varying

    def shares(trips: Floats) -> Floats:
        """Of its side, for each of the points that vary; NaN where the side has no trips."""
        totals = np.bincount(access.side, trips)[access.side]
        return (trips / np.where(totals > 0, totals, np.nan))[points]

    lower, upper = np.full((2, len(points)), np.nan)
    if fitted.draws is not None:
        lower, upper = pd.DataFrame(map(shares, fitted.draws)).quantile(list(INTERVAL_QUANTILES)).to_numpy()
    zones, nodes, links = (np.array([*ids, ""], object) for ids in (network.zones, network.node_ids, network.link_ids))
    columns = {
        "zone_id": zones[access.side[points] % access.zones],
        "end": np.where(access.is_source[points], "source", "sink").astype(object),
        "node_id": nodes[access.node[points]],
        "link_id": np.where(access.link == NO_CONNECTOR, "", links[access.link])[points],
        "stated_share": np.where(access.is_weighted, access.stated_shares, np.nan)[points],
        "share": shares(fitted.trips),
        "share_lower": lower,
        "share_upper": upper,
    }
    return xr.Dataset({name: ("access_point", values) for name, values in columns.items()})


class Share(NamedTuple):
    """A source or a sink. ``place`` is its street, connector or node, and ``stated`` is NaN without weights."""

    place: str
    stated: float
    share: float
    lower: float
    upper: float


class Side(NamedTuple):
    """The larger sources, or sinks, of one zone, and the number and the fitted share of the others."""

    zone: str
    end: str
    trips: float
    larger: list[Share]
    others: int
    rest: float


def zone_sides(groups: xr.DataTree) -> list[Side]:
    """Those with most trips first; none if every zone has one source and one sink."""
    if "access" not in groups.children:
        return []
    table, demand = groups["access"].to_dataset().to_dataframe().dropna(subset="share"), groups["demand"].to_dataset()
    trips, sides = demand["mean"].values.sum(1), []
    for (zone, end), rows in table.sort_values("share", ascending=False).groupby(["zone_id", "end"]):
        listed = rows[["share", "stated_share"]].max(axis=1) >= LEAST_SHARE
        larger = [
            Share(_place(row.link_id, row.node_id), row.stated_share, row.share, row.share_lower, row.share_upper)
            for row in rows[listed].to_records()
        ]
        total = trips[demand["o_zone_id" if end == "source" else "d_zone_id"].values == zone].sum()
        sides.append(Side(str(zone), str(end), total, larger, int((~listed).sum()), rows["share"][~listed].sum()))
    return sorted(sides, key=lambda side: -side.trips)


def _place(link: str, node: str) -> str:
    """A SUMO connector is named after its zone's node and its edge, and users know the edge."""
    return link.removeprefix(f"{node}>").removesuffix(f">{node}") or f"node {node}"
