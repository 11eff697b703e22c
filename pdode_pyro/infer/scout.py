"""The first, cheap stage of every fit: loose least squares on the mean counts, tightened step by step.

A tight fit to a loading step whose queues are still in the wrong places moves demand between pairs to make up for
them, and the outer loop does not find its way back. A loose one first gets the level and the time profile right.
The misfit of a counter has heavy tails, so one that disagrees with its neighbours is found and left behind.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.infer.lbfgs import lbfgs
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.model.count_space import CountSpace, MeanBlock, add_blocks
from pdode_pyro.model.data import CountData
from pdode_pyro.model.pooling import USUAL_MISFIT
from pdode_pyro.model.priors import Point, Prior
from pdode_pyro.model.tangent import Tangent

TOLERANCES = (0.4, 0.25, 0.15, 0.1, 0.06, 0.04, USUAL_MISFIT)  # error allowed in a mean count, relative to its size
COUNTER_TAIL = 2.0  # degrees of freedom of the Student-t law of a counter's misfit


@dataclass(frozen=True, eq=False)
class Scout:
    """Least squares as a method of the outer loop."""

    prior: Prior
    data: CountData
    tolerance: float

    def demand(self, point: Point) -> DemandDistribution:
        return self.prior.demand(point)

    def objective(self, simulation: Simulation, point: Point | None = None) -> "LeastSquares":
        return LeastSquares(self, simulation.step)


class LeastSquares:
    def __init__(self, scout: Scout, step: LoadingStep) -> None:
        self._prior, self._step, self._data = scout.prior, step, scout.data
        self._variance = (scout.tolerance * scout.prior.error_size) ** 2 + scout.data.variance / scout.data.days_counted
        self._variance += scout.prior.noise_floor
        self._cells = np.bincount(scout.data.counter)

    def _misfit(self, point: Point) -> Floats:
        change = np.exp(self._prior.log_mean(point)) - self._step.centre.mean.ravel()
        return self._data.mean - self._step.mean - self._step.mean_map @ change

    def _badness(self, misfit: Floats) -> Floats:
        """(counters,) mean squared misfit, in units of what is allowed."""
        return np.bincount(self._data.counter, misfit**2 / self._variance) / self._cells

    def loss(self, point: Point, surprise: Floats | None = None) -> float:
        badness = self._badness(self._misfit(point) - (0.0 if surprise is None else surprise))
        latents = point.latents[self._prior.of_mean]
        return float((COUNTER_TAIL + 1) * self._cells @ np.log1p(badness / COUNTER_TAIL) + latents @ latents) / 2

    def _inflation(self, misfit: Floats) -> Floats:
        return (COUNTER_TAIL + self._badness(misfit)) / (COUNTER_TAIL + 1)

    def improve(self, point: Point) -> tuple[Point, float]:
        """Quasi-Newton steps that share one Gauss-Newton matrix, since it is the costly part."""
        prior, counter = self._prior, self._data.counter
        tangent = Tangent(prior, point, prior.bias.matrix)
        variance = self._variance * self._inflation(self._misfit(point))[counter]
        blocks = [MeanBlock(self._step.mean_map, tangent, prior.shape[1])]
        counts = CountSpace(blocks, add_blocks(np.diag(variance), blocks))

        def at(latents: Floats) -> Point:
            return replace(point, latents=np.concatenate([latents, point.latents[len(latents) :]]))

        def evaluate(latents: Floats) -> tuple[float, Floats]:
            misfit = self._misfit(at(latents))
            pull = self._step.mean_map.transposed_times(misfit / self._variance / self._inflation(misfit)[counter])
            return self.loss(at(latents)), latents - tangent.to_log_mean.T @ (
                np.exp(prior.log_mean(at(latents))) * pull
            )

        latents, loss = lbfgs(
            evaluate,
            point.latents[prior.of_mean],
            lambda gradient: gradient - counts.explain(counts.forward(gradient)),
            lambda step: prior.bounded(point, np.pad(step, (0, prior.size - len(step))))[prior.of_mean],
            steps=12,
        )
        return replace(at(latents), counter_scales=np.sqrt(self._inflation(self._misfit(at(latents))))), loss
