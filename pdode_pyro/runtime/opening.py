"""Choosing between this machine's threads and a cluster."""

from contextlib import AbstractContextManager, nullcontext

from pdode_pyro.errors import InputError
from pdode_pyro.runtime.executor import Executor, Threads


def open_executor(scheduler: str | None) -> AbstractContextManager[Executor]:
    """This machine's cores, or the workers of the Dask scheduler at an address."""
    if scheduler is None:
        return nullcontext(Threads())
    if not scheduler.strip():
        raise InputError("The address of the scheduler is empty. Give one such as tcp://HOST:8786, or leave it out.")
    try:
        from pdode_pyro.runtime.cluster import connect
    except ImportError as error:
        raise InputError(
            "A scheduler needs Dask, which is not installed. Install it with: pip install 'pdode-pyro[dask]'"
        ) from error
    return connect(scheduler)
