"""Telling the links that join zones to the network from the streets."""

import numpy as np

from pdode_pyro.arrays import Bools
from pdode_pyro.io.networks.roads import road_class
from pdode_pyro.network.graph import Network

DUMMY_CAPACITY = 30_000 / 3600  # vehicles per second; more than twelve motorway lanes carry


def is_connector(network: Network) -> Bools:
    """(links,) true for a zone connector, which exists in the model and not on the street.

    A link is one if its kind of road says so, or if it touches a zone's node and takes no time or has a dummy
    capacity. A centroid alone does not tell, since in GMNS the end of a real ramp may be one. TNTP has no kinds of
    road, and there every link at a centroid is a connector.
    """
    zone_nodes = [node for nodes in network.zones.values() for node in nodes]
    at_zone = np.isin(network.tail, zone_nodes) | np.isin(network.head, zone_nodes)
    dummy = at_zone & ((network.free_time == 0) | (network.capacity >= DUMMY_CAPACITY))
    if network.kinds:
        declared = np.array([road_class(kind).name == "connector" for kind in network.kinds])
    else:
        declared = network.centroid[network.tail] | network.centroid[network.head]
    return np.asarray(declared | dummy)
