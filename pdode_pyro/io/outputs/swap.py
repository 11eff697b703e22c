"""Putting a new file or folder in the place of an old one, so that no failure leaves half of either.

The new one is made as ``new`` in a hidden work folder beside its target, and the writer holds a lock there while it
lives. Where two folders cannot be exchanged in one step, the earlier one passes through ``old``.
"""

import ctypes
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PARTS = {"new", "old", "lock", "locking"}
_STALE_AFTER = 86400  # seconds; for a work folder with no lock to show whether its writer lives
_AT_FDCWD, _EXCHANGE = -100, 2


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Give a path at which to make a file or folder. It takes the place of ``target`` if the block ends well."""
    target.parent.mkdir(parents=True, exist_ok=True)
    recover(target)
    for stale in filter(_abandoned, _work_folders(target)):
        _discard(stale)
    work = Path(tempfile.mkdtemp(prefix=_prefix(target), dir=target.parent))
    lock, new = None, work / "new"
    try:
        lock = _hold(work)
        yield new
        _flush_tree(new)
        if not (new.is_dir() and target.exists()):
            new.replace(target)
        elif not _exchange(new, target):
            target.rename(work / "old")
            new.rename(target)
        with suppress(OSError):  # the swap is done, so this is no failure to write
            _flush(target.parent)
    finally:
        _put_back(work, target)
        if lock is not None:
            os.close(lock)
        _discard(work)


def recover(target: Path) -> None:
    """Put back a folder that a killed writer had moved aside. A writer that is still alive is left to finish."""
    for work in _work_folders(target):
        if not _locked(work):
            _put_back(work, target)


def _prefix(target: Path) -> str:
    return f".{target.name}.pdode-"


def _work_folders(target: Path) -> list[Path]:
    name, found = re.compile(re.escape(_prefix(target)) + r"\w{8}"), []
    with suppress(OSError):
        for work in target.parent.iterdir():
            with suppress(OSError):
                if name.fullmatch(work.name) and not work.is_symlink() and {p.name for p in work.iterdir()} <= _PARTS:
                    found.append(work)
    return found


def _halfway(work: Path) -> bool:
    """Whether ``old`` is the only whole copy of what was there."""
    return (work / "old").exists() and (work / "new").exists()


def _put_back(work: Path, target: Path) -> None:
    with suppress(OSError):  # the rename fails if anything but an empty folder has taken the place
        if _halfway(work):
            (work / "old").rename(target)


def _discard(work: Path) -> None:
    """The lock goes last, so that a kill in here leaves a folder that the next writer still knows as stale."""
    with suppress(OSError):
        if not _halfway(work):
            for part in ("old", "new"):
                shutil.rmtree(work / part, ignore_errors=True)
            shutil.rmtree(work, ignore_errors=True)


def _take(descriptor: int) -> bool | None:
    """Lock an open file until it is closed. False if another has the lock, and None if the system has no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


def _hold(work: Path) -> int:
    """The descriptor of the lock, which gets its name only once it is held."""
    descriptor = os.open(work / "locking", os.O_CREAT | os.O_RDWR, 0o600)
    if _take(descriptor):
        (work / "locking").rename(work / "lock")
    return descriptor


def _locked(work: Path) -> bool | None:
    """Whether the writer is alive; None if no lock shows it."""
    try:
        with (work / "lock").open("r+b") as file:
            taken = _take(file.fileno())
    except OSError:
        return None
    return None if taken is None else not taken


def _abandoned(work: Path) -> bool:
    if (locked := _locked(work)) is not None:
        return not locked
    try:
        return time.time() - work.stat().st_mtime > _STALE_AFTER
    except OSError:
        return False


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, if the system and its file system can."""
    one, other = os.fsencode(first), os.fsencode(second)
    with suppress(AttributeError, OSError):
        if sys.platform == "linux":
            return bool(ctypes.CDLL(None).renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _EXCHANGE) == 0)
        if sys.platform == "darwin":
            return bool(ctypes.CDLL(None).renamex_np(one, other, _EXCHANGE) == 0)
    return False


def _flush_tree(path: Path) -> None:
    if path.is_symlink():
        return
    if path.is_dir():
        for entry in path.iterdir():
            _flush_tree(entry)
        with suppress(OSError):  # not every system can flush a folder
            _flush(path)
    elif path.is_file():
        with suppress(PermissionError):  # a user's own file, which was not written here
            _flush(path)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
