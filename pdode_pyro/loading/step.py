"""The loading step: counts as a linear function of demand, around one simulated equilibrium."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.choice import share_derivative
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.equilibrium import Equilibrium, Traffic
from pdode_pyro.loading.linear_map import DENSE_ENTRIES, LinearMap, symmetric_root
from pdode_pyro.loading.probes import Probes, probe_queues, respond
from pdode_pyro.loading.protocol import Loader
from pdode_pyro.loading.vehicles import Vehicles

DAYS_IN_MEAN_DAR = 8
FEWEST_SPREAD_DAYS = 8  # with fewer, the measured response to the sd is mostly noise
RESIDUAL_SHRINKAGE = 0.2


@dataclass(frozen=True, eq=False)
class CountedCells:
    """The link-intervals that were counted on some day: positions ``cells`` in the flattened (links, intervals)."""

    links: Ints
    cells: Ints

    def pick(self, inflow: Floats) -> Floats:
        """(days, cells) from (days, all links, intervals)."""
        return inflow[:, self.links].reshape(len(inflow), -1)[:, self.cells]


@dataclass(frozen=True, eq=False)
class CostEffects:
    """What travellers weigh besides the simulated time: ``basis`` (paths × intervals, k) @ ``weights``, in seconds."""

    basis: sparse.sparray
    weights: Floats


@dataclass(frozen=True, eq=False)
class LoadingStep:
    """Counts near the demand ``centre``. With m and s the flattened mean and sd of demand, and Q a day's demand::

        mean counts  = mean + mean_map (m - centre.mean) + sd_map (s - centre.sd) + cost_map (c - costs)
        day's counts = mean counts + day_map (Q - m) + residual

    The two maps differ because route shares answer to the mean demand but not to one day's.

    Attributes:
        costs: (k,) the weights c of the `CostEffects` that were simulated.
        mean: (cells,) simulated mean counts.
        cost_map: (cells, k).
        sd_map: (cells, demand cells) how spread lowers the mean count behind a queue, or None.
        residual: (cells, cells) covariance, or (cells,) variance, of what the day map leaves unexplained.
        vehicles: how single vehicles would be counted.
        day_shifts: (observed days, cells) what each day's own DAR, from its observed travel times, adds, or None.
            It is not differentiated: errors in the times would reward demand that the times cannot move.
    """

    centre: DemandDistribution
    costs: Floats
    mean: Floats
    mean_map: LinearMap
    day_map: LinearMap
    cost_map: Floats
    sd_map: Floats | None
    residual: Floats
    day_shifts: Floats | None = None
    vehicles: Vehicles | None = None

    @cached_property
    def residual_root(self) -> Floats:
        """A square root of ``residual``, in the same form."""
        return np.sqrt(self.residual) if self.residual.ndim == 1 else symmetric_root(self.residual)

    def mean_counts(self, demand: DemandDistribution, costs: Floats | None = None) -> Floats:
        """(cells,) the mean counts that the step predicts."""
        counts = self.mean + self.mean_map @ (demand.mean - self.centre.mean).ravel()
        counts = counts if costs is None else counts + self.cost_map @ (costs - self.costs)
        return counts if self.sd_map is None else counts + self.sd_map @ (demand.sd - self.centre.sd).ravel()


def split_by_route(traffic: Traffic, shares: Floats) -> sparse.csc_array:
    """The paper's p: (paths × intervals, pairs × intervals)."""
    intervals = shares.shape[1]
    columns = (traffic.paths.pair[:, None] * intervals + np.arange(intervals)).ravel()
    shape = shares.size, len(traffic.paths.pairs) * intervals
    return sparse.csc_array((shares.ravel(), (np.arange(shares.size, dtype=np.int32), columns.astype(np.int32))), shape)


def path_ratios(traffic: Traffic, shares: Floats, counted: CountedCells, demand: Floats, day: int) -> sparse.csc_array:
    """The DAR of one (pairs, intervals) demand at the counted cells: (cells, paths × intervals)."""
    ratios = traffic.loader.assignment_ratios(demand[traffic.paths.pair] * shares, counted.links, day)
    return ratios if len(counted.cells) == ratios.shape[0] else ratios[counted.cells]


def on_every_link(traffic: Traffic, shares: Floats, demand: Floats) -> Vehicles:
    """The vehicles of one (pairs, intervals) demand, with a cell for every link and interval."""
    links = np.arange(traffic.network.n_links)
    ratios = traffic.loader.assignment_ratios(demand[traffic.paths.pair] * shares, links)
    return Vehicles(ratios, split_by_route(traffic, shares), demand.ravel(), np.repeat(links, traffic.grid.total))


def mean_of(matrices: list[sparse.csc_array]) -> sparse.csc_array:
    return sum(matrices[1:], matrices[0]) / len(matrices)


def spans_demand(days: int, demand: DemandDistribution) -> bool:
    """Whether so many mirrored days vary every demand cell on its own, as a regression needs."""
    return days // 2 > demand.mean.size + demand.n_factors


def linearise(
    traffic: Traffic,
    equilibrium: Equilibrium,
    centre: DemandDistribution,
    counted: CountedCells,
    *,
    probes: int,
    tastes: CostEffects | None = None,
) -> LoadingStep:
    """The loading step at an equilibrium of days drawn from ``centre``.

    Args:
        probes: loadings to spend on correcting the DAR for queues. Zero gives the plain mean DAR.
    """
    demand, shares = equilibrium.demand, equilibrium.shares
    n_days, n_cells = len(demand), len(counted.cells)
    routes = split_by_route(traffic, shares)
    sampled = range(min(DAYS_IN_MEAN_DAR, max(n_days // 4, traffic.timed_days, 1), n_days))
    if len(sampled) == 1:
        ratios = path_ratios(traffic, shares, counted, centre.mean, 0)
    else:
        ratios = mean_of([path_ratios(traffic, shares, counted, demand[j], j) for j in sampled])
    day_map = LinearMap.of(ratios @ routes)

    swing = (demand - centre.mean).reshape(n_days, -1)
    counts = counted.pick(equilibrium.loading.inflow)
    shifts = None
    if traffic.timed_days:
        by_day = _counts_by_day(traffic.loader, traffic, shares, centre, counted)
        shifts = by_day - by_day.mean(0)
        counts = counts - shifts[np.arange(n_days) // 2 % traffic.timed_days]

    measured = probe_queues(traffic, equilibrium, counted.links, probes) if probes else None
    regress = spans_demand(n_days, centre) and centre.sd.all()
    sd_map, rerouted, reroute = None, None, _RouteResponse(traffic, equilibrium, ratios)
    if measured is not None:
        lost = measured.counts[:, counted.cells].T - ratios @ measured.directions.T
        into_queues = measured.coordinates @ routes
        day_map = day_map.plus(lost, into_queues)
        reroute.add_queues(measured, lost)
        rerouted = reroute.to_costs(measured.costs.T), into_queues
        if regress and probes >= 6 * FEWEST_SPREAD_DAYS * centre.mean.size:
            direct, costs = _probe_spread(traffic, equilibrium, centre, counted, probes)
            sd_map = direct + reroute.to_costs(costs.T)
    mean_map = day_map if rerouted is None else day_map.plus(*rerouted)
    if regress and probes:
        # Probes see only a few days. The slope over all of them is what reproduces the simulated covariance.
        regressed = LinearMap.of(_regress(swing, counts, day_map))
        day_map, mean_map = regressed, regressed if rerouted is None else mean_map

    # Mean times per interval leave the timing within it unknown.
    timing = np.empty((0, n_cells))
    if traffic.rival_loader is not None:
        timing = (by_day - _counts_by_day(traffic.rival_loader, traffic, shares, centre, counted)) / np.sqrt(
            len(by_day)
        )
    mean, residual = _unexplained(swing, counts, day_map, timing, full=bool(regress))
    cost_map = np.empty((n_cells, 0)) if tastes is None else reroute.to_costs(tastes.basis)
    weights = np.empty(0) if tastes is None else tastes.weights
    vehicles = Vehicles(ratios, routes, centre.mean.ravel(), counted.cells // traffic.grid.total)
    return LoadingStep(centre, weights, mean, mean_map, day_map, cost_map, sd_map, residual, shifts, vehicles)


def _unexplained(
    swing: Floats, counts: Floats, day_map: LinearMap, extra: Floats, *, full: bool
) -> tuple[Floats, Floats]:
    """The mean and the covariance of what the day map leaves of the counts. ``extra`` (k, cells) adds extraᵀ extra.

    Only the variances are kept unless there are enough days for a ``full`` matrix, and few enough cells.
    """
    left = counts - (day_map @ swing.T).T
    root = np.vstack([(left - left.mean(0)) / np.sqrt(len(left)), extra])
    variance = (root**2).sum(0)
    if not full or len(variance) ** 2 > 4 * DENSE_ENTRIES:
        return left.mean(0), variance
    return left.mean(0), (1 - RESIDUAL_SHRINKAGE) * root.T @ root + np.diag(RESIDUAL_SHRINKAGE * variance)


def _regress(swing: Floats, counts: Floats, guess: LinearMap) -> Floats:
    """(cells, demand cells) least-squares slope. It keeps to ``guess`` for demand that hardly varies."""
    swing = swing - swing.mean(0)
    gram = swing.T @ swing
    gram += 1e-5 * np.diag(gram).mean() * np.eye(len(gram))
    return guess.dense() + np.linalg.solve(gram, swing.T @ (counts - (guess @ swing.T).T)).T


def _counts_by_day(
    loader: Loader, traffic: Traffic, shares: Floats, centre: DemandDistribution, counted: CountedCells
) -> Floats:
    """(observed days, cells) counts of the mean demand under each observed day's travel times."""
    flows = np.repeat((centre.mean[traffic.paths.pair] * shares)[None], traffic.timed_days, axis=0)
    return counted.pick(loader.load(flows).inflow)


def _probe_spread(
    traffic: Traffic, equilibrium: Equilibrium, centre: DemandDistribution, counted: CountedCells, loadings: int
) -> tuple[Floats, Floats]:
    """Responses to each cell's sd at fixed shares: counts (cells, demand cells), costs (demand cells, path flows)."""
    n = centre.mean.size
    each = 2 * int(np.clip(loadings // (3 * n), 1, len(equilibrium.demand) // 2))
    demand = equilibrium.demand[:each].reshape(each, n)
    swing = demand - demand.mean(0)
    stretch = 0.2
    factors = 1 + np.eye(n)[:, None] * np.maximum(stretch * swing / np.maximum(demand, 1e-9), -1.0)
    factors = factors.reshape(n, each, *centre.mean.shape)[:, :, traffic.paths.pair]
    counts, costs = respond(traffic, equilibrium, counted.links, np.tile(np.arange(each), (n, 1)), factors)
    change = stretch * centre.sd.reshape(n, 1)
    return (counts[:, counted.cells] / change).T, costs / change


class _RouteResponse:
    """The implicit derivative of the equilibrium: what a change of costs does to counts once routes have settled."""

    def __init__(self, traffic: Traffic, equilibrium: Equilibrium, ratios: sparse.csc_array) -> None:
        trips = equilibrium.demand.mean(0)[traffic.paths.pair].ravel()
        self._move = sparse.diags_array(trips) @ share_derivative(traffic.choice, traffic.paths, equilibrium.cost)
        self._ratios = ratios
        self._feedback: tuple[Floats, Floats] | None = None

    def add_queues(self, probes: Probes, lost: Floats) -> None:
        """Let the flow that moves lengthen the queues, whose delay moves some of it back."""
        moved = self._move @ probes.costs.T
        loop = np.eye(len(probes.costs)) - probes.coordinates @ moved
        self._feedback = self._ratios @ moved + lost, np.linalg.solve(loop, probes.coordinates)

    def to_costs(self, costs: Floats | sparse.sparray) -> Floats:
        """(cells, k) from (path flows, k) changes of cost at fixed shares."""
        moved = self._move @ costs
        counts = self._ratios @ moved
        counts = counts.toarray() if sparse.issparse(counts) else counts
        return counts if self._feedback is None else counts + self._feedback[0] @ (self._feedback[1] @ moved)
