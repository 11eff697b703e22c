"""The command line that every study has."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from study.jobs import METHODS, Job, Rows
from study.runner import run_jobs
from study.store import Store
from study.tables import tables

RESULTS = Path(__file__).resolve().parents[1] / "results"


def parser(description: str | None, methods: Sequence[str] = (), seeds: str = "0-9") -> argparse.ArgumentParser:
    """``methods`` is the default of --methods, which a study without any does not have."""
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--seeds", type=_seeds, default=seeds, help=f"such as 0-4 or 0,3,7 (default {seeds})")
    if methods:
        default = ",".join(methods)
        made.add_argument("--methods", type=_methods, default=default, help=f"(default {default})")
    made.add_argument("--workers", type=_workers, default=1, help="processes, each on one core (default 1)")
    made.add_argument("--results", type=Path, default=RESULTS, help="folder of the stored fits")
    either = made.add_mutually_exclusive_group()
    either.add_argument("--fresh", action="store_true", help="redo this study's stored fits")
    either.add_argument("--table-only", action="store_true", help="fit nothing; print what is stored")
    return made


def stored_fits(options: argparse.Namespace, jobs: list[Job]) -> Store:
    """The store, once the jobs that the options ask for have run."""
    store = Store(options.results)
    if options.fresh:
        store.forget(jobs)
    if not options.table_only:
        run_jobs(jobs, store, options.workers)
    return store


def run_study(options: argparse.Namespace, sections: dict[str, Rows], *, by: str = "Seed") -> Store:
    """Fit what is missing, and print the tables of each section."""
    store = stored_fits(options, [job for rows in sections.values() for row in rows.values() for job in row.values()])
    for title, rows in sections.items():
        print(tables(title, rows, store, by=by))
    return store


def _seeds(text: str) -> list[int]:
    spans = [re.fullmatch(r"(\d+)(?:-(\d+))?", part.strip()) for part in text.split(",")]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) if span else range(0) for span in spans]
    if not all(ranges):
        raise argparse.ArgumentTypeError(f'"{text}" is not a list of seeds. Write 0-9 or 0,3,7.')
    return sorted({seed for span in ranges for seed in span})


def _methods(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if unknown := [name for name in names if name not in METHODS]:
        raise argparse.ArgumentTypeError(f'"{unknown[0]}" is not a method. Choose from {", ".join(METHODS)}.')
    return names


def _workers(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f'"{text}" is not a number of processes. Give 1 or more.')
    return int(text)
