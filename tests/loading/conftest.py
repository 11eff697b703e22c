import numpy as np
import pytest

from pdode_pyro.loading.loader import TransmissionLoader
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.timegrid import TimeGrid


@pytest.fixture(scope="session")
def make_roads():
    """A network and its paths from (seconds, vehicles a second, vehicles) links and ``routes[pair][path]``.

    The loader reads what joins what from the routes alone, so there are no nodes.
    """

    def make(links, routes):
        free_time, capacity, storage = np.array(links, dtype=float).T.copy()
        nowhere = np.zeros(len(links), int)
        network = Network(
            node_ids=("0",),
            node_xy=np.zeros((1, 2)),
            centroid=np.zeros(1, bool),
            zones={},
            link_ids=tuple(map(str, range(len(links)))),
            tail=nowhere,
            head=nowhere,
            length=20 * free_time,
            free_time=free_time,
            capacity=capacity,
            storage=storage,
        )
        return network, PathSet.from_routes([(f"o{k}", f"d{k}") for k in range(len(routes))], routes)

    return make


@pytest.fixture(scope="session")
def make_loader(make_roads):
    """A loader for a flat list of routes, with intervals of 100 s and steps of 10 s unless told otherwise."""

    def make(links, routes, intervals, *, interval=100, time_step=10.0, **options):
        network, paths = make_roads(links, [[route] for route in routes])
        return TransmissionLoader(network, paths, TimeGrid(0, interval, intervals), time_step=time_step, **options)

    return make
