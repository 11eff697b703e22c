"""Output folders that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pdode_pyro.errors import InputError


@dataclass(frozen=True)
class FolderKind:
    """A kind of folder that the package writes.

    Attributes:
        name: what messages call it.
        entries: the names in it that belong to the package. Anything else is the user's, and is kept.
        recognise: whether an existing folder is of this kind.
    """

    name: str
    entries: frozenset[str]
    recognise: Callable[[Path], bool]

    def check_destination(self, path: Path) -> None:
        """Refuse a path unless it is new, an empty folder or a folder of this kind, and can be written."""
        target = path.resolve()
        with _explained(path):
            if Path.cwd().is_relative_to(target):
                raise InputError(f"{path} is or holds the working folder, which cannot be replaced. Name a new folder.")
            if target.exists() and not (target.is_dir() and (not any(target.iterdir()) or self.recognise(target))):
                raise InputError(f"{path} exists and is not {self.name}, so it was left alone. Name a new folder.")
            parent = next(folder for folder in target.parents if folder.exists())
            if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
                raise InputError(f"Cannot write {path}: {parent} is not a folder you can write to. Name another.")

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        """Give an empty folder to fill, which takes the place of ``path`` if the block ends without error."""
        self.check_destination(path)
        target = path.resolve()
        with _explained(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            work = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
            new, old = work / "new", work / "old"
            try:
                new.mkdir()
                yield new
                if target.exists():
                    self._keep_user_entries(target, new)
                    target.rename(old)
                new.rename(target)
            finally:
                if old.exists() and not target.exists():
                    old.rename(target)
                shutil.rmtree(work, ignore_errors=True)

    def _keep_user_entries(self, source: Path, new: Path) -> None:
        shutil.copytree(
            source,
            new,
            symlinks=True,
            dirs_exist_ok=True,
            ignore=lambda folder, _: self.entries if Path(folder) == source else (),
        )


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Nothing there was changed.") from error
