"""The project that `init` writes works unmodified, and its history shows a slower commit."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

GIT = ("git", "-c", "user.name=test", "-c", "user.email=")


def run_process(directory, *arguments):
    # pytest-benchmark times nothing in a worker of xdist, and asv writes a file into HOME.
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")
    }
    environment["HOME"] = str(Path.cwd())
    process = subprocess.run(
        arguments, cwd=directory, env=environment, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def test_existing_file_is_not_overwritten(cli):
    Path("race.toml").write_text("original")
    completed = cli("init", ".")
    assert (completed.status, completed.err.count("\n")) == (2, 1)
    assert "race.toml already exists" in completed.err
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [
        ("race.toml", "original")
    ]


def test_init_inside_repository_sets_asv_paths_without_commit(cli):
    run_process(".", "git", "init")
    assert "Commit them" in cli("init", "deep/down").out
    settings = json.loads(Path("deep/down/asv.conf.json").read_text())
    assert (settings["repo"], settings["repo_subdir"]) == ("../..", "deep/down")
    assert run_process(".", "git", "rev-list", "--all") == ""


@pytest.mark.extended
@pytest.mark.slow
def test_project_tests_and_benchmarks_pass(cli):
    cli("init", "project")
    output = run_process("project", sys.executable, "-m", "pytest", "--benchmark", "-k", "mixing")
    assert "2 passed" in output
    assert "test_pair_matches_reference[psd-max-norm-linear-mixing]" in output  # timing table


@pytest.mark.extended
@pytest.mark.slow
def test_history_reports_slower_commit(cli):
    cli("init", "project")
    plugin, first_line = Path("project/plugin.py"), "    C = 1 - 2 * problem.affinity\n"
    sleep_line = '    __import__("time").sleep(0.5)\n'
    plugin.write_text(
        plugin.read_text("utf-8").replace(first_line, sleep_line + first_line), "utf-8"
    )
    run_process("project", *GIT, "commit", "--all", "--message", "Pause")
    asv_flags = ("--quick", "--bench", "time_solve.*mixing.*planted")
    run_process("project", sys.executable, "-m", "asv", "run", "ALL", *asv_flags)
    slower_commit = run_process("project", "git", "rev-parse", "HEAD")[:7]
    assert slower_commit in run_process("project", sys.executable, "-m", "relaxbench", "history")
