"""The fit finds out how drivers choose their routes."""

from dataclasses import replace
from pathlib import Path

import pytest

import pdode_pyro as pdode
from pdode_pyro.network.settings import Settings

GRID = Path(__file__).parents[2] / "models" / "grid13"


def simulated(**settings):
    return pdode.simulate(GRID, GRID / "truth" / "demand.csv", days=20, truth_days=2, **settings)


@pytest.mark.parametrize("truth", ["habit", pytest.param("equilibrium", marks=pytest.mark.slow)])
def test_the_route_choice_behind_the_counts_is_recognised(truth):
    made = simulated(route_choice=truth)
    estimate = pdode.fit(made.problem, method="deterministic", route_choice="auto", starts=1)
    found = estimate.run["diagnostics"]
    assert (found["route_choice"], found["theta"]) == (truth, 0.1)  # which pdode.toml states
    assert found["theta_of_delay"] == pytest.approx(0.1 * (truth == "equilibrium"), abs=0.03)
    assert pdode.accuracy(estimate, demand=made.true_demand).at["OD demand", "mean"] > 0.98


@pytest.mark.parametrize("theta", [0.04, pytest.param(0.2, marks=pytest.mark.slow)])
def test_a_dispersion_that_is_not_given_is_learnt(theta):
    problem = simulated(route_choice="habit", theta=theta).problem
    problem = replace(problem, settings=replace(problem.settings, theta=Settings().theta))
    run = pdode.fit(problem, method="deterministic", starts=1).run
    assert run["diagnostics"]["theta"] == pytest.approx(theta, rel=0.2)
    assert run["diagnostics"]["theta_of_delay"] == 0 and run["settings"]["theta"] is None
