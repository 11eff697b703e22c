"""Putting a new file or folder in the place of an old one, so that no failure leaves half of either.

The new one is made as ``new`` in a hidden work folder beside its target. A file then takes one rename. A folder takes
two, and between them the earlier one is ``old`` in the work folder, from where it is put back after a kill.
"""

import glob
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pdode_pyro.errors import InputError
from pdode_pyro.io.outputs.lock import explained, locked

_PARTS = {"new", "old", "lock"}  # all that a work folder of this or an earlier version holds


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a place at which to make a file or folder. It takes the place of ``path`` if the block ends well."""
    with explained(path), locked(path):
        target = path.resolve()
        recover(target)
        work = Path(tempfile.mkdtemp(prefix=f".{target.name}.pdode-", dir=target.parent))
        new = work / "new"
        try:
            yield new
            for written in (new, *new.rglob("*")):
                flush(written)
            if new.is_dir() and target.exists():
                target.rename(work / "old")
            new.replace(target)
            with suppress(OSError):  # the swap is done, so this is no failure to write
                flush(target.parent)
        finally:
            _settle(work, target)


def recover(target: Path) -> None:
    """Undo what killed writers of ``target`` left half done. A writer that is still alive holds the lock."""
    for work in target.parent.glob(f".{glob.escape(target.name)}.pdode-????????"):
        with suppress(InputError, OSError), locked(target):
            if not work.is_symlink() and {part.name for part in work.iterdir()} <= _PARTS:
                _settle(work, target)


def _settle(work: Path, target: Path) -> None:
    """Remove a work folder, after putting back any earlier output that nothing has replaced."""
    with suppress(OSError):  # if something else has taken the target's place, the only copy stays here
        if (work / "old").exists() and (work / "new").exists():
            (work / "old").rename(target)
        shutil.rmtree(work)


def flush(path: Path) -> None:
    """Wait until a file, or the list of a folder's entries, is on the disk."""
    if path.is_symlink() or not (path.is_file() or path.is_dir()):
        return
    # Not every system can flush a folder, and a user's own file may be closed to us.
    with suppress(OSError if path.is_dir() else PermissionError):
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
