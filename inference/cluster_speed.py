"""One large fit on a Dask cluster of one worker and of two, stage by stage. Needs the `dask` extra.

Each worker is a process with one thread, on this machine.
"""

import argparse
import time
from collections import Counter
from itertools import pairwise

from distributed import Nanny, Scheduler, SpecCluster
from study.jobs import data_folder
from study.tables import markdown

import pdode_pyro as pdode

# Each line of progress ends the work that it reports, but for these, which begin it.
BEGINNINGS = {"Leaving": "Cross-validation", "Drawing": "Draws", "Loading": "All links"}
STAGES = ["Starts", "Outer loop", *BEGINNINGS.values()]
# Dask serves HTTP even without a dashboard, and by default on every interface.
LOOPBACK = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}


def stage_seconds(problem: pdode.Problem, workers: int, iterations: int | None) -> dict[str, float]:
    lines: list[tuple[float, str]] = []
    worker = {"cls": Nanny, "options": LOOPBACK | {"nthreads": 1, "memory_limit": 0}}
    with SpecCluster(dict.fromkeys(range(workers), worker), {"cls": Scheduler, "options": LOOPBACK}) as cluster:
        lines.append((time.perf_counter(), "Fitting the mean counts"))
        pdode.fit(
            problem,
            scheduler=cluster.scheduler_address,
            iterations=iterations,
            progress=lambda line: lines.append((time.perf_counter(), line)),
        )
        lines.append((time.perf_counter(), ""))
    seconds: Counter[str] = Counter()
    for (began, before), (ended, line) in pairwise(lines):
        stage = BEGINNINGS.get(before.split()[0]) or ("Starts" if "mean counts" in line else "Outer loop")
        seconds[stage] += ended - began
    return seconds


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--case", default="sr41")
    command.add_argument("--iterations", type=int, help="the most outer iterations")
    given = command.parse_args()
    problem, rows = pdode.read_problem(data_folder() / given.case), []
    for workers in (1, 2):
        seconds = stage_seconds(problem, workers, given.iterations)
        rows.append([str(workers), *(f"{seconds[stage]:.0f}" for stage in STAGES), f"{sum(seconds.values()):.0f}"])
    print(markdown(["Workers", *STAGES, "In all"], rows))


if __name__ == "__main__":
    main()
