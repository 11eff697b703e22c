"""Routes that are added around queues."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.optimize import brentq

from pdode_pyro.loading.choice import Habit
from pdode_pyro.loading.equilibrium import equilibrate
from pdode_pyro.loading.routes import with_attractive_routes
from pdode_pyro.loading.simulation import make_traffic
from pdode_pyro.loading.static import assign
from pdode_pyro.network.timegrid import TimeGrid
from pdode_pyro.scenarios.building import Link, Node, gmns_files, supply_from

NODES = [Node("o", 0, 0, "O"), *(Node(name, 1, k) for k, name in enumerate("abcx")), Node("d", 2, 0, "D")]
# A mile takes a minute. The two quickest routes take 3 and 3.2 minutes and share the neck; the bypass takes 5.
LINKS = [
    Link(name, tail, head, miles, lanes, 60, 1800, "arterial")
    for name, tail, head, miles, lanes in [
        ("north", "o", "b", 1.0, 4),
        ("south", "o", "a", 0.6, 4),
        ("south_2", "a", "b", 0.6, 4),
        ("neck", "b", "c", 1.0, 1),
        ("exit", "c", "d", 1.0, 4),
        ("bypass", "o", "x", 2.5, 4),
        ("bypass_2", "x", "d", 2.5, 4),
    ]
]
NECK = 450  # vehicles per interval


@pytest.fixture(scope="module")
def widen():
    supply = supply_from(gmns_files("neck", NODES, LINKS), [("O", "D")], paths=2)
    rebuild = partial(make_traffic, supply.network, grid=TimeGrid(0, 900, 2), theta=0.01)
    return lambda demand, most: rebuild(with_attractive_routes(rebuild(supply.paths), demand, most))


def routes(traffic):
    return [[traffic.network.link_ids[k] for k in traffic.paths.route(path)] for path in range(traffic.paths.n_paths)]


def test_a_bypass_is_added_once_when_the_quickest_routes_share_a_queue(widen):
    demand = np.full((1, 2), 1.8 * NECK)
    fixed, wider = widen(demand, 0), widen(demand, 2)
    assert routes(fixed) == [["north", "neck", "exit"], ["south", "south_2", "neck", "exit"]]
    assert routes(wider) == [*routes(fixed), ["bypass", "bypass_2"]]
    before, after = (equilibrate(traffic, demand[None]).loading.path_time.max() for traffic in (fixed, wider))
    assert before > 900
    assert after < before / 2


def test_no_route_is_added_without_queues(widen):
    assert len(routes(widen(np.full((1, 2), 0.5 * NECK), 2))) == 2


def test_the_static_assignment_solves_its_fixed_point(widen):
    demand = np.array([[1.8 * NECK, 0.5 * NECK]])
    traffic = widen(demand, 2)

    def through_neck(load):
        delay = 60 * (max(load - 0.8, 0) / 0.2) ** 2
        weights = np.exp(-0.01 * np.array([180 + delay, 192 + delay, 300]))
        return weights[:2].sum() / weights.sum()

    expected = [through_neck(brentq(lambda x: x - 1.8 * through_neck(x), 0, 2)), through_neck(0.5)]
    found = assign(traffic.network, traffic.paths, traffic.choice, demand / 900)
    assert found.overloaded
    assert found.shares[:2].sum(0) == pytest.approx(expected, abs=0.005)


def test_travellers_of_habit_ignore_the_queue_but_not_other_costs(widen):
    demand = np.full((1, 2), 1.8 * NECK)
    traffic = widen(demand, 2)
    traffic = replace(
        traffic, choice=Habit(traffic.choice, traffic.free_cost), extra_cost=np.array([[0.0], [0], [-50]])
    )
    found = equilibrate(traffic, demand[None], traffic.free_cost, iterations=1)
    weights = np.exp(-0.01 * np.array([180, 192, 250]))
    assert found.gap == 0
    assert found.shares[:, 1] == pytest.approx(weights / weights.sum(), rel=1e-4)
