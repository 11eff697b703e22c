"""Several methods fitted to the same counts, and scored on the same held-out days and counters."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.infer.fit import fit, with_settings
from pdode_pyro.infer.methods import DISTANCES
from pdode_pyro.infer.starts import empty_roads
from pdode_pyro.loading.simulation import make_traffic
from pdode_pyro.model.data import CountData
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.problem import Problem
from pdode_pyro.results.comparison import Comparison
from pdode_pyro.results.estimate import Estimate
from pdode_pyro.results.holdout import score_table, split

_OF_DISTANCES = ("bootstrap", "optimizer", "learning_rate")


def compare(
    problem: Problem,
    methods: Sequence[str] | str = ("svi", "w2", "deterministic"),
    *,
    hold_days: int | None = None,
    hold_counters: int | None = None,
    progress: Callable[[str], None] | None = None,
    **settings: object,
) -> Comparison:
    """Fit each method once, to the same training days and counters, and score its forecast of the other counts.

    Args:
        methods: names as for `fit`, in a sequence or joined by commas.
        hold_days: how many days to hold out. None takes a quarter.
        hold_counters: how many counters to hold out. None takes a fifth.
        progress: called with a line of text as the work goes on.
        settings: as for `fit`. ``seed`` also draws the split. Those of the distance methods reach only them.
    """
    names = [name.strip().lower() for name in (methods.split(",") if isinstance(methods, str) else methods)]
    names, report = list(dict.fromkeys(filter(None, names))), progress or (lambda _: None)
    if not names or settings.get("method") is not None:
        raise InputError('Name what to compare in methods, such as "svi,w2".')
    chosen = {name: _for_method(problem, name, settings).settings for name in names}
    held = split(replace(problem, settings=chosen[names[0]]), days=hold_days, counters=hold_counters)
    _warm_up(held.training)

    estimates, seconds, refusals, warnings = {}, {}, [], list(problem.warnings)
    for name in names:
        report(f"Fitting by {name}")
        began = time.perf_counter()
        try:
            estimates[name] = fit(replace(held.training, settings=chosen[name]), progress=_prefixed(name, report))
        except InputError as error:
            refusals.append(error)
            warnings.append(f"{name}: not fitted. {error}")
            continue
        seconds[name] = time.perf_counter() - began
        warnings += [f"{name}: {text}" for text in estimates[name].warnings if text not in problem.warnings]
    if not estimates:
        raise refusals[0]

    tables, scored = [], {}
    for unit, test in held.tests.items():
        forecasts = {name: _forecast(estimates.get(name), test) for name in names}
        tables.append(score_table(forecasts, test.values, unit, problem.grid.interval))
        scored[unit] = int(np.isfinite(test.values).any((1, 2) if unit == "days" else (0, 2)).sum())
    scores = pd.concat(tables, ignore_index=True)
    scores["seconds"] = scores["method"].map(seconds)
    scores["converged"] = [name in estimates and estimates[name].converged for name in scores["method"]]
    run = {
        "seed": held.training.settings.seed,
        "training_days": len(held.training.counts.dates),
        "training_counters": len(held.training.counts.links),
        "held_out_days": list(held.dates),
        "held_out_counters": [problem.network.link_ids[link] for link in held.links],
        "scored": scored,
        "warnings": warnings,
        "settings": {name: estimate.run["settings"] for name, estimate in estimates.items()},
        "versions": next(iter(estimates.values())).run["versions"],
        "input_hashes": problem.input_hashes,
    }
    return Comparison(scores, estimates, run)


def _for_method(problem: Problem, method: str, given: dict[str, object]) -> Problem:
    if method not in DISTANCES:
        given = {name: value for name, value in given.items() if name not in _OF_DISTANCES}
        plain = replace(problem.settings, bootstrap=0, optimizer="lbfgs", learning_rate=None)
        problem = replace(problem, settings=plain)
    return with_settings(problem, given | {"method": method})


def _warm_up(problem: Problem) -> None:
    """Compile the loader and let torch import its optimisers, so that the first method's time includes neither."""
    torch.optim.SGD([torch.zeros(1, requires_grad=True)]).step()
    settings = problem.settings
    traffic = make_traffic(
        problem.network, problem.paths, problem.grid, theta=settings.theta, time_step=settings.time_step
    )
    empty_roads(traffic, CountData.of(problem.counts))


def _prefixed(method: str, report: Callable[[str], None]) -> Callable[[str], None]:
    return lambda step: report(f"{method}: {step}")


def _forecast(estimate: Estimate | None, test: Observations) -> tuple[Floats, Floats]:
    """(counters, intervals) mean and sd of a new day's counts on the links of ``test``."""
    if estimate is None:
        blank = np.full(test.values.shape[1:], np.nan)
        return blank, blank
    links = estimate.groups["links"].to_dataset()
    return links["count_mean"].values[test.links], links["count_sd"].values[test.links]
