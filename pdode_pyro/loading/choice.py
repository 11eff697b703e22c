"""Route choice rules."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.network.paths import PathSet


class RouteChoice(Protocol):
    """The paper's Ψ, in two parts so that the equilibrium can be sought among costs."""

    def cost(self, path_time: Floats) -> Floats:
        """(paths, intervals) what travellers weigh, in seconds, from (days, paths, intervals) travel times."""

    def shares(self, paths: PathSet, cost: Floats) -> Floats:
        """(paths, intervals) shares that sum to one within each OD pair."""


@dataclass(frozen=True)
class Logit:
    """Logit choice on the mean travel time over days, with dispersion ``theta`` per second."""

    theta: float

    def cost(self, path_time: Floats) -> Floats:
        return path_time.mean(0)

    def shares(self, paths: PathSet, cost: Floats) -> Floats:
        first = paths.first_of_pair
        weight = np.exp(-self.theta * (cost - np.minimum.reduceat(cost, first)[paths.pair]))
        return weight / np.add.reduceat(weight, first)[paths.pair]
