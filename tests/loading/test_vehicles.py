import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from pdode_pyro.loading import vehicles
from pdode_pyro.loading.vehicles import Vehicles


def test_drivers_who_each_draw_a_route_give_a_binomial_covariance():
    two = Vehicles(
        sparse.eye_array(2, format="csc"), sparse.csc_array([[0.25], [0.75]]), np.array([80.0]), np.arange(2)
    )
    assert_allclose(two.choice_covariance(), [[15, -15], [-15, 15]])
    assert_allclose(two.choice_variance(), [15, 15])


def test_the_timing_covariance_is_that_of_vehicles_which_leave_at_random(monkeypatch):
    """Two counters lie 0.3 and 0.6 of an interval down the road from where 50 vehicles set out."""
    monkeypatch.setattr(vehicles, "BRIDGE_MODES", 400)
    leave = np.random.default_rng(0).random((40_000, 50))
    late = [(leave + lag > 1).sum(1) for lag in (0.3, 0.6)]
    counts = np.array([50 - late[0], late[0], 50 - late[1], late[1]])
    ratios, one = sparse.csc_array([[0.7], [0.3], [0.4], [0.6]]), sparse.csc_array([[1.0]])
    found = Vehicles(ratios, one, np.array([50.0]), np.array([0, 0, 1, 1]))
    assert_allclose(found.timing_variance(), [10.5, 10.5, 12, 12])
    assert_allclose(found.timing_covariance(), np.cov(counts), atol=4 * 12 * np.sqrt(2 / 40_000))
