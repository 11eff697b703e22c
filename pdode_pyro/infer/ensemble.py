"""Simulated days at a candidate demand, always from the same random numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.equilibrium import Equilibrium, Traffic, equilibrate
from pdode_pyro.loading.simulation import balanced_normals
from pdode_pyro.loading.step import CountedCells, LoadingStep, Tastes, linearise

MOST_PROBES = 1536


@dataclass(frozen=True, eq=False)
class Ensemble:
    """How a demand distribution is simulated.

    Attributes:
        normals: (days, demand cells + factors) the draws behind the days.
        probes: loadings to spend on the congestion correction; zero gives the plain DAR.
        tolerance, iterations: of the search for the equilibrium.
    """

    traffic: Traffic
    counted: CountedCells
    normals: Floats
    probes: int
    tolerance: float
    iterations: int

    @classmethod
    def of(
        cls, traffic: Traffic, counted: CountedCells, days: int, size: int, *, corrected: bool, rng: np.random.Generator
    ) -> "Ensemble":
        """About ``days`` days, with effort on the equilibrium and the probes in proportion."""
        probes = min((8 if days > 4 else 4) * days, MOST_PROBES) if corrected else 0
        if traffic.timed_days and days >= 32:
            days = 2 * traffic.timed_days * max(days // (2 * traffic.timed_days), 1)
        elif traffic.timed_days:
            days = max(days, 2 * min(traffic.timed_days, days))
        tolerance, iterations = (5e-4, 40) if days >= 128 else (1.5e-3, 30) if days >= 32 else (2e-3, 2 + days)
        return cls(traffic, counted, balanced_normals(days, size, rng), probes, tolerance, iterations)

    def simulate(
        self, demand: DemandDistribution, tastes: Tastes | None = None, near: "Simulation | None" = None
    ) -> "Simulation":
        """The equilibrium of a demand, sought from that of an earlier simulation ``near`` it."""
        taste = 0.0 if tastes is None else (tastes.basis @ tastes.weights).reshape(-1, self.traffic.grid.total)
        found = equilibrate(
            self.traffic,
            demand.days(self.normals),
            None if near is None else near.equilibrium.cost,
            taste=taste,
            tolerance=self.tolerance,
            iterations=self.iterations,
        )
        return Simulation(self, demand, tastes, found)


@dataclass(frozen=True, eq=False)
class Simulation:
    ensemble: Ensemble
    demand: DemandDistribution
    tastes: Tastes | None
    equilibrium: Equilibrium

    @cached_property
    def counts(self) -> Floats:
        """(days, cells)"""
        return self.ensemble.counted.pick(self.equilibrium.loading.inflow)

    @cached_property
    def step(self) -> LoadingStep:
        at = self.ensemble
        return linearise(at.traffic, self.equilibrium, self.demand, at.counted, probes=at.probes, tastes=self.tastes)

    def surprise(self, other: "Simulation") -> Floats:
        """(cells,) how far the mean counts of another simulation are from what this one's loading step predicts."""
        predicted = self.step.mean_counts(other.demand, None if other.tastes is None else other.tastes.weights)
        return other.counts.mean(0) - self.counts.mean(0) - (predicted - self.step.mean)
