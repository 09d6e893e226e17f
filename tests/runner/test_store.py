import errno
import json
import os
import random
import shutil

import pytest

import relaxbench
from relaxbench.runner.store import open_store, read_rows
from tests.runner.sweeps import (
    FAULTY_SOLVERS,
    PLANTED,
    SAMPLES,
    format_methods,
    read_reproducible_rows,
    read_stored_rows,
    start_cli,
    wait_until,
    write_suite,
)

pytestmark = pytest.mark.slow

BASELINES = '[[methods]]\nrounding = ["pivot", "single-linkage"]\n'


@pytest.fixture(autouse=True)
def skip_reports(monkeypatch):
    monkeypatch.setattr("relaxbench.report.build.write_report", lambda *_, **__: "")


@pytest.mark.extended
def test_sweep_killed_five_times_equals_uninterrupted_sweep(tmp_path):
    suite = write_suite(
        tmp_path, "seeds = 50\n" + PLANTED + format_methods("admm", "sleeps") + BASELINES
    )
    interrupted_directory, reference_directory = (
        tmp_path / "interrupted",
        tmp_path / "uninterrupted",
    )
    for min_row_count in sorted(random.Random(0).sample(range(1, 170), 5)):
        parent = start_cli("run", suite, "--out", interrupted_directory, "--plugin", FAULTY_SOLVERS)
        row_count = max(min_row_count, len(read_stored_rows(interrupted_directory)) + 1)
        wait_until(lambda count=row_count: len(read_stored_rows(interrupted_directory)) >= count)
        parent.kill()
        parent.communicate()
    assert len(read_stored_rows(interrupted_directory)) < 200
    relaxbench.run(suite, out=interrupted_directory, plugins=[FAULTY_SOLVERS])
    relaxbench.run(suite, out=reference_directory, plugins=[FAULTY_SOLVERS], jobs=2)
    assert len(read_stored_rows(reference_directory)) == 200
    assert read_reproducible_rows(interrupted_directory) == read_reproducible_rows(
        reference_directory
    )


def test_second_run_executes_only_missing_cells(tmp_path, monkeypatch):
    relaxbench.run(write_suite(tmp_path, PLANTED + BASELINES), out=tmp_path)
    initial_rows = read_stored_rows(tmp_path)
    frame = relaxbench.run(write_suite(tmp_path, "seeds = 2\n" + BASELINES + PLANTED), out=tmp_path)
    assert (len(frame), read_stored_rows(tmp_path)[:2]) == (4, initial_rows)
    monkeypatch.setattr("relaxbench.runner.schedule.open_pool", pytest.fail)
    assert (
        len(relaxbench.run(tmp_path / "suite.toml", out=tmp_path))
        == len(read_stored_rows(tmp_path))
        == 4
    )


def test_certificates_are_saved_on_request(tmp_path):
    suite = write_suite(tmp_path, PLANTED + format_methods("admm") + "certificate = true")
    (row,) = relaxbench.run(suite, out=tmp_path).itertuples()
    assert relaxbench.check(row.instance, tmp_path / row.certificate).lower_bound == row.lower_bound


def test_failed_cells_are_retried_on_request(tmp_path):
    suite = write_suite(tmp_path, PLANTED + format_methods("raises", "prints"))
    for retry_failed, expected_row_count in ((False, 2), (False, 2), (True, 3)):
        relaxbench.run(suite, out=tmp_path, plugins=[FAULTY_SOLVERS], retry_failed=retry_failed)
        assert len(read_stored_rows(tmp_path)) == expected_row_count
    assert len(relaxbench.load_results(tmp_path)) == 2


LICENSED_SOLVER = """
from pathlib import Path

import numpy as np

from relaxbench.plugins import Solution, Solver, register

DIRECTORY = Path(__file__).parent


def check_licence():
    return None if (DIRECTORY / "licence").exists() else "no licence"


def solve(problem, settings):
    return Solution(np.eye(problem.n))


register(Solver("licensed", "licensed", solve, lambda program: True, unavailable=check_licence))
"""


def test_skipped_cell_runs_once_solver_is_available(tmp_path, cli):
    (tmp_path / "licensed.py").write_text(LICENSED_SOLVER)
    suite = write_suite(tmp_path, PLANTED + format_methods("licensed", "highs"))
    command = ("run", suite, "--out", tmp_path, "--plugin", "licensed.py")

    def run_and_list_statuses():
        assert cli(*command).status == 0
        return [(row["solver"], row["status"]) for row in read_stored_rows(tmp_path)]

    skipped_statuses = [("licensed", "skipped"), ("highs", "skipped")]
    assert run_and_list_statuses() == skipped_statuses
    assert run_and_list_statuses() == skipped_statuses
    assert "0 to run, 1 skipped to try again" in cli(*command, "--dry-run").out
    (tmp_path / "licence").touch()
    assert run_and_list_statuses() == [*skipped_statuses, ("licensed", "uncertified")]
    assert cli(*command, "--dry-run").out.endswith("0 to run\n")
    assert sorted(relaxbench.load_results(tmp_path).status) == ["skipped", "uncertified"]


def test_skipped_cell_runs_once_extra_is_installed(tmp_path):
    networkx = pytest.importorskip("networkx")
    networkx.write_gml(networkx.path_graph(3), tmp_path / "path.gml")
    suite = write_suite(tmp_path, '[[instances]]\nfiles = "path.gml"\n' + BASELINES)
    import_blocker = tmp_path / "blocker.py"
    import_blocker.write_text(
        "import os, sys\n"
        f"if os.getpid() != {os.getpid()}:\n"  # only in the worker
        "    sys.modules['networkx'] = None\n"
    )
    assert set(relaxbench.run(suite, out=tmp_path, plugins=[import_blocker]).status) == {"skipped"}
    assert relaxbench.run(suite, out=tmp_path).disagreement.notna().all()


@pytest.mark.parametrize("lost_bytes", [1, 40], ids=["newline", "partial row"])
def test_truncated_last_line_loses_at_most_one_cell(tmp_path, lost_bytes):
    suite, path = write_suite(tmp_path, PLANTED + BASELINES), tmp_path / "results.jsonl"
    relaxbench.run(suite, out=tmp_path)
    expected = read_reproducible_rows(tmp_path)
    path.write_bytes(path.read_bytes()[:-lost_bytes])
    assert len(relaxbench.load_results(tmp_path)) == (2 if lost_bytes == 1 else 1)
    relaxbench.run(suite, out=tmp_path)
    assert read_reproducible_rows(tmp_path) == expected


def test_full_disk_raises_input_error_and_preserves_rows(tmp_path, monkeypatch):
    suite, original_write = write_suite(tmp_path, PLANTED + BASELINES), os.write

    def write_until_full(descriptor, content):
        if b"single-linkage" not in content:
            return original_write(descriptor, content)
        original_write(descriptor, content[:100])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with (
        monkeypatch.context() as patched,
        pytest.raises(relaxbench.InputError, match="No space left"),
    ):
        patched.setattr(os, "write", write_until_full)
        relaxbench.run(suite, out=tmp_path)
    assert len(relaxbench.load_results(tmp_path)) == 1
    assert len(relaxbench.run(suite, out=tmp_path)) == len(read_stored_rows(tmp_path)) == 2


def test_concurrent_run_into_same_directory_is_rejected(tmp_path):
    with open_store(tmp_path), pytest.raises(relaxbench.InputError, match="another run"):
        relaxbench.run(write_suite(tmp_path, PLANTED + BASELINES), out=tmp_path)


def test_format_version_1_opens():
    frame = relaxbench.load_results(SAMPLES / "store-v1")
    assert len(frame) == 5
    assert frame[frame.cluster].score.tolist() == [1]
    assert frame.noise.max() == 0.2


def test_later_format_version_is_rejected_and_unchanged(tmp_path):
    shutil.copytree(SAMPLES / "store-v1", tmp_path, dirs_exist_ok=True)
    newer_line = json.dumps(read_stored_rows(tmp_path)[0] | {"version": 2}) + "\n"
    (tmp_path / "results.jsonl").write_text(newer_line)
    with pytest.raises(relaxbench.InputError, match="line 1 has format version 2"):
        relaxbench.run(tmp_path / "suite.toml", out=tmp_path)
    assert (tmp_path / "results.jsonl").read_text() == newer_line


def test_old_rows_get_reason_code_and_reading_notes(tmp_path):
    template = read_stored_rows(SAMPLES / "store-v1")[0] | {"status": "skipped"}
    rows = [
        {"key": "a", "reason": "highs does not take max-norm", "reading": "edges; one; two"},
        {"key": "b", "reason": "MOSEK has no licence"},
        {"key": "c", "reason": "x does not take so many nodes", "reason_code": "too-large"},
    ]
    path = tmp_path / "results.jsonl"
    path.write_text("".join(json.dumps(template | row) + "\n" for row in rows))
    actual = [(row.columns["reason_code"], row.columns["reading_notes"]) for row in read_rows(path)]
    assert actual == [("unsupported", ["one", "two"]), (None, []), ("too-large", [])]


def test_row_has_reading_notes_and_suite_passes_load_options(tmp_path):
    path = tmp_path / "edges.csv"
    path.write_text("a,b,1\na,b,3\nb,c,-1\n", encoding="utf-16")
    options = {"header": False, "encoding": "utf-16", "columns": "1-3"}
    suite = {"instances": [{"files": path, **options}], "methods": [{"rounding": "pivot"}]}
    relaxbench.run(suite | {"reference_time_limit": 0}, out=tmp_path / "out")
    (row,) = read_stored_rows(tmp_path / "out")
    assert row["n"] == 3
    assert row["reading_notes"] == list(relaxbench.load(path, **options).reading_notes) != []
