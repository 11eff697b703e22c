"""Cases small enough for pencil and paper. Links are (free-flow seconds, vehicles a second, vehicles when jammed)."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pdode_pyro.loading.loader import TransmissionLoader
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.timegrid import TimeGrid

ROOMY = 1e4
CLOCK = 10.0 * np.arange(1000)


def exact(expected):
    return pytest.approx(np.asarray(expected, dtype=float), abs=1e-6)


def days(*flows):
    return np.array(flows, dtype=float)


def with_ends(network, tail, head):
    nodes = {"node_ids": tuple("012"), "node_xy": np.zeros((3, 2)), "centroid": np.zeros(3, bool)}
    return replace(network, tail=np.array(tail), head=np.array(head), **nodes)


def test_free_flow_shifts_departures_by_the_travel_time(make_loader):
    loader = make_loader([(40, 1, ROOMY), (25, 1, ROOMY), (70, 1, ROOMY)], [[0, 1, 2]], 3)
    flows = days([[30, 60, 0]])
    loading = loader.load(flows)
    assert loading.inflow[0] == exact([[30, 60, 0], [18, 48, 24], [10.5, 40.5, 39]])
    assert loading.link_time[0] == exact([[40] * 3, [25] * 3, [70] * 3])
    assert loading.path_time[0] == exact([[135] * 3])
    assert loading.finished_share == exact([1])
    ratios = loader.assignment_ratios(flows[0], np.array([2])).toarray()
    assert ratios == exact([[0.35, 0, 0], [0.65, 0.35, 0], [0, 0.65, 0.35]])


def test_an_empty_network_has_free_flow_times_and_ratios(make_loader):
    loader = make_loader([(40, 1, ROOMY), (25, 1, ROOMY), (15, 1, ROOMY)], [[0, 1]], 2)
    loading = loader.load(np.zeros((1, 1, 2)))
    assert loading.link_time[0] == exact([[40, 40], [25, 25], [15, 15]])
    assert not loading.inflow.any() and not loading.gridlocked.any()
    assert loader.assignment_ratios(np.zeros((1, 2)), np.array([1])).toarray() == exact([[0.6, 0], [0.4, 0.6]])


@pytest.mark.parametrize("time_step", [10.0, 5.0, 1.0])
def test_bottleneck(make_loader, time_step):
    """0.8 a second meet a capacity of 0.5 for 200 s: who sets out at t waits 0.6 t, and the queue clears at 370 s."""
    loader = make_loader([(50, 1, ROOMY), (30, 0.5, ROOMY)], [[0, 1]], 5, time_step=time_step)
    flows = days([[80, 80, 0, 0, 0]])
    loading = loader.load(flows)
    assert loading.inflow[0] == exact([[80, 80, 0, 0, 0], [25, 50, 50, 35, 0]])
    assert loading.link_time[0, :, 0] == exact([80, 30])
    # The very last vehicle is timed to within a step, and stands for half a step of the interval's departures.
    assert loading.link_time[0, 0, 1] == pytest.approx(140, abs=time_step * time_step / 200)
    assert loading.path_time[0, 0, [0, 1, 4]] == exact([110, 170, 80])
    ratios = loader.assignment_ratios(flows[0], np.array([1])).toarray()
    assert exact([[25, 50, 5, 0, 0], [0, 0, 45, 35, 0]]) == 80 * ratios[:, :2].T


def test_a_queue_reaches_the_entrance_with_the_shock_wave(make_loader):
    length, speed, jam, capacity, arriving, leaving = 1000, 20, 0.2, 1.0, 0.8, 0.5
    backward = capacity / (jam - capacity / speed)
    shock = (arriving - leaving) / (jam - leaving / backward - arriving / speed)
    reached = length / speed + length / shock
    assert reached == pytest.approx(1000 / 3)

    links = [(20, 1, ROOMY), (length / speed, capacity, jam * length), (30, leaving, ROOMY)]
    entered = make_loader(links, [[0, 1, 2]], 8).curves(np.full((1, 8), 100 * arriving)).entered
    since = CLOCK[2:81] - 20
    assert entered[2:81, 1] == exact(arriving * np.minimum(since, reached) + leaving * np.maximum(since - reached, 0))
    assert entered[:81, 0] == exact(arriving * CLOCK[:81])


def merge(make_loader, demand, joining=(50, 0.5, ROOMY)):
    """(steps, 2) vehicles that have left a road of 10 a step and a link that joins it, with room for 6 a step ahead.

    Steps count from the first arrival, and ``demand`` is in vehicles a step.
    """
    loader = make_loader([(50, 1, ROOMY), joining, (30, 0.6, ROOMY)], [[0, 2], [1, 2]], 7)
    return loader.curves(10 * np.outer(demand, np.ones(7))).left[5:, :2]


@pytest.mark.parametrize(
    ("demand", "first", "second"),
    [
        ((9, 4.5), (4, 2), (4, 2)),  # then both are held to their capacities, 10 and 5
        ((9, 1), (5.4, 0.6), (60 / 11.4, 8.4 / 11.4)),  # then 10 and 0.4 + 1 are ready
        ((4, 4), (3, 3), (3, 3)),  # then 5 and 5
        ((3, 2), (3, 2), (3, 2)),
    ],
    ids=["both queue", "a light ramp", "equal traffic on unequal links", "room for all"],
)
def test_a_merge_shares_room_by_what_is_ready_to_send(make_loader, demand, first, second):
    assert np.diff(merge(make_loader, demand)[:3], axis=0) == exact([first, second])


@pytest.mark.parametrize(
    ("demand", "passed"),
    [((9, 4.5), (4, 2)), ((6, 6), (4, 2)), ((9, 1), (5, 1)), ((2.5, 4.5), (2.5, 3.5))],
    ids=["both queue", "both queue, with equal traffic", "the ramp needs less than its share", "the main road does"],
)
def test_a_lasting_queue_at_a_merge_shares_room_by_capacity(make_loader, demand, passed):
    assert np.diff(merge(make_loader, demand)[40:61], axis=0) == exact([passed] * 20)


def test_a_light_ramp_beside_a_queue_waits_one_step(make_loader):
    """To pass its one vehicle a step it needs r ready, where 6 r / (10 + r) = 1. So r is 2, and one stays behind."""
    assert merge(make_loader, (9, 1))[60, 1] == exact(60 - 1)


@pytest.mark.parametrize("dummy", [50, 5000])
def test_a_connector_with_a_dummy_capacity_does_not_shut_a_road_out(make_loader, dummy):
    """Each brings 6 a step, so they have 6 and 6 ready, then 9 and 9, then 10 and 12.

    Shared by capacity, the road would pass at most 6 × 10 / 510 a step.
    """
    passed = np.diff(merge(make_loader, (6, 6), joining=(50, dummy, 1e7))[:4], axis=0)
    assert passed == exact([(3, 3), (3, 3), (60 / 22, 72 / 22)])


def test_a_blocked_branch_holds_up_the_other(make_loader):
    """A quarter of the traffic turns into a capacity of 0.1, so 0.4 a second pass and who sets out at t waits t."""
    loader = make_loader([(50, 1, ROOMY), (30, 0.1, ROOMY), (40, 1, ROOMY)], [[0, 1], [0, 2]], 3)
    loading = loader.load(days([[20, 20, 0], [60, 60, 0]]))
    assert loading.inflow[0, 1:] == exact([[5, 10, 10], [15, 30, 30]])
    assert loading.path_time[0, :, :2] == exact([[130, 230], [140, 240]])


def test_traffic_waits_behind_those_who_came_first(make_loader):
    """Fifty vehicles for a narrow branch take until 300 s to leave; those behind, for a free branch, go only then."""
    loader = make_loader([(50, 1, ROOMY), (30, 0.2, ROOMY), (40, 2, ROOMY)], [[0, 1], [0, 2]], 4)
    entered = loader.curves(days([50, 0, 0, 0], [0, 30, 0, 0])).entered
    # The step that ends at 300 s passes the last two of the fifty, which leaves it capacity for eight more.
    assert entered[:34, 2] == exact([0] * 30 + [8, 18, 28, 30])


def test_a_crossing_shares_room_by_the_capacity_that_turns_into_it(make_loader):
    """Half of one full road and all of another want a capacity of 0.6: they get 0.2 and 0.4."""
    links = [(50, 1, ROOMY), (50, 1, ROOMY), (30, 0.6, ROOMY), (30, 1, ROOMY)]
    curves = make_loader(links, [[0, 2], [0, 3], [1, 2]], 2).curves(days([50, 50], [50, 50], [100, 100]))
    assert curves.left[15, :2] == exact([40, 40])
    assert curves.entered[15, 2:] == exact([60, 20])


@pytest.mark.parametrize("order", [[1, 2, 3], [3, 2, 1]])
def test_links_shorter_than_a_step_cost_their_own_time_and_no_capacity(make_loader, order):
    links = [(20, 1, ROOMY), (3, 1, 4), (2, 1, 3), (4, 1, 5), (30, 1, ROOMY)]
    loader = make_loader(links, [[0, *order, 4]], 2)
    loading = loader.load(days([[95, 95]]))
    assert loading.inflow[0, 4] == exact([0.95 * (100 - 29), 95])
    assert loading.path_time[0] == exact([[59, 59]])
    assert loading.link_time[0, 1:4, 0] == exact([3, 2, 4])


def test_a_short_link_is_still_a_bottleneck(make_loader):
    loader = make_loader([(50, 1, ROOMY), (2, 0.5, 2), (28, 1, ROOMY)], [[0, 1, 2]], 4)
    loading = loader.load(days([[80, 80, 0, 0]]))
    assert loading.inflow[0, 1:] == exact([[25, 50, 50, 35], [24, 50, 50, 36]])
    assert loading.path_time[0, 0, :2] == exact([110, 170])


@pytest.mark.parametrize(("interval", "step"), [(60, 6), (300, 10), (600, 20), (610, 610 / 31), (3600, 20)])
def test_the_default_time_step_on_one_way_roads(make_roads, interval, step):
    network, paths = make_roads([(60, 1, ROOMY), (5, 1, ROOMY)], [[[0, 1]]])
    network = with_ends(network, [0, 1], [1, 2])
    assert TransmissionLoader(network, paths, TimeGrid(0, interval, 1)).time_step == pytest.approx(step)


@pytest.mark.parametrize(("rest", "step"), [(500, 10), (700, 20)])
def test_a_ring_of_short_links_keeps_the_default_step_short(make_roads, rest, step):
    """At 20 s one 5 s link of the ring is 15 s late. Both routes use it, and 30 s is 5% of their 600 s."""
    network, paths = make_roads([(rest, 1, ROOMY), (5, 1, ROOMY), (5, 1, ROOMY)], [[[0, 1, 2]], [[2, 1]]])
    network = with_ends(network, [0, 1, 2], [1, 2, 1])
    assert TransmissionLoader(network, paths, TimeGrid(0, 900, 1)).time_step == step


def test_zero_time_connectors_add_nothing(make_loader):
    connector = (0, 50, 0)
    loader = make_loader([connector, connector, (40, 1, ROOMY), connector], [[0, 1, 2, 3]], 2)
    loading = loader.load(days([[30, 60]]))
    assert loading.inflow[0] == exact([[30, 60], [30, 60], [30, 60], [18, 48]])
    assert loading.path_time[0] == exact([[40, 40]])


def test_a_ring_of_short_links_flows_freely_and_reports_true_times(make_loader):
    """A roundabout: approaches 0-3, arcs 4-7 of two seconds, exits 8-11. Everyone takes the third exit."""
    links = [(20, 1, ROOMY)] * 4 + [(2, 1, 3)] * 4 + [(20, 1, ROOMY)] * 4
    routes = [[k, *(4 + (k + j) % 4 for j in range(3)), 8 + k] for k in range(4)]
    loading = make_loader(links, routes, 3).load(np.full((1, 4, 3), 30.0))
    assert loading.path_time[0] == exact(np.full((4, 3), 46))
    assert loading.inflow[0, 4:, 1] == exact([90] * 4 + [30] * 4)
    # One arc holds traffic for a whole step, eight seconds too long, and three of the routes use it.
    assert np.sort(loading.inflow[0, 8:, 0]) == exact(0.3 * np.array([66, 66, 66, 74]))


def test_the_wait_at_an_origin_is_part_of_the_trip_but_not_of_the_link(make_loader):
    loading = make_loader([(30, 0.5, ROOMY)], [[0]], 4).load(days([[80, 80, 0, 0]]))
    assert loading.inflow[0] == exact([[50, 50, 50, 10]])
    assert loading.link_time[0] == exact([[30] * 4])
    assert loading.path_time[0, 0, :2] == exact([60, 120])


def test_a_queue_that_outlasts_the_simulation_is_timed_at_its_rate_and_is_no_gridlock(make_loader):
    """One a second meet a capacity of 0.1, so who sets out at t waits 9 t. By 1,000 s, 92 of 400 have arrived."""
    loader = make_loader([(50, 1, ROOMY), (30, 0.1, ROOMY)], [[0, 1]], 4, overhang=600)
    loading = loader.load(np.full((1, 1, 4), 100.0))
    assert loading.path_time[0, 0] == exact(80 + 9 * np.array([50, 150, 250, 350]))
    assert loading.finished_share == exact([92 / 400])
    assert not loading.gridlocked[0]


def test_gridlock_is_reported_for_its_day_alone(make_loader):
    """Traffic that joins a full ring takes the room that those on it need in order to get off."""
    links = [(20, 1, 40)] * 4 + [(20, 1, ROOMY)] * 4
    routes = [[4 + k, *((k + j) % 4 for j in range(3))] for k in range(4)]
    light, heavy = np.full((4, 15), 10.0), np.full((4, 15), 90.0)
    loading = make_loader(links, routes, 15).load(np.array([light, heavy, light]))
    assert loading.gridlocked.tolist() == [False, True, False]
    assert loading.inflow[1, :4, -1].max() < 0.01 and loading.finished_share[1] < 0.1
    assert np.isfinite(loading.path_time).all() and np.isfinite(loading.link_time).all()
    assert loading.path_time[1, :, 2:].min() > 1500
    assert loading.path_time[[0, 2]] == exact(np.full((2, 4, 15), 80))


@pytest.mark.parametrize("flows", [[[[1, -1]]], [[[1, np.nan]]], [[[1, np.inf]]], [[[1, 1, 1]]], [[1, 1]]])
def test_impossible_flows_are_refused(make_loader, flows):
    with pytest.raises(ValueError, match="path flows"):
        make_loader([(30, 1, ROOMY)], [[0]], 2).load(np.array(flows, dtype=float))


def timed(link, *seconds):
    return Observations(tuple(map(str, range(len(seconds)))), np.array([link]), days(*seconds)[:, None])


def test_observed_times_set_the_times_and_ratios_of_their_own_day(make_loader):
    times = timed(0, [30] * 3, [75] * 3)
    loader = make_loader([(20, 1, ROOMY), (30, 1, ROOMY)], [[0, 1]], 3, travel_times=times)
    flows = np.tile([40.0, 80, 0], (3, 1, 1))
    loading = loader.load(flows, np.array([1, 0, 3]))
    assert loading.path_time[:, 0] == exact(np.outer([105, 60, 105], np.ones(3)))
    assert loading.inflow[:, 1] == exact([[10, 50, 60], [28, 68, 24], [10, 50, 60]])
    for day, late in enumerate([0.3, 0.75]):
        ratios = loader.assignment_ratios(flows[0], np.array([1]), day).toarray()
        assert ratios == exact((1 - late) * np.eye(3) + late * np.eye(3, k=-1))


def test_an_observed_time_overrides_capacity_and_a_missing_one_is_simulated(make_loader):
    times = timed(0, [60] * 4, [np.nan] * 4)
    loader = make_loader([(50, 1, ROOMY), (30, 0.5, ROOMY)], [[0, 1]], 4, travel_times=times)
    loading = loader.load(np.tile([80.0, 80, 0, 0], (2, 1, 1)))
    assert loading.inflow[:, 1] == exact([[32, 80, 48, 0], [25, 50, 50, 35]])
    # The narrow link is simulated on both days, so on the first the queue forms inside it.
    assert loading.link_time[:, :, 0] == exact([[60, 30 + 0.6 * 20], [80, 30]])
    assert loading.path_time[:, 0, :2] == exact([[120, 180], [110, 170]])


def test_a_gap_in_the_observed_times_is_simulated(make_loader):
    times = timed(0, [60, 60, np.nan, np.nan, np.nan, 60, 60])
    loading = make_loader([(20, 1, ROOMY), (30, 1, ROOMY)], [[0, 1]], 7, travel_times=times).load(
        np.full((1, 1, 7), 30.0)
    )
    assert loading.link_time[0, 0, [0, 3, 6]] == exact([60, 20, 60])
    assert loading.inflow[0, 1].sum() == exact(0.3 * (700 - 60))


def test_nobody_overtakes_when_an_observed_time_collapses(make_loader):
    times = timed(0, [300, 20, 20, 20, 20])
    loader = make_loader([(20, 1, ROOMY), (30, 1, ROOMY)], [[0, 1]], 5, travel_times=times, sharpen=False)
    curves = loader.curves(np.full((1, 5), 30.0))
    # Who enters at 50 s leaves at 350 s, and so does everyone who enters before 330 s, to within a step.
    assert curves.left[[30, 34, 36], 0] == exact([0, 0.3 * 40, 0.3 * 340])
    assert (np.diff(curves.left[:, 0]) >= 0).all()


def test_the_first_interval_keeps_its_observed_mean_time_when_the_next_is_lower(make_loader):
    """A plain line between the middles of the intervals would give 95 s."""
    times = timed(0, [100, 60, 60, 60, 60])
    loader = make_loader([(20, 1, ROOMY), (30, 1, ROOMY)], [[0, 1]], 5, travel_times=times)
    assert loader.load(np.full((1, 1, 5), 30.0)).link_time[0, 0, 0] == pytest.approx(100, abs=1)


def test_seven_link_reference(make_loader, shared_data):
    folder = shared_data / "seven-link"
    table = pd.read_csv(folder / "link.csv")
    links = np.column_stack(
        [
            3600 * table.length_mi / table.free_speed_mph,
            table.capacity_vph_lane * table.lanes / 3600,
            table.jam_density_vpm_lane * table.lanes * table.length_mi,
        ]
    )
    routes = [[int(link) - 1 for link in route.split(";")] for route in pd.read_csv(folder / "paths.csv").link_sequence]
    inflow = pd.read_csv(folder / "link_inflow.csv")
    reference = inflow.pivot(index="link_id", columns="interval_15min", values="inflow_mean20").to_numpy()
    flows = pd.read_csv(folder / "path_flows.csv").pivot(index="path_id", columns="interval", values="flow")
    flows = flows.reindex(columns=range(reference.shape[1]), fill_value=0.0).to_numpy()
    loaded = make_loader(links, routes, reference.shape[1], interval=900, time_step=None).load(flows[None]).inflow[0]
    assert 1 - ((loaded - reference) ** 2).mean() / reference.var() >= 0.95
