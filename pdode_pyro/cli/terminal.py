"""Progress, warnings and errors. They go to standard error, and summaries to standard output."""

import _thread
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import wraps
from typing import ParamSpec

import typer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from pdode_pyro.errors import InputError
from pdode_pyro.network.settings import Settings

_P = ParamSpec("_P")
_SHOWS_A_PACE = 0.02  # of the work

# Messages quote the user's ids and paths, so nothing in them is markup, and no line is broken.
out = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
err = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)


def explaining_errors(command: Callable[_P, None]) -> Callable[_P, None]:
    """Turn an InputError into one message and exit status 1, and Ctrl-C into one word and 130."""

    @wraps(command)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> None:
        try:
            command(*args, **kwargs)
        except InputError as error:
            err.print(Text.assemble(("Error: ", "bold red"), str(error)))
            raise typer.Exit(1) from None
        except BaseException as error:
            if not _from_interrupt(error):
                raise
            err.print("Interrupted.")
            raise typer.Exit(130) from None

    return run


def _from_interrupt(error: BaseException | None) -> bool:
    """Compiled code and imports may report a Ctrl-C as the cause of some other error."""
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _from_interrupt(error.__cause__ or error.__context__)
    )


def keep_interrupts() -> None:
    """Raise again a Ctrl-C that lands in a finaliser or a callback, where Python would print it and carry on."""
    usual = sys.unraisablehook

    def hook(unraisable: "sys.UnraisableHookArgs") -> None:
        if isinstance(unraisable.exc_value, KeyboardInterrupt):
            threading.Timer(0.05, _thread.interrupt_main).start()
        else:
            usual(unraisable)

    sys.unraisablehook = hook


@contextmanager
def working(first_step: str) -> Iterator[Callable[[str], None]]:
    """Give a function that reports the current step: on one live line in a terminal, a line each in a log."""
    timed = _with_time_left(time.monotonic)
    if not err.is_terminal:
        err.print(first_step)
        yield lambda step: err.print(timed(step))
        return
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=err, transient=True, refresh_per_second=4) as progress:
        task = progress.add_task(first_step, total=None)
        yield lambda step: progress.update(task, description=timed(step))


def _with_time_left(clock: Callable[[], float]) -> Callable[[str], str]:
    """Adds the share that is done, and the time left at the pace since the first share, which leaves out any set-up."""
    first: list[tuple[float, float]] = []

    def timed(step: str) -> str:
        if not (share := getattr(step, "share", 0.0)):
            return str(step)
        if not first or share < first[0][1]:
            first[:] = [(clock(), share)]
        ((began, before),) = first
        if share - before < _SHOWS_A_PACE:
            return f"{step} [{share:.0%}]"
        left = (clock() - began) * (1 - share) / (share - before)
        return f"{step} [{share:.0%}, about {f'{left:.0f} s' if left < 90 else f'{left / 60:.0f} min'} left]"

    return timed


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        err.print(Text.assemble(("Warning: ", "bold yellow"), _with_flags(message)))


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Print the warnings that the block gives a caller in Python, as the command's own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", category=UserWarning, module="pdode_pyro")
        yield
    warn(str(warning.message) for warning in caught)


def _with_flags(message: str) -> str:
    """Advice names a setting as `learning_rate`. Here it is --learning-rate."""
    flags = {field.name: "--" + field.name.removeprefix("use_").replace("_", "-") for field in fields(Settings)}
    return re.sub(r"`(\w+)`", lambda found: flags.get(found[1], found[0]), message)
