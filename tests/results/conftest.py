"""A two-pair problem and a made-up fit of it, small enough to check by eye."""

import numpy as np
import pytest

from pdode_pyro.estimate import make_estimate
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.problem import Problem
from pdode_pyro.network.timegrid import TimeGrid
from pdode_pyro.results.record import FitRecord


@pytest.fixture
def problem():
    """One warm-up and two reported intervals. The ids are those that a careless reader would change."""
    network = Network(
        node_ids=("a", "b", "c"),
        node_xy=np.array([[0.0, 0.0], [1.0, 0.0], [np.nan, np.nan]]),
        centroid=np.array([True, False, True]),
        zones={"007": (0,), "NA": (1,), "Süd": (2,)},
        link_ids=("01", "1.0"),
        tail=np.array([0, 1]),
        head=np.array([1, 2]),
        length=np.full(2, 500.0),
        free_time=np.full(2, 30.0),
        capacity=np.full(2, 0.5),
        storage=np.full(2, 60.0),
    )
    paths = PathSet.from_routes([("007", "NA"), ("007", "Süd")], [[[0]], [[0, 1]]])
    values = np.array([[[999, 10, 5]], [[999, 20, np.nan]], [[999, 30, np.nan]]])
    counts = Observations(("2026-01-05", "2026-01-06", "2026-01-07"), np.array([1]), values)
    return Problem(network, paths, TimeGrid(7 * 3600, 900, 2, warmup=1), counts, warnings=("assumed a capacity",))


@pytest.fixture
def estimate_with(problem):
    """Make an estimate, with any fields of the record replaced. The 101 draws are evenly spaced."""

    def make(**changes):
        mean = np.array([[999.0, 100.0, 200.0], [999.0, 300.0, 400.0]])
        steps = np.linspace(-1, 1, 101)[:, None, None]
        names = ("link_mean", "link_sd", "count_lower", "count_upper", "time_mean", "time_p95")
        fields = {name: np.arange(6.0).reshape(2, 3) + 10 * k for k, name in enumerate(names)} | {
            "method": "svi",
            "seed": 3,
            "demand": DemandDistribution(mean, mean / 10),
            "mean_draws": mean + 20 * steps,
            "sd_draws": mean / 10 + steps,
            "informed": mean / 1000,
            "converged": np.True_,
            "warnings": ["a queue"],
            "history": [{"iteration": 1, "loss": np.float64(2.5), "change": np.inf}],
        }
        return make_estimate(problem, FitRecord(**fields | changes))

    return make
