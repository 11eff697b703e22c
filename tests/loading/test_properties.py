"""What must hold on any network: with rings, short links, connectors, queues and gridlock."""

from dataclasses import fields
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdode_pyro.loading.executor import ParallelLoader
from pdode_pyro.loading.protocol import Loading
from pdode_pyro.network.counts import Observations
from pdode_pyro.runtime.executor import Threads

STEP, INTERVALS = 10.0, 4
ROUNDING = 1e-7  # vehicles


class Case(NamedTuple):
    ends: list  # each link's (tail, head)
    links: np.ndarray  # (links, 3) free-flow time, capacity, storage
    routes: list
    flows: np.ndarray  # (paths, intervals)
    rng: np.random.Generator


@st.composite
def cases(draw):
    nodes = draw(st.integers(3, 6))
    trips = draw(st.lists(st.lists(st.integers(0, nodes - 1), min_size=2, unique=True), min_size=2, max_size=10))
    if draw(st.booleans()):  # all the way round a ring, where gridlock is near
        trips += [[(first + k) % nodes for k in range(nodes)] for first in range(nodes)]
    if draw(st.booleans()):
        trips = [[f"from {trip[0]}", *trip, f"to {trip[-1]}"] for trip in trips]
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    ends = list(dict.fromkeys(end for trip in trips for end in pairwise(trip)))
    mix = draw(st.sampled_from([(0.1, 0.2, 0.2, 0.5), (0.2, 0.7, 0.0, 0.1)]))
    free_time = rng.choice([0.0, 4.0, 10.0, 50.0], len(ends), p=mix)
    free_time *= np.where(rng.random(len(ends)) < 0.3, 1.0, rng.uniform(0.3, 1.5, len(ends)))
    capacity = rng.uniform(0.2, 1.5, len(ends))
    storage = capacity * free_time * rng.uniform(1.2, 5, len(ends))
    flows = rng.uniform(0, draw(st.sampled_from([60.0, 20.0, 200.0, 0.01])), (len(trips), INTERVALS))
    flows *= rng.random(flows.shape) < 0.75
    routes = [[ends.index(end) for end in pairwise(trip)] for trip in trips]
    return Case(ends, np.column_stack([free_time, capacity, storage]), routes, flows, rng)


def some_times(case):
    """Two days of erratic travel times, with gaps, on about half of the links."""
    links = np.union1d([0], np.flatnonzero(case.rng.random(len(case.links)) < 0.5))
    seconds = case.rng.uniform(1, 250, (2, len(links), INTERVALS))
    return Observations(("a", "b"), links, np.where(case.rng.random(seconds.shape) < 0.3, np.nan, seconds))


@given(cases(), st.booleans())
def test_vehicles_are_conserved(make_loader, case, timed):
    times = some_times(case) if timed else None
    loader = make_loader(case.links, case.routes, INTERVALS, travel_times=times, overhang=3000)
    curves = loader.curves(case.flows)
    assert np.diff(curves.entered, axis=0).min() >= 0 and np.diff(curves.left, axis=0).min() >= 0
    assert (curves.left <= curves.entered + ROUNDING).all()

    terminals = {node for route in case.routes for node in (case.ends[route[0]][0], case.ends[route[-1]][1])}
    for node in {head for _, head in case.ends} - terminals:
        arriving, leaving = ([end[side] == node for end in case.ends] for side in (1, 0))
        np.testing.assert_allclose(curves.left[:, arriving].sum(1), curves.entered[:, leaving].sum(1), atol=ROUNDING)

    due = np.zeros(len(case.links))
    for route, flow in zip(case.routes, case.flows, strict=True):
        due[route] += flow.sum()
    unfinished = (1 - loader.load(case.flows[None]).finished_share[0]) * case.flows.sum()
    assert (curves.entered[-1] <= due + ROUNDING).all()
    assert (curves.left[-1] >= due - unfinished - ROUNDING).all()


@given(cases())
def test_capacity_storage_and_the_speed_limit_hold(make_loader, case):
    free_time, capacity, storage = case.links.T
    curves = make_loader(case.links, case.routes, INTERVALS).curves(case.flows)
    assert (np.diff(curves.entered, axis=0) <= capacity * STEP + ROUNDING).all()
    assert (np.diff(curves.left, axis=0) <= capacity * STEP + ROUNDING).all()
    # A link has room at least for its traffic in transit at capacity, and for one more step of it.
    room = np.maximum(storage, capacity * (np.maximum(free_time, STEP) + STEP))
    assert (curves.entered - curves.left <= room + ROUNDING).all()
    clock = STEP * np.arange(len(curves.left))
    for link, seconds in enumerate(free_time):
        assert (curves.left[:, link] <= np.interp(clock - seconds, clock, curves.entered[:, link]) + ROUNDING).all()
    assert (curves.crossing_time >= free_time - 1e-6).all()


@given(cases())
def test_first_in_is_first_out(make_loader, case):
    """When n vehicles have left a link, each path's share of them is its share of the first n that entered."""
    steps = 10 * INTERVALS
    flows = np.repeat(case.flows / 10, 10, axis=1)
    loader = make_loader(case.links, case.routes, steps, interval=int(STEP))
    curves = loader.curves(flows)
    ratios = loader.assignment_ratios(flows, np.arange(len(case.links))).toarray()
    by_path = np.einsum("akph,ph->pak", ratios.reshape(len(case.links), steps, *flows.shape), flows)
    by_path = np.pad(by_path.cumsum(2), [(0, 0), (0, 0), (1, 0)])
    for route, entered in zip(case.routes, by_path, strict=True):
        for link, following in pairwise(route):
            expected = np.interp(curves.left[: steps + 1, link], curves.entered[: steps + 1, link], entered[link])
            np.testing.assert_allclose(entered[following], expected, atol=ROUNDING)


@given(cases(), st.booleans())
def test_a_later_entry_never_leaves_earlier(make_loader, case, timed):
    loader = make_loader(case.links, case.routes, INTERVALS, travel_times=some_times(case) if timed else None)
    assert np.diff(loader.curves(case.flows).crossing_time, axis=0).min() >= -STEP - 1e-6


@given(cases(), st.booleans())
def test_ratios_times_path_flows_are_link_inflows(make_loader, case, timed):
    loader = make_loader(case.links, case.routes, INTERVALS, travel_times=some_times(case) if timed else None)
    links = np.union1d([0], np.flatnonzero(case.rng.random(len(case.links)) < 0.7))
    ratios = loader.assignment_ratios(case.flows, links, 1)
    inflow = loader.load(case.flows[None], np.array([1])).inflow[0, links]
    np.testing.assert_allclose(ratios @ case.flows.ravel(), inflow.ravel(), atol=ROUNDING, rtol=0)
    by_link = ratios.toarray().reshape(len(links), INTERVALS, -1).sum(1)
    assert ratios.min() >= 0 and by_link.max() <= 1 + 1e-9


@pytest.mark.parametrize("workers", [2, 7])
@given(case=cases())
def test_days_in_parallel_equal_days_alone(make_loader, workers, case):
    times = some_times(case)
    flows = case.flows * case.rng.uniform(0, 2, (5, *case.flows.shape))

    def fresh():
        return make_loader(case.links, case.routes, INTERVALS, travel_times=times)

    together = ParallelLoader(fresh(), Threads(workers)).load(flows)
    loader = fresh()
    alone = [loader.load(flows[[day]], np.array([day])) for day in range(len(flows))]
    for field in fields(Loading):
        expected = np.concatenate([getattr(day, field.name) for day in alone])
        np.testing.assert_array_equal(getattr(together, field.name), expected)
