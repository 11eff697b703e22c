"""The cache of compiled code follows every source that goes into it."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from pdode_pyro import compiled

PACKAGE = Path(compiled.__file__).parent
CALLER = """
from compiled import compiled
from loading.callee import callee

@compiled()
def caller():
    return callee()
"""
CALLEE = """
from compiled import inner

@inner()
def callee():
    return {}
"""


def test_a_change_in_a_called_function_is_seen_and_no_change_is_not_compiled_again(tmp_path):
    def value_and_cache_hits(value):
        (tmp_path / "loading" / "callee.py").write_text(CALLEE.format(value))
        script = "from loading.caller import caller; print(caller(), caller.stats.cache_hits.total())"
        command = [sys.executable, "-c", script]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.split()

    shutil.copy(PACKAGE / "compiled.py", tmp_path)
    (tmp_path / "loading").mkdir()
    (tmp_path / "loading" / "caller.py").write_text(CALLER)
    assert [value_and_cache_hits(value) for value in (1, 20, 20)] == [["1", "0"], ["20", "0"], ["20", "1"]]


def test_all_compiled_code_is_among_the_sources_of_the_digest():
    uses_numba = re.compile(r"^(from|import) (numba|pdode_pyro\.compiled)", re.M)
    files = {file for file in PACKAGE.rglob("*.py") if uses_numba.search(file.read_text("utf-8"))}
    assert files <= {file for pattern in compiled.SOURCES for file in PACKAGE.glob(pattern)}
