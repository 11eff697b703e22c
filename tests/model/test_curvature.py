import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from scipy.stats import multivariate_normal

from pdode_pyro.model import curvature as module
from pdode_pyro.model.guide import CorrelatedNormal
from pdode_pyro.model.pyro_model import tangent_parameters

each_form = pytest.mark.parametrize("dense", [True, False], ids=["dense", "structured"])


@pytest.fixture
def precision_of(monkeypatch):
    """The guide's precision in the form asked for, and the same as a matrix."""

    def make(model, point, *, dense, simulated_days=48, **options):
        monkeypatch.setattr(module, "is_small", lambda _: dense)
        monkeypatch.setattr(module, "FISHER_DAYS", simulated_days)
        precision = module.curvature(model, model.tangent(point), **options)
        assert isinstance(precision, module.DenseCurvature) == dense
        return precision, precision.times(np.eye(model.prior.size))

    return make


@pytest.fixture
def slopes(count_moments):
    """Each day's covariance, and the derivatives of its mean and covariance in each latent, by differences."""

    def differentiate(model, point):
        prior, tangent, residual = model.prior, model.tangent(point), model.step.residual
        error = prior.error_scale(point) * sqrtm(residual if residual.ndim == 2 else np.diag(residual))

        def moments(latents):
            *values, bias, taste = (x.numpy() for x in tangent_parameters(prior, torch.from_numpy(latents), tangent))
            return count_moments(model, *values, bias + error @ latents[prior.of_error], taste)

        up, down = ([moments(point.latents + h * unit) for unit in np.eye(prior.size)] for h in (1e-5, -1e-5))
        changes = (np.array([(a[k] - b[k]) / 2e-5 for a, b in zip(up, down, strict=True)]) for k in (0, 1))
        return moments(point.latents)[1], *changes

    return differentiate


def fisher(covariance, mean_slope, covariance_slope):
    """The prior's precision plus Σ over days of ∂μᵀ C⁻¹ ∂μ + tr(C⁻¹ ∂C C⁻¹ ∂C) / 2."""
    inverse = np.linalg.inv(covariance)
    relative = inverse @ covariance_slope
    on_mean = np.einsum("idc,dce,jde->ij", mean_slope, inverse, mean_slope, optimize=True)
    return np.eye(len(on_mean)) + on_mean + np.einsum("idce,jdec->ij", relative, relative, optimize=True) / 2


@pytest.mark.parametrize("form", [{"factors": 0}, {}, {"shifts": True}, {"large": True}], ids=str)
def test_the_dense_precision_is_the_fisher_information(make_model, precision_of, slopes, form):
    model, point = make_model(missing=False, **form)
    assert_allclose(precision_of(model, point, dense=True)[1], fisher(*slopes(model, point)), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("dense", "form"),
    [(True, {}), (True, {"shifts": True}), (False, {}), (False, {"large": True}), (False, {"missing": False})],
    ids=str,
)
def test_for_the_mean_and_bias_the_precision_is_the_hessian(make_model, run_model, precision_of, dense, form):
    """The tangent model's log density is quadratic in those latents, so its gradient changes linearly."""
    model, point = make_model(weights=[1, 2, 1, 1, 0.5], **form)
    prior, tangent, first = model.prior, model.tangent(point), model.prior.of_law.start
    moves = np.vstack([np.zeros(prior.size), np.eye(first, prior.size)])
    latents = torch.tensor((point.latents + moves)[:, None], requires_grad=True)
    density = run_model(lambda: model(tangent), prior, point, latents=latents).log_prob_sum()
    gradients = torch.autograd.grad(density, latents)[0].numpy()[:, 0, :first]
    assert_allclose(precision_of(model, point, dense=dense)[1][:first, :first], gradients[0] - gradients[1:], atol=1e-6)


def test_the_counts_resist_a_change_of_the_variances_by_their_information(make_model, precision_of, slopes):
    """Moving the prior's centre of the variance latents by z moves their posterior mean by precision⁻¹ z."""
    model, point = make_model(missing=False)
    rest, effects = slice(model.prior.of_law.start, None), model.tangent(point).to_log_variances
    covariance, mean_slope, covariance_slope = slopes(model, point)
    matrix = fisher(covariance, 0 * mean_slope[rest], covariance_slope[rest])
    moved = np.random.default_rng(0).standard_normal((len(matrix), 3))
    left = precision_of(model, point, dense=True)[0].resisted(effects[:, rest] @ moved)
    assert_allclose(left, effects[:, rest] @ np.linalg.solve(matrix, moved), atol=1e-5)


@each_form
def test_the_precision_of_least_squares(make_model, precision_of, slopes, dense):
    model, point = make_model(large=not dense)
    first = model.prior.of_law.start
    slope = slopes(model, point)[1][:first, 0]
    matrix = precision_of(model, point, dense=dense, mean_variance=2.5)[1]
    assert_allclose(matrix[:first, :first], np.eye(first) + slope @ slope.T / 2.5, rtol=1e-6, atol=1e-6)


def test_simulated_days_estimate_the_information_on_the_variances(make_model, precision_of, slopes):
    model, point = make_model(missing=False, large=True)
    prior, days = model.prior, 40_000
    exact = fisher(*slopes(model, point)) - np.eye(prior.size)
    found = precision_of(model, point, dense=False, simulated_days=days)[1] - np.eye(prior.size)
    # A squared score has a relative sd of at most √14, that of a squared χ² with one degree of freedom.
    tolerance = 4 * np.sqrt(14 / days)
    assert_allclose(np.diag(found)[prior.of_spread], np.diag(exact)[prior.of_spread], rtol=tolerance)
    law, sizes = (prior.of_law, prior.of_law), np.sqrt(np.diag(exact)[prior.of_law])
    assert (np.abs(found[law] - exact[law]) < tolerance * np.outer(sizes, sizes)).all()


@each_form
@pytest.mark.parametrize("form", [{}, {"large": True, "missing": False}], ids=str)
def test_solves_determinant_and_explained_shares_against_dense_algebra(make_model, precision_of, slopes, dense, form):
    model, point = make_model(**form)
    prior, first = model.prior, model.prior.of_law.start
    precision, matrix = precision_of(model, point, dense=dense)
    covariance, gradient = np.linalg.inv(matrix), np.random.default_rng(1).standard_normal(prior.size)
    assert_allclose(matrix, matrix.T, atol=1e-8)
    assert_allclose(precision.times(gradient), matrix @ gradient, atol=1e-8)
    assert_allclose(precision.solve(gradient), covariance @ gradient, atol=1e-6)
    assert precision.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)

    # Only effects with a scale to learn need their share, and the variance law has none.
    pooled = np.delete(np.arange(prior.size), prior.of_law)
    assert_allclose(precision.explained[pooled], 1 - np.diag(covariance)[pooled], atol=1e-6)

    variance_step = precision.variance_step(gradient)
    step = precision.completed(gradient, variance_step)
    assert not variance_step[:first].any() and variance_step @ gradient > 0
    assert_allclose(step[first:], variance_step[first:])
    assert_allclose((matrix @ step)[:first], gradient[:first], atol=1e-5)

    days, mean_slope, _ = slopes(model, point)
    change, pull = np.random.default_rng(2).standard_normal((prior.n_cells, 2)), 0
    for day, seen in enumerate(np.isfinite(model.data.values)):
        pull += mean_slope[:, day, seen] @ np.linalg.solve(days[day][seen][:, seen], change[seen])
    assert_allclose(precision.mean_step(change), (covariance @ pull)[prior.of_mean], atol=1e-6)


@each_form
def test_draws_have_the_precision(make_model, precision_of, dense):
    model, point = make_model(large=not dense)
    precision, matrix = precision_of(model, point, dense=dense)
    values, vectors = np.linalg.eigh(matrix)
    n = 20_000
    white = (vectors * np.sqrt(values)).T @ precision.draws(np.random.default_rng(0), n)
    standard_error = np.sqrt((1 + np.eye(len(white))) / n)
    assert values.max() > 100
    assert (np.abs(white @ white.T / n - np.eye(len(white))) < 5 * standard_error).all()


@each_form
def test_the_density_of_the_guide(make_model, precision_of, dense):
    model, point = make_model()
    precision, matrix = precision_of(model, point, dense=dense)
    offsets = precision.draws(np.random.default_rng(0), 3).T
    guide = CorrelatedNormal(torch.from_numpy(point.latents), precision, offsets)
    expected = multivariate_normal.logpdf(point.latents + offsets, point.latents, np.linalg.inv(matrix))
    assert_allclose(guide.log_prob(guide.rsample())[:, 0], expected, atol=1e-6)
