"""What queues add to the DAR of a simulator that can only be run, by finite differences."""

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.equilibrium import Traffic
from pdode_pyro.loading.queues import QueueResponse

NUDGE = 0.01  # of the largest path flow


def by_differences(
    traffic: Traffic, flows: Floats, links: Ints, ratios: sparse.csc_array, loadings: int
) -> QueueResponse:
    """Load (days, paths, intervals) ``flows`` again with each of the largest raised, in about so many ``loadings``.

    Args:
        ratios: the DAR at the counted ``links``.
    """
    size = flows[0].size
    chosen = np.argsort(-flows.mean(0).ravel(), kind="stable")[:loadings]
    flows = flows[: max(loadings // len(chosen), 1)]
    nudge, days = NUDGE * flows.max(), np.arange(len(flows)) // 2

    def loaded(change: Floats) -> Floats:
        loading = traffic.loader.load(flows + change.reshape(flows[0].shape), days)
        return np.append(loading.inflow[:, links].mean(0), traffic.choice.cost(loading.path_time))

    raised = np.array([loaded(nudge * np.eye(1, size, flow)) for flow in chosen])
    counts, costs = np.split((raised - loaded(np.zeros(size))).T / nudge, [ratios.shape[0]])
    return QueueResponse(
        by_flow=sparse.eye_array(size, format="csr")[chosen],
        by_capacity=sparse.csr_array((len(chosen), traffic.network.n_links * traffic.grid.total)),
        counts=counts - ratios[:, chosen].toarray(),
        times=np.empty((0, len(chosen))),
        delays=np.eye(len(chosen)),
        along_paths=sparse.csr_array(costs / (traffic.delay_weight or 1.0)),
    )
