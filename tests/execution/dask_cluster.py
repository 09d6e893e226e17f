"""A real Dask scheduler and its workers, as processes on loopback."""

import json
import os
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from tests.runner.sweeps import wait_until

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class DaskCluster:
    def __init__(self, root, has_relaxbench=True):
        self.root, self.scheduler_file, self.workers = root, root / "scheduler.json", []
        self.scheduler = self.start_dask(["scheduler", "--port", "0"], has_relaxbench)
        try:
            wait_until(
                lambda: (
                    self.scheduler_file.exists() and self.scheduler_file.read_text().endswith("}")
                )
            )
            self.address = json.loads(self.scheduler_file.read_text())["address"]
            self.client = distributed.Client(self.address, set_as_default=False)
        except BaseException:
            kill_process_and_children(self.scheduler)
            raise

    def start_dask(self, arguments, has_relaxbench):
        directory = self.root / ("with" if has_relaxbench else "without")
        directory.mkdir(exist_ok=True)
        if not has_relaxbench:  # the working directory comes first on the path
            stub = "raise ModuleNotFoundError(\"No module named 'relaxbench'\")"
            (directory / "relaxbench.py").write_text(stub)
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            *LOOPBACK,
            "--scheduler-file",
            self.scheduler_file,
        ]
        return subprocess.Popen(command, cwd=directory, env=os.environ, stderr=subprocess.DEVNULL)

    def add_worker(self, threads=1, nanny=False, has_relaxbench=True):
        arguments = ["worker", "--nthreads", str(threads), "--local-directory", self.root]
        arguments.append("--nanny" if nanny else "--no-nanny")
        self.workers.append(self.start_dask(arguments, has_relaxbench))
        return self.workers[-1]

    def wait_for_workers(self, worker_count):
        wait_until(lambda: len(self.client.nthreads()) == worker_count)

    def remove_workers(self):
        while self.workers:
            kill_process_and_children(self.workers.pop())

    def close(self):
        self.client.close()
        self.remove_workers()
        kill_process_and_children(self.scheduler)


def kill_process_and_children(process):
    """Kill `process` and its children, which include a nanny's worker."""
    if process.poll() is None:
        processes = [process, *psutil.Process(process.pid).children()]
        for member in processes:
            with suppress(psutil.NoSuchProcess):  # a child may end with its parent
                member.kill()
    process.wait()
