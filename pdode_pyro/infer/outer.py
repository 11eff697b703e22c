"""The outer loop: simulate, linearise, let a method fit the linear problem, and keep the step only if it holds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.ensemble import Ensemble, Simulation
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.probes import queue_weights
from pdode_pyro.loading.step import CostEffects

LARGEST_RADIUS = 0.5  # relative change of the link flows in one step, as a root mean square over vehicles
SMALLEST_RADIUS = 0.002  # below the noise of a simulated mean
RESUMED_RADIUS = 0.05  # at least, on a new ensemble, whose optimum lies elsewhere
SETTLED_MEAN, SETTLED_SD = 0.004, 0.015  # relative changes that count as none
# The usual ratios of a trust region: the share of a promised gain that keeps a step, and that lengthens the next.
KEPT, FAITHFUL = 0.1, 0.6
TRIALS = 3  # of one step, each a third as long as the last
NOISE_PER_CELL = 0.02  # in log likelihood: a twenty-fifth of the half that a refit to new data would gain
STALLED_GAIN = 25  # times that noise: the whole of what such a refit would gain


@dataclass(frozen=True, eq=False)
class Point:
    """One value of everything that is estimated.

    Attributes:
        latents: (size,) standard normal a priori.
        counter_misfit: (counters,) how many times the usual misfit each counter shows.
        fault_sd: (counters,) the room that this gives each, relative to the size of its flow.
        scatter_volume, sampled: (size,) costly parts of the ELBO's gradient, which SVI renews once on a loading step.
        rounds: how often it has.
    """

    latents: Floats
    counter_misfit: Floats
    fault_sd: Floats
    scatter_volume: Floats
    sampled: Floats
    rounds: int = 0

    @property
    def correction(self) -> Floats:
        return self.scatter_volume + self.sampled


class Objective(Protocol):
    """A method's loss while the loading step is frozen, in units of log likelihood."""

    def improve(self, point: Point) -> tuple[Point, float]:
        """A better point, and a score by which fits from different starts can be compared; lower is better."""

    def loss(self, point: Point, surprise: Floats | None = None) -> float:
        """After `improve`: the loss if the mean counts were ``surprise`` (cells,) above what the step predicts."""


class Method(Protocol):
    """What plugs into the outer loop."""

    def traffic(self, point: Point) -> tuple[DemandDistribution, CostEffects]:
        """What to simulate."""

    def objective(self, simulation: Simulation) -> Objective: ...


class Estimator(Method, Protocol):
    """A method that users can choose."""

    def prepared(self, point: Point, simulation: Simulation) -> Point:
        """Where to start, given a fit of the mean counts and its simulation."""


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


def flow_changes(here: Simulation, demand: DemandDistribution, effects: CostEffects) -> tuple[float, float]:
    """How far the link flows and their sds would move. Trips can be traded between pairs freely if no road notices."""
    flows, step = here.ensemble.free_flows, here.step
    rerouted = np.linalg.norm(step.cost_map @ (effects.weights - step.costs)) / (np.linalg.norm(step.mean) + 1e-9)
    return (
        max(relative_change(flows(here.demand.mean), flows(demand.mean)), float(rerouted)),
        relative_change(flows(here.demand.sd**2), flows(demand.sd**2)) / 2,
    )


def iterate(method: Method, run: Run, *, slack: float = 1.0) -> Run:
    """One outer iteration. ``slack`` loosens the test of convergence, for a rough search."""
    here, start = run.simulation, run.point
    objective = method.objective(here)
    proposal, score = objective.improve(start)
    change, sd_change = flow_changes(here, *method.traffic(proposal))
    before = objective.loss(start)
    promised = before - objective.loss(proposal)
    noise = max(1.0, NOISE_PER_CELL * min(here.demand.mean.size, len(here.step.mean))) * slack**2
    settled = (change < SETTLED_MEAN * slack and sd_change < SETTLED_SD * slack) or abs(promised) < noise / 2

    radius, accepted, point, there = run.radius, False, run.point, here
    if score > run.score + noise and queue_weights(here.ensemble.traffic, here.equilibrium).any():
        # A step is tried on the mean counts alone. What it did to their covariance, through queues, shows only now.
        radius = min(radius, run.history[-1]["change"] * run.history[-1]["step"] / 3 or radius)
    fraction = min(1.0, radius / max(change, 1e-12))
    for _ in range(TRIALS):
        candidate = replace(proposal, latents=start.latents + fraction * (proposal.latents - start.latents))
        trial = here.ensemble.simulate(*method.traffic(candidate), here)
        predicted, actual = objective.loss(candidate), objective.loss(candidate, here.surprise(trial))
        gain = max(before - predicted, 0.0)
        if actual - predicted <= (1 - KEPT) * gain + noise:
            accepted, point, there = True, candidate, trial
            faithful = actual - predicted <= (1 - FAITHFUL) * gain + noise / 2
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
        status = "converged" if promised < STALLED_GAIN * noise else "stalled"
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
        return Run(point, ensemble.simulate(*method.traffic(point)))
    simulation = after.simulation
    if simulation.ensemble is not ensemble:
        simulation = ensemble.simulate(*method.traffic(point), simulation)
    return Run(point, simulation, radius=max(after.radius, RESUMED_RADIUS), history=after.history)
