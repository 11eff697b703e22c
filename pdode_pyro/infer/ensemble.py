"""Simulated days at a candidate demand, always from the same random numbers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.equilibrium import Equilibrium, Traffic, equilibrate
from pdode_pyro.loading.simulation import balanced_normals, ensemble_days
from pdode_pyro.loading.step import CostEffects, CountedCells, LoadingStep, linearise


@dataclass(frozen=True, eq=False)
class Ensemble:
    """How a demand distribution is simulated.

    Attributes:
        free_ratios: (links × intervals, demand cells) the DAR of the empty network.
        normals: (days, demand cells + factors) the draws behind the days.
        probes: loadings to spend on the congestion correction; zero gives the plain DAR.
        tolerance, iterations, spare: of the search for the equilibrium.
    """

    traffic: Traffic
    counted: CountedCells
    free_ratios: sparse.csc_array
    normals: Floats
    probes: int
    tolerance: float
    iterations: int
    spare: int = 0

    def free_flows(self, mean: Floats) -> Floats:
        """(links × intervals,) the flows that a (pairs, intervals) demand would make if nothing held it up."""
        return self.free_ratios @ mean.ravel()

    def simulate(
        self, demand: DemandDistribution, effects: CostEffects | None = None, near: "Simulation | None" = None
    ) -> "Simulation":
        """The equilibrium of a demand, sought from that of an earlier simulation ``near`` it."""
        extra = 0.0 if effects is None else (effects.basis @ effects.weights).reshape(-1, self.traffic.grid.total)
        cost, damping = (None, None) if near is None or near.equilibrium.search is None else near.equilibrium.search
        found = equilibrate(
            self.traffic,
            demand.days(self.normals),
            cost,
            damping=damping,
            taste=extra,
            tolerance=self.tolerance,
            iterations=self.iterations,
            spare=self.spare,
        )
        return Simulation(self, demand, effects, found)


@dataclass(frozen=True, eq=False)
class Ensembles:
    """One ensemble for each stage of a fit, with effort to suit the cost of loading a day.

    Attributes:
        starts: how many starts are affordable where there are queues.
        cheap: whether a day loads in a few milliseconds.
        costly: whether it takes so long that one mirrored pair of days must do.
    """

    tiny: Ensemble
    rough: Ensemble
    full: Ensemble
    starts: int
    cheap: bool
    costly: bool = False

    @property
    def pursued(self) -> int:
        """How many distinct starts a method can afford to go on from."""
        return 3 if self.cheap else 2

    @classmethod
    def of(cls, base: Ensemble, size: int, *, corrected: bool, rng: np.random.Generator) -> "Ensembles":
        """``size`` is the number of normal draws behind a day."""
        traffic = base.traffic

        def make(days: int, probes: int, tolerance: float, iterations: int) -> Ensemble:
            if observed := 2 * traffic.timed_days:
                # Each observed day's travel times should count equally in the route costs.
                days = observed * max(days // observed, 1) if observed <= max(4 * days, 16) else days
            normals = balanced_normals(days, size, rng)
            return replace(base, normals=normals, probes=probes * corrected, tolerance=tolerance, iterations=iterations)

        days = ensemble_days(traffic.paths, traffic.grid)
        if days >= 64:
            spanning = 2 * size + 4
            rough = make(max(spanning, 32) if spanning <= days // 2 else days // 4, 2 * days, 1.5e-3, 30)
            return cls(make(8, 2 * days, 3e-3, 20), rough, make(days, 6 * days, 5e-4, 40), starts=8, cheap=True)
        if days <= 4:
            # Each link then carries so many pairs that one mirrored pair of days has nearly the right mean.
            pair = replace(make(2, 6, 5e-3, 3), spare=30)
            return cls(replace(pair, probes=2 * corrected), pair, pair, starts=1, cheap=False, costly=True)
        full = make(days, 4 * days, 2e-3, 2 + days)
        return cls(make(2, 2 * days, 5e-3, 2 + days), full, full, starts=2 if days >= 16 else 1, cheap=False)

    def on(self, traffic: Traffic) -> "Ensembles":
        """The same days on another network."""
        tiny, full = replace(self.tiny, traffic=traffic), replace(self.full, traffic=traffic)
        rough = full if self.rough is self.full else replace(self.rough, traffic=traffic)
        return replace(self, tiny=tiny, rough=rough, full=full)

    def mean_day_only(self) -> "Ensembles":
        """For a deterministic demand, whose days differ only in the observed travel times they follow."""
        days = 2 * max(self.full.traffic.timed_days, 1)
        single = replace(self.full, normals=self.full.normals[:days], probes=self.tiny.probes)
        # Starts keep half the spread. Without any, the kinks of queues trap them; with all, they end inside a queue.
        tiny = replace(self.tiny, normals=self.tiny.normals / 2)
        return replace(self, tiny=tiny, rough=single, full=single)


@dataclass(frozen=True, eq=False)
class Simulation:
    ensemble: Ensemble
    demand: DemandDistribution
    effects: CostEffects | None
    equilibrium: Equilibrium

    @cached_property
    def counts(self) -> Floats:
        """(days, cells)"""
        return self.ensemble.counted.pick(self.equilibrium.loading.inflow)

    @cached_property
    def step(self) -> LoadingStep:
        at = self.ensemble
        return linearise(at.traffic, self.equilibrium, self.demand, at.counted, probes=at.probes, tastes=self.effects)

    def surprise(self, other: "Simulation") -> Floats:
        """(cells,) how far the mean counts of another simulation are from what this one's loading step predicts."""
        predicted = self.step.mean_counts(other.demand, None if other.effects is None else other.effects.weights)
        return other.counts.mean(0) - self.counts.mean(0) - (predicted - self.step.mean)
