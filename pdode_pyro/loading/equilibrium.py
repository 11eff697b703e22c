"""Statistical equilibrium: route shares that agree with the costs they cause over many days."""

from dataclasses import dataclass, field

import numpy as np

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.choice import RouteChoice
from pdode_pyro.loading.protocol import Loader, Loading
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.timegrid import TimeGrid

MEMORY = 12  # iterates that Anderson acceleration combines


@dataclass(frozen=True, eq=False)
class Traffic:
    """How demand becomes traffic: the routes, the rule for choosing among them, and the loader."""

    network: Network
    paths: PathSet
    grid: TimeGrid
    choice: RouteChoice
    loader: Loader
    timed_days: int = 0  # observed days whose travel times the loader follows
    timed_links: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def free_cost(self) -> Floats:
        """(paths, intervals) seconds on an empty network."""
        return np.repeat(self.paths.total(self.network.free_time)[:, None], self.grid.total, axis=1)

    @property
    def has_choice(self) -> bool:
        return self.paths.n_paths > len(self.paths.pairs)

    def load(self, demand: Floats, shares: Floats, days: Ints | None = None) -> Loading:
        """Load (days, pairs, intervals) demand with the same (paths, intervals) shares on every day.

        Days come in mirrored pairs, so by default each pair follows the travel times of one observed day.
        """
        days = np.arange(len(demand)) // 2 if days is None else days
        return self.loader.load(demand[:, self.paths.pair] * shares, days)


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """Simulated days at equilibrium.

    Attributes:
        demand: (days, pairs, intervals).
        cost: (paths, intervals) the costs that ``shares`` answer to.
        gap: the share of trips that would change route, given the costs that came out.
    """

    demand: Floats
    cost: Floats
    shares: Floats
    loading: Loading
    gap: float


def equilibrate(
    traffic: Traffic,
    demand: Floats,
    cost: Floats | None = None,
    *,
    taste: Floats | float = 0.0,
    tolerance: float = 1e-3,
    iterations: int = 100,
) -> Equilibrium:
    """Seek the equilibrium of (days, pairs, intervals) demand from a first guess at the cost.

    The fixed point is sought among costs by Anderson acceleration, which falls back on shorter plain steps whenever the
    residual grows. The iterate with the smallest gap is returned. ``taste`` is seconds added to the cost of each route.
    """
    paths = traffic.paths
    cost = traffic.free_cost + taste if cost is None else cost
    trips = demand.mean(0)[paths.pair]
    total = max(demand.mean(0).sum(), 1e-12)
    tried: list[Floats] = []
    residuals: list[Floats] = []
    damping, best = 0.3, None
    for _ in range(iterations):
        shares = traffic.choice.shares(paths, cost)
        loading = traffic.load(demand, shares)
        residual = traffic.choice.cost(loading.path_time) + taste - cost
        answer = traffic.choice.shares(paths, cost + residual)
        gap = float((trips * np.abs(answer - shares)).sum() / (2 * total))
        if best is None or gap < best.gap:
            best = Equilibrium(demand, cost, shares, loading, gap)
        if gap <= tolerance:
            break
        # Only cost differences within a pair matter, and only on routes that someone takes or would take.
        used = (shares + answer) / 2
        relative = residual - np.add.reduceat(used * residual, paths.first_of_pair)[paths.pair]
        weight = np.sqrt(trips * used).ravel()
        if residuals and _size(relative, weight) > 2 * _size(residuals[-1], weight):
            damping = max(damping / 2, 0.02)
        tried, residuals = [*tried[-MEMORY:], cost.ravel()], [*residuals[-MEMORY:], relative.ravel()]
        cost = _anderson(np.array(tried), np.array(residuals), weight, damping).reshape(cost.shape)
    assert best is not None
    return best


def _size(residual: Floats, weight: Floats) -> float:
    return float(np.linalg.norm(residual.ravel() * weight))


def _anderson(points: Floats, residuals: Floats, weight: Floats, damping: float) -> Floats:
    """A damped step from the mix of (iterates, size) earlier points whose weighted residual is smallest."""
    point, residual = points[-1], residuals[-1]
    if len(points) > 1:
        changes = residuals[:-1] - residual
        weighted = changes * weight
        gram = weighted @ weighted.T
        ridge = 1e-3 * np.diag(np.diag(gram) + 1e-12)
        mix = np.linalg.solve(gram + ridge, -weighted @ (residual * weight))
        point, residual = point + mix @ (points[:-1] - point), residual + mix @ changes
    return point + damping * residual
