"""Observed delays as measurements of the queues, where the simulation can reproduce them.

A link's delay times its capacity is about the number of vehicles in its queue. Treated as one more counter,
it tells how much traffic reached a link that nobody counts. That is worth more than imposing the times on the loader,
which throws away what the loader knows about the timing within an interval.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.equilibrium import Traffic
from pdode_pyro.loading.protocol import Loader, Loading
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.problem import Problem

LEAST_DELAY = 3.0  # seconds; less is within the error of a measured time
MOST_MEASURED_CELLS = 60  # the longest delays; the others add little, and the loader reproduces them less well


@dataclass(frozen=True, eq=False)
class MeasuringLoader:
    """A loader with one more link for each measured queue, whose inflow is the delay on ``links`` times ``rate``."""

    loader: Loader
    n_links: int
    links: Ints
    free_time: Floats
    rate: Floats

    def read(self, link_time: Floats) -> Floats:
        """Vehicles, from (days, measured links, intervals) seconds."""
        return (link_time - self.free_time[:, None]) * self.rate[:, None]

    def load(self, path_flows: Floats, days: Ints | None = None) -> Loading:
        loading = self.loader.load(path_flows, days)
        queues = self.read(loading.link_time[:, self.links])
        return replace(
            loading,
            inflow=np.concatenate([loading.inflow, queues], axis=1),
            link_time=np.concatenate([loading.link_time, np.zeros_like(queues)], axis=1),
        )

    def assignment_ratios(self, path_flows: Floats, links: Ints, day: int = 0) -> sparse.csc_array:
        ratios = self.loader.assignment_ratios(path_flows, links[links < self.n_links], day)
        ratios.resize(len(links) * path_flows.shape[1], path_flows.size)
        return ratios


def with_queue_measurements(problem: Problem, traffic: Traffic) -> tuple[Problem, Traffic]:
    """The problem and its untimed traffic, with the worst observed delays as counts on links added at the end."""
    times, network, counts = problem.travel_times, problem.network, problem.counts
    assert times is not None
    delay = np.nan_to_num(times.values - network.free_time[times.links, None])
    # The median, so that only cells with a queue on most days are taken: a Gaussian does not suit the others.
    usual = np.median(delay, axis=0)
    chosen = usual >= max(LEAST_DELAY, np.sort(usual.ravel())[-MOST_MEASURED_CELLS:][0])
    timed = np.flatnonzero(chosen.any(1))
    links, added = times.links[timed], len(timed)
    rate = np.minimum(network.capacity[links], np.median(network.capacity))
    loader = MeasuringLoader(traffic.loader, network.n_links, links, network.free_time[links], rate)
    values = np.where(chosen[timed], np.maximum(loader.read(times.values[:, timed]), 0.0), np.nan)
    nodes, zeros, ample = np.zeros(added, int), np.zeros(added), np.full(added, 1e9)
    extended = replace(
        network,
        link_ids=(*network.link_ids, *(f"queue on {network.link_ids[link]}" for link in links)),
        tail=np.append(network.tail, nodes),
        head=np.append(network.head, nodes),
        length=np.append(network.length, zeros),
        free_time=np.append(network.free_time, zeros),
        capacity=np.append(network.capacity, ample),
        storage=np.append(network.storage, ample),
    )
    counted = np.append(counts.links, network.n_links + np.arange(added))
    counts = Observations(counts.dates, counted, np.concatenate([counts.values, values], axis=1))
    return replace(problem, network=extended, counts=counts), replace(traffic, network=extended, loader=loader)
