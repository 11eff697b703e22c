"""What an export of an estimate holds, and what its user must be told."""

from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pdode_pyro.errors import InputError
from pdode_pyro.io.outputs.export import FORMATS, format_warnings, write_days, write_moments
from pdode_pyro.io.outputs.exported import Cells
from pdode_pyro.io.tables.cells import time_of_day
from pdode_pyro.network.timegrid import TimeGrid
from pdode_pyro.results.sampling import new_days


def export_demand(
    groups: xr.DataTree, run: dict[str, Any], path: Path, format: str, days: int | None, seed: int | None
) -> list[str]:
    """Write the export that `Estimate.export` describes, and give its warnings."""
    if format not in FORMATS:
        raise InputError(f'There is no export format "{format}". Use {" or ".join(FORMATS)}.')
    if days is not None and days < 1:
        raise InputError(f"An export of sampled days needs at least 1 day, not {days}. Leave days out for the mean.")
    if seed is not None and (seed < 0 or days is None):
        raise InputError("seed is for sampled days, and is 0 or more. Give it with days, or leave it out.")
    demand, method = groups["demand"].to_dataset(), run["method"]
    sd = demand["sd"].values if np.isfinite(demand["sd"].values).all() else None
    if days is not None and sd is None:
        raise InputError(
            f"The method {method} gives no day-to-day sd, so there are no days to sample. Leave days out to export "
            "the mean, or fit with another method, such as svi."
        )
    starts = demand["start"].values.tolist()
    cells = Cells(
        zones=list(dict.fromkeys(groups["network"]["zone"].data.tolist())),
        pairs=list(zip(demand["o_zone_id"].values.tolist(), demand["d_zone_id"].values.tolist(), strict=True)),
        grid=TimeGrid(time_of_day(starts[0]) or 0, int(demand.attrs["interval_seconds"]), len(starts)),
        network=groups["network"].to_dataset(),
        routes=groups["routes"].to_dataset() if "routes" in groups.children else None,
    )

    warnings = format_warnings(format, cells)
    if not run["converged"]:
        warnings.append("The fit did not converge, so this demand may be far off. Its report says why.")
    if sd is None and format == "omx":
        warnings.append(f"The method {method} gives no day-to-day sd, so the file has only the means.")
    if days is not None and "posterior" not in groups.children:
        warnings.append(f"This {method} fit has no intervals, so the days vary as if its mean and sd were exact.")
    record = {"method": method, "converged": run["converged"], "warnings": warnings}
    if days is None:
        write_moments(path, format, cells, demand["mean"].values, sd, record)
    else:
        record |= {"days": int(days), "seed": int(run["seed"] if seed is None else seed)}
        write_days(path, format, cells, islice(new_days(groups, record["seed"], uncertainty=True), days), record)
    return warnings
