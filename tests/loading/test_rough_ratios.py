"""The cheaper DAR, and the single precision, of large networks."""

import numpy as np
import pytest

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


def test_single_precision_changes_the_mix_of_routes_by_rounding_and_loses_no_vehicle(monkeypatch):
    case = grid13(days=2, truth_days=2)
    paths, layout = case.problem.paths, (case.problem.network, case.problem.paths, case.problem.grid)
    flows = (1.5 * case.demand.mean / np.bincount(paths.pair)[:, None])[paths.pair]
    double = loader.TransmissionLoader(*layout, overhang=7200).load(flows[None])
    monkeypatch.setattr(loader, "MOST_DOUBLE_STREAMS", 0)
    roads = loader.TransmissionLoader(*layout, overhang=7200)
    assert 0 < np.abs(roads.load(flows[None]).inflow - double.inflow).max() < 1e-5 * double.inflow.max()
    curves, last = roads.curves(flows), np.unique(paths.links[paths.offsets[1:] - 1])
    assert curves.left[-1, last].sum() + (curves.entered - curves.left)[-1].sum() == pytest.approx(
        flows.sum(), rel=1e-12
    )
