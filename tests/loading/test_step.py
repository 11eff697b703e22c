"""The loading step against central differences of the loading itself, on the 13-node network with its queues.

An error is the norm of the difference over the norm of the true change, on all roads and intervals.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from pdode_pyro.loading import linear_map
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.equilibrium import equilibrate
from pdode_pyro.loading.probes import probe_queues
from pdode_pyro.loading.simulation import balanced_normals, make_traffic
from pdode_pyro.loading.step import CostEffects, CountedCells, linearise
from pdode_pyro.network.paths import PathSet
from pdode_pyro.runtime.executor import Threads
from pdode_pyro.scenarios.grid13 import grid13

# Probes are one-sided steps across the kinks where queues form, so they agree with a derivative only so far.
CLOSE, FAR = 0.12, 0.3
EVERY_DAY = 20_000  # loadings enough to probe each path flow on each day
GAP = 1e-5


class Case:
    """An ensemble of days at equilibrium, with every road counted and a cost effect for each link."""

    def __init__(self, problem, demand, days, **search):
        self.traffic = make_traffic(problem.network, problem.paths, problem.grid, theta=0.1, executor=Threads(1))
        paths, links, intervals = problem.paths, problem.network.n_links, problem.grid.total
        self.demand, self.normals = demand, balanced_normals(days, demand.mean.size, np.random.default_rng(0))
        self.counted = CountedCells(np.arange(4, links), np.arange((links - 4) * intervals))
        on_path = sparse.csr_array((np.ones(len(paths.links)), paths.links, paths.offsets), (paths.n_paths, links))
        self.effects = CostEffects(sparse.kron(on_path, np.ones((intervals, 1)), format="csc"), np.zeros(links))
        self.equilibrium = self._settle(demand, **search)

    def _settle(self, demand, cost=None, taste=0.0, gap=GAP):
        """Far below the gaps that fits ask for the search can stall, and a fresh one from its best point goes on."""
        for _ in range(8):
            found = equilibrate(
                self.traffic, demand.days(self.normals), cost, taste=taste, tolerance=gap, iterations=75
            )
            if found.gap <= gap:
                return found
            cost = found.cost
        pytest.fail(f"the equilibrium stalled at a gap of {found.gap:.1e}")

    def step(self, probes):
        return linearise(self.traffic, self.equilibrium, self.demand, self.counted, probes=probes, tastes=self.effects)

    def probes(self, loadings):
        return probe_queues(self.traffic, self.equilibrium, self.counted.links, loadings)

    def change(self, *, mean=0.0, sd=0.0, taste=None, reroute=True):
        """(cells,) the central difference of the mean counts."""
        shares, counts = self.equilibrium.shares, []
        seconds = 0.0 if taste is None else (self.effects.basis @ taste).reshape(shares.shape)
        for sign in (1, -1):
            demand = DemandDistribution(self.demand.mean + sign * mean, self.demand.sd + sign * sd)
            if reroute:
                loading = self._settle(demand, self.equilibrium.cost, sign * seconds).loading
            else:
                loading = self.traffic.load(demand.days(self.normals), shares)
            counts.append(self.counted.pick(loading.inflow).mean(0))
        return (counts[0] - counts[1]) / 2


@pytest.fixture(scope="module")
def scenario():
    return grid13(days=2, truth_days=2)


@pytest.fixture(scope="module")
def queued(scenario):
    case = Case(scenario.problem, scenario.demand, 64)
    shares = case.equilibrium.shares
    assert (shares * case.equilibrium.loading.path_time.mean(0)).sum() > 1.05 * (shares * case.traffic.free_cost).sum()
    return case


@pytest.fixture(scope="module")
def corrected(queued):
    return queued.step(EVERY_DAY)


@pytest.fixture(scope="module")
def plain(queued):
    return queued.step(0)


def wiggles(size):
    """Three random changes, each entry with the sd ``size``."""
    return size * np.random.default_rng(1).standard_normal((3, *size.shape))


def error(matrix, moves, changes):
    moves, changes = np.reshape(moves, (len(moves), -1)).T, np.transpose(changes)
    return np.linalg.norm(matrix @ moves - changes) / np.linalg.norm(changes)


def test_mean_map(queued, corrected, plain):
    moves = wiggles(0.01 * queued.demand.mean)
    changes = [queued.change(mean=move) for move in moves]
    assert error(corrected.mean_map, moves, changes) < CLOSE
    assert error(plain.mean_map, moves, changes) > FAR
    assert error(corrected.day_map, moves, changes) > CLOSE  # it leaves out the change of routes


def test_cost_map(queued, corrected, plain):
    moves = wiggles(np.full(len(queued.effects.weights), 0.3))
    changes = [queued.change(taste=move) for move in moves]
    assert error(corrected.cost_map, moves, changes) < CLOSE
    assert error(plain.cost_map, moves, changes) > FAR


def test_sd_map(queued, corrected, plain):
    """This effect is of second order, and its probe stretches the sd by a fifth, so it is held to twice the error."""
    moves = wiggles(0.05 * queued.demand.sd)
    assert error(corrected.sd_map, moves, [queued.change(sd=move) for move in moves]) < 2 * CLOSE
    assert plain.sd_map is None


def test_day_map(scenario, queued):
    """A regression over Gaussian days tends to the mean derivative at fixed shares (Stein's lemma)."""
    case = Case(scenario.problem, scenario.demand, 512, cost=queued.equilibrium.cost, gap=1.0)
    moves = wiggles(0.01 * case.demand.mean)
    changes = [case.change(mean=move, reroute=False) for move in moves]
    assert error(case.step(16).day_map, moves, changes) < CLOSE
    assert error(case.step(0).day_map, moves, changes) > FAR


def test_without_queues_the_plain_ratios_are_exact(scenario):
    case = Case(scenario.problem, DemandDistribution(0.1 * scenario.demand.mean, 0.1 * scenario.demand.sd), 8)
    step, moves = case.step(64), wiggles(0.01 * case.demand.mean)
    assert case.probes(64) is None
    assert (
        error(step.mean_map, moves, [case.change(mean=move) for move in moves]) < 1e-7
    )  # the loader neglects 1e-10 vehicles
    assert step.residual.max() < 1e-12
    np.testing.assert_allclose(step.mean, case.counted.pick(case.equilibrium.loading.inflow).mean(0), atol=1e-9)
    moves = wiggles(np.full(len(case.effects.weights), 0.01))
    assert error(step.cost_map, moves, [case.change(taste=move) for move in moves]) < 1e-3


def test_the_low_rank_form_along_its_own_directions(scenario, queued, monkeypatch):
    """Each path is made a pair of its own, so that demand can move along any direction among the path flows.

    Four days do not smooth the kinks where queues form, so a long probe and a long difference cross different ones.
    Both take the same short step here, which leaves the error of the form itself.
    """
    short = 1e-4
    monkeypatch.setattr("pdode_pyro.loading.probes.RELATIVE_PROBE", short)
    monkeypatch.setattr(linear_map, "DENSE_ENTRIES", 0)
    paths, shares = scenario.problem.paths, queued.equilibrium.shares
    apart = PathSet.from_routes(
        [(str(k), "9") for k in range(paths.n_paths)], [[paths.route(k)] for k in range(paths.n_paths)]
    )
    demand = DemandDistribution(*(shares * x[paths.pair] for x in (scenario.demand.mean, scenario.demand.sd)))
    case = Case(replace(scenario.problem, paths=apart), demand, 4)
    step, directions = case.step(64), case.probes(64).directions.reshape(-1, *shares.shape)
    assert sparse.issparse(step.mean_map.base) and 0 < len(step.mean_map.right) < shares.size / 4
    moves = [short * direction / np.abs(direction / demand.mean).max() for direction in directions]
    changes = [case.change(mean=move) for move in moves]
    assert error(step.day_map, moves, changes) < CLOSE
    assert error(case.step(0).day_map, moves, changes) > FAR


def test_a_few_probes_remove_much_of_the_error_in_any_direction(scenario, queued):
    case = Case(scenario.problem, scenario.demand, 4, cost=queued.equilibrium.cost)
    moves = wiggles(0.01 * case.demand.mean)
    changes = [case.change(mean=move) for move in moves]
    assert error(case.step(64).mean_map, moves, changes) < error(case.step(0).mean_map, moves, changes) / 2
