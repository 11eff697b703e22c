"""The distribution of a day's demand: a Gaussian cut at zero, described by its moments after the cut."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr

from pdode_pyro.arrays import Floats


def _unit_moments(location: Floats) -> tuple[Floats, Floats]:
    """Mean and sd of max(0, location + N(0, 1))."""
    above, density = ndtr(location), np.exp(-0.5 * location**2) / np.sqrt(2 * np.pi)
    mean = location * above + density
    return mean, np.sqrt((1 + location**2) * above + location * density - mean**2)


@cache
def _cut_table() -> tuple[Floats, Floats, Floats]:
    location = np.linspace(-4.0, 8.0, 6001)
    mean, sd = _unit_moments(location)
    return mean / sd, location, sd


def before_cut(mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """The paper's (q, σ) for which max(0, q + σ ν) has the given mean and sd."""
    ratios, locations, sds = _cut_table()
    ratio = mean / np.maximum(sd, 1e-300)
    sigma = np.where(mean > 0, sd / np.interp(ratio, ratios, sds), 0.0)
    return np.where(ratio >= ratios[-1], mean, sigma * np.interp(ratio, ratios, locations)), sigma


def after_cut(q: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """Mean and sd of max(0, q + σ ν)."""
    location = q / np.maximum(sigma, 1e-300)
    mean, sd = _unit_moments(np.clip(location, -6.0, 8.0))
    return np.where(location >= 8.0, q, sigma * mean), np.where(location >= 8.0, sigma, sigma * sd)


@dataclass(frozen=True, eq=False)
class DemandDistribution:
    """Day-to-day demand in vehicles per interval, as loaded.

    Attributes:
        mean, sd: (pairs, intervals). The sd includes the day factors.
        loadings: (factors, pairs, intervals) change in demand per unit of each day factor, or None.
    """

    mean: Floats
    sd: Floats
    loadings: Floats | None = None

    @property
    def n_factors(self) -> int:
        return 0 if self.loadings is None else len(self.loadings)

    @property
    def flat_loadings(self) -> Floats:
        """(factors, pairs × intervals)"""
        return np.empty((0, self.mean.size)) if self.loadings is None else self.loadings.reshape(-1, self.mean.size)

    @property
    def own_variance(self) -> Floats:
        """(pairs × intervals,) the variance that the day factors leave."""
        return np.maximum(self.sd.ravel() ** 2 - (self.flat_loadings**2).sum(0), 0.0)

    def days(self, normals: Floats) -> Floats:
        """(days, pairs, intervals) demand from (days, pairs × intervals + factors) standard normal draws."""
        shock = normals[:, : self.mean.size].reshape(-1, *self.mean.shape)
        if self.loadings is not None:
            share = self.loadings / np.maximum(self.sd, 1e-300)
            own = np.sqrt(np.maximum(1 - (share**2).sum(0), 0.0))
            shock = own * shock + np.tensordot(normals[:, self.mean.size :], share, 1)
        q, sigma = before_cut(self.mean, self.sd)
        return np.maximum(q + sigma * shock, 0.0)

    def sample(self, days: int, rng: np.random.Generator) -> Floats:
        """(days, pairs, intervals) independent days."""
        return self.days(rng.standard_normal((days, self.mean.size + self.n_factors)))
