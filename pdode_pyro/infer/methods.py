"""Each method from a `Setup` to an `Outcome`."""

from dataclasses import replace
from functools import partial

import numpy as np

from pdode_pyro.errors import InputError
from pdode_pyro.infer import advice
from pdode_pyro.infer.draws import centred, exact_draws, guide_draws, informed_share
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.infer.linearisation_error import refit_shifts
from pdode_pyro.infer.minimise import Minimiser
from pdode_pyro.infer.nuts import CHAINS, sample_chains
from pdode_pyro.infer.outcome import Outcome
from pdode_pyro.infer.outer import Estimator
from pdode_pyro.infer.paper import published_algorithm
from pdode_pyro.infer.pareto import log_ratios
from pdode_pyro.infer.predictive import bayesian_record
from pdode_pyro.infer.search import search
from pdode_pyro.infer.setup import Progress, Setup
from pdode_pyro.infer.svi import Variational
from pdode_pyro.infer.tasks import side_by_side
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.model.curvature import DenseCurvature, curvature
from pdode_pyro.model.priors import Point
from pdode_pyro.model.pyro_model import DemandModel
from pdode_pyro.model.tangent import MOST_DENSE_LATENTS, is_small


def _search(method: Estimator, setup: Setup, progress: Progress) -> tuple[Point, Outcome]:
    iterations = setup.problem.settings.iterations
    found = search(method, setup.scouts, setup.ensembles, iterations, progress, setup.checkpoint)
    prior, point = setup.prior, found.best.point
    return point, Outcome(
        simulation=found.best.simulation,
        noise=prior.noise(point),
        counter_misfit=point.counter_scales,
        failures=advice.failures(found),
        history=found.best.history,
        diagnostics={
            "starts": found.starts,
            "scales": {effect.name: scale for effect, scale in zip(prior.effects, point.scales, strict=True)},
            "variance_law": dict(zip(prior.law, prior.law_coefficients(point), strict=True)),
        },
    )


def fit_guide(setup: Setup, progress: Progress) -> tuple[DemandModel, Point, Outcome]:
    """SVI, and the model with its final loading step."""
    point, outcome = _search(Variational(setup.prior, setup.data, setup.problem.settings.seed), setup, progress)
    return (
        DemandModel(setup.prior, outcome.simulation.step, setup.data, counter_scales=point.counter_scales),
        point,
        outcome,
    )


def by_svi(setup: Setup, rng: np.random.Generator, progress: Progress) -> Outcome:
    model, point, outcome = fit_guide(setup, progress)
    progress("Drawing from the guide")
    tangent, simulation, prior = model.tangent(point), outcome.simulation, setup.prior
    precision, shifts = curvature(model, tangent), None
    if model.step.sd_map is not None and not simulation.ensemble.traffic.timed_days:
        shifts = refit_shifts(model, point, precision, simulation, rng)
    n = setup.problem.settings.draws or (1000 if prior.n_demand <= 2000 else 400 if prior.n_demand <= 10_000 else 120)
    draws = guide_draws(model, tangent, precision, n + n % 2, rng, shifts)
    record = bayesian_record(model, point, draws, rng)
    record = replace(record, guide_log_ratios=log_ratios(model, point, precision, min(n, 400), rng))
    return replace(outcome, draws=draws, informed=informed_share(tangent, draws), bayesian=record)


def by_nuts(setup: Setup, rng: np.random.Generator, progress: Progress) -> Outcome:
    if not is_small(setup.prior):
        raise InputError(
            f"NUTS is for small problems, up to {MOST_DENSE_LATENTS:,} latents, and this one has {setup.prior.size:,}. "
            "Use the method svi, or a shorter window and fewer OD pairs."
        )
    model, point, outcome = fit_guide(setup, progress)
    tangent = model.tangent(point)
    precision = curvature(model, tangent)
    assert isinstance(precision, DenseCurvature)
    per_chain = max((setup.problem.settings.draws or 800) // CHAINS, 4)
    latents, diverging = sample_chains(model, point, precision, per_chain, rng, progress)
    draws = exact_draws(model, [replace(point, latents=row) for row in latents])
    centre = setup.prior.demand(point)
    mean, sd = (values.mean(0).reshape(setup.prior.shape) for values in (draws.mean, draws.sd))
    demand = DemandDistribution(mean, sd, None if centre.loadings is None else centre.loadings * sd / centre.sd)
    return replace(
        outcome,
        simulation=outcome.simulation.ensemble.simulate(demand, outcome.simulation.tastes, outcome.simulation),
        step=model.step,
        draws=draws,
        informed=informed_share(tangent, draws),
        failures=[*outcome.failures, *advice.chain_failures(np.hstack([draws.mean, draws.sd]), CHAINS, diverging)],
        bayesian=replace(bayesian_record(model, point, draws, rng), chains=CHAINS, diverging=diverging),
    )


def by_distance(setup: Setup, rng: np.random.Generator, progress: Progress) -> Outcome:
    settings = setup.problem.settings
    if settings.optimizer != "lbfgs":
        return published_algorithm(setup, rng, progress)
    method = Minimiser(settings.method, setup.prior, setup.data, settings.seed)
    point, outcome = _search(method, setup, progress)
    if not settings.bootstrap:
        return outcome
    progress(f"Refitting {settings.bootstrap} bootstrap replicates")
    objective = method.objective(outcome.simulation, point)
    seeds = np.random.SeedSequence(settings.seed).spawn(settings.bootstrap)
    size = -(-len(seeds) // setup.executor.workers)
    shares = [seeds[first : first + size] for first in range(0, len(seeds), size)]
    refit = partial(_replicates, method, outcome.simulation, point)
    parts = side_by_side(setup.executor, refit, shares, [setup.prior, setup.data, outcome.simulation])
    points = [replicate for part in parts for replicate in part]
    draws = centred(exact_draws(objective.model, points), exact_draws(objective.model, [point]))
    return replace(outcome, draws=draws, informed=informed_share(objective.model.tangent(point), draws))


def _replicates(
    method: Minimiser, simulation: Simulation, point: Point, seeds: list[np.random.SeedSequence]
) -> list[Point]:
    """One worker's share of the bootstrap. It has an objective of its own, since resampling changes that."""
    return method.objective(simulation, point).replicate(point, seeds)


DISTANCES = ("w2", "l1", "l2", "kl", "bhattacharyya", "deterministic")
METHODS = {"svi": by_svi, "nuts": by_nuts} | dict.fromkeys(DISTANCES, by_distance)
