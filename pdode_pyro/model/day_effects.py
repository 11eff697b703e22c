"""The sites of the day's covariates, and what they do to a day's mean demand."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pdode_pyro.model.data import CountData
from pdode_pyro.model.design import Design
from pdode_pyro.model.priors import DAY_EFFECT
from pdode_pyro.model.sites import effect
from pdode_pyro.network.covariates import DayDesign


def log_factors(days: DayDesign, design: Design) -> Tensor:
    """(effects, origins or 1, intervals) the log of the factor on demand, for one more unit of each covariate."""
    unit = torch.from_numpy(np.where(days.indicator, 1.0, 1 / (2 * days.matrix.std(0))))
    shared = pyro.sample("day_effect", dist.Normal(0 * unit, DAY_EFFECT * unit).to_event(1))
    factors = shared[..., None, None] + 0 * design.smooth[0]
    if days.by_origin.any():
        own = effect("day_effect_origin", int(days.by_origin.sum()), int(design.origin.max()) + 1)
        factors = factors + (torch.diag(unit)[:, days.by_origin] @ own)[..., None]
    if days.by_time.any():
        own = effect("day_effect_time", int(days.by_time.sum()), len(design.smooth), by="time") @ design.smooth
        factors = factors + (torch.diag(unit)[:, days.by_time] @ own)[..., None, :]
    return factors


def day_loadings(data: CountData, design: Design, usual: Tensor) -> Tensor:
    """(effects, pairs, intervals) the change in (pairs, intervals) demand for each of `CountData.covariates`.

    Each term multiplies demand by a factor whose mean over the counted days is one. The levels of a category do so
    exactly; a number, and several terms together, to first order.
    """
    if (days := data.days) is None:
        return torch.zeros(0, *usual.shape[-2:], dtype=torch.float64)
    factors, indicator = log_factors(days, design).movedim(-3, -1), torch.from_numpy(days.indicator)
    excess, share = factors.expm1() * indicator, torch.from_numpy(data.weights @ days.matrix / data.weights.sum())
    together = torch.from_numpy(np.equal.outer(days.term, days.term) * 1.0)
    slopes = torch.where(indicator, excess / (1 + (excess * share) @ together), factors)
    slopes = (slopes @ torch.from_numpy(data.covariate_root)).movedim(-1, -3)
    return (slopes[..., design.origin, :] if days.by_origin.any() else slopes) * usual[..., None, :, :]
