"""How much the estimate depends on where the loading was linearised, and on which days were simulated."""

from dataclasses import replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.infer.svi import Elbo
from pdode_pyro.loading.simulation import balanced_normals
from pdode_pyro.loading.step import restep
from pdode_pyro.model.curvature import Curvature
from pdode_pyro.model.priors import Point
from pdode_pyro.model.pyro_model import DemandModel

REFITS = 6
LARGEST_SHIFT = 2.0  # in posterior sds of a typical cell; a larger one is the loading step breaking down


def refit_shifts(
    model: DemandModel, point: Point, precision: Curvature, simulation: Simulation, rng: np.random.Generator
) -> Floats:
    """(size, refits) how the latents move when the loading is simulated afresh at a draw from the guide.

    A frozen loading step treats its offset and its slopes as known. They are not: they come from a finite ensemble at
    a demand that is itself uncertain. The spread of these refits is added to that of the guide.
    """
    prior, ensemble = model.prior, simulation.ensemble
    offsets = precision.draws(rng, 64)
    tangent = model.tangent(point)

    def outputs(columns: Floats) -> Floats:
        return np.vstack(
            [tangent.to_log_mean @ columns[prior.of_mean], (tangent.to_log_variances @ columns)[: prior.n_demand]]
        )

    usual = outputs(offsets).std(1, keepdims=True)
    shifts = []
    for offset in offsets[:, :REFITS].T:
        drawn = replace(point, latents=point.latents + offset * (np.arange(prior.size) < prior.of_law.start))
        normals = balanced_normals(len(ensemble.normals), ensemble.normals.shape[1], rng)
        there = replace(ensemble, normals=normals, tolerance=2 * ensemble.tolerance).simulate(
            prior.demand(drawn), prior.tastes(drawn), simulation
        )
        step = restep(
            simulation.step, there.demand, prior.tastes(drawn).weights, there.equilibrium.demand, there.counts
        )
        shift = Elbo(replace(model, step=step), seed=0).refit(point, precision).latents - point.latents
        size = np.sqrt(np.mean((outputs(shift[:, None]) / usual) ** 2))
        shifts.append(shift / max(1.0, size / LARGEST_SHIFT))
    return np.array(shifts).T
