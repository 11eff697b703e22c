"""Route choice rules."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.compiled import compiled
from pdode_pyro.network.paths import PathSet


class RouteChoice(Protocol):
    """The paper's Ψ, in two parts so that the equilibrium can be sought among costs."""

    def cost(self, path_time: Floats) -> Floats:
        """(paths, intervals) what travellers weigh, in seconds, from (days, paths, intervals) travel times."""

    def shares(self, paths: PathSet, cost: Floats) -> Floats:
        """(paths, intervals) shares that sum to one within each OD pair."""


@dataclass(frozen=True)
class Logit:
    """Logit choice within each choice set on the mean travel time over days, with dispersion ``theta`` per second."""

    theta: float

    def cost(self, path_time: Floats) -> Floats:
        return path_time.mean(0)

    def shares(self, paths: PathSet, cost: Floats) -> Floats:
        shares = np.empty((len(cost), cost.size // len(cost)))
        _below_least(paths.choice_set, np.ascontiguousarray(cost, float).reshape(shares.shape), self.theta, shares)
        _normalise(paths.choice_set, paths.set_shares, np.exp(shares, out=shares))
        return shares.reshape(cost.shape)


@compiled(_nrt=False)
def _below_least(group: Ints, cost: Floats, theta: float, out: Floats) -> None:
    """-theta times each cost over the least of its choice set and interval."""
    first = 0
    for last in range(1, len(group) + 1):
        if last == len(group) or group[last] != group[first]:
            for h in range(cost.shape[1]):
                least = np.inf
                for path in range(first, last):
                    least = min(least, cost[path, h])
                for path in range(first, last):
                    out[path, h] = theta * (least - cost[path, h])
            first = last


@compiled(_nrt=False)
def _normalise(group: Ints, totals: Floats, weight: Floats) -> None:
    """Scale the weights of each choice set and interval to its total."""
    first = 0
    for last in range(1, len(group) + 1):
        if last == len(group) or group[last] != group[first]:
            for h in range(weight.shape[1]):
                total = 0.0
                for path in range(first, last):
                    total += weight[path, h]
                for path in range(first, last):
                    weight[path, h] *= totals[group[first]] / total
            first = last


@dataclass(frozen=True, eq=False)
class Habit:
    """Another rule's choice on the (paths, intervals) ``usual`` cost, plus ``delay_weight`` times what queues add.

    Attributes:
        free: the times without queues, if they are not the usual cost.
    """

    rule: RouteChoice
    usual: Floats
    delay_weight: float = 0.0
    free: Floats | None = None

    def cost(self, path_time: Floats) -> Floats:
        return self.usual + self.delay_weight * (
            self.rule.cost(path_time) - (self.usual if self.free is None else self.free)
        )

    def shares(self, paths: PathSet, cost: Floats) -> Floats:
        return self.rule.shares(paths, cost)


def share_derivative(choice: RouteChoice, paths: PathSet, cost: Floats) -> sparse.csr_array:
    """(paths × intervals)² how shares answer to costs, by differences. Choice sets and intervals are independent."""
    intervals, first, nudge = cost.shape[1], paths.first_of_set[paths.choice_set], 1e-3
    rank = np.arange(paths.n_paths) - first
    rows, columns, values = [], [], []
    for k in range(rank.max() + 1):
        moved = nudge * (rank == k)[:, None]
        slope = ((choice.shares(paths, cost + moved) - choice.shares(paths, cost - moved)) / (2 * nudge)).ravel()
        felt = np.flatnonzero(np.abs(slope) > 1e-6 * np.abs(slope).max())
        rows.append(felt)
        columns.append((first[felt // intervals] + k) * intervals + felt % intervals)
        values.append(slope[felt])
    return sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), (cost.size,) * 2)
