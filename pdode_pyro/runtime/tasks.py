"""Whole fits, such as starts and bootstrap replicates, side by side on an executor."""

from collections.abc import Callable, Sequence
from functools import partial

from pdode_pyro.runtime.executor import Executor, Item, Result
from pdode_pyro.runtime.threads import one_thread


def side_by_side(
    executor: Executor, function: Callable[[Item], Result], items: Sequence[Item], constants: Sequence[object]
) -> list[Result]:
    """`Executor.map` with one thread of linear algebra for each item, so that rounding is the same on any worker."""
    return executor.map(partial(_on_one_thread, function), items, constants)


def _on_one_thread(function: Callable[[Item], Result], item: Item) -> Result:
    with one_thread():
        return function(item)
