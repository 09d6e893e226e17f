"""The worker pool: limits, failures and build checks, alone and under a search."""

import os
import subprocess
import time
from concurrent.futures import Future
from contextlib import suppress

import psutil
import pytest

import relaxbench
from relaxbench import version
from relaxbench.execution.pool import LocalPool, Task, WorkerPool, open_pool, open_search_pool
from relaxbench.execution.processes import build_child_command
from relaxbench.execution.worker import (
    AbortReason,
    IncompatibleWorkerError,
    TaskAbortedError,
    TaskError,
    TaskLimits,
    begin_phase,
)
from tests.runner.sweeps import has_exited, wait_until
from tests.search import tuned
from tests.small import build_random_instance

HARD_INSTANCE = build_random_instance("binary", 18, 1)


class BlockingPool(WorkerPool):
    """Waits for each task, which the search never does, and records the results."""

    def __init__(self, pool, first_task=None):
        super().__init__()
        self.pool, self.first_task, self.received_results = pool, first_task, []

    @property
    def worker_count(self):
        return self.pool.worker_count

    def start_task(self, task):
        future = self.pool.start_task(self.first_task or task)
        self.first_task = None
        wait_until(future.done)
        return future

    def close(self):
        self.pool.close()

    def get_result(self, future):
        if (subtree := super().get_result(future)) is not None:
            self.received_results.append(subtree)
        return subtree


def prove_optimum_with_pool(pool):
    result = tuned.run_cluster(HARD_INSTANCE, tuned.WEAK, time_limit=None, pool=pool)
    assert relaxbench.check(HARD_INSTANCE, result.certificate).proved_optimal
    return result


def test_dead_worker_is_replaced():
    with open_search_pool(2, None) as local_pool:
        pool = BlockingPool(local_pool, first_task=Task(os._exit, (1,)))
        assert "status 1" in prove_optimum_with_pool(pool).reason
    assert pool.received_results, pool.failures


def test_unresponsive_worker_does_not_block_search():
    class UnresponsivePool(LocalPool):
        def start_task(self, task):
            return Future()

    assert prove_optimum_with_pool(UnresponsivePool(2)).tree_nodes > 20


@pytest.mark.extended
def test_dask_workers_expand_tree_nodes():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, **settings
        ) as cluster,
        open_search_pool(1, cluster.scheduler_address) as workers,
    ):
        prove_optimum_with_pool(pool := BlockingPool(workers))
    assert pool.received_results


def test_suspended_worker_does_not_block_close():
    with open_search_pool(2, None) as pool:
        child = psutil.Process(pool.submit(os.getpid).result(60))
        child.suspend()
        wait_until(pool.submit(len, bytes(2**22)).running)
    assert not child.is_running()


def test_pool_enforces_task_limits_and_continues():
    tasks = [
        Task(time.sleep, (600,), TaskLimits(timeout=0.1)),
        Task(begin_phase, (60, {"phase": "peak"}, 2**40), TaskLimits(memory_mb=2**19)),
        Task(divmod, (1, 0)),
        Task(divmod, (7, 2)),
    ]
    with open_pool(1, None) as pool:
        futures = dict(pool.map_unordered(tasks))
    timeout_error, memory_error, task_error = (futures[index].exception() for index in range(3))
    assert (type(timeout_error), timeout_error.abort_reason) == (
        TaskAbortedError,
        AbortReason.TIME_LIMIT,
    )
    assert (memory_error.abort_reason, memory_error.context) == (
        AbortReason.MEMORY_LIMIT,
        {"phase": "peak"},
    )
    assert type(task_error) is TaskError
    assert futures[3].result() == (3, 1)


def test_local_worker_with_build_mismatch_raises_error(monkeypatch):
    monkeypatch.setattr(version, "compute_source_digest", lambda directory: "edited")
    with open_pool(1, None) as pool, pytest.raises(IncompatibleWorkerError, match="edited"):
        pool.submit(os.getpid).result(60)


WATCHDOG_PARENT = """
import subprocess, sys, time
from pathlib import Path

from relaxbench.execution.processes import Watchdog, get_process_group_options


def main(directory):
    with Watchdog(Path(directory)) as watchdog:
        command = [sys.executable, "-c", "import time; time.sleep(600)"]
        child = subprocess.Popen(command, **get_process_group_options())
        try:
            watchdog.watch_process(child.pid)
        except BaseException:
            child.kill()
            raise
        print(child.pid, flush=True)
        time.sleep(600)
"""


def test_watchdog_cleans_up_after_parent_is_killed(tmp_path, monkeypatch):
    (tmp_path / "parent.py").write_text(WATCHDOG_PARENT)
    (directory := tmp_path / "scratch").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    with subprocess.Popen(
        build_child_command("parent", directory), stdout=subprocess.PIPE
    ) as parent:
        try:
            child = psutil.Process(int(parent.stdout.readline()))
        finally:
            parent.kill()
    try:
        wait_until(lambda: has_exited(child.pid) and not directory.exists())
    finally:
        with suppress(psutil.NoSuchProcess):
            child.kill()
