import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdode_pyro.errors import InputError
from pdode_pyro.network.routing import connected_pairs, find_paths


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
    allowed = {(o, d): found for o in "abc" for d in "abc" if o != d and (found := every_route(network, o, d))}
    assert connected_pairs(network) == list(allowed)
    if not allowed:
        return
    paths = find_paths(network, list(allowed)[::-1], most)
    for k, pair in enumerate(paths.pairs):
        found = [route for route, of in zip(routes(paths), paths.pair, strict=True) if of == k]
        assert all(route in allowed[pair] and found.count(route) == 1 for route in found)
        times = sorted(network.free_time[route].sum() for route in allowed[pair])
        assert paths.total(network.free_time)[paths.pair == k].tolist() == times[:most]
