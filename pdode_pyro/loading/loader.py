"""The package's own loader: a continuous-flow link transmission model with spillback."""

import copy
import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.compiled import compiled
from pdode_pyro.errors import InputError
from pdode_pyro.loading.layout import Layout, Prefixes, Routes, build_layout, prefixes_of
from pdode_pyro.loading.limits import Limits, day_limits, stated_limits
from pdode_pyro.loading.observed_times import fronts_from_lags
from pdode_pyro.loading.protocol import Loading
from pdode_pyro.loading.tracing import crossing_times, link_summary, path_times, trace_ratios
from pdode_pyro.loading.transmission import transmit
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.timegrid import TimeGrid

GRIDLOCK_SECONDS = 300.0
MOST_STEPS, MOST_LINK_STEPS = 200_000, 300_000_000
MOST_EXACT_CROSSINGS = 1_000_000  # path links × intervals, beyond which the DAR follows one vehicle per boundary


@dataclass(frozen=True, eq=False)
class Curves:
    """One day, step by step, as (steps + 1, links): cumulative vehicles in and out, and seconds to cross on entry."""

    entered: Floats
    left: Floats
    crossing_time: Floats


class Day(NamedTuple):
    """One loaded day as `transmit` gives it, with the (pipes, entry steps) ``times`` to cross, in steps."""

    entered: Floats
    left: Floats
    front: Floats
    held_by: Ints
    times: Floats
    limits: Limits


@compiled()
def _load_days(
    net: Layout,
    routes: Routes,
    stated: Limits,
    flows: Floats,
    capacity: Floats,
    days: Ints,
    per_interval: int,
    recent: int,
    timed: Ints,
    observed_fronts: Floats,
    pool: Floats,
    inflow: Floats,
    link_time: Floats,
    path_time: Floats,
    finished: Floats,
    gridlocked: Bools,
) -> tuple[Day, Floats]:
    """Load each day into the output arrays. Return the last day and the pool that sufficed."""
    steps, n_pipes = observed_fronts.shape[1] - 1, len(net.lag)
    entered, left = np.empty((steps + 1, n_pipes)), np.empty((steps + 1, n_pipes))
    front, times = np.empty((steps + 1, n_pipes)), np.empty((n_pipes, steps + 1))
    turning = np.empty((steps, len(net.turn_to)))
    rows, held_by = np.empty((steps, n_pipes), np.int64), np.empty((steps, n_pipes), np.int64)
    limits, run = stated, 0
    for j in range(len(flows)):
        observed = observed_fronts[days[j] % len(observed_fronts)]
        if j < len(capacity):
            limits = day_limits(net, stated, capacity[j])
        while True:
            outputs = entered, left, front, turning, rows, held_by
            run = transmit(net, routes, limits, flows[j], per_interval, timed, observed, pool, *outputs)
            if run >= 0:
                break
            pool = np.empty(4 * len(pool))
        gridlocked[j] = crossing_times(net, stated.leaving[-1], entered, left, front, run, recent, times)
        link_summary(entered, times, per_interval, inflow[j], link_time[j])
        path_times(routes, times, per_interval, path_time[j])
        finished[j] = 1 - (entered[run] - left[run]).sum() / max(flows[j].sum(), 1e-9)
    return Day(entered[: run + 1], left[: run + 1], front[: run + 1], held_by[:run], times, limits), pool


def default_time_step(network: Network, paths: PathSet, grid: TimeGrid) -> float:
    """Ten seconds, or twenty for long intervals where that delays trips little; at most a tenth of an interval."""
    if grid.interval >= 600:
        padding = build_layout(network, paths, 20.0)[0].padding[: network.n_links]
        if 20.0 * padding[paths.links].sum() < 0.05 * network.free_time[paths.links].sum():
            return 20.0
    return min(grid.interval / 10, 10.0)


class TransmissionLoader:
    """Loads path flows by the link transmission model; see `Loader` for the shapes.

    Where a method takes ``capacity``, that is a factor on each link's capacity by interval: (links, intervals) for one
    day, and (days, links, intervals) for several.

    Args:
        time_step: seconds, shortened if need be to divide the interval.
        overhang: seconds to go on after the last departure. The default is the longest free-flow trip.
        travel_times: observed link times. Where one is known the link passes traffic in that time, whatever its
            capacity, and no queue spills back through it.
        sharpen: how those times are interpolated; see `fronts_from_lags`.
    """

    def __init__(
        self,
        network: Network,
        paths: PathSet,
        grid: TimeGrid,
        *,
        time_step: float | None = None,
        overhang: float | None = None,
        travel_times: Observations | None = None,
        sharpen: bool = True,
    ) -> None:
        self._intervals = grid.total
        self.per_interval = math.ceil(grid.interval / (time_step or default_time_step(network, paths, grid)) - 1e-9)
        self.time_step = grid.interval / self.per_interval
        self.layout, self.routes = build_layout(network, paths, self.time_step)
        if overhang is None:
            overhang = max(paths.total(network.free_time).max(), GRIDLOCK_SECONDS)
        steps = grid.total * self.per_interval + math.ceil(overhang / self.time_step)
        if steps > MOST_STEPS or steps * network.n_links > MOST_LINK_STEPS:
            raise InputError(
                f"Loading a day would take {steps:,} steps of {self.time_step:g} s on {network.n_links:,} links. The "
                f"limits are {MOST_STEPS:,} steps, and {MOST_LINK_STEPS:,} steps times links. Set a longer time_step "
                "or a shorter window, and check the units of length and speed."
            )
        self._limits = stated_limits(network, self.layout, grid, self.per_interval, steps)
        self._timed = np.full(len(self.layout.lag), -1)
        self._observed_fronts = np.empty((1, steps + 1, 0))
        if travel_times is not None:
            self._timed[travel_times.links] = np.arange(len(travel_times.links))
            lags = travel_times.values / self.time_step + self.layout.padding[travel_times.links, None]
            self._observed_fronts = fronts_from_lags(lags, self.per_interval, steps, sharpen)
        # Scratch space grows to what the queues have needed so far. Pools are kept, since fresh memory is slow.
        self._spare_pools: list[Floats] = []
        self._ratios_per_crossing = 2.5

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_spare_pools": []}

    def with_free_time(self, seconds: Floats) -> "TransmissionLoader":
        """The same loader with other (links,) free-flow times."""
        other, net = copy.copy(self), self.layout
        free = np.pad(seconds / self.time_step, (0, len(net.lag) - net.n_links))
        other.layout = net._replace(lag=np.maximum(free, net.min_lag), padding=np.maximum(net.min_lag - free, 0.0))
        other._spare_pools = self._spare_pools
        return other

    @cached_property
    def prefixes(self) -> Prefixes:
        return prefixes_of(self.routes, len(self.layout.lag))

    def load(self, path_flows: Floats, days: Ints | None = None, capacity: Floats | None = None) -> Loading:
        return self._run(path_flows, np.arange(len(path_flows)) if days is None else days, capacity)[0]

    def day(self, path_flows: Floats, day: int = 0, capacity: Floats | None = None) -> Day:
        """Load one day's (paths, intervals) departures, and keep every step."""
        return self._run(path_flows[None], np.array([day]), None if capacity is None else capacity[None])[1]

    def assignment_ratios(self, path_flows: Floats, links: Ints, day: int = 0) -> sparse.csc_array:
        return self.ratios_of(self.day(path_flows, day), links)

    def ratios_of(self, day: Day, links: Ints) -> sparse.csc_array:
        """As `assignment_ratios`, of a day that is loaded already."""
        fronts = np.ascontiguousarray(day.front[: self._intervals * self.per_interval + 1].T)
        columns = len(self.routes.order) * self._intervals
        row_of = np.full(len(fronts), -1)
        row_of[links] = np.arange(len(links))
        crossings = (int((row_of[self.routes.pipes] >= 0).sum()) + len(links)) * self._intervals
        exact = len(self.routes.pipes) * self._intervals <= MOST_EXACT_CROSSINGS
        column_start = np.zeros(columns + 1, np.int32)
        while True:
            size = int(crossings * self._ratios_per_crossing) + len(links) * self._intervals
            rows, ratios = np.empty(size, np.int32), np.empty(size)
            if trace_ratios(self.routes, fronts, row_of, self.per_interval, exact, column_start, rows, ratios):
                break
            self._ratios_per_crossing *= 2
        count, shape = column_start[-1], (len(links) * self._intervals, columns)
        traced = sparse.csc_array((ratios[:count], rows[:count], column_start), shape=shape)
        return traced[
            :, (np.argsort(self.routes.order)[:, None] * self._intervals + np.arange(self._intervals)).ravel()
        ]

    def curves(self, path_flows: Floats) -> Curves:
        """The cumulative curves of one day's (paths, intervals) departures."""
        day, links = self.day(path_flows), self.layout.n_links
        return Curves(
            day.entered[:, :links], day.left[:, :links], day.times[:links, : len(day.left)].T * self.time_step
        )

    def _run(self, path_flows: Floats, days: Ints, capacity: Floats | None) -> tuple[Loading, Day]:
        n, links = len(path_flows), self.layout.n_links
        if path_flows.shape[1:] != (len(self.routes.order), self._intervals):
            raise ValueError(f"path flows of shape {path_flows.shape} do not match the paths and intervals")
        if not (np.isfinite(path_flows).all() and path_flows.min() >= 0):
            raise ValueError("path flows must be finite and not negative")
        by_link = (n, links, self._intervals)
        out = Loading(np.empty(by_link), np.empty(by_link), np.empty(path_flows.shape), np.empty(n), np.empty(n, bool))
        try:
            pool = self._spare_pools.pop()
        except IndexError:
            pool = np.empty(64 * len(self.layout.stream_to))
        last, pool = _load_days(
            self.layout,
            self.routes,
            self._limits,
            np.ascontiguousarray(path_flows, dtype=float),
            np.ones((1, *by_link[1:])) if capacity is None else np.ascontiguousarray(capacity),
            np.ascontiguousarray(days),
            self.per_interval,
            math.ceil(GRIDLOCK_SECONDS / self.time_step),
            self._timed,
            self._observed_fronts,
            pool,
            *(getattr(out, field.name) for field in fields(out)),
        )
        self._spare_pools.append(pool)
        out.link_time[:] *= self.time_step
        out.path_time[:] *= self.time_step
        return out, last
