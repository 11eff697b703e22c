"""How far the Gaussian guide is from the exact posterior, as importance ratios."""

from dataclasses import replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.draws import exact_draws
from pdode_pyro.infer.predictive import log_likelihood
from pdode_pyro.model.curvature import Curvature
from pdode_pyro.model.priors import Point
from pdode_pyro.model.pyro_model import DemandModel


def log_ratios(model: DemandModel, point: Point, precision: Curvature, n: int, rng: np.random.Generator) -> Floats:
    """(n,) log exact posterior minus log guide, up to a constant, at independent and unbent draws from the guide."""
    offsets = precision.draws(rng, n)
    latents = point.latents[:, None] + offsets
    draws = exact_draws(model, [replace(point, latents=column) for column in latents.T])
    exact = log_likelihood(model, point, draws) @ model.data.weights - (latents**2).sum(0) / 2
    ratios = exact + (offsets * precision.times(offsets)).sum(0) / 2
    return ratios - ratios.max()
