"""Outputs that appear whole or not at all, and replace only the files that an earlier output recorded as its own."""

import filecmp
import json
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdode_pyro.errors import InputError
from pdode_pyro.io.outputs.lock import explained, locked
from pdode_pyro.io.outputs.swap import recover, replacing


@dataclass(frozen=True)
class FolderKind:
    """A kind of folder that the package writes.

    Attributes:
        name: what messages call it.
        record: the JSON file in it, by which it is recognised.
        own_files: from a folder and the content of its record, the relative paths that the package wrote there, or None
            for another kind. Anything else is the user's, and is kept. It raises for one that must not be replaced.
    """

    name: str
    record: str
    own_files: Callable[[Path, dict[str, Any]], Collection[str] | None]

    def read_record(self, folder: Path) -> dict[str, Any]:
        """The content of a folder's record, which is empty if there is none that can be read."""
        try:
            return dict(json.loads((folder / self.record).read_text(encoding="utf-8-sig")))
        except (OSError, ValueError, TypeError, RecursionError):
            return {}

    @contextmanager
    def reserved(self, path: Path) -> Iterator[None]:
        """Check a destination before long work, and keep other writers from it until the block ends."""
        recover(path.resolve())
        self.check_destination(path)
        with locked(path):
            yield

    def check_destination(self, path: Path, needed: Iterable[str] = ()) -> Collection[str]:
        """Refuse a path unless it is new, an empty folder or a folder of this kind, and can be written.

        Args:
            needed: names that no file of the user's may have there.

        Returns:
            The files there that a new output replaces.
        """
        with explained(path):
            target = path.resolve()
            if Path.cwd().is_relative_to(target):
                raise InputError(f"{path} is or holds the working folder, which cannot be replaced. Name a new folder.")
            vacant = not target.exists() or (target.is_dir() and not any(target.iterdir()))
            own = () if vacant else self.own_files(path, self.read_record(path))
            if own is None:
                raise InputError(f"{path} exists and is not {self.name}, so it was left alone. Name a new folder.")
            if os.path.ismount(target):
                raise InputError(f"{path} is a mount point, which cannot be replaced. Name a folder inside it.")
            parent = next(folder for folder in target.parents if folder.exists())
            for folder in (parent, target) if target.exists() else (parent,):
                if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
                    raise InputError(f"Cannot write {path}: {folder} is not a folder you can write to. Name another.")
            for name in needed:
                if name not in own and os.path.lexists(target / name):
                    raise _in_the_way(path / name)
            return own

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        """Give an empty folder to fill, which takes the place of ``path`` if the block ends without error."""
        with self.reserved(path), replacing(path) as new:
            new.mkdir()
            yield new
            own = self.check_destination(path)  # the user may have put something there meanwhile
            if path.exists():
                _keep(path, new, own, "")


def write_file(path: Path, content: bytes) -> None:
    """Write one file, whole or not at all."""
    with replacing(path) as new:
        new.write_bytes(content)


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Give a place to write one file, which becomes ``path`` if the block ends without error. Nothing is replaced."""
    with replacing(path) as new:
        if path.exists():
            raise InputError(f"{path} exists, so it was left alone. Name a new file.")
        yield new


def refuse_newer(path: Path, what: str, found: object, known: int) -> None:
    """Raise if ``path`` states a format version, ``found``, that is past the one this package knows."""
    if isinstance(found, int) and found > known:
        raise InputError(
            f"{path} has {what} format {found}, and this version of pdode-pyro knows formats up to {known}, so it "
            "neither reads nor replaces it. Upgrade pdode-pyro, or name another folder."
        )


def _keep(source: Path, new: Path, own: Collection[str], prefix: str) -> None:
    """Give ``new`` whatever the user put in ``source``. Files are linked where possible, which takes no space."""
    entries = list(source.iterdir())
    for entry in entries:
        is_folder = entry.is_dir() and not entry.is_symlink()
        if prefix + entry.name in own and not is_folder:
            continue
        kept = new / entry.name
        if is_folder and not kept.is_file():
            _keep(entry, kept, own, f"{prefix}{entry.name}/")
        elif not kept.exists():
            new.mkdir(parents=True, exist_ok=True)
            try:
                os.link(entry, kept, follow_symlinks=False)
            except (OSError, NotImplementedError):
                shutil.copy2(entry, kept, follow_symlinks=False)
        elif not filecmp.cmp(entry, kept, shallow=False):
            raise _in_the_way(entry)
    if not entries:
        new.mkdir(parents=True, exist_ok=True)
    if new.exists():
        shutil.copymode(source, new)


def _in_the_way(entry: Path) -> InputError:
    return InputError(
        f"{entry} is in the way: by the folder's record it was not written by pdode, and the new output needs that "
        "name. Move it, or name a new folder."
    )
