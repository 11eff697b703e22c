"""Each method from a `Setup` to an `Outcome`."""

from dataclasses import replace

import numpy as np

from pdode_pyro.infer import advice
from pdode_pyro.infer.draws import guide_draws, informed_share
from pdode_pyro.infer.minimise import Minimiser
from pdode_pyro.infer.outcome import Outcome
from pdode_pyro.infer.outer import Estimator
from pdode_pyro.infer.paper import published_algorithm
from pdode_pyro.infer.search import Search, search
from pdode_pyro.infer.setup import Progress, Setup
from pdode_pyro.infer.svi import Variational
from pdode_pyro.model.curvature import curvature
from pdode_pyro.model.pyro_model import DemandModel


def _search(method: Estimator, setup: Setup, progress: Progress) -> tuple[Search, Outcome]:
    found = search(method, setup.scouts, setup.ensembles, setup.problem.settings.iterations, progress)
    prior = setup.prior
    point = found.best.point
    return found, Outcome(
        simulation=found.best.simulation,
        noise=prior.noise(point),
        failures=advice.failures(found),
        cautions=setup.cautions,
        history=found.best.history,
        diagnostics={
            "starts": found.starts,
            "scales": {effect.name: scale for effect, scale in zip(prior.effects, point.scales, strict=True)},
            "variance_law": dict(zip(prior.law, prior.law_coefficients(point), strict=True)),
        },
    )


def by_svi(setup: Setup, rng: np.random.Generator, progress: Progress) -> Outcome:
    found, outcome = _search(Variational(setup.prior, setup.data, setup.problem.settings.seed), setup, progress)
    progress("Drawing from the guide")
    model = DemandModel(setup.prior, outcome.simulation.step, setup.data)
    tangent = model.tangent(found.best.point)
    n = 1000 if setup.prior.n_demand <= 2000 else 400 if setup.prior.n_demand <= 10_000 else 200
    draws = guide_draws(model, tangent, curvature(model, tangent), n, rng)
    return replace(outcome, draws=draws, informed=informed_share(tangent, draws).reshape(setup.prior.shape))


def by_distance(setup: Setup, rng: np.random.Generator, progress: Progress) -> Outcome:
    settings = setup.problem.settings
    if settings.optimizer != "lbfgs":
        return published_algorithm(setup, rng, progress)
    return _search(Minimiser(settings.method, setup.prior, setup.data, settings.seed), setup, progress)[1]


METHODS = {"svi": by_svi} | dict.fromkeys(("w2", "l1", "l2", "kl", "bhattacharyya", "deterministic"), by_distance)
