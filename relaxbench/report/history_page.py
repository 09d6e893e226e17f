"""The report on asv's history: runtime, sparsity and ℓ1 error by commit."""

from collections.abc import Iterator
from itertools import batched, product
from pathlib import Path

import numpy as np
import pandas as pd

from relaxbench.errors import InputError
from relaxbench.io.raw import format_count
from relaxbench.report import drawing
from relaxbench.report.document import (
    Block,
    Bullets,
    Code,
    Figure,
    Heading,
    Paragraph,
    Table,
    build_file_stem,
    format_value,
    isolate_block,
    separate_omissions,
)
from relaxbench.report.history import find_steps
from relaxbench.report.publish import publish_report

_MAX_TICKS = 10
_MARKER_MARGIN = 0.1  # the fraction of an axis that is reserved for markers at its ends
_METRIC_TITLES = {
    "time_solve": "runtime, seconds",
    "track_support": "support of A − K̂",
    "track_l1_error": "ℓ1 error",
}


def write_history(history: pd.DataFrame, output_directory: Path) -> list[str]:
    """Write the report on `history` into `output_directory`, and return its summary sentences."""
    if history.empty:
        raise InputError(
            "the asv results directory has no measurements for the benchmark versions in "
            "benchmarks.json; run `asv run` first"
        )
    steps, status_counts = find_steps(history), history.status.value_counts()
    status_text = ", ".join(
        f"{status_counts.get(status, 0):,} {status}" for status in ("ok", "skipped", "failed")
    )
    sentences = [f"{history.commit.nunique()} commits; of their measurements, {status_text}."]
    for (commit, metric), rows in steps.groupby(["commit", "metric"], sort=False):
        increase_count = int((rows.value > rows.previous_value).sum())
        ratios = (rows.value + 1e-9) / (rows.previous_value + 1e-9)
        largest_step = rows.loc[np.maximum(ratios, 1 / ratios).idxmax()]
        sentences.append(
            f"{commit[:8]}: {metric} increased in {format_count(increase_count, 'case')} and "
            f"decreased in {len(rows) - increase_count}; most in {largest_step.parameters}: "
            f"{format_value(largest_step.previous_value)} to {format_value(largest_step.value)}."
        )
    blocks: list[Block] = []
    for (machine, _), rows in history.groupby(["machine", "environment"]):
        if "instance" in rows and rows.metric.isin(_METRIC_TITLES).any():
            file_stem = build_file_stem("history on", machine)
            blocks += [Heading(f"On {machine}"), *_draw_figures(file_stem, rows)]
    if steps.empty:
        sentences.append("No measurement has a step between consecutive commits.")
    else:
        step_frame = steps[["commit", "machine", "metric", "parameters", "previous_value", "value"]]
        step_frame = step_frame.rename(columns={"previous_value": "before"})
        caption = (
            "A step is a factor of 1.5 in time, 3 in the gap or 1.2 in any other metric, with a "
            "minimum absolute difference."
        )
        step_frame = step_frame.assign(commit=step_frame.commit.str[:8])
        blocks += [Heading("Steps"), Table("steps", caption, step_frame, 40)]
    body_blocks, omissions = separate_omissions(blocks)
    blocks = [Heading("Answer"), Bullets(sentences), *map(Paragraph, omissions), *body_blocks]
    blocks += [Heading("How this was made"), Code("relaxbench history")]
    publish_report("History of the benchmarks", blocks, output_directory)
    return [*sentences, *omissions]


def _draw_figures(file_stem: str, history: pd.DataFrame) -> Iterator[Block]:
    """Yield the figures of one machine's `history`, with `file_stem` as their name prefix."""
    commits = list(history.commit.unique())
    rows = history[history.metric.isin(_METRIC_TITLES) & (history.status == "ok")]
    rows = rows.dropna(subset="instance")
    batches = batched(sorted(rows.method.unique()), drawing.MAX_LINES, strict=False)
    for batch_number, methods in enumerate(batches, 1):
        suffix = f"-part-{batch_number}" * (batch_number > 1)
        yield _draw_history(file_stem + suffix, rows[rows.method.isin(methods)], commits)


@isolate_block("a figure of the history")
def _draw_history(name: str, rows: pd.DataFrame, commits: list[str]) -> Figure:
    """Return the figure `name` of `rows` against `commits`, by metric and instance."""
    instances, styles = list(rows.instance.unique()), drawing.assign_styles(rows.method)
    ticks = range(0, len(commits), 1 + len(commits) // _MAX_TICKS)
    panel_count = len(_METRIC_TITLES) * len(instances)
    with drawing.open_panels(panel_count, len(instances), height=2.2, sharex=True) as axes:
        for panel, (metric, instance) in zip(axes, product(_METRIC_TITLES, instances), strict=True):
            panel_rows = rows[(rows.metric == metric) & (rows.instance == instance)]
            for method, series in panel_rows.groupby("method", sort=False):
                commit_indices = series.commit.map(commits.index)
                panel.plot(
                    commit_indices, series.value, label=method, clip_on=False, **styles[method]
                )
            panel.margins(_MARKER_MARGIN)
            panel.set(title=f"{instance}: {_METRIC_TITLES[metric]}")
            panel.set_xticks(ticks, [commits[index][:7] for index in ticks], rotation=60)
            if metric == "time_solve":
                drawing.set_log_scale(panel.yaxis)
            elif metric == "track_l1_error":
                drawing.set_symlog_scale(panel.yaxis, 1)
                panel.set_ylim(0, max(1, 2 * np.nan_to_num(panel_rows.value.max())))
        caption = "Oldest commit first. A commit that lacks a method has no marker."
        return drawing.finalize_figure(axes, name, caption)
