"""Which of a zone's sources and sinks a pair's trips use: the nearer ones more often, as in a gravity model."""

from dataclasses import replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet, TripEnds

DETERRENCE = 4.0  # the log of how much rarer a source and a sink are used if they lie one median trip further apart
RAREST = 1e-6  # keeps the weight of a very distant one above zero, so that balancing can raise it again
BALANCING_ROUNDS = 30


def with_deterrence(network: Network, paths: PathSet) -> PathSet:
    """The paths with each pair's trips drawn to its nearer sources and sinks.

    Iterative proportional fitting keeps each source's and sink's share of its zone's trips, for the trips that the
    streets suggest. So a far edge with most of a zone's trips keeps them, and they are those of the pairs near it.
    """
    ends = paths.ends
    if ends is None or not len(ends.varying):
        return paths
    time = paths.total(network.free_time)[paths.first_of_set]
    further = time - np.minimum.reduceat(time, ends.first_of_pair)[ends.pair]
    found = ends.scaled(np.exp(-DETERRENCE * further / (np.median(time) + 1.0)) + RAREST)
    wanted = _trips_at_points(ends)
    for _ in range(BALANCING_ROUNDS):
        for points in ends.points:
            found = found.scaled(wanted[points] / _trips_at_points(found)[points])
    return replace(paths, ends=found.scaled((ends.joined / found.joined)[ends.pair]))


def _trips_at_points(ends: TripEnds) -> Floats:
    """(points,) the likely trips that start or end at each."""
    return np.bincount(ends.points.ravel(), np.tile(ends.likely_trips, 2), len(ends.shares)).astype(float)
