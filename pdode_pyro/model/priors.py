"""The priors, written as functions of one vector of standard normal latents.

log mean     = centre + pooled effects of origin, destination, pair, trip length and time
own variance = (α mean + β² mean²) × exp(2 × pooled effects)
day factor r moves each cell by κ_r × mean × cos(r π t / T)
route cost   = simulated time + a taste for each link, in proportion to its free-flow time
noise τ²     = (τ₀² on a link in use + τ₁ count + τ₂² count²) × exp(2 × the counter's effect)
bias δ       = a share of the flow + an offset + a part for each interval, and much more at a suspect counter
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.step import Tastes
from pdode_pyro.model.data import CountData
from pdode_pyro.model.effects import Effect, Effects
from pdode_pyro.model.pooling import (
    ENTRY_ERROR,
    bias_effects,
    entry_cells,
    error_size,
    mean_effects,
    spread_effects,
    taste_effects,
)
from pdode_pyro.network.problem import Problem

# Prior median of each coefficient of a variance, and the sd of its logarithm.
VARIANCE_LAW = {
    "demand_poisson": (0.7, 1.5),
    "demand_proportional": (0.08**2, 2.0),
    "noise_constant": (1.0, 2.0),
    "noise_poisson": (0.02, 2.5),
    "noise_proportional": (0.01**2, 2.5),
}
FACTOR_VARIANCE = (0.015**2, 3.0)
IDLE_COUNT = 2.0  # vehicles
# Noise is never less than rounding plus a share of a typical cell's variance. Without that floor a counter that always
# reads zero would outweigh all the others.
ROUNDING, NOISE_FLOOR = 1 / 12, 0.005


@dataclass(frozen=True, eq=False)
class Point:
    """One value of everything that is estimated.

    Attributes:
        latents: (size,) standard normal a priori.
        scales: (effects,) the sd of each pooled effect.
        counter_scales: (counters,) how many times the usual misfit each counter shows in a robust fit.
    """

    latents: Floats
    scales: Floats
    counter_scales: Floats


class Prior:
    """Maps a `Point` to demand, noise and bias.

    The latents are laid out as mean effects, tastes, bias effects, loading error, variance law and spread effects. The
    *variances* that they set are laid out as demand cells (pairs × intervals), counted cells and day factors.

    Args:
        level: (pairs, intervals) the centre of the prior on the mean, in vehicles.
        factors: number of day factors.
    """

    def __init__(self, problem: Problem, data: CountData, level: Floats, factors: int) -> None:
        self.shape = level.shape
        self.n_demand, self.n_cells = level.size, data.n_cells
        self.log_centre = np.log(level).ravel()
        intervals = self.shape[1]
        waves = np.cos(np.pi * np.outer(np.arange(min(factors, intervals)), np.arange(intervals) + 0.5) / intervals)
        self.factor_shapes = np.tile(waves, self.shape[0])
        self.n_factors = len(waves)

        entry = entry_cells(problem, data)
        self.error_size = error_size(data) * np.where(entry, ENTRY_ERROR**0.5, 1.0)
        self.mean = Effects(mean_effects(problem, data))
        self.taste = Effects(taste_effects(problem))
        self.bias = Effects(bias_effects(data, entry))
        self.spread = Effects(spread_effects(problem, data, self.n_factors))
        self.law = VARIANCE_LAW | {f"factor_{r}": FACTOR_VARIANCE for r in range(self.n_factors)}
        self.law_median, self.law_doubt = np.array(list(self.law.values())).T
        self.fixed_terms = np.zeros((self.n_demand + self.n_cells + self.n_factors, len(self.law)))
        self.noise_rows = slice(self.n_demand, self.n_demand + self.n_cells)
        self.fixed_terms[self.noise_rows, 2:5] = np.column_stack(
            [1.001 - np.exp(-data.mean / 4), data.mean, data.mean**2]
        )
        # A cell that is nearly always zero is far from Gaussian, and would drag the law of all the others down.
        idle = data.mean < IDLE_COUNT
        self.fixed_terms[self.noise_rows][idle] *= 1e-6
        self.noise_floor = ROUNDING + NOISE_FLOOR * np.median(data.variance) + idle * data.variance
        self.fixed_terms[self.noise_rows.stop :, 5:] = np.eye(self.n_factors)

        edges = np.cumsum(
            [0, self.mean.size, self.taste.size, self.bias.size, self.n_cells, len(self.law), self.spread.size]
        )
        blocks = map(slice, edges[:-1], edges[1:])
        self.of_mean, self.of_taste, self.of_bias, self.of_error, self.of_law, self.of_spread = blocks
        self.size = int(edges[-1])
        error = Effect("loading_error", sparse.csc_array((0, self.n_cells)), 0.15, 1.2, smallest=0.09)
        law = Effect("law", sparse.csc_array((0, len(self.law))), 1.0)
        self.effects = [*self.mean.effects, *self.taste.effects, *self.bias.effects, error, law, *self.spread.effects]
        self.effect_of = np.repeat(np.arange(len(self.effects)), [effect.matrix.shape[1] for effect in self.effects])
        self.ordinary_biases = np.unique(self.effect_of[self.of_bias])[1:-1]  # effects that are not gains or suspects
        self.scale_median = np.array([effect.scale for effect in self.effects])
        self.scale_doubt = np.array([effect.doubt for effect in self.effects])
        self.scale_limits = np.array([(effect.smallest, effect.largest) for effect in self.effects]).T
        self.n_counters = len(data.counted.links)
        self._counter = data.counter

    def centre(self) -> Point:
        return Point(np.zeros(self.size), self.scale_median.copy(), np.ones(self.n_counters))

    def multipliers(self, point: Point) -> Floats:
        """(size,) what turns each latent into its effect."""
        multipliers = point.scales[self.effect_of]
        doubt = np.sqrt(np.maximum(point.counter_scales**2 - 2.0, 1e-6))
        doubt = np.concatenate([doubt, doubt[self._counter]])
        multipliers[self.of_bias.stop - len(doubt) : self.of_bias.stop] *= doubt
        return multipliers

    def rescaled(self, point: Point, like: Point) -> Point:
        """The same effects under the scales of ``like``."""
        return replace(like, latents=point.latents * self.multipliers(point) / self.multipliers(like))

    def bounded(self, point: Point, step: Floats) -> Floats:
        """Shorten a step so that no mean grows, and no variance changes, by more than a factor of about five."""
        effects = step * self.multipliers(point)
        change = self.mean.matrix @ effects[self.of_mean]
        mean = max(change.max(), -change.min() / 3)
        variance = np.abs(self.spread.matrix @ effects[self.of_spread]).max()
        variance = max(variance, np.abs(self.law_doubt * step[self.of_law]).max())
        split = self.of_law.start
        return np.concatenate([step[:split] / max(1.0, mean / 1.5), step[split:] / max(1.0, variance / 1.5)])

    def log_mean(self, point: Point) -> Floats:
        """(demand cells,)"""
        return self.log_centre + self.mean.matrix @ (point.latents * self.multipliers(point))[self.of_mean]

    def error_scale(self, point: Point) -> float:
        """The error of the simulated mean counts, in units of the loading step's residual sd."""
        return float(point.scales[self.effect_of[self.of_error.start]])

    def tastes(self, point: Point) -> Tastes:
        return Tastes(self.taste.matrix, (point.latents * self.multipliers(point))[self.of_taste])

    def bias_matrix(self, flow: Floats) -> sparse.csc_array:
        """(cells, bias latents), where a counter's gain applies to the simulated (cells,) ``flow``.

        Applied to the counts themselves, a gain of 100% would explain them perfectly with no demand at all.
        """
        gain = sparse.diags_array(flow + 1.0) @ self.bias.matrix[:, : self.n_counters]
        return sparse.csc_array(sparse.hstack([gain, self.bias.matrix[:, self.n_counters :]]))

    def variance_terms(self, point: Point, mean: Floats | None = None) -> Floats:
        """(variances, law) the terms that add up to each variance."""
        mean = np.exp(self.log_mean(point)) if mean is None else mean
        terms = self.fixed_terms.copy()
        terms[: self.n_demand, 0], terms[: self.n_demand, 1] = mean, mean**2
        terms *= self.law_coefficients(point)
        return terms * np.exp(self.spread.matrix @ (point.latents * self.multipliers(point))[self.of_spread])[:, None]

    def law_coefficients(self, point: Point) -> Floats:
        return self.law_median * np.exp(self.law_doubt * point.latents[self.of_law])

    def split(self, variances: Any) -> tuple[Any, Any, Any]:
        """Own variance of demand, counter noise and factor variance, from an array or tensor (..., variances)."""
        noise = variances[..., self.noise_rows]
        noise = noise + (self.noise_floor if isinstance(noise, np.ndarray) else noise.new_tensor(self.noise_floor))
        return variances[..., : self.n_demand], noise, variances[..., self.noise_rows.stop :]

    def demand(self, point: Point, mean: Floats | None = None) -> DemandDistribution:
        """The demand at a point, or with its (demand cells,) mean replaced."""
        mean = np.exp(self.log_mean(point)) if mean is None else mean
        own, _, factor = self.split(self.variance_terms(point, mean).sum(1))
        loadings = np.sqrt(factor)[:, None] * self.factor_shapes * mean
        sd = np.sqrt(own + (loadings**2).sum(0))
        shaped = loadings.reshape(-1, *self.shape) if self.n_factors else None
        return DemandDistribution(mean.reshape(self.shape), sd.reshape(self.shape), shaped)

    def noise(self, point: Point) -> Floats:
        """(cells,) variance of a counter's error on one day."""
        return self.split(self.variance_terms(point).sum(1))[1]
