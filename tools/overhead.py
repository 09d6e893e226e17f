"""Measure a sweep's overhead beyond its solvers, and write reports/overhead.

Run `python -m tools.overhead` on an idle machine with two cores or more. It takes about 10 minutes.
"""

import json
import tempfile
import time
from pathlib import Path

import pandas as pd

import relaxbench
from relaxbench.report.build import write_report
from relaxbench.report.document import Bullets, Code, Heading, Table, format_value
from relaxbench.report.publish import publish_report
from relaxbench.runner.provenance import describe_machine, get_commit
from relaxbench.runner.suite import read_suite

_FEW_CELLS, _MANY_CELLS = 100, 2100
_SOLVE_COUNT, _SWEEP_COUNT = 600, 3
_STORED_ROWS = (10_000, 100_000)
_TRIVIAL_SUITE = 'sizes = "3+3"\nnoise = 0.1\n[[methods]]\nrounding = "threshold"'
_SOLVER_SUITE = 'sizes = "4x50"\nnoise = 0.36\n[[methods]]\nrelaxation = "doubly-nonnegative"'


def _write_suite(directory: Path, cell_count: int, body: str) -> Path:
    path = directory / "suite.toml"
    # The search for a reference clustering would take seconds a cell, and hide the rest.
    settings = f"seeds = {cell_count}\nreference_time_limit = 0"
    path.write_text(f'{settings}\n[[instances]]\ngenerator = "planted"\n{body}')
    return path


def _time_sweep(suite: Path, output_directory: Path, jobs: int = 1) -> float:
    start_time = time.perf_counter()
    relaxbench.run(suite, out=output_directory, jobs=jobs)
    return time.perf_counter() - start_time


def _write_complete_store(suite: Path, template_store: Path, output_directory: Path) -> None:
    """Write to `output_directory` a copy of a `template_store` row for each cell of `suite`."""
    row = json.loads((template_store / "results.jsonl").read_text().partition("\n")[0])
    output_directory.mkdir()
    rows = (
        json.dumps(row | {"key": cell.key, "instance": cell.source.name}) + "\n"
        for cell in read_suite(suite).cells
    )
    (output_directory / "results.jsonl").write_text("".join(rows))


def _compare_job_counts(directory: Path, output_directory: Path) -> dict[str, float]:
    """Return the times and the speed-up of a sweep with `jobs=1` and `jobs=2`.

    The suite is written to `directory` and the stores to `output_directory`. The corrected speed-up
    removes the contention between cores, which is estimated from the solver times.
    """
    suite = _write_suite(directory, _SOLVE_COUNT, _SOLVER_SUITE)
    one_job_seconds, two_jobs_seconds = (
        _time_sweep(suite, output_directory / str(jobs), jobs) for jobs in (1, 2)
    )
    serial_seconds, parallel_seconds = (
        relaxbench.load_results(output_directory / jobs).seconds.sum() for jobs in "12"
    )
    speed_up = one_job_seconds / two_jobs_seconds
    return {
        "one job, s": one_job_seconds,
        "two jobs, s": two_jobs_seconds,
        "speed-up": speed_up,
        "slowing of a solve": parallel_seconds / serial_seconds,
        "corrected speed-up": speed_up * parallel_seconds / serial_seconds,
    }


def _time_store(directory: Path, row_count: int, template_store: Path) -> dict[str, float]:
    suite = _write_suite(directory, row_count, _TRIVIAL_SUITE)
    output_directory = directory / f"stored-{row_count}"
    _write_complete_store(suite, template_store, output_directory)
    total_seconds, start_time = _time_sweep(suite, output_directory), time.perf_counter()
    write_report([output_directory], output_directory)
    report_seconds = time.perf_counter() - start_time
    return {
        "rows": row_count,
        "resuming, s": total_seconds - report_seconds,
        "reporting, s": report_seconds,
    }


def main(directory: Path, output_directory: Path) -> None:
    _time_sweep(_write_suite(directory, 2, _SOLVER_SUITE), directory / "warm")
    small_sweep_seconds, large_sweep_seconds = (
        _time_sweep(
            _write_suite(directory, cell_count, _TRIVIAL_SUITE), directory / f"trivial-{cell_count}"
        )
        for cell_count in (_FEW_CELLS, _MANY_CELLS)
    )
    milliseconds_per_cell = (
        1000 * (large_sweep_seconds - small_sweep_seconds) / (_MANY_CELLS - _FEW_CELLS)
    )
    job_timings = pd.DataFrame(
        _compare_job_counts(directory, directory / f"jobs-{sweep}") for sweep in range(_SWEEP_COUNT)
    )
    template_store = directory / f"trivial-{_FEW_CELLS}"
    store_timings = pd.DataFrame(
        _time_store(directory, row_count, template_store) for row_count in _STORED_ROWS
    )
    findings = [
        f"The harness spends {format_value(milliseconds_per_cell)} ms on a cell, with its row and "
        "its part of the report.",
        f"Two jobs are {format_value(job_timings['speed-up'].median())} times as fast as one, "
        f"in the median of {_SWEEP_COUNT} sweeps of {_SOLVE_COUNT} solves.",
    ]
    jobs_caption = (
        "Each sweep with one job and with two. Shared cores vary in speed, and the corrected "
        "speed-up leaves out the change in the solver's own time."
    )
    blocks = [
        Heading("Answer"),
        Bullets(findings),
        Table("jobs", jobs_caption, job_timings),
        Table("stores", "A finished store is opened again, and reported on.", store_timings),
        Heading("How this was made"),
        Code("python -m tools.overhead"),
        Bullets([f"Machine: {describe_machine()}.", f"Commit: {get_commit()}."]),
    ]
    publish_report("What a sweep costs beyond its solvers", blocks, output_directory)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=".") as temporary_directory:
        main(Path(temporary_directory), Path("reports/overhead"))
