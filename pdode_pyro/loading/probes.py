"""What queues do to counts and costs, measured by loading the same days again with slightly different path flows.

A DAR says that one more vehicle gives one more count. Behind a queue the count stays at capacity instead, everyone
who follows is delayed, and some of them change route. All of that passes through the flow into the queues, so it has
low rank and a few probes measure it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.equilibrium import Equilibrium, Traffic

QUEUE_DELAY = 0.05  # seconds, as a mean over days
RELATIVE_PROBE = 0.05
MOST_QUEUED_CELLS = 600
PROBE_BATCH_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Probes:
    """Responses to some directions in the space of mean path flows (paths × intervals long).

    Attributes:
        directions: (probes, path flows).
        coordinates: (probes, path flows) splits any change of flow into the directions.
        counts: (probes, cells) change of the mean counts per unit of each direction.
        costs: (probes, path flows) likewise for the route costs.
    """

    directions: Floats
    coordinates: Floats
    counts: Floats
    costs: Floats


def respond(
    traffic: Traffic, equilibrium: Equilibrium, links: Ints, days: Ints, factors: Floats
) -> tuple[Floats, Floats]:
    """Changes of mean counts and of route costs when path flows are multiplied by ``factors``.

    Args:
        days: (probes, days each) the ensemble days that each probe loads again.
        factors: (probes, days each or 1, paths, intervals).
    """
    base = equilibrium.loading
    batch = max(2, PROBE_BATCH_BYTES // (8 * days.shape[1] * equilibrium.shares.size))
    counts, costs = [], []
    for first in range(0, len(days), batch):
        chosen = days[first : first + batch]
        flows = (
            equilibrium.demand[chosen][:, :, traffic.paths.pair] * equilibrium.shares * factors[first : first + batch]
        )
        loaded = traffic.loader.load(flows.reshape(-1, *equilibrium.shares.shape), chosen.ravel() // 2)
        inflow = loaded.inflow[:, links].reshape(*chosen.shape, -1)
        for own, flow, time in zip(chosen, inflow, loaded.path_time.reshape(flows.shape), strict=True):
            counts.append(flow.mean(0) - base.inflow[own][:, links].mean(0).ravel())
            costs.append((traffic.choice.cost(time) - traffic.choice.cost(base.path_time[own])).ravel())
    return np.array(counts), np.array(costs)


def queue_weights(traffic: Traffic, equilibrium: Equilibrium) -> Floats:
    """(links, intervals) vehicle-seconds that depend on the inflow: zero where no simulated queue ever forms."""
    loading, network = equilibrium.loading, traffic.network
    delay = loading.link_time.mean(0) - network.free_time[:, None]
    full = (loading.inflow > 0.98 * network.capacity[:, None] * traffic.grid.interval).mean(0)
    # A full link shows no delay of its own: its queue stands upstream, or at an origin.
    delay = np.where(delay > QUEUE_DELAY, np.minimum(delay, traffic.grid.interval), 0.0) + 30.0 * full
    delay[traffic.timed_links] = 0.0
    return delay * loading.inflow.mean(0)


def probe_queues(traffic: Traffic, equilibrium: Equilibrium, links: Ints, loadings: int) -> Probes | None:
    """Spend about ``loadings`` loadings on the response at the counted ``links``. None where there are no queues."""
    weights = queue_weights(traffic, equilibrium)
    if not weights.any():
        return None
    flow = (equilibrium.demand.mean(0)[traffic.paths.pair] * equilibrium.shares).ravel()
    used = np.flatnonzero(flow > 2e-3 * flow.max())
    if 2 * len(used) <= loadings:
        coordinates = sparse.eye_array(len(flow), format="csr")[used].toarray()
        relative = coordinates / np.maximum(flow, 1e-300)
        sizes = np.full(len(used), 0.01 * flow.max())
    else:
        coordinates = _leading_coordinates(traffic, equilibrium, weights, flow, max(loadings // 4, min(loadings, 16)))
        relative = coordinates
        sizes = RELATIVE_PROBE / np.abs(relative).max(1)
    n_days = len(equilibrium.demand)
    each = int(np.clip(loadings // len(sizes), 1, n_days))
    each -= each % 2 if each > 1 else 0
    days = np.tile(np.arange(each), (len(sizes), 1))
    factors = 1 + (relative * sizes[:, None]).reshape(len(sizes), 1, *equilibrium.shares.shape)
    counts, costs = respond(traffic, equilibrium, links, days, factors)
    own_flow = (equilibrium.demand[:each].mean(0)[traffic.paths.pair] * equilibrium.shares).ravel()
    directions = relative * own_flow
    coordinates = np.linalg.pinv(coordinates @ directions.T, rcond=1e-6, hermitian=True) @ coordinates
    return Probes(directions, coordinates, counts / sizes[:, None], costs / sizes[:, None])


def _leading_coordinates(
    traffic: Traffic, equilibrium: Equilibrium, weights: Floats, flow: Floats, most: int
) -> Floats:
    """(probes, path flows) the combinations of path flows that vary the inflow of the worst queues most."""
    worst = np.argsort(-weights.ravel(), kind="stable")[: min(MOST_QUEUED_CELLS, np.count_nonzero(weights))]
    link, interval = np.divmod(worst, traffic.grid.total)
    links, position = np.unique(link, return_inverse=True)
    ratios = traffic.loader.assignment_ratios(flow.reshape(equilibrium.shares.shape), links)
    rows = sparse.csr_array(ratios)[position * traffic.grid.total + interval]
    rows = sparse.diags_array(weights.ravel()[worst] ** 0.25 / np.sqrt(rows @ flow + 1.0)) @ rows
    values, vectors = linalg.eigh((rows @ sparse.diags_array(flow) @ rows.T).toarray())
    keep = np.flatnonzero(values > 1e-6 * values[-1])[-most:]
    return (rows.T @ (vectors[:, keep] / np.sqrt(values[keep]))).T
