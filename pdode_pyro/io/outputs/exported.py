"""What the arrays of an export run over."""

from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr

from pdode_pyro.network.timegrid import TimeGrid


@dataclass(frozen=True, eq=False)
class Cells:
    """All the zones of the network, the OD pairs and the intervals; and the result's groups of these names."""

    zones: Sequence[str]
    pairs: Sequence[tuple[str, str]]
    grid: TimeGrid
    network: xr.Dataset
    routes: xr.Dataset | None
