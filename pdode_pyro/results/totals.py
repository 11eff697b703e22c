"""Demand summed by origin, destination and period."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.results.record import INTERVAL_QUANTILES
from pdode_pyro.results.tables import demand_table

_COLUMNS = {"origin": "o_zone_id", "destination": "d_zone_id", "period": "start"}


def totals_table(groups: xr.DataTree, by: Sequence[str]) -> pd.DataFrame:
    """The table of `Estimate.totals`, in the order in which the keys first appear in the demand table."""
    demand = groups["demand"].to_dataset()
    keys, total_of = _membership(demand, by)
    sd = demand["sd"].values.reshape(1, -1)
    loadings = demand["loadings"].values.reshape(-1, sd.size) if "loadings" in demand else np.zeros_like(sd)
    own_variance = np.maximum(sd**2 - (loadings**2).sum(0), 0.0)
    bounds = np.full((2, len(keys)), np.nan)
    if "posterior" in groups.children:
        bounds = np.quantile(_summed(_mean_draws(groups), total_of), INTERVAL_QUANTILES, axis=0)
    return keys.assign(
        mean=_summed(demand["mean"].values.reshape(1, -1), total_of)[0],
        sd=np.sqrt(_summed(own_variance, total_of)[0] + (_summed(loadings, total_of) ** 2).sum(0)),
        mean_lower=bounds[0],
        mean_upper=bounds[1],
    )


def total_draws(groups: xr.DataTree, by: Sequence[str]) -> tuple[pd.DataFrame, Floats]:
    """The keys of the totals, and (draws, totals) draws of their means. The result must have a posterior."""
    keys, total_of = _membership(groups["demand"].to_dataset(), by)
    return keys, _summed(_mean_draws(groups), total_of)


def _mean_draws(groups: xr.DataTree) -> Floats:
    return groups["posterior"]["demand_mean"].data.reshape(-1, groups["demand"]["mean"].size)


def _membership(demand: xr.Dataset, by: Sequence[str]) -> tuple[pd.DataFrame, Ints]:
    """A row of keys for each total, and (cells,) the total that each cell belongs to."""
    if unknown := [name for name in by if name not in _COLUMNS]:
        raise InputError(f'There are no totals by "{unknown[0]}". Choose among {", ".join(_COLUMNS)}.')
    pairs = list(zip(demand["o_zone_id"].values, demand["d_zone_id"].values, strict=True))
    cells = demand_table(pairs, demand["start"].values.tolist(), {})
    if not (columns := [_COLUMNS[name] for name in dict.fromkeys(by)]):
        return pd.DataFrame(index=range(1)), np.zeros(len(cells), dtype=int)
    total_of = np.asarray(cells.groupby(columns, sort=False).ngroup(), dtype=np.int64)
    return cells[columns].drop_duplicates(ignore_index=True), total_of


def _summed(values: Floats, total_of: Ints) -> Floats:
    """(rows, totals) from (rows, cells)."""
    return np.array([np.bincount(total_of, row) for row in values], dtype=float)
