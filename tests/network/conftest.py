import numpy as np
import pytest

from pdode_pyro.network.graph import Network


@pytest.fixture(scope="session")
def make_network():
    """Build from (tail, head, free time) links and {zone: nodes}. Links take 1 vehicle a second and hold 50."""

    def make(links, zones, centroids=None, nodes=None):
        tail, head, free_time = (np.array(column) for column in zip(*links, strict=True))
        nodes = nodes or max(tail.max(), head.max()) + 1
        if centroids is None:
            centroids = [node for members in zones.values() for node in members]
        return Network(
            node_ids=tuple(map(str, range(nodes))),
            node_xy=np.zeros((nodes, 2)),
            centroid=np.isin(np.arange(nodes), list(centroids)),
            zones=zones,
            link_ids=tuple(map(str, range(len(links)))),
            tail=tail,
            head=head,
            length=10.0 * free_time,
            free_time=free_time.astype(float),
            capacity=np.ones(len(links)),
            kinds=("road",) * len(links),
            storage=np.full(len(links), 50.0),
        )

    return make
