import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdode_pyro import InputError
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.results.accuracy import r_squared
from pdode_pyro.results.scores import geh

NO_INTERVALS = {"mean_draws": None, "sd_draws": None, "informed": None}


def test_demand_table_drops_the_warmup_and_gives_90_percent_intervals(estimate_with):
    demand = estimate_with().demand
    assert ",".join(demand) == "o_zone_id,d_zone_id,start,mean,sd,mean_lower,mean_upper,sd_lower,sd_upper,informed"
    assert demand["mean"].tolist() == [100, 200, 300, 400]
    assert demand.iloc[2, :3].tolist() == ["007", "Süd", "07:00:00"]
    assert_allclose(demand.iloc[2, 3:].astype(float), [300, 30, 282, 318, 29.1, 30.9, 0.3])


def test_link_table_has_observed_moments_only_where_there_are_counts(estimate_with):
    links = estimate_with().links
    assert_allclose(links["observed_mean"], [np.nan, np.nan, 20, 5])
    assert_allclose(links["observed_sd"], [np.nan, np.nan, 10, np.nan])
    assert links.iloc[2].to_dict() == {
        "link_id": "1.0",
        "start": "07:00:00",
        "mean": 4,
        "sd": 14,
        "observed_mean": 20,
        "observed_sd": 10,
        "count_lower": 24,
        "count_upper": 34,
        "travel_time_mean": 44,
        "travel_time_p95": 54,
    }


def test_a_method_without_intervals_has_the_same_columns_left_empty(estimate_with):
    demand = estimate_with(**NO_INTERVALS).demand
    assert list(demand) == list(estimate_with().demand)
    assert demand.loc[:, "mean_lower":].isna().all(axis=None)


def test_the_run_record_holds_the_window_as_used_and_all_warnings(estimate_with):
    estimate = estimate_with()
    assert estimate.warnings == ["assumed a capacity", "a queue"]
    assert [estimate.run["settings"][key] for key in ("start", "end", "warmup", "seed")] == [25200, 27000, 900, 3]
    assert estimate.run["history"] == [{"iteration": 1, "loss": 2.5, "change": None}]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_summarises_the_posterior_by_name(estimate_with):
    import arviz

    data = estimate_with().to_arviz()
    summary = arviz.summary(data, var_names=["demand_mean"], kind="stats")
    assert float(summary.loc["demand_mean[007 -> Süd, 07:15:00]", "mean"]) == pytest.approx(400)
    assert data.observed_data["count"].sel(day="2026-01-06", counted_link="1.0", start="07:00:00") == 20


@pytest.mark.parametrize(("uncertainty", "variance"), [(False, 100), (True, 100 + 0.34 + 20**2 * 0.34)])
def test_sampled_days_add_posterior_variance_to_day_to_day_variance(estimate_with, uncertainty, variance):
    n = 20_000
    days = estimate_with().sample_days(n, seed=0, uncertainty=uncertainty)
    volume = days.query("d_zone_id == 'NA' and start == '07:00:00'")["volume"]
    assert volume.mean() == pytest.approx(100, abs=4 * np.sqrt(variance / n))
    assert volume.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / n))


def test_sampled_days_keep_the_correlation_of_the_day_factors(estimate_with):
    mean = np.full((2, 3), 100.0)
    estimate = estimate_with(
        demand=DemandDistribution(mean, mean / 10, np.full((1, 2, 3), 8.0)),
        mean_draws=mean[None],
        sd_draws=mean[None] / 5,
    )
    volume = estimate.sample_days(10_000)["volume"].to_numpy().reshape(-1, 4)
    assert np.corrcoef(volume.T)[0, 3] == pytest.approx(0.8**2, abs=4 * (1 - 0.8**4) / 100)


def test_sampled_days_follow_the_seed(estimate_with):
    estimate = estimate_with()
    assert estimate.sample_days(3, seed=1).equals(estimate.sample_days(3, seed=1))
    assert not estimate.sample_days(3, seed=1).equals(estimate.sample_days(3, seed=2))
    with pytest.raises(InputError, match="at least 1 day"):
        estimate.sample_days(0)


def test_accuracy_measures_match_hand_values():
    assert r_squared([1, 2, 3], [1, 2, 4]) == 0.5
    assert_allclose(geh([150, 0], [50, 0], interval=900), [np.sqrt(2 * 400**2 / 800), 0])
