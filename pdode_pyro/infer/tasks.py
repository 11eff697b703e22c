"""Whole fits, such as starts and bootstrap replicates, side by side on an executor."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import torch
from threadpoolctl import ThreadpoolController

from pdode_pyro.loading.executor import Executor, Item, Result


def side_by_side(
    executor: Executor, function: Callable[[Item], Result], items: Sequence[Item], constants: Sequence[object]
) -> list[Result]:
    """`Executor.map` with one thread of linear algebra for each item, so that rounding is the same on any worker."""
    with _blas().limit(limits=1):
        return executor.map(partial(_on_one_thread, function), items, constants)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _on_one_thread(function: Callable[[Item], Result], item: Item) -> Result:
    # The limits hold for the whole process, where other items may be running, so they are not lifted here.
    _blas().limit(limits=1)
    torch.set_num_threads(1)
    return function(item)
