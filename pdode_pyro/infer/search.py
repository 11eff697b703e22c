"""From nothing to a settled fit: rough runs from several starts, then the best of them on the full ensemble."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdode_pyro.infer.ensemble import Ensemble
from pdode_pyro.infer.outer import Method, Run, begin, descend
from pdode_pyro.infer.starts import rivals, scattered
from pdode_pyro.loading.probes import queue_weights
from pdode_pyro.model.priors import Point

ROUGH = 3.0  # how much looser the test of convergence is during the search
ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class Search:
    """Attributes:
    best: the run that is reported.
    others: the rough runs of the other starts.
    rivals: how far from the best start are those that fit as well with other demand.
    """

    best: Run
    others: list[Run]
    rivals: list[float]


def search(
    method: Method,
    point: Point,
    rough: Ensemble,
    full: Ensemble,
    *,
    starts: int,
    iterations: int | None,
    rng: np.random.Generator,
    progress: Callable[[str], None],
) -> Search:
    """Fit from ``point``, the free-flow estimate."""
    iterations = iterations or ITERATIONS

    def reporter(stage: str) -> Callable[[Run], None]:
        return lambda run: progress(f"{stage}, iteration {len(run.history)}: demand moved {run.history[-1]['change']:.1%}")

    first = begin(method, rough, point)
    if not queue_weights(rough.traffic, first.simulation.equilibrium).any():
        starts, beginnings = 1, [first]
    else:
        beginnings = [begin(method, rough, start) for start in scattered(method.prior, point, starts, rng)]
    slack = 1.0 if rough is full else ROUGH
    runs = [
        descend(method, run, iterations, slack=slack, report=reporter(f"Start {k + 1} of {starts}"))
        for k, run in enumerate(beginnings)
    ]
    best, *others = sorted(runs, key=lambda run: run.score)
    if rough is not full:
        best = descend(method, begin(method, full, best.point, best), iterations // 2 + 1, report=reporter("Refining"))
    return Search(best, others, rivals(runs, method.prior.n_cells))
