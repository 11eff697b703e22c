from dataclasses import replace

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import sparse

from pdode_pyro.loading import linear_map
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Prior
from pdode_pyro.model.pyro_model import DemandModel
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.problem import Problem
from pdode_pyro.network.timegrid import TimeGrid

DAYS, PAIRS, COUNTERS, INTERVALS = 5, 3, 2, 3


def _problem(counts):
    """Zones a and b join at node 2; from there two parallel links lead to c, and one to d."""
    free_time = np.array([30.0, 40, 60, 80, 50])
    network = Network(
        node_ids=tuple("01234"),
        node_xy=np.zeros((5, 2)),
        centroid=np.arange(5) != 2,
        zones={"a": (0,), "b": (1,), "c": (3,), "d": (4,)},
        link_ids=tuple("01234"),
        tail=np.array([0, 1, 2, 2, 2]),
        head=np.array([2, 2, 3, 3, 4]),
        length=20 * free_time,
        free_time=free_time,
        capacity=np.ones(5),
        storage=4 * free_time,
    )
    paths = PathSet.from_routes([("a", "c"), ("a", "d"), ("b", "c")], [[[0, 2], [0, 3]], [[0, 4]], [[1, 2], [1, 3]]])
    observed = Observations(tuple(f"2026-01-0{day + 1}" for day in range(DAYS)), np.array([0, 2]), counts)
    return Problem(network, paths, TimeGrid(0, 300, INTERVALS), observed)


@pytest.fixture
def make_model(monkeypatch):
    """A small model and a point off the centre of its prior. The loading step is random, so that no term is zero."""

    def make(*, factors=2, missing=True, shifts=False, large=False, weights=None):
        """``large`` gives the forms of large problems: sparse maps, a diagonal residual and no sd map."""
        rng = np.random.default_rng(0)
        n, cells = PAIRS * INTERVALS, COUNTERS * INTERVALS
        counts = rng.normal(60, 8, (DAYS, COUNTERS, INTERVALS))
        if missing:
            counts[0, 0, 1] = counts[1, 1] = counts[3] = np.nan
        problem = _problem(counts)
        data = CountData.of(problem.counts)
        data = data if weights is None else replace(data, weights=np.array(weights, dtype=float))
        level = rng.uniform(20, 50, (PAIRS, INTERVALS))
        prior = Prior(problem, data, level, factors)

        if large:
            monkeypatch.setattr(linear_map, "DENSE_ENTRIES", 0)
        ratios = sparse.csc_array(rng.random((cells, n)) * (rng.random((cells, n)) < 0.5))
        day_map = LinearMap.of(ratios, rng.normal(0, 0.3, (cells, 1)), rng.normal(0, 0.3, (1, n)))
        root = rng.standard_normal((cells, cells))
        step = LoadingStep(
            centre=DemandDistribution(level, 0.2 * level),
            taste=rng.normal(0, 0.01, prior.taste.size),
            mean=rng.normal(60, 3, cells),
            mean_map=day_map.plus(rng.normal(0, 0.3, (cells, 1)), rng.normal(0, 0.3, (1, n))),
            day_map=day_map,
            taste_map=rng.normal(0, 20, (cells, prior.taste.size)),
            sd_map=None if large else rng.normal(0, 0.2, (cells, n)),
            residual=(root**2).sum(1) if large else root @ root.T,
            day_shifts=rng.normal(0, 2, (DAYS, cells)) if shifts else None,
        )
        centre = prior.centre()
        point = replace(
            centre,
            latents=rng.normal(0, 0.15, prior.size),
            scales=centre.scales * np.exp(rng.normal(0, 0.3, len(centre.scales)) * (prior.scale_doubt > 0)),
            counter_scales=np.array([1.0, 3.0]),  # one counter is trusted and one is suspect
        )
        return DemandModel(prior, step, data, counter_scales=point.counter_scales), point

    return make


@pytest.fixture(scope="session")
def run_model():
    """The Pyro trace of ``function`` with the sites of a point, and any others, given."""

    def run(function, prior, point, **sites):
        given = {
            "scales": torch.from_numpy(point.scales[prior.scale_doubt > 0]),
            "latents": torch.from_numpy(point.latents),
        }
        trace = poutine.trace(poutine.condition(function, given | sites)).get_trace()
        trace.compute_log_prob()
        return trace

    return run


@pytest.fixture(scope="session")
def count_moments():
    """Each day's mean (days, cells) and covariance (days, cells, cells), written out in dense algebra."""

    def moments(model, mean, own, loadings, noise, bias, taste):
        step, demand = model.step, np.diag(own) + loadings.T @ loadings
        swing = mean - step.centre.mean.ravel()
        counts = step.mean + step.mean_map.dense() @ swing + step.taste_map @ (taste - step.taste) + bias
        if step.sd_map is not None:
            counts = counts + step.sd_map @ (np.sqrt(np.diag(demand)) - step.centre.sd.ravel())
        counts = np.broadcast_to(counts, (DAYS, len(counts))) + (0 if step.day_shifts is None else step.day_shifts)
        maps = np.broadcast_to(step.day_map.dense(), (DAYS, *step.day_map.shape))
        residual = step.residual if step.residual.ndim == 2 else np.diag(step.residual)
        return counts, maps @ demand @ maps.transpose(0, 2, 1) + np.diag(noise) + residual

    return moments
