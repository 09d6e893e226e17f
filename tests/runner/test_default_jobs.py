"""The number of worker processes that `relaxbench run` starts without --jobs."""

import pytest

from relaxbench.sweep import SweepResult


@pytest.mark.parametrize(
    ("arguments", "core_count", "expected"),
    [
        ([], 8, 2),
        ([], 1, 1),
        (["--jobs", "1"], 8, 1),
        (["--scheduler", "tcp://127.0.0.1:1"], 8, 1),
        (["lemma1"], 8, 1),
    ],
)
def test_only_local_default_suite_uses_two_jobs(cli, monkeypatch, arguments, core_count, expected):
    job_counts = []

    def record_job_count(*_, jobs, **__):
        job_counts.append(jobs)
        return SweepResult([], "")

    monkeypatch.setattr("relaxbench.sweep.run_sweep", record_job_count)
    monkeypatch.setattr("os.process_cpu_count", lambda: core_count)
    assert cli("run", *arguments).status == 0
    assert job_counts == [expected]
