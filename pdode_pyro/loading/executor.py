"""Days loaded side by side."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.protocol import Loader, Loading
from pdode_pyro.runtime.executor import Executor


def _load_part(loader: Loader, part: tuple[Any, ...]) -> Loading:
    return loader.load(*part)


@dataclass(frozen=True, eq=False)
class ParallelLoader:
    """Any loader, with its days spread over an executor."""

    loader: Loader
    executor: Executor

    def load(self, path_flows: Floats, days: Ints | None = None, *by_day: Floats) -> Loading:
        """``by_day`` are further arguments of the loader, each with a row for each day."""
        days = np.arange(len(path_flows)) if days is None else days
        n = min(self.executor.workers, len(days))
        work = list(zip(*(np.array_split(x, n) for x in (path_flows, days, *by_day)), strict=True))
        return Loading.joined(self.executor.map(partial(_load_part, self.loader), work, [self.loader]))

    def assignment_ratios(self, path_flows: Floats, links: Ints, day: int = 0) -> sparse.csc_array:
        return self.loader.assignment_ratios(path_flows, links, day)
