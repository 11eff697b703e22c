"""The default guide: a Gaussian with the Fisher metric as its precision, bent to follow the counts.

Counts pin down sums of demand, which is a curved set of log means. A Gaussian can stay on that set only by becoming
far too narrow. So each Gaussian draw is moved, along the directions that the counts inform, until its mean counts are
those that the linearised model gave it. The idea is that of geometric variational inference (Frank, Leike and Enßlin).
"""

from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.model.anderson import solve_each
from pdode_pyro.model.metric import Metric

# What is left of the curvature, in sds of the mean counts a priori: the aim, and the most that a usable draw has.
BENT, UNBENT = 0.03, 0.3


class Offsets(NamedTuple):
    """Draws of the guide, less its location.

    Attributes:
        latents: (draws, size).
        counts: (draws, cells) how far the linearised model, and any curvature that is left, moves the mean counts.
        log_density: (draws,) of the Gaussian draws behind them.
        usable: (draws,) false where a draw lies so far out that no bending brings it back to the counts.
    """

    latents: Floats
    counts: Floats
    log_density: Floats
    usable: Bools

    def chosen(self, which: Bools) -> "Offsets":
        return Offsets._make(field[which] for field in self)


def draw_offsets(
    metric: Metric, bending: Metric, location: Floats, pairs: int, rng: np.random.Generator, held: Bools | None = None
) -> Offsets:
    """Mirrored pairs of draws, with ``metric`` as their precision.

    Args:
        bending: the metric in which each draw takes the shortest way back to the counts.
        held: (size,) latents that get no noise of their own.
    """
    size = len(location)
    white = rng.standard_normal((pairs, size + len(metric.sampling))).T
    if held is not None:
        white[:size][held] = 0.0
    prior, noise = metric.prior.root(white[:size]), metric.sampling.coloured(white[size:])
    surprise = metric.total.whitened(metric.jacobian.forward(prior) + noise)
    linear = np.kron(prior - metric.towards(metric.total.pulled(surprise)), [1.0, -1.0]).astype(float, copy=False)
    # The squared length of a draw under the metric, from the least-squares problem that it solves.
    length = np.repeat((white**2).sum(0) - (surprise**2).sum(0), 2)
    moved = metric.jacobian.forward(linear)
    latents, left = _bend(bending, location, linear, moved)
    log_density = (metric.log_det - length - size * np.log(2 * np.pi)) / 2
    counts = (moved + bending.total.coloured(left.T)).T
    return Offsets(latents.T.copy(), counts, log_density, (left**2).sum(1) < UNBENT**2)


def _bend(metric: Metric, location: Floats, linear: Floats, moved: Floats) -> tuple[Floats, Floats]:
    """Solve δ = linear - gain × curvature(δ) for each (size, draws) column. Returns δ, and each whitened residual."""
    jacobian = metric.jacobian
    counts = jacobian.model.counts
    wanted = counts.means(jacobian.values).numpy()[:, None] + moved

    def offsets(white: Floats, draws: Ints | slice) -> tuple[Floats, Floats]:
        """``white`` is the curvature that is corrected for, in units of the counts' covariance a priori."""
        pull = metric.total.pulled(white.T)
        return linear[:, draws] - metric.towards(pull), pull

    def residual(white: Floats, draws: Ints) -> Floats:
        bent, pull = offsets(white, draws)
        found = counts.means(jacobian.model.at(location + bent.T)).numpy().T
        left = found - wanted[:, draws] - metric.sampling.times(pull)
        return metric.total.whitened(left).T

    white, left = solve_each(residual, np.zeros((linear.shape[1], len(wanted))), BENT)
    return offsets(white, slice(None))[0], left


class BentNormal(TorchDistribution):
    """``loc`` plus given offsets, one for each particle. It is reparameterised in ``loc``, which moves no volume."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, offsets: Offsets) -> None:
        self.loc, self._offsets = loc, offsets
        super().__init__(torch.Size((len(offsets.latents), 1)), loc.shape, validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        draws = self.loc + torch.from_numpy(self._offsets.latents).unsqueeze(1)
        return draws.expand(self.shape(torch.Size(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        """Of its own draws, without the change of volume in the bending."""
        return torch.from_numpy(self._offsets.log_density).unsqueeze(1)


def guide(loc: Tensor, offsets: Offsets) -> None:
    """The Pyro guide of `Whitened.sample`."""
    pyro.sample("latents", BentNormal(loc, offsets))
