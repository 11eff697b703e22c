"""The outer loop: simulate, linearise, let a method fit the linear problem, and keep the step only if it holds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.ensemble import Ensemble, Simulation
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.model.priors import Point, Prior

LARGEST_RADIUS = 0.5  # relative change of the link flows in one step, as a root mean square over vehicles
SMALLEST_RADIUS = 0.002
SETTLED_MEAN, SETTLED_SD = 0.004, 0.015  # relative changes that count as none


class Objective(Protocol):
    """A method's loss while the loading step is frozen, in units of log likelihood."""

    def improve(self, point: Point) -> tuple[Point, float]:
        """A better point, and a score by which fits from different starts can be compared; lower is better."""

    def loss(self, point: Point, surprise: Floats | None = None) -> float:
        """The loss if the mean counts were ``surprise`` (cells,) above what the loading step predicts."""


class Method(Protocol):
    """What plugs into the outer loop."""

    @property
    def prior(self) -> Prior: ...

    def demand(self, point: Point) -> DemandDistribution: ...

    def objective(self, simulation: Simulation, point: Point) -> Objective: ...


class Estimator(Method, Protocol):
    """A method that users can choose."""

    def prepared(self, point: Point, simulation: Simulation) -> Point:
        """Where to start, given a least-squares fit and its simulation."""


@dataclass(frozen=True, eq=False)
class Run:
    """Where the loop stands.

    Attributes:
        status: "running", "converged" or "stalled".
        radius: bound on the next step.
        promised: the fall in loss that the loading step last promised.
    """

    point: Point
    simulation: Simulation
    score: float = np.inf
    status: str = "running"
    radius: float = LARGEST_RADIUS
    promised: float = np.inf
    history: list[dict[str, float]] = field(default_factory=list)


def relative_change(old: Floats, new: Floats) -> float:
    """Root mean square of the log ratio, with each cell weighted by its size."""
    weights = old + new
    return float(np.sqrt((weights * np.log((new + 1e-9) / (old + 1e-9)) ** 2).sum() / max(weights.sum(), 1e-300)))


def rerouted(simulation: Simulation, taste: Floats) -> float:
    """How far new tastes would move the mean counts, relative to their size."""
    step = simulation.step
    return float(np.linalg.norm(step.taste_map @ (taste - step.taste)) / (np.linalg.norm(step.mean) + 1e-9))


def iterate(method: Method, run: Run, *, slack: float = 1.0) -> Run:
    """One outer iteration. ``slack`` loosens the test of convergence, for a rough search."""
    here = run.simulation
    objective = method.objective(here, run.point)
    proposal, score = objective.improve(run.point)
    start = method.prior.rescaled(run.point, proposal)
    wanted = method.demand(proposal)
    # Steps are measured on the links. Trips can be traded between pairs freely if no road notices.
    flows = here.ensemble.free_flows
    change = relative_change(flows(here.demand.mean), flows(wanted.mean))
    sd_change = relative_change(flows(here.demand.sd**2), flows(wanted.sd**2)) / 2
    change = max(change, rerouted(here, method.prior.tastes(proposal).weights))
    before = objective.loss(start)
    promised = before - objective.loss(proposal)
    # A refit to new data would gain about a half for each direction that the counts inform.
    noise = max(1.0, 0.02 * min(method.prior.n_demand, method.prior.n_cells)) * slack**2
    settled = (change < SETTLED_MEAN * slack and sd_change < SETTLED_SD * slack) or abs(promised) < noise / 2

    fraction = min(1.0, run.radius / max(change, 1e-12))
    radius, accepted, point, there = run.radius, False, run.point, here
    for _ in range(3):
        # Variances hardly move the traffic, so a short step in the mean need not hold them back.
        share = np.full(len(start.latents), max(fraction, 0.5))
        share[: method.prior.of_law.start] = fraction
        latents = start.latents + share * (proposal.latents - start.latents)
        candidate = proposal if fraction == 1 else replace(proposal, latents=latents)
        trial = here.ensemble.simulate(method.demand(candidate), method.prior.tastes(candidate), here)
        predicted, actual = objective.loss(candidate), objective.loss(candidate, here.surprise(trial))
        gain = max(before - predicted, 0.0)
        if actual - predicted <= 0.9 * gain + noise:
            accepted, point, there = True, candidate, trial
            faithful = actual - predicted <= 0.4 * gain + noise / 2
            radius = min(max(radius, 2 * fraction * change), LARGEST_RADIUS) if faithful else fraction * change / 1.5
            break
        fraction /= 3
        radius = fraction * change
        if settled or radius < SMALLEST_RADIUS:
            break

    status = "running"
    if settled:
        status = "converged"
    elif radius < SMALLEST_RADIUS * slack and (not accepted or fraction < 1):
        # No step holds. That is the optimum if what is left to gain is within the noise of the simulation.
        status = "converged" if promised < 25 * noise else "stalled"
    row = {
        "iteration": len(run.history) + 1,
        "loss": score,
        "gap": there.equilibrium.gap,
        "change": change,
        "promised": promised,
        "step": fraction * accepted,
    }
    return Run(point, there, score, status, max(radius, SMALLEST_RADIUS / 2), promised, [*run.history, row])


def descend(
    method: Method, run: Run, iterations: int, *, slack: float = 1.0, report: Callable[[Run], None] = lambda _: None
) -> Run:
    """Iterate until the run converges or stalls, or has used its ``iterations``."""
    while run.status == "running" and iterations > 0:
        run = iterate(method, run, slack=slack)
        iterations -= 1
        report(run)
    return run


def begin(method: Method, ensemble: Ensemble, point: Point, after: Run | None = None) -> Run:
    """A run at a point, which may carry on from an earlier run on another ensemble."""
    if after is None:
        return Run(point, ensemble.simulate(method.demand(point), method.prior.tastes(point)))
    simulation = after.simulation
    if simulation.ensemble is not ensemble:
        simulation = ensemble.simulate(method.demand(point), method.prior.tastes(point), simulation)
    return Run(point, simulation, radius=max(after.radius, 0.05), history=after.history)
