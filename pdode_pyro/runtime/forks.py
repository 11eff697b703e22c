"""Work that is mostly Python, in forked copies of this process. Threads would only contend for its lock.

A fork copies no thread but the caller's, so it is safe only in a process whose other threads are known. The command
allows it, and a library call does not.

Each fork is a process of multiprocessing. The workers of a ProcessPoolExecutor would wait for ever after a kill of the
command, and cannot be stopped in the middle of their work.
"""

import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection

from pdode_pyro.runtime.executor import Item, Result, Threads
from pdode_pyro.runtime.packing import pack, unpack

MOST_TICKETS = 256  # each is a byte in a pipe, which any process can take in one piece


@dataclass
class _Permission:
    given: bool = False


_PERMISSION = _Permission()


def allow_forks() -> None:
    """Only Linux's system libraries survive a fork."""
    _PERMISSION.given = sys.platform == "linux"


def can_fork() -> bool:
    return _PERMISSION.given and Threads().workers > 1


@contextmanager
def beside(work: Callable[[], Result], constants: Sequence[object] = ()) -> Iterator[Callable[[], Result]]:
    """Start work without side effects in a fork, and give a function that waits for its result.

    If there can be no fork, or it fails in any way, that function does the work itself, and so raises its error.
    """
    with _forked(work, constants) as outcome:
        yield lambda: (outcome() or [work()])[0]


class Forks:
    """An `Executor` on this process and its forks, each of which takes the next item when it is free."""

    @property
    def workers(self) -> int:
        return Threads().workers if can_fork() else 1

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], constants: Sequence[object] = ()
    ) -> list[Result]:
        found: dict[int, Result] = {}
        if (processes := min(self.workers, len(items))) > 1:
            tickets, entry = os.pipe()
            os.write(entry, bytes(range(min(len(items), MOST_TICKETS))))
            os.close(entry)

            def share() -> dict[int, Result]:
                taken = iter(lambda: os.read(tickets, 1), b"")
                return {k: function(items[k]) for ticket in taken for k in range(ticket[0], len(items), MOST_TICKETS)}

            with ExitStack() as stack:
                stack.callback(os.close, tickets)
                others = [stack.enter_context(_forked(share, constants)) for _ in range(processes - 1)]
                found = share()
                for outcome in others:
                    found.update(*outcome())
        return [found[k] if k in found else function(item) for k, item in enumerate(items)]


@contextmanager
def _forked(work: Callable[[], Result], constants: Sequence[object]) -> Iterator[Callable[[], list[Result]]]:
    """Gives a function that waits for the result, as a list that is empty if there is none. No fork outlives it."""
    if not can_fork():
        yield list
        return
    answer, entry = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=_answer, args=(work, constants, answer, entry))

    def outcome() -> list[Result]:
        try:
            return [unpack(answer.recv_bytes(), constants)]
        except (EOFError, OSError):  # the fork ended without a whole answer
            return []

    try:
        with entry, warnings.catch_warnings(), suppress(OSError):  # there may be no memory for a fork
            warnings.simplefilter("ignore", DeprecationWarning)  # of threads: the progress bar's, and idle ones
            process.start()
        yield outcome
    finally:
        answer.close()
        if process.pid is not None:
            process.kill()
            process.join()


def _answer(work: Callable[[], object], constants: Sequence[object], answer: Connection, entry: Connection) -> None:
    """Do the work in the fork. It reports no error, since the caller then does the work itself."""
    answer.close()
    sys.stdout = sys.stderr = os.fdopen(2, "w", 1, closefd=False)  # the progress bar may have held their locks
    with suppress(BaseException):
        entry.send_bytes(pack(work(), constants))
