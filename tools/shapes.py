"""How `cluster` scales on large sparse graphs of several shapes. It writes reports/shapes.

Run `python -m tools.shapes` on an idle machine with Linux or macOS. It takes about 15 minutes.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from relaxbench.execution.resources import SINGLE_THREAD_ENVIRONMENT
from relaxbench.report.document import Bullets, Code, Heading, Paragraph, Table, format_value
from relaxbench.report.publish import publish_report
from relaxbench.runner.provenance import describe_machine, get_commit

_TARGET_GAP, _TIME_LIMIT = 0.01, 200
_COMMAND = [sys.executable, "-m", "relaxbench"]
_BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024  # of ru_maxrss


def _assign_signs(rng, sources, targets, groups, flip_rate):
    """Return signed edges from `sources` to `targets`: +1 within `groups` and −1 between them.

    `rng` flips each sign with probability `flip_rate`. Self-loops are removed.
    """
    is_positive = (groups[sources] == groups[targets]) != (rng.random(len(sources)) < flip_rate)
    return np.column_stack([sources, targets, 2 * is_positive - 1])[sources != targets]


def generate_band(rng, n):
    """Return 4n edges that span up to 24 of `n` nodes in groups of 16, with 5% sign noise."""
    sources = rng.integers(n - 24, size=4 * n)
    return _assign_signs(
        rng, sources, sources + rng.integers(1, 25, 4 * n), np.arange(n) // 16, 0.05
    )


def generate_pixels(rng, n):
    """Return noisy log-odds on a 4-connected grid of `n` pixels, in segments of about 200."""
    side_length = math.isqrt(n)
    pixel_indices = np.arange(side_length * side_length).reshape(side_length, side_length)
    _, segment_labels = KDTree(side_length * rng.random((n // 200, 2))).query(
        np.argwhere(pixel_indices >= 0)
    )
    sources, targets = (
        np.r_[pixel_indices[:-1].flat, pixel_indices[:, :-1].flat],
        np.r_[pixel_indices[1:].flat, pixel_indices[:, 1:].flat],
    )
    signs = np.where(segment_labels[sources] == segment_labels[targets], 1, -1)
    weights = signs + 0.7 * rng.normal(size=len(sources))
    return np.column_stack([sources, targets, weights])


def generate_neighbours(rng, n):
    """Return an unsigned random geometric graph on `n` points, with mean degree about 6."""
    return KDTree(rng.random((n, 2))).query_pairs((6 / math.pi / n) ** 0.5, output_type="ndarray")


def generate_hubs(rng, n):
    """Return 4n edges on `n` nodes in groups of 50: half to Zipf-law hubs, with 5% sign noise."""
    sources = rng.integers(n, size=4 * n)
    hub_targets = rng.permutation(n)[(n ** rng.random(4 * n)).astype(int) - 1]
    group_targets = np.minimum(sources // 50 * 50 + rng.integers(50, size=4 * n), n - 1)
    targets = np.where(rng.random(4 * n) < 0.5, hub_targets, group_targets)
    return _assign_signs(rng, sources, targets, np.arange(n) // 50, 0.05)


def generate_halves(rng, n):
    """Return 4n uniformly random edges on `n` nodes in two groups, with 4% sign noise."""
    return _assign_signs(rng, *rng.integers(n, size=(2, 4 * n)), np.arange(n) % 2, 0.04)


SHAPES = {
    "band": generate_band,
    "pixels": generate_pixels,
    "neighbours": generate_neighbours,
    "hubs": generate_hubs,
    "halves": generate_halves,
}


def _measure_run(path, certificate):
    """Cluster `path` in a subprocess, check `certificate` in another, and return the metrics."""
    flags = [
        "--gap",
        str(_TARGET_GAP),
        "--time-limit",
        str(_TIME_LIMIT),
        "--certificate",
        certificate,
    ]
    start_time, command = time.perf_counter(), [*_COMMAND, "cluster", path, "--json", *flags]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, env=os.environ | SINGLE_THREAD_ENVIRONMENT
    ) as process:
        result = json.load(process.stdout)
        _, _, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start_time
    check_command = [*_COMMAND, "check", path, certificate, "--json"]
    check_result = json.loads(
        subprocess.run(check_command, capture_output=True, check=False).stdout
    )
    return {
        "n": result["n"],
        "gap %": 100 * (1 - result["score_bound"] / result["score"]),
        "search s": result["seconds"],
        "total s": seconds,
        "GB": usage.ru_maxrss * _BYTES_PER_UNIT / 1e9,
        "checked": check_result["valid"] and check_result["lower_bound"] == result["lower_bound"],
    }


def _summarize_shape(name, rows):
    smallest_row, largest_row = rows.iloc[0], rows.iloc[-1]
    text = (
        f"{name}: {largest_row['n']:,} nodes get a gap of {format_value(largest_row['gap %'])}% in "
        f"{format_value(largest_row['search s'])} s and {format_value(largest_row['GB'])} GB."
    )
    if largest_row["gap %"] > 100 * _TARGET_GAP:
        small_gap = format_value(smallest_row["gap %"])
        return f"{text} That is above the target. {smallest_row['n']:,} nodes get {small_gap}%."
    time_ratio, memory_ratio = (
        format_value(largest_row[column] / smallest_row[column]) for column in ("search s", "GB")
    )
    growth_text = f"the search's time grows {time_ratio} times, and the memory {memory_ratio} times"
    return f"{text} From {smallest_row['n']:,} nodes, {growth_text}."


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(SHAPES)))
@click.option("--nodes", default=1_000_000, help="The larger size. The smaller is a tenth of it.")
@click.option("--out", default="reports/shapes", type=Path)
def main(names, nodes, out):
    """Cluster each shape in NAMES (default: all) at two sizes, and write the report to --out."""
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        path, certificate = Path(directory, "graph.txt"), Path(directory, "proof.zip")
        for name in names or SHAPES:
            for n in (nodes // 10, nodes):
                np.savetxt(path, SHAPES[name](np.random.default_rng(0), n), "%.17g")
                rows.append({"shape": name, **_measure_run(path, certificate)})
                click.echo(rows[-1])
    _write_report(pd.DataFrame(rows), out)


def _write_report(frame, output_directory):
    caption = (
        f"Each run stops at a gap of {_TARGET_GAP:.0%}, or after {_TIME_LIMIT} s. The total time "
        "and the memory include starting, reading and writing. Checked means again, from the file."
    )
    blocks = [
        Heading("Answer"),
        Bullets(
            [_summarize_shape(name, rows) for name, rows in frame.groupby("shape", sort=False)]
        ),
        Table("shapes", caption, frame),
        Heading("The shapes"),
        *(Paragraph(f"{name}: {SHAPES[name].__doc__}") for name in frame["shape"].unique()),
        Heading("How this was made"),
        Code(" ".join(["python -m tools.shapes", *sys.argv[1:]])),
        Bullets(
            [
                f"Machine: {describe_machine()}.",
                "Each run had one thread.",
                f"Commit: {get_commit()}.",
            ]
        ),
    ]
    publish_report("Generated sparse graphs of up to a million nodes", blocks, output_directory)


if __name__ == "__main__":
    main()
