"""A plug-in whose solvers misbehave on instances of 9 nodes, and not on the warm-up's."""

import ctypes
import os
import re
import subprocess
import time
from pathlib import Path

import numpy as np

from relaxbench.plugins import Solution, Solver, register


def hang_in_native_code():
    """Start a child process, and then hang_in_native_code without releasing the GIL."""
    child = subprocess.Popen(["sleep", "600"])
    if directory := os.environ.get("FAULTY_SOLVER_PIDS"):
        Path(directory, f"{os.getpid()} {child.pid}").touch()
    re.match("(a+)+b", "a" * 80)


def allocate_memory():
    arrays = []
    while len(arrays) < 60:
        arrays.append(np.ones(2**22))
        time.sleep(0.01)


def register_faulty_solver(name, fault):
    def solve(problem, settings):
        if problem.n == 9:
            fault()
        return Solution(np.eye(problem.n))

    register(Solver(name, name, solve, lambda program: True))


register_faulty_solver("hangs", hang_in_native_code)
register_faulty_solver("segfaults", lambda: ctypes.string_at(0))
register_faulty_solver("raises", lambda: 1 / 0)
register_faulty_solver("exits", lambda: os._exit(3))
register_faulty_solver("allocates", allocate_memory)
register_faulty_solver("prints", lambda: os.write(1, b"noise\n"))
register_faulty_solver("sleeps", lambda: time.sleep(0.05))
