"""A container's limits bound the cores and the memory of a fit."""

from concurrent.futures import ThreadPoolExecutor

import joblib
import psutil
import pytest
from threadpoolctl import threadpool_info

from pdode_pyro.runtime import machine, threads
from pdode_pyro.runtime.executor import Threads


@pytest.mark.parametrize(
    ("version_2", "version_1", "limit"),
    [("1000\n", None, 1000), (None, "2000\n", 2000), ("max\n", None, None), (None, "9223372036854771712\n", None)],
)
def test_the_memory_is_that_of_either_version_of_cgroups(tmp_path, monkeypatch, version_2, version_1, limit):
    files = [tmp_path / file.name for file in machine.MEMORY_LIMITS]
    for file, text in zip(files, (version_2, version_1), strict=True):
        if text:
            file.write_text(text)
    monkeypatch.setattr(machine, "MEMORY_LIMITS", files)
    assert machine.machine_memory() == (limit or psutil.virtual_memory().total)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_small_fit_has_one_thread_of_linear_algebra(problem):
    before = blas_threads()
    with threads.suitable_threads(problem):
        assert blas_threads() == {1}
    assert blas_threads() == before


def test_another_thread_can_set_a_limit_during_a_large_fit_and_after_it(problem, monkeypatch):
    def limited():
        with threads.one_thread():
            return blas_threads()

    monkeypatch.setattr(threads, "FEWEST_THREADED_CELLS", 0)
    with ThreadPoolExecutor(1) as other:
        with threads.suitable_threads(problem):
            assert other.submit(limited).result() == {1}
        assert other.submit(limited).result() == {1}


@pytest.fixture
def quota_of_one_core(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 1)
    machine.usable_cores.cache_clear()
    yield
    machine.usable_cores.cache_clear()


@pytest.mark.usefixtures("quota_of_one_core")
def test_a_cpu_quota_bounds_the_workers_and_the_linear_algebra_of_a_large_fit(problem, monkeypatch):
    monkeypatch.setattr(threads, "FEWEST_THREADED_CELLS", 0)
    before = blas_threads()
    with threads.suitable_threads(problem):
        assert (Threads().workers, blas_threads()) == (1, {1})
    assert blas_threads() == before
