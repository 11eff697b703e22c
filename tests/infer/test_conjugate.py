"""One pair counted where it sets out, with known variances: the days' mean count is N(mean demand, variance / days)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

from pdode_pyro.infer import svi
from pdode_pyro.infer.draws import guide_draws
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.model import curvature
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Prior
from pdode_pyro.model.pyro_model import DemandModel
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.problem import Problem
from pdode_pyro.network.timegrid import TimeGrid

LEVEL, DEMAND_VARIANCE, NOISE = 1000.0, 80.0, 20.0
VARIANCE = DEMAND_VARIANCE + NOISE
DRAWS = 8000


class KnownVariances(Prior):
    """Fixed scales, such that each log mean has the prior sd ``width``, and variances that no latent moves."""

    def __init__(self, problem, data, width):
        super().__init__(problem, data, np.full((1, problem.grid.total), LEVEL), 0)
        self.noise_floor = 0.0
        self.scale_doubt, self.law_doubt = 0 * self.scale_doubt, 0 * self.law_doubt
        self.spread.matrix = 0 * self.spread.matrix
        root = self.mean.matrix.toarray() * self.scale_median[self.effect_of[self.of_mean]]
        shrink = width / np.linalg.norm(root[0])
        self.mean.matrix = shrink * self.mean.matrix
        self.log_mean_covariance = shrink**2 * root @ root.T

    def variance_terms(self, point, mean=None):
        terms = np.zeros_like(self.fixed_terms)
        terms[: self.n_demand, 0], terms[self.noise_rows, 2] = DEMAND_VARIANCE, NOISE
        return terms


class Case:
    """The fit to (days, intervals) counts."""

    def __init__(self, counts, width):
        one, n = np.ones(1), counts.shape[1]
        ends = {"tail": np.array([0]), "head": np.array([1]), "zones": {"o": (0,), "d": (1,)}}
        road = {"length": 600 * one, "free_time": 30 * one, "capacity": 9 * one, "storage": 999 * one}
        network = Network(("0", "1"), np.zeros((2, 2)), np.ones(2, bool), link_ids=("road",), **ends, **road)
        observed = Observations(tuple(map(str, range(len(counts)))), np.array([0]), counts[:, None])
        problem = Problem(network, PathSet.from_routes([("o", "d")], [[[0]]]), TimeGrid(0, 900, n), observed)
        data = CountData.of(observed)
        self.prior = KnownVariances(problem, data, width)
        tastes, identity = self.prior.taste.size, LinearMap.of(np.eye(n))
        step = LoadingStep(
            centre=DemandDistribution(np.full((1, n), LEVEL), np.full((1, n), DEMAND_VARIANCE**0.5)),
            taste=np.zeros(tastes),
            mean=np.full(n, LEVEL),
            mean_map=identity,
            day_map=identity,
            taste_map=np.zeros((n, tastes)),
            sd_map=None,
            residual=np.zeros(n),
        )
        self.model = DemandModel(self.prior, step, data, counter_bias=False)

    def improve(self, point=None, steps=None):
        return svi.Elbo(self.model, 0).improve(point or self.prior.centre(), steps)

    def mean_draws(self, point):
        tangent = self.model.tangent(point)
        precision = curvature.curvature(self.model, tangent)
        return guide_draws(self.model, tangent, precision, DRAWS, np.random.default_rng(1)).mean


@pytest.fixture(autouse=True, params=[True, False], ids=["dense guide", "structured guide"])
def form(request, monkeypatch):
    monkeypatch.setattr(curvature, "is_small", lambda _: request.param)


def some_days(days, means, missing=0.0):
    rng = np.random.default_rng(days)
    counts = rng.normal(means, VARIANCE**0.5, (days, len(means)))
    return np.where(rng.random(counts.shape) < missing, np.nan, counts)


def conjugate_posterior(counts, prior_covariance):
    """Mean and covariance of the mean demand under the prior N(LEVEL, ``prior_covariance``)."""
    covariance = np.linalg.inv(np.linalg.inv(prior_covariance) + np.diag(np.isfinite(counts).sum(0) / VARIANCE))
    return LEVEL + covariance @ np.nansum(counts - LEVEL, axis=0) / VARIANCE, covariance


def assert_draws_match(draws, mean, sd):
    """Within four standard errors, where each mirrored pair of draws counts once."""
    independent = len(draws) / 2
    assert (np.abs(draws.mean(0) - mean) < 4 * sd / np.sqrt(independent)).all()
    assert_allclose(draws.std(0), sd, rtol=4 / np.sqrt(2 * independent))


def test_one_natural_gradient_step_solves_the_tangent_model():
    counts = some_days(12, [1020, 1040, 990, 1010], missing=0.3)
    case = Case(counts, width=0.02)
    mean, _ = conjugate_posterior(counts, LEVEL**2 * case.prior.log_mean_covariance)
    point, _ = case.improve(steps=1)
    assert_allclose(LEVEL * (1 + case.prior.log_mean(point) - np.log(LEVEL)), mean, atol=1e-6)


@pytest.mark.parametrize(("days", "missing"), [(10, 0.0), (25, 0.3), (400, 0.0)])
def test_the_guide_is_the_conjugate_posterior(days, missing):
    """A log-normal prior this narrow is normal, to well within the Monte Carlo error."""
    counts = some_days(days, [1002, 1003, 1001], missing)
    case = Case(counts, width=0.003)
    mean, covariance = conjugate_posterior(counts, LEVEL**2 * case.prior.log_mean_covariance)
    draws = case.mean_draws(case.improve()[0])
    assert_draws_match(draws, mean, np.sqrt(np.diag(covariance)))
    contrast = np.array([1, 0, -1])
    assert_draws_match(draws @ contrast, mean @ contrast, np.sqrt(contrast @ covariance @ contrast))


def test_a_wide_prior_far_from_the_counts_against_quadrature():
    counts = some_days(4, [150])
    case = Case(counts, width=1.0)
    grid = np.linspace(100, 200, 2001)
    density = norm.pdf(np.log(grid / LEVEL)) / grid * norm.pdf(counts, grid, VARIANCE**0.5).prod(0)
    mean = np.average(grid, weights=density)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    assert_draws_match(case.mean_draws(case.improve(steps=20)[0]), mean, sd)


def test_at_the_posterior_the_elbo_is_the_log_evidence():
    """Counts whose mean is the prior's leave the point where it is, with an exact guide and no Monte Carlo error."""
    counts = some_days(6, [0, 0, 0])
    counts += LEVEL - counts.mean(0)
    case = Case(counts, width=0.02)
    covariance = np.kron(np.ones((6, 6)), LEVEL**2 * case.prior.log_mean_covariance) + VARIANCE * np.eye(counts.size)
    evidence = multivariate_normal.logpdf(counts.ravel() - LEVEL, cov=covariance)
    _, loss = case.improve(steps=1)
    assert -loss == pytest.approx(evidence, abs=1e-6)
