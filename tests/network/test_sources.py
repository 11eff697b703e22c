import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.sources import ANY, passing

links = st.integers(0, 6)
routes = st.lists(st.lists(links, min_size=1, max_size=5, unique=True), min_size=1, max_size=6)
passages = st.lists(st.tuples(links, links | st.just(ANY), links | st.just(ANY)), min_size=1, max_size=8)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(routes, passages)
def test_a_path_makes_the_passages_that_a_walk_along_it_finds(routes, passages):
    def makes(route, link, before, later):
        at = route.index(link) if link in route else None
        return at is not None and before in (ANY, *route[max(at - 1, 0) : at]) and later in (ANY, *route[at + 1 :])

    found = passing(np.array(passages), PathSet.from_routes([("a", "b")], [routes])).toarray()
    assert found.tolist() == [[makes(route, *passage) for route in routes] for passage in passages]
