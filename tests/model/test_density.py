from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import sqrtm
from scipy.stats import multivariate_normal

from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.model.likelihood import DailyCounts, product, symmetric_product
from pdode_pyro.model.pyro_model import parameters, tangent_parameters

FORMS = {
    "complete": {"factors": 0, "missing": False},
    "missing cells": {"factors": 0},
    "day factors": {"factors": 2},
    "day shifts": {"factors": 1, "shifts": True},
    "sparse": {"factors": 2, "large": True},
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def in_numpy(model, point):
    """Mean, own variance, loadings, noise, counter bias and tastes by the NumPy maps of the prior."""
    prior = model.prior
    demand, effects = prior.demand(point), point.latents * prior.multipliers(point)
    bias = model.bias_matrix @ effects[prior.of_bias]
    taste = prior.tastes(point).weights
    return [demand.mean.ravel(), demand.own_variance, demand.flat_loadings, prior.noise(point), bias, taste]


def in_torch(model, point, latents):
    return parameters(model.prior, latents, torch.from_numpy(model.prior.multipliers(point)), model.bias_matrix)


def moments_at(count_moments, model, point):
    *values, bias, taste = in_numpy(model, point)
    residual = model.step.residual
    root = sqrtm(residual if residual.ndim == 2 else np.diag(residual))
    error = model.prior.error_scale(point) * root @ point.latents[model.prior.of_error]
    return count_moments(model, *values, bias + error, taste)


@each_form
def test_the_collapsed_density_is_the_normal_law_of_the_cells_that_were_counted(
    make_model, run_model, count_moments, form
):
    model, point = make_model(**form, weights=[1, 2, 1, 1, 0.5])
    expected = []
    for counts, mean, covariance in zip(model.data.values, *moments_at(count_moments, model, point), strict=True):
        seen = np.isfinite(counts)
        expected.append(
            multivariate_normal.logpdf(counts[seen], mean[seen], covariance[seen][:, seen]) if any(seen) else 0
        )
    found = run_model(model, model.prior, point).nodes["counts"]["log_prob"]
    assert_allclose(found, model.data.weights * expected, atol=1e-7)


@each_form
def test_integrating_the_days_out_of_the_explicit_model_gives_the_collapsed_one(make_model, run_model, form):
    """The joint density is Gaussian in each day's latents, so Laplace's formula for the integral is exact."""
    model, point = make_model(**form)
    prior, days = model.prior, len(model.data.values)
    sizes = {"day_factors": prior.n_factors, "demand": prior.n_demand, "residual": prior.n_cells}

    def joint(latents):
        leaf = torch.tensor(latents).repeat(days, 1).requires_grad_()
        sites = dict(zip(sizes, leaf.split(list(sizes.values()), dim=1), strict=True))
        nodes = run_model(model.explicit, prior, point, **sites).nodes
        density = sum(nodes[site]["log_prob"] for site in [*sizes, "counts"])
        return density.detach().numpy(), torch.autograd.grad(density.sum(), leaf)[0].numpy()

    size = sum(sizes.values())
    density, slope = joint(np.zeros(size))
    precision = np.stack([slope - joint(unit)[1] for unit in np.eye(size)], axis=1)
    climb = (slope * np.linalg.solve(precision, slope[..., None])[..., 0]).sum(1) / 2
    marginal = density + climb - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert_allclose(run_model(model, prior, point).nodes["counts"]["log_prob"], marginal, atol=1e-7)


@pytest.mark.parametrize("form", ["day factors", "day shifts"])
def test_sampled_counts_have_the_law_of_the_density(make_model, run_model, count_moments, form):
    model, point = make_model(**FORMS[form])
    n = 20_000
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = run_model(model, model.prior, point).nodes["counts"]["fn"].sample((n,)).numpy()
    for day, (mean, covariance) in enumerate(zip(*moments_at(count_moments, model, point), strict=True)):
        white = np.linalg.solve(np.linalg.cholesky(covariance), (draws[:, day] - mean).T)
        assert np.abs(white.mean(1)).max() < 4.5 / np.sqrt(n)
        assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4.5 * np.sqrt(2 / n)


@each_form
def test_gradients_of_the_daily_density(make_model, form):
    model, point = make_model(**form)
    _, own, loadings, noise, *_ = in_numpy(model, point)
    counts = torch.from_numpy(model.data.values)
    inputs = [torch.tensor(x[None], requires_grad=x.size > 0) for x in (model.step.mean, own, loadings, noise)]
    assert torch.autograd.gradcheck(
        lambda *x: DailyCounts(model.law, *x).log_prob(counts), inputs, atol=1e-7, rtol=1e-5
    )


@each_form
@pytest.mark.parametrize("linearised", [False, True])
def test_gradients_through_the_whole_model_for_two_particles(make_model, run_model, form, linearised):
    model, point = make_model(**form)
    tangent = model.tangent(point) if linearised else None
    latents = torch.tensor(np.array([[point.latents], [0.5 * point.latents]]), requires_grad=True)

    def density(latents):
        return run_model(lambda: model(tangent), model.prior, point, latents=latents).nodes["counts"]["log_prob"]

    assert_allclose(density(latents)[1].detach(), density(latents[1, 0]).detach(), atol=1e-9)
    assert torch.autograd.gradcheck(density, [latents], fast_mode=True, atol=1e-7, rtol=1e-5)


def test_products_and_their_gradients():
    rng = np.random.default_rng(0)
    matrix, x = rng.standard_normal((4, 3)), torch.tensor(rng.standard_normal((2, 1, 3)), requires_grad=True)
    square = matrix.T @ matrix
    for apply, dense in [
        (lambda x: product(matrix, x), matrix),
        (lambda x: product(sparse.csc_array(matrix), x), matrix),
        (lambda x: product(LinearMap.of(matrix), x), matrix),
        (lambda x: product(matrix[0], x), np.diag(matrix[0])),
        (lambda x: symmetric_product(square.__matmul__, x), square),
    ]:
        assert_allclose(apply(x).detach(), x.detach().numpy() @ dense.T)
        assert torch.autograd.gradcheck(apply, [x])


@pytest.mark.parametrize("factors", [0, 2])
def test_the_torch_parameters_are_those_of_the_numpy_prior(make_model, factors):
    model, point = make_model(factors=factors)
    points = [point, replace(point, latents=-5 * point.latents)]
    values = in_torch(model, point, torch.tensor(np.array([each.latents for each in points])))
    for k, each in enumerate(points):
        for found, expected in zip(values, in_numpy(model, each), strict=True):
            assert_allclose(found[k], expected, rtol=1e-9)
        assert_allclose(values.sd[k], model.prior.demand(each).sd.ravel(), rtol=1e-9)


def test_the_tangent_model_touches_the_model(make_model):
    """Values agree at the point, and so do slopes, except that variances do not follow the mean."""
    model, point = make_model()
    prior, tangent, latents = model.prior, model.tangent(point), torch.from_numpy(point.latents)
    nudge = torch.from_numpy(1e-6 * np.random.default_rng(1).standard_normal(prior.size))
    exact = in_torch(model, point, latents + nudge)
    assert_allclose(tangent_parameters(prior, latents + nudge, tangent).mean, exact.mean, rtol=1e-10)

    follows = tangent.through_mean @ (exact.mean.numpy() / tangent.mean - 1)
    own = tangent_parameters(prior, latents + nudge, tangent).own.numpy()
    assert_allclose(own * (1 + follows[: prior.n_demand]), exact.own, rtol=1e-10)

    nudge[prior.of_mean] = 0
    pairs = zip(
        tangent_parameters(prior, latents + nudge, tangent), in_torch(model, point, latents + nudge), strict=True
    )
    for found, expected in pairs:
        assert_allclose(found, expected, rtol=1e-10)
