"""Distance minimisation and the deterministic baseline, by quasi-Newton steps under the same pooling as SVI."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import brentq

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.day_maps import DayMaps
from pdode_pyro.infer.distances import Observed, Scale, Simulated, in_nats
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.infer.lbfgs import lbfgs
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.step import spans_demand
from pdode_pyro.model.curvature import curvature
from pdode_pyro.model.data import CountData
from pdode_pyro.model.likelihood import mean_counts, product
from pdode_pyro.model.priors import Point, Prior
from pdode_pyro.model.pyro_model import DemandModel, parameters
from pdode_pyro.model.tangent import is_small

BIASED_BY_FEW_DAYS = ("w2", "kl", "bhattacharyya")


@dataclass(frozen=True, eq=False)
class Minimiser:
    """The methods l1, l2, w2, kl, bhattacharyya and deterministic."""

    name: str
    prior: Prior
    data: CountData
    seed: int

    def prepared(self, point: Point, simulation: Simulation) -> Point:
        """The scales are not learnt here, so the spread is pooled more loosely than the prior's median would."""
        scales = point.scales.copy()
        scales[np.unique(self.prior.effect_of[self.prior.of_spread])] *= 2.5
        return self.prior.rescaled(point, replace(point, scales=scales))

    def demand(self, point: Point) -> DemandDistribution:
        demand = self.prior.demand(point)
        return DemandDistribution(demand.mean, np.zeros_like(demand.sd)) if self.name == "deterministic" else demand

    def objective(self, simulation: Simulation, point: Point) -> "Distance":
        return Distance(self, simulation, point.counter_scales)


class Distance:
    """A distance plus the prior's penalty, with the loading frozen."""

    def __init__(self, method: Minimiser, simulation: Simulation, counter_scales: Floats) -> None:
        self._method, self._prior, self._simulation = method, method.prior, simulation
        self._days = None if method.name == "deterministic" else DayMaps(simulation)
        self.model = DemandModel(method.prior, simulation.step, method.data, counter_bias=False)
        self._centre = np.zeros(method.prior.size)
        self._inflation = 1.0
        self._trust = torch.from_numpy(1 / np.maximum(counter_scales**2 - 1, 1.0)[method.data.counter] ** 0.5)
        self._observe(method.data.ordinary_days)
        self._scale = Scale.of(self._observed)

    def _observe(self, days: np.ndarray) -> None:
        data, shifts = self._method.data, self._simulation.step.day_shifts
        observed = Observed.of((data.values if shifts is None else data.values - shifts)[days])
        self._observed = replace(observed.inflated(self._inflation), trust=self._trust)

    def simulated(self, point: Point, latents: torch.Tensor) -> Simulated:
        """The moments of the reparameterised days."""
        step, centre, n = self._simulation.step, self._simulation.demand, self._prior.n_demand
        multipliers, level = torch.from_numpy(self._prior.multipliers(point)), torch.from_numpy(centre.mean.ravel())
        values = parameters(self._prior, latents, multipliers, self.model.bias_matrix, level)
        mean = mean_counts(step, values.mean, values.sd, values.taste)
        if self._days is None:
            return Simulated(mean, mean.new_zeros(0, len(mean)), values.noise)
        normals = torch.from_numpy(self._simulation.ensemble.normals)
        before, loadings = torch.from_numpy(centre.own_variance), torch.from_numpy(centre.flat_loadings)
        swing = (values.own.sqrt() - before.sqrt()) * normals[:, :n] + normals[:, n:] @ (values.loadings - loadings)
        # The days move about the mean only: a misfit of the covariance must not be mended by moving the mean.
        days = self._days.deviations(swing)
        if spans_demand(len(days), centre):
            return Simulated(mean, days / len(days) ** 0.5, values.noise)
        # Too few days for a covariance: take its linear part exactly, and only the rest from the days.
        swing = swing + torch.from_numpy((self._simulation.equilibrium.demand - centre.mean).reshape(len(days), n))
        rest = days - product(step.day_map, swing - swing.mean(0))
        root = torch.cat([rest / len(days) ** 0.5, product(step.day_map, values.loadings)])
        return Simulated(mean, root, values.noise, step.day_map, values.own)

    def _loss(self, point: Point, latents: torch.Tensor, surprise: Floats | None = None) -> torch.Tensor:
        simulated = self.simulated(point, latents)
        if surprise is not None:
            simulated = replace(simulated, mean=simulated.mean + torch.from_numpy(surprise))
        penalty = (latents - torch.from_numpy(self._centre)).square().sum() / 2
        return in_nats(self._method.name, self._observed, simulated, self._scale) + penalty

    def loss(self, point: Point, surprise: Floats | None = None) -> float:
        return float(self._loss(point, torch.from_numpy(point.latents), surprise))

    def improve(self, point: Point) -> tuple[Point, float]:
        if self._method.name in BIASED_BY_FEW_DAYS:
            self._inflation = self._few_days_factor(point)
            self._observe(self._method.data.ordinary_days)
        return self._descend(point, self._preconditioner(point))

    def replicate(self, point: Point, seeds: list[np.random.SeedSequence]) -> list[Point]:
        """Bootstrap refits. Days are drawn with replacement, and the centre of the prior is drawn too, so that what
        the counts cannot see varies between replicates as well."""
        self.improve(point)
        precondition, usable = self._preconditioner(point), self._method.data.ordinary_days
        points = []
        for rng in map(np.random.default_rng, seeds):
            self._observe(rng.choice(usable, len(usable)))
            self._centre = rng.standard_normal(self._prior.size)
            points.append(self._descend(point, precondition)[0])
        return points

    def _preconditioner(self, point: Point) -> Callable[[Floats], Floats]:
        return curvature(
            self.model, self.model.tangent(point), mean_variance=self._scale.variance / self._scale.days
        ).solve

    def _descend(self, point: Point, precondition: Callable[[Floats], Floats]) -> tuple[Point, float]:
        def evaluate(latents: Floats) -> tuple[float, Floats]:
            leaf = torch.tensor(latents, requires_grad=True)
            loss = self._loss(point, leaf)
            return float(loss.detach()), torch.autograd.grad(loss, leaf)[0].numpy()

        steps = 40 if is_small(self._prior) else 25
        latents, loss = lbfgs(
            evaluate, point.latents, precondition, lambda step: self._prior.bounded(point, step), steps
        )
        return replace(point, latents=latents), loss

    def _few_days_factor(self, point: Point) -> float:
        """What to multiply the observed covariance by, so that few days do not pull the sd down.

        Days are drawn from the model itself. The factor is the one at which the distance to them, on average, wants
        the model's covariance neither larger nor smaller.
        """
        simulated = self.simulated(point, torch.from_numpy(point.latents))
        present, rng = self._observed.present, np.random.default_rng(self._method.seed)
        draws = int(np.clip(30_000 // present.size, 1, 16))
        mock = [Observed.of(np.where(present, simulated.sample(len(present), rng), np.nan)) for _ in range(draws)]
        mock = [replace(days, mean=simulated.mean) for days in mock]

        def slope(log_factor: float) -> float:
            size = torch.ones((), dtype=torch.float64, requires_grad=True)
            larger, name = simulated.inflated(size), self._method.name
            loss = torch.stack([in_nats(name, days.inflated(np.exp(log_factor)), larger, self._scale) for days in mock])
            return float(torch.autograd.grad(loss.sum(), size)[0])

        if slope(0.0) <= 0:
            return 1.0
        return float(np.exp(8.0 if slope(8.0) >= 0 else brentq(slope, 0.0, 8.0, xtol=0.005)))
