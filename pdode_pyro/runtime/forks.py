"""Work that is mostly Python, in forked copies of this process. Threads would only contend for its lock.

A fork copies no thread but the caller's, so it is safe only in a process whose other threads are known. The command
allows it, and a library call does not.
"""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import NoReturn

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
    answer, entry = os.pipe()
    with os.fdopen(answer, "rb") as pipe:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # of threads: the progress bar's, and idle ones
                process = os.fork()
        except OSError:  # no memory for it
            process = None
        if process == 0:
            pipe.close()
            _answer(work, constants, entry)
        os.close(entry)

        def outcome() -> list[Result]:
            size, packed = int.from_bytes(pipe.read(8)), pipe.read()
            return [unpack(packed, constants)] if len(packed) == size > 0 else []

        try:
            yield outcome
        finally:
            if process:
                with suppress(ProcessLookupError, ChildProcessError):  # where the system collects ended processes
                    os.kill(process, signal.SIGKILL)
                    os.waitpid(process, 0)


def _answer(work: Callable[[], object], constants: Sequence[object], entry: int) -> NoReturn:
    try:
        sys.stdout = sys.stderr = os.fdopen(2, "w", 1, closefd=False)  # the progress bar may have held their locks
        packed = pack(work(), constants)
        with os.fdopen(entry, "wb") as pipe:
            pipe.writelines([len(packed).to_bytes(8), packed])
    finally:
        os._exit(0)
