"""Which cells share which effects, and how large each effect is expected to be."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Bools, Floats
from pdode_pyro.model.data import CountData
from pdode_pyro.model.effects import Effect, membership, over_time, smooth_profiles
from pdode_pyro.network.problem import HistoricalMatrix, Problem

USUAL_MISFIT = 0.03  # of a sound counter's mean counts, relative to their size
ENTRY_ERROR = 0.2  # error of the loading at a link where trips only start, relative to any other
MOST_TIMED_ROADS = 1000  # counters × intervals, beyond which the effects of roads do not change over time
MOST_TIMED_TASTES = 400  # links × profiles, beyond which tastes do not change over time
HISTORY_SHRINKS = 0.4  # how much closer demand is expected to lie to a historical matrix than to a flat one


def _groups(problem: Problem) -> tuple[Floats, sparse.csc_array, sparse.csc_array, sparse.csc_array]:
    pairs = problem.paths.pairs
    origins, destinations = membership([o for o, _ in pairs]), membership([d for _, d in pairs])
    return np.ones((len(pairs), 1)), origins, destinations, sparse.eye_array(len(pairs), format="csc")


def mean_effects(problem: Problem, data: CountData) -> list[Effect]:
    everyone, origins, destinations, pairs = _groups(problem)
    intervals = problem.grid.total
    constant, smooth = np.ones((intervals, 1)), smooth_profiles(intervals)
    trip = np.log(problem.paths.total(problem.network.free_time)[problem.paths.first_of_pair] + 60.0)
    trip = (trip - trip.mean()) / max(trip.std(), 0.5)
    lasting = [
        Effect("level", over_time(everyone, constant), 1.5),
        Effect("trip_length", over_time(np.column_stack([trip, (trip**2 - (trip**2).mean()) / 3]), constant), 0.4),
        Effect("origin", over_time(origins, constant), 0.6, 0.5, largest=1.0),
        Effect("destination", over_time(destinations, constant), 0.6, 0.5, largest=1.0),
        Effect("pair", over_time(pairs, constant), 0.5, 0.4, largest=1.0),
    ]
    varying = [
        Effect("time", over_time(everyone, smooth), 0.5, 0.5),
        Effect("origin_time", over_time(origins, smooth), 0.2, 0.7),
        Effect("destination_time", over_time(destinations, smooth), 0.15, 0.7),
        Effect("pair_time", over_time(pairs, smooth), 0.2, 0.6),
        Effect("cell", over_time(pairs, np.eye(intervals)), 0.08, 0.8),
    ]
    if problem.grid.warmup:
        # Traffic often builds up from nothing before the window, which says little about its ups and downs within.
        before = np.eye(intervals)[:, : problem.grid.warmup] * np.arange(problem.grid.warmup, 0, -1)
        varying.insert(1, Effect("warmup_origin", over_time(origins, before), 0.1, 1.0))
        varying.insert(1, Effect("warmup", over_time(everyone, before), 0.2, 1.0))
    if pairs.shape[0] > len(data.counted.links):
        # Pairs that use the same roads are alike. This is the family that entropy maximisation searches.
        roads = problem.paths.incidence(problem.network.n_links)[problem.paths.first_of_pair][:, data.counted.links]
        roads = roads / np.sqrt(max(roads.sum() / roads.shape[0], 1.0))
        lasting.insert(2, Effect("road", over_time(roads, constant), 0.4, 0.5, largest=1.0))
        if roads.shape[1] * intervals <= MOST_TIMED_ROADS:
            varying.insert(1, Effect("road_time", over_time(roads, smooth), 0.15, 0.7))
    if problem.historical is not None:
        lasting, varying = _around_history(lasting, varying, problem.historical), []
    # Those of single pairs go last, which is the order that `MeanBlock` relies on.
    return sorted(lasting + varying, key=lambda effect: effect.name in ("pair", "stated", "pair_time", "cell"))


def _around_history(lasting: list[Effect], varying: list[Effect], history: HistoricalMatrix) -> list[Effect]:
    """Narrow the effects where a historical matrix speaks, and replace them where it states its own sd.

    A static matrix says nothing of the time profile, so there the varying effects stay, with their average removed.
    """
    (pairs, intervals), known = history.volume.shape, np.isfinite(history.volume)
    stated = (np.isfinite(history.sd) & known).ravel()
    keep = sparse.diags_array(np.where(stated, 0.0, np.where(known.ravel(), HISTORY_SHRINKS, 1.0)))
    static = bool((np.ptp(np.nan_to_num(history.volume), axis=1) < 1e-9).all())
    average = over_time(sparse.eye_array(pairs), np.full((intervals, intervals), 1 / intervals))
    profile = sparse.eye_array(len(stated)) - sparse.diags_array(stated * 1.0) @ average if static else keep
    effects = [replace(effect, matrix=keep @ effect.matrix) for effect in lasting]
    effects += [replace(effect, matrix=profile @ effect.matrix) for effect in varying]
    if stated.any():
        relative = (history.sd / np.maximum(history.volume, np.maximum(history.sd, 1e-9) / 5)).ravel()
        spread = sparse.diags_array(np.sqrt(np.log1p(np.where(stated, relative, 0.0) ** 2)))
        effects.append(Effect("stated", spread @ lasting[-1].matrix if static else spread, 1.0))
    return effects


def taste_effects(problem: Problem) -> list[Effect]:
    """Logit on simulated time is never quite how people choose. Unlike a counter's bias, a taste conserves vehicles."""
    paths, intervals = problem.paths, problem.grid.total
    on_path = problem.paths.incidence(problem.network.n_links)
    uses = (membership(paths.pair).T @ on_path).tocoo()
    optional = np.unique(uses.col[uses.data < np.bincount(paths.pair)[uses.row]])
    seconds = on_path[:, optional] @ sparse.diags_array(problem.network.free_time[optional])
    effects = [Effect("taste", over_time(seconds, np.ones((intervals, 1))), 0.03, 1.5, largest=0.5)]
    directions, sizes, _ = np.linalg.svd(smooth_profiles(intervals))
    profiles = (directions * sizes)[:, : intervals // 2 + 1]
    if 0 < len(optional) * profiles.shape[1] <= MOST_TIMED_TASTES:
        effects.append(Effect("taste_time", over_time(seconds, profiles), 0.02, 1.5, largest=0.5))
    return effects


def entry_cells(problem: Problem, data: CountData) -> Bools:
    """(cells,) true where every vehicle has only just set out, so that there is no route or timing to get wrong."""
    onward = np.delete(problem.paths.links, problem.paths.offsets[:-1])
    return np.isin(data.counted.links[data.counter], np.setdiff1d(problem.paths.links, onward))


def error_size(data: CountData) -> Floats:
    """(cells,) vehicles; what errors in the mean counts are in proportion to. Like GEH, it grows as a square root."""
    typical = data.mean.mean() + 1.0
    return np.sqrt((data.mean + 0.1 * typical) * typical)


def bias_effects(data: CountData, entry: Bools) -> list[Effect]:
    """The gains come first and the suspects' effects last, as `Prior` expects.

    Ordinary counters may be only a little off for good: with a free offset, any count can be matched by a larger and
    smoother demand, which the prior on its logarithm prefers.
    """
    counters, size = membership(data.counter), error_size(data)

    def lasting(size: Floats) -> sparse.sparray:
        return counters @ sparse.diags_array(counters.T @ size / counters.sum(0))

    loaded = size * np.where(entry, ENTRY_ERROR, 1.0)
    return [
        Effect("counter_gain", counters, 0.004, 0.7, largest=0.01),
        Effect("counter_offset", lasting(loaded), 0.004, 1.5, largest=0.015),
        Effect("counter_interval", sparse.diags_array(loaded), 0.005, 1.5, 1e-3, 0.1),
        Effect("suspect", sparse.hstack([lasting(size), sparse.diags_array(size / 2)]), USUAL_MISFIT),
    ]


def spread_effects(problem: Problem, data: CountData, factors: int) -> list[Effect]:
    everyone, origins, _, pairs = _groups(problem)
    intervals = problem.grid.total
    constant, smooth = np.ones((intervals, 1)), smooth_profiles(intervals)

    # No law fits every counter, so the noise may also bend smoothly with the flow.
    log_flow = np.log1p(data.mean)[:, None]
    by_flow = np.exp(-((log_flow - np.arange(0.0, log_flow.max() + 1)) ** 2))
    by_flow *= by_flow > 1e-3

    def placed(matrix: sparse.sparray, above: int) -> sparse.sparray:
        below = pairs.shape[0] * intervals + data.n_cells + factors - above - matrix.shape[0]
        width = matrix.shape[1]
        return sparse.vstack([sparse.csc_array((above, width)), 2 * matrix, sparse.csc_array((below, width))])

    # Counts can hardly show that a cell's sd follows the law closely, so the two finest scales only grow.
    return [
        Effect("spread_time", placed(over_time(everyone, smooth), 0), 0.1, 0.7),
        Effect("spread_origin", placed(over_time(origins, constant), 0), 0.15, 0.7),
        Effect("spread_pair", placed(over_time(pairs, constant), 0), 0.15, 0.5),
        Effect("spread_pair_time", placed(over_time(pairs, smooth), 0), 0.15, 0.5, smallest=0.15),
        Effect("spread_cell", placed(over_time(pairs, np.eye(intervals)), 0), 0.08, 0.5, smallest=0.08),
        Effect("spread_flow", placed(sparse.csc_array(by_flow), pairs.shape[0] * intervals), 0.12),
        Effect("spread_counter", placed(membership(data.counter), pairs.shape[0] * intervals), 0.3, 0.7),
    ]
