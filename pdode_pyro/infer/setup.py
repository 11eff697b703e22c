"""What every method starts from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from pdode_pyro.infer.ensemble import Ensembles
from pdode_pyro.infer.starts import empty_roads, first_point, prior_level
from pdode_pyro.loading.simulation import make_traffic
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Point, Prior
from pdode_pyro.network.problem import Problem


@dataclass(frozen=True, eq=False)
class Setup:
    """Attributes:
    point: a loose fit of the mean counts on empty roads.
    """

    problem: Problem
    data: CountData
    prior: Prior
    ensembles: Ensembles
    point: Point

    @classmethod
    def of(cls, problem: Problem, rng: np.random.Generator) -> "Setup":
        settings, data = problem.settings, CountData.of(problem.counts)
        traffic = make_traffic(
            problem.network,
            problem.paths,
            problem.grid,
            theta=settings.theta,
            time_step=settings.time_step,
            travel_times=problem.travel_times if settings.use_speeds else None,
        )
        empty = empty_roads(traffic, data)
        prior = Prior(problem, data, prior_level(problem, data, empty), settings.factors)
        size = prior.n_demand + prior.n_factors
        ensembles = Ensembles.of(traffic, data.counted, size, corrected=settings.loading == "corrected", rng=rng)
        if settings.method == "deterministic":
            ensembles = ensembles.mean_day_only()
        return cls(problem, data, prior, ensembles, first_point(prior, data, empty))


@contextmanager
def suitable_threads(problem: Problem) -> Iterator[None]:
    """Threads only slow small matrices down, and torch has no large ones here."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1 if problem.counts.values[0].size < 600 else None, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
