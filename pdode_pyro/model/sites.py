"""The two kinds of site of which the built-in model is made."""

from functools import lru_cache

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pdode_pyro.model.priors import FIXED_SDS, PRIORS


def number(name: str, prior: dist.Distribution | None = None) -> Tensor:
    """(1,) a site with its prior from `PRIORS`, unless it is given."""
    return pyro.sample(name, prior or PRIORS[name])[..., None]


def effect(name: str, *shape: int, scale: Tensor | None = None) -> Tensor:
    """A site of independent normal effects. Their sd is given, or in `FIXED_SDS`, or is the site ``name``_scale."""
    if name in FIXED_SDS:
        return pyro.sample(name, _fixed(FIXED_SDS[name], shape))
    if scale is None:
        scale = pyro.sample(f"{name}_scale", PRIORS[f"{name}_scale"])[(..., *[None] * len(shape))]
    return pyro.sample(name, dist.Normal(scale.new_zeros(shape), scale).to_event(len(shape)))


@lru_cache
def _fixed(sd: float, shape: tuple[int, ...]) -> dist.Distribution:
    """Kept, since making distributions takes a third of a small model's time."""
    return dist.Normal(*torch.tensor([0.0, sd], dtype=torch.float64)).expand(shape).to_event(len(shape))
