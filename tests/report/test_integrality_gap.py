"""A relaxation's gap is measured against the optimum, independently of the other methods."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import relaxbench
from relaxbench.claims.oracle import solve_integer_program
from relaxbench.runner import reference
from tests.runner.sweeps import read_stored_rows
from tests.small import compute_disagreement

pytestmark = pytest.mark.slow

NOISY_INSTANCE = {"generator": "sbm", "sizes": "3x4", "p": 0.65, "q": 0.25}


def run_suite(output_directory, *relaxations, instance=NOISY_INSTANCE, **suite_keys):
    methods = [{"relaxation": relaxations, "rounding": "threshold"}]
    return relaxbench.run(
        {"seeds": 5, "instances": [instance], "methods": methods} | suite_keys, out=output_directory
    )


def read_relaxation_table(output_directory):
    return pd.read_csv(output_directory / "tables" / "relaxations.csv").set_index("relaxation")


def test_integrality_gap_is_measured_against_optimum(tmp_path):
    single_method_rows = run_suite(tmp_path / "alone", "psd-max-norm")
    instances = [relaxbench.load(name) for name in single_method_rows.instance]
    optima = np.array(
        [
            compute_disagreement(instance.affinity, solve_integer_program(instance.affinity))
            for instance in instances
        ]
    )
    assert (single_method_rows.disagreement > optima).any()
    assert (
        single_method_rows.reference_score.tolist(),
        single_method_rows.reference_proved.all(),
    ) == (list(optima), True)
    assert single_method_rows.integrality_gap.tolist() == pytest.approx(
        1 - single_method_rows.lower_bound / optima
    )
    rows = run_suite(tmp_path / "with", "psd-max-norm", "doubly-nonnegative")
    assert len(rows) == 10
    assert (rows.proved_optimal & (rows.integrality_gap > 0.01)).any()
    table = read_relaxation_table(tmp_path / "with")
    means = (
        100 * rows.groupby("relaxation", sort=False)[["integrality_gap", "proved_optimal"]].mean()
    )
    assert table[["integrality gap %", "proves %"]].to_numpy() == pytest.approx(
        means.to_numpy(), abs=1e-2
    )
    assert (
        table["integrality gap %"].iloc[0]
        == read_relaxation_table(tmp_path / "alone")["integrality gap %"].iloc[0]
    )
    assert "at most" not in (tmp_path / "with" / "report.md").read_text("utf-8")


@pytest.mark.extended
def test_more_cuts_never_increase_gap(tmp_path):
    rows = run_suite(
        tmp_path, "triangle-lp", "star-lp", "triangle-sdp", "star-sdp", "partition-sdp"
    )
    gaps = rows.pivot(index="seed", columns="relaxation", values="integrality_gap")
    for tighter, looser in [("star-lp", "triangle-lp"), ("partition-sdp", "triangle-sdp")]:
        assert (gaps[tighter] <= gaps[looser] + 1e-3).all()


def test_unproved_reference_gives_upper_bound_on_gap(tmp_path):
    hard_instance = {"generator": "planted", "sizes": "4x20", "noise": 0.48, "seeds": 1}
    rows = run_suite(tmp_path, "psd-max-norm", instance=hard_instance, reference_time_limit=0.05)
    assert not rows.reference_proved[0]
    assert read_relaxation_table(tmp_path)["gap is"].tolist() == ["at most"]
    assert "integrality gap of at most" in (tmp_path / "report.md").read_text("utf-8")


@pytest.mark.extended
def test_stored_reference_is_reused(tmp_path, monkeypatch):
    first_rows = run_suite(tmp_path, "max-norm")
    monkeypatch.setattr(reference, "_build_reference_cell", pytest.fail)
    second_rows = run_suite(tmp_path, "max-norm", "trace-norm")
    assert second_rows.reference_score.tolist() == first_rows.reference_score.repeat(2).tolist()


def test_noiseless_instance_has_zero_gap(tmp_path):
    rows = run_suite(
        tmp_path, "doubly-nonnegative", instance={"generator": "planted", "sizes": "4+3"}
    )
    assert (rows.reference_score.max(), rows.integrality_gap.max() < 1e-3) == (0, True)
    assert read_relaxation_table(tmp_path)["integrality gap %"].tolist() == [0]


def test_solver_tolerance_is_not_reported_as_gap(tmp_path):
    instance = {"generator": "planted", "sizes": "2x8", "d_max": 0.13}
    methods = [{"relaxation": "max-norm", "objective": "absolute", "tol": 1e-2}]
    rows = run_suite(tmp_path, instance=instance, methods=methods)
    assert rows.truth_optimal.all() and rows.integrality_gap.mean() > 1e-6
    assert read_relaxation_table(tmp_path)["integrality gap %"].tolist() == [0]


def test_report_notes_rows_without_reference(tmp_path, cli):
    run_suite(tmp_path, "max-norm")
    later_keys = ("reference_score", "reference_proved", "integrality_gap", "truth_optimal")
    old_rows = [
        {key: value for key, value in row.items() if key not in later_keys}
        for row in read_stored_rows(tmp_path)
    ]
    Path("results.jsonl").write_text("".join(json.dumps(row) + "\n" for row in old_rows))
    stdout = cli("report", ".").out
    assert "5 bounds lack a reference" in stdout
    assert "integrality gap of at most" in stdout


PATH_GRAPH = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]


@pytest.mark.parametrize("solver", ["highs", "proximal", "scs", "clarabel"])
def test_truth_optimal_is_true_for_tied_optima(solver):
    """Three clusterings of a path cost 2, as does the optimum of the linear program."""
    arguments = {"relaxation": "triangle-lp", "solver": solver}
    truths = ([0, 0, 1], [0, 1, 1], [0, 0, 0], [0, 1, 2])
    actual = [
        relaxbench.solve(PATH_GRAPH, truth=truth, **arguments).truth_optimal for truth in truths
    ]
    assert actual == [True, True, True, False]


@pytest.mark.parametrize(
    ("spec", "arguments", "expected"),
    [
        ("planted:sizes=6+6,d_max=0.17", {"relaxation": "max-norm", "mu": 0.2}, True),
        ("planted:sizes=6+6,d_max=0.17", {"relaxation": "max-norm", "mu": 0.9}, False),
        ("planted:sizes=6+6", {"relaxation": "balanced-sdp", "options": {"clusters": 2}}, True),
        ("planted:sizes=8+4", {"relaxation": "balanced-sdp", "options": {"clusters": 2}}, False),
        ("planted:sizes=6+6", {"relaxation": "max-norm", "solver": "factorization"}, None),
        ("lemma1", {"relaxation": "max-norm", "objective": "absolute"}, False),
    ],
)
def test_solve_reports_truth_optimal(spec, arguments, expected):
    assert relaxbench.solve(spec, **{"objective": "absolute"} | arguments).truth_optimal is expected


def test_cluster_reports_truth_optimal():
    assert relaxbench.cluster("planted:sizes=6+6,d_max=0.17").truth_optimal is True
    assert relaxbench.cluster("planted:sizes=6+6,noise=0.5").truth_optimal is False
