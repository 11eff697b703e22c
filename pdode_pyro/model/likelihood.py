"""The loading step and the collapsed likelihood as differentiable torch operations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from scipy import sparse
from torch import Tensor

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.model.covariance import CountLaw


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, forward: Callable[[Floats], Floats], backward: Callable[[Floats], Floats]
    ) -> Tensor:
        ctx.maps = backward, forward
        return _on_rows(forward, x)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(grads[0], *ctx.maps), None, None


def _on_rows(function: Callable[[Floats], Floats], x: Tensor) -> Tensor:
    out = function(x.detach().reshape(x.shape[:-1].numel(), x.shape[-1]).numpy().T).T
    return torch.from_numpy(np.ascontiguousarray(out)).reshape(*x.shape[:-1], out.shape[1])


def symmetric_product(multiply: Callable[[Floats], Floats], x: Tensor) -> Tensor:
    """Apply a symmetric matrix, given as its action on columns, to the last axis of ``x``."""
    return _Linear.apply(x, multiply, multiply)


def product(matrix: LinearMap | sparse.sparray | Floats, x: Tensor) -> Tensor:
    """Apply a matrix to the last axis of ``x``. A one-dimensional array stands for a diagonal matrix."""
    if isinstance(matrix, LinearMap):
        return _Linear.apply(x, matrix.__matmul__, matrix.transposed_times)
    if matrix.ndim == 1:
        return x * torch.from_numpy(matrix)
    return _Linear.apply(x, matrix.__matmul__, lambda columns: matrix.T @ columns)


def mean_counts(step: LoadingStep, mean: Tensor, sd: Tensor, taste: Tensor | None = None) -> Tensor:
    """(..., cells) from the (..., demand cells) mean and sd of demand."""
    counts = torch.from_numpy(step.mean) + product(step.mean_map, mean - torch.from_numpy(step.centre.mean.ravel()))
    if taste is not None:
        counts = counts + product(step.taste_map, taste - torch.from_numpy(step.taste))
    return (
        counts if step.sd_map is None else counts + product(step.sd_map, sd - torch.from_numpy(step.centre.sd.ravel()))
    )


def by_observed_day(step: LoadingStep, counts: Tensor) -> Tensor:
    """Add what each day's observed travel times do. The axis before the last is days, or of length one."""
    return counts if step.day_shifts is None else counts + torch.from_numpy(step.day_shifts)


class _DailyLogDensity(torch.autograd.Function):
    """(days,) log densities. Autograd through a large Cholesky factor costs ten times this backward pass."""

    @staticmethod
    def forward(ctx: Any, law: CountLaw, residuals: Tensor, own: Tensor, loadings: Tensor, noise: Tensor) -> Tensor:
        ctx.loadings, ctx.missing = loadings.detach().numpy(), residuals.isnan().numpy()
        ctx.day_map, ctx.day = law.step.day_map, law.at(own.detach().numpy(), ctx.loadings, noise.detach().numpy())
        density, ctx.pull = ctx.day.score(residuals.detach().numpy())
        return torch.from_numpy(density)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        weights, pull, day_map = grads[0].numpy(), ctx.pull, ctx.day_map
        precision = ctx.day.precision(ctx.missing, weights)
        # The gradient in the covariance is half of (Σ weight × pull pullᵀ - precision).
        on_demand = day_map.transposed_times(pull.T)
        own = (on_demand**2 @ weights - day_map.quadratic_forms(precision)) / 2
        noise = (weights @ pull**2 - np.diag(precision)) / 2
        expected = day_map.transposed_times(precision @ (day_map @ ctx.loadings.T))
        loadings = (ctx.loadings @ on_demand * weights) @ on_demand.T - expected.T
        return None, *map(torch.from_numpy, (-weights[:, None] * pull, own, loadings, noise))


class DailyCounts(TorchDistribution):
    """One day's counts with that day's demand integrated out. NaN in a value marks a missing cell.

    Args:
        mean: (..., days or 1, cells).
        own: (..., 1, demand cells) variance of each demand cell apart from the day factors.
        loadings: (..., 1, factors, demand cells).
        noise: (..., 1, cells) variance.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, law: CountLaw, mean: Tensor, own: Tensor, loadings: Tensor, noise: Tensor) -> None:
        self.law, self.loc, self.own, self.loadings, self.noise = law, mean, own, loadings, noise
        self._outer = torch.broadcast_shapes(mean.shape[:-2], own.shape[:-2])
        super().__init__(torch.Size((*self._outer, law.n_days)), mean.shape[-1:], validate_args=False)

    def _each(self) -> list[tuple[Tensor, ...]]:
        """The mean, own variance, loadings and noise of each particle."""
        n, outer = self._outer.numel(), self._outer
        mean = self.loc.expand(self.shape()).reshape(n, self.law.n_days, -1)
        own, noise = (x.expand(*outer, 1, -1).reshape(n, -1) for x in (self.own, self.noise))
        loadings = self.loadings.expand(*outer, 1, -1, -1).reshape(n, *self.loadings.shape[-2:])
        return list(zip(mean, own, loadings, noise, strict=True))

    def log_prob(self, value: Tensor) -> Tensor:
        densities = [_DailyLogDensity.apply(self.law, value - mean, *rest) for mean, *rest in self._each()]
        return torch.stack(densities).reshape(self.batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        particles = []
        for mean, *rest in self._each():
            draws = torch.randn(*sample_shape, *mean.shape, dtype=mean.dtype)
            lower = self.law.at(*(x.detach().numpy() for x in rest)).covariance.lower
            particles.append(mean.detach() + draws @ torch.from_numpy(lower).T)
        return torch.stack(particles, dim=-3).reshape(self.shape(torch.Size(sample_shape)))
