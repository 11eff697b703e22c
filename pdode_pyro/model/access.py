"""Where a zone's trips start and end: its shares over its sources, and over its sinks."""

import numpy as np
import torch
from torch import Tensor

from pdode_pyro.model.design import Design
from pdode_pyro.model.priors import STATED_ACCESS, UNSTATED_ACCESS
from pdode_pyro.model.sites import effect


def zone_shares(design: Design) -> Tensor:
    """(points,) the share of each access point among its zone's sources or sinks, where the zone has several."""
    if (ends := design.ends) is None or not len(ends.varying):
        return torch.zeros(0, dtype=torch.float64)
    access, points = ends.access, ends.varying
    side = torch.from_numpy(np.unique(access.side[points], return_inverse=True)[1])
    sd = torch.from_numpy(np.where(access.is_weighted[points], STATED_ACCESS, UNSTATED_ACCESS))
    weight = torch.from_numpy(access.prior_shares[points]) * (sd * effect("access", len(points))).exp()
    return weight / torch.zeros_like(weight).index_add(-1, side, weight)[..., side]
