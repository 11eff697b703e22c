"""The fit finds out whether travellers go around queues."""

from pathlib import Path

import pytest

import pdode_pyro as pdode

GRID = Path(__file__).parents[2] / "models" / "grid13"
BY_HABIT = "keep to the routes that are quickest on empty roads"


@pytest.mark.parametrize("truth", ["habit", "equilibrium"])
def test_the_route_choice_behind_the_counts_is_recognised(truth):
    made = pdode.simulate(GRID, GRID / "truth" / "demand.csv", days=20, truth_days=2, route_choice=truth)
    estimate = pdode.fit(made.problem, method="deterministic", route_choice="auto", starts=1)
    assert estimate.run["diagnostics"]["route_choice"] == truth
    assert any(BY_HABIT in warning for warning in estimate.warnings) == (truth == "habit")
    assert pdode.accuracy(estimate, demand=made.true_demand).at["OD demand", "mean"] > 0.98
