"""The three claims about the two-outlier example, on a few variants and penalties."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage

import relaxbench
from relaxbench.claims.cases import compute_checked_bound, list_outlier_variants, load_case
from relaxbench.claims.counterexamples import FactoredMatrix
from relaxbench.claims.two_outliers import (
    LinkageEvidence,
    PenaltySweep,
    evaluate_linkage_failure,
    evaluate_max_norm_recovery,
    evaluate_trace_norm_overlap,
    get_verified_optimum,
    is_recoverable_by_linkage,
    solve_trace_norm,
)
from relaxbench.model.certificate import PartsProof
from tests.claims.builders import build_case, build_factored_matrix, factorize_matrix

VARIANTS = list_outlier_variants()
PRIMARY = VARIANTS[0]
SECONDARY = VARIANTS[2]
RECOVERABLE = VARIANTS[-1]  # single linkage finds its clusters
AFFINITY, LABELS = load_case(PRIMARY)


@cache
def compute_certificate():
    return relaxbench.cluster(AFFINITY).certificate


def test_linkage_matches_scipy_without_ties():
    for spec, expected in [(PRIMARY, False), (SECONDARY, False), (RECOVERABLE, True)]:
        case = load_case(spec)
        flat_labels = fcluster(linkage(case.affinity, "single", "cityblock"), 2, "maxclust")
        assert np.array_equal(flat_labels == flat_labels[0], case.labels == 0) == expected
        assert is_recoverable_by_linkage(case) == expected
        assert is_recoverable_by_linkage(case._replace(labels=7 - case.labels)) == expected


def test_linkage_recovery_allows_any_tie_order():
    assert is_recoverable_by_linkage(build_case([2, 1], (0, 1)))


def test_linkage_failure_is_proved_with_certificate():
    specs = [PRIMARY, SECONDARY, SECONDARY, "rook:k=2,size=2", RECOVERABLE]
    result = evaluate_linkage_failure(LinkageEvidence(specs, compute_certificate()))
    assert result.verdict == "proved"
    assert result.details == {"readings": 3, "readings_where_linkage_fails": 2}


@pytest.mark.parametrize(
    ("specs", "verdict"),
    [
        ([RECOVERABLE, PRIMARY], "refuted"),
        ([SECONDARY], "inconclusive"),
        (["rook"], "inconclusive"),
    ],
)
def test_linkage_verdict_uses_first_variant(specs, verdict):
    assert (
        evaluate_linkage_failure(LinkageEvidence(specs, compute_certificate())).verdict == verdict
    )


def build_rotated_matrix(sine):
    """Return K* with node A's vector rotated towards the other cluster.

    Its row is the cosine within its cluster and `sine` elsewhere. With 13 of 17 and 11 of 18 as
    neighbours, the cost is 52 + 18(1 − cosine) − 8 sine.
    """
    vectors = np.eye(2)[LABELS]
    vectors[0] = np.sqrt(1 - sine**2), sine
    return build_factored_matrix(vectors)


def test_fractional_row_has_lower_cost_than_truth():
    candidates = {
        PRIMARY: build_rotated_matrix(0.28),
        SECONDARY: FactoredMatrix.from_labels(LABELS),
        "rook": FactoredMatrix.from_labels(LABELS),
    }
    result = evaluate_max_norm_recovery(candidates)
    assert result.verdict == "refuted"
    assert result.details == {
        "planted": 52,
        "rival": pytest.approx(52 + 18 * 0.04 - 8 * 0.28),
        "readings": 2,
        "beaten": 1,
        "recovered_by_cutting": 1,
    }
    assert "holds after rounding" not in result.argument[0]
    assert result.witnesses[0].matrices["A − K̂"][0, 18] == pytest.approx(-0.28)


@pytest.mark.parametrize(("sine", "recovered_count"), [(0.5, 1), (0.6, 0)])
def test_rounding_remark_requires_recovery_by_thresholding(sine, recovered_count):
    result = evaluate_max_norm_recovery({PRIMARY: build_rotated_matrix(sine)})
    assert result.details["recovered_by_cutting"] == recovered_count
    assert ("holds after rounding" in result.argument[0]) == bool(recovered_count)


def test_interior_candidate_is_accepted():
    interior_candidate = build_factored_matrix(
        build_rotated_matrix(0.28).positive_factor / 2**24 * 0.9999
    )
    assert evaluate_max_norm_recovery({PRIMARY: interior_candidate}).verdict == "refuted"


def test_costlier_or_infeasible_candidates_are_inconclusive():
    infeasible_candidate = build_factored_matrix(
        build_rotated_matrix(0.28).positive_factor / 2**24 * 1.0001
    )
    for candidate in (
        FactoredMatrix.from_labels(LABELS),
        build_rotated_matrix(0.96),
        infeasible_candidate,
        factorize_matrix(AFFINITY),
    ):
        assert (
            evaluate_max_norm_recovery(
                {PRIMARY: candidate, SECONDARY: build_rotated_matrix(0.28)}
            ).verdict
            == "inconclusive"
        )
    assert evaluate_max_norm_recovery({}).verdict == "inconclusive"


@cache
def solve_example(penalty):
    return solve_trace_norm(AFFINITY, penalty)


def test_sweep_reports_verified_optima():
    penalized_solutions = {penalty: solve_example(penalty) for penalty in (100, 232, 246)}
    result = evaluate_trace_norm_overlap(
        PenaltySweep(penalized_solutions | {239: solve_example(232)}, solve_example(None))
    )
    assert result.verdict == "supported"
    assert result.details == {
        "penalties": 3,
        "penalties_with_both": [232, 246],
        "constrained_other_side": pytest.approx(solve_example(None).matrix[0, 18:].mean()),
    }


def test_witness_penalty_maximizes_row_minimum(monkeypatch):
    def get_fake_optimum(affinity, penalty, solution):
        relaxed_matrix = (LABELS[:, None] == LABELS) * 1.0
        relaxed_matrix[0, 18:] = relaxed_matrix[18:, 0] = {10: 0.6, 20: 0.8, 30: 0.7, None: 0.4}[
            penalty
        ]
        relaxed_matrix[0, 0] = 1.25
        return relaxed_matrix

    monkeypatch.setattr("relaxbench.claims.two_outliers.get_verified_optimum", get_fake_optimum)
    result = evaluate_trace_norm_overlap(PenaltySweep(dict.fromkeys([10, 20, 30]), None))
    assert result.witnesses[0].caption.endswith("λ = 20.")
    assert "from 10 to 30," in result.argument[0]
    assert "at least 0.80 and its diagonal entry is 1.25." in result.argument[0]


def test_expected_pattern_without_optimality_is_inconclusive():
    expected_pattern = (LABELS[:, None] == LABELS) * 1.0
    expected_pattern[0] = expected_pattern[:, 0] = 1
    forged_solutions = {100: solve_example(100)._replace(matrix=expected_pattern)}
    result = evaluate_trace_norm_overlap(
        PenaltySweep(forged_solutions, solve_example(None)._replace(matrix=expected_pattern))
    )
    assert result.verdict == "inconclusive"
    assert result.details == {
        "penalties": 0,
        "penalties_with_both": [],
        "constrained_other_side": None,
    }


# One cluster of four is the optimum, at a cost of λ, for every λ below 16.
NOISE_FREE = np.ones((4, 4))


@cache
def solve_noise_free():
    return solve_trace_norm(NOISE_FREE, 8)


@pytest.mark.parametrize(("excess", "is_verified"), [(0, True), (5e-4, True), (15e-4, False)])
def test_penalized_optimum_is_verified_within_tolerance(excess, is_verified):
    # Scaling K by 1 − excess adds 16 · excess to the loss, and reduces the penalty by 8 · excess.
    solution = solve_noise_free()._replace(matrix=NOISE_FREE * (1 - excess))
    assert (get_verified_optimum(NOISE_FREE, 8, solution) is not None) == is_verified


@pytest.mark.parametrize(("excess", "is_verified"), [(5e-4, True), (15e-4, False)])
def test_constrained_optimum_must_be_feasible(excess, is_verified):
    relaxed_matrix = solve_example(None).matrix
    norm = np.abs(np.linalg.eigvalsh(relaxed_matrix)).sum() / 36
    # The norm and the cost are convex, and the cost decreases from relaxed_matrix to AFFINITY.
    step = excess / (np.abs(np.linalg.eigvalsh(AFFINITY)).sum() / 36 - norm)
    solution = solve_example(None)._replace(
        matrix=relaxed_matrix + step * (AFFINITY - relaxed_matrix)
    )
    assert (get_verified_optimum(AFFINITY, None, solution) is not None) == is_verified


def test_optimum_requires_certificate_for_same_program():
    certificate = solve_example(None).certificate
    invalid_certificates = [
        None,
        replace(certificate, lower_bound=53.0),
        replace(certificate, proof=PartsProof()),
        replace(certificate, relaxation="max-norm"),
        solve_example(100).certificate,
    ]
    for invalid_certificate in invalid_certificates:
        assert (
            get_verified_optimum(
                AFFINITY, None, solve_example(None)._replace(certificate=invalid_certificate)
            )
            is None
        )
    assert get_verified_optimum(AFFINITY, None, solve_example(None)._replace(matrix=None)) is None


def test_clustering_bound_does_not_verify_relaxation_optimum():
    identity = np.eye(2)
    solution = solve_trace_norm(identity, None)._replace(matrix=identity)
    empty_certificate = replace(solution.certificate, proof=PartsProof(), lower_bound=0.0)
    assert compute_checked_bound(identity, empty_certificate) == 0
    assert (
        get_verified_optimum(identity, None, solution._replace(certificate=empty_certificate))
        is None
    )


def test_exact_optimum_is_verified_with_zero_tolerance(monkeypatch):
    identity = np.eye(2)
    solution = solve_trace_norm(identity, None)._replace(matrix=identity)
    monkeypatch.setattr("relaxbench.claims.two_outliers._OPTIMALITY_TOLERANCE", 0)
    monkeypatch.setattr("relaxbench.claims.two_outliers.compute_checked_bound", lambda *_: 0)
    assert get_verified_optimum(identity, None, solution) is identity


@pytest.mark.parametrize(("entry", "verdict"), [(0.5, "inconclusive"), (0.51, "supported")])
def test_cluster_overlap_requires_entry_above_one_half(monkeypatch, entry, verdict):
    relaxed_matrix = (LABELS[:, None] == LABELS) * 1.0
    relaxed_matrix[0, 18:] = relaxed_matrix[18:, 0] = entry
    monkeypatch.setattr(
        "relaxbench.claims.two_outliers.get_verified_optimum", lambda *_: relaxed_matrix
    )
    assert evaluate_trace_norm_overlap(PenaltySweep({100: None}, None)).verdict == verdict
