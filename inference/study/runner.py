"""Run the jobs that a store lacks, in single-threaded processes."""

import multiprocessing
import os
import signal
import subprocess
import sys
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing.queues import SimpleQueue
from pathlib import Path

from study.jobs import Job
from study.store import Record, Store

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def run_jobs(jobs: Iterable[Job], store: Store, workers: int) -> None:
    """Each record is stored as its job ends. Jobs of one case run in a row, since a worker keeps its last case."""
    wanted = {job.key: job for job in jobs}
    missing = [job for _, job in sorted(wanted.items()) if store.get(job) is None]
    print(f"{len(wanted)} fits, of which {len(missing)} to run", file=sys.stderr)
    if not missing:
        return
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    context, version = multiprocessing.get_context("spawn"), _version()
    turns: SimpleQueue[int] = context.SimpleQueue()
    for turn in range(workers):
        turns.put(turn)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ProcessPoolExecutor(workers, context, _start_worker, (turns,)) as pool:
        try:
            running = {pool.submit(_run, job): job for job in missing}
            for done, future in enumerate(as_completed(running), start=1):
                record = future.result() | {"commit": version}
                store.add(record)
                outcome = record.get("error") or ("converged" if record["converged"] else "not converged")
                print(f"[{done}/{len(missing)}] {running[future]}: {outcome}", file=sys.stderr)
        except BaseException as error:
            for worker in multiprocessing.active_children():
                worker.terminate()
            if isinstance(error, KeyboardInterrupt):
                raise SystemExit("Stopped. Finished fits are stored; run again without --fresh to go on.") from None
            raise


def _start_worker(turns: "SimpleQueue[int]") -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[turns.get() % len(cores)]})


def _run(job: Job) -> Record:
    from study.fitting import run_job  # only now, so that the numerical libraries see one core

    return run_job(job)


def _version() -> str | None:
    """The commit that is checked out, with a + if the package differs from it. None outside a repository."""

    def git(*arguments: str) -> str:
        root = Path(__file__).resolve().parents[2]
        return subprocess.check_output(["git", *arguments], cwd=root, text=True, stderr=subprocess.DEVNULL).strip()

    try:
        return git("rev-parse", "--short", "HEAD") + "+" * bool(git("diff", "--name-only", "HEAD", "--", "pdode_pyro"))
    except (OSError, subprocess.CalledProcessError):
        return None
