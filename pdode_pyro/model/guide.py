"""The reparameterised guide: a Gaussian over all latents, with correlations, and a point for the scales."""

from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from pdode_pyro.arrays import Floats
from pdode_pyro.model.curvature import Curvature
from pdode_pyro.model.likelihood import symmetric_product
from pdode_pyro.model.priors import Point, Prior


class CorrelatedNormal(TorchDistribution):
    """N(loc, precision⁻¹). A draw is ``loc`` plus one of the given (particles, size) offsets.

    The same mirrored offsets serve every step, so the ELBO is a smooth function and the fit can converge.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, precision: Curvature, offsets: Floats) -> None:
        self.loc, self.precision, self.offsets = loc, precision, torch.from_numpy(offsets)
        super().__init__(torch.Size((len(offsets), 1)), loc.shape, validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return (self.loc + self.offsets.unsqueeze(1)).expand(self.shape(torch.Size(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        offset = value - self.loc
        distance = (offset * symmetric_product(self.precision.times, offset)).sum(-1)
        return (self.precision.log_det - distance - len(self.loc) * np.log(2 * np.pi)) / 2


def guide(prior: Prior, point: Point, precision: Curvature, offsets: Floats) -> None:
    """The Pyro guide. Its parameter ``loc`` starts at ``point``."""
    pyro.sample("scales", dist.Delta(torch.from_numpy(point.scales[prior.scale_doubt > 0]), event_dim=1))
    loc = pyro.param("loc", torch.tensor(point.latents))
    pyro.sample("latents", CorrelatedNormal(loc, precision, offsets))
