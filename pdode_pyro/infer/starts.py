"""Where a fit begins, and whether fits from different beginnings agree."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.infer.ensemble import Ensemble, Simulation
from pdode_pyro.infer.scout import TOLERANCES, Scout
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.equilibrium import Traffic
from pdode_pyro.loading.routes import with_attractive_routes
from pdode_pyro.loading.static import assign
from pdode_pyro.loading.step import Tastes, link_ratios
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Point, Prior
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.problem import Problem
from pdode_pyro.network.timegrid import TimeGrid


def free_ratios(traffic: Traffic) -> sparse.csc_array:
    """(links × intervals, demand cells) the DAR of the empty network."""
    nothing = np.zeros((len(traffic.paths.pairs), traffic.grid.total))
    return link_ratios(traffic, traffic.choice.shares(traffic.paths, traffic.free_cost), nothing)


def explicable(counts: Observations, ratios: sparse.csc_array, grid: TimeGrid) -> Observations:
    """The counts without those of the warm-up that include trips from before it, which no demand stands for."""
    reach = (ratios @ np.ones(ratios.shape[1])).reshape(-1, grid.total)[counts.links]
    early = (reach < 0.995 * reach.max(1, keepdims=True)) & (np.arange(grid.total) < grid.warmup)
    early &= np.isfinite(counts.values[..., grid.warmup :]).sum((0, 2))[:, None] > 0
    return replace(counts, values=np.where(early, np.nan, counts.values))


def empty_roads(traffic: Traffic, data: CountData, ratios: sparse.csc_array | None = None) -> Simulation:
    """A simulation of next to no demand, whose loading step is the free-flow DAR."""
    shape = len(traffic.paths.pairs), traffic.grid.total
    nothing, ratios = np.full(shape, 1e-6), free_ratios(traffic) if ratios is None else ratios
    ensemble = Ensemble(traffic, data.counted, ratios, np.zeros((2, nothing.size)), 0, tolerance=1e-3, iterations=5)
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


def first_point(prior: Prior, data: CountData, empty: Simulation, rounds: int) -> Point:
    """A loose fit of the mean counts as if there were no queues."""
    point, objective = prior.centre(), Scout(prior, data, TOLERANCES[0]).objective(empty)
    for _ in range(rounds):
        point = objective.improve(point)[0]
    return point


@dataclass(frozen=True, eq=False)
class Beginning:
    """A problem with all its routes, a simulation of its empty roads, and a loose fit without queues."""

    problem: Problem
    data: CountData
    empty: Simulation
    prior: Prior
    point: Point

    @classmethod
    def of(
        cls, problem: Problem, traffic: Traffic, weights: Floats, rebuild: Callable[[Problem], Traffic] | None
    ) -> "Beginning":
        """Given ``rebuild``, which makes the traffic of a problem, routes are added around the queues.

        Counts on a detour would otherwise be explained by more demand on the pairs whose usual route it is. So the
        routes and the fit take turns, beginning with the routes for the centre of the prior.
        """
        ratios = free_ratios(traffic)
        data = replace(CountData.of(explicable(problem.counts, ratios, problem.grid)), weights=weights)
        empty = empty_roads(traffic, data, ratios)
        demand, found = prior_level(problem, data, empty), None
        for _ in range(2):
            paths = with_attractive_routes(traffic, demand, problem.settings.extra_paths) if rebuild else traffic.paths
            if rebuild and paths is not traffic.paths:
                wider = replace(problem, paths=paths)
                roads = empty_roads(rebuild(wider), data)
                found = cls._fitted(wider, data, roads, _detoured(roads, demand), rounds=1)
            elif found is None or found.problem is not problem:
                found = cls._fitted(problem, data, empty, empty, rounds=2)
            demand = found.prior.demand(found.point).mean
        assert found is not None
        return found

    @classmethod
    def _fitted(
        cls, problem: Problem, data: CountData, empty: Simulation, roads: Simulation, rounds: int
    ) -> "Beginning":
        prior = Prior(problem, data, prior_level(problem, data, roads), problem.settings.factors)
        return cls(problem, data, empty, prior, first_point(prior, data, roads, rounds))


def _detoured(empty: Simulation, demand: Floats) -> Simulation:
    """Empty roads, with the route shares of a static assignment of (pairs, intervals) ``demand``."""
    traffic = empty.ensemble.traffic
    delay = (
        assign(traffic.network, traffic.paths, traffic.choice, demand / traffic.grid.interval).cost - traffic.free_cost
    )
    return empty.ensemble.simulate(empty.demand, Tastes(sparse.csc_array(delay.reshape(-1, 1)), np.ones(1)))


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
