"""What is known about the roads before a fit, and which parts of the supply the settings leave to be learnt."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pdode_pyro.model.data import CountData
from pdode_pyro.network.problem import Problem
from pdode_pyro.network.settings import Usual


@dataclass(frozen=True, eq=False)
class SupplyDesign:
    """Attributes:
    kind: (links,) numbered from zero. The links of a kind that end at a signal or a sign are a kind of their own.
    free_time: (links,) seconds.
    unplanned: (links,) one where a link ends at a signal without a timing plan.
    timer: (links,) the position of each among the timed links, or their number if it is not one.
    learns_capacity, learns_dispersion: false where `keep_capacities` or `theta` fixes them.
    heed: the weight of a delay against free-flow time that `route_choice` fixes, or None.
    """

    kind: Tensor
    free_time: Tensor
    unplanned: Tensor
    timer: Tensor
    learns_capacity: bool
    learns_dispersion: bool
    heed: float | None

    @classmethod
    def of(cls, problem: Problem, data: CountData) -> "SupplyDesign":
        network, settings, timed = problem.network, problem.settings, data.times.links
        signal, unplanned, timer = *np.zeros((2, network.n_links)), np.full(network.n_links, len(timed))
        if network.signals is not None:
            signal[network.signals.links], unplanned[network.signals.links] = 1, ~network.signals.planned
        kind = np.unique(network.kinds or [""] * network.n_links, return_inverse=True)[1]
        timer[timed] = np.arange(len(timed))
        corrected = settings.loading == "corrected"  # the plain DAR knows nothing of queues
        return cls(
            kind=torch.tensor(np.unique(2 * kind + signal, return_inverse=True)[1]),
            free_time=torch.tensor(network.free_time),
            unplanned=torch.tensor(unplanned),
            timer=torch.tensor(timer),
            learns_capacity=corrected and not settings.keep_capacities,
            learns_dispersion=isinstance(settings.theta, Usual),
            heed={"equilibrium": 1.0, "habit": 0.0}.get(settings.route_choice, None if corrected else 1.0),
        )
