"""Scores of a Gaussian forecast N(mean, sd²), element by element. Arguments broadcast, and NaN gives NaN."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from pdode_pyro.arrays import Floats


def log_score(mean: Floats, sd: Floats, observed: Floats) -> Floats:
    """The log density of what was observed. Higher is better."""
    return -0.5 * ((observed - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def crps(mean: Floats, sd: Floats, observed: Floats) -> Floats:
    """The continuous ranked probability score ∫ (F(x) − [x ≥ observed])² dx, in the data's unit. Lower is better."""
    z = (observed - mean) / sd
    return sd * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-0.5 * z**2) - 1 / np.sqrt(np.pi))


def covered(mean: Floats, sd: Floats, observed: Floats, level: float = 0.9) -> Floats:
    """One where the central interval of probability ``level`` holds what was observed, and zero where it does not."""
    return np.heaviside(ndtri((1 + level) / 2) * sd - np.abs(observed - mean), 1.0)


def wasserstein(mean: Floats, sd: Floats, other_mean: Floats, other_sd: Floats) -> Floats:
    """The 2-Wasserstein distance to another Gaussian, in the data's unit. Lower is better."""
    return np.hypot(mean - other_mean, sd - other_sd)


def geh(modelled: ArrayLike, counted: ArrayLike, interval: float) -> Floats:
    """The GEH statistic of flows in vehicles per ``interval`` seconds. It is defined on hourly flows."""
    model, count = (np.asarray(flow, dtype=float) * 3600 / interval for flow in (modelled, counted))
    return np.sqrt(2 * (model - count) ** 2 / np.maximum(model + count, 1e-9))
