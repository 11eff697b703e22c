from collections import defaultdict
from dataclasses import replace
from itertools import islice, permutations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdode_pyro.errors import InputError
from pdode_pyro.network.graph import Network
from pdode_pyro.network.routing import connected_pairs, find_paths, quickest_routes


def routes(paths):
    return [paths.route(k).tolist() for k in range(paths.n_paths)]


def test_parallel_links_give_distinct_routes_quickest_first(make_network):
    network = make_network([(0, 1, 9), (0, 1, 5), (0, 1, 7), (1, 2, 0)], {"a": (0,), "b": (2,)})
    assert routes(find_paths(network, [("a", "b")], 5)) == [[1, 3], [2, 3], [0, 3]]
    assert routes(find_paths(network, [("a", "b")], 1)) == [[1, 3]]


@pytest.mark.parametrize(("centroids", "expected"), [([0, 1, 2], [[2]]), ([0, 2], [[0, 1], [2]])])
def test_only_a_passable_zone_node_is_a_short_cut(make_network, centroids, expected):
    network = make_network([(0, 1, 1), (1, 2, 1), (0, 2, 9)], {"a": (0,), "b": (1,), "c": (2,)}, centroids)
    assert routes(find_paths(network, [("a", "c")], 3)) == expected


@pytest.mark.parametrize("pair", [("b", "a"), ("a", "a"), ("x", "b")])
def test_a_pair_without_a_route_is_refused(make_network, pair):
    with pytest.raises(InputError, match=f'from zone "{pair[0]}" to zone "{pair[1]}"'):
        find_paths(make_network([(0, 1, 1)], {"a": (0,), "b": (1,)}), [pair], 1)


def every_route(network, origin, destination):
    def extend(route, visited):
        if route and visited[-1] in network.zones[destination]:
            yield route
        if not (route and network.centroid[visited[-1]]):
            for link in range(network.n_links):
                if network.tail[link] == visited[-1] and network.head[link] not in visited:
                    yield from extend([*route, link], [*visited, network.head[link]])

    return [route for node in network.zones[origin] for route in extend([], [node])]


NODE = st.integers(0, 5)


@settings(max_examples=80)
@given(st.lists(st.tuples(NODE, NODE, st.integers(0, 9)), min_size=6, max_size=16), st.sets(NODE), st.integers(1, 4))
def test_routes_are_the_quickest_of_all_that_enumeration_finds(make_network, links, centroids, most):
    network = make_network(links, {"a": (0, 1), "b": (2,), "c": (3, 4)}, centroids, nodes=6)
    network = replace(network, free_time=network.free_time + 0.5)  # no connectors
    allowed = {(o, d): found for o in "abc" for d in "abc" if o != d and (found := every_route(network, o, d))}
    assert connected_pairs(network) == list(allowed)
    if not allowed:
        return
    paths = find_paths(network, list(allowed)[::-1], most)
    between = defaultdict(list)
    for pair, found in allowed.items():
        for route in found:
            between[pair, network.tail[route[0]], network.head[route[-1]]].append(route)
    for pair, found in zip(paths.ends.pair, paths.as_lists(), strict=True):
        possible = between.pop((paths.pairs[pair], network.tail[found[0][0]], network.head[found[0][-1]]))
        assert all(route in possible and found.count(route) == 1 for route in found)
        times = sorted(network.free_time[route].sum() for route in possible)
        assert [network.free_time[route].sum() for route in found] == times[:most]
    assert not between


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 12), st.booleans())
def test_routes_on_a_broken_grid_are_those_of_networkx(make_network, seed, most, ties):
    rng = np.random.default_rng(seed)
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6)).to_directed()
    links = [(*ends, rng.integers(3) if ties else rng.exponential()) for ends in grid.edges if rng.random() < 0.8]
    graph = nx.empty_graph(36, nx.DiGraph)
    graph.add_edges_from((tail, head, {"time": time, "link": k}) for k, (tail, head, time) in enumerate(links))
    nodes = rng.choice(36, 4, replace=False).tolist()
    network = make_network(links, {str(node): (node,) for node in nodes}, [], nodes=36)
    for origin, destination in permutations(nodes, 2):
        if nx.has_path(graph, origin, destination):
            walks = islice(nx.shortest_simple_paths(graph, origin, destination, "time"), most)
            expected = [[graph.edges[ends]["link"] for ends in nx.utils.pairwise(walk)] for walk in walks]
            paths = find_paths(network, [(str(origin), str(destination))], most)
            assert paths.total(network.free_time) == pytest.approx([network.free_time[k].sum() for k in expected])
            assert len(set(map(tuple, routes(paths)))) == len(expected)
            assert ties or routes(paths) == expected


def test_quickest_routes_follow_the_given_times(make_network):
    network = make_network([(0, 1, 1), (1, 2, 1), (0, 2, 9)], {"a": (0,), "b": (1,), "c": (2,)}, [0, 2])
    pairs = find_paths(network, [("a", "c"), ("a", "b"), ("b", "c")], 1)
    assert routes(quickest_routes(network, pairs, np.array([1.0, 7.0, 9.0]))) == [[0, 1], [0], [1]]
    assert routes(quickest_routes(network, pairs, np.array([1.0, 9.0, 9.0]))) == [[2], [0], [1]]
    with pytest.raises(InputError, match='from zone "b" to zone "c"'):
        quickest_routes(network, pairs, np.array([1.0, np.inf, 9.0]))
    with pytest.raises(ValueError, match="negative or NaN"):
        quickest_routes(network, pairs, np.array([1.0, np.nan, 9.0]))


def test_by_default_a_street_grid_gets_its_many_like_routes_and_no_long_detours():
    """Between opposite corners of 3 x 3 two-way streets there are 6 routes of four blocks, and 6 longer ones."""
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3).to_directed())
    tail, head = np.array(grid.edges).T
    same = dict.fromkeys(("length", "free_time", "capacity", "storage"), np.ones(len(tail)))
    zones = {"a": (0,), "b": (8,), "next door": (1,)}
    network = Network(
        tuple("012345678"), np.zeros((9, 2)), np.zeros(9, bool), zones, tuple(map(str, grid.edges)), tail, head, **same
    )
    paths = find_paths(network, [("a", "b"), ("a", "next door")], None)
    assert np.diff(paths.offsets).tolist() == [4] * 6 + [1, 3, 5]
