"""Both versions of ArviZ must give these answers, which are known in closed form."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from pdode_pyro.results import arviz_compat


def evenly(n):
    return (np.arange(n) + 0.5) / n


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_is_the_tail_shape_of_the_ratios(k):
    assert arviz_compat.pareto_k(np.log(stats.genpareto.ppf(evenly(10_000), k))) == pytest.approx(k, abs=0.05)


def test_loo_and_its_pit_match_the_conjugate_normal():
    rng, seen = np.random.default_rng(0), np.array([-1.5, -0.5, 0.0, 0.3, 0.7, 1.6])
    n = len(seen)
    means = rng.normal(seen.mean(), n**-0.5, (20_000, 1))
    left_out = stats.norm((seen.sum() - seen) / (n - 1), np.sqrt(1 + 1 / (n - 1)))
    log_likelihood = stats.norm.logpdf(seen, means)
    assert_allclose(arviz_compat.loo(log_likelihood)[0], left_out.logpdf(seen), atol=0.03)
    replicated = rng.normal(means, 1, log_likelihood.shape)
    pit = arviz_compat.pit(seen, replicated, arviz_compat.loo_log_weights(log_likelihood))
    assert_allclose(pit, left_out.cdf(seen), atol=0.012)


def test_r_hat_and_ess_tell_mixed_chains_from_parted_ones():
    draws = np.random.default_rng(0).normal(size=(2, 1000, 2))
    draws[1, :, 1] += 3
    r_hat, ess = arviz_compat.r_hat_and_ess(draws)
    assert r_hat[0] < 1.01 < 1.5 < r_hat[1]
    assert ess[0] == pytest.approx(2000, rel=0.2)


def test_each_interval_is_drawn_beside_its_own_label():
    axes, centres = Figure().add_subplot(), {"top": 50, "middle": 10, "bottom": 90}
    draws = stats.norm.ppf(evenly(1000))[:, None] + list(centres.values())
    arviz_compat.plot_intervals(axes, draws, list(centres), "blue")
    lines = [line.get_xydata() for line in axes.lines]
    lines += [
        segment for drawn in axes.collections if hasattr(drawn, "get_segments") for segment in drawn.get_segments()
    ]
    rows = {label.get_text(): label.get_position()[1] for label in axes.get_yticklabels()}
    for name, centre in centres.items():
        reach = np.concatenate([line[:, 0] for line in lines if np.allclose(line[:, 1], rows[name])])
        assert_allclose([reach.min(), reach.max()], [centre - 1.645, centre + 1.645], atol=0.02)
    assert axes.transData.transform((0, rows["top"]))[1] > axes.transData.transform((0, rows["bottom"]))[1]
    assert {"20", "80"} <= {label.get_text() for label in axes.get_xticklabels()}
