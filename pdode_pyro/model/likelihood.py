"""The loading step and the collapsed likelihood as differentiable torch operations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.distributions import Chi2, TorchDistribution, constraints
from pyro.ops.integrator import register_exception_handler
from scipy import sparse
from torch import Tensor

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.model.covariance import CountLaw

NO_NOISE = "noise_variance must be positive. Give it a prior such as LogNormal."

# Pyro's HMC and NUTS then reject a trajectory that has flown off so far, in place of stopping.
register_exception_handler(
    "pdode_covariance", lambda error: isinstance(error, np.linalg.LinAlgError) or str(error) == NO_NOISE
)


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


def linear(x: Tensor, function: Callable[[Floats], Floats], adjoint: Callable[[Floats], Floats]) -> Tensor:
    """Apply a linear function of columns, given in NumPy with its adjoint, to the last axis of ``x``."""
    return _Linear.apply(x, function, adjoint)


def product(matrix: LinearMap | sparse.sparray | Floats, x: Tensor) -> Tensor:
    """Apply a matrix to the last axis of ``x``. A one-dimensional array stands for a diagonal matrix."""
    if isinstance(matrix, LinearMap):
        return linear(x, matrix.__matmul__, matrix.transposed_times)
    if matrix.ndim == 1:
        return x * torch.from_numpy(matrix)
    return linear(x, matrix.__matmul__, lambda columns: matrix.T @ columns)


class Variances(NamedTuple):
    """What the covariance of a day's counts depends on."""

    own: Tensor  # (..., demand cells) variance apart from the day factors
    loadings: Tensor  # (..., factors, demand cells)
    noise: Tensor  # (..., cells) variance
    day_terms: Tensor  # (..., errors) the weight of each of `DAY_TERMS`


class _DailyLogDensity(torch.autograd.Function):
    """(days,) log densities. Autograd through a large Cholesky factor costs ten times this backward pass."""

    @staticmethod
    def forward(ctx: Any, law: CountLaw, residuals: Tensor, *variances: Tensor) -> Tensor:
        ctx.law, ctx.loadings, ctx.missing = law, variances[1].detach().numpy(), residuals.isnan().numpy()
        ctx.day = law.at(*(x.detach().numpy() for x in variances))
        density, ctx.pull, ctx.trust = ctx.day.score(residuals.detach().numpy(), law.tails)
        return torch.from_numpy(density)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        weights, pull, day_map = grads[0].numpy(), ctx.pull, ctx.law.step.day_map
        # The gradient in the covariance is half of this.
        middle = (pull.T * (weights * ctx.trust)) @ pull
        middle -= ctx.day.precision(ctx.missing, weights)
        own, noise = day_map.quadratic_forms(middle) / 2, np.diag(middle) / 2
        loadings = day_map.transposed_times(middle @ (day_map @ ctx.loadings.T)).T
        errors = np.array([np.vdot(error, middle) / 2 if error.ndim == 2 else error @ noise for error in ctx.law.terms])
        return None, *map(torch.from_numpy, (-(weights * ctx.trust)[:, None] * pull, own, loadings, noise, errors))


class DailyCounts(TorchDistribution):
    """One day's counts with that day's demand integrated out. NaN in a value marks a missing cell.

    Args:
        mean: (..., days or 1, cells).
        variances: each with the leading axes (..., 1).
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, law: CountLaw, mean: Tensor, variances: Variances) -> None:
        self.law, self.loc, self.variances = law, mean, variances
        self._outer = torch.broadcast_shapes(mean.shape[:-2], variances.own.shape[:-2])
        super().__init__(torch.Size((*self._outer, law.n_days)), mean.shape[-1:], validate_args=False)

    def _each(self) -> list[tuple[Tensor, ...]]:
        """The mean and the variances of each particle."""
        n, leading = self._outer.numel(), self.variances.own.dim() - 1
        mean = self.loc.expand(self.shape()).reshape(n, self.law.n_days, -1)
        rest = (x.expand(*self._outer, 1, *x.shape[leading:]).reshape(n, *x.shape[leading:]) for x in self.variances)
        return list(zip(mean, *rest, strict=True))

    def log_prob(self, value: Tensor) -> Tensor:
        values = value.expand(self.shape()).reshape(self._outer.numel(), self.law.n_days, -1)
        each = zip(values, self._each(), strict=True)
        densities = [_DailyLogDensity.apply(self.law, counts - mean, *rest) for counts, (mean, *rest) in each]
        return torch.stack(densities).reshape(self.batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        particles = []
        for mean, *rest in self._each():
            draws = torch.randn(*sample_shape, *mean.shape, dtype=mean.dtype)
            if (tails := self.law.tails) is not None:
                draws = draws * (tails / Chi2(torch.tensor(float(tails))).sample((*draws.shape[:-1], 1))).sqrt()
            lower = self.law.at(*(x.detach().numpy() for x in rest)).covariance.lower
            particles.append(mean.detach() + draws @ torch.from_numpy(lower).T)
        return torch.stack(particles, dim=-3).reshape(self.shape(torch.Size(sample_shape)))
