"""The paper's SR-41 experiment: means from Uniform(0, 5), sds from Uniform(0, 1), 10 days, no prior."""

import argparse
import time
from dataclasses import replace

import numpy as np
from study.jobs import data_folder

import pdode_pyro as pdode
from pdode_pyro.loading.demand import DemandDistribution, after_cut
from pdode_pyro.loading.simulation import simulate_days
from pdode_pyro.results.accuracy import r_squared

DAYS = 10


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--methods", default="svi,w2,deterministic")
    methods = command.parse_args().methods.split(",")
    problem = pdode.read_problem(data_folder() / "sr41")
    settings, counted, shape = problem.settings, problem.counts.links, (len(problem.paths.pairs), problem.grid.total)

    def inflow(demand: DemandDistribution, days: int) -> np.ndarray:
        supply = problem.network, problem.paths, problem.grid
        made = simulate_days(*supply, demand, days=days, theta=settings.theta, seed=0, extra_paths=settings.extra_paths)
        print(f"Simulated: {made.finished_share:.0%} of trips finish, equilibrium gap {made.gap:.1%}")
        return made.inflow

    rng = np.random.default_rng(0)
    days = inflow(DemandDistribution(*after_cut(rng.uniform(0, 5, shape), rng.uniform(0, 1, shape))), 2 * DAYS)
    problem, truth = replace(problem, counts=replace(problem.counts, values=days[:DAYS, counted])), days[DAYS:].mean(0)

    def report(name: str, flows: np.ndarray, note: str = "") -> None:
        scores = (r_squared(truth[links].ravel(), flows[links].ravel()) for links in (counted, slice(None)))
        print("{}: R² {:.3f} on counted links and {:.3f} on all. {}".format(name, *scores, note), flush=True)

    # Uniform demand flatters any method: one number for every pair is nearly right. This is the true one.
    report("Flat demand", inflow(DemandDistribution(np.full(shape, 2.5), np.zeros(shape)), 2).mean(0))
    for method in methods:
        began, estimate = time.perf_counter(), pdode.fit(problem, method=method)
        finished = estimate.run["diagnostics"]["finished_share"]
        note = f"{time.perf_counter() - began:.0f} s, converged {estimate.converged}, {finished:.0%} of trips finish."
        report(method, estimate.groups["links"]["mean"].values, " ".join([note, *estimate.warnings]))


if __name__ == "__main__":
    main()
