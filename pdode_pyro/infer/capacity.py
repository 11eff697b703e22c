"""Capacities that the counts contradict as a whole, though no single counter does.

Capacities are often estimates. Too low a one makes a queue that the real road does not have, and then no demand
reproduces the counts downstream. The sign of it is that the counts fit clearly better with no queues at all.
"""

from dataclasses import replace

import numpy as np

from pdode_pyro.infer.engines.mean_counts import TOLERANCES, MeanCounts
from pdode_pyro.infer.engines.target import Target
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.infer.outer import Run
from pdode_pyro.infer.search import DECISIVE, RIVAL_SCORE
from pdode_pyro.infer.starts import fit_without_queues
from pdode_pyro.loading.probes import queue_weights
from pdode_pyro.network.capacity import least_storage
from pdode_pyro.network.graph import Network

HEADROOM = 3.0  # over the fitted flow, so that neither a busy day nor the rest of the fit meets a queue


def relieved_network(target: Target, empty: Simulation, best: Run) -> tuple[Network, str] | None:
    """The network with room for the free-flow fit, and a warning, if that fit is clearly better than ``best``."""
    traffic = empty.ensemble.traffic
    if not queue_weights(traffic, best.simulation.equilibrium).any():
        return None
    point, score = fit_without_queues(MeanCounts(target, TOLERANCES[-1]), empty, best.point, rounds=3)
    if best.score - score < max(RIVAL_SCORE * len(empty.step.mean), DECISIVE):
        return None

    network = traffic.network
    flow = empty.ensemble.free_flows(target.traffic(point)[0].mean).reshape(network.n_links, -1)
    peak = flow.max(1) / traffic.grid.interval
    capacity = HEADROOM * np.maximum(network.capacity, peak)
    storage = np.maximum(network.storage, least_storage(capacity, network.free_time))
    over = np.argsort(-peak / network.capacity)[: max((peak > network.capacity).sum(), 1)]
    worst = ", ".join(f"{network.link_ids[link]} ({peak[link] / network.capacity[link]:.0%})" for link in over[:5])
    warning = (
        f"The counts fit clearly better without the queues that the capacities in link.csv cause, so the fit "
        f"ignores them and simulates no queues. Fullest links, as a share of their stated capacity: {worst}. "
        "Check those capacities, or set `keep_capacities`."
    )
    return replace(network, capacity=capacity, storage=storage), warning
