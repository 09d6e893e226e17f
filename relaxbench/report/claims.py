"""The report on the claims: each verdict with its argument and witnesses, and Theorem 1's plots."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from relaxbench.claims import CLAIMS, recovery_region
from relaxbench.claims.claim import (
    RESULT_COLUMNS,
    ClaimRun,
    Importance,
    SearchBudget,
    Verdict,
    Witness,
)
from relaxbench.io.writing import write_labels, write_matrix
from relaxbench.model import guarantee
from relaxbench.model.instance import build_node_names
from relaxbench.report import drawing
from relaxbench.report.document import (
    Block,
    Bullets,
    Code,
    Figure,
    Heading,
    Paragraph,
    Section,
    Table,
    format_list,
    isolate_block,
    isolate_section,
    separate_omissions,
)
from relaxbench.report.instance_plots import draw_heat_maps
from relaxbench.report.publish import publish_report
from relaxbench.runner import provenance

type _Sizes = Sequence[int]

_PAPER = 'Jalali and Srebro, "Clustering using Max-norm Constrained Optimization" (2012)'
_VERDICT_DEFINITIONS = (
    "Proved means that a finite statement was checked exactly. Supported means that the stated "
    "cases contain no counterexample. Refuted means that a witness was checked in exact "
    "arithmetic. Neither proved nor refuted depends on a solver's tolerance."
)
# The marker, color and label of the counterexamples to each form of Theorem 1.
_COUNTEREXAMPLE_STYLES = {
    "theorem1": ("X", drawing.RED, "Theorem 1 fails"),
    "theorem1-constrained": ("o", drawing.BLACK, "its constrained form fails"),
}
_ADVANTAGE_CLAIM = "beats-trace-unbalanced"
_MAX_CLUSTERS = 7
# The size of the small cluster, and the maximum size of the large cluster, in `_draw_crossover`.
_SMALL_CLUSTER_SIZE, _MAX_LARGE_CLUSTER_SIZE = 100, 2000
_BALANCED_SIZES = [(1,) * k for k in range(2, 9)]
_UNBALANCED_SIZES: list[tuple[int, ...]] = [(1, 1), (3, 2), (2, 1), (3, 1), (4, 1), (6, 1)]


def write_claims(runs: Sequence[ClaimRun], budget: SearchBudget, output_directory: Path) -> None:
    """Write the report on `runs` with their `budget`, and the witnesses, to `output_directory`."""
    verdict_counts = Counter(run.result.verdict for run in runs)
    verdict_text = format_list(
        f"{verdict_counts[verdict]} {verdict}" for verdict in Verdict if verdict_counts[verdict]
    )
    sorted_runs = sorted(runs, key=lambda run: list(Importance).index(run.claim.importance))
    verdict_frame = pd.DataFrame([run.table_row for run in sorted_runs], columns=RESULT_COLUMNS)
    budget_flags = f" --seed {budget.seed} --budget {budget.max_instances}" * (
        budget != SearchBudget()
    )
    plugins = [CLAIMS.get_plugin(run.claim.id) for run in runs]
    sources = [_PAPER] * (None in plugins) + ["plug-ins"] * any(plugins)
    blocks: list[Block] = [
        *_list_refutations(sorted_runs),
        *_build_counterexample_section(runs).blocks,
        Table("verdicts", _VERDICT_DEFINITIONS, verdict_frame),
    ]
    if any(run.claim.id == "theorem1" for run in runs):
        blocks += build_guarantee_section()
    for run in runs:
        blocks += _describe_claim_run(run, budget_flags, output_directory)
    packages = ("relaxbench", "numpy", "scipy", "highspy")
    versions = [f"{package} {provenance.get_package_version(package)}" for package in packages]
    provenance_lines = [
        f"Machine: {provenance.describe_machine()}.",
        f"Commit: {provenance.get_commit() or 'unknown'}.",
        f"Versions: {', '.join(versions)}.",
    ]
    body_blocks, omissions = separate_omissions(blocks)
    blocks = [
        Heading("Answer"),
        *map(Paragraph, [f"Claims of {' and of '.join(sources)}: {verdict_text}.", *omissions]),
        *body_blocks,
        Heading("How this was made"),
        Code(f"relaxbench verify{budget_flags} --out DIR"),
        Bullets(provenance_lines),
    ]
    title = "Verification of claims" if any(plugins) else "Verification of the paper's claims"
    publish_report(title, blocks, output_directory, "claims")


def _list_refutations(runs: Sequence[ClaimRun]) -> list[Block]:
    """Return a list of the claims that `runs` refuted, grouped by importance."""
    refuted_ids: dict[Importance, list[str]] = {}
    for run in runs:
        if run.result.verdict is Verdict.REFUTED:
            refuted_ids.setdefault(run.claim.importance, []).append(run.claim.id)
    items = [
        f"Refuted, with {key} at stake: {format_list(ids)}." for key, ids in refuted_ids.items()
    ]
    return [Bullets(items)] if items else []


def _describe_claim_run(
    run: ClaimRun, budget_flags: str, output_directory: Path
) -> Iterator[Block]:
    """Yield the blocks for `run`, and write its witnesses to `output_directory`.

    `budget_flags` is appended to the command that reproduces `run`.
    """
    claim, result, plugin = run.claim, run.result, CLAIMS.get_plugin(run.claim.id)
    plugin_path = Path(plugin.source if plugin else "")
    plugin_flag = f" --plugin {plugin_path.name}" * (plugin_path.suffix == ".py")
    yield Heading(f"{claim.id}: {result.scoped_verdict}")
    yield Paragraph(f"Claim: {claim.statement}")
    yield from map(Paragraph, result.argument or [result.summary])
    commands = [f"relaxbench verify {claim.id}{budget_flags}"]
    for witness in result.witnesses:
        yield draw_heat_maps(witness.name, witness.caption, witness.matrices, witness.labels)
        commands += _write_witness(witness, output_directory)
    yield Code("\n".join(command + plugin_flag for command in commands))


def _write_witness(witness: Witness, output_directory: Path) -> list[str]:
    """Write the files of `witness` to `output_directory`, and return its `solve` command.

    The list is empty if `witness.labels` is None.
    """
    if witness.labels is None:
        return []
    matrix_path, labels_path = (
        f"witnesses/{witness.name}.csv",
        f"witnesses/{witness.name}-labels.csv",
    )
    write_matrix(output_directory / matrix_path, next(iter(witness.matrices.values())))
    write_labels(
        output_directory / labels_path, build_node_names(len(witness.labels)), witness.labels
    )
    return [f"relaxbench solve {matrix_path} --truth {labels_path} {witness.solve_flags}"]


def _compute_unbalancedness(sizes: _Sizes) -> float:
    return float(guarantee.compute_exact_unbalancedness(sizes))


def _compute_admissible_noise(sizes: _Sizes) -> float:
    return guarantee.compute_max_admissible_noise(len(sizes), _compute_unbalancedness(sizes))


@isolate_section("the figure counterexamples")
def _build_counterexample_section(runs: Sequence[ClaimRun]) -> Section:
    """Return a section with the figure of the counterexamples in `runs`.

    The section is empty unless _ADVANTAGE_CLAIM and each claim of _COUNTEREXAMPLE_STYLES have
    witnesses.
    """
    claim_ids = (*_COUNTEREXAMPLE_STYLES, _ADVANTAGE_CLAIM)
    points = {  # the cluster sizes and D_max of each witness
        run.claim.id: [
            (
                guarantee.get_cluster_sizes(witness.labels),
                guarantee.d_max(next(iter(witness.matrices.values())), witness.labels),
            )
            for witness in run.result.witnesses
            if witness.labels is not None
        ]
        for run in runs
        if run.claim.id in claim_ids
    }
    if not all(map(points.get, claim_ids)):
        return Section()
    with drawing.open_panels(2, height=2.9) as (balanced_panel, unbalanced_panel):
        cluster_counts = range(1, _MAX_CLUSTERS + 1)
        _draw_guarantees(balanced_panel, cluster_counts, [[1] * k for k in cluster_counts])
        for claim_id, (marker, color, label) in _COUNTEREXAMPLE_STYLES.items():
            x_values, y_values = zip(
                *((len(sizes), noise) for sizes, noise in points[claim_id]), strict=True
            )
            balanced_panel.plot(x_values, y_values, marker, color=color, markersize=8, label=label)
        sizes, noise = points["theorem1"][0]
        _annotate_point(
            balanced_panel, f"{len(sizes)} clusters of {sizes[0]}", (len(sizes), noise), (8, 38)
        )
        balanced_panel.set(title="Counterexamples", xlabel="k equal clusters", ylabel="D_max")
        balanced_panel.set(xticks=cluster_counts, ylim=(0, 0.27))
        crossover_ratio = _draw_crossover(unbalanced_panel, *points[_ADVANTAGE_CLAIM][0])
        caption = (
            "Left: each marker is an instance that meets Theorem 1's hypotheses, and on which the "
            "true matrix is not the program's only optimum. Right: once one cluster is "
            f"{crossover_ratio:.1f} times the other, the trace norm's guarantee admits more noise."
        )
        return Section(
            [],
            [
                drawing.finalize_figure(
                    [balanced_panel, unbalanced_panel], "counterexamples", caption
                )
            ],
        )


def _draw_guarantees(panel: Any, x_values: Any, size_lists: Sequence[_Sizes]) -> np.ndarray:
    """Plot the max-norm and trace-norm thresholds of `size_lists` at `x_values` on `panel`.

    Returns a mask of the entries at which the trace-norm guarantee is larger.
    """
    max_norm_thresholds = list(map(_compute_admissible_noise, size_lists))
    trace_norm_thresholds = [
        float(guarantee.compute_trace_norm_threshold(sizes)) for sizes in size_lists
    ]
    panel.fill_between(x_values, max_norm_thresholds, color=drawing.BLUE, alpha=0.12, lw=0)
    panel.plot(
        x_values,
        max_norm_thresholds,
        color=drawing.BLUE,
        label="Theorem 1 guarantees recovery below this",
    )
    panel.plot(
        x_values,
        trace_norm_thresholds,
        "--",
        color=drawing.ORANGE,
        label="the trace norm's guarantee",
    )
    return np.greater(trace_norm_thresholds, max_norm_thresholds)


def _draw_crossover(panel: Any, witness_sizes: _Sizes, witness_noise: float) -> float:
    """Plot the guarantees for two clusters on `panel`, and return the size ratio where they cross.

    A marker shows the witness with `witness_sizes` and the D_max `witness_noise`.
    """
    size_lists = [
        [size, _SMALL_CLUSTER_SIZE]
        for size in range(_SMALL_CLUSTER_SIZE, _MAX_LARGE_CLUSTER_SIZE + 1, 2)
    ]
    ratios = [large_size / small_size for large_size, small_size in size_lists]
    crossover_index = _draw_guarantees(panel, ratios, size_lists).argmax()
    crossover = (
        ratios[crossover_index],
        float(guarantee.compute_trace_norm_threshold(size_lists[crossover_index])),
    )
    panel.plot(*crossover, "o", color=drawing.BLACK, fillstyle="none", markersize=9)
    _annotate_point(panel, f"they cross at {crossover[0]:.1f} : 1", crossover, (-15, 45))
    large_size, small_size = max(witness_sizes), min(witness_sizes)
    panel.plot(large_size / small_size, witness_noise, "D", color=drawing.BLACK, markersize=4)
    _annotate_point(
        panel,
        f"sizes {large_size} and {small_size}",
        (large_size / small_size, witness_noise),
        (-110, -35),
    )
    drawing.set_log_scale(panel.xaxis, panel.yaxis)
    panel.set(xticks=[1, 2, 5, 10, 20], yticks=[0.005, 0.01, 0.02, 0.05, 0.1, 0.2])
    panel.set(title="Two unequal clusters", xlabel="ratio of their sizes")
    return crossover[0]


def _annotate_point(panel: Any, text: str, point: Sequence[float], offset: Sequence[int]) -> None:
    arrow = {"arrowstyle": "-", "shrinkB": 5, "linewidth": 0.8}
    panel.annotate(text, point, offset, textcoords="offset points", arrowprops=arrow, size=9)


def build_guarantee_section() -> list[Block]:
    """Return the blocks that compare Theorem 1 with the measured failures and ranges of μ."""
    heading = Heading("The guarantee of Theorem 1, and measured recovery")
    return [heading, *_measure_failures().blocks, *_measure_mu_ranges().blocks]


@isolate_section("the measured failures of the relaxations")
def _measure_failures() -> Section:
    size_lists = dict.fromkeys(_BALANCED_SIZES + _UNBALANCED_SIZES)
    failures = [
        failure for sizes in size_lists for failure in recovery_region.find_first_failures(sizes)
    ]
    failure_frame = pd.DataFrame(
        [
            (
                ":".join(map(str, failure.size_ratio)),
                failure.relaxation,
                float(failure.d_max),
                failure.spec,
            )
            for failure in failures
        ],
        columns=["proportions", "relaxation", "D_max", "instance"],
    )
    caption = "The instance of each marker."
    return Section([], [_draw_failures(failures), Table("failures", caption, failure_frame, 8)])


@isolate_block("the figure recovery-failures")
def _draw_failures(failures: Sequence[recovery_region.RecoveryFailure]) -> Figure:
    with drawing.open_panels(2, height=3, sharey=True) as (balanced_panel, unbalanced_panel):
        balanced_failures = [
            failure for failure in failures if failure.size_ratio in _BALANCED_SIZES
        ]
        _draw_failure_panel(balanced_panel, [(1,), *_BALANCED_SIZES], len, balanced_failures)
        unbalanced_failures = [
            failure for failure in failures if failure.size_ratio in _UNBALANCED_SIZES
        ]
        size_lists = [(large_size, 10) for large_size in range(10, 61)]
        _draw_failure_panel(
            unbalanced_panel, size_lists, _compute_unbalancedness, unbalanced_failures
        )
        balanced_panel.set(title="k equal clusters", xlabel="k", ylabel="D_max", ylim=(0, 0.42))
        unbalanced_panel.set(title="Two clusters", xlabel="unbalancedness")
        drawing.set_log_scale(unbalanced_panel.xaxis, base=2)
        caption = (
            "Markers: the smallest D_max at which each constrained relaxation, with the absolute "
            "objective, found a matrix of lower cost than K*, among the tested Lemma 1, rook and "
            "paired instances. Other instances may fail at a lower D_max, and ties are not marked."
        )
        return drawing.finalize_figure(
            [balanced_panel, unbalanced_panel], "recovery-failures", caption, 3
        )


def _draw_failure_panel(
    panel: Any,
    size_lists: Sequence[_Sizes],
    compute_x: Callable[[_Sizes], float],
    failures: Sequence[recovery_region.RecoveryFailure],
) -> None:
    """Plot the D_max thresholds of `size_lists`, and a marker for each of `failures`, on `panel`.

    `compute_x` maps cluster sizes to an x coordinate.
    """
    x_values, admissible_noise = (
        list(map(compute_x, size_lists)),
        list(map(_compute_admissible_noise, size_lists)),
    )
    panel.fill_between(x_values, admissible_noise, color="#dddddd", label="Theorem 1's hypotheses")
    panel.plot(
        x_values,
        list(map(guarantee.compute_lemma1_threshold, size_lists)),
        "k-",
        label="Lemma 1's limit",
    )
    trace_norm_thresholds = list(map(guarantee.compute_trace_norm_threshold, size_lists))
    panel.plot(x_values, trace_norm_thresholds, "k:", label="trace-norm's guarantee")
    for relaxation, style in drawing.assign_styles(recovery_region.NESTED_RELAXATIONS).items():
        relaxation_failures = [failure for failure in failures if failure.relaxation == relaxation]
        x_values, y_values = (
            [compute_x(failure.size_ratio) for failure in relaxation_failures],
            [float(failure.d_max) for failure in relaxation_failures],
        )
        panel.plot(x_values, y_values, label=f"{relaxation} fails", **style | {"linestyle": "none"})


@isolate_section("the measured ranges of mu")
def _measure_mu_ranges() -> Section:
    mu_ranges = pd.DataFrame(
        [
            (
                interval.spec,
                *_convert_to_mu(interval.stated_range, interval.node_count),
                *_convert_to_mu(interval.measured_range, interval.node_count),
            )
            for interval in map(
                recovery_region.measure_penalty_interval, recovery_region.PENALIZED_SPECS
            )
        ],
        columns=["instance", "guaranteed from", "to", "measured from", "up to"],
    )
    caption = "The ranges of mu. A dash means that K* was optimal for no tested mu."
    return Section([], [_draw_mu_ranges(mu_ranges), Table("mu-ranges", caption, mu_ranges)])


def _convert_to_mu(penalty_range: tuple[float, float] | None, node_count: int) -> list[float]:
    return (
        [guarantee.convert_penalty_to_mu(penalty, node_count) for penalty in penalty_range]
        if penalty_range
        else [np.nan] * 2
    )


@isolate_block("the figure mu-ranges")
def _draw_mu_ranges(mu_ranges: pd.DataFrame) -> Figure:
    """Return the figure of the stated and the measured interval of each row of `mu_ranges`."""
    with drawing.open_panels(1, height=0.5 * len(mu_ranges)) as (panel,):
        for row_index, (_, *endpoints) in enumerate(mu_ranges.itertuples(index=False)):
            style = {"lw": 7, "solid_capstyle": "butt"}
            panel.plot(
                endpoints[:2], [row_index - 0.16] * 2, color="#999999", label="guaranteed", **style
            )
            panel.plot(
                endpoints[2:],
                [row_index + 0.16] * 2,
                color=drawing.BLUE,
                label="K* is optimal",
                **style,
            )
        drawing.set_row_labels(panel, mu_ranges.instance, 80)
        panel.set(xlabel="μ", xlim=(0, None))
        caption = (
            "The penalised max-norm program. Theorem 1 fails wherever a grey bar has no blue one "
            "beneath it."
        )
        return drawing.finalize_figure([panel], "mu-ranges", caption)
