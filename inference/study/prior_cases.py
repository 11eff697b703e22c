"""Cases whose true demand is drawn from the model's own prior, for simulation-based calibration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from pyro import poutine

from pdode_pyro.infer.starts import empty_roads
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.simulation import make_traffic, simulate_days
from pdode_pyro.model.builtin import day_to_day, mean_demand
from pdode_pyro.model.counts import CountLikelihood
from pdode_pyro.model.data import CountData
from pdode_pyro.network.problem import Problem
from pdode_pyro.results.tables import demand_table
from pdode_pyro.runtime.isolation import private_pyro
from pdode_pyro.scenarios.grid13 import grid13

LEVEL = 60.0  # vehicles per interval


def drawn_from_prior(
    seed: int, days: int, counters: int, noise: float, travel_times: bool
) -> tuple[Problem, pd.DataFrame]:
    """The 13-node network with no capacity limit, and its true demand.

    The scales, the pooled effects and the variance law are all drawn. The overall level is held, since the prior
    takes it from the counts, and the counters have noise but no bias.
    """
    problem = grid13(seed, days=days, counters=counters, scale=0.1, travel_times=travel_times, truth_days=2).problem
    network = replace(problem.network, capacity=1e3 * problem.network.capacity, storage=1e3 * problem.network.storage)
    rng = np.random.default_rng([seed, 7])
    traffic = make_traffic(network, problem.paths, problem.grid, theta=problem.settings.theta)
    data = CountData.of(problem.counts)
    counts = CountLikelihood.of(problem, data, np.full((3, problem.grid.total), LEVEL), empty_roads(traffic, data).step)
    with private_pyro(int(rng.integers(2**31))):
        mean = poutine.condition(mean_demand, {"level": torch.zeros((), dtype=torch.float64)})(counts)
        sd, loadings = day_to_day(counts, mean)
    demand = DemandDistribution(mean.numpy(), (sd**2 + (loadings**2).sum(0)).sqrt().numpy(), loadings.numpy())
    flows = simulate_days(
        network, problem.paths, problem.grid, demand, days=days, theta=problem.settings.theta, seed=seed + 1
    )
    flow = flows.inflow[:, problem.counts.links]
    counts = np.maximum(np.round(flow + np.sqrt(np.minimum(flow, noise)) * rng.standard_normal(flow.shape)), 0.0)
    truth = demand_table(list(problem.paths.pairs), problem.grid.labels, {"mean": demand.mean, "sd": demand.sd})
    return replace(problem, network=network, counts=replace(problem.counts, values=counts)), truth
