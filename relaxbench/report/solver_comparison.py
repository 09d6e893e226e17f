"""The solver ranking, by the fraction of problems solved and the penalized time.

All solver comparisons use the times of this module. The shifted geometric mean follows
Mittelmann's benchmarks. The profile is that of Dolan and Moré (2002), "Benchmarking optimization
software with performance profiles".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from relaxbench.io.raw import format_count
from relaxbench.model.reasons import ReasonCode
from relaxbench.model.result import Status
from relaxbench.report import drawing
from relaxbench.report.document import (
    Block,
    Figure,
    Heading,
    Section,
    Table,
    build_file_stem,
    format_list,
    format_value,
    isolate_block,
    isolate_section,
)
from relaxbench.report.paired_tests import tabulate_sign_tests
from relaxbench.report.rows import select_main_machine, split_rows
from relaxbench.report.statistics import compute_geometric_mean

SHIFT_SECONDS = 0.01
_PROBLEM_COLUMNS = ["program", "case", "tol"]
# Times within this factor of each other are tied.
_TIE_FACTOR = 1.05
_MAX_NAMED_SOLVERS = 3
_MAX_CONVERGENCE_FIGURES = 4
_MIN_SIZES_FOR_FIT = 3
_MAX_SIZE_TICKS = 8
# A logarithmic axis cannot show a gap of 0, so gaps are clipped to this fraction of `tol`.
_MIN_GAP_FRACTION = 1e-2


def compute_penalized_seconds(frame: pd.DataFrame) -> pd.Series:
    """Return the runtime of each row of `frame`, or a penalty if the row is unsolved.

    The penalty is the maximum `seconds` or `time_limit` of the problem, so that neither early
    termination nor a shorter time limit improves a solver's rank.
    """
    max_seconds = frame[["seconds", "time_limit"]].max(axis=1)
    penalty = max_seconds.groupby(
        [frame[column] for column in _PROBLEM_COLUMNS], dropna=False
    ).transform("max")
    return frame.seconds.where(frame.solved | frame.variant.isna(), penalty)


def compute_mean_seconds(seconds: pd.Series) -> float:
    """Return the geometric mean of `seconds`, shifted by SHIFT_SECONDS."""
    return compute_geometric_mean(seconds, SHIFT_SECONDS)


@dataclass(frozen=True)
class SolverComparison:
    """`runs` has one row for each `solver_config` and `problem`, with its `penalized_seconds`.

    A solver configuration is a solver with its options. A problem is a program on an instance, with
    its seed and tolerance. A solver that skips a problem as too large has not solved it.
    """

    runs: pd.DataFrame

    @classmethod
    def from_rows(cls, frame: pd.DataFrame) -> Self:
        """Return the comparison of the solvers in `frame`, on its most frequent machine.

        Runs of unsupported problems and of unavailable solvers are excluded.
        """
        rows, _ = select_main_machine(frame)
        rows = rows[rows.variant.notna()]
        is_skipped = rows.status == Status.SKIPPED
        is_unavailable = is_skipped.groupby(rows.solver).transform("all").astype(bool)
        rows = rows[~((is_skipped & rows.reason_code.eq(ReasonCode.UNSUPPORTED)) | is_unavailable)]
        runs = rows.assign(
            problem=rows.groupby(_PROBLEM_COLUMNS, sort=False).ngroup(),
            penalized_seconds=compute_penalized_seconds(rows),
        )
        return cls(runs.drop_duplicates(["solver_config", "problem"]))

    @cached_property
    def seconds(self) -> pd.DataFrame:
        """The penalized seconds, as a table of problems by solver configurations."""
        return self.runs.pivot(index="problem", columns="solver_config", values="penalized_seconds")

    @property
    def unsolved_counts(self) -> pd.Series:
        """The number of unsolved problems of each solver configuration."""
        return (~self.runs.solved).groupby(self.runs.solver_config).sum()

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """One row for each solver configuration, ordered by its failure rate and then its time.

        Configurations may support different problems. So an unsolved problem counts as a failure
        only if another configuration solves it, or if this configuration solves no problem.
        """
        runs, seconds = self.runs, self.runs.groupby("problem").penalized_seconds
        has_several_configs = seconds.transform("size") > 1
        runs = runs.assign(
            slowdown=(runs.penalized_seconds / seconds.transform("min")).where(has_several_configs),
            is_avoidable_failure=runs.groupby("problem").solved.transform("any") & ~runs.solved,
        )
        ranking_frame = pd.DataFrame(
            {
                "solver": config,
                "problems": len(rows),
                "solved %": 100 * rows.solved.mean(),
                "median seconds": rows.seconds.median(),
                "penalized seconds": compute_mean_seconds(rows.penalized_seconds),
                "slowdown": np.exp(np.log(rows.slowdown.astype(float)).mean()),
                "verification %": rows.trace.dropna()
                .map(_get_harness_percent)
                .astype(float)
                .mean(),
                "failure rate": rows.is_avoidable_failure.mean() if rows.solved.any() else 1.0,
            }
            for config, rows in split_rows(runs, "solver_config").items()
        )
        if ranking_frame.empty:
            return ranking_frame
        ranking_frame = ranking_frame.sort_values(
            ["failure rate", "slowdown", "problems", "penalized seconds"],
            ascending=[True, True, False, True],
        )
        return ranking_frame.drop(columns="failure rate").dropna(axis=1, how="all")

    def select_shared_problems(self) -> SolverComparison | None:
        """Return the largest subset in which two or more configurations ran the same problems.

        The subset size excludes configurations that solve no problem. Returns None if no problem
        has two configurations.
        """
        runs = self.runs
        successful_configs = set(runs.solver_config[runs.solved])
        config_sets = [
            frozenset(configs) for _, configs in runs.groupby("problem", sort=False).solver_config
        ]
        if not (
            candidates := [configs for configs in dict.fromkeys(config_sets) if len(configs) > 1]
        ):
            return None
        best_config_set = max(
            candidates,
            key=lambda configs: (
                (len(configs & successful_configs) - 1) * sum(map(configs.issubset, config_sets))
            ),
        )
        runs = runs[runs.solver_config.isin(best_config_set)]
        return SolverComparison(
            runs[runs.groupby("problem").problem.transform("size") == len(best_config_set)]
        )


def _get_harness_percent(trace: list[dict[str, float]]) -> float:
    return 100 * trace[-1]["harness_seconds"] / trace[-1]["seconds"]


@isolate_section("the section on solvers")
def build_solver_section(frame: pd.DataFrame) -> Section:
    """Return the ranking of the solvers of `frame`, with its figures and paired tests."""
    comparison = SolverComparison.from_rows(frame)
    if (runs := comparison.runs).empty:
        return Section()
    blocks: list[Block] = [Heading("Solvers"), build_solver_table(comparison)]
    convergence_figures = _draw_convergence_figures(comparison)
    if (shared_comparison := comparison.select_shared_problems()) is None:
        is_one_method = runs.solver_config.nunique() == runs.program.nunique() == 1
        scaling_figures = _draw_scaling_figures(comparison) if is_one_method else []
        return Section([], [*blocks, *convergence_figures, *scaling_figures])
    blocks += [_draw_performance_profile(shared_comparison), *convergence_figures]
    blocks += [
        *_draw_scaling_figures(shared_comparison),
        _build_paired_times_table(shared_comparison),
    ]
    return Section([_describe_best_solver(shared_comparison)], blocks)


def build_solver_table(comparison: SolverComparison) -> Table:
    """Return the ranking of `comparison` as a captioned table."""
    caption = (
        "A problem is solved if its certified gap is within the tolerance. The median includes "
        "unsolved runs. Penalized seconds count an unsolved run as the time limit, and are a "
        f"geometric mean, shifted by {SHIFT_SECONDS} s, over the problems that the solver "
        "supports. The order is by the failure rate on problems that some solver solves, and then "
        "by time."
    )
    if "slowdown" in comparison.ranking:
        caption += (
            " The slowdown against the fastest solver is a geometric mean over shared problems."
        )
    if "verification %" in comparison.ranking:
        caption += " Verification is the harness's fraction of the time."
    return Table("solvers", caption, comparison.ranking)


def _describe_best_solver(shared_comparison: SolverComparison) -> str:
    """Return the sentence that ranks the solvers of `shared_comparison`."""
    problem_count, solver_count = shared_comparison.seconds.shape
    problem_text = f"{format_count(problem_count, 'problem')} that {solver_count} solvers share"
    if not shared_comparison.runs.solved.any():
        return f"No solver reaches the certified gap on any of {problem_text}."
    best_summary, *remaining_summaries = (
        f"{solver} ({solved_percent:.0f}% solved, {format_value(seconds)} s)"
        for solver, solved_percent, seconds in shared_comparison.ranking[
            ["solver", "solved %", "penalized seconds"]
        ].to_numpy()
    )
    return (
        f"Best solver, on {problem_text}, by penalized time: {best_summary}. "
        f"Then {format_list(remaining_summaries, _MAX_NAMED_SOLVERS)}."
    )


@isolate_block("the table paired-times")
def _build_paired_times_table(shared_comparison: SolverComparison) -> Table:
    """Return the sign tests on the penalized times of `shared_comparison`."""
    seconds = shared_comparison.seconds
    metrics = {"time": (np.log(seconds), np.log(_TIE_FACTOR))}
    test_frame = tabulate_sign_tests(list(shared_comparison.ranking.solver), metrics)
    test_frame["time ratio, second / first"] = [
        compute_geometric_mean(seconds[second_solver] / seconds[first_solver])
        for first_solver, second_solver in zip(test_frame["first"], test_frame.second, strict=True)
    ]
    caption = (
        "Two-sided sign tests at 5% on the penalized times. Times within "
        f"{_TIE_FACTOR - 1:.0%} of each other are a tie. No p-value is corrected for multiple "
        "testing."
    )
    return Table("paired-times", caption, test_frame.drop(columns="measure"))


def _assign_solver_styles(comparison: SolverComparison) -> tuple[drawing.Styles, str]:
    """Return styles for the MAX_LINES best configurations of `comparison`, and a caption suffix.

    The suffix is empty unless configurations are omitted.
    """
    names, runs = list(comparison.ranking.solver), comparison.runs
    runs = runs[runs.solver_config.isin(names[: drawing.MAX_LINES])].sort_values("solver_index")
    styles = drawing.assign_solver_styles(runs, "solver_config")
    caption_suffix = f" The best {len(styles)} of {len(names)} solvers are drawn."
    return styles, caption_suffix * (len(names) > len(styles))


@isolate_block("the performance profile")
def _draw_performance_profile(shared_comparison: SolverComparison) -> Figure:
    """Return the performance profile of the solvers of `shared_comparison`."""
    runs, (styles, caption_suffix) = (
        shared_comparison.runs,
        _assign_solver_styles(shared_comparison),
    )
    seconds = runs.seconds.where(runs.solved)
    ratios = seconds / seconds.groupby(runs.problem).transform("min")
    problem_count, x_max = runs.problem.nunique(), 1.5 * np.nan_to_num(ratios.max(), nan=1)
    with drawing.open_panels(1, height=2.8, width=5.6) as (panel,):
        for config, style in styles.items():
            sorted_ratios = np.sort(ratios[runs.solver_config == config].dropna())
            fractions = np.arange(len(sorted_ratios) + 1) / problem_count
            drawing.draw_steps(
                panel, [1, *sorted_ratios, x_max], [*fractions, fractions[-1]], config, style
            )
        drawing.set_log_scale(panel.xaxis, base=10 if x_max > 100 else 2)
        panel.set(xlabel="time, as a multiple of the fastest solver's", xlim=(0.95, x_max))
        panel.set(ylabel="fraction of problems solved", ylim=(-0.03, 1.03))
        caption = (
            f"A performance profile of {format_count(problem_count, 'problem')}: the fraction "
            f"that each solver solves within a factor of the fastest time. "
            f"An unsolved problem never counts.{caption_suffix}"
        )
        return drawing.finalize_figure([panel], "profile", caption, legend_columns=1)


def _draw_convergence_figures(comparison: SolverComparison) -> list[Block]:
    """Return a figure for each program of `comparison`, of the traces on its largest instance."""
    runs = comparison.runs[comparison.runs.trace.map(_has_gap).astype(bool)]
    programs = list(split_rows(runs, "program").items())[:_MAX_CONVERGENCE_FIGURES]
    return [
        _draw_convergence(
            build_file_stem("convergence", program * (len(programs) > 1)),
            rows[rows.problem == rows.problem[rows.n.idxmax()]],
        )
        for program, rows in programs
    ]


def _has_gap(trace: Any) -> bool:
    return isinstance(trace, list) and any(point["gap"] is not None for point in trace)


@isolate_block("a convergence figure")
def _draw_convergence(name: str, rows: pd.DataFrame) -> Figure:
    """Return the figure `name` of the gap against time and iterations, for one problem's `rows`."""
    first_row, (styles, caption_suffix) = (
        rows.iloc[0],
        _assign_solver_styles(SolverComparison(rows)),
    )
    min_gap = _MIN_GAP_FRACTION * first_row.tol
    traces = {
        row.solver_config: pd.DataFrame(row.trace, dtype=float).dropna(subset="gap")
        for row in rows.itertuples()
    }
    # A closed-form solution has no iterations, and a plug-in need not count them.
    has_iterations = any((traces[config].iterations > 0).any() for config in styles)
    x_columns = ["seconds", "iterations"] if has_iterations else ["seconds"]
    with drawing.open_panels(len(x_columns), height=2.8, sharey=True) as axes:
        for panel, x_column in zip(axes, x_columns, strict=True):
            for config, style in styles.items():
                points = traces[config][traces[config][x_column] > 0]
                gaps = points.gap.cummin().clip(lower=min_gap)
                panel.plot(points[x_column], gaps, label=config, **style | {"markersize": 4})
            panel.axhline(first_row.tol, color=drawing.GREY, linewidth=0.8)
            drawing.set_log_scale(panel.xaxis, panel.yaxis)
            panel.set(xlabel=x_column)
            panel.yaxis.set_major_formatter(lambda value, _: f"{value:.0e}".replace("e-0", "e-"))
        axes[0].set_ylabel("certified gap")
        iteration_note = (
            "The cost of an iteration depends on the solver."
            if has_iterations
            else "No solver reports any iterations."
        )
        caption = (
            f"{first_row.program} on {first_row.instance}, "
            "the first of the largest instances. The grey "
            f"line is the tolerance, and gaps below {min_gap:g} are clipped. "
            f"{iteration_note}{caption_suffix}"
        )
        return drawing.finalize_figure(axes, name, caption)


def _draw_scaling_figures(comparison: SolverComparison) -> list[Block]:
    """Return a list with the figure of runtime against n for `comparison`.

    The list is empty with fewer than _MIN_SIZES_FOR_FIT values of n. Only the programs with the
    most values of n are included, since a slow program with only small instances would bias the
    slope.
    """
    runs, (styles, caption_suffix) = comparison.runs, _assign_solver_styles(comparison)
    runs = runs.assign(n=runs.groupby("problem").n.transform("max"))
    sizes_by_program = {program: frozenset(n.dropna()) for program, n in runs.groupby("program").n}
    if len(largest_size_set := max(sizes_by_program.values(), key=len)) < _MIN_SIZES_FOR_FIT:
        return []
    programs = [
        program for program in sizes_by_program if sizes_by_program[program] == largest_size_set
    ]
    if len(programs) < len(sizes_by_program):
        names = format_list(f"({program})" for program in programs)
        caption_suffix = (
            f" Only {names} is included, since the other programs ran at other sizes."
            f"{caption_suffix}"
        )
    return [_draw_time_against_n(runs[runs.program.isin(programs)], styles, caption_suffix)]


@isolate_block("the figure time-against-n")
def _draw_time_against_n(runs: pd.DataFrame, styles: drawing.Styles, caption_suffix: str) -> Figure:
    """Plot the mean time of `runs` against n for each of `styles`, with the fitted exponent.

    `caption_suffix` is appended to the caption.
    """
    with drawing.open_panels(1, height=2.8, width=5.6) as (panel,):
        for config, style in styles.items():
            size_groups = runs[runs.solver_config == config].groupby("n")
            means = size_groups.penalized_seconds.agg(compute_geometric_mean)[
                size_groups.solved.all()
            ]
            label = config
            if len(means) >= _MIN_SIZES_FOR_FIT:
                label += f" (exponent {np.polyfit(np.log(means.index), np.log(means), 1)[0]:.1f})"
            if len(means):
                panel.plot(means, label=label, **style)
        drawing.set_log_scale(panel.xaxis, panel.yaxis)
        if runs.n.nunique() <= _MAX_SIZE_TICKS:
            panel.set_xticks(sorted(runs.n.dropna().unique()))
        panel.set(xlabel="n", ylabel="seconds")
        caption = (
            "Geometric means of the time, at the sizes where a solver has solved every problem. "
            f"The exponent is the least-squares slope of log time against log n.{caption_suffix}"
        )
        return drawing.finalize_figure([panel], "time-against-n", caption, legend_columns=1)
