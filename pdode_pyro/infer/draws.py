"""Draws from the fitted guide."""

from dataclasses import dataclass, replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.model.curvature import Curvature
from pdode_pyro.model.priors import Point
from pdode_pyro.model.pyro_model import DemandModel
from pdode_pyro.model.tangent import Tangent

BENDING_STEPS = 10


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of what the counts depend on, with draws along the first axis.

    Attributes:
        mean, own: (draws, demand cells) mean demand, and its variance apart from the day factors.
        factor: (draws, factors) variance of each day factor, relative to the mean.
        noise, bias: (draws, cells) variance of counter noise, and the error of the mean counts.
    """

    mean: Floats
    own: Floats
    factor: Floats
    noise: Floats
    bias: Floats
    sd: Floats

    @classmethod
    def of(cls, model: DemandModel, mean: Floats, variances: Floats, bias: Floats) -> "Draws":
        own, noise, factor = model.prior.split(variances)
        return cls(mean, own, factor, noise, bias, np.sqrt(own + mean**2 * (factor @ model.prior.factor_shapes**2)))


def exact_draws(model: DemandModel, points: list[Point]) -> Draws:
    """Points of the exact model as draws."""
    prior = model.prior
    means = np.exp([prior.log_mean(point) for point in points])
    variances = np.array([prior.variance_terms(point).sum(1) for point in points])
    return Draws.of(model, means, variances, _bias(model, points[0], np.array([point.latents for point in points]).T))


def _bias(model: DemandModel, point: Point, latents: Floats) -> Floats:
    """(draws, cells) from (size, draws) latents, relative to the tastes that were simulated."""
    prior = model.prior
    blocks = zip(model.shift_blocks(point), (prior.of_taste, prior.of_bias, prior.of_error), strict=True)
    return np.sum([block @ latents[part] for block, part in blocks], axis=0).T - model.step.taste_map @ model.step.taste


def guide_draws(
    model: DemandModel,
    tangent: Tangent,
    precision: Curvature,
    n: int,
    rng: np.random.Generator,
    shifts: Floats | None = None,
) -> Draws:
    """Mirrored draws, bent so that their means still add up to the counts once the exponential is taken.

    Args:
        shifts: (size, k) errors of the estimate that the guide does not know of; their spread is added to it.
    """
    prior = model.prior
    offsets = precision.draws(rng, n // 2)
    extra = np.zeros_like(offsets[prior.of_mean])
    if shifts is not None:
        drawn = shifts @ rng.standard_normal((shifts.shape[1], n // 2)) / np.sqrt(shifts.shape[1])
        extra = drawn[prior.of_mean]
        offsets[prior.of_mean] += extra
        offsets[prior.of_law.start :] += drawn[prior.of_law.start :]
    offsets, extra = (np.stack([half, -half], axis=2).reshape(len(half), -1) for half in (offsets, extra))
    mean, to_log_mean = tangent.mean[:, None], tangent.to_log_mean.tocsr()

    def remaining(bend: Floats) -> Floats:
        """How far ``bend`` is from the correction that the curvature of the exponential calls for."""
        change = np.minimum(to_log_mean @ (offsets[prior.of_mean] + bend), 8.0)
        return -precision.mean_step(model.step.mean_map @ (mean * (np.expm1(change) - change))) - bend

    bend = np.zeros_like(offsets[prior.of_mean])
    left, rate = remaining(bend), np.full(offsets.shape[1], 0.5)
    for _ in range(BENDING_STEPS):
        trial = remaining(bend + rate * left)
        better = (trial**2).sum(0) < (left**2).sum(0)
        bend += better * rate * left
        left, rate = np.where(better, trial, left), np.where(better, np.minimum(1.2 * rate, 0.8), rate / 3)
    offsets[prior.of_mean] += bend
    log_mean = to_log_mean @ offsets[prior.of_mean]
    # A larger mean brings a larger variance, except where the counts show the variance itself.
    log_variances = tangent.to_log_variances @ offsets + precision.resisted(tangent.through_mean @ log_mean)
    # A variance too small to notice has a wide logarithm, but the counts still rule out its being large.
    rest = log_variances[prior.n_demand :]
    rest[:] = np.minimum(rest, np.log1p(np.maximum(rest, 0.0)))
    bias = _bias(model, tangent.point, tangent.point.latents[:, None] + offsets)
    if shifts is not None:  # an error of the loading moves demand but not the counts
        bias -= (model.step.mean_map @ (mean * (to_log_mean @ extra))).T
    return Draws.of(model, tangent.mean * np.exp(log_mean.T), tangent.variances * np.exp(log_variances.T), bias)


def informed_share(tangent: Tangent, draws: Draws) -> Floats:
    """(demand cells,) the share of the prior sd of each log mean that the counts removed."""
    before = (tangent.to_log_mean * tangent.to_log_mean).sum(1)
    # The overall level is left out of the comparison: any counter at all informs it.
    level = tangent.to_log_mean[:, [0]].toarray().ravel() ** 2
    return np.clip(1 - np.log(draws.mean).std(0) / np.sqrt(np.maximum(before - level, 1e-12)), 0.0, 1.0)


def centred(replicates: Draws, estimate: Draws) -> Draws:
    """Bootstrap replicates with the median of each sd moved to the estimate. Days drawn twice make them all too low."""
    return replace(replicates, sd=replicates.sd * estimate.sd / np.median(replicates.sd, axis=0))
