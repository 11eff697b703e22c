"""One writer at a time for each output."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pdode_pyro.errors import InputError


def lock_file(target: Path) -> Path:
    """The hidden file beside an output, on which its writer holds the lock."""
    return target.parent / f".{target.name}.pdode-lock"


@contextmanager
def locked(path: Path, name: Path | None = None) -> Iterator[None]:
    """Keep other processes and threads from writing ``path``. The thread that holds the lock may take it again.

    The system releases the lock when its process ends, so the hidden file that a killed writer leaves stops nobody.

    Args:
        name: what the refusal names, in place of ``path``.
    """
    lock = FileLock(lock_file(path.resolve()), blocking=False, is_singleton=True)
    with explained(name or path):
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{name or path} is in use by another run of pdode. Wait for that run to end, or name another place."
            ) from None
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            with suppress(OSError):  # Windows cannot remove an open file
                Path(lock.lock_file).unlink()
        lock.release()


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Raise the user's version of any error of the system in writing ``path``."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Nothing there was changed. Make room or get access, or "
            "name another place."
        ) from error
