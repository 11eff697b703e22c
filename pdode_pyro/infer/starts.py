"""Where a fit begins, and whether fits from different beginnings agree."""

from dataclasses import replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.infer.ensemble import Ensemble, Simulation
from pdode_pyro.infer.outer import Run
from pdode_pyro.infer.svi import bounded
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.equilibrium import Traffic
from pdode_pyro.model.curvature import curvature
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Point, Prior
from pdode_pyro.model.pyro_model import DemandModel
from pdode_pyro.network.problem import Problem

DISAGREEMENT = 0.15  # distance between two fits' means, relative to the demand
RIVAL_SCORE = 0.1  # per counted cell: a start this close to the best explains the counts as well


def empty_roads(traffic: Traffic, data: CountData) -> Simulation:
    """A simulation of next to no demand, whose loading step is the free-flow DAR."""
    shape = len(traffic.paths.pairs), traffic.grid.total
    ensemble = Ensemble(traffic, data.counted, np.zeros((2, shape[0] * shape[1])), probes=0, tolerance=1e-3, iterations=5)
    return ensemble.simulate(DemandDistribution(np.full(shape, 1e-6), np.zeros(shape)))


def prior_level(problem: Problem, data: CountData, empty: Simulation) -> Floats:
    """(pairs, intervals) the historical matrix where it speaks, and elsewhere one flat demand scaled to the counts."""
    shape = empty.demand.mean.shape
    reach = empty.step.mean_map @ np.ones(empty.demand.mean.size)
    if reach.sum() < 1e-6:
        raise InputError("no route passes a counted link within the window. Check the link ids of the counts and od_pairs.csv.")
    flat = max(data.mean[reach > 1e-3].sum(), 1e-3) / reach.sum()
    if problem.historical is None:
        return np.full(shape, flat)
    volume = problem.historical.volume
    # A zero in an old matrix means few trips, not none for ever.
    return np.where(np.isnan(volume), flat, np.maximum(volume, 0.02 * flat))


def first_point(prior: Prior, data: CountData, empty: Simulation, *, biased: bool) -> Point:
    """A loose least-squares fit of the mean counts as if there were no queues. ``biased`` starts the bias wide too."""
    tastes = prior.taste.size
    step = replace(empty.step, day_tilts=None, taste=np.zeros(tastes), taste_map=np.zeros((data.n_cells, tastes)))
    point, model = prior.centre(), DemandModel(prior, step, data, counter_bias=False)
    for _ in range(2):
        tangent = model.tangent(point)
        precision = curvature(model, tangent, mean_variance=float((0.15 * data.mean.mean()) ** 2 + 1))
        for _ in range(4):
            # Gauss-Newton steps, which share a Jacobian since it is the costly part.
            move = np.zeros(prior.size)
            explained = model.step.mean_map @ (tangent.mean * (tangent.to_log_mean @ point.latents[prior.of_mean]))
            misfit = data.mean - model.step.mean_counts(prior.demand(point)) + explained
            move[prior.of_mean] = precision.mean_step(misfit) - point.latents[prior.of_mean]
            point = replace(point, latents=point.latents + 0.5 * bounded(prior, point, move))
    if biased:
        point.scales[np.unique(prior.effect_of[prior.of_bias])[1:]] *= 5
    return point


def scattered(prior: Prior, point: Point, n: int, rng: np.random.Generator) -> list[Point]:
    """Starts for a congested problem. The first lies below the free-flow fit, since counts behind a queue say nothing
    about too much demand; the others alternate above and below, with each pair moved at random."""
    names = [effect.name for effect in prior.effects]
    level, pair = (prior.effect_of == names.index(name) for name in ("level", "pair"))
    points = []
    for k in range(n):
        effects = np.zeros(prior.size)
        effects[level] = np.log(0.85 if k == 0 else 1.1 if k % 2 else 0.65)
        effects[pair] = 0.25 * rng.standard_normal(pair.sum()) * (k > 0)
        points.append(replace(point, latents=point.latents + effects / prior.multipliers(point)))
    return points


def rivals(runs: list[Run], cells: int) -> list[float]:
    """For each run that fits about as well as the best but with clearly other demand, how far away it is."""
    best = min(runs, key=lambda run: run.score)
    mean = best.simulation.demand.mean
    close = [run for run in runs if run.score - best.score < max(RIVAL_SCORE * cells, 5.0)]
    apart = [float(np.linalg.norm(run.simulation.demand.mean - mean) / np.linalg.norm(mean)) for run in close]
    return [distance for distance in apart if distance > DISAGREEMENT]
