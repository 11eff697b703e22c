"""What is estimated about the roads and their drivers, and the traffic that it gives."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, toeplitz

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.choice import Habit
from pdode_pyro.loading.equilibrium import Traffic

# Weather and light change the capacity of all roads for hours; a breakdown or a slow lorry, of one road for minutes.
SHARED_CAPACITY, CAPACITY_MEMORY = 0.5, 0.6  # the share of the variance, and the correlation of successive intervals


@dataclass(frozen=True, eq=False)
class CostEffects:
    """What travellers weigh besides the simulated time: ``basis`` (paths × intervals, k) @ ``weights``, in seconds."""

    basis: sparse.sparray
    weights: Floats


@dataclass(frozen=True, eq=False)
class Conditions(CostEffects):
    """Attributes:
    delay_weight: what a second of delay adds to the cost of a route.
    access_shares: as `PathSet.access_shares`.
    capacity: (links,) the log of each one's mean capacity over the stated one.
    capacity_sd: of the log capacity from day to day.
    link_delay: (links,) seconds added to the free-flow times. What drivers make of them is in the ``weights``.
    shocks: (days, links, intervals) the standard draws behind that variation, once days are simulated.
    """

    delay_weight: float
    access_shares: Floats
    capacity: Floats
    capacity_sd: float
    link_delay: Floats
    shocks: Floats | None = None

    @classmethod
    def of(cls, basis: sparse.sparray, supply: Floats, capacity_sd: float, link_delay: Floats) -> "Conditions":
        weights, delay, shares, capacity = np.split(supply, [basis.shape[1], basis.shape[1] + 1, -len(link_delay)])
        return cls(basis, weights, max(float(delay[0]), 0.0), shares, capacity, capacity_sd, link_delay)

    @classmethod
    def as_stated(cls, traffic: Traffic, costs: CostEffects) -> "Conditions":
        none = np.zeros(traffic.network.n_links)
        return cls(costs.basis, costs.weights, traffic.delay_weight, traffic.paths.access_shares, none, 0.0, none)

    @property
    def supply(self) -> Floats:
        """(k + 1 + points + links,) the weights, the delay weight, the access shares and the log capacities."""
        return np.concatenate([self.weights, [self.delay_weight], self.access_shares, self.capacity])

    def on(self, traffic: Traffic) -> Traffic:
        rule = traffic.choice.rule if isinstance(traffic.choice, Habit) else traffic.choice
        swing = self.capacity_sd * self.shocks if self.capacity_sd and self.shocks is not None else 0.0
        capacity = np.exp(self.capacity[:, None] + swing + np.zeros((1, 1, traffic.grid.total)))
        slowed = traffic.slowed(self.link_delay)
        choice = Habit(rule, traffic.free_cost, self.delay_weight, slowed.free_cost)
        paths = traffic.paths.with_access_shares(self.access_shares)
        extra_cost = (self.basis @ self.weights).reshape(-1, traffic.grid.total)
        return replace(slowed, paths=paths, choice=choice, capacity=capacity, extra_cost=extra_cost)


def capacity_root(intervals: int) -> Floats:
    """(intervals, intervals) white noise times this varies over time as a capacity does."""
    return cholesky(toeplitz(CAPACITY_MEMORY ** np.arange(intervals)))


def capacity_shocks(normals: Floats, intervals: int) -> Floats:
    """(days, links, intervals) with unit variance, from (days, (links + 1) × intervals) standard normal draws."""
    shocks = normals.reshape(len(normals), -1, intervals) @ capacity_root(intervals)
    return SHARED_CAPACITY**0.5 * shocks[:, :1] + (1 - SHARED_CAPACITY) ** 0.5 * shocks[:, 1:]


def capacity_effects(slopes: Floats) -> Floats:
    """(cells, k) the effects of independent standard draws, from (cells, links, intervals) slopes in log capacity."""
    slopes = slopes @ capacity_root(slopes.shape[2]).T
    own = (1 - SHARED_CAPACITY) ** 0.5 * slopes.reshape(len(slopes), -1)
    return np.hstack([SHARED_CAPACITY**0.5 * slopes.sum(1), own])
