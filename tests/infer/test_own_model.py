"""A user's model and guide through `fit`."""

import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pyro.infer.autoguide import AutoMultivariateNormal

import pdode_pyro as pdode
from pdode_pyro.report.page import render

MODELS = Path(__file__).parents[2] / "models"


def simple(counts, explicit=False):
    mean = pyro.sample("mean", dist.LogNormal(counts.mean.log(), 1.0).to_event(2))
    counts.observe(mean, 15.0, 25.0, explicit=explicit)


def apart(estimate, other):
    """The largest distance between the posterior means of a cell, in sds, and the ratios of those sds."""
    ours, theirs = (one.groups["posterior"]["demand_mean"].stack(k=("chain", "draw")) for one in (estimate, other))
    return float((abs(ours.mean("k") - theirs.mean("k")) / theirs.std("k")).max()), ours.std("k") / theirs.std("k")


def test_the_built_in_model_goes_through_the_same_door(fork, fit_fork):
    given = pdode.fit(fork.problem(fork.counts(25)), model=pdode.default_model)
    assert given.groups.equals(fit_fork(25, method="svi").groups)


@pytest.mark.parametrize("method", ["svi", "w2"])
def test_the_example_model_gives_an_estimate_and_a_report(fork, method):
    model = runpy.run_path(str(MODELS / "own_model.py"))["model"]
    estimate = pdode.fit(fork.problem(fork.counts(400)), model=model, method=method, draws=100)
    assert_allclose(estimate.demand["mean"], fork.mean.ravel(), rtol=0.04)
    assert estimate.converged, estimate.warnings
    assert "dispersion" in estimate.run["diagnostics"]["parameters"]
    assert not render(estimate).failures


@pytest.mark.slow
def test_a_stock_guide_on_the_explicit_model_agrees_with_the_default_guide(fork):
    problem = fork.problem(fork.counts(6)[:, :, :2])
    stock = pdode.fit(problem, model=partial(simple, explicit=True), guide=AutoMultivariateNormal)
    distance, ratios = apart(stock, pdode.fit(problem, model=simple))
    assert distance < 0.4
    assert_allclose(ratios, 1, atol=0.2)
    assert stock.converged, stock.warnings
    assert not render(stock).failures


def test_a_guide_written_by_hand_is_the_one_that_is_reported(fork):
    def guide(counts):
        loc = pyro.param("loc", torch.from_numpy(fork.mean[:, :2]).log())
        pyro.sample("mean", dist.LogNormal(loc, 1e-4).to_event(2))

    estimate = pdode.fit(fork.problem(fork.counts(6)[:, :, :2]), model=simple, guide=guide, draws=400)
    assert_allclose(np.log(estimate.groups["posterior"]["demand_mean"]).std("draw"), 1e-4, rtol=0.2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"model": "mine"}, "must be a function"),
        ({"guide": AutoMultivariateNormal, "method": "w2"}, "for the method svi"),
        ({"model": simple, "method": "w2", "optimizer": "adam"}, "has no model"),
        ({"model": simple, "guide": lambda counts: None}, "has no site mean"),
    ],
)
def test_what_cannot_be_combined_is_refused(fork, given, message):
    with pytest.raises(pdode.InputError, match=message):
        pdode.fit(fork.problem(fork.counts(5)), **given)


def test_a_checkpoint_of_one_model_is_not_resumed_with_another(fork, tmp_path):
    problem = fork.problem(fork.counts(5))
    pdode.fit(problem, model=simple, checkpoint=tmp_path / "kept", draws=8)
    with pytest.raises(pdode.InputError, match="the model changed"):
        pdode.fit(problem, checkpoint=tmp_path / "kept", resume=True, draws=8)
