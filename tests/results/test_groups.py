import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pdode_pyro as pdode
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.results.record import BayesianRecord

MEAN = np.array([[999.0, 100.0, 200.0], [999.0, 300.0, 400.0]])


@pytest.fixture
def sampled(estimate_with):
    """Two chains of 50 draws, where draw k is k above the mean and day d is d above it."""

    def make(replicates=30, factors=1):
        draws, daily = MEAN + np.arange(100.0)[:, None, None], MEAN + np.arange(3.0)[:, None, None]
        bayesian = BayesianRecord(
            chains=2,
            prior_mean=draws[:7],
            prior_sd=draws[:7],
            predicted=np.broadcast_to(np.arange(replicates)[:, None, None, None], (replicates, 3, 1, 3)),
            log_likelihood=np.random.default_rng(0).normal([-10, -20, -30], 0.01, (100, 3)),
            day_mean=daily,
            day_lower=daily - 5,
            day_upper=daily + 5,
            factor_sd=np.ones((100, factors)),
            diverging=np.arange(100) == 53,
        )
        return estimate_with(mean_draws=draws, sd_draws=draws / 10, bayesian=bayesian, count_mean=MEAN, count_sd=MEAN)

    return make


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_every_group_by_name_after_saving(sampled, tmp_path):
    import arviz

    estimate = sampled()
    estimate.save(tmp_path, report=False)
    xr.testing.assert_equal(pdode.load(tmp_path).groups, estimate.groups)
    data = pdode.load(tmp_path).to_arviz()
    assert data.posterior["demand_mean"].sel(chain=1, draw=3, pair="007 -> Süd", start="07:15:00") == 453
    assert data.posterior["factor_sd"].dims == ("chain", "draw", "factor")
    assert data.sample_stats["diverging"].sel(chain=1, draw=3)
    assert dict(data.prior["demand_sd"].sizes) == {"chain": 1, "draw": 7, "pair": 2, "start": 2}
    assert data.posterior_predictive["count"].dims[2:] == data.observed_data["count"].dims
    assert arviz.loo(data, pointwise=True).pareto_k["day"].values.tolist() == ["2026-01-05", "2026-01-06", "2026-01-07"]


@pytest.mark.parametrize(("replicates", "shape"), [(30, (1, 30)), (70, (1, 50)), (100, (2, 50))])
def test_replicates_keep_the_labels_of_their_draws(sampled, replicates, shape):
    predicted = sampled(replicates).groups["posterior_predictive"]["count"]
    assert predicted.shape[:2] == shape
    assert (predicted == 50 * predicted["chain"] + predicted["draw"]).all()


def test_a_fit_without_factors_has_no_factor_sd(sampled):
    assert list(sampled(factors=0).groups["posterior"].data_vars) == ["demand_mean", "demand_sd"]


def test_the_count_gaussian_is_stored_but_not_in_the_link_table(sampled):
    assert sampled().groups["links"]["count_mean"].sel(link="1.0").values.tolist() == [300, 400]
    assert not {"count_mean", "count_sd"} & set(sampled().links)


def test_daily_demand_is_tidy_and_empty_where_the_method_has_none(sampled, estimate_with):
    daily = sampled().daily_demand
    assert ",".join(daily) == "day,o_zone_id,d_zone_id,start,volume,volume_lower,volume_upper"
    assert daily.iloc[10].tolist() == ["2026-01-07", "007", "Süd", "07:00:00", 302, 297, 307]
    assert estimate_with().daily_demand.equals(daily.assign(volume=np.nan, volume_lower=np.nan, volume_upper=np.nan))


def test_totals_come_from_summed_draws_not_summed_bounds(estimate_with):
    traded = 20 * np.linspace(-1, 1, 101)[:, None, None] * [[1], [-1]]  # what one pair gains, the other loses
    estimate = estimate_with(mean_draws=MEAN + traded)
    by_destination = estimate.totals("destination")
    assert by_destination["d_zone_id"].tolist() == ["NA", "Süd"]
    assert_allclose(by_destination.iloc[0, 1:].astype(float), [300, np.hypot(10, 20), 264, 336])
    assert_allclose(estimate.totals("period")[["mean_lower", "mean_upper"]], [[400, 400], [600, 600]])
    assert estimate.totals(["origin", "period"]).iloc[1, :3].tolist() == ["007", "07:15:00", 600]
    with pytest.raises(pdode.InputError, match='no totals by "zone"'):
        estimate.totals("zone")


def test_the_sd_of_a_total_counts_the_day_factors(estimate_with):
    demand = DemandDistribution(MEAN, np.full((2, 3), 5.0), np.full((1, 2, 3), 3.0))
    total = estimate_with(demand=demand, mean_draws=None, sd_draws=None).totals()
    assert_allclose(total, [[1000, np.sqrt(4 * 4**2 + (4 * 3) ** 2), np.nan, np.nan]])


def test_a_fit_without_sds_samples_its_mean_draws(estimate_with, tmp_path):
    estimate_with(demand=DemandDistribution(MEAN, MEAN * np.nan), sd_draws=None).save(tmp_path, report=False)
    estimate = pdode.load(tmp_path)
    assert estimate.sample_days(2, uncertainty=False)["volume"].tolist() == [100, 200, 300, 400] * 2
    assert estimate.sample_days(2000)["volume"][::4].agg(["min", "max"]).tolist() == [80, 120]
    assert estimate.totals()["sd"].isna().all()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_the_usual_arviz_calls_work_under_either_version(estimate_with, problem):
    import arviz as az
    from matplotlib import pyplot

    rng, counts = np.random.default_rng(0), problem.counts.values
    draws, daily = MEAN + rng.normal(size=(100, 2, 3)), MEAN + np.zeros((3, 1, 1))
    replicates, residuals = rng.normal(20, 5, (2, 100, *counts.shape)) - np.array([0, 20])[:, None, None, None, None]

    def fit(level):
        bayesian = BayesianRecord(
            **dict.fromkeys(("prior_mean", "prior_sd"), draws),
            **dict.fromkeys(("predicted", "prior_predicted"), replicates),
            **dict.fromkeys(("day_mean", "day_lower", "day_upper"), daily),
            log_likelihood=rng.normal(level, 0.1, (100, 3)),
            alone=(residuals / 10, 0 * residuals + 5),
            factor_sd=np.ones((100, 0)),
            sites={"level": rng.normal(size=100), "pair": rng.normal(size=(100, 2))},
        )
        return estimate_with(mean_draws=draws, sd_draws=draws / 10, bayesian=bayesian)

    data, by_count = fit(-10).to_arviz(), fit(-10).to_arviz(unit="count")
    assert az.compare({"worse": fit(-20).to_arviz(), "better": data}).index[0] == "better"
    assert data.posterior["pair_effect"].dims == ("chain", "draw", "pair")
    assert data.constant_data["stated_capacity"].values.tolist() == [1800, 1800]
    if az.__version__.startswith("0."):
        pit = az.loo_pit(by_count, y="count")
        for group in ("prior", "posterior"):
            az.plot_ppc(data, group=group, num_pp_samples=5)
    else:
        pit = az.loo_pit(by_count)["count"]
        for group in ("prior", "posterior"):
            az.plot_ppc_dist(data, group=f"{group}_predictive", num_samples=5)
    pyplot.close("all")
    assert np.asarray(pit) == pytest.approx(np.full(4, 0.5), abs=0.2)  # the four counts that are not missing
