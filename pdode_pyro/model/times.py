"""Observed travel times as the likelihood sees them: the mean over days of each timed cell's log time.

A queue that comes and goes makes one day's time far from Gaussian, but not the mean over days.
"""

from dataclasses import dataclass

import numpy as np

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.queues import TIME_OFFSET
from pdode_pyro.model.observed import Averages
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.problem import Problem

LEAST_ERROR = 0.02  # of a mean log time: about what the loader's time step and a counter's rounding leave
STRETCH = 4  # timed links; about as many as one queue covers
DELAY_ERROR = 0.15  # of the log of its delay, which no loading of a fluid gets quite right


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeData(Averages):
    """Attributes:
    cells: (timed cells,) positions in the flattened (``links``, intervals).
    timer: (timed cells,) the position of each one's link in ``links``.
    stretch: (``links``,) a number that a few of them share which follow each other on a route.
    delay: (timed cells,) the log of the time over that of the link's quickest interval.
    variance: (timed cells,) of the mean, from the days themselves, and the least error of the loading.
    """

    links: Ints
    cells: Ints
    timer: Ints
    stretch: Ints
    delay: Floats
    site: str = "times"

    @classmethod
    def none(cls) -> "TimeData":
        ints, floats = np.empty(0, np.int64), np.empty(0)
        return cls(links=ints, cells=ints, timer=ints, stretch=ints, values=floats, delay=floats, variance=floats)

    @classmethod
    def of(cls, problem: Problem, weights: Floats) -> "TimeData":
        """Of the links on some route, and after the warm-up, whose queues lack the trips from before it."""
        times, grid = problem.travel_times, problem.grid
        if times is None:
            return cls.none()
        logs = np.log(times.values + TIME_OFFSET)
        logs[..., : grid.warmup] = np.nan
        used = np.isin(times.links, problem.paths.links) & np.isfinite(logs).any((0, 2))
        flat = logs[:, used].reshape(len(logs), -1)
        cells = np.flatnonzero(np.isfinite(flat).any(0))
        flat, timer = flat[:, cells], cells // grid.total
        days = weights @ np.isfinite(flat)
        mean = weights @ np.nan_to_num(flat) / days
        scatter = weights @ np.nan_to_num(flat - mean) ** 2 / np.maximum(days - 1, 1.0)
        np.minimum.at(quickest := np.full(used.sum(), np.inf), timer, mean)
        delay = mean - quickest[timer]
        variance = scatter / days + LEAST_ERROR**2 + (DELAY_ERROR * delay) ** 2
        links = times.links[used]
        stretch = _stretches(problem.paths, links)
        return cls(links=links, cells=cells, timer=timer, stretch=stretch, values=mean, delay=delay, variance=variance)


def _stretches(paths: PathSet, links: Ints) -> Ints:
    """(links,) from cutting the routes into pieces, longest route first."""
    position = np.full(paths.links.max() + 1, -1)
    position[links] = np.arange(len(links))
    stretch = np.full(len(links), -1)
    for path in np.argsort(-paths.total((position >= 0).astype(float)), kind="stable").tolist():
        timed = (along := position[paths.route(path)])[along >= 0]
        new = timed[stretch[timed] < 0]
        stretch[new] = stretch.max(initial=-1) + 1 + np.arange(len(new)) // STRETCH
        if (stretch >= 0).all():
            break
    return stretch
