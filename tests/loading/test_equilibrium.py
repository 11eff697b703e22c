"""Two parallel routes and one interval of 600 s. The quick route has a capacity of 300 vehicles in that time."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, softmax

from pdode_pyro.loading.choice import Logit, share_derivative
from pdode_pyro.loading.equilibrium import Traffic, equilibrate
from pdode_pyro.loading.loader import TransmissionLoader
from pdode_pyro.network.timegrid import TimeGrid

THETA, QUICK, SLOW = 0.03, 60.0, 120.0


@pytest.fixture(scope="module")
def solve(make_roads):
    network, paths = make_roads([(QUICK, 0.5, 1e4), (SLOW, 5, 1e4)], [[[0], [1]]])
    grid = TimeGrid(0, 600, 1)
    loader = TransmissionLoader(network, paths, grid, time_step=5.0, overhang=1500)

    def solve(trips, choice=None, extra_cost=0.0, **options):
        traffic = Traffic(network, paths, grid, choice or Logit(THETA), loader, extra_cost=extra_cost)
        return equilibrate(traffic, np.reshape(trips, (-1, 1, 1)).astype(float), **{"tolerance": 1e-9} | options)

    return solve


def quick_time(vehicles):
    """Who sets out at t waits t × (vehicles / 300 - 1), and the mean of t is 300 s."""
    return QUICK + np.maximum(np.asarray(vehicles) - 300, 0)


def logit_answer(share, trips, toll=0.0):
    return expit(THETA * (SLOW - quick_time(share * np.array(trips)).mean() - toll))


def root(answer):
    return brentq(lambda share: answer(share) - share, 0, 1, xtol=1e-13)


@pytest.mark.parametrize("trips", [[200], [500], [420, 500, 640]])
@pytest.mark.parametrize("toll", [0.0, 25.0])
def test_shares_are_the_root_of_the_fixed_point_equation(solve, trips, toll):
    share = root(lambda share: logit_answer(share, trips, toll))
    found = solve(trips, extra_cost=np.array([[toll], [0.0]]))
    assert found.shares[:, 0] == pytest.approx([share, 1 - share], abs=1e-7)
    assert found.loading.path_time[:, 0, 0] == pytest.approx(quick_time(share * np.array(trips)), abs=1e-4)
    assert found.gap <= 1e-9


def test_the_search_converges_however_heavy_the_queue(solve):
    for trips in range(400, 2001, 100):
        for toll in (0.0, 25.0):
            share = root(partial(logit_answer, trips=[trips], toll=toll))
            assert solve([trips], extra_cost=np.array([[toll], [0.0]])).shares[0, 0] == pytest.approx(share, abs=1e-7)


def test_choice_answers_to_the_mean_time_and_not_to_the_mean_day(solve):
    trips = [100, 580]
    on_the_mean_day = root(lambda share: logit_answer(share, [340]))
    over_days = root(lambda share: logit_answer(share, trips))
    assert on_the_mean_day - over_days > 0.15
    assert solve(trips).shares[0, 0] == pytest.approx(over_days, abs=1e-7)


class Cautious(Logit):
    """Logit on the worst day's time."""

    def cost(self, path_time):
        return path_time.max(0)


def test_another_measure_of_cost(solve):
    share = root(lambda share: logit_answer(share, [600]))
    assert solve([300, 600], Cautious(THETA)).shares[0, 0] == pytest.approx(share, abs=1e-7)


class Kirchhoff:
    """Shares in inverse proportion to the cube of the time. Unlike logit, it feels the level of the costs."""

    def cost(self, path_time):
        return path_time.mean(0)

    def shares(self, paths, cost):
        weight = cost**-3.0
        return weight / np.add.reduceat(weight, paths.first_of_pair)[paths.pair]


def test_another_choice_rule(solve):
    share = root(lambda share: 1 / (1 + (quick_time(600 * share) / SLOW) ** 3))
    assert solve([600], Kirchhoff()).shares[0, 0] == pytest.approx(share, abs=1e-7)


@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_the_gap_is_the_share_of_trips_that_would_change_route(solve, iterations):
    trips = [450, 650]
    found = solve(trips, iterations=iterations)
    share = found.shares[0, 0]
    assert found.gap > 1e-4
    assert found.gap == pytest.approx(abs(logit_answer(share, trips) - share), abs=1e-8)


@pytest.mark.parametrize(("trips", "locks"), [([10, 10], False), ([10, 90], True), ([10, 10, 10, 90], False)])
def test_a_search_says_whether_it_ended_with_half_of_the_days_in_gridlock(make_roads, trips, locks):
    ring = [[[4 + k, *((k + j) % 4 for j in range(3))]] for k in range(4)]
    (network, paths), grid = make_roads([(20, 1, 40)] * 4 + [(20, 1, 1e4)] * 4, ring), TimeGrid(0, 100, 15)
    traffic = Traffic(network, paths, grid, Logit(THETA), TransmissionLoader(network, paths, grid))
    assert equilibrate(traffic, np.multiply.outer(trips, np.ones((4, 15)))).ends_in_gridlock is locks


def test_no_demand_gives_the_shares_of_free_flow(solve):
    found = solve([0, 0])
    assert found.shares[0, 0] == pytest.approx(expit(THETA * (SLOW - QUICK)))
    assert found.gap == 0


def test_logit_shares_and_their_derivative(make_roads):
    _, paths = make_roads([(10, 1, 50)] * 6, [[[0], [1], [2]], [[3]], [[4], [5]]])
    cost = 1e6 + np.random.default_rng(0).uniform(0, 100, (6, 2))
    shares = np.vstack([softmax(-THETA * cost[paths.pair == pair], axis=0) for pair in range(3)])
    np.testing.assert_allclose(Logit(THETA).shares(paths, cost), shares, rtol=1e-9)

    rivals = np.kron(paths.pair[:, None] == paths.pair, np.eye(2))
    expected = -THETA * (np.diag(shares.ravel()) - rivals * np.outer(shares, shares))
    np.testing.assert_allclose(share_derivative(Logit(THETA), paths, cost).toarray(), expected, atol=1e-8)
