"""The completely positive relaxation against the doubly nonnegative one and against clusterings.

Let d ≤ c ≤ z be the optima over doubly nonnegative (dnn) matrices, completely positive (cp)
matrices and clusterings. The relaxation closes the fraction (c − d) / (z − d) of the gap z − d.
Each optimum lies between a certified bound and a feasible value. The fraction increases with c and
decreases with d and z, so these intervals bound it from both sides.
"""

import math

import numpy as np
import pandas as pd

from relaxbench.io.raw import format_count
from relaxbench.report import drawing
from relaxbench.report.document import (
    Figure,
    Heading,
    Section,
    Table,
    format_list,
    format_value,
    isolate_block,
)
from relaxbench.report.rows import select_rows

_LOCAL_SOLVER = "factorization"
# A range of percentages that is narrower than this is printed as one rounded number.
_MIN_RANGE_WIDTH = 0.5


def analyze_completely_positive(frame: pd.DataFrame) -> list[Section]:
    """Return the section on the gap closure in `frame`, and on the local solver's excess cost."""
    frame = frame[frame.has_result & frame.mu.isna()]
    if (optima := _bound_optima(frame)).empty:
        return []
    dnn_gap = optima.clustering_value - optima.dnn_bound
    optima = optima.assign(has_dnn_gap=dnn_gap > optima.tol * optima.clustering_value.abs())
    optima = optima.assign(**_bound_gap_closure(optima), **_measure_local_excess(optima))
    sentences = [*_describe_gap_closure(optima), *_describe_local_solver(optima)]
    figures = [_draw_gap_closure(optima[optima.has_dnn_gap])] if optima.has_dnn_gap.any() else []
    return [Section(sentences, [Heading("By instance"), *figures, *_build_tables(optima)])]


def _bound_optima(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the best bound and feasible value of d, c and z for each instance of `frame`.

    An instance is excluded unless it has bounds from both relaxations.
    """
    dnn_rows = select_rows(frame, relaxation="doubly-nonnegative")
    cp_rows = select_rows(frame, relaxation="completely-positive")
    is_local = cp_rows.solver == _LOCAL_SOLVER
    # A proof of optimality rounds the bound up to the clustering's cost.
    clustering_bounds = frame.lower_bound.mask(frame.proved_optimal.eq(True), frame.disagreement)
    bounds = clustering_bounds.where(frame.bounds_clusterings.eq(True))
    optima = pd.DataFrame(
        {
            "n": frame.groupby("instance").n.first(),
            "tol": frame.groupby("instance").tol.max(),
            "dnn_bound": dnn_rows.groupby("instance").lower_bound.max(),
            "dnn_value": dnn_rows.groupby("instance").value.min(),
            "cp_bound": cp_rows[~is_local].groupby("instance").lower_bound.max(),
            "cp_value": cp_rows.groupby("instance").value.min(),
            "clustering_bound": bounds.groupby(frame.instance).max(),
            "clustering_value": frame.groupby("instance").disagreement.min(),
            "local_value": cp_rows[is_local].groupby("instance").value.min(),
            "seconds": cp_rows[~is_local].groupby("instance").seconds.max(),
        },
        index=pd.Index(frame.instance.unique(), name="instance"),
    )
    # A clustering's matrix is completely positive, so its cost is a feasible value too.
    optima["cp_value"] = optima[["cp_value", "clustering_value"]].min(axis=1)
    return optima.dropna(subset=["dnn_bound", "cp_bound"])


def _bound_gap_closure(optima: pd.DataFrame) -> dict[str, pd.Series]:
    """Return `min_percent` and `max_percent`, the range of 100 (c − d) / (z − d) in `optima`."""

    def compute_percent(bound_increase: pd.Series, dnn_gap: pd.Series, default: float) -> pd.Series:
        percent = (100 * bound_increase / dnn_gap.where(dnn_gap > 0)).fillna(default)
        return percent.clip(0, 100).where(optima.has_dnn_gap)

    dnn_bound, dnn_value = optima.dnn_bound, optima.dnn_value
    return {
        "min_percent": compute_percent(
            optima.cp_bound - dnn_value, optima.clustering_value - dnn_value, 0
        ),
        "max_percent": compute_percent(
            optima.cp_value - dnn_bound, optima.clustering_bound - dnn_bound, 100
        ),
    }


def _measure_local_excess(optima: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the minimum excess of `optima.local_value` over c, and whether it exceeds z."""
    excess = optima.local_value / optima.cp_value.where(optima.cp_value > 0) - 1
    return {
        "local_excess": 100 * excess.mask(excess <= optima.tol, 0.0),
        "is_above_clustering": optima.local_value > optima.clustering_value * (1 + optima.tol),
    }


def _format_range(min_percent: float, max_percent: float) -> str:
    """Return `min_percent` and `max_percent` as in "12 to 15%", or their midpoint if close."""
    if max_percent - min_percent < _MIN_RANGE_WIDTH:
        return f"{(min_percent + max_percent) / 2:.0f}%"
    return f"{math.floor(min_percent)} to {math.ceil(max_percent)}%"


def _describe_gap_closure(optima: pd.DataFrame) -> list[str]:
    """Return the summary sentences on `min_percent` and `max_percent` of `optima`."""
    if (rows := optima[optima.has_dnn_gap]).empty:
        return ["doubly-nonnegative is tight on every instance, so completely-positive is too."]
    sentences = [
        "completely-positive closes a median of "
        f"{_format_range(rows.min_percent.median(), rows.max_percent.median())} of the distance "
        f"from doubly-nonnegative to the optimal clustering, over "
        f"{format_count(len(rows), 'instance')}."
    ]
    if len(rows) > 1:
        extremes = rows.loc[[rows.min_percent.idxmax(), rows.max_percent.idxmin()]]
        range_texts = (
            f"{_format_range(row.min_percent, row.max_percent)} on {row.Index}"
            for row in extremes[~extremes.index.duplicated()].itertuples()
        )
        sentences.append(f"At the extremes, it closes {format_list(range_texts)}.")
    is_gap_open = optima.cp_value - optima.cp_bound > optima.tol * optima.cp_value
    open_gap_text = f", and only bounded on {format_list(optima.index[is_gap_open])}" * bool(
        is_gap_open.any()
    )
    return [
        *sentences,
        f"Its optimum is certified within the tolerance on {(~is_gap_open).sum()} of {len(optima)} "
        f"instances{open_gap_text}.",
    ]


def _describe_local_solver(optima: pd.DataFrame) -> list[str]:
    """Return a summary sentence on the column `local_excess` of `optima`, or [] if it is empty."""
    if (rows := optima.dropna(subset="local_excess")).empty:
        return []
    subject = f"The paper's local method, {_LOCAL_SOLVER},"
    if not (suboptimal_count := (rows.local_excess > 0).sum()):
        return [f"{subject} reaches the best value found on every instance."]
    text = (
        f"{subject} ends above the completely positive optimum on {suboptimal_count} of "
        f"{len(rows)} instances, and by at least {format_value(rows.local_excess.max())}% on "
        f"{rows.local_excess.idxmax()}."
    )
    if above_count := rows.is_above_clustering.sum():
        text += f" On {above_count} its value even exceeds the cost of a clustering."
    return [text]


def _build_tables(optima: pd.DataFrame) -> list[Table]:
    """Return the tables of the intervals of d, c and z in `optima`, and of `local_value`."""

    def format_interval(column_prefix: str) -> list[str]:
        intervals = zip(
            optima[f"{column_prefix}_bound"],
            optima[f"{column_prefix}_value"],
            optima.tol,
            strict=True,
        )
        return [
            f"{value:.6g}" if value - bound <= tol * abs(value) else f"{bound:.6g} to {value:.6g}"
            for bound, value, tol in intervals
        ]

    optima_frame = optima[["n"]].assign(
        **{
            "doubly nonnegative": format_interval("dnn"),
            "completely positive": format_interval("cp"),
            "clustering": format_interval("clustering"),
            "closed at least %": optima.min_percent.round(2),
            "closed at most %": optima.max_percent.round(2),
            "seconds": optima.seconds,
        }
    )
    caption = (
        "The optimum over each set, as a disagreement. A range is from a certified bound to a "
        "feasible value, and one number means that they agree within the tolerance. The seconds "
        "are those of completely-positive."
    )
    local_solver_frame = pd.DataFrame(
        {
            _LOCAL_SOLVER: optima.local_value.map("{:.6g}".format, na_action="ignore"),
            "best feasible value": optima.cp_value.map("{:.6g}".format),
            "excess %": optima.local_excess,
            "above a clustering": optima.is_above_clustering,
        }
    ).dropna(subset=_LOCAL_SOLVER)
    local_caption = "The local method's value. An excess within the tolerance is shown as 0."
    return [
        Table("distance-closed", caption, optima_frame.reset_index()),
        *[Table("local-method", local_caption, local_solver_frame.reset_index())]
        * bool(len(local_solver_frame)),
    ]


@isolate_block("the figure distance-closed")
def _draw_gap_closure(optima: pd.DataFrame) -> Figure:
    """Return a bar chart of `min_percent` and `max_percent` for each instance of `optima`."""
    row_indices = np.arange(len(optima))
    with drawing.open_panels(1, height=0.5 + 0.32 * len(optima)) as (panel,):
        panel.barh(
            row_indices,
            optima.max_percent,
            0.6,
            color="#b5d5e8",
            label="upper limit, from a feasible point",
        )
        panel.barh(row_indices, optima.min_percent, 0.6, color=drawing.BLUE, label="certified")
        for row_index, row in enumerate(optima.itertuples()):
            text = _format_range(row.min_percent, row.max_percent)
            panel.annotate(
                text,
                (row.max_percent, row_index),
                (4, 0),
                textcoords="offset points",
                va="center",
                size=9,
            )
        drawing.set_row_labels(panel, optima.index.str.removeprefix("planted:"), 40)
        panel.set(xlim=(0, 100), xlabel="distance closed by completely-positive, %")
        panel.grid(False, axis="y")
        caption = "0 is the doubly nonnegative optimum, and 100 is the optimal clustering's cost."
        return drawing.finalize_figure([panel], "distance-closed", caption)
