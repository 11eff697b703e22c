"""What whole vehicles add to the covariance of counts. The loader moves a fluid, which has none of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats, Ints, Precision, Reals
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.loading.products import mirror_lower

WHOLE = 1e-9  # a share within this of none or of all
BRIDGE_MODES = 3  # of a Brownian bridge. They hold 83% of its variance, and the rest is nearly independent noise.


def _squared(matrix: sparse.csc_array) -> sparse.csc_array:
    """Of one without duplicates. SciPy would sort its entries first."""
    return sparse.csc_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)


@dataclass(frozen=True, eq=False)
class Vehicles:
    """Attributes:
    ratios: (cells, paths × intervals) the DAR.
    shares: (paths × intervals, demand cells) of the routes.
    demand: (demand cells,) vehicles.
    counter: (cells,) ascending.
    """

    ratios: sparse.csc_array
    shares: sparse.csc_array
    demand: Floats
    counter: Ints

    @property
    def choose(self) -> bool:
        """Whether any pair has several routes."""
        return self.shares.shape[0] > self.shares.shape[1]

    @cached_property
    def by_pair(self) -> sparse.csc_array:
        """(cells, demand cells) the DAR times the shares."""
        return self.ratios @ self.shares

    def choice_variance(self) -> Floats:
        """(cells,) the diagonal of `choice_covariance`."""
        by_route, by_pair = _squared(self.ratios) @ (self.shares @ self.demand), _squared(self.by_pair) @ self.demand
        return np.maximum(by_route - by_pair, 0.0)

    def choice_covariance(self, precision: Precision = np.float64) -> Reals:
        """(cells, cells) if each vehicle drew its route from the shares on its own."""
        total = np.zeros((self.ratios.shape[0],) * 2)
        LinearMap.of(self.ratios).add_lower_gram(total, self.shares @ self.demand)
        LinearMap.of(self.by_pair).add_lower_gram(total, -self.demand)
        mirror_lower(total := total.astype(precision, copy=False))  # only now, since the two nearly cancel
        return total

    def timing_variance(self) -> Floats:
        """(cells,) the diagonal of `timing_covariance`, with all its modes: binomial."""
        return np.maximum(self.ratios @ (flows := self.shares @ self.demand) - _squared(self.ratios) @ flows, 0.0)

    def timing_covariance(self, precision: Precision = np.float64) -> Reals:
        """(cells, cells) if each vehicle set out at a random time within its interval.

        Vehicles keep their order. So those that pass a counter by the end of an interval are the first so many of
        their route, and their number departs from the fluid's as a Brownian bridge in that share.
        """
        ratios = self.ratios.sorted_indices()
        column, counter = np.repeat(np.arange(ratios.shape[1]), np.diff(ratios.indptr)), self.counter[ratios.indices]
        begins = (np.diff(column, prepend=-1) != 0) | (np.diff(counter, prepend=-1) != 0)
        earlier = np.cumsum(ratios.data) - ratios.data
        earlier -= np.maximum.accumulate(earlier * begins)
        # Where all of an interval's vehicles pass within one interval, their times make no difference.
        split = (ratios.data > WHOLE) & (ratios.data < 1 - WHOLE)
        earlier, share, start = earlier[split], ratios.data[split], np.append(0, split.cumsum())[ratios.indptr]
        total = np.zeros((ratios.shape[0], ratios.shape[0]), precision)
        for angle in np.pi * np.arange(1, BRIDGE_MODES + 1):
            mode = (np.sin(angle * (earlier + share)) - np.sin(angle * earlier)) * 2**0.5 / angle
            modes = LinearMap.of(sparse.csc_array((mode, ratios.indices[split], start.astype(np.int32)), ratios.shape))
            modes.add_lower_gram(total, self.shares @ self.demand)
        mirror_lower(total)
        return total
