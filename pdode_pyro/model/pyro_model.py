"""The Pyro model of demand and counts, in its collapsed and its explicit form."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import sparse
from scipy.linalg import blas
from torch import Tensor

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.model.count_space import add_blocks
from pdode_pyro.model.covariance import CountLaw, DayLaw, Factored
from pdode_pyro.model.data import CountData
from pdode_pyro.model.likelihood import DailyCounts, by_observed_day, mean_counts, product
from pdode_pyro.model.priors import Point, Prior
from pdode_pyro.model.tangent import Tangent


class Parameters(NamedTuple):
    """What the counts depend on. Leading axes are particles, and then one axis of length one for the days."""

    mean: Tensor  # (..., demand cells)
    own: Tensor  # (..., demand cells) variance apart from the day factors
    loadings: Tensor  # (..., factors, demand cells)
    noise: Tensor  # (..., cells) variance
    bias: Tensor  # (..., cells)
    taste: Tensor  # (..., taste latents)

    @property
    def sd(self) -> Tensor:
        return (self.own + self.loadings.square().sum(-2)).sqrt()


def parameters(
    prior: Prior, latents: Tensor, multipliers: Tensor, bias: sparse.sparray, level: Tensor | None = None
) -> Parameters:
    """The differentiable twin of the maps in `Prior`, from (..., size) latents and their multipliers.

    Args:
        level: (demand cells,) a mean at which to hold the variance law, so that it does not pull on the real one.
    """
    effects = latents * multipliers
    mean = (torch.from_numpy(prior.log_centre) + product(prior.mean.matrix, effects[..., prior.of_mean])).exp()
    level = mean if level is None else level
    law = torch.from_numpy(prior.law_median) * (torch.from_numpy(prior.law_doubt) * latents[..., prior.of_law]).exp()
    variances = law @ torch.from_numpy(prior.fixed_terms).T
    variances = variances + torch.nn.functional.pad(
        law[..., :1] * level + law[..., 1:2] * level**2, (0, prior.n_cells + prior.n_factors)
    )
    variances = variances * product(prior.spread.matrix, effects[..., prior.of_spread]).exp()
    return _assemble(
        prior, mean, level, variances, product(bias, effects[..., prior.of_bias]), effects[..., prior.of_taste]
    )


def tangent_parameters(prior: Prior, latents: Tensor, tangent: Tangent) -> Parameters:
    """Like `parameters`, in the tangent model."""
    change = latents - torch.from_numpy(tangent.point.latents)
    level = torch.from_numpy(tangent.mean).expand(*latents.shape[:-1], -1)
    mean = level * (1 + product(tangent.to_log_mean, change[..., prior.of_mean]))
    variances = torch.from_numpy(tangent.variances) * product(tangent.to_log_variances, change).exp()
    bias, taste = (
        product(tangent.to_bias, latents[..., prior.of_bias]),
        product(tangent.to_taste, latents[..., prior.of_taste]),
    )
    return _assemble(prior, mean, level, variances, bias, taste)


def _assemble(prior: Prior, mean: Tensor, level: Tensor, variances: Tensor, bias: Tensor, taste: Tensor) -> Parameters:
    own, noise, factor = prior.split(variances)
    loadings = factor.sqrt().unsqueeze(-1) * torch.from_numpy(prior.factor_shapes) * level.unsqueeze(-2)
    return Parameters(mean, own, loadings, noise, bias, taste)


@dataclass(frozen=True, eq=False)
class DemandModel:
    """Priors, a loading step and counts. Calling it runs the collapsed Pyro model."""

    prior: Prior
    step: LoadingStep
    data: CountData
    counter_bias: bool = True
    counter_scales: Floats | None = None  # those of `Point`, which the exact model takes as given

    @cached_property
    def law(self) -> CountLaw:
        return CountLaw(self.step, len(self.data.values))

    @cached_property
    def bias_matrix(self) -> sparse.csc_array:
        return self.prior.bias_matrix(self.step.mean) * float(self.counter_bias)

    def tangent(self, point: Point) -> Tangent:
        return Tangent(self.prior, point, self.bias_matrix)

    def day_law(self, point: Point) -> DayLaw:
        """The covariance of a day's counts at a point."""
        own, noise, _ = self.prior.split(self.prior.variance_terms(point).sum(1))
        return self.law.at(own, self.prior.demand(point).flat_loadings, noise)

    def precision(self, day: DayLaw) -> Floats:
        """(cells, cells) what all the days say about the mean counts."""
        return day.precision(np.isnan(self.data.values), self.data.weights)

    def mean_covariance(self, day: DayLaw) -> tuple[DayLaw, float]:
        """The sampling covariance of the mean counts, as a law and a number to divide it by. That spares a copy."""
        if np.isfinite(self.data.values).all():
            return day, float(self.data.weights.sum())
        covariance = Factored(self.precision(day)).inverse
        return DayLaw(covariance, Factored(covariance.copy())), 1.0

    @cached_property
    def _taste_grams(self) -> dict[int, Floats]:
        effect, tastes = self.prior.effect_of[self.prior.of_taste], self.step.taste_map
        return {k: LinearMap.of(np.ascontiguousarray(tastes[:, effect == k])).gram() for k in np.unique(effect)}

    def with_shifts(self, covariance: Floats, point: Point, blocks: list[LinearMap]) -> Floats:
        """Add what the `shift_blocks` give to a covariance of the mean counts, as `add_blocks` does."""
        total = add_blocks(np.ascontiguousarray(covariance), blocks[1:])
        for effect, gram in self._taste_grams.items():
            blas.daxpy(gram.ravel(), total.ravel(), a=point.scales[effect] ** 2)
        return total

    def shift_blocks(self, point: Point) -> list[LinearMap]:
        """How the latents of the tastes, the bias and the loading error shift the mean counts."""
        multipliers = self.prior.multipliers(point)
        error = self.step.residual_root * self.prior.error_scale(point) * float(self.counter_bias)
        return [
            LinearMap.of(self.step.taste_map * multipliers[self.prior.of_taste]),
            LinearMap.of(self.bias_matrix * multipliers[self.prior.of_bias]),
            LinearMap.of(sparse.diags_array(error) if error.ndim == 1 else error),
        ]

    def __call__(self, tangent: Tangent | None = None) -> None:
        observe_counts(self.law, self.data, self.sample_parameters(tangent))

    def sample_parameters(self, tangent: Tangent | None = None) -> Parameters:
        """Sample the sites ``scales`` and ``latents``."""
        prior = self.prior
        counter_scales = np.ones(prior.n_counters) if self.counter_scales is None else self.counter_scales
        learnt = np.flatnonzero(prior.scale_doubt)
        median, doubt = torch.from_numpy(prior.scale_median), torch.from_numpy(prior.scale_doubt)
        drawn = pyro.sample("scales", dist.LogNormal(median[learnt].log(), doubt[learnt]).to_event(1))
        latents = pyro.sample("latents", dist.Normal(torch.zeros(prior.size, dtype=torch.float64), 1.0).to_event(1))

        scales = median.expand(*drawn.shape[:-1], -1).index_copy(-1, torch.from_numpy(learnt), drawn)
        by_counter = torch.from_numpy(prior.multipliers(Point(np.empty(0), np.ones(len(median)), counter_scales)))
        latents = latents.unsqueeze(0) if latents.dim() == 1 else latents
        if tangent is None:
            values = parameters(prior, latents, scales[..., prior.effect_of] * by_counter, self.bias_matrix)
        else:
            values = tangent_parameters(prior, latents, tangent)
        pyro.deterministic("demand_mean", values.mean, event_dim=1)
        pyro.deterministic("demand_sd", values.sd, event_dim=1)
        error = (latents * scales[..., prior.effect_of])[..., prior.of_error]
        return values._replace(bias=values.bias + product(self.step.residual_root, error))

    def explicit(self, observed: bool = True) -> None:
        """The same model with each day's demand as a latent. With ``observed`` false it predicts counts instead."""
        step, values = self.step, self.sample_parameters()
        counts = torch.from_numpy(self.data.values)
        centre = mean_counts(step, values.mean, values.sd, values.taste) + values.bias
        shape = len(counts), self.prior.n_factors
        with pyro.plate("days", len(counts), dim=-1):
            factors = pyro.sample("day_factors", dist.Normal(counts.new_zeros(shape), 1.0).to_event(1))
            usual = values.mean + (factors.unsqueeze(-1) * values.loadings).sum(-2)
            demand = pyro.sample("demand", dist.Normal(usual, values.own.sqrt()).to_event(1))
            loaded = by_observed_day(step, centre + product(step.day_map, demand - values.mean))
            residual = pyro.sample("residual", dist.Normal(torch.zeros_like(counts), 1.0).to_event(1))
            error = dist.Normal(loaded + product(step.residual_root, residual), values.noise.sqrt())
            with pyro.poutine.scale(scale=torch.from_numpy(self.data.weights)):
                # NaN is replaced as well as masked, since a masked NaN still poisons the gradient.
                pyro.sample(
                    "counts", error.mask(~counts.isnan()).to_event(1), obs=counts.nan_to_num() if observed else None
                )


def observe_counts(law: CountLaw, data: CountData, values: Parameters) -> None:
    """The site ``counts``, in a plate over days, with each day's demand integrated out."""
    mean = by_observed_day(law.step, mean_counts(law.step, values.mean, values.sd, values.taste) + values.bias)
    with pyro.plate("days", len(data.values), dim=-1), pyro.poutine.scale(scale=torch.from_numpy(data.weights)):
        counts = DailyCounts(law, mean, values.own, values.loadings, values.noise)
        pyro.sample("counts", counts, obs=torch.from_numpy(data.values))
