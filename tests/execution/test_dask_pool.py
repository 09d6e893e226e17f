"""Dask workers that join a search late, cannot import relaxbench, or are suspended."""

import os
import signal
from contextlib import closing

import pytest

import relaxbench
from relaxbench import version
from relaxbench.execution.pool import open_pool
from tests.execution.dask_cluster import DaskCluster
from tests.runner.sweeps import wait_until
from tests.search import tuned
from tests.small import build_random_instance

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(tmp_path):
    with closing(DaskCluster(tmp_path)) as dask_cluster:
        yield dask_cluster


@pytest.mark.extended
def test_late_worker_is_used_only_with_matching_build(cluster, monkeypatch):
    with open_pool(1, cluster.address) as pool:
        assert pool.capacity == 0
        cluster.add_worker(has_relaxbench=False)
        compatible_worker = cluster.add_worker()
        wait_until(lambda: pool.worker_count and pool.failures)
        assert "cannot import relaxbench" in pool.failures[0]
        assert {pool.submit(os.getppid).result(60) for _ in range(5)} == {compatible_worker.pid}
        monkeypatch.setattr(version, "compute_source_digest", lambda directory: "edited")
        assert pool.get_result(pool.submit(os.getpid)) is None
        assert "+edited" in pool.failures[-1]


@pytest.mark.extended
def test_suspended_worker_does_not_block_search(cluster, monkeypatch):
    from distributed import Future

    worker, original_result = cluster.add_worker(), Future.result
    cluster.wait_for_workers(1)
    suspensions = []

    def suspend_worker_and_fetch_result(future, *arguments):
        wait_until(future.done)
        worker.send_signal(signal.SIGSTOP)
        suspensions.append(True)
        return original_result(future, *arguments)

    def wait_for_suspension(search):
        if search.compute_progress().tree_node_count > 10:
            wait_until(lambda: suspensions, 30)

    monkeypatch.setattr(Future, "result", suspend_worker_and_fetch_result)
    instance = build_random_instance("binary", 18, 1)
    options = {"time_limit": None, "scheduler": cluster.address}
    assert tuned.run_cluster(
        instance, tuned.WEAK, observer=wait_for_suspension, **options
    ).proved_optimal
    assert suspensions
    # A later search starts despite the suspended worker.
    assert relaxbench.cluster(instance, **options).proved_optimal
