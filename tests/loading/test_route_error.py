"""One pair of 100 trips on two routes, 70 and 30, with a counter on each and one on the road that both use."""

import numpy as np
import pytest
from scipy import sparse

from pdode_pyro.loading.route_error import RouteError
from pdode_pyro.loading.vehicles import Vehicles


@pytest.fixture
def error():
    ratios = sparse.csc_array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    return RouteError.of(Vehicles(ratios, sparse.csc_array([[0.7], [0.3]]), np.array([100.0]), np.arange(3)), 1)


def test_what_one_route_gains_the_other_loses_and_the_shared_road_sees_nothing(error):
    root = error.root()
    assert root @ root.T == pytest.approx(100**2 * 0.21 * np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]]), abs=1e-6)


def test_the_shares_follow_a_change_of_the_counts(error):
    assert error.shares * error.factors(np.array([-20.0, 20.0, 0.0])) == pytest.approx([0.5, 0.5], abs=0.005)


@pytest.mark.parametrize("change", [(-500.0, 500.0, 0.0), (50.0, 50.0, 100.0)])
def test_no_change_of_the_counts_makes_trips_or_a_negative_share(error, change):
    shares = error.shares * error.factors(np.array(change))
    assert shares.sum() == pytest.approx(1) and (shares >= 0).all()
