"""Fit one job and score it against the truth of its case."""

import json
import math
import time
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

import pdode_pyro as pdode
from pdode_pyro.results.accuracy import geh
from pdode_pyro.scenarios.grid13 import grid13
from study.jobs import Job, data_folder
from study.store import Record

_LEVELS = {"counted links": "ol", "all links": "al", "OD demand": "od"}


class Case(NamedTuple):
    """A problem, with its true demand and link flows where they are known."""

    problem: pdode.Problem
    demand: pd.DataFrame | None
    links: pd.DataFrame | None


def run_job(job: Job) -> Record:
    """The job's record. A fit that raises is a result; a case that cannot be built is an error."""
    case = _case(json.dumps(job.case, sort_keys=True))
    fit = pdode.fit  # imports torch, which is no part of the time taken
    record: Record = {"case": job.case, "settings": job.settings}
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        estimate = fit(case.problem, **job.settings)
    except Exception as error:
        estimate = None
        record |= {"converged": False, "error": f"{type(error).__name__}: {error}", "scores": {}, "loss": []}
    record |= {"seconds": round(time.perf_counter() - wall, 1), "cpu_seconds": round(time.process_time() - cpu, 1)}
    if estimate is None:
        return record
    return record | {
        "converged": estimate.converged,
        "scores": {name: _short(value) for name, value in _scores(estimate, case).items()},
        "loss": [_short(row.get("loss")) for row in estimate.run["history"]],
    }


@lru_cache(maxsize=1)
def _case(description: str) -> Case:
    options = json.loads(description)
    if "folder" not in options:
        scenario = grid13(**options)
        return Case(scenario.problem, scenario.true_demand, scenario.true_links)
    folder = data_folder() / options["folder"]
    files = (folder / "truth" / name for name in ("demand.csv", "links.csv"))
    return Case(pdode.read_problem(folder), *(pd.read_csv(file) if file.exists() else None for file in files))


def _scores(estimate: pdode.Estimate, case: Case) -> dict[str, float]:
    table = pdode.accuracy(estimate, demand=case.demand, links=case.links)
    scores = {f"{_LEVELS[level]}_{moment}": table.at[level, moment] for level in table.index for moment in table}
    counted = estimate.links.dropna(subset="observed_mean")
    scores["geh_under_5"] = (geh(counted["mean"], counted["observed_mean"], case.problem.grid.interval) < 5).mean()
    return scores


def _short(value: Any) -> float | None:
    return None if value is None or not math.isfinite(value) else float(f"{value:.6g}")
