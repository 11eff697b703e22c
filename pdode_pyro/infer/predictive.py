"""What the posterior says about the observed days: their likelihood, their replicates, and their own demand."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.draws import Draws
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.model.covariance import DayLaw
from pdode_pyro.model.priors import Point
from pdode_pyro.model.pyro_model import DemandModel
from pdode_pyro.results.record import BayesianRecord

PRIOR_DRAWS = 100
MOST_REPLICATED_VALUES = 2_000_000
MOST_CELLS_FOR_OWN_COVARIANCE = 400  # beyond it all draws share the covariance of the point estimate


def mean_counts(step: LoadingStep, draws: Draws) -> Floats:
    """(draws, cells) the mean of what the counters read."""
    counts = step.mean + draws.bias + (step.mean_map @ (draws.mean - step.centre.mean.ravel()).T).T
    return counts if step.sd_map is None else counts + (draws.sd - step.centre.sd.ravel()) @ step.sd_map.T


def _day_law(model: DemandModel, point: Point, draws: Draws, k: int) -> DayLaw:
    if model.prior.n_cells > MOST_CELLS_FOR_OWN_COVARIANCE:
        return model.day_law(point)
    return model.law.at(
        draws.own[k], np.sqrt(draws.factor[k])[:, None] * model.prior.factor_shapes * draws.mean[k], draws.noise[k]
    )


def _observed(model: DemandModel) -> Floats:
    shifts = model.step.day_shifts
    return model.data.values if shifts is None else model.data.values - shifts


def log_likelihood(model: DemandModel, point: Point, draws: Draws) -> Floats:
    """(draws, days)"""
    observed, means = _observed(model), mean_counts(model.step, draws)
    if model.prior.n_cells > MOST_CELLS_FOR_OWN_COVARIANCE:
        return model.day_law(point).densities(observed, means)
    return np.array([_day_law(model, point, draws, k).score(observed - mean)[0] for k, mean in enumerate(means)])


def bayesian_record(model: DemandModel, point: Point, draws: Draws, rng: np.random.Generator) -> BayesianRecord:
    prior, data = model.prior, model.data
    means, n_days = mean_counts(model.step, draws), len(data.values)
    n = int(np.clip(MOST_REPLICATED_VALUES // data.values.size, 20, min(len(means), 200)))
    white = rng.standard_normal((n, n_days, data.n_cells))
    if data.n_cells > MOST_CELLS_FOR_OWN_COVARIANCE:
        swings = (white.reshape(-1, data.n_cells) @ model.day_law(point).covariance.lower.T).reshape(white.shape)
    else:
        swings = np.array([white[k] @ _day_law(model, point, draws, k).covariance.lower.T for k in range(n)])
    intervals = prior.shape[1]
    predicted = np.full((n, n_days, len(data.counted.links) * intervals), np.nan, np.float32)
    predicted[..., data.counted.cells] = means[:n, None] + swings + np.nan_to_num(data.values - _observed(model))

    scales = prior.scale_median * np.exp(prior.scale_doubt * rng.standard_normal((PRIOR_DRAWS, len(prior.effects))))
    before = [
        prior.demand(
            replace(point, latents=rng.standard_normal(prior.size), scales=np.clip(scale, *prior.scale_limits))
        )
        for scale in scales
    ]
    day_mean, day_sd = _own_demand(model, point, draws, means)
    return BayesianRecord(
        prior_mean=np.array([demand.mean for demand in before], np.float32),
        prior_sd=np.array([demand.sd for demand in before], np.float32),
        predicted=predicted.reshape(n, n_days, -1, intervals),
        log_likelihood=log_likelihood(model, point, draws),
        day_mean=np.maximum(day_mean, 0.0).reshape(-1, *prior.shape),
        day_lower=np.maximum(day_mean - ndtri(0.95) * day_sd, 0.0).reshape(-1, *prior.shape),
        day_upper=np.maximum(day_mean + ndtri(0.95) * day_sd, 0.0).reshape(-1, *prior.shape),
        factor_sd=np.sqrt(draws.factor),
    )


def _own_demand(model: DemandModel, point: Point, draws: Draws, means: Floats) -> tuple[Floats, Floats]:
    """(days, demand cells) mean and sd of each day's demand given its counts, by Gaussian conditioning."""
    demand, day_map, day = model.prior.demand(point), model.step.day_map, model.day_law(point)
    own, loadings = demand.own_variance, demand.flat_loadings
    missing = np.isnan(model.data.values)

    def to_demand(pulls: Floats) -> Floats:
        on_demand = day_map.transposed_times(pulls.T).T
        return on_demand * own + on_demand @ loadings.T @ loadings

    mean = demand.mean.ravel() + to_demand(day.score(_observed(model) - means.mean(0))[1])
    # What is unknown about the mean demand carries over to a day, less what that day's counts correct.
    unknown = (draws.mean[:200] - to_demand(day.covariance.solve((means[:200] - means.mean(0)).T).T)).var(0)
    patterns, pattern_of = np.unique(missing, axis=0, return_inverse=True)
    moved, variances = day_map @ loadings.T, []
    for gaps in patterns:
        precision = day.precision(gaps[None], np.ones(1))
        cross = own * day_map.transposed_times(precision @ moved).T
        learnt = own**2 * day_map.quadratic_forms(precision) + (
            loadings * (2 * cross + moved.T @ precision @ moved @ loadings)
        ).sum(0)
        variances.append(np.maximum(demand.sd.ravel() ** 2 - learnt, 0.0) + unknown)
    return mean, np.sqrt(variances)[pattern_of.ravel()]
