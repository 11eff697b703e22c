"""The first, cheap stage of every fit: a robust fit of the mean counts, loose at first and tightened step by step.

A tight fit to a loading step whose queues are still in the wrong places moves demand between pairs to make up for
them, and the outer loop does not find its way back. A loose one first gets the level and the time profile right.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pdode_pyro.infer.engines.descent import LEAST_MISFIT, Descent
from pdode_pyro.infer.engines.target import Target
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.infer.outer import Point
from pdode_pyro.loading.conditions import Conditions
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.model.jacobian import Jacobian
from pdode_pyro.model.metric import Metric

# The error allowed in a mean count, relative to its size.
TOLERANCES = (0.4, 0.25, 0.15, 0.1, 0.06, 0.04, LEAST_MISFIT)
TIME_TOLERANCE = 5.0  # times that, in a mean log time. A few percent more flow at a bottleneck doubles a time.


@dataclass(frozen=True, eq=False)
class MeanCounts:
    """The fit of the mean counts as a method of the outer loop."""

    target: Target
    tolerance: float

    def traffic(self, point: Point) -> tuple[DemandDistribution, Conditions]:
        return self.target.traffic(point)

    def objective(self, simulation: Simulation) -> "MeanCountsLoss":
        return MeanCountsLoss(self, simulation.step)


class MeanCountsLoss(Descent):
    steps = 2

    def __init__(self, method: MeanCounts, step: LoadingStep) -> None:
        super().__init__(method.target, step)
        self.least_misfit = method.tolerance
        sizes = np.append(self.data.error_size(self.data.mean), np.full(len(self.data.times.mean), TIME_TOLERANCE))
        self._variance = (method.tolerance * sizes) ** 2 + self.data.and_times(self.data.sampling_variance)

    def screened(self, point: Point) -> Point:
        """This stage finds the suspect counters."""
        misfit, fault_sd = self.faults(point)
        return replace(point, counter_misfit=misfit, fault_sd=fault_sd)

    def metric_at(self, jacobian: Jacobian) -> Metric:
        # The tolerance is this stage's error. A scale of errors that grew with it would never come down again.
        held = self.target.of_spread | (self.target.of_errors & self.target.of_scales)
        return Metric(jacobian, self._variance, free=~held)

    def energy(self, latents: Tensor, shift: Tensor) -> Tensor:
        counts, (values, log_weight, *_) = self.model.counts, self.model.evaluate(latents[None])
        gap = torch.from_numpy(counts.observed_mean) - counts.means(values) - shift
        return ((gap.square() / torch.from_numpy(self._variance)).sum() + latents @ latents) / 2 - log_weight[0]
