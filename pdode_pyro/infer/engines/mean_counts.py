"""The first, cheap stage of every fit: a robust fit of the mean counts, loose at first and tightened step by step.

A tight fit to a loading step whose queues are still in the wrong places moves demand between pairs to make up for
them, and the outer loop does not find its way back. A loose one first gets the level and the time profile right.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pdode_pyro.infer.engines.descent import LEAST_MISFIT, Descent
from pdode_pyro.infer.engines.target import Target
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.infer.outer import Point
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.step import CostEffects, LoadingStep
from pdode_pyro.model.jacobian import Jacobian
from pdode_pyro.model.metric import Metric

# The error allowed in a mean count, relative to its size.
TOLERANCES = (0.4, 0.25, 0.15, 0.1, 0.06, 0.04, LEAST_MISFIT)


@dataclass(frozen=True, eq=False)
class MeanCounts:
    """The fit of the mean counts as a method of the outer loop."""

    target: Target
    tolerance: float

    def traffic(self, point: Point) -> tuple[DemandDistribution, CostEffects]:
        return self.target.traffic(point)

    def objective(self, simulation: Simulation) -> "MeanCountsLoss":
        return MeanCountsLoss(self, simulation.step)


class MeanCountsLoss(Descent):
    steps = 2

    def __init__(self, method: MeanCounts, step: LoadingStep) -> None:
        # The spread of demand is not fitted yet, so it may not explain the mean counts either.
        super().__init__(method.target, replace(step, sd_map=None))
        self.least_misfit = method.tolerance
        self._variance = (method.tolerance * self.data.error_size(self.data.mean)) ** 2 + self.data.sampling_variance

    def metric_at(self, jacobian: Jacobian) -> Metric:
        return Metric(jacobian, self._variance, free=~self.target.of_spread)

    def energy(self, latents: Tensor, shift: Tensor) -> Tensor:
        counts, (values, log_weight, *_) = self.model.counts, self.model.evaluate(latents[None])
        gap = torch.from_numpy(counts.observed_mean) - counts.mean_counts(values) - shift
        return ((gap.square() / torch.from_numpy(self._variance)).sum() + latents @ latents) / 2 - log_weight[0]
