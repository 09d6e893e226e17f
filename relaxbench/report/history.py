"""asv's results as a tidy DataFrame, and the commits at which a measurement changed."""

import heapq
import json
import math
import os
import re
import subprocess
from collections.abc import Collection, Mapping
from itertools import product
from pathlib import Path
from typing import Any

from relaxbench.errors import InputError, convert_read_errors, prefix_errors
from relaxbench.model.result import DataFrame

_COLUMNS = [
    *("commit", "date", "machine", "environment"),
    *("benchmark", "metric", "unit", "parameters", "status", "value"),
]
# By unit, the ratio and the difference that a change must both exceed to count as a step.
_STEP_THRESHOLDS = {"seconds": (1.5, 1e-3), "bytes": (1.2, 0.0), "gap": (3.0, 1e-4)}
_DEFAULT_STEP_THRESHOLD = (1.2, 1.0)
_COMMIT_HASH = re.compile(r"[0-9a-f]{40,64}")


def load_history(results: str | os.PathLike[str] = ".asv/results") -> DataFrame:
    """Return one row for each commit, machine, benchmark and parameter choice, oldest first.

    `status` is ok, skipped or failed, and `value` is NaN unless it is ok. Each benchmark parameter
    also has a separate column. Results of an earlier version of a benchmark are excluded.

    Commits are in the topological order of the git repository that contains `results` or the
    working directory. Commits that are not in that repository are ordered by date.

    Parameters
    ----------
    results : str or Path
        asv's results directory.

    Examples
    --------
    >>> history = relaxbench.load_history(".asv/results")  # doctest: +SKIP
    >>> history[history.metric == "time_solve"].groupby("commit").value.sum()  # doctest: +SKIP
    """
    import pandas as pd

    results_directory = Path(results)
    if not (results_directory / "benchmarks.json").is_file():
        raise InputError(
            f"{results_directory} has no asv results (benchmarks.json); run `asv run` first"
        )
    with prefix_errors(results_directory / "benchmarks.json"), convert_read_errors("asv file"):
        benchmarks = dict(json.loads((results_directory / "benchmarks.json").read_bytes()))
    rows = []
    for path in sorted(results_directory.glob("*/*.json")):
        if path.name != "machine.json":
            with prefix_errors(path), convert_read_errors("asv result"):
                rows += _parse_run(json.loads(path.read_bytes()), benchmarks)
    frame = pd.DataFrame(rows, columns=None if rows else _COLUMNS)
    frame["date"] = pd.to_datetime(frame["date"], unit="ms", utc=True)
    sorted_commits = _sort_commits(
        dict(zip(frame["commit"], frame["date"], strict=True)), results_directory
    )
    commit_indices = {commit: index for index, commit in enumerate(sorted_commits)}
    return frame.sort_values(
        "commit", key=lambda commits: commits.map(commit_indices), kind="stable", ignore_index=True
    )


def _sort_commits(dates: Mapping[str, Any], directory: Path) -> list[str]:
    """Return the commits of `dates` in the git order of `directory`, or else by date.

    asv stores author dates, which can be equal or unordered after a rebase.
    """
    known_commits = max(
        _list_in_git_order(dates, directory), _list_in_git_order(dates, Path()), key=len
    )
    unknown_commits = sorted(
        dates.keys() - known_commits, key=lambda commit: (dates[commit], commit)
    )
    # Merging preserves the order of each list, even if the topological order is not by date.
    return list(heapq.merge(known_commits, unknown_commits, key=dates.__getitem__))


def _list_in_git_order(commits: Collection[str], directory: Path) -> list[str]:
    """Return those `commits` that exist in the repository of `directory`, in topological order."""
    command = ["git", "rev-list", "--topo-order", "--reverse", "--ignore-missing", "--stdin"]
    hashes = "".join(f"{commit}\n" for commit in commits if _COMMIT_HASH.fullmatch(str(commit)))
    try:
        process = subprocess.run(
            command, input=hashes, cwd=directory, capture_output=True, text=True, check=True
        )
    except OSError, subprocess.CalledProcessError:  # no git, or no repository
        return []
    return [commit for commit in process.stdout.split() if commit in commits]


def _parse_run(run: dict[str, Any], benchmarks: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the rows of the result file `run`, for the current versions of `benchmarks`."""
    rows, run_fields = (
        [],
        (run["commit_hash"], run["date"], run["params"]["machine"], run["env_name"]),
    )
    for name, stored_values in run["results"].items():
        result_entry = dict(zip(run["result_columns"], stored_values, strict=False))
        benchmark = benchmarks.get(name)
        if (
            not benchmark
            or result_entry.get("version", benchmark["version"]) != benchmark["version"]
        ):
            continue
        parameter_combinations = list(product(*(result_entry.get("params") or [])))
        for combination, value in zip(
            parameter_combinations,
            result_entry.get("result") or [None] * len(parameter_combinations),
            strict=True,
        ):
            arguments = [argument.strip("'\"") for argument in combination]
            status = "failed" if value is None else "skipped" if math.isnan(value) else "ok"
            benchmark_fields = (
                name,
                name.rpartition(".")[2],
                benchmark["unit"],
                ", ".join(arguments),
            )
            row_values = (
                *run_fields,
                *benchmark_fields,
                status,
                math.nan if value is None else value,
            )
            row = dict(zip(_COLUMNS, row_values, strict=True))
            # A parameter with the name of a fixed column does not replace that column.
            rows.append(row | dict(zip(benchmark["param_names"], arguments, strict=False)) | row)
    return rows


def find_steps(history: DataFrame) -> DataFrame:
    """Return the rows of `history` that exceed a step threshold, with a column `previous_value`."""
    measured_rows = history[history.status == "ok"]
    previous_values = measured_rows.groupby(
        ["machine", "environment", "benchmark", "parameters"]
    ).value.shift()
    thresholds = [
        _STEP_THRESHOLDS.get(unit, _DEFAULT_STEP_THRESHOLD) for unit in measured_rows.unit
    ]
    min_values, max_values = (
        measured_rows.value.clip(upper=previous_values),
        measured_rows.value.clip(lower=previous_values),
    )
    is_step = max_values > min_values * [min_ratio for min_ratio, _ in thresholds]
    is_step &= max_values - min_values > [min_difference for _, min_difference in thresholds]
    return measured_rows.assign(previous_value=previous_values)[is_step]
