"""Outputs that appear whole or not at all, and replace nothing but their own kind."""

import filecmp
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pdode_pyro.errors import InputError
from pdode_pyro.io.outputs.swap import recover, replacing


@dataclass(frozen=True)
class FolderKind:
    """A kind of folder that the package writes.

    Attributes:
        name: what messages call it.
        entries: the names in it that belong to the package. Anything else is the user's, and is kept.
        recognise: whether an existing folder is of this kind. It raises for one that must not be replaced.
    """

    name: str
    entries: frozenset[str]
    recognise: Callable[[Path], bool]

    def check_destination(self, path: Path) -> None:
        """Refuse a path unless it is new, an empty folder or a folder of this kind, and can be written."""
        with _explained(path):
            target = path.resolve()
            recover(target)
            if Path.cwd().is_relative_to(target):
                raise InputError(f"{path} is or holds the working folder, which cannot be replaced. Name a new folder.")
            if target.exists() and not (target.is_dir() and (not any(target.iterdir()) or self.recognise(path))):
                raise InputError(f"{path} exists and is not {self.name}, so it was left alone. Name a new folder.")
            if os.path.ismount(target):
                raise InputError(f"{path} is a mount point, which cannot be replaced. Name a folder inside it.")
            parent = next(folder for folder in target.parents if folder.exists())
            for folder in (parent, target) if target.exists() else (parent,):
                if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
                    raise InputError(f"Cannot write {path}: {folder} is not a folder you can write to. Name another.")

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        """Give an empty folder to fill, which takes the place of ``path`` if the block ends without error."""
        self.check_destination(path)
        target = path.resolve()
        with _explained(path), replacing(target) as new:
            new.mkdir()
            yield new
            self.check_destination(path)  # something else may have been put there since
            if target.exists():
                _keep(target, new, self.owned(target), "")

    def owned(self, folder: Path) -> Callable[[str], bool]:
        """A test of whether a relative path in an existing folder belongs to the package."""
        return self.entries.__contains__


def write_file(path: Path, content: bytes) -> None:
    """Write one file, whole or not at all."""
    with _explained(path), replacing(path.resolve()) as new:
        new.write_bytes(content)


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Give a place to write one file, which becomes ``path`` if the block ends without error. Nothing is replaced."""
    if path.exists():
        raise InputError(f"{path} exists, so it was left alone. Name a new file.")
    with _explained(path), replacing(path.resolve()) as new:
        yield new


def refuse_newer(path: Path, what: str, found: object, known: int) -> None:
    """Raise if ``path`` states a format version, ``found``, that is past the one this package knows."""
    if isinstance(found, int) and found > known:
        raise InputError(
            f"{path} has {what} format {found}, and this version of pdode-pyro knows formats up to {known}, so it "
            "neither reads nor replaces it. Upgrade pdode-pyro, or name another folder."
        )


def _keep(source: Path, new: Path, owned: Callable[[str], bool], prefix: str) -> None:
    """Give ``new`` whatever the user put in ``source``. Files are linked where possible, which takes no space."""
    entries = list(source.iterdir())
    for entry in entries:
        if owned(prefix + entry.name):
            continue
        kept = new / entry.name
        if entry.is_dir() and not entry.is_symlink() and not kept.is_file():
            _keep(entry, kept, owned, f"{prefix}{entry.name}/")
        elif not kept.exists():
            new.mkdir(parents=True, exist_ok=True)
            try:
                os.link(entry, kept, follow_symlinks=False)
            except (OSError, NotImplementedError):
                shutil.copy2(entry, kept, follow_symlinks=False)
        elif not filecmp.cmp(entry, kept, shallow=False):
            raise InputError(f"{entry} was not written by pdode and would be replaced. Move it, or name a new folder.")
    if not entries:
        new.mkdir(parents=True, exist_ok=True)
    if new.exists():
        shutil.copymode(source, new)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Nothing there was changed. Make room or get access, or "
            "name another place."
        ) from error
