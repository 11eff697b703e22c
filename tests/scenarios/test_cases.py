from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdode_pyro as pdode
from pdode_pyro.scenarios.bottleneck import bottleneck
from pdode_pyro.scenarios.corridor import corridor
from pdode_pyro.scenarios.crossing import crossing
from pdode_pyro.scenarios.grid13 import example, grid13

MODELS = Path(__file__).resolve().parents[2] / "models"


@pytest.fixture(scope="module")
def grid():
    return grid13(1, days=5, travel_times=True, truth_days=50)


def test_the_bottleneck_hides_the_demand_above_its_capacity(tmp_path):
    """Within one interval, 500 vehicles can pass, of which 870 / 900 reach the counter after a 30 s approach."""
    bottleneck(intervals=1, days=2, truth_days=2).save(tmp_path)
    # A step that divides the approach, since the start of a queue is timed only to within a step.
    options = {"counters": ["bottleneck"], "noise": 0, "truth_days": 4000, "interval": "15min", "time_step": "10s"}
    case = pdode.simulate(tmp_path, tmp_path / "truth" / "demand.csv", days=100, **options)
    reach = 870 / 900
    # E[min(Q, c)] = c - σ / √(2π) and Var = σ² (1/2 - 1/(2π)), for Q ~ N(c, σ²).
    sd = reach * 50 * np.sqrt(0.5 - 0.5 / np.pi)
    assert case.problem.counts.values.max() == pytest.approx(reach * 500, rel=1e-3)
    assert case.link_mean[1, 0] == pytest.approx(reach * (500 - 50 / np.sqrt(2 * np.pi)), abs=4 * sd / np.sqrt(4000))
    assert case.link_sd[1, 0] == pytest.approx(sd, rel=0.06)


def test_counter_noise_has_the_stated_variance_and_stays_out_of_the_truth():
    case = bottleneck(days=1000, mean=1000, sd=0, noise=9, truth_days=2)
    counts = case.problem.counts.values[:, 0, 1:]
    assert counts.mean() == pytest.approx(250, abs=4 * 3 / np.sqrt(counts.size))
    assert counts.var() == pytest.approx(9 + 1 / 12, rel=4 * np.sqrt(2 / counts.size))
    assert_allclose(case.link_sd, 0, atol=1e-6)


def test_grid13_is_the_papers_network_with_queues(grid):
    problem = grid.problem
    assert (len(problem.network.node_ids), problem.network.n_links, problem.paths.n_paths) == (13, 27, 29)
    assert problem.counts.values.shape == (5, 12, 10)
    mph = (problem.network.length / problem.network.free_time)[4:] / 0.44704
    assert 20 <= mph.min() < mph.max() <= 45
    assert 0.08 <= grid.run["delay_share"] <= 0.30


def test_the_seed_decides_a_case():
    first, again, other = (grid13(seed, days=2, scale=0.3, truth_days=2).problem.counts for seed in (1, 1, 2))
    assert_array_equal(first.values, again.values)
    assert not np.array_equal(first.links, other.links)


@pytest.mark.parametrize("name", ["timed everywhere", "with warm-up"])
def test_a_saved_case_reads_back_as_the_same_problem(grid, tmp_path, name):
    case = grid if name == "timed everywhere" else corridor(days=3, noise=0, truth_days=2)
    case.save(tmp_path)
    made, read = case.problem, pdode.read_problem(tmp_path)
    assert (read.grid, read.paths.pairs, read.counts.dates) == (made.grid, made.paths.pairs, made.counts.dates)
    assert read.settings.theta == made.settings.theta
    assert_array_equal(read.paths.links, made.paths.links)
    assert_array_equal(read.counts.links, made.counts.links)
    assert_allclose(read.counts.values, made.counts.values)
    if name == "timed everywhere":
        times = pd.read_csv(tmp_path / "counts.csv").pivot(index="timestamp", columns="link_id", values="travel_time")
        assert_allclose(times.to_numpy().reshape(5, 10, 27).transpose(0, 2, 1), made.travel_times.values)


@pytest.mark.parametrize(
    ("name", "make"), [("two-links", bottleneck), ("grid13", example), ("corridor", corridor), ("crossing", crossing)]
)
def test_the_model_folders_hold_the_built_in_cases(name, make):
    """If this fails after a change to a case or to the loader, run ``make models``."""
    case, problem = make(), pdode.read_problem(MODELS / name)
    assert_allclose(problem.network.capacity, case.problem.network.capacity)
    assert_allclose(problem.counts.values.mean(0), case.problem.counts.values.mean(0), rtol=0.02, atol=1)
    truth = pd.read_csv(MODELS / name / "truth" / "demand.csv")
    assert_allclose(truth[["mean", "sd"]], case.true_demand[["mean", "sd"]], atol=1e-5)
