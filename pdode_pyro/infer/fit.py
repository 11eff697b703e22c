"""One call from a problem to an estimate, by any method."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from pdode_pyro.errors import InputError
from pdode_pyro.infer import advice
from pdode_pyro.infer.draws import guide_draws
from pdode_pyro.infer.ensemble import Ensemble
from pdode_pyro.infer.links import count_interval, link_flows
from pdode_pyro.infer.minimise import Minimiser
from pdode_pyro.infer.outer import Method
from pdode_pyro.infer.search import search
from pdode_pyro.infer.starts import empty_roads, first_point, prior_level
from pdode_pyro.infer.svi import Variational
from pdode_pyro.io.settings import parse_settings
from pdode_pyro.loading.simulation import ensemble_days, make_traffic
from pdode_pyro.model.curvature import curvature
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Prior
from pdode_pyro.model.pyro_model import DemandModel
from pdode_pyro.network.problem import Problem
from pdode_pyro.results.assemble import make_estimate
from pdode_pyro.results.estimate import Estimate
from pdode_pyro.results.record import FitRecord

METHODS = ("svi", "w2", "l1", "l2", "kl", "bhattacharyya", "deterministic")


@contextmanager
def _threads(cells: int) -> Iterator[None]:
    """Threads only slow small matrices down, and torch has no large ones here."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1 if cells < 1000 else None, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


def fit(problem: Problem, *, progress: Callable[[str], None] | None = None, **settings: object) -> Estimate:
    problem = replace(problem, settings=parse_settings(settings, problem.settings))
    if problem.settings.method not in METHODS:
        raise InputError(f'"{problem.settings.method}" is not a method. Choose one of {", ".join(METHODS)}.')
    data = CountData.of(problem.counts)
    with _threads(data.n_cells):
        return make_estimate(problem, _fit(problem, data, progress or (lambda _: None)))


def _fit(problem: Problem, data: CountData, progress: Callable[[str], None]) -> FitRecord:
    t0 = time.time()
    s = problem.settings
    rng = np.random.default_rng(s.seed)
    traffic = make_traffic(problem.network, problem.paths, problem.grid, theta=s.theta, time_step=s.time_step,
        travel_times=problem.travel_times if s.use_speeds else None)
    empty = empty_roads(traffic, data)
    prior = Prior(problem, data, prior_level(problem, data, empty), s.factors)
    point = first_point(prior, data, empty, biased=s.method == "svi")
    method: Method = Variational(prior, data, s.seed) if s.method == "svi" else Minimiser(s.method, prior, data, s.seed)
    days, size = ensemble_days(problem.paths, problem.grid), prior.n_demand + prior.n_factors
    starts = s.starts or (3 if days >= 64 else 2 if days >= 16 else 1)
    few = 2 * size + 4 if 2 * size + 4 <= days // 2 else days // 4
    def ens(n): return Ensemble.of(traffic, data.counted, n, size, corrected=s.loading == "corrected", rng=rng)
    full = ens(days); rough = ens(max(few, 32)) if days >= 128 else full
    if s.method == "deterministic":
        full = rough = replace(full, normals=np.zeros((2 * max(traffic.timed_days, 1), size)))
    found = search(method, point, rough, full, starts=starts, iterations=s.iterations, rng=rng, progress=progress)
    run = found.best
    flows = link_flows(run.simulation, rng)
    shape = (-1, problem.grid.total)
    md = sd = None
    if s.method == "svi":
        model = DemandModel(prior, run.simulation.step, data); tangent = model.tangent(run.point)
        draws = guide_draws(model, tangent, curvature(model, tangent), 400, rng)
        md, sd = draws.mean.reshape(-1, *prior.shape), draws.sd.reshape(-1, *prior.shape)
    lo, hi = count_interval(flows.mean, flows.variance)
    bad = advice.failures(found)
    return FitRecord(method=s.method, seed=s.seed, demand=run.simulation.demand, mean_draws=md, sd_draws=sd,
        link_mean=flows.mean.reshape(shape), link_sd=np.sqrt(flows.variance).reshape(shape), count_lower=lo.reshape(shape),
        count_upper=hi.reshape(shape), time_mean=flows.time_mean.reshape(shape), time_p95=flows.time_p95.reshape(shape),
        converged=not bad, warnings=bad, history=run.history, timings={"total": time.time() - t0},
        diagnostics={"scales": {e.name: round(x,4) for e, x in zip(prior.effects, run.point.scales)}, "cs": run.point.counter_scales.round(1), "law": prior.law_coefficients(run.point).round(5),
         "others": [(round(r.score), len(r.history), r.status, round(float(np.linalg.norm(r.simulation.demand.mean-run.simulation.demand.mean)/np.linalg.norm(run.simulation.demand.mean)),2)) for r in found.others]})
