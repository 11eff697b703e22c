"""Each method from a `Setup` to an `Outcome`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyro
import torch

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.infer import advice
from pdode_pyro.infer.draws import Draws, centred, guide_batches, informed_share, means_of, prior_draws, straightened
from pdode_pyro.infer.engines.descent import Descent
from pdode_pyro.infer.engines.minimise import Minimiser
from pdode_pyro.infer.engines.nuts import CHAINS, sample_chains
from pdode_pyro.infer.engines.own_guide import Guide, fit_own_guide
from pdode_pyro.infer.engines.svi import Elbo, Variational
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.infer.outcome import Outcome
from pdode_pyro.infer.outer import Point
from pdode_pyro.infer.overload import within_capacity
from pdode_pyro.infer.paper import published_algorithm
from pdode_pyro.infer.predictive import bayesian_record, replicates_of
from pdode_pyro.infer.scoring import DayScores
from pdode_pyro.infer.search import Search, search
from pdode_pyro.infer.setup import Setup
from pdode_pyro.infer.validation import cross_validate
from pdode_pyro.model.counts import CountLikelihood, Parameters
from pdode_pyro.model.covariance import DAY_TERMS
from pdode_pyro.model.day_effects import log_factors
from pdode_pyro.model.information import MOST_DENSE_LATENTS
from pdode_pyro.model.overrides import Overriding
from pdode_pyro.results.record import Effects
from pdode_pyro.runtime.isolation import private_pyro
from pdode_pyro.runtime.progress import REFINED, Progress, Step
from pdode_pyro.runtime.tasks import side_by_side

NUTS_DRAWS = 800
# Draws of the guide: enough for a 5% quantile, and beyond that as many as cost little beside the fit.
FEWEST_DRAWS, MOST_DRAWS, DRAWN_CELLS = 160, 1000, 2_000_000


def _search(method: Variational | Minimiser, setup: Setup, progress: Progress) -> Search:
    return search(method, setup.starts, setup.ensembles, setup.problem.settings.iterations, progress, setup.checkpoint)


def _outcome(setup: Setup, objective: Descent, found: Search) -> Outcome:
    """Of the location itself. ``objective`` is left prepared there."""
    point = found.best.point
    objective.prepare(point)
    held_out = cross_validate(setup, objective, point)
    sites = objective.model.sites_at(point.latents)
    numbers = {name: float(value) for name, value in sites.items() if value.dim() == 0}
    values = objective.metric.jacobian.values
    terms, of_flow = values.day_terms.numpy(), np.isin(DAY_TERMS, ("timing", "route_choice"))
    return Outcome(
        simulation=found.best.simulation,
        model=objective.model,
        noise=values.noise.numpy() + (terms * ~of_flow) @ objective.law.unsimulated(),
        whole_vehicles=terms[of_flow],
        location=Draws.of(objective.model, [point.latents[None]]),
        counter_misfit=point.counter_misfit,
        held_out=held_out,
        failures=advice.failures(found),
        found=found,
        history=found.best.history,
        diagnostics={
            "starts": found.starts,
            "scales": {name.removesuffix("_scale"): x for name, x in numbers.items() if name.endswith("_scale")},
            "parameters": {name: x for name, x in numbers.items() if not name.endswith("_scale")},
        },
    )


def _from_latents(
    setup: Setup,
    outcome: Outcome,
    elbo: Elbo,
    batches: Iterable[Floats],
    rng: np.random.Generator,
    location: Floats | None = None,
) -> tuple[Outcome, Floats]:
    """The outcome at the posterior mean, which for a log-normal pair that the counts miss lies above its median.

    Also the log joint density of the first draws. ``location`` is that of the default guide, if the draws are from it.
    """
    counts, centre, grid = elbo.model.counts, elbo.metric.jacobian.values, setup.problem.grid
    # The default guide is fitted to the expansion in the variances. Beyond it, a log-normal error that the counts
    # rule out is drawn large now and then, and those few draws would make up most of a leave-one-out score.
    every, in_window = np.arange(counts.data.n_cells), counts.data.counted.cells % grid.total >= grid.warmup
    reported = DayScores(counts, centre, every[in_window], exact=location is None)
    fitted = DayScores(counts, centre, every, exact=True)
    correction = (
        None if location is None else partial(straightened, elbo.metric.jacobian, location, setup.target.of_spread)
    )
    draws = Draws.of(elbo.model, batches, correction, reported, replicates_of(counts.data.values.size))
    draws = replace(draws, mean=within_capacity(outcome.simulation, draws.mean))
    traffic = elbo.model.summary(centre, draws.mean.mean(0), draws.sd.mean(0), draws.supply.mean(0))
    before = prior_draws(elbo.model, rng)
    outcome = replace(
        outcome,
        simulation=outcome.simulation.ensemble.simulate(*traffic, outcome.simulation),
        draws=draws,
        informed=informed_share(means_of(before), draws.mean, sampled=counts.data.sample is not None),
        bayesian=replace(
            bayesian_record(counts, reported, centre, draws, before, rng), effects=_effects(counts, draws)
        ),
        day_weights=None if counts.law.tails is None else torch.minimum(*fitted.weighed(centre)[1:3]).numpy(),
    )
    first = Parameters(*map(torch.stack, zip(*draws.first, strict=True)))
    return outcome, fitted(first) @ counts.day_weights + draws.log_prior[: len(draws.first)]


def _effects(counts: CountLikelihood, draws: Draws) -> Effects | None:
    if (days := counts.data.days) is None:
        return None
    given = {name: torch.from_numpy(x).double() for name, x in draws.sites.items() if name.startswith("day_effect")}
    given = {name: x[:, None] for name, x in given.items()}
    with private_pyro(0), pyro.condition(data=given), Overriding(counts.priors):
        factors = log_factors(days, counts.design)
    return Effects(days, factors.expand(len(draws.mean), 1, *factors.shape[-3:])[:, 0].float().numpy())


def _guide_draws(setup: Setup) -> int:
    usual = int(np.clip(DRAWN_CELLS // setup.empty.demand.mean.size, FEWEST_DRAWS, MOST_DRAWS))
    return setup.problem.settings.draws or usual


def by_svi(setup: Setup, rng: np.random.Generator, progress: Progress) -> Outcome:
    method = Variational(setup.target, setup.problem.settings.seed)
    found = _search(method, setup, progress)
    progress(Step("Drawing from the guide", REFINED))
    elbo, location, densities = method.objective(found.best.simulation), found.best.point.latents, []
    usable: list[bool] = []
    outcome = _outcome(setup, elbo, found)

    def batches() -> Iterator[Floats]:
        for offsets in guide_batches(elbo.metric, elbo.bending(), location, _guide_draws(setup), rng):
            densities.append(offsets.log_density)
            usable.extend(offsets.usable)
            yield location + offsets.latents

    outcome, joint = _from_latents(setup, outcome, elbo, batches(), rng, location)
    assert outcome.bayesian is not None
    ratios = joint - np.concatenate(densities)[: len(joint)]
    return replace(
        outcome,
        failures=[*outcome.failures, *advice.guide_failures(np.array(usable))],
        bayesian=replace(outcome.bayesian, guide_log_ratios=ratios - ratios.max()),
    )


def by_own_guide(guide: Guide, setup: Setup, rng: np.random.Generator, progress: Progress) -> Outcome:
    method = Variational(setup.target, setup.problem.settings.seed)
    found = _search(method, setup, progress)
    run, latents = fit_own_guide(setup.target, guide, found.best, _guide_draws(setup), method.seed, progress)
    elbo = method.objective(run.simulation)
    outcome = _outcome(setup, elbo, replace(found, best=replace(run, status="converged")))
    outcome = replace(outcome, failures=[*outcome.failures, *advice.own_guide_failures(run)])
    return _from_latents(setup, outcome, elbo, [latents], rng)[0]


def by_nuts(setup: Setup, rng: np.random.Generator, progress: Progress) -> Outcome:
    if (size := setup.target.model.size) > MOST_DENSE_LATENTS:
        raise InputError(
            f"NUTS is for small problems, up to {MOST_DENSE_LATENTS:,} latents, and this one has {size:,}. "
            "Use the method svi, or a shorter window and fewer OD pairs."
        )
    method = Variational(setup.target, setup.problem.settings.seed)
    found = _search(method, setup, lambda text: progress(str(text)))  # beside the chains, this is no share of the time
    elbo = method.objective(found.best.simulation)
    outcome = _outcome(setup, elbo, found)
    per_chain = max((setup.problem.settings.draws or NUTS_DRAWS) // CHAINS, 4)  # split R-hat needs four
    latents, diverging = sample_chains(elbo, found.best.point.latents, per_chain, rng, progress)
    outcome = _from_latents(setup, outcome, elbo, [latents], rng)[0]
    draws = outcome.draws
    assert outcome.bayesian is not None and draws is not None
    return replace(
        outcome,
        failures=[*outcome.failures, *advice.chain_failures(np.hstack([draws.mean, draws.sd]), CHAINS, diverging)],
        bayesian=replace(outcome.bayesian, chains=CHAINS, diverging=diverging),
    )


def by_distance(setup: Setup, rng: np.random.Generator, progress: Progress) -> Outcome:
    settings = setup.problem.settings
    if settings.optimizer != "lbfgs":
        return published_algorithm(setup, rng, progress)
    method = Minimiser(settings.method, setup.target, settings.seed)
    found = _search(method, setup, progress)
    simulation, point = found.best.simulation, found.best.point
    outcome = _outcome(setup, objective := method.objective(simulation), found)
    if not np.array_equal((traffic := method.traffic(point))[0].mean, simulation.demand.mean):  # see `at_its_best`
        outcome = replace(outcome, simulation=simulation.ensemble.simulate(*traffic, simulation))
    if not settings.bootstrap:
        return outcome
    progress(f"Refitting {settings.bootstrap} bootstrap replicates")
    seeds = np.random.SeedSequence(settings.seed).spawn(settings.bootstrap)
    size = -(-len(seeds) // setup.executor.workers)
    shares = [seeds[first : first + size] for first in range(0, len(seeds), size)]
    parts = side_by_side(
        setup.executor, partial(_replicates, method, simulation, point), shares, [setup.target, simulation]
    )
    draws = centred(Draws.of(objective.model, [np.concatenate(parts)]), outcome.simulation.demand.sd.ravel())
    return replace(
        outcome,
        draws=draws,
        informed=informed_share(
            means_of(prior_draws(objective.model, rng)), draws.mean, sampled=setup.data.sample is not None
        ),
    )


def _replicates(method: Minimiser, simulation: Simulation, point: Point, seeds: list[np.random.SeedSequence]) -> Floats:
    """One worker's share of the bootstrap. It has an objective of its own, since resampling changes that."""
    return method.objective(simulation).replicate(point, seeds)


DISTANCES = ("w2", "l1", "l2", "kl", "bhattacharyya", "deterministic")
METHODS = {"svi": by_svi, "nuts": by_nuts} | dict.fromkeys(DISTANCES, by_distance)
