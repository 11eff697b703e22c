"""The command's forks. Each case runs in a process of its own, since that of the tests has threads."""

import os
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest

import pdode_pyro as pdode
from pdode_pyro.runtime.executor import Threads
from pdode_pyro.runtime.forks import Forks, beside

needs_forks = pytest.mark.skipif(sys.platform != "linux" or Threads().workers < 2, reason="needs Linux and two cores")

PRELUDE = """
import os, signal, time
from pdode_pyro.runtime.forks import Forks, allow_forks, beside
allow_forks()
parent = os.getpid()
def no_fork_is_left():
    try:
        os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        return True
"""


def printed(script):
    done = subprocess.run([sys.executable, "-c", PRELUDE + dedent(script)], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_a_library_call_never_forks():
    with beside(os.getpid) as result:
        assert {result(), *Forks().map(lambda _: os.getpid(), range(3))} == {os.getpid()}


@needs_forks
def test_results_come_in_order_from_several_processes_and_refer_to_the_callers_constants():
    assert (
        printed("""
        table = [0]
        def work(k):
            time.sleep(0.002)
            return k, os.getpid(), table
        numbers, processes, tables = zip(*Forks().map(work, range(600), [table]))
        print(numbers == tuple(range(600)), len(set(processes)) > 1, all(x is table for x in tables), no_fork_is_left())
    """)
        == ["True"] * 4
    )


@needs_forks
def test_the_work_of_a_fork_that_dies_is_done_again():
    assert printed("""
        def work(k):
            time.sleep(0.05)
            return k if os.getpid() == parent else os.kill(os.getpid(), signal.SIGKILL)
        with beside(lambda: work(7)) as result:
            print(*Forks().map(work, range(4)), result())
    """) == ["0", "1", "2", "3", "7"]


@needs_forks
def test_an_error_reaches_the_caller_and_ends_the_forks():
    assert (
        printed("""
        def work(_):
            return 1 / 0 if os.getpid() == parent else time.sleep(600)
        for attempt in (lambda: Forks().map(work, range(100)), lambda: Forks().map(lambda k: 1 / k, [1, 0])):
            try:
                attempt()
            except ZeroDivisionError:
                print(no_fork_is_left())
    """)
        == ["True"] * 2
    )


@needs_forks
def test_the_command_with_its_forks_gives_the_result_of_the_library(assert_same, tmp_path):
    folder, settings = Path(__file__).resolve().parents[2] / "models" / "corridor", {"iterations": 2, "starts": 2}
    flags = [f"--{name}={value}" for name, value in settings.items()]
    command = [Path(sys.executable).with_name("pdode"), "fit", folder, "--out", tmp_path / "command", *flags]
    assert "from 2 starts" in subprocess.run(command, capture_output=True, text=True, check=True).stderr
    pdode.fit(pdode.read_problem(folder, **settings)).save(tmp_path / "library", report=False)
    assert_same(pdode.load(tmp_path / "command"), pdode.load(tmp_path / "library"))
    page = (tmp_path / "command" / "report.html").read_text()
    assert page.count("data:image/png") > 10
    assert "could not be made" not in page


def test_the_rehearsal_compiles_the_very_kernels_that_a_fit_needs():
    found = printed(f"""
        import numpy as np
        import pdode_pyro as pdode
        from pdode_pyro.loading import loader, queues
        from pdode_pyro.loading.rehearsal import rehearse
        kernels = [loader._load_days, queues.knot_equations, queues.through_queues, queues.through_departures]
        rehearse()
        print(*(len(kernel.signatures) for kernel in kernels))
        problem = pdode.read_problem({str(Path(__file__).parents[2] / "models" / "corridor")!r})
        real = loader.TransmissionLoader(problem.network, problem.paths, problem.grid)
        flows, links = np.full((1, problem.paths.n_paths, problem.grid.total), 2000.0), problem.counts.links
        real.load(flows)
        print(queues.queue_response(real, [real.day(flows[0])], flows, links, links[:0]) is not None)
        print(*(len(kernel.signatures) for kernel in kernels))
    """)
    assert found == [*"1111", "True", *"1111"]
