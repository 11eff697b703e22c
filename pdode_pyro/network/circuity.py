"""How roundabout a route is, beside the straight line between its ends."""

import numpy as np
from scipy.optimize import nnls

from pdode_pyro.arrays import Floats
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet

BLOCK = 200.0  # metres added to both distances, so that going round one block does not make a trip roundabout
GRID_CIRCUITY = 2**0.5  # the most that a street grid needs


def excess_circuity(network: Network, paths: PathSet) -> Floats:
    """(paths,) the log of how much longer each route is than a street grid would make it; zero if it is not longer.

    Connectors are no part of a route here. Without the nodes' coordinates the result is zero.
    """
    is_street = ~network.connectors
    first, last = paths.links[paths.offsets[:-1]], paths.links[paths.offsets[1:] - 1]
    start = np.where(is_street, network.tail, network.head)[first]
    end = np.where(is_street, network.head, network.tail)[last]
    place = _in_metres(network)
    straight = np.linalg.norm(place[end] - place[start], axis=1)
    circuity = (paths.total(network.length * is_street) + BLOCK) / (straight + BLOCK)
    return np.log(np.fmax(circuity / GRID_CIRCUITY, 1.0))


def _in_metres(network: Network) -> Floats:
    """(nodes, 2) the coordinates, with each axis scaled to fit the streets' lengths, since they may be in any unit."""
    span = network.node_xy[network.head] - network.node_xy[network.tail]
    usable = ~network.connectors & (network.length > 0) & (np.linalg.norm(span, axis=1) > 0)
    if not usable.any():
        return np.full(network.node_xy.shape, np.nan)
    length = network.length[usable]
    squares = nnls(span[usable] ** 2 / length[:, None], length)[0]
    return network.node_xy * np.sqrt(squares)
