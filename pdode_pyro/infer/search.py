"""From nothing to a settled fit: cheap scouts from several starts, rough runs from the promising ones, and then the
best of those on the full ensemble."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pdode_pyro.infer.ensemble import Ensembles
from pdode_pyro.infer.outer import Estimator, Run, begin, descend, iterate
from pdode_pyro.infer.scout import TOLERANCES, Scout
from pdode_pyro.infer.starts import scattered
from pdode_pyro.loading.probes import queue_weights
from pdode_pyro.model.data import CountData
from pdode_pyro.model.priors import Point, Prior

ROUGH = 3.0  # how much looser the test of convergence is during the search
ITERATIONS = 20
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


def scout(method: Scout, run: Run, tolerances: tuple[float, ...]) -> Run:
    """One outer iteration at each tolerance, and a few more at the last."""
    for tolerance in tolerances:
        run = iterate(replace(method, tolerance=tolerance), replace(run, radius=max(run.radius, 0.1)), slack=ROUGH)
    return descend(method, run, len(tolerances) - 2, slack=ROUGH)


def explore(
    prior: Prior,
    data: CountData,
    point: Point,
    ensembles: Ensembles,
    starts: int | None,
    rng: np.random.Generator,
    progress: Callable[[str], None],
) -> list[Run]:
    """Scouts from ``point``, the free-flow estimate, and where there are queues from other starts too; best first."""
    method = Scout(prior, data, TOLERANCES[-1])
    first = begin(method, ensembles.tiny, point)
    queued = queue_weights(ensembles.tiny.traffic, first.simulation.equilibrium).any()
    tolerances = TOLERANCES if queued and ensembles.cheap else TOLERANCES[2::2]
    scouts: list[Run] = []
    for k, start in enumerate(scattered(prior, point, starts or (ensembles.starts if queued else 1), rng)):
        progress(f"Fitting the mean counts from start {k + 1}")
        scouts.append(scout(method, begin(method, ensembles.tiny, start) if k else first, tolerances))
        if starts is None and k >= 3 and all(distance(run, scouts[0]) < SAME for run in scouts):
            break
    return sorted(scouts, key=lambda run: run.score)


def search(
    method: Estimator, scouts: list[Run], ensembles: Ensembles, iterations: int | None, progress: Callable[[str], None]
) -> Search:
    """Pursue the promising scouts with a method, and refine the best."""
    iterations = iterations or ITERATIONS

    def reporter(stage: str) -> Callable[[Run], None]:
        return lambda run: progress(
            f"{stage}, iteration {len(run.history)}: flows moved {run.history[-1]['change']:.1%}"
        )

    pursued: dict[Run, Run] = {}
    for run in scouts:
        promising = run.score < 1.5 * scouts[0].score + 10 and len(pursued) < (3 if ensembles.cheap else 2)
        if promising and all(distance(run, other) >= SAME for other in pursued):
            rough = begin(method, ensembles.rough, method.prepared(run.point, run.simulation), replace(run, history=[]))
            pursued[run] = descend(method, rough, iterations // 2, slack=ROUGH, report=reporter("Fitting"))
    leader = min(pursued.values(), key=lambda run: run.score)
    close = [
        run
        for run in pursued.values()
        if run is leader or run.score - leader.score < max(RIVAL_SCORE * method.prior.n_cells, 5.0)
    ]
    rival = max(distance(run, leader) for run in close)
    best = descend(method, begin(method, ensembles.full, leader.point, leader), iterations, report=reporter("Refining"))
    table = [
        {"scout_loss": run.score, "distance": distance(pursued.get(run, run), best)}
        | ({"loss": pursued[run].score} if run in pursued else {})
        for run in scouts
    ]
    return Search(best, table, rival if rival > DIFFERENT else 0.0)
