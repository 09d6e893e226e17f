"""Helpers for the tests of sweeps."""

import json
import subprocess
import sys
import time
from pathlib import Path

import psutil

SAMPLES = Path(__file__).parent.parent / "samples"
FAULTY_SOLVERS = SAMPLES / "faulty_solvers.py"
PLANTED = '[[instances]]\ngenerator = "planted"\nsizes = "5+4"\nnoise = 0.2\n'


def write_suite(directory, text, name="suite.toml"):
    (directory / name).write_text(text)
    return directory / name


def format_methods(*solvers):
    return f'[[methods]]\nrelaxation = "max-norm"\nsolver = {json.dumps(solvers)}\n'


def read_stored_rows(directory):
    path = directory / "results.jsonl"
    return list(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else []


def read_reproducible_rows(directory):
    rows = sorted(read_stored_rows(directory), key=lambda row: row["key"])
    variable_keys = ("peak_bytes", "commit")  # a worker may run an installed copy of the same code
    return [
        {key: row[key] for key in row if "seconds" not in key and key not in variable_keys}
        for row in rows
    ]


def start_cli(*arguments, **options):
    command = [sys.executable, "-m", "relaxbench", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options
    )


def wait_until(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"the condition is still false after {timeout} s"
        time.sleep(0.01)


def has_exited(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
