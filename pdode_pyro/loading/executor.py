"""Where independent pieces of work run."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.protocol import Loader, Loading

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    """Runs a function on each item. Results come in order and do not depend on where they were computed."""

    @property
    def workers(self) -> int: ...

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]: ...


class Threads:
    """One thread per core. The compiled loader releases the interpreter lock, so its days run side by side."""

    def __init__(self, workers: int | None = None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.workers = workers or cores or 1

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if min(self.workers, len(items)) <= 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(min(self.workers, len(items))) as pool:
            return list(pool.map(function, items))


def _load_part(loader: Loader, part: tuple[Floats, Ints]) -> Loading:
    return loader.load(*part)


@dataclass(frozen=True, eq=False)
class ParallelLoader:
    """Any loader, with its days spread over an executor."""

    loader: Loader
    executor: Executor

    def load(self, path_flows: Floats, days: Ints | None = None) -> Loading:
        days = np.arange(len(path_flows)) if days is None else days
        n = min(self.executor.workers, len(days))
        work = list(zip(np.array_split(path_flows, n), np.array_split(days, n), strict=True))
        parts = self.executor.map(partial(_load_part, self.loader), work)
        return Loading(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Loading)))

    def assignment_ratios(self, path_flows: Floats, links: Ints, day: int = 0) -> sparse.csc_array:
        return self.loader.assignment_ratios(path_flows, links, day)
