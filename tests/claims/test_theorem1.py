"""The penalized and the constrained form of Theorem 1, on explicit candidate matrices."""

from fractions import Fraction

import numpy as np
import pytest

from relaxbench.claims.cases import Case, load_case
from relaxbench.claims.counterexamples import FactoredMatrix
from relaxbench.claims.theorem1 import (
    PenalizedCounterexample,
    PenalizedEvidence,
    _ConstrainedComparison,
    evaluate_constrained_recovery,
    evaluate_penalized_recovery,
)
from tests.claims.builders import build_case, build_factored_matrix, factorize_matrix

# K* costs 24 + λ, and K = A costs 5λ/3. The stated range is 24 < λ < 216/7.
PAIRED = "paired:k=2,size=6"
# Grouping the nodes by position costs 96, as K* does.
TIED = "paired:k=4,size=6"


def build_affinity_counterexample(spec, penalty):
    case = load_case(spec)
    return PenalizedCounterexample(case, Fraction(penalty), factorize_matrix(case.affinity))


def evaluate_counterexample(counterexample, name="explicit"):
    return evaluate_penalized_recovery(PenalizedEvidence({name: counterexample}, instance_count=7))


def test_affinity_has_lower_cost_than_truth_on_entire_range():
    result = evaluate_counterexample(build_affinity_counterexample(PAIRED, 27), PAIRED)
    assert result.verdict == "refuted"
    assert result.summary.endswith("on 1 instances, the smallest of 12 nodes")
    assert result.details["searched"] == 7
    assert result.details["witnesses"][PAIRED] == {
        "sizes": [6, 6],
        "d_max": "1/6",
        "lambda_range": ["24", "216/7"],
        "lambda": "27",
        "mu": 27 / (27 + 144),
        "planted_cost": 51,
        "rival_cost": pytest.approx(45, abs=1e-3),
        "whole_range": True,
    }
    (witness,) = result.witnesses
    assert witness.name == "theorem1-1"
    assert "range 24 < λ < 216/7" in witness.caption
    assert "for every λ" in witness.caption


@pytest.mark.parametrize("penalty", [23, 24, "216/7", 31])
def test_penalty_range_is_open(penalty):
    counterexample = build_affinity_counterexample(PAIRED, penalty)
    assert counterexample.compute_cost_reduction(counterexample.penalty) > 0
    assert evaluate_counterexample(counterexample).verdict == "inconclusive"


@pytest.mark.parametrize(
    ("penalty", "verdict"),
    [("28.9", "refuted"), (29, "inconclusive"), ("29.1", "inconclusive")],
)
def test_refutation_requires_strictly_lower_cost(monkeypatch, penalty, verdict):
    monkeypatch.setattr(FactoredMatrix, "compute_loss", lambda self, affinity: Fraction(19, 2))
    monkeypatch.setattr(FactoredMatrix, "norm", Fraction(3, 2))
    result = evaluate_counterexample(build_affinity_counterexample(PAIRED, penalty))
    assert result.verdict == verdict
    for witness in result.witnesses:
        assert "for every λ" not in witness.caption


@pytest.mark.parametrize(("loss", "expected"), [("8.5", True), ("60/7", False)])
def test_entire_range_requires_cost_reduction_at_both_endpoints(monkeypatch, loss, expected):
    monkeypatch.setattr(FactoredMatrix, "compute_loss", lambda self, affinity: Fraction(loss))
    monkeypatch.setattr(FactoredMatrix, "norm", Fraction(3, 2))
    result = evaluate_counterexample(build_affinity_counterexample(PAIRED, 25))
    assert result.details["witnesses"]["explicit"]["whole_range"] == expected


@pytest.mark.parametrize(
    ("length", "cost_reduction"), [(0.5, 4 * -0.75 + 10 * 0.75), (1.5, -5 - 12.5)]
)
def test_cost_reduction_includes_loss_and_norm(length, cost_reduction):
    counterexample = PenalizedCounterexample(
        build_case([2]), Fraction(10), build_factored_matrix([[length], [length]])
    )
    assert counterexample.compute_cost_reduction(counterexample.penalty) == cost_reduction


def test_penalized_evaluation_checks_hypotheses():
    # D_max = 1/6 is not below 1/(k + 1), though the formula for the range gives 60 to 540/7.
    counterexample = build_affinity_counterexample("paired:k=5,size=6", 61)
    assert counterexample.compute_cost_reduction(counterexample.penalty) > 0
    assert evaluate_counterexample(counterexample).verdict == "inconclusive"


def test_misnamed_counterexample_is_ignored():
    result = evaluate_counterexample(build_affinity_counterexample(PAIRED, 27), "rook:k=4,size=8")
    assert result.verdict == "inconclusive"
    assert result.details == {"searched": 7, "witnesses": {}}
    affinity, labels = load_case(PAIRED)
    order = [1, 2, 3, 4, 5, 0, *range(6, 12)]
    affinity = affinity[np.ix_(order, order)]
    permuted_counterexample = PenalizedCounterexample(
        Case(affinity, labels), Fraction(27), factorize_matrix(affinity)
    )
    assert evaluate_counterexample(permuted_counterexample).verdict == "refuted"
    assert evaluate_counterexample(permuted_counterexample, PAIRED).verdict == "inconclusive"


def test_summary_reports_smallest_counterexample():
    counterexamples = {
        "larger": build_affinity_counterexample("paired:k=2,size=8", 27),
        "smaller": build_affinity_counterexample(PAIRED, 27),
    }
    result = evaluate_penalized_recovery(PenalizedEvidence(counterexamples, instance_count=0))
    assert result.summary.endswith("on 2 instances, the smallest of 12 nodes")


def test_zero_matrix_does_not_refute_noise_free_case():
    zero_matrix = build_factored_matrix(np.zeros((4, 1)))
    assert (
        evaluate_counterexample(
            PenalizedCounterexample(build_case([2, 2]), Fraction(7), zero_matrix)
        ).verdict
        == "inconclusive"
    )


def build_position_clustering(k, size):
    return FactoredMatrix.from_labels(np.arange(k * size) % size)


def test_tie_refutes_only_uniqueness():
    result = evaluate_constrained_recovery(
        {TIED: build_position_clustering(4, 6), PAIRED: build_position_clustering(2, 6)}
    )
    assert result.verdict == "refuted"
    assert result.summary == f"K* ties on {TIED}"
    assert result.details == {"instances": 2, "tied": [TIED], "beaten": []}
    assert "not an optimum at all" not in result.argument[0]
    (witness,) = result.witnesses
    assert witness.caption.endswith("K* costs 96, and the candidate 96.")


def test_costlier_candidate_is_ignored():
    result = evaluate_constrained_recovery({PAIRED: build_position_clustering(2, 6)})
    assert result.verdict == "inconclusive"
    assert result.details == {"instances": 1, "tied": [], "beaten": []}


def test_candidate_with_norm_above_one_is_rejected():
    candidate = factorize_matrix(load_case(PAIRED).affinity)
    assert candidate.compute_loss(load_case(PAIRED).affinity) < 24
    assert evaluate_constrained_recovery({PAIRED: candidate}).verdict == "inconclusive"


def test_minimal_norm_excess_is_rejected():
    # A column that is appended to both factors changes the norm bound, but not the matrix.
    column = np.ones((24, 1), dtype=np.int64)
    padded_candidate = FactoredMatrix(
        np.hstack([build_position_clustering(4, 6).positive_factor, column]), column
    )
    assert evaluate_constrained_recovery({TIED: padded_candidate}).verdict == "inconclusive"


def test_constrained_evaluation_checks_hypotheses():
    spec = "paired:k=5,size=6"
    assert (
        build_position_clustering(5, 6).compute_loss(load_case(spec).affinity) == 120
    )  # against 150 for K*
    result = evaluate_constrained_recovery({spec: build_position_clustering(5, 6)})
    assert result.verdict == "inconclusive"
    assert result.details["instances"] == 0


def test_planted_clustering_is_not_a_counterexample():
    result = evaluate_constrained_recovery(
        {TIED: FactoredMatrix.from_labels(load_case(TIED).labels)}
    )
    assert result.verdict == "inconclusive"


def test_candidate_close_to_truth_is_counted():
    scaled_candidate = build_factored_matrix(0.999 * np.eye(2)[load_case(PAIRED).labels])
    assert evaluate_constrained_recovery({PAIRED: scaled_candidate}).details["instances"] == 1


@pytest.mark.parametrize(("cost_reduction", "expected_verb"), [("0", "ties"), ("1/4", "loses")])
def test_witness_is_smallest_instance(monkeypatch, cost_reduction, expected_verb):
    monkeypatch.setattr(_ConstrainedComparison, "cost_reduction", Fraction(cost_reduction))
    result = evaluate_constrained_recovery(
        {TIED: build_position_clustering(4, 6), PAIRED: build_position_clustering(2, 6)}
    )
    assert result.verdict == "refuted"
    assert result.summary == f"K* {expected_verb} on {PAIRED}"
    (witness,) = result.witnesses
    assert witness.caption.endswith(f"and the candidate {24 - float(Fraction(cost_reduction)):g}.")
