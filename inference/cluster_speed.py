"""One large fit on a Dask cluster of one worker and of two, stage by stage. Needs the `dask` extra.

Each worker is a process with one thread, on this machine. The time in brackets is spent waiting for the workers, and is
all that more of them could shorten.
"""

import argparse
import sys
import time
from collections import Counter
from itertools import pairwise
from unittest.mock import patch

from distributed import Nanny, Scheduler, SpecCluster
from study.jobs import data_folder
from study.tables import markdown

import pdode_pyro as pdode
from pdode_pyro.cli.process import tune
from pdode_pyro.runtime.cluster import Cluster

# Each line of progress ends the work that it reports, but for these, which begin it.
BEGINNINGS = {"Leaving": "Cross-validation", "Drawing": "Draws", "Loading": "All links"}
STAGES = ["Starts", "Outer loop", *BEGINNINGS.values()]
# Dask serves HTTP even without a dashboard, and by default on every interface.
LOOPBACK = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}


def stage_seconds(problem: pdode.Problem, workers: int, iterations: int | None) -> tuple[Counter[str], Counter[str]]:
    """By stage: in all, and on the workers."""
    lines: list[tuple[float, float, str]] = []
    waits, shared_map = [0.0], Cluster.map

    def timed_map(*arguments):
        began, results = time.perf_counter(), shared_map(*arguments)
        waits.append(time.perf_counter() - began)
        return results

    def note(line: str) -> None:
        lines.append((time.perf_counter(), sum(waits), line))
        print(f"{lines[-1][0] - lines[0][0]:.0f} s ({sum(waits):.0f}): {line}", file=sys.stderr)

    worker = {"cls": Nanny, "options": LOOPBACK | {"nthreads": 1, "memory_limit": 0, "preload": [tune.__module__]}}
    with (
        SpecCluster(dict.fromkeys(range(workers), worker), {"cls": Scheduler, "options": LOOPBACK}) as cluster,
        patch.object(Cluster, "map", timed_map),
    ):
        note("Fitting the mean counts")
        pdode.fit(problem, scheduler=cluster.scheduler_address, iterations=iterations, progress=note)
        note("")
    seconds, shared = Counter[str](), Counter[str]()
    for (began, waited, before), (ended, has_waited, line) in pairwise(lines):
        stage = BEGINNINGS.get(before.split()[0]) or ("Starts" if "mean counts" in line else "Outer loop")
        for name in (stage, "In all"):
            seconds[name] += ended - began
            shared[name] += has_waited - waited
    return seconds, shared


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--case", default="sr41")
    command.add_argument("--iterations", type=int, help="the most outer iterations")
    given = command.parse_args()
    tune()
    problem, rows, columns = pdode.read_problem(data_folder() / given.case), [], [*STAGES, "In all"]
    for workers in (1, 2):
        seconds, shared = stage_seconds(problem, workers, given.iterations)
        rows.append([str(workers), *(f"{seconds[stage]:.0f} ({shared[stage]:.0f})" for stage in columns)])
    print(markdown(["Workers", *columns], rows))


if __name__ == "__main__":
    main()
