"""Every link takes 900 vehicles in an interval of 900 seconds, unless a test says otherwise."""

from dataclasses import replace

import numpy as np
import pytest

from pdode_pyro.network.capacity import raise_capacities
from pdode_pyro.network.counts import Observations


@pytest.fixture
def road(make_network):
    return make_network([(0, 1, 20), (1, 2, 20), (2, 3, 20)], {"a": (0,), "b": (3,)})


def capacities(network, counts):
    values = np.stack([np.asarray(values, dtype=float) for values in counts.values()], axis=1)
    observed = Observations(tuple(map(str, range(len(values)))), np.array(list(counts)), values)
    return (900 * raise_capacities(network, observed, 900).capacity).round(6).tolist()


@pytest.mark.parametrize("days", [2, 5, 400])
def test_a_noisy_and_slightly_biased_counter_at_a_full_link_changes_nothing(road, days):
    assert capacities(road, {1: np.random.default_rng(0).poisson(1.03 * 900, (days, 24))}) == [900] * 3


@pytest.mark.parametrize("days", [2, 5])
def test_one_faulty_day_changes_nothing(road, days):
    counts = np.full((days, 4), 850)
    counts[0] = 5000
    assert capacities(road, {1: counts}) == [900] * 3


def test_a_repeated_excess_raises_the_road_to_the_second_highest_day(road):
    counts = [[500, 9000], [500, 1300], [np.nan, 1250], [np.nan, np.nan]]
    assert capacities(road, {1: counts}) == [1300] * 3


def test_a_small_excess_on_most_of_many_days_is_enough(road):
    assert capacities(road, {1: np.full((50, 1), 1000)})[1] == 1000


def test_a_bottleneck_keeps_its_capacity_while_the_queue_fits_behind_the_counter(road):
    road = replace(road, capacity=np.array([2.0, 1.0, 2.0]), storage=np.array([700.0, 50.0, 50.0]))
    assert capacities(road, {0: np.tile([1200, 1200, 300, 300], (20, 1))})[1] == 900
    assert capacities(road, {0: np.tile([1200, 1200, 1200, 1200], (20, 1))})[1] == 1200


def test_a_counted_bottleneck_is_judged_by_its_own_counter(road):
    assert capacities(road, {0: np.full((5, 4), 1500), 1: np.full((5, 4), 900)}) == [1500, 900, 900]


def test_merging_counts_add_up_and_a_fork_proves_nothing(make_network):
    links = [(0, 2, 20), (1, 2, 20), (2, 3, 20), (3, 4, 20), (3, 5, 20)]
    network = make_network(links, {"a": (0,), "b": (1,), "c": (4,), "d": (5,)})
    assert capacities(network, {0: np.full((5, 4), 800), 1: np.full((5, 4), 600)}) == [900, 900, 1400, 900, 900]
