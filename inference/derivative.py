"""The loading step of SR-41 under congestion, against central differences along random directions."""

import argparse
import time
from dataclasses import replace

import numpy as np
from loader_speed import read_case
from scipy import sparse

from pdode_pyro.loading.conditions import Conditions
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.equilibrium import Equilibrium, equilibrate
from pdode_pyro.loading.simulation import balanced_normals, make_traffic
from pdode_pyro.loading.step import CountedCells, linearise

NUDGE = 0.002  # the sd of a direction, relative to each demand, capacity or free-flow time


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--load", type=float, default=0.65, help="share of the source demand (default 0.65)")
    command.add_argument("--heed", type=float, default=0.0, help="the weight of a delay in route choice (default 0)")
    command.add_argument("--directions", type=int, default=3, help="of each kind (default 3)")
    options, case, rng = command.parse_args(), read_case(), np.random.default_rng(0)
    problem, paths = case.problem, case.paths
    network, intervals, links = problem.network, problem.grid.total, problem.network.n_links
    mean = options.load * np.add.reduceat(case.flows, paths.first_of_pair)
    demand, normals = DemandDistribution(mean, mean / 10), balanced_normals(2, mean.size, rng)
    traffic = make_traffic(network, paths, problem.grid, theta=problem.settings.theta)
    basis = sparse.csc_array(sparse.kron(paths.incidence(links), np.ones((intervals, 1))))
    # Links in a row with exactly equal capacities have no derivative in them.
    capacity = rng.normal(0, 0.03, links)
    here = Conditions(basis, np.zeros(links), options.heed, paths.access_shares, capacity, 0.0, np.zeros(links))
    counted = CountedCells(problem.counts.links, np.arange(len(problem.counts.links) * intervals))

    def settle(demand: DemandDistribution, conditions: Conditions, cost: np.ndarray | None = None) -> Equilibrium:
        return equilibrate(conditions.on(traffic), demand.days(normals), cost, tolerance=1e-6, iterations=40)

    found = settle(demand, here, settle(demand, here).cost)
    flows = mean[paths.pair] * found.shares
    delay = (flows * found.loading.path_time.mean(0)).sum() / (flows * traffic.free_cost).sum() - 1
    began = time.process_time()
    steps = [linearise(here.on(traffic), found, demand, counted, probes=n, conditions=here) for n in (2, 0)]
    seconds = time.process_time() - began
    print(f"Queues add {delay:.0%} to travel time, at a gap of {found.gap:.0e}. Both steps took {seconds:.0f} s.")
    print("| Direction | Error of the step | Of the plain DAR |\n| --- | --- | --- |")
    for name, size in {"mean": mean, "capacity": np.ones(links), "weights": network.free_time}.items():
        changes, predicted = [], []
        for _ in range(options.directions):
            move, counts = NUDGE * size * rng.standard_normal(size.shape), []
            for sign in (-1, 1):
                other = replace(demand, mean=mean + sign * move) if name == "mean" else demand
                there = here if name == "mean" else replace(here, **{name: getattr(here, name) + sign * move})
                counts.append(counted.pick(settle(other, there, found.cost).loading.inflow).mean(0))
            changes.append((counts[1] - counts[0]) / 2)
            predicted.append([step.by_demand(other) + step.by_supply(there.supply) for step in steps])
        errors = np.linalg.norm(np.swapaxes(predicted, 0, 1) - np.array(changes), axis=(1, 2)) / np.linalg.norm(changes)
        print(f"| {name} | {errors[0]:.1%} | {errors[1]:.0%} |", flush=True)


if __name__ == "__main__":
    main()
