import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from pdode_pyro.results.scores import covered, crps, log_score, wasserstein

CASES = [(0.0, 1.0, 0.0), (120.0, 15.0, 97.0), (3.0, 0.4, 5.5)]


@pytest.mark.parametrize(("mean", "sd", "observed"), CASES)
def test_crps_is_the_integrated_squared_error_of_the_cdf(mean, sd, observed):
    below = quad(lambda x: norm.cdf(x, mean, sd) ** 2, mean - 12 * sd, observed)[0]
    above = quad(lambda x: norm.sf(x, mean, sd) ** 2, observed, mean + 12 * sd)[0]
    assert crps(mean, sd, observed) == pytest.approx(below + above)


@pytest.mark.parametrize(("mean", "sd", "observed"), CASES)
def test_the_log_score_integrates_to_the_cdf(mean, sd, observed):
    mass = quad(lambda x: np.exp(log_score(mean, sd, x)), observed, mean + 12 * sd, epsabs=0)[0]
    assert mass == pytest.approx(norm.sf(observed, mean, sd), rel=1e-6, abs=0)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_the_covered_values_have_the_stated_probability(level):
    x = np.linspace(-10, 30, 400_001)
    assert np.trapezoid(covered(10.0, 3.0, x, level) * norm.pdf(x, 10, 3), x) == pytest.approx(level, abs=1e-4)


def test_w2_is_the_distance_between_quantile_functions():
    squared = quad(lambda p: (norm.ppf(p, 100, 12) - norm.ppf(p, 93, 20)) ** 2, 0, 1)[0]
    assert wasserstein(100.0, 12.0, 93.0, 20.0) == pytest.approx(np.sqrt(squared))


@pytest.mark.parametrize("score", [log_score, crps, covered])
def test_no_sd_or_no_count_gives_no_score(score):
    assert np.isnan(score(np.ones(2), np.array([np.nan, 1]), np.array([1, np.nan]))).all()
