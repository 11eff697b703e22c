"""Limits on the threads of linear algebra. The number of threads changes the rounding, and so the result."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

from pdode_pyro.network.problem import Problem

FEWEST_THREADED_CELLS = 600  # threads only slow smaller matrices down


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Limits:
    """The limits belong to the process, so the first fit to need one sets it and only the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._undo = threading.Lock(), ExitStack()
        self._on_blas = self._on_torch = self._torch_threads = 0

    @contextmanager
    def one_blas_thread(self) -> Iterator[None]:
        with self._lock:
            if not self._on_blas:
                # Only the thread that set OpenBLAS's limit may lift it, and the first fit may not be the last.
                keeper, limit = self._undo.enter_context(ThreadPoolExecutor(1)), ExitStack()
                keeper.submit(lambda: limit.enter_context(_blas().limit(limits=1))).result()
                self._undo.callback(lambda: keeper.submit(limit.close).result())
            self._on_blas += 1
        try:
            with _blas().limit(limits=1):  # some libraries keep a limit for each thread
                yield
        finally:
            with self._lock:
                self._on_blas -= 1
                if not self._on_blas:
                    self._undo.close()

    @contextmanager
    def one_torch_thread(self) -> Iterator[None]:
        """Torch keeps a number for each thread, and gives a new thread the one that was set last."""
        with self._lock:
            own = torch.get_num_threads()
            self._torch_threads = self._torch_threads if self._on_torch else own
            nested = getattr(_HERE, "limited", False)
            self._on_torch, _HERE.limited = self._on_torch + 1, True
            torch.set_num_threads(1)
        try:
            yield
        finally:
            with self._lock:
                self._on_torch, _HERE.limited = self._on_torch - 1, nested
                if not nested:
                    torch.set_num_threads(self._torch_threads)


_HERE, _LIMITS = threading.local(), _Limits()


@contextmanager
def one_thread(*, blas: bool = True) -> Iterator[None]:
    """One thread for torch, which has no large matrices here, and by default for NumPy and SciPy."""
    with _LIMITS.one_torch_thread(), ExitStack() as stack:
        if blas:
            stack.enter_context(_LIMITS.one_blas_thread())
        yield


def suitable_threads(problem: Problem) -> AbstractContextManager[None]:
    """As `one_thread`, but NumPy and SciPy keep their threads where the problem is large enough to gain from them."""
    return one_thread(blas=problem.counts.values[0].size < FEWEST_THREADED_CELLS)
