"""From nothing to a settled fit: cheap scouts from several starts, rough runs from the promising ones, and then the
best of those on the full ensemble."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pdode_pyro.infer.checkpoint import Checkpoint
from pdode_pyro.infer.ensemble import Ensemble, Ensembles, Simulation
from pdode_pyro.infer.outer import Estimator, Run, begin, descend, iterate
from pdode_pyro.infer.scout import TOLERANCES, Scout
from pdode_pyro.infer.starts import scattered
from pdode_pyro.infer.tasks import side_by_side
from pdode_pyro.io.wording import plural
from pdode_pyro.loading.executor import Executor
from pdode_pyro.loading.probes import queue_weights
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Point, Prior

ROUGH = 3.0  # how much looser the test of convergence is during the search
ITERATIONS = 20
# Where a day is so costly that only one pair is simulated, the noise of the simulation is larger too.
FEW_ITERATIONS, FEW_DAYS_SLACK = 6, 1.5
FIRST_STARTS = 4  # if so many agree, no more are tried
SAME, DIFFERENT = 0.08, 0.15  # distances between two fits' means, relative to the demand
RIVAL_SCORE = 0.25  # per counted cell: a start this close to the best explains the counts as well


@dataclass(frozen=True, eq=False)
class Search:
    """Attributes:
    best: the run that is reported.
    starts: for each start, its ``scout_loss`` and its ``distance`` from the best; and its ``loss``, if it was pursued.
    rival: how far from the best is a start that fits about as well with other demand, or zero.
    """

    best: Run
    starts: list[dict[str, float]]
    rival: float


def distance(run: Run, other: Run) -> float:
    mean = other.simulation.demand.mean
    return float(np.linalg.norm(run.simulation.demand.mean - mean) / np.linalg.norm(mean))


@dataclass(frozen=True, eq=False)
class _Scouting:
    """What a scout does: one outer iteration at each tolerance, and a few more at the last."""

    method: Scout
    ensemble: Ensemble
    tolerances: tuple[float, ...]

    def is_done(self, run: Run) -> bool:
        beyond = len(run.history) - len(self.tolerances)
        return beyond >= 0 and (run.status != "running" or beyond >= len(self.tolerances) - 2)

    def advance(self, run: Run | Point) -> Run:
        """The next outer iteration, or the first from a start."""
        run = begin(self.method, self.ensemble, run) if isinstance(run, Point) else run
        if "step" not in vars(run.simulation):
            # Python 3.11 computes a cached property under one lock for all instances, so scouts would take turns.
            vars(run.simulation)["step"] = vars(Simulation)["step"].func(run.simulation)
        if len(run.history) >= len(self.tolerances):
            return iterate(self.method, run, slack=ROUGH)
        method = replace(self.method, tolerance=self.tolerances[len(run.history)])
        return iterate(method, replace(run, radius=max(run.radius, 0.1)), slack=ROUGH)

    def run(
        self, starts: list[Run | Point], executor: Executor, checkpoint: Checkpoint, progress: Callable[[str], None]
    ) -> list[Run]:
        """Scouts side by side, an iteration at a time. A lone one has the executor for its days instead."""

        def advance(runs: list[Run | Point]) -> list[Run]:
            if len(starts) == 1:
                return [self.advance(runs[0])]
            return side_by_side(executor, self.advance, runs, [self.method.prior, self.method.data, self.ensemble])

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
    prior: Prior,
    data: CountData,
    point: Point,
    ensembles: Ensembles,
    starts: int | None,
    rng: np.random.Generator,
    progress: Callable[[str], None],
    executor: Executor,
    checkpoint: Checkpoint,
) -> list[Run]:
    """Scouts from ``point``, the free-flow estimate, and where there are queues from other starts too; best first."""
    method = Scout(prior, data, TOLERANCES[-1])
    first = begin(method, ensembles.tiny, point)
    queued = queue_weights(ensembles.tiny.traffic, first.simulation.equilibrium).any()
    scouting = _Scouting(method, ensembles.tiny, TOLERANCES if queued and ensembles.cheap else TOLERANCES[2::2])
    others = scattered(prior, point, starts or (ensembles.starts if queued else 1), rng)[1:]
    at_once = (starts or FIRST_STARTS) - 1
    scouts = scouting.run([first, *others[:at_once]], executor, checkpoint, progress)
    if others[at_once:] and any(distance(run, scouts[0]) >= SAME for run in scouts):
        scouts += scouting.run([*others[at_once:]], executor, checkpoint, progress)
    return sorted(scouts, key=lambda run: run.score)


def search(
    method: Estimator,
    scouts: list[Run],
    ensembles: Ensembles,
    iterations: int | None,
    progress: Callable[[str], None],
    checkpoint: Checkpoint,
) -> Search:
    """Pursue the promising scouts with a method, and refine the best."""
    iterations = iterations or (FEW_ITERATIONS if ensembles.costly else ITERATIONS)

    def stage(name: str, ensemble: Ensemble, point: Point, after: Run, most: int, slack: float) -> Run:
        """At most so many more outer iterations than ``after`` had."""

        def report(run: Run) -> None:
            checkpoint.save([run])
            progress(f"{name}, iteration {len(run.history)}: flows moved {run.history[-1]['change']:.1%}")

        (run,) = checkpoint.enter_stage(ensemble) or [begin(method, ensemble, point, after)]
        return descend(method, run, most - (len(run.history) - len(after.history)), slack=slack, report=report)

    pursued: dict[Run, Run] = {}
    for run in scouts:
        promising = run.score < 1.5 * scouts[0].score + 10 and len(pursued) < (3 if ensembles.cheap else 2)
        if promising and all(distance(run, other) >= SAME for other in pursued):
            point = method.prepared(run.point, run.simulation)
            pursued[run] = stage("Fitting", ensembles.rough, point, replace(run, history=[]), iterations // 2, ROUGH)
    leader = min(pursued.values(), key=lambda run: run.score)
    close = [
        run
        for run in pursued.values()
        if run is leader or run.score - leader.score < max(RIVAL_SCORE * method.prior.n_cells, 5.0)
    ]
    rival = max(distance(run, leader) for run in close)
    best = stage(
        "Refining", ensembles.full, leader.point, leader, iterations, FEW_DAYS_SLACK if ensembles.costly else 1.0
    )
    table = [
        {"scout_loss": run.score, "distance": distance(pursued.get(run, run), best)}
        | ({"loss": pursued[run].score} if run in pursued else {})
        for run in scouts
    ]
    return Search(best, table, rival if rival > DIFFERENT else 0.0)
