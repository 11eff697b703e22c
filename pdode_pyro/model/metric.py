"""The Fisher metric of the posterior at a point, M = D + Jᵀ N⁻¹ J, solved among the counted cells.

J is the derivative of the mean counts and N their sampling covariance. D is the prior's precision plus what the
day-to-day covariance tells. No matrix over demand cells is formed.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from pdode_pyro.arrays import Bools, Floats
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.model.covariance import Factored
from pdode_pyro.model.information import Blocks
from pdode_pyro.model.jacobian import Jacobian


class BlockPrecision:
    """D: the identity plus ``information``. Only the (size,) ``free`` latents may move."""

    def __init__(self, information: Blocks, free: Bools) -> None:
        self.split, self._free = len(information.block), free * 1.0
        self._block = Factored(information.block + np.eye(self.split))
        self.sd = self._free * np.concatenate([np.ones(self.split), 1 / np.sqrt(1 + information.diagonal)])
        self.log_det = self._block.log_det + float(np.log1p(information.diagonal).sum())

    def whitened(self, columns: Floats) -> Floats:
        """(k, some) columns of the first latents, times R."""
        if self.split:
            columns[:, : self.split] = solve_triangular(self._block.lower, columns[:, : self.split].T, lower=True).T
        return columns

    def root(self, white: Floats) -> Floats:
        """R times (size, k) ``white``, where R Rᵀ = D⁻¹."""
        draws = white * self.sd[:, None]
        if self.split:
            draws[: self.split] = solve_triangular(self._block.lower.T, draws[: self.split], check_finite=False)
        return draws

    def solve(self, gradient: Floats) -> Floats:
        step = gradient * (self.sd**2).reshape(-1, *[1] * (gradient.ndim - 1))
        if self.split:
            step[: self.split] = self._block.solve(step[: self.split])
        return step


class Metric:
    """Methods act on (size,) vectors or (size, k) columns.

    Args:
        sampling: N, as (cells, cells) or as its (cells,) diagonal.
        free: (size,) the latents that may move; by default all.

    Attributes:
        total: S = N + J D⁻¹ Jᵀ, the covariance of the mean counts a priori.
    """

    def __init__(
        self, jacobian: Jacobian, sampling: Floats, information: Blocks | None = None, free: Bools | None = None
    ) -> None:
        size = jacobian.model.size
        information = information or Blocks(np.zeros((0, 0)), np.zeros(size))
        self.jacobian, self.sampling = jacobian, sampling
        self.prior = prior = BlockPrecision(information, np.ones(size, bool) if free is None else free)

        total = np.diag(sampling) if sampling.ndim == 1 else sampling.copy()
        first = max(prior.split, jacobian.shared)
        leading = jacobian.columns(slice(0, first), prior.sd[:first]).dense()
        LinearMap.of(prior.whitened(leading)).add_lower_gram(total)
        for site in jacobian.model.sites.values():
            if site.start >= first and prior.sd[site.part].any():
                jacobian.columns(site.part, prior.sd[site.part]).add_lower_gram(total)
        self.total = Factored(total)

    def towards(self, pull: Floats) -> Floats:
        """D⁻¹ Jᵀ ``pull``, for a (cells, ...) pull on the mean counts."""
        return self.prior.solve(self.jacobian.backward(pull))

    def explain(self, change: Floats) -> Floats:
        """The change of the latents that best explains a (cells, ...) change of the mean counts: the Kalman gain."""
        return self.towards(self.total.solve(change))

    def solve(self, gradient: Floats) -> Floats:
        """M⁻¹ ``gradient``: the natural gradient."""
        step = self.prior.solve(gradient)
        return step - self.explain(self.jacobian.forward(step))

    def sampled(self, pull: Floats) -> Floats:
        """N times a (cells,) ``pull``."""
        return self.sampling * pull if self.sampling.ndim == 1 else self.sampling @ pull

    @cached_property
    def sampling_root(self) -> Factored:
        return Factored(np.diag(self.sampling) if self.sampling.ndim == 1 else self.sampling.copy())

    @property
    def log_det(self) -> float:
        sampling = np.log(self.sampling).sum() if self.sampling.ndim == 1 else self.sampling_root.log_det
        return float(self.total.log_det - sampling + self.prior.log_det)


class Damped:
    """The metric plus a (size,) diagonal that is zero but for a few latents, by Woodbury's identity."""

    def __init__(self, metric: Metric, diagonal: Floats) -> None:
        self._metric, self.diagonal, self._some = metric, diagonal, np.flatnonzero(diagonal)
        units = np.zeros((len(diagonal), len(self._some)))
        units[self._some, np.arange(len(self._some))] = 1.0
        self._columns = metric.solve(units)
        self._inner = np.linalg.inv(np.diag(1 / diagonal[self._some]) + self._columns[self._some])

    def solve(self, gradient: Floats) -> Floats:
        step = self._metric.solve(gradient)
        return step - self._columns @ (self._inner @ step[self._some])
