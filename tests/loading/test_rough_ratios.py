"""The cheaper DAR of large networks."""

import numpy as np

from pdode_pyro.loading import loader
from pdode_pyro.scenarios.grid13 import grid13


def test_the_rough_ratios_give_the_inflow_to_one_percent(monkeypatch):
    case = grid13(days=2, truth_days=2)
    network, paths = case.problem.network, case.problem.paths
    busy = 1.5 * case.demand.mean  # so that there are queues
    flows = (busy / np.bincount(paths.pair)[:, None])[paths.pair]
    roads = loader.TransmissionLoader(network, paths, case.problem.grid)
    loading = roads.load(flows[None])
    assert (loading.link_time[0] > 1.5 * network.free_time[:, None]).any()

    def error():
        inflow = loading.inflow.ravel()
        traced = roads.assignment_ratios(flows, np.arange(network.n_links)) @ flows.ravel()
        return np.abs(traced - inflow).sum() / inflow.sum()

    exact = error()
    monkeypatch.setattr(loader, "MOST_EXACT_CROSSINGS", 0)
    assert exact < 1e-9 < error() < 0.01
