"""Stochastic variational inference with natural gradients.

Pyro differentiates the ELBO through the reparameterised guide. The optimiser multiplies that gradient by the guide's
covariance, so a few steps do what thousands of plain ones would. Between steps the guide's precision is refreshed and
the scales of the pooled effects move to their best values (variational EM).
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import PyroOptim

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.infer.mean_counts import MeanCounts
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.model.curvature import Curvature, curvature
from pdode_pyro.model.data import CountData
from pdode_pyro.model.guide import guide
from pdode_pyro.model.priors import Point, Prior
from pdode_pyro.model.pyro_model import DemandModel
from pdode_pyro.model.tangent import Tangent, is_small

_PYRO = threading.RLock()


@contextmanager
def private_pyro() -> Iterator[None]:
    """An empty parameter store for the duration. Pyro's handlers are global too, so other threads wait."""
    with _PYRO, pyro.get_param_store().scope():
        yield


class NaturalGradient(torch.optim.Optimizer):
    """Moves each parameter by ``direction`` of its negative gradient."""

    def __init__(self, params: Iterable[torch.Tensor], direction: Callable[[Floats], Floats]) -> None:
        super().__init__(params, {})
        self._direction = direction

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter += torch.from_numpy(self._direction(-parameter.grad.numpy()))


@dataclass(frozen=True, eq=False)
class Variational:
    """The method ``svi``."""

    prior: Prior
    data: CountData
    seed: int

    def prepared(self, point: Point, simulation: Simulation) -> Point:
        """A scout's point, with the bias as wide as the misfit that the scout left."""
        prior = self.prior
        misfit = (
            (self.data.mean - simulation.counts.mean(0)) / prior.error_size / point.counter_scales[self.data.counter]
        )
        scales = point.scales.copy()
        scales[prior.ordinary_biases] = np.clip(
            np.sqrt(np.mean(misfit**2)), *prior.scale_limits[:, prior.ordinary_biases]
        )
        return replace(point, scales=scales)

    def demand(self, point: Point) -> DemandDistribution:
        return self.prior.demand(point)

    def objective(self, simulation: Simulation, point: Point) -> "Elbo":
        return Elbo(DemandModel(self.prior, simulation.step, self.data, counter_scales=point.counter_scales), self.seed)


class Elbo:
    """The fit of the guide to a model whose loading step is frozen."""

    def __init__(self, model: DemandModel, seed: int) -> None:
        self.model, self._seed = model, seed
        self._small = is_small(model.prior)
        self._last: MeanCounts | None = None

    def improve(self, point: Point, steps: int | None = None) -> tuple[Point, float]:
        prior = self.model.prior
        rate, previous, score = 1.0, np.zeros(prior.size), np.inf
        for _ in range(steps or (4 if self._small else 3 if prior.n_cells < 1500 else 2)):
            tangent = self.model.tangent(point)
            precision = curvature(self.model, tangent)
            moved, score, decrement = self._svi_step(tangent, precision, rate)
            moved = MeanCounts(self.model, point).settle(moved, precision)
            taken = (moved.latents - point.latents) * prior.multipliers(point)
            reversed_ = taken @ previous < -0.5 * np.linalg.norm(taken) * np.linalg.norm(previous)
            rate, previous = (rate / 2 if reversed_ else min(1.0, 1.5 * rate)), taken
            point = update_scales(prior, moved, precision.explained, variances=bool(taken[prior.of_law].any()))
            point = _with_room(prior, point, self.model.step.unsettled)
            if decrement < 0.05 and np.abs(np.log(point.scales / moved.scales)).max() < 0.05:
                break
        return point, score

    def refit(self, point: Point, precision: Curvature) -> Point:
        """Two steps with the scales and the guide's precision held, for a loading step that has changed little."""
        for _ in range(2):
            moved = self._svi_step(self.model.tangent(point), precision, 1.0)[0]
            point = MeanCounts(self.model, point).settle(moved, precision)
        return point

    def _svi_step(self, tangent: Tangent, precision: Curvature, rate: float) -> tuple[Point, float, float]:
        """The moved point, the negative ELBO before the move, and twice the gain that a full step promised."""
        prior, data, point = self.model.prior, self.model.data, tangent.point
        offsets = precision.draws(np.random.default_rng(self._seed), 2 if self._small else 1).T
        # The ELBO is expanded to second order in the variance latents, so that all particles share one covariance.
        offsets[:, prior.of_law.start :] = 0.0
        offsets = np.vstack([offsets, -offsets])
        decrements = []

        def direction(gradient: Floats) -> Floats:
            step = precision.completed(gradient, np.zeros(prior.size))
            # While the mean counts are far off, the gradient would blame the variances.
            if gradient @ step < 0.1 * data.days_counted.sum():
                step = precision.completed(gradient, prior.bounded(point, precision.variance_step(gradient)))
            decrements.append(float(gradient @ step))
            return rate * prior.bounded(point, step)

        with private_pyro():
            svi = SVI(
                lambda: self.model(tangent),
                lambda: guide(prior, point, precision, offsets),
                PyroOptim(NaturalGradient, {"direction": direction}),
                Trace_ELBO(num_particles=len(offsets), vectorize_particles=True, max_plate_nesting=1),
            )
            loss = svi.step()
            latents = pyro.param("loc").detach().numpy().copy()
        return replace(point, latents=latents), float(loss), decrements[0]

    def loss(self, point: Point, surprise: Floats | None = None) -> float:
        """The negative log joint density, with the tastes and the bias integrated out."""
        if self._last is None or self._last.point is not point:
            self._last = MeanCounts(self.model, point)
        return self._last.loss(surprise)


def _with_room(prior: Prior, point: Point, unsettled: Floats | None) -> Point:
    """The point with a bias at least as wide as the error of an equilibrium that has not settled.

    With many pairs the demand can match any counts, so nothing else keeps it from chasing that error.
    """
    if unsettled is None:
        return point
    biases, scales = prior.ordinary_biases, point.scales.copy()
    least = np.sqrt(np.mean((unsettled / prior.error_size) ** 2))
    scales[biases] = np.maximum(scales[biases], np.minimum(least, prior.scale_limits[1, biases]))
    return prior.rescaled(point, replace(point, scales=scales))


def update_scales(prior: Prior, point: Point, explained: Floats, *, variances: bool) -> Point:
    """Move the scales towards the maximum of the ELBO, keeping the effects themselves (MacKay's update).

    At the maximum an effect's squared latents add up to the number of them that the counts determine. The scales
    of the spread effects wait until ``variances`` says that those effects have been fitted.
    """
    size, determined = (np.bincount(prior.effect_of, x, len(prior.effects)) for x in (point.latents**2, explained))
    learnt = prior.scale_doubt > 0
    learnt[prior.effect_of[prior.of_law.start] :] &= variances
    pull = 1 / np.where(learnt, prior.scale_doubt, 1.0) ** 2
    away, shift = np.log(point.scales / prior.scale_median), np.zeros(len(size))
    for _ in range(8):
        shrunk = size * np.exp(-2 * shift)
        shift = np.clip(shift + (shrunk - determined - pull * (away + shift)) / (2 * shrunk + pull), -0.7, 1.5)
    lowest, highest = np.log(prior.scale_limits / point.scales)
    shift = np.where(learnt, np.clip(shift, lowest, highest), 0.0)
    return prior.rescaled(point, replace(point, scales=point.scales * np.exp(shift)))
