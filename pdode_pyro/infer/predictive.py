"""What the posterior says about the observed days: their likelihood, their replicates, and their own demand."""

import numpy as np
from scipy.special import ndtri

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.draws import Draws
from pdode_pyro.model.counts import CountLikelihood, Parameters
from pdode_pyro.model.covariance import DayLaw
from pdode_pyro.results.record import BayesianRecord

# Draws with replicated counts: enough for a quantile, and few enough for the size of the result.
FEWEST_REPLICATES, MOST_REPLICATES, MOST_REPLICATED_VALUES = 20, 200, 2_000_000


def replicates_of(values: int) -> int:
    """How many draws get replicates of so many observed values."""
    return int(np.clip(MOST_REPLICATED_VALUES // values, FEWEST_REPLICATES, MOST_REPLICATES))


def bayesian_record(
    counts: CountLikelihood, centre: Parameters, draws: Draws, prior: tuple[Floats, Floats], rng: np.random.Generator
) -> BayesianRecord:
    """Draws without variances of their own share the covariance of ``centre``. ``prior`` is from `prior_draws`."""
    data, means, shape = counts.data, draws.counts, tuple(counts.mean.shape)
    day = counts.law.at(*(x.numpy() for x in centre.variances))
    white = rng.standard_normal((min(replicates_of(data.values.size), len(means)), *data.values.shape))
    if draws.variances:
        densities = []
        for k, variances in enumerate(draws.variances):
            own = counts.law.at(*(x.numpy() for x in variances))
            densities.append(own.score(counts.days - means[k])[0])
            white[k : k + 1] = white[k : k + 1] @ own.covariance.lower.T
        swings, log_likelihood = white, np.array(densities)
    else:
        swings = (white.reshape(-1, data.n_cells) @ day.covariance.lower.T).reshape(white.shape)
        log_likelihood = day.densities(counts.days, means)
    predicted = np.full((*white.shape[:2], counts.counters * shape[1]), np.nan, np.float32)
    predicted[..., data.counted.cells] = means[: len(white), None] + swings + np.nan_to_num(data.values - counts.days)

    day_mean, day_sd = _own_demand(counts, centre, day, draws)
    return BayesianRecord(
        prior_mean=prior[0].reshape(-1, *shape).astype(np.float32),
        prior_sd=prior[1].reshape(-1, *shape).astype(np.float32),
        predicted=predicted.reshape(*white.shape[:2], -1, shape[1]),
        log_likelihood=log_likelihood,
        day_mean=np.maximum(day_mean, 0.0).reshape(-1, *shape),
        day_lower=np.maximum(day_mean - ndtri(0.95) * day_sd, 0.0).reshape(-1, *shape),
        day_upper=np.maximum(day_mean + ndtri(0.95) * day_sd, 0.0).reshape(-1, *shape),
        factor_sd=draws.sites.get("factor_sd", np.empty((len(means), 0))),
    )


def _own_demand(counts: CountLikelihood, centre: Parameters, day: DayLaw, draws: Draws) -> tuple[Floats, Floats]:
    """(days, demand cells) mean and sd of each day's demand given its counts, by Gaussian conditioning."""
    day_map, means = counts.step.day_map, draws.counts
    own, loadings = centre.own.numpy(), centre.loadings.numpy()
    missing = np.isnan(counts.data.values)

    def to_demand(pulls: Floats) -> Floats:
        on_demand = day_map.transposed_times(pulls.T).T
        return on_demand * own + on_demand @ loadings.T @ loadings

    mean = draws.mean.mean(0) + to_demand(day.score(counts.days - means.mean(0))[1])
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
        variances.append(np.maximum(centre.sd.numpy() ** 2 - learnt, 0.0) + unknown)
    return mean, np.sqrt(variances)[pattern_of.ravel()]
