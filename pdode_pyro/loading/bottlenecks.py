"""Which link each queued vehicle is waiting for."""

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.loader import Day, TransmissionLoader
from pdode_pyro.loading.queue_equations import AT_CAPACITY
from pdode_pyro.loading.queues import queued_vehicles
from pdode_pyro.loading.transmission import NOTHING, OWN_EXIT


def queues_by_bottleneck(loader: TransmissionLoader, day: Day, intervals: int) -> Floats:
    """(links, intervals) the mean number of vehicles held up by each link's capacity, on whichever link they stand.

    A queue that waits for storage is followed downstream, and back in time with the wave, to a link at its capacity.
    """
    net, limits, queue = (
        loader.layout,
        day.limits,
        queued_vehicles(loader, day)[1 : intervals * loader.per_interval + 1],
    )
    step, pipe = np.nonzero(queue)
    vehicles, interval, going = queue[step, pipe], step // loader.per_interval, np.arange(len(step))
    for _ in net.lag:  # a gridlock has no end to follow it to
        ahead = day.held_by[step[going], pipe[going]]
        going, ahead = going[(ahead != NOTHING) & (ahead != OWN_EXIT)], ahead[(ahead != NOTHING) & (ahead != OWN_EXIT)]
        if not len(going):
            break
        k, pipe[going] = step[going], ahead
        full = (
            day.entered[k + 1, ahead] - day.entered[k, ahead] >= AT_CAPACITY * limits.entering[limits.period[k], ahead]
        )
        going = going[~full]
        step[going] = np.maximum(step[going] - limits.wave_lag[pipe[going]].astype(int), 0)
    total = np.bincount(net.link[pipe] * intervals + interval, vehicles, net.n_links * intervals)
    return total.reshape(-1, intervals) / loader.per_interval
