import numpy as np
import pytest
from scipy.stats import norm

from pdode_pyro.loading.demand import DemandDistribution, after_cut, before_cut


def by_quadrature(q, sigma):
    """Mean and sd of max(0, N(q, sigma²))."""
    law, limits = norm(q, sigma), {"lb": max(0, q - 12 * sigma), "ub": q + 12 * sigma}
    mean = law.expect(lambda x: x, **limits)
    return mean, np.sqrt(law.expect(lambda x: (x - mean) ** 2, **limits) + law.cdf(0) * mean**2)


@pytest.mark.parametrize(("q", "sigma"), [(-9, 3), (-1, 2), (0, 5), (0.3, 0.4), (20, 8), (79, 10), (500, 10)])
def test_moments_of_the_cut_gaussian_both_ways(q, sigma):
    mean, sd = by_quadrature(q, sigma)
    assert after_cut(np.array(q, float), np.array(sigma, float)) == pytest.approx((mean, sd), rel=1e-7)
    assert before_cut(np.array(mean), np.array(sd)) == pytest.approx((q, sigma), rel=1e-5, abs=1e-5)


def test_demand_without_spread_or_without_trips_is_the_same_every_day():
    days = DemandDistribution(np.array([[7.0, 0.0, 0.0]]), np.array([[0.0, 0.0, 2.0]])).sample(
        5, np.random.default_rng(0)
    )
    np.testing.assert_array_equal(days, np.tile([7.0, 0.0, 0.0], (5, 1, 1)))


def test_sampled_days_have_the_stated_moments_even_where_the_cut_bites():
    mean, sd, n = np.array([[0.2, 2.0, 50.0]]), np.array([[0.5, 2.0, 5.0]]), 200_000
    days = DemandDistribution(mean, sd).sample(n, np.random.default_rng(0))
    squares = (days - mean) ** 2
    assert days.min() == 0
    assert (np.abs(days.mean(0) - mean) < 4 * sd / np.sqrt(n)).all()
    assert (np.abs(squares.mean(0) - sd**2) < 4 * squares.std(0) / np.sqrt(n)).all()


def test_day_factors_correlate_cells_and_leave_their_sd():
    mean, sd, loadings = np.full((1, 3), 100.0), np.array([[5.0, 4.0, 3.0]]), np.array([[[3.0, -2.0, 0.0]]])
    swing = DemandDistribution(mean, sd, loadings).days(np.eye(4))[:, 0] - 100
    np.testing.assert_allclose(swing.T @ swing, [[25, -6, 0], [-6, 16, 0], [0, 0, 9]], atol=1e-9)
