"""Where a fit begins, and whether fits from different beginnings agree."""

from dataclasses import replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.infer.ensemble import Ensemble, Simulation
from pdode_pyro.infer.scout import TOLERANCES, Scout
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.equilibrium import Traffic
from pdode_pyro.loading.step import link_ratios
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Point, Prior
from pdode_pyro.network.problem import Problem


def empty_roads(traffic: Traffic, data: CountData) -> Simulation:
    """A simulation of next to no demand, whose loading step is the free-flow DAR."""
    shape = len(traffic.paths.pairs), traffic.grid.total
    nothing = np.full(shape, 1e-6)
    free_ratios = link_ratios(traffic, traffic.choice.shares(traffic.paths, traffic.free_cost), nothing)
    ensemble = Ensemble(
        traffic, data.counted, free_ratios, np.zeros((2, nothing.size)), 0, tolerance=1e-3, iterations=5
    )
    return ensemble.simulate(DemandDistribution(nothing, np.zeros(shape)))


def prior_level(problem: Problem, data: CountData, empty: Simulation) -> Floats:
    """(pairs, intervals) the historical matrix where it speaks, and elsewhere one flat demand scaled to the counts."""
    shape = empty.demand.mean.shape
    reach = empty.step.mean_map @ np.ones(empty.demand.mean.size)
    if reach.sum() < 1e-6:
        raise InputError(
            "no route passes a counted link within the window. Check the link ids of the counts and od_pairs.csv."
        )
    flat = max(data.mean[reach > 1e-3].sum(), 1e-3) / reach.sum()
    if problem.historical is None:
        return np.full(shape, flat)
    volume = problem.historical.volume
    # A zero in an old matrix means few trips, not none for ever.
    return np.where(np.isnan(volume), flat, np.maximum(volume, 0.02 * flat))


def first_point(prior: Prior, data: CountData, empty: Simulation) -> Point:
    """A loose fit of the mean counts as if there were no queues."""
    point, objective = prior.centre(), Scout(prior, data, TOLERANCES[0]).objective(empty)
    for _ in range(2):
        point = objective.improve(point)[0]
    return point


def scattered(prior: Prior, point: Point, n: int, rng: np.random.Generator) -> list[Point]:
    """Starts for a congested problem: the free-flow fit, and then the same time profile with the pairs drawn anew."""
    names = np.array([effect.name for effect in prior.effects])[prior.effect_of]
    points, total, pair = [point], np.exp(prior.log_mean(point)).sum(), names == "pair"
    draw = np.zeros(pair.sum())
    for k in range(1, n):
        # First all pairs alike; then mirrored draws, so that a pair that starts high in one begins low in the next.
        draw = -draw if k % 2 else rng.standard_normal(len(draw))
        latents = np.where(names == "time", point.latents, 0.0)
        latents[pair] = 0.7 * draw
        start = replace(point, latents=latents)
        # Counts behind a queue understate demand, so some starts lie above the free-flow fit.
        wanted = total * (1.25 if k % 4 in (0, 1) else 1.0)
        latents[names == "level"] = np.log(wanted / np.exp(prior.log_mean(start)).sum()) / point.scales[0]
        points.append(start)
    return points
