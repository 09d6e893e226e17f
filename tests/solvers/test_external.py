"""CSDP and SDPA as subprocesses. `test_every_pair` certifies their solutions on every program."""

import os
import subprocess
import sys
import time

import cvxpy as cp
import psutil
import pytest

import relaxbench
from relaxbench.plugins import Relaxation, register
from tests.io.test_output_guard import limit_file_size, posix_only
from tests.solvers.test_export import SPEC, require_executable

parametrize_executables = pytest.mark.parametrize("solver", ["csdp", "sdpa"])


@pytest.fixture
def install_mock(tmp_path, monkeypatch):
    """Set PATH to `tmp_path`, and return a function that installs a Python executable there."""

    def install_executable(name, code):
        (tmp_path / name).write_text(f"#!{sys.executable}\n{code}\n")
        (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", str(tmp_path))
    return install_executable


def wait_until(predicate, timeout=120):
    deadline = time.monotonic() + timeout
    while not predicate():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_exited(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@parametrize_executables
def test_second_order_cone_and_equation_are_certified(solver):
    def build_constraints(matrix):
        return [
            cp.norm(matrix[0, 1:]) <= 1,
            matrix[1, 2] + matrix[3, 4] == 0.5,
            matrix >= 0,
            matrix <= 1,
        ]

    require_executable(solver)
    register(Relaxation("custom", "a cone and an equation", constraints=build_constraints))
    reference, result = (
        relaxbench.solve(SPEC, relaxation="custom", solver=name) for name in ("clarabel", solver)
    )
    assert result.status == "solved", result.reason
    bound = relaxbench.check(SPEC, result.certificate).lower_bound
    assert bound == pytest.approx(reference.value, 2e-4)


def test_missing_or_crashing_executable_is_reported(install_mock):
    missing_result = relaxbench.solve(SPEC, solver="csdp")
    assert (missing_result.status, "apt install coinor-csdp" in missing_result.reason) == (
        "skipped",
        True,
    )
    install_mock("csdp", "raise SystemExit('out of memory')")
    crashed_result = relaxbench.solve(SPEC, solver="csdp")
    assert crashed_result.status == "failed"
    assert "status 1" in crashed_result.reason and "'out of memory'" in crashed_result.reason


@parametrize_executables
def test_executable_is_limited_to_one_thread(install_mock, monkeypatch, solver):
    variable_names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
    for name in variable_names:
        monkeypatch.setenv(name, "8")
    install_mock(solver, f"import os; print(*map(os.getenv, {variable_names}))")
    assert "'1 1 1'" in relaxbench.solve(SPEC, solver=solver).reason


def test_executable_is_killed_at_time_limit(install_mock):
    install_mock("csdp", "import time; time.sleep(600)")
    previous_children = set(psutil.Process().children())
    assert relaxbench.solve(SPEC, solver="csdp", time_limit=0.5).status == "time-limit"
    assert set(psutil.Process().children()) <= previous_children


def test_watchdog_removes_process_and_directory_after_sigkill(install_mock, tmp_path):
    pid_file, temporary_directory = tmp_path / "pid", tmp_path / "temporary"
    temporary_directory.mkdir()
    code = f"import os, time; os.symlink(str(os.getpid()), {str(pid_file)!r}); time.sleep(600)"
    install_mock("csdp", code)
    command = [
        sys.executable,
        "-c",
        f"import relaxbench; relaxbench.solve({SPEC!r}, solver='csdp')",
    ]
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(temporary_directory)}) as parent:
        try:
            wait_until(pid_file.is_symlink)
            executable = psutil.Process(int(pid_file.readlink().name))
            assert any(temporary_directory.iterdir())
        finally:
            parent.kill()
    wait_until(lambda: has_exited(executable) and not any(temporary_directory.iterdir()))


@posix_only
@parametrize_executables
@pytest.mark.parametrize("max_bytes", [10_000, 100_000], ids=["problem file", "solution file"])
def test_write_error_names_temporary_directory(tmp_path, monkeypatch, solver, max_bytes):
    require_executable(solver)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    instance = relaxbench.load("planted:sizes=3x30,noise=0.2")
    with limit_file_size(max_bytes):
        result = relaxbench.solve(instance, relaxation="psd-max-norm", solver=solver)
    assert (result.status, list(tmp_path.iterdir())) == ("failed", [])
    assert f"{tmp_path}: File too large" in result.reason
