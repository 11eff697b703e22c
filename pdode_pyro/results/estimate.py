"""The result of a fit, whatever the method."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.io.result import read_result, write_result
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.results import arviz_compat
from pdode_pyro.results.tables import demand_table, link_table


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A fitted demand distribution. Get one from `fit` or `load`.

    Flows are vehicles per interval, times are seconds and intervals are 90%. A column that the method
    cannot fill is NaN.

    Attributes:
        groups: the labelled arrays of posterior.nc.
        run: the content of run.json: settings, seed, versions, input hashes, timings and history.
    """

    groups: xr.DataTree
    run: dict[str, Any]

    @cached_property
    def demand(self) -> pd.DataFrame:
        """One row per OD pair and departure interval.

        ``mean`` and ``sd`` are the moments over days. The ``_lower`` and ``_upper`` columns bound what is
        known of each, and ``informed`` runs from 0, where the counts said nothing, to 1.
        """
        return self._per_pair(_cell_variables(self.groups["demand"].to_dataset()))

    @cached_property
    def links(self) -> pd.DataFrame:
        """One row per link and interval: fitted and observed inflow, a new day's count, and travel time."""
        group = self.groups["links"].to_dataset()
        return link_table(group["link"].values.tolist(), group["start"].values.tolist(), _cell_variables(group))

    @property
    def converged(self) -> bool:
        return bool(self.run["converged"])

    @property
    def warnings(self) -> list[str]:
        """What was assumed while reading the inputs, and what went wrong in the fit."""
        return list(self.run["warnings"])

    def to_arviz(self) -> Any:
        """The posterior, if the method gives one, and the observed data, in the installed ArviZ's own type."""
        return arviz_compat.to_arviz(self.groups)

    def sample_days(self, n: int, *, seed: int | None = None, uncertainty: bool = True) -> pd.DataFrame:
        """Demand on ``n`` new days: ``day`` (from 1), ``o_zone_id, d_zone_id, start, volume``.

        Args:
            seed: None takes the seed of the fit.
            uncertainty: give each day its own posterior draw of the mean and sd, where the method has
                draws. If false, all days come from the point estimate and show day-to-day variation alone.
        """
        if n < 1:
            raise InputError(f"sample_days needs at least 1 day, not {n}.")
        rng = np.random.default_rng(self.run["seed"] if seed is None else seed)
        group = self.groups["demand"].to_dataset()
        loadings = group["loadings"].values if "loadings" in group else None
        point = DemandDistribution(group["mean"].values, group["sd"].values, loadings)
        if uncertainty and "posterior" in self.groups.children:
            volume = _predictive_days(point, self.groups["posterior"].to_dataset(), n, rng)
        else:
            volume = point.sample(n, rng)
        cells = self._per_pair({})
        days = pd.DataFrame({"day": np.arange(1, n + 1)})
        return days.merge(cells, how="cross").assign(volume=volume.ravel())

    def save(self, path: str | PathLike[str]) -> None:
        """Write a result folder, whole or not at all. It may replace an earlier result, and nothing else."""
        write_result(Path(path), demand=self.demand, links=self.links, groups=self.groups, run=self.run)

    def __repr__(self) -> str:
        sizes = self.groups["demand"].sizes
        return (
            f"Estimate(method={self.run['method']!r}, pairs={sizes['pair']}, intervals={sizes['start']}, "
            f"converged={self.converged}, warnings={len(self.warnings)})"
        )

    def _per_pair(self, columns: dict[str, Floats]) -> pd.DataFrame:
        group = self.groups["demand"].to_dataset()
        pairs = list(zip(group["o_zone_id"].values, group["d_zone_id"].values, strict=True))
        return demand_table(pairs, group["start"].values.tolist(), columns)


def load(path: str | PathLike[str]) -> Estimate:
    """Read a result folder that `Estimate.save` or ``pdode fit`` wrote."""
    return Estimate(*read_result(Path(path)))


def _cell_variables(group: xr.Dataset) -> dict[str, Floats]:
    return {str(name): variable.values for name, variable in group.data_vars.items() if variable.ndim == 2}


def _predictive_days(point: DemandDistribution, posterior: xr.Dataset, n: int, rng: np.random.Generator) -> Floats:
    """(n, pairs, intervals) days, each from a random posterior draw with the point estimate's correlations."""
    means, sds = (posterior[name].values.reshape(-1, *point.mean.shape) for name in ("demand_mean", "demand_sd"))
    shares = None if point.loadings is None else point.loadings / np.where(point.sd > 0, point.sd, np.inf)
    days = []
    for draw, repeats in zip(*np.unique(rng.integers(len(means), size=n), return_counts=True), strict=True):
        mean, sd = means[draw].astype(float), sds[draw].astype(float)
        days.append(DemandDistribution(mean, sd, None if shares is None else shares * sd).sample(repeats, rng))
    return rng.permutation(np.concatenate(days))
