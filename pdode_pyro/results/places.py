"""Places where several counters agree with each other and not with the fit."""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pdode_pyro.results.conservation import nearest_counters
from pdode_pyro.results.counted import Counted
from pdode_pyro.results.tables import positions
from pdode_pyro.wording import some

NEIGHBOURS = 3  # on each side of a counter
AGREEMENT = 2.0  # the largest ratio between the vehicles by which the fit misses two counters that agree


def agreeing_suspects(groups: xr.DataTree, counted: Counted) -> list[list[int]]:
    """Groups of suspect counters that follow each other on the road and that the fit misses by about the same flow."""
    miss = counted.hourly(counted.mean) - counted.hourly(counted.fitted)
    joins = sparse.lil_array((len(miss),) * 2)
    for k in np.flatnonzero(counted.suspect).tolist():
        for j in nearest_counters(groups, counted, k, upstream=False, most=NEIGHBOURS):
            smaller, larger = sorted(np.abs(miss[[j, k]]))
            joins[k, j] = counted.suspect[j] and miss[j] * miss[k] > 0 and larger < AGREEMENT * smaller
    group = connected_components(joins, directed=False)[1]
    return [np.flatnonzero(group == label).tolist() for label in np.flatnonzero(np.bincount(group) > 1)]


def place_warnings(groups: xr.DataTree, counted: Counted) -> list[str]:
    """One for each such group, with its junctions and what to look for there."""
    network, warnings = groups["network"].to_dataset(), []
    miss = counted.hourly(counted.mean) - counted.hourly(counted.fitted)
    for group in agreeing_suspects(groups, counted):
        names = [counted.links[k] for k in group]
        links = network.isel(link=positions(network["link"], names))
        starts, ends = links["from_node"].values.tolist(), links["to_node"].values.tolist()
        first = next((node for node in starts if node not in ends), starts[0])
        last = next((node for node in ends[::-1] if node not in starts), ends[-1])
        excess = float(np.mean(miss[group]))
        cure = (
            "a zone's source or sink, a road or a turn that the network lacks, or a capacity that is too low"
            if excess > 0
            else "a road or a turn that drivers may not use, or a way round that the network lacks"
        )
        warnings.append(
            f"The counters on links {some(names, 8)} agree with each other, and read about {abs(excess):,.0f} vehicles "
            f"an hour {'more' if excess > 0 else 'fewer'} than the fit can explain. So the fault is more likely in the "
            f"network or the zones between junctions {first} and {last} than in those counters. Look there for {cure}."
        )
    return warnings
