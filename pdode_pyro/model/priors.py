"""The priors, written as functions of one vector of standard normal latents.

log mean     = centre + pooled effects of origin, destination, pair, trip length and time
own variance = (α mean + β² mean²) × exp(2 × pooled effects)
day factor r moves each cell by κ_r × mean × cos(r π t / T)
route cost   = simulated time + a taste for each link, in proportion to its free-flow time
noise τ²     = (τ₀² on a link in use + τ₁ count + τ₂² count²) × exp(2 × the counter's effect)
bias δ       = a share of the flow + an offset + a part for each interval, and much more at a suspect counter
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Bools, Floats
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.step import Tastes
from pdode_pyro.model.data import CountData
from pdode_pyro.model.effects import Effect, Effects, membership, over_time, smooth_profiles
from pdode_pyro.network.problem import HistoricalMatrix, Problem

# Prior median of each coefficient of a variance, and the sd of its logarithm.
VARIANCE_LAW = {
    "demand_poisson": (0.7, 1.5),
    "demand_proportional": (0.08**2, 2.0),
    "noise_constant": (1.0, 2.0),
    "noise_poisson": (0.02, 2.5),
    "noise_proportional": (0.01**2, 2.5),
}
FACTOR_VARIANCE = (0.015**2, 3.0)
IDLE_COUNT = 2.0  # vehicles
# With more demand cells than this for each count, the scales of the mean are fixed. Learning them would widen them to
# absorb every error of the routes.
MOST_CELLS_PER_COUNT = 10
USUAL_MISFIT = 0.03  # of a sound counter's mean counts, relative to their size
# Noise is never less than rounding plus a share of a typical cell's variance. Without that floor a counter that always
# reads zero would outweigh all the others.
ROUNDING, NOISE_FLOOR = 1 / 12, 0.005
ENTRY_ERROR = 0.2  # error of the loading at a link where trips only start, relative to any other
MOST_TIMED_ROADS = 1000  # counters × intervals, beyond which the effects of roads do not change over time
MOST_TIMED_TASTES = 400  # links × profiles, beyond which tastes do not change over time
HISTORY_SHRINKS = 0.4  # how much closer demand is expected to lie to a historical matrix than to a flat one


@dataclass(frozen=True, eq=False)
class Point:
    """One value of everything that is estimated.

    Attributes:
        latents: (size,) standard normal a priori.
        scales: (effects,) the sd of each pooled effect.
        counter_scales: (counters,) how many times the usual misfit each counter shows in a robust fit.
    """

    latents: Floats
    scales: Floats
    counter_scales: Floats


class Prior:
    """Maps a `Point` to demand, noise and bias.

    The latents are laid out as mean effects, tastes, bias effects, loading error, variance law and spread effects. The
    *variances* that they set are laid out as demand cells (pairs × intervals), counted cells and day factors.

    Args:
        level: (pairs, intervals) the centre of the prior on the mean, in vehicles.
        factors: number of day factors.
    """

    def __init__(self, problem: Problem, data: CountData, level: Floats, factors: int) -> None:
        self.shape = level.shape
        self.n_demand, self.n_cells = level.size, data.n_cells
        self.log_centre = np.log(level).ravel()
        intervals = self.shape[1]
        waves = np.cos(np.pi * np.outer(np.arange(min(factors, intervals)), np.arange(intervals) + 0.5) / intervals)
        self.factor_shapes = np.tile(waves, self.shape[0])
        self.n_factors = len(waves)

        entry = _entry_cells(problem, data)
        self.error_size = _error_size(data) * np.where(entry, ENTRY_ERROR**0.5, 1.0)
        self.mean = Effects(_mean_effects(problem, data))
        self.taste = Effects(_taste_effects(problem))
        self.bias = Effects(_bias_effects(data, entry))
        self.spread = Effects(_spread_effects(problem, data, self.n_factors))
        self.law = VARIANCE_LAW | {f"factor_{r}": FACTOR_VARIANCE for r in range(self.n_factors)}
        self.law_median, self.law_doubt = np.array(list(self.law.values())).T
        self.fixed_terms = np.zeros((self.n_demand + self.n_cells + self.n_factors, len(self.law)))
        self.noise_rows = slice(self.n_demand, self.n_demand + self.n_cells)
        self.fixed_terms[self.noise_rows, 2:5] = np.column_stack(
            [1.001 - np.exp(-data.mean / 4), data.mean, data.mean**2]
        )
        # A cell that is nearly always zero is far from Gaussian, and would drag the law of all the others down.
        idle = data.mean < IDLE_COUNT
        self.fixed_terms[self.noise_rows][idle] *= 1e-6
        self.noise_floor = ROUNDING + NOISE_FLOOR * np.median(data.variance) + idle * data.variance
        self.fixed_terms[self.noise_rows.stop :, 5:] = np.eye(self.n_factors)

        edges = np.cumsum(
            [0, self.mean.size, self.taste.size, self.bias.size, self.n_cells, len(self.law), self.spread.size]
        )
        blocks = map(slice, edges[:-1], edges[1:])
        self.of_mean, self.of_taste, self.of_bias, self.of_error, self.of_law, self.of_spread = blocks
        self.size = int(edges[-1])
        error = Effect("loading_error", sparse.csc_array((0, self.n_cells)), 0.15, 1.2, smallest=0.09)
        law = Effect("law", sparse.csc_array((0, len(self.law))), 1.0)
        self.effects = [*self.mean.effects, *self.taste.effects, *self.bias.effects, error, law, *self.spread.effects]
        self.effect_of = np.repeat(np.arange(len(self.effects)), [effect.matrix.shape[1] for effect in self.effects])
        self.scale_median = np.array([effect.scale for effect in self.effects])
        self.scale_doubt = np.array([effect.doubt for effect in self.effects])
        self.scale_limits = np.array([(effect.smallest, effect.largest) for effect in self.effects]).T
        self.n_counters = len(data.counted.links)
        self._counter = data.counter

    def centre(self) -> Point:
        return Point(np.zeros(self.size), self.scale_median.copy(), np.ones(self.n_counters))

    def multipliers(self, point: Point) -> Floats:
        """(size,) what turns each latent into its effect."""
        multipliers = point.scales[self.effect_of]
        doubt = np.sqrt(np.maximum(point.counter_scales**2 - 2.0, 1e-6))
        doubt = np.concatenate([doubt, doubt[self._counter]])
        multipliers[self.of_bias.stop - len(doubt) : self.of_bias.stop] *= doubt
        return multipliers

    def rescaled(self, point: Point, like: Point) -> Point:
        """The same effects under the scales of ``like``."""
        return replace(like, latents=point.latents * self.multipliers(point) / self.multipliers(like))

    def bounded(self, point: Point, step: Floats) -> Floats:
        """Shorten a step so that no mean grows, and no variance changes, by more than a factor of about five."""
        effects = step * self.multipliers(point)
        change = self.mean.matrix @ effects[self.of_mean]
        mean = max(change.max(), -change.min() / 3)
        variance = np.abs(self.spread.matrix @ effects[self.of_spread]).max()
        variance = max(variance, np.abs(self.law_doubt * step[self.of_law]).max())
        split = self.of_law.start
        return np.concatenate([step[:split] / max(1.0, mean / 1.5), step[split:] / max(1.0, variance / 1.5)])

    def log_mean(self, point: Point) -> Floats:
        """(demand cells,)"""
        return self.log_centre + self.mean.matrix @ (point.latents * self.multipliers(point))[self.of_mean]

    def error_scale(self, point: Point) -> float:
        """The error of the simulated mean counts, in units of the loading step's residual sd."""
        return float(point.scales[self.effect_of[self.of_error.start]])

    def tastes(self, point: Point) -> Tastes:
        return Tastes(self.taste.matrix, (point.latents * self.multipliers(point))[self.of_taste])

    def bias_matrix(self, flow: Floats) -> sparse.csc_array:
        """(cells, bias latents), where a counter's gain applies to the simulated (cells,) ``flow``.

        Applied to the counts themselves, a gain of 100% would explain them perfectly with no demand at all.
        """
        gain = sparse.diags_array(flow + 1.0) @ self.bias.matrix[:, : self.n_counters]
        return sparse.csc_array(sparse.hstack([gain, self.bias.matrix[:, self.n_counters :]]))

    def variance_terms(self, point: Point, mean: Floats | None = None) -> Floats:
        """(variances, law) the terms that add up to each variance."""
        mean = np.exp(self.log_mean(point)) if mean is None else mean
        terms = self.fixed_terms.copy()
        terms[: self.n_demand, 0], terms[: self.n_demand, 1] = mean, mean**2
        terms *= self.law_coefficients(point)
        return terms * np.exp(self.spread.matrix @ (point.latents * self.multipliers(point))[self.of_spread])[:, None]

    def law_coefficients(self, point: Point) -> Floats:
        return self.law_median * np.exp(self.law_doubt * point.latents[self.of_law])

    def split(self, variances: Any) -> tuple[Any, Any, Any]:
        """Own variance of demand, counter noise and factor variance, from an array or tensor (..., variances)."""
        noise = variances[..., self.noise_rows]
        noise = noise + (self.noise_floor if isinstance(noise, np.ndarray) else noise.new_tensor(self.noise_floor))
        return variances[..., : self.n_demand], noise, variances[..., self.noise_rows.stop :]

    def demand(self, point: Point, mean: Floats | None = None) -> DemandDistribution:
        """The demand at a point, or with its (demand cells,) mean replaced."""
        mean = np.exp(self.log_mean(point)) if mean is None else mean
        own, _, factor = self.split(self.variance_terms(point, mean).sum(1))
        loadings = np.sqrt(factor)[:, None] * self.factor_shapes * mean
        sd = np.sqrt(own + (loadings**2).sum(0))
        shaped = loadings.reshape(-1, *self.shape) if self.n_factors else None
        return DemandDistribution(mean.reshape(self.shape), sd.reshape(self.shape), shaped)

    def noise(self, point: Point) -> Floats:
        """(cells,) variance of a counter's error on one day."""
        return self.split(self.variance_terms(point).sum(1))[1]


def _groups(problem: Problem) -> tuple[Floats, sparse.csc_array, sparse.csc_array, sparse.csc_array]:
    pairs = problem.paths.pairs
    origins, destinations = membership([o for o, _ in pairs]), membership([d for _, d in pairs])
    return np.ones((len(pairs), 1)), origins, destinations, sparse.eye_array(len(pairs), format="csc")


def _mean_effects(problem: Problem, data: CountData) -> list[Effect]:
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
        roads = _on_path(problem)[problem.paths.first_of_pair][:, data.counted.links]
        roads = roads / np.sqrt(max(roads.sum() / roads.shape[0], 1.0))
        lasting.insert(2, Effect("road", over_time(roads, constant), 0.4, 0.5, largest=1.0))
        if roads.shape[1] * intervals <= MOST_TIMED_ROADS:
            varying.insert(1, Effect("road_time", over_time(roads, smooth), 0.15, 0.7))
    if problem.historical is not None:
        lasting, varying = _around_history(lasting, varying, problem.historical), []
    if pairs.shape[0] * intervals > MOST_CELLS_PER_COUNT * data.n_cells:
        lasting, varying = ([replace(effect, doubt=0.0) for effect in effects] for effects in (lasting, varying))
    # Those of single pairs go last, which is the order that `mean_blocks` relies on.
    return sorted(lasting + varying, key=lambda effect: effect.name in ("pair", "stated", "pair_time", "cell"))


def _on_path(problem: Problem) -> sparse.csr_array:
    """(paths, links) one where a path uses a link."""
    paths = problem.paths
    return sparse.csr_array(
        (np.ones(len(paths.links)), paths.links, paths.offsets), (paths.n_paths, problem.network.n_links)
    )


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


def _taste_effects(problem: Problem) -> list[Effect]:
    """Logit on simulated time is never quite how people choose. Unlike a counter's bias, a taste conserves vehicles."""
    paths, intervals = problem.paths, problem.grid.total
    on_path = _on_path(problem)
    uses = (membership(paths.pair).T @ on_path).tocoo()
    optional = np.unique(uses.col[uses.data < np.bincount(paths.pair)[uses.row]])
    seconds = on_path[:, optional] @ sparse.diags_array(problem.network.free_time[optional])
    effects = [Effect("taste", over_time(seconds, np.ones((intervals, 1))), 0.03, 1.5, largest=0.5)]
    directions, sizes, _ = np.linalg.svd(smooth_profiles(intervals))
    profiles = (directions * sizes)[:, : intervals // 2 + 1]
    if 0 < len(optional) * profiles.shape[1] <= MOST_TIMED_TASTES:
        effects.append(Effect("taste_time", over_time(seconds, profiles), 0.02, 1.5, largest=0.5))
    return effects


def _entry_cells(problem: Problem, data: CountData) -> Bools:
    """(cells,) true where every vehicle has only just set out, so that there is no route or timing to get wrong."""
    onward = np.delete(problem.paths.links, problem.paths.offsets[:-1])
    return np.isin(data.counted.links[data.counter], np.setdiff1d(problem.paths.links, onward))


def _error_size(data: CountData) -> Floats:
    """(cells,) vehicles; what errors in the mean counts are in proportion to. Like GEH, it grows as a square root."""
    typical = data.mean.mean() + 1.0
    return np.sqrt((data.mean + 0.1 * typical) * typical)


def _bias_effects(data: CountData, entry: Bools) -> list[Effect]:
    """The gains come first and the suspects' effects last, as `Prior` expects.

    Ordinary counters may be only a little off for good: with a free offset, any count can be matched by a larger and
    smoother demand, which the prior on its logarithm prefers.
    """
    counters, size = membership(data.counter), _error_size(data)

    def lasting(size: Floats) -> sparse.sparray:
        return counters @ sparse.diags_array(counters.T @ size / counters.sum(0))

    loaded = size * np.where(entry, ENTRY_ERROR, 1.0)
    return [
        Effect("counter_gain", counters, 0.004, 0.7, largest=0.01),
        Effect("counter_offset", lasting(loaded), 0.004, 1.5, largest=0.015),
        Effect("counter_interval", sparse.diags_array(loaded), 0.005, 1.5, 1e-3, 0.1),
        Effect("suspect", sparse.hstack([lasting(size), sparse.diags_array(size / 2)]), USUAL_MISFIT),
    ]


def _spread_effects(problem: Problem, data: CountData, factors: int) -> list[Effect]:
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
