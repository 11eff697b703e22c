import itertools
import os
import signal
import stat
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from pdode_pyro.errors import InputError
from pdode_pyro.io.outputs import swap
from pdode_pyro.io.outputs.staging import FolderKind

KIND = FolderKind("ours", "a", lambda folder, _: {"a", "b"} if (folder / "a").exists() else None)
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and file locks")


def write(path, text):
    with KIND.writing(path) as folder:
        for name in "ab":
            (folder / name).write_text(text)


def read(path):
    return {file.name: file.read_text() for file in path.iterdir()}


def killed_at(step, path):
    """Write in a child that is killed just before its ``step``-th change to the disk. False if it got to the end."""
    if (child := os.fork()) == 0:
        steps = itertools.count()

        def count(event, _):
            changes = event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link")
            if changes and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            sys.addaudithook(count)
            write(path, "new")
        finally:
            os._exit(0)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


@posix
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_kill_at_any_step_leaves_one_whole_version(tmp_path):
    out, seen = tmp_path / "out", set()
    for step in itertools.count():
        write(out, "old")
        assert list(tmp_path.iterdir()) == [out]
        (out / "notes").write_text("mine")
        if not killed_at(step, out):
            break
        swap.recover(out)
        seen.add(version := (out / "a").read_text())
        assert read(out) == {"a": version, "b": version, "notes": "mine"}
    assert seen == {"old", "new"}


@posix
def test_the_work_of_a_live_writer_and_the_users_lookalike_are_left_alone(tmp_path):
    (mine := tmp_path / ".out.pdode-12345678").mkdir()
    (mine / "lock").touch()
    (mine / "thesis").touch()
    with KIND.writing(tmp_path / "out") as folder:
        (folder / "a").write_text("slow")
        with ThreadPoolExecutor(1) as other:
            other.submit(swap.recover, tmp_path / "out").result()
            with pytest.raises(InputError, match="in use by another run"):
                other.submit(write, tmp_path / "out", "quick").result()
    assert read(tmp_path / "out") == {"a": "slow"}
    assert (mine / "thesis").exists()


def test_a_folder_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(InputError, match="is not ours"), KIND.writing(tmp_path / "out"):
        (tmp_path / "out").mkdir()
        (tmp_path / "out" / "b").write_text("mine")
    assert read(tmp_path / "out") == {"b": "mine"}


def test_files_are_on_disk_before_they_take_their_place(tmp_path, monkeypatch):
    flushed = set()

    def fsync(descriptor):
        if stat.S_ISREG((status := os.fstat(descriptor)).st_mode) and not (tmp_path / "out").exists():
            flushed.add(status.st_ino)

    monkeypatch.setattr(os, "fsync", fsync)
    write(tmp_path / "out", "new")
    assert flushed == {file.stat().st_ino for file in (tmp_path / "out").iterdir()}
