"""Where independent pieces of work run."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Protocol, TypeVar

from pdode_pyro.runtime.machine import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_IN_POOL = ContextVar("in_pool", default=False)


class Executor(Protocol):
    """Runs a function on each item. Results come in order and do not depend on where they were computed."""

    @property
    def workers(self) -> int:
        """How many items can run at once."""

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], constants: Sequence[object] = ()
    ) -> list[Result]:
        """The function must have no side effects, since it may run in another process, and more than once.

        Args:
            constants: large objects inside the function, the items or the results, which never change. Each is sent
                to a worker once for all calls, and a result refers to the caller's own object and not to a copy.
        """


class Threads:
    """One thread per core. The compiled loader releases the interpreter lock, so its days run side by side.

    Work that is already on one of the threads stays on it, since the other cores are taken.
    """

    def __init__(self, workers: int | None = None) -> None:
        self._workers = workers or usable_cores()

    @property
    def workers(self) -> int:
        return 1 if _IN_POOL.get() else self._workers

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], constants: Sequence[object] = ()
    ) -> list[Result]:
        if (threads := min(self.workers, len(items))) <= 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(threads, initializer=stay_on_this_thread) as pool:
            return list(pool.map(function, items))


def together(one: Callable[[], Item], other: Callable[[], Result], *, worthwhile: bool) -> tuple[Item, Result]:
    """Two unlike pieces of work at once. Each may use all cores, and so fills the gaps in the other."""
    if not worthwhile or Threads().workers == 1:
        return one(), other()
    with ThreadPoolExecutor(1) as pool:
        later = pool.submit(other)
        return one(), later.result()


def stay_on_this_thread() -> None:
    """For a thread that is one of many workers."""
    _IN_POOL.set(True)
