"""Where trips start and end, and the routes through counted links, on networks that can be worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdode_pyro.loading.choice import Logit
from pdode_pyro.network.access import AccessPoints
from pdode_pyro.network.circuity import BLOCK, excess_circuity
from pdode_pyro.network.deterrence import with_deterrence
from pdode_pyro.network.graph import Turns
from pdode_pyro.network.routing import find_paths
from pdode_pyro.network.sampling import sample_cells
from pdode_pyro.network.via import with_routes_through


@pytest.fixture
def street(make_network):
    """A two-way street 1-2-3-4 of 100 s a block. Zone a (node 0) joins it at 1 and at 3, b at 4, and c at 2."""
    blocks = [(1, 2, 100), (2, 3, 100), (3, 4, 100), (2, 1, 100), (3, 2, 100), (4, 3, 100)]
    return make_network([(0, 1, 0), (0, 3, 0), (4, 5, 0), (2, 6, 0), *blocks], {"a": (0,), "b": (5,), "c": (6,)})


def weighted(network, *weights):
    return replace(network, connector_weight=np.array([*weights, *[np.nan] * (network.n_links - len(weights))]))


def flows(network, paths, trips):
    shares = Logit(0.1).shares(paths, paths.total(network.free_time)[:, None])[:, 0]
    return paths.incidence(network.n_links).T @ (shares * np.array(trips)[paths.pair])


def test_a_far_source_with_most_of_the_weight_gets_most_of_the_trips(street):
    network = weighted(street, 9, 1)
    paths = find_paths(network, [("a", "b")], None)
    assert flows(network, paths, [100])[:2] == pytest.approx([90, 10])
    assert flows(network, with_deterrence(network, paths), [100])[:2] == pytest.approx([90, 10])


def test_each_pair_leans_to_its_nearer_source_and_the_zone_keeps_its_shares(street):
    network = weighted(street, 6, 4)
    paths = with_deterrence(network, find_paths(network, [("a", "b"), ("a", "c")], None))
    to_b, to_c = flows(network, paths, [1, 0]), flows(network, paths, [0, 1])
    assert to_b[1] > 0.4 > to_c[1]
    likely = np.bincount(paths.ends.pair, paths.ends.likely_trips)
    assert flows(network, paths, likely / likely.sum())[:2] == pytest.approx([0.6, 0.4], abs=1e-3)


def test_a_source_from_which_no_route_leads_to_a_sink_gives_that_pair_nothing(street):
    network = weighted(replace(street, turns=Turns(np.array([1, 6]), np.array([6, 2]), np.zeros(2))), 1, 9)
    assert flows(network, find_paths(network, [("a", "c")], None), [10])[:2] == pytest.approx([10, 0])


@pytest.mark.parametrize("weights", [(), (1, 1), (0.5, 0.5)])
def test_without_weights_a_main_road_at_the_edge_is_expected_to_bring_most_trips(street, weights):
    access = AccessPoints.of(weighted(street, *weights))
    assert not access.is_weighted.any()
    assert access.prior_shares[access.of_side(0)] == pytest.approx([5 / 6, 1 / 6])


@pytest.mark.parametrize(("inner", "factor"), [(1, 2.5), (8, 20), (30, 50)])
def test_the_more_inner_streets_are_listed_the_fewer_trips_each_is_expected_to_have(make_network, inner, factor):
    """A one-way road, whose first and last blocks cross the cordon. Zone a joins it at all its nodes but the last."""
    road = [(k, k + 1, 10) for k in range(1, inner + 2)]
    joins = [(0, k, 0) for k in range(1, inner + 2)]
    access = AccessPoints.of(make_network([*joins, *road, (inner + 2, 99, 0)], {"a": (0,), "b": (99,)}))
    shares = access.prior_shares[access.of_side(0)]
    assert shares / shares[-1] == pytest.approx([factor, *[1] * inner])


def test_a_residential_dead_end_is_no_cordon_road(street):
    access = AccessPoints.of(replace(street, capacity=np.full(street.n_links, 1000 / 3600)))
    assert access.prior_shares[access.of_side(0)] == pytest.approx([0.5, 0.5])


def test_the_slopes_in_the_shares_are_those_of_finite_differences(street):
    ends = find_paths(weighted(street, 7, 3), [("a", "b"), ("a", "c")], None).ends
    shares, nudges = ends.shares[ends.varying], 1e-7 * np.eye(2)
    moved = np.array([np.log(ends.with_shares(shares + nudge).set_shares / ends.set_shares) for nudge in nudges])
    assert ends.log_slopes().toarray() == pytest.approx(moved.T / 1e-7, abs=1e-5)


@given(st.integers(0, 2**32), st.integers(1, 12))
def test_samples_of_sources_and_sinks_estimate_their_table_without_bias(seed, most):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, 1, (4, 5)) * (rng.random((4, 5)) < 0.8)
    estimate = np.zeros_like(weights)
    for serial in range(200):
        rows, columns, expansion = sample_cells(weights, most, serial)
        assert len(rows) == min(most, np.count_nonzero(weights))
        assert weights[rows, columns] @ expansion == pytest.approx(weights.sum())
        estimate[rows, columns] += weights[rows, columns] * expansion / 200
    assert estimate.sum(1) == pytest.approx(weights.sum(1), abs=0.03 * weights.sum())


@pytest.fixture
def ways(make_network):
    """From node 0 to node 4 by node 1 in 100 s, by node 2 in 120 s, or by node 3 in 300 s. Link 6 leads back."""
    links = [(0, 1, 50), (1, 4, 50), (0, 2, 60), (2, 4, 60), (0, 3, 150), (3, 4, 150), (1, 0, 50)]
    return make_network(links, {"a": (0,), "b": (4,)}, [])


@pytest.mark.parametrize(("link", "added"), [(1, []), (3, [[2, 3]]), (4, [[4, 5]]), (6, [])])
def test_a_counted_link_gets_a_route_unless_that_would_double_back(ways, link, added):
    paths = with_routes_through(ways, find_paths(ways, [("a", "b")], 1), np.array([link]))
    assert paths.as_lists() == [[[0, 1], *added]]


@pytest.mark.parametrize("scale", [(1, 1), (1 / 70_000, 1 / 111_000)])
def test_a_route_round_three_sides_of_a_square_is_roundabout_in_metres_or_degrees(make_network, scale):
    network = make_network([(0, 1, 100), (1, 2, 100), (2, 3, 100)], {"a": (0,), "b": (2,), "c": (3,)}, [])
    network = replace(network, node_xy=1000 * np.array([[0, 0], [0, 1], [1, 1], [1, 0]]) * scale)
    excess = excess_circuity(network, find_paths(network, [("a", "b"), ("a", "c")], 1))
    assert excess == pytest.approx([0, np.log((3000 + BLOCK) / (1000 + BLOCK) / 2**0.5)])
