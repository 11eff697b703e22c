"""A small loading with a queue, and its derivative, whose only use is to have their kernels compiled and cached."""

import numpy as np

from pdode_pyro.loading.loader import TransmissionLoader
from pdode_pyro.loading.queues import queue_response
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.timegrid import TimeGrid


def rehearse() -> None:
    """Of the kernels that take longest. A fit compiles its route search and its DAR in the meantime."""
    links, ones = np.arange(2), np.ones(2)
    network = Network(
        node_ids=("a", "b", "c"),
        node_xy=np.zeros((3, 2)),
        centroid=np.zeros(3, bool),
        zones={"a": (0,), "c": (2,)},
        link_ids=("wide", "narrow"),
        tail=links,
        head=links + 1,
        length=500 * ones,
        free_time=30 * ones,
        capacity=np.array([1.0, 0.5]),
        storage=100 * ones,
    )
    loader = TransmissionLoader(network, PathSet.from_routes([("a", "c")], [[[0, 1]]]), TimeGrid(0, 100, 2))
    flows = np.full((1, 1, 2), 80.0)
    queue_response(loader, [loader.day(flows[0])], flows, links, links)
