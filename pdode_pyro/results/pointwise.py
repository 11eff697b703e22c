"""The ArviZ groups with the single count as the unit, for counts that are correlated within a day.

Each count is scored by its density given all the others, which makes importance sampling an exact leave-one-out
(Bürkner, Gabry and Vehtari, 2021). Its replicates come from that same law.
"""

from typing import Any

import numpy as np
import xarray as xr

from pdode_pyro.errors import InputError


def by_count(groups: xr.DataTree, run: dict[str, Any]) -> xr.DataTree:
    """Along a dimension ``observation``, with no missing count and no unusual day."""
    if "conditional" not in groups.children:
        raise InputError(
            'Single counts are scored only by svi and nuts, on Gaussian days in one window. Use unit="day".'
        )
    given, counts = groups["conditional"].to_dataset(), groups["observed_data"].to_dataset()["count"]
    fitted = groups["screening"]["day_weight"].data >= 1
    seen = np.isfinite(counts.data) & fitted[:, None, None]
    labels = {
        name: ("observation", counts[name].data[k]) for name, k in zip(counts.dims, np.nonzero(seen), strict=True)
    }
    coords, draws = labels | {"observation": np.arange(seen.sum())}, {name: given[name] for name in ("chain", "draw")}
    residual, scale = (given[name].data[..., seen].astype(float) for name in ("residual", "scale"))
    swing = scale * np.random.default_rng(run["seed"]).standard_normal(scale.shape)
    drawn = {
        "log_likelihood": -((residual / scale) ** 2 + np.log(2 * np.pi * scale**2)) / 2,
        "posterior_predictive": counts.data[seen] - residual + swing,
    }
    found = {name: xr.Dataset({"count": ((*draws, "observation"), x)}, coords | draws) for name, x in drawn.items()}
    found["observed_data"] = xr.Dataset({"count": ("observation", counts.data[seen])}, coords)
    return xr.DataTree.from_dict(found | {"posterior": groups["posterior"].to_dataset().sel(draws)})
