"""A fit does not depend on where its work runs."""

import logging
import os
import signal
import socket
import sys
import threading
import time

import numpy as np
import pytest

import pdode_pyro as pdode
from pdode_pyro.runtime.executor import Threads, together
from pdode_pyro.runtime.opening import open_executor


def test_the_number_of_threads_changes_nothing(problem, settings, plain_fit, assert_same, monkeypatch):
    expected, _ = plain_fit(**settings)
    threads = 3 if Threads().workers == 1 else 1
    monkeypatch.setattr("pdode_pyro.runtime.opening.Threads", lambda: Threads(threads))
    assert_same(pdode.fit(problem, **settings), expected)


def test_work_on_a_thread_starts_no_more_threads():
    executor = Threads(2)

    def threads_used(_):
        return {threading.get_ident(), *executor.map(lambda _: threading.get_ident(), range(4))}

    used = executor.map(threads_used, range(2))
    assert [len(idents) for idents in used] == [1, 1]
    assert threading.get_ident() not in set.union(*used)


def test_two_pieces_of_work_run_at_once_only_where_that_is_worthwhile(monkeypatch):
    monkeypatch.setattr(Threads, "workers", 2)
    assert len(set(together(threading.get_ident, threading.get_ident, worthwhile=True))) == 2
    assert set(together(threading.get_ident, threading.get_ident, worthwhile=False)) == {threading.get_ident()}


def test_a_scheduler_without_dask_says_what_to_install(problem, monkeypatch):
    monkeypatch.delitem(sys.modules, "pdode_pyro.runtime.cluster", raising=False)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(pdode.InputError, match=r"pip install 'pdode-pyro\[dask\]'"):
        pdode.fit(problem, scheduler="unused")


def test_an_empty_address_is_refused(problem):
    with pytest.raises(pdode.InputError, match="is empty"):
        pdode.fit(problem, scheduler="")


def local_cluster(workers):
    """Worker processes on loopback. Each has a nanny, which replaces it if it dies."""
    distributed = pytest.importorskip("distributed")
    # Dask serves HTTP even without a dashboard, and by default on every interface.
    loopback = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"nthreads": 1, "memory_limit": 0, "preload": ["pdode_pyro.cli.process"]}
    worker = {"cls": distributed.Nanny, "options": loopback | options}
    return distributed.SpecCluster(
        dict.fromkeys(range(workers), worker),
        {"cls": distributed.Scheduler, "options": loopback},
        silence_logs=logging.CRITICAL,
    )


@pytest.fixture(scope="module")
def cluster():
    # Dask would otherwise close a killed worker's nanny, if the worker is down again 15 seconds later.
    patient = pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, local_cluster(2) as cluster:
        yield cluster


@pytest.fixture
def impatient():
    with pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "1s"}):
        yield


def pids(cluster):
    return [nanny.pid for nanny in cluster.workers.values()]


def test_a_cluster_gives_the_local_result(cluster, problem, plain_fit, assert_same):
    settings = {"method": "svi", "iterations": 4, "starts": 2, "draws": 20}
    before = cluster.scheduler.n_tasks
    assert_same(pdode.fit(problem, scheduler=cluster.scheduler_address, **settings), plain_fit(**settings)[0])
    assert cluster.scheduler.n_tasks > before + 2 * len(plain_fit(**settings)[1])  # two workers, at every step


@pytest.mark.slow
def test_killing_a_worker_in_the_middle_of_a_fit_changes_nothing(cluster, problem, settings, plain_fit, assert_same):
    victim, finished = pids(cluster)[0], threading.Event()

    def kill_at_work():
        worker = cluster.scheduler.workers[cluster.workers[0].worker_address]
        while not worker.processing:
            if finished.wait(0.001):
                return
        os.kill(victim, signal.SIGKILL)

    killer = threading.Thread(target=kill_at_work)

    def progress(line):
        if line.endswith("starts, iteration 2"):
            killer.start()

    try:
        estimate = pdode.fit(problem, scheduler=cluster.scheduler_address, progress=progress, **settings)
    finally:
        finished.set()
    assert victim not in pids(cluster)
    assert_same(estimate, plain_fit(**settings)[0])


def test_an_error_of_a_task_is_not_taken_for_a_lost_connection(cluster):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    with open_executor(cluster.scheduler_address) as executor, pytest.raises(OSError, match="No space left"):
        executor.map(full_disk, [1])


def test_a_constant_is_sent_once_and_outlives_every_worker_that_held_it(cluster):
    class Table:
        packed = 0

        def __reduce__(self):
            Table.packed += 1
            return np.arange, (100,)

    table = Table()
    cluster.wait_for_workers(2)
    with open_executor(cluster.scheduler_address) as executor:
        for kill in (True, False):
            results = executor.map(lambda k: (table[k], table, os.getpid()), range(6), [table])
            values, tables, used = zip(*results, strict=True)
            assert values == tuple(range(6))
            assert all(returned is table for returned in tables)
            assert set(used) <= set(pids(cluster))
            for pid in pids(cluster) * kill:
                os.kill(pid, signal.SIGKILL)
                while pid in pids(cluster):
                    time.sleep(0.01)
    assert Table.packed == 1


def test_work_is_spread_though_only_one_worker_holds_its_constant(cluster):
    table = np.zeros(5_000_000)
    cluster.wait_for_workers(2)
    with open_executor(cluster.scheduler_address) as executor:
        used = executor.map(lambda k: os.getpid() + table[k], range(2), [table])
    assert set(used) == set(pids(cluster))


def test_each_worker_keeps_what_it_built_from_a_constant(cluster):
    def visit(_):
        visits.append(os.getpid())
        return len(visits)

    visits = []
    cluster.wait_for_workers(2)
    with open_executor(cluster.scheduler_address) as executor:
        for number in (1, 2, 3):
            assert executor.map(visit, range(2), [visits]) == [number, number]
            cluster.loop.add_callback(cluster.scheduler.extensions["amm"].run_once)  # which drops spare copies
            time.sleep(0.3)


def test_an_error_in_the_work_reaches_the_caller(cluster):
    with open_executor(cluster.scheduler_address) as executor, pytest.raises(ZeroDivisionError):
        executor.map(lambda k: 1 / k, [1, 0])


@pytest.mark.usefixtures("impatient")
def test_an_address_that_does_not_answer_is_named(problem):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(pdode.InputError, match=f'No Dask scheduler answers at "{address}"'):
            pdode.fit(problem, scheduler=address)


@pytest.mark.usefixtures("impatient")
def test_a_scheduler_without_workers_is_refused(problem):
    with local_cluster(0) as empty, pytest.raises(pdode.InputError, match="has no workers"):
        pdode.fit(problem, scheduler=empty.scheduler_address)


def test_losing_the_scheduler_is_explained(request):
    with local_cluster(1) as doomed:
        request.getfixturevalue("impatient")
        with open_executor(doomed.scheduler_address) as executor:
            doomed.close()
            with pytest.raises(pdode.InputError, match="was lost"):
                executor.map(abs, [-1])
