"""The first, cheap stage of every fit: loose least squares on the mean counts, tightened step by step.

A tight fit to a loading step whose queues are still in the wrong places moves demand between pairs to make up for
them, and the outer loop does not find its way back. A loose one first gets the level and the time profile right.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.model.count_space import CountSpace, mean_blocks
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Point, Prior
from pdode_pyro.model.tangent import Tangent

TOLERANCES = (0.4, 0.25, 0.15, 0.1, 0.06, 0.04, 0.03)  # error allowed in a mean count, relative to its size


@dataclass(frozen=True, eq=False)
class Scout:
    """Least squares as a method of the outer loop."""

    prior: Prior
    data: CountData
    tolerance: float

    def demand(self, point: Point) -> DemandDistribution:
        return self.prior.demand(point)

    def objective(self, simulation: Simulation) -> "LeastSquares":
        return LeastSquares(self, simulation.step)


class LeastSquares:
    def __init__(self, scout: Scout, step: LoadingStep) -> None:
        self._prior, self._step, self._data = scout.prior, step, scout.data
        self._variance = (scout.tolerance * scout.prior.error_size) ** 2 + scout.data.variance / scout.data.days_counted
        self._variance += scout.prior.noise_floor

    def _misfit(self, point: Point) -> Floats:
        return self._data.mean - self._step.mean_counts(self._prior.demand(point))

    def loss(self, point: Point, surprise: Floats | None = None) -> float:
        misfit, latents = self._misfit(point) - (0.0 if surprise is None else surprise), point.latents[self._prior.of_mean]
        return float(misfit @ (misfit / self._variance) + latents @ latents) / 2

    def improve(self, point: Point) -> tuple[Point, float]:
        """Gauss-Newton steps that share one Jacobian, since it is the costly part."""
        prior, of_mean = self._prior, self._prior.of_mean
        tangent = Tangent(prior, point, prior.bias.matrix)
        counts = CountSpace(mean_blocks(self._step.mean_map, tangent, prior.shape[1]), np.diag(self._variance))
        loss, rate = self.loss(point), 1.0
        for _ in range(6):
            move = np.zeros(prior.size)
            move[of_mean] = counts.explain(self._misfit(point) + counts.forward(point.latents[of_mean]))
            move[of_mean] -= point.latents[of_mean]
            moved = replace(point, latents=point.latents + rate * prior.bounded(point, move))
            if (new_loss := self.loss(moved)) < loss:
                point, loss = moved, new_loss
            else:
                rate /= 2
        return point, loss
