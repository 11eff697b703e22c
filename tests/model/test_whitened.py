"""Any model as a function of standard normal latents."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pyro import poutine

import pdode_pyro as pdode
from pdode_pyro.runtime.isolation import private_pyro


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def assorted(counts):
    """Priors that are not normal, a plate, and an observed site of its own. It cannot take several particles."""
    shares = pyro.sample("shares", dist.Dirichlet(number([2.0, 3, 4])))
    total = pyro.sample("total", dist.Gamma(number(9.0), number(0.1)))
    spread = pyro.sample("spread", dist.HalfNormal(number(0.3)))
    with pyro.plate("intervals", 3):
        time = pyro.sample("time", dist.StudentT(4.0, number(0.0), spread))
    pyro.sample("survey", dist.Normal(total, 5.0), obs=number(100.0))
    mean = total * shares[:, None] * time.exp()
    counts.observe(mean, mean.sqrt(), 4.0)


@pytest.mark.parametrize("function", [pdode.default_model, assorted])
def test_the_density_of_the_latents_is_the_models_own_times_the_jacobian(make_model, function):
    model, latents = make_model(model=function)
    assert model.vectorised == (function is not assorted)

    def free(x):
        sites = model.evaluate(x[None]).sites
        return torch.cat([(value[0, :-1] if name == "shares" else value[0]).ravel() for name, value in sites.items()])

    for point in (latents, -2 * latents):
        trace = poutine.trace(poutine.condition(function, model.sites_at(point))).get_trace(model.counts)
        expected = trace.log_prob_sum(lambda name, _: name != "counts")
        expected += torch.linalg.slogdet(
            torch.autograd.functional.jacobian(free, torch.from_numpy(point), vectorize=True)
        )[1]
        found = model.evaluate(torch.from_numpy(point)[None]).log_weight[0]
        found = found + dist.Normal(0.0, 1.0).log_prob(torch.from_numpy(point)).sum()
        assert float(found) == pytest.approx(float(expected), abs=1e-4)
        assert_allclose(model.latents_of(model.sites_at(point)), point, atol=1e-8)


def test_effects_are_linear_in_a_chart_which_agrees_with_the_latents_to_first_order(make_model):
    model, latents = make_model()
    chart, move = model.chart(latents), np.random.default_rng(1).standard_normal(model.size)
    runs = model.evaluate(torch.from_numpy(latents + np.outer([0, 1e-5, 0.5, 1], move)), chart)
    assert_allclose(runs.latents[1], latents + 1e-5 * move, atol=1e-8)
    effect = runs.sites["pair_time"]  # whose scale is log-normal
    assert_allclose(effect[2], (effect[0] + effect[3]) / 2, atol=1e-12)
    assert_allclose(model.sites_at(runs.latents[3].numpy())["pair_time"], effect[3], atol=1e-12)
    assert_allclose(model.charted(latents, runs.latents[3].numpy()), latents + move, atol=1e-10)


def test_a_carried_gradient_is_that_of_a_function_that_is_linear_in_the_effects(make_model):
    model, start = make_model()
    end = start + np.random.default_rng(1).standard_normal(model.size)

    def gradient(latents):
        sites = model.evaluate((leaf := torch.tensor(latents, requires_grad=True))[None]).sites
        value = 3 * sites["pair_time"][..., 0].sum() - sites["origin"].sum() + 5 * sites["pair_time_scale"].log().sum()
        return torch.autograd.grad(value, leaf)[0].numpy()

    assert not np.allclose(gradient(start), gradient(end), atol=0.01)
    assert_allclose(model.carried(gradient(start), start, end), gradient(end), atol=1e-10)


def test_part_of_the_way_between_two_points_keeps_an_effect_that_both_have(make_model):
    model, start = make_model()
    sites = model.sites_at(start)
    end = model.latents_of(sites | {"pair_time_scale": sites["pair_time_scale"] / 20})
    assert_allclose(model.sites_at(model.between(start, end, 0.5))["pair_time"], sites["pair_time"], atol=1e-10)
    assert model.sites_at((start + end) / 2)["pair_time"].abs().sum() > 2 * sites["pair_time"].abs().sum()
    assert_allclose(model.between(start, end, 1.0), end, atol=1e-8)


def test_a_cut_holds_the_variances_for_the_likelihood_only(make_model):
    model, latents = make_model()
    busier = latents + np.eye(model.size)[model.sites["level"].start]
    held = model.on(held=model.at(latents).mean.reshape(3, 3))
    assert_allclose(held.at(busier).own, held.at(latents).own)
    assert (model.at(busier).own > 4 * model.at(latents).own).all()


def discrete(counts):
    counts.observe(counts.mean * pyro.sample("n", dist.Poisson(3.0)), 1.0)


def silent(counts):
    pyro.sample("x", dist.Normal(0.0, 1.0))


def constant(counts):
    counts.observe(counts.mean, 1.0)


def parameter(counts):
    counts.observe(counts.mean * pyro.param("x", torch.ones(())), 1.0)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (discrete, '"n" is discrete'),
        (silent, "did 0 times"),
        (constant, "no latent site"),
        (parameter, "Give it a prior"),
    ],
)
def test_a_model_that_cannot_be_fitted_says_why(make_model, function, message):
    with pytest.raises(pdode.InputError, match=message):
        make_model(model=function)


@pytest.mark.parametrize("vectorised", [True, False])
def test_prior_draws_are_independent_and_follow_their_parents(make_model, vectorised):
    def nested(counts):
        level = pyro.sample("level", dist.Normal(number(3.0), 0.4))[..., None, None]
        mean = pyro.sample("cell", dist.Normal(level + torch.zeros(counts.mean.shape), 0.3).to_event(2)).exp()
        counts.observe(mean, mean.sqrt(), 4.0)

    model = make_model(model=nested)[0]
    assert model.vectorised
    with private_pyro(0):
        logs = np.log([x.mean[:2].numpy() for x in islice(replace(model, vectorised=vectorised).from_prior(), 800)])
    assert_allclose(logs.mean(0), 3.0, atol=0.06)  # three and a half standard errors, as below
    assert_allclose(np.cov(logs.T), 0.4**2 + 0.3**2 * np.eye(2), atol=0.045)
    assert abs(np.corrcoef(logs[1:, 0], logs[:-1, 0])[0, 1]) < 0.125
