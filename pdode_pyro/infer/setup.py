"""What every method starts from."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from pdode_pyro.infer.capacity import relieved_network
from pdode_pyro.infer.ensemble import Ensembles
from pdode_pyro.infer.outer import Run
from pdode_pyro.infer.search import explore
from pdode_pyro.infer.starts import empty_roads, first_point, prior_level
from pdode_pyro.loading.equilibrium import Traffic
from pdode_pyro.loading.simulation import make_traffic
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Prior
from pdode_pyro.network.graph import Network
from pdode_pyro.network.problem import Problem


@dataclass(frozen=True, eq=False)
class Setup:
    """Attributes:
    scouts: robust least-squares fits of the mean counts, best first. The paper's algorithm has none.
    cautions: what had to be changed to fit the counts.
    """

    problem: Problem
    data: CountData
    prior: Prior
    ensembles: Ensembles
    scouts: list[Run]
    cautions: list[str]

    @classmethod
    def of(
        cls, problem: Problem, rng: np.random.Generator, progress: Callable[[str], None] = lambda _: None
    ) -> "Setup":
        settings, data = problem.settings, CountData.of(problem.counts)
        traffic = _traffic(problem, problem.network)
        empty = empty_roads(traffic, data)
        prior = Prior(problem, data, prior_level(problem, data, empty), settings.factors)
        size = prior.n_demand + prior.n_factors
        ensembles = Ensembles.of(empty.ensemble, size, corrected=settings.loading == "corrected", rng=rng)
        if settings.method == "deterministic":
            ensembles = ensembles.mean_day_only()
        if settings.optimizer != "lbfgs":
            return cls(problem, data, prior, ensembles, [], [])
        point, cautions = first_point(prior, data, empty), []
        scouts = explore(prior, data, point, ensembles, settings.starts, rng, progress)
        if not settings.keep_capacities and (relief := relieved_network(prior, data, empty, scouts[0])):
            ensembles, cautions = ensembles.on(_traffic(problem, relief[0])), [relief[1]]
            scouts = explore(prior, data, point, ensembles, settings.starts or 1, rng, progress)
        return cls(problem, data, prior, ensembles, scouts, cautions)


def _traffic(problem: Problem, network: Network) -> Traffic:
    settings = problem.settings
    return make_traffic(
        network,
        problem.paths,
        problem.grid,
        theta=settings.theta,
        time_step=settings.time_step,
        travel_times=problem.travel_times if settings.use_speeds else None,
    )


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
