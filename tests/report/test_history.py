"""asv's history as a DataFrame and as a report."""

import json
import math
import os
import subprocess

import pytest

import relaxbench
from relaxbench.report import drawing

BENCHMARK_NAME = "solving.Quality.track_l1_error"
PARAMS = [["'max-norm/admm'", "'max-norm/scs'"], ["'planted'"]]


@pytest.fixture
def results_directory(tmp_path):
    """Return an asv directory with four commits: a skip, a baseline, a regression and a failure."""
    benchmark = {
        "unit": "l1",
        "version": "1",
        "param_names": ["method", "instance"],
        "params": PARAMS,
    }
    (tmp_path / "box").mkdir()
    (tmp_path / "benchmarks.json").write_text(json.dumps({BENCHMARK_NAME: benchmark, "version": 2}))
    (tmp_path / "box" / "machine.json").write_text("{}")
    for day, (hash_digit, values) in enumerate(
        zip("dcba", ([math.nan, 5], [2, 5.2], [40, 5], None), strict=True)
    ):
        run = {
            "commit_hash": hash_digit * 40,
            "date": day * 86_400_000,
            "env_name": "env",
            "params": {"machine": "box"},
            "result_columns": ["result", "params", "version", "started_at"],
            "results": {BENCHMARK_NAME: [values, PARAMS, "1"], "removed.benchmark": [[1], [], "1"]},
        }
        (tmp_path / "box" / f"{hash_digit}.json").write_text(json.dumps(run))
    return tmp_path


def test_load_history_returns_ordered_rows(results_directory):
    rows = relaxbench.load_history(results_directory).query("method == 'max-norm/admm'")
    assert rows.commit.str[0].tolist() == list("dcba")
    assert rows.status.tolist() == ["skipped", "ok", "ok", "failed"]
    assert rows.value.dropna().tolist() == [2, 40]


@pytest.mark.pictures
def test_report_names_commit_with_step(cli, results_directory):
    stdout = cli("history", results_directory, "--out", "page").out
    assert "bbbbbbbb: track_l1_error increased in 1 case and" in stdout
    assert "cccccccc" not in stdout
    assert (results_directory / "page" / "figures" / "history-on-box.png").exists()


def create_commit(day, repository):
    date = f"@{day * 86_400} +0000"
    settings = ["-c", "user.name=A", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    git = ["git", "-C", repository, *settings]
    environment = os.environ | {"GIT_AUTHOR_DATE": date, "GIT_COMMITTER_DATE": date}
    subprocess.run([*git, "init", "-q"], check=True)
    subprocess.run(
        [*git, "commit", "-q", "--allow-empty", "-m", "next"], env=environment, check=True
    )
    return subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()


def write_results(results_directory, commits, days, values):
    """Write one result file for each of `commits`, with its entry of `days` and `values`.

    Existing result files in `results_directory` are deleted.
    """
    template_run = json.loads((results_directory / "box" / "a.json").read_text())
    for path in results_directory.glob("box/?.json"):
        path.unlink()
    for commit, day, value in zip(commits, days, values, strict=True):
        run = {"commit_hash": commit, "date": day * 86_400_000}
        run["results"] = {BENCHMARK_NAME: [[value, 5], PARAMS, "1"]}
        (results_directory / "box" / f"{commit[:8]}.json").write_text(
            json.dumps(template_run | run)
        )


@pytest.mark.parametrize("days", [[9] * 6, [9, 8, 7, 3, 2, 1]], ids=["tied", "reversed"])
def test_commits_follow_git_order_regardless_of_dates(cli, results_directory, days):
    commits = [create_commit(day, results_directory) for day in days]
    write_results(results_directory, commits, days, [2, 2, 2, 40, 40, 40])
    assert list(relaxbench.load_history(results_directory).commit.unique()) == commits
    stdout = cli("history", results_directory, "--out", "page").out
    assert [commit for commit in commits if commit[:8] in stdout] == [commits[3]]


def test_unknown_commit_is_ordered_by_date(results_directory, tmp_path_factory, monkeypatch):
    checkout = tmp_path_factory.mktemp("checkout")
    commits = [create_commit(day, checkout) for day in (2, 1, 8)]
    commits.insert(2, "e" * 40)
    write_results(results_directory, commits, [2, 1, 5, 8], [2] * 4)
    monkeypatch.chdir(checkout)
    assert list(relaxbench.load_history(results_directory).commit.unique()) == commits
    monkeypatch.setenv("PATH", "")
    assert list(relaxbench.load_history(results_directory).commit.unique()) == [
        *commits[1::-1],
        *commits[2:],
    ]


def test_history_figure_does_not_clip_markers(cli, results_directory, monkeypatch):
    lines, finalize_figure = [], drawing.finalize_figure

    def record_lines(axes, *arguments):
        lines.extend(line for panel in axes for line in panel.lines)
        return finalize_figure(axes, *arguments)

    monkeypatch.setattr(drawing, "finalize_figure", record_lines)
    cli("history", results_directory, "--out", "page")
    assert len(lines) == 2
    assert not any(line.get_clip_on() for line in lines)
