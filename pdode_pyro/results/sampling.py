"""New days of demand from an estimate, one at a time."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.demand import DemandDistribution


def new_days(groups: xr.DataTree, seed: int, uncertainty: bool) -> Iterator[Floats]:
    """Independent (pairs, intervals) days in vehicles per interval, without end.

    With ``uncertainty``, each comes from a random posterior draw, if there are any, and has the point estimate's
    correlations.
    """
    rng, group = np.random.default_rng(seed), groups["demand"].to_dataset()
    loadings = group["loadings"].values if "loadings" in group else None
    point = DemandDistribution(group["mean"].values, np.nan_to_num(group["sd"].values), loadings)
    while not (uncertainty and "posterior" in groups.children):
        yield point.sample(1, rng)[0]
    posterior = groups["posterior"].to_dataset()
    means = posterior["demand_mean"].values.reshape(-1, *point.mean.shape)
    sds = np.broadcast_to(point.sd, means.shape)
    if "demand_sd" in posterior:
        sds = posterior["demand_sd"].values.reshape(means.shape)
    shares = None if loadings is None else loadings / np.where(point.sd > 0, point.sd, np.inf)
    while True:
        draw = rng.integers(len(means))
        mean, sd = means[draw].astype(float), sds[draw].astype(float)
        yield DemandDistribution(mean, sd, None if shares is None else shares * sd).sample(1, rng)[0]
