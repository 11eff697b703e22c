"""The part of the ELBO that the mean counts decide, with the tastes and the bias integrated out.

Given the variances it is a least-squares problem, so it can be evaluated, and improved, without factorising anything
anew.
"""

from dataclasses import replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.lbfgs import lbfgs
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.model.count_space import CountSpace
from pdode_pyro.model.curvature import Curvature
from pdode_pyro.model.priors import Point
from pdode_pyro.model.pyro_model import DemandModel


class MeanCounts:
    """The model at the variances and scales of one point."""

    def __init__(self, model: DemandModel, point: Point) -> None:
        prior, step, data = model.prior, model.step, model.data
        self._model, self.point = model, point
        demand = prior.demand(point)
        residuals = data.values - step.mean_counts(demand, np.zeros_like(step.taste))
        day = model.day_law(point)
        densities, pulls = day.score(residuals if step.day_shifts is None else residuals - step.day_shifts)
        density, pull = data.weights @ densities, data.weights @ pulls
        (sampling, days), blocks = model.mean_covariance(day), model.shift_blocks(point)
        self._mean, self._misfit = demand.mean.ravel(), sampling.matrix @ pull / days
        self._shifts = CountSpace(blocks, model.with_shifts(sampling.matrix / days, point, blocks))
        latents = point.latents[prior.of_law.start :]
        self._rest = (self._shifts.total.log_det - pull @ self._misfit + latents @ latents) / 2
        self._rest -= density + (sampling.covariance.log_det - prior.n_cells * np.log(days)) / 2

    def loss(self, surprise: Floats | None = None) -> float:
        """The negative log joint density at the point."""
        misfit = self._misfit if surprise is None else self._misfit - surprise
        latents = self.point.latents[self._model.prior.of_mean]
        return float(self._rest + (misfit @ self._shifts.total.solve(misfit) + latents @ latents) / 2)

    def settle(self, moved: Point, precision: Curvature) -> Point:
        """Finish a step: take the mean of ``moved`` to its optimum, and the tastes and the bias with it.

        The exponential bends too much for one natural-gradient step to get there.
        """
        prior, mean_map = self._model.prior, self._model.step.mean_map
        to_log_mean = LinearMap.of(prior.mean.matrix * prior.multipliers(moved)[prior.of_mean])

        def padded(latents: Floats) -> Floats:
            return np.pad(latents, (0, prior.size - len(latents)))

        def misfit(latents: Floats) -> tuple[Floats, Floats]:
            mean = np.exp(prior.log_centre + to_log_mean @ latents)
            return mean, self._misfit - mean_map @ (mean - self._mean)

        def evaluate(latents: Floats) -> tuple[float, Floats]:
            mean, left = misfit(latents)
            pull = self._shifts.total.solve(left)
            gradient = latents - to_log_mean.transposed_times(mean * mean_map.transposed_times(pull))
            return float(left @ pull + latents @ latents) / 2, gradient

        best, _ = lbfgs(
            evaluate,
            min(
                (point.latents[prior.of_mean] for point in (moved, self.point)),
                key=lambda latents: evaluate(latents)[0],
            ),
            lambda gradient: precision.solve(padded(gradient))[prior.of_mean],
            lambda step: prior.bounded(moved, padded(step))[prior.of_mean],
            steps=12,
        )
        shifts = self._shifts.explain(misfit(best)[1])
        return replace(moved, latents=np.concatenate([best, shifts, moved.latents[prior.of_law.start :]]))
