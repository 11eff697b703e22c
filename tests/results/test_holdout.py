from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import norm, sem

import pdode_pyro as pdode
from pdode_pyro.results.holdout import score_table, split


@pytest.fixture(scope="module")
def corridor():
    return pdode.read_problem(Path(__file__).parents[2] / "models" / "corridor")


def with_values(problem, values):
    return replace(problem, counts=replace(problem.counts, dates=problem.counts.dates[: len(values)], values=values))


def test_nothing_held_out_reaches_the_fit(corridor):
    held, counts = split(replace(corridor, travel_times=corridor.counts)), corridor.counts
    assert (len(held.dates), len(held.links)) == (5, 2)
    for seen in (held.training.counts, held.training.travel_times):
        assert sorted(seen.dates + held.dates) == list(counts.dates)
        assert sorted([*seen.links, *held.links]) == list(counts.links)
    for unit, links in (("days", held.training.counts.links), ("counters", held.links)):
        wanted = counts.values[np.isin(counts.dates, held.dates)][:, np.isin(counts.links, links)]
        assert_array_equal(held.tests[unit].values, wanted[..., corridor.grid.warmup :])


def test_the_seed_draws_the_split(corridor):
    other = replace(corridor, settings=replace(corridor.settings, seed=1))
    assert split(corridor).dates == split(corridor).dates != split(other).dates


@pytest.mark.parametrize("days", [3, 4])
def test_two_days_remain_of_few(corridor, days):
    assert len(split(with_values(corridor, corridor.counts.values[:days])).training.counts.dates) == 2


def test_a_counter_that_works_only_on_held_out_days_is_held_out(corridor):
    values = corridor.counts.values.copy()
    values[~np.isin(corridor.counts.dates, split(corridor).dates), 3] = np.nan
    assert split(with_values(corridor, values), counters=0).links.tolist() == [corridor.counts.links[3]]


@pytest.mark.parametrize(
    ("days", "asked", "cure"),
    [
        (2, {}, "needs 3 days"),
        (20, {"days": 19}, "from 1 to 18"),
        (20, {"days": 0}, "from 1 to 18"),
        (20, {"counters": 9}, "from 0 to 8"),
    ],
)
def test_a_split_that_leaves_too_little_is_refused(corridor, days, asked, cure):
    with pytest.raises(pdode.InputError, match=cure):
        split(with_values(corridor, corridor.counts.values[:days]), **asked)


OBSERVED = np.random.default_rng(0).normal(100, 10, (12, 6, 4))
ONES = np.ones((6, 4))
FORECASTS = {"off": (110 * ONES, 5 * ONES), "right": (100 * ONES, 10 * ONES), "point": (100 * ONES, np.nan * ONES)}


@pytest.mark.parametrize(("unit", "others"), [("days", (1, 2)), ("counters", (0, 2))])
def test_errors_are_those_of_a_mean_over_units_and_differences_are_paired(unit, others):
    table = score_table(FORECASTS, OBSERVED, unit, 900).set_index("method")
    off, right = (norm.logpdf(OBSERVED, *FORECASTS[name]).mean(others) for name in ("off", "right"))
    found = table.loc["off", ["log_score", "log_score_se", "log_score_diff", "log_score_diff_se"]].tolist()
    assert found == pytest.approx([off.mean(), sem(off), (off - right).mean(), sem(off - right)])
    assert (table.loc["right"].filter(regex="_diff$") == 0).all()
    assert table.loc["point"].filter(regex="log_score|crps|coverage|w2").isna().all()
    assert table.loc["point", "geh"] == table.loc["right", "geh"]


def test_w2_and_geh_compare_moments_over_the_days_that_have_a_count():
    observed = np.array([90.0, np.nan, 100.0, 110.0]).reshape(4, 1, 1)
    row = score_table({"one": (np.full((1, 1), 104.0), np.full((1, 1), 13.0))}, observed, "days", 900).iloc[0]
    assert row["w2"] == pytest.approx(5)
    assert row["geh"] == pytest.approx(np.sqrt(2 * 16**2 / 816))
    without_each = np.hypot([1, 4, 9], 13 - np.sqrt([50, 200, 50]))
    assert row["w2_se"] == pytest.approx(2 * sem(without_each))


def test_one_day_gives_no_standard_error_and_no_w2():
    row = score_table(FORECASTS, OBSERVED[:1], "days", 900).iloc[0]
    assert np.isfinite(row["crps"]) and np.isnan([row["crps_se"], row["geh_se"], row["w2"]]).all()
