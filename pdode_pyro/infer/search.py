"""From nothing to a settled fit: cheap fits of the mean counts from several starts, rough runs from the promising
ones, and then the best of those on the full ensemble."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pdode_pyro.infer.engines.mean_counts import TOLERANCES, MeanCounts
from pdode_pyro.infer.engines.target import Target
from pdode_pyro.infer.ensemble import Ensemble, Ensembles, Simulation
from pdode_pyro.infer.outer import Estimator, Point, Run, begin, descend, iterate
from pdode_pyro.infer.starts import scattered
from pdode_pyro.io.wording import plural
from pdode_pyro.loading.probes import queue_weights
from pdode_pyro.runtime.checkpoint import Checkpoint
from pdode_pyro.runtime.executor import Executor
from pdode_pyro.runtime.tasks import side_by_side

ROUGH = 3.0  # how much looser the test of convergence is during the search
ITERATIONS = 20
# Where a day is so costly that only one pair is simulated, the noise of the simulation is larger too.
FEW_ITERATIONS, FEW_DAYS_SLACK = 6, 1.5
FIRST_STARTS = 4  # if so many agree, no more are tried
TIGHTENED_RADIUS = 0.1  # at least, after the tolerance has changed and with it the optimum
SAME, DIFFERENT = 0.08, 0.15  # distances between two fits' means, relative to the demand
# In log likelihood per counted cell. A start this close to the best is worth pursuing, or explains the counts as well.
PROMISING_SCORE, RIVAL_SCORE = 0.5, 0.25
DECISIVE = 5.0  # a log Bayes factor below this decides nothing, however few the cells


@dataclass(frozen=True, eq=False)
class Search:
    """Attributes:
    best: the run that is reported.
    starts: for each start, its ``mean_counts_loss``, its ``distance`` from the best and, if pursued, its ``loss``.
    rival: how far from the best is a start that fits about as well with other demand, or zero.
    """

    best: Run
    starts: list[dict[str, float]]
    rival: float


def distance(run: Run, other: Run) -> float:
    mean = other.simulation.demand.mean
    return float(np.linalg.norm(run.simulation.demand.mean - mean) / np.linalg.norm(mean))


@dataclass(frozen=True, eq=False)
class _Annealing:
    """A fit of the mean counts: one outer iteration at each tolerance, and a few more at the last."""

    method: MeanCounts
    ensemble: Ensemble
    tolerances: tuple[float, ...]

    def is_done(self, run: Run) -> bool:
        beyond = len(run.history) - len(self.tolerances)
        return beyond >= 0 and (run.status != "running" or beyond >= len(self.tolerances) - 2)

    def advance(self, run: Run | Point) -> Run:
        """The next outer iteration, or the first from a start."""
        run = begin(self.method, self.ensemble, run) if isinstance(run, Point) else run
        if "step" not in vars(run.simulation):
            # Python 3.11 computes a cached property under one lock for all instances, so starts would take turns.
            vars(run.simulation)["step"] = vars(Simulation)["step"].func(run.simulation)
        run = replace(run, score=np.inf)  # the mean counts have no covariance for a step to upset
        if len(run.history) >= len(self.tolerances):
            return iterate(self.method, run, slack=ROUGH)
        method = replace(self.method, tolerance=self.tolerances[len(run.history)])
        return iterate(method, replace(run, radius=max(run.radius, TIGHTENED_RADIUS)), slack=ROUGH)

    def run(
        self, starts: list[Run | Point], executor: Executor, checkpoint: Checkpoint, progress: Callable[[str], None]
    ) -> list[Run]:
        """Starts side by side, an iteration at a time. A lone one has the executor for its days instead."""

        def advance(runs: list[Run | Point]) -> list[Run]:
            if len(starts) == 1:
                return [self.advance(runs[0])]
            return side_by_side(executor, self.advance, runs, [self.method.target, self.ensemble])

        def reached(runs: list[Run]) -> list[Run]:
            checkpoint.save(runs)
            iteration = max(len(run.history) for run in runs)
            progress(f"Fitting the mean counts from {plural(len(runs), 'start')}, iteration {iteration}")
            return runs

        runs = checkpoint.enter_stage(self.ensemble) or reached(advance(starts))
        while going := [run for run in runs if not self.is_done(run)]:
            moved = dict(zip(going, advance([*going]), strict=True))
            runs = reached([moved.get(run, run) for run in runs])
        return runs


def explore(
    target: Target,
    point: Point,
    ensembles: Ensembles,
    starts: int | None,
    rng: np.random.Generator,
    progress: Callable[[str], None],
    executor: Executor,
    checkpoint: Checkpoint,
) -> list[Run]:
    """Fits of the mean counts, best first: from the free-flow ``point``, and behind queues from other starts too."""
    method = MeanCounts(target, TOLERANCES[-1])
    first = begin(method, ensembles.tiny, point)
    queued = queue_weights(ensembles.tiny.traffic, first.simulation.equilibrium).any()
    annealing = _Annealing(method, ensembles.tiny, TOLERANCES if queued and ensembles.cheap else TOLERANCES[2::2])
    others = scattered(target, point, starts or (ensembles.starts if queued else 1), rng)[1:]
    at_once = (starts or FIRST_STARTS) - 1
    runs = annealing.run([first, *others[:at_once]], executor, checkpoint, progress)
    if others[at_once:] and any(distance(run, runs[0]) >= SAME for run in runs):
        runs += annealing.run([*others[at_once:]], executor, checkpoint, progress)
    return sorted(runs, key=lambda run: run.score)


def search(
    method: Estimator,
    runs: list[Run],
    ensembles: Ensembles,
    iterations: int | None,
    progress: Callable[[str], None],
    checkpoint: Checkpoint,
) -> Search:
    """Pursue the promising starts with a method, and refine the best."""
    iterations = iterations or (FEW_ITERATIONS if ensembles.costly else ITERATIONS)

    def stage(name: str, ensemble: Ensemble, point: Point, after: Run, most: int, slack: float) -> Run:
        """At most so many more outer iterations than ``after`` had."""

        def report(run: Run) -> None:
            checkpoint.save([run])
            progress(f"{name}, iteration {len(run.history)}: flows moved {run.history[-1]['change']:.1%}")

        (run,) = checkpoint.enter_stage(ensemble) or [begin(method, ensemble, point, after)]
        return descend(method, run, most - (len(run.history) - len(after.history)), slack=slack, report=report)

    pursued: dict[Run, Run] = {}
    cells = len(ensembles.full.counted.cells)
    for run in runs:
        promising = run.score - runs[0].score < max(PROMISING_SCORE * cells, DECISIVE)
        if promising and len(pursued) < ensembles.pursued and all(distance(run, other) >= SAME for other in pursued):
            pursued[run] = stage(
                "Fitting",
                ensembles.rough,
                method.prepared(run.point, run.simulation),
                replace(run, history=[]),
                iterations // 2,
                ROUGH,
            )
    leader = min(pursued.values(), key=lambda run: run.score)
    close = [
        run
        for run in pursued.values()
        if run is leader or run.score - leader.score < max(RIVAL_SCORE * cells, DECISIVE)
    ]
    rival = max(distance(run, leader) for run in close)
    best = stage(
        "Refining", ensembles.full, leader.point, leader, iterations, FEW_DAYS_SLACK if ensembles.costly else 1.0
    )
    table = [
        {"mean_counts_loss": run.score, "distance": distance(pursued.get(run, run), best)}
        | ({"loss": pursued[run].score} if run in pursued else {})
        for run in runs
    ]
    return Search(best, table, rival if rival > DIFFERENT else 0.0)
