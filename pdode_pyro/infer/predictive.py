"""What the prior and the posterior say about the observed days: their replicates, and their own demand."""

import numpy as np
import torch
from scipy.special import ndtri

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.draws import Draws
from pdode_pyro.infer.scoring import DayScores
from pdode_pyro.model.counts import CountLikelihood, Parameters
from pdode_pyro.model.covariance import DayLaw
from pdode_pyro.results.record import BayesianRecord

# Draws with replicated counts: enough for a quantile, and few enough for the size of the result.
FEWEST_REPLICATES, MOST_REPLICATES, MOST_REPLICATED_VALUES = 40, 200, 2_000_000


def replicates_of(values: int) -> int:
    """How many draws get replicates of so many observed values."""
    return int(np.clip(MOST_REPLICATED_VALUES // values, FEWEST_REPLICATES, MOST_REPLICATES))


def bayesian_record(
    counts: CountLikelihood,
    scores: DayScores,
    centre: Parameters,
    draws: Draws,
    prior: list[Parameters],
    rng: np.random.Generator,
) -> BayesianRecord:
    """``scores`` is of the cells in the window, and ``prior`` from `prior_draws`."""
    data, shape, tails = counts.data, tuple(counts.mean.shape), counts.law.tails

    def laid_out(values: list[Floats], cells: np.ndarray) -> np.ndarray:
        """(any, days, counted links, intervals) from (any, days, cells)."""
        full = np.full((len(values), len(data.values), counts.counters * shape[1]), np.nan, np.float32)
        full[..., data.counted.cells[cells]] = values
        return full.reshape(*full.shape[:2], -1, shape[1])

    def stacked(demands: list[torch.Tensor]) -> np.ndarray:
        return torch.stack(demands).float().numpy().reshape(-1, *shape)

    predicted, alone = [], []
    for values in draws.first:
        law, residuals = scores.law(values) if scores.exact else scores.usual, scores.residuals(values)
        swing = law.covariance.coloured(rng.standard_normal(residuals.shape[::-1])).T
        if tails is None:
            alone.append(law.given_the_others(residuals))
        else:
            swing = tails.widened(swing, factor := scores.factor(values), law.covariance.solve(factor), rng)
        predicted.append(_day_means(counts, values)[:, scores.cells] + swing)
    before = [_from_prior(counts, values, rng) for values in prior[: replicates_of(data.values.size)]]
    day_mean, day_sd = _own_demand(counts, centre, counts.law.at(*(x.numpy() for x in centre.variances)), draws)
    return BayesianRecord(
        prior_mean=stacked([values.mean for values in prior]),
        prior_sd=stacked([values.sd for values in prior]),
        prior_predicted=laid_out(before, np.arange(data.n_cells)),
        predicted=laid_out(predicted, scores.cells),
        log_likelihood=draws.log_likelihood,
        alone=tuple(laid_out(list(part), scores.cells) for part in zip(*alone, strict=True)),
        day_mean=np.maximum(day_mean, 0.0).reshape(-1, *shape),
        day_lower=np.maximum(day_mean - ndtri(0.95) * day_sd, 0.0).reshape(-1, *shape),
        day_upper=np.maximum(day_mean + ndtri(0.95) * day_sd, 0.0).reshape(-1, *shape),
        factor_sd=draws.sites.get("factor_sd", np.empty((len(draws.mean), 0))),
        sites=draws.sites,
    )


def _day_means(counts: CountLikelihood, values: Parameters) -> Floats:
    """(days, cells) for one particle."""
    return np.broadcast_to(counts.day_means(Parameters(*(x[None] for x in values))).numpy(), counts.data.values.shape)


@torch.no_grad()
def _from_prior(counts: CountLikelihood, values: Parameters, rng: np.random.Generator) -> Floats:
    """(days, cells) counts of one prior draw, cut at zero. The errors of the loading are drawn cell by cell."""
    (own, loadings, noise, terms), days = (x.numpy() for x in values.variances), len(counts.data.values)
    demand = (
        np.sqrt(own) * rng.standard_normal((days, len(own))) + rng.standard_normal((days, len(loadings))) @ loadings
    )
    errors = np.sqrt(noise + terms @ counts.law.diagonals) * rng.standard_normal((days, len(noise)))
    return np.maximum(_day_means(counts, values) + (counts.step.day_map @ demand.T).T + errors, 0.0)


def _own_demand(counts: CountLikelihood, centre: Parameters, day: DayLaw, draws: Draws) -> tuple[Floats, Floats]:
    """(days, demand cells) mean and sd of each day's demand given its counts, by Gaussian conditioning."""
    day_map, means = counts.step.day_map, draws.counts
    own, loadings = centre.own.numpy(), centre.loadings.numpy()
    missing, explained = np.isnan(counts.data.values), counts.data.covariates @ centre.day_loadings.numpy()

    def to_demand(pulls: Floats) -> Floats:
        on_demand = day_map.transposed_times(pulls.T).T
        return on_demand * own + on_demand @ loadings.T @ loadings

    residuals = counts.days - means.mean(0) - (day_map @ explained.T).T
    mean = draws.mean.mean(0) + explained + to_demand(day.distances(residuals)[2])
    # What is unknown about the mean demand carries over to a day, less what that day's counts correct.
    some = slice(MOST_REPLICATES)
    unknown = (draws.mean[some] - to_demand(day.covariance.solve((means[some] - means.mean(0)).T).T)).var(0)
    patterns, pattern_of = np.unique(missing, axis=0, return_inverse=True)
    moved, variances = day_map @ loadings.T, []
    for gaps in patterns:
        precision = day.precision(gaps[None], np.ones(1))
        cross = own * day_map.transposed_times(precision @ moved).T
        learnt = own**2 * day_map.quadratic_forms(precision) + (
            loadings * (2 * cross + moved.T @ precision @ moved @ loadings)
        ).sum(0)
        variances.append(np.maximum(centre.unshared.numpy() + (loadings**2).sum(0) - learnt, 0.0) + unknown)
    return mean, np.sqrt(variances)[pattern_of.ravel()]
