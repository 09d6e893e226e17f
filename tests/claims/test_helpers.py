"""The helpers that claims share: summaries, exact arithmetic, factored matrices and predicates."""

from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import product

import numpy as np
import pytest

import relaxbench
from relaxbench.claims.cases import (
    Case,
    compute_checked_bound,
    is_binary,
    is_proved_optimal,
    is_relaxation_bound,
    is_theorem1_case,
    list_outlier_variants,
    load_case,
    summarize_cases,
)
from relaxbench.claims.counterexamples import FactoredMatrix
from relaxbench.claims.exact_arithmetic import (
    compute_exact_disagreement,
    compute_rank,
    is_psd,
    to_fractions,
)
from relaxbench.model.certificate import PartsProof
from tests.claims.builders import build_case, build_factored_matrix

# Two triangles and one edge between them. The best disagreement is 2.
TWO_TRIANGLES = build_case([3, 3], (2, 3))


@cache
def compute_certificate(mu=None):
    return relaxbench.solve(
        TWO_TRIANGLES.affinity, relaxation="max-norm", objective="absolute", mu=mu
    ).certificate


@pytest.mark.parametrize(
    ("case_count", "counterexamples", "verdict", "summary"),
    [
        (0, [], "inconclusive", "no case met its conditions"),
        (1200, [], "supported", "no counterexample in 1,200 cases"),
        (5, [7, 8, 9], "refuted", "it fails for 7"),
    ],
)
def test_summary_verdict_depends_on_counts(case_count, counterexamples, verdict, summary):
    result = summarize_cases(case_count, counterexamples, ["why"])
    assert (result.verdict, result.summary, result.argument) == (verdict, summary, ["why"])
    assert result.details == {
        "cases": case_count,
        "counterexamples": [str(counterexample) for counterexample in counterexamples],
    }


def test_disagreement_is_exact():
    affinity = np.array([[1, 0.1, 0.3], [0.1, 1, 0.3], [0.3, 0.3, 1]])
    expected = 2 * (1 - Fraction(0.1)) + 4 * Fraction(0.3)
    assert compute_exact_disagreement(affinity, np.array([0, 0, 1])) == expected


@pytest.mark.parametrize("dtype", [float, bool, np.uint8])
def test_disagreement_is_independent_of_dtype(dtype):
    affinity, labels = build_case([3, 2], (0, 1), (0, 4), (1, 4))
    assert compute_exact_disagreement(affinity.astype(dtype), labels) == 6


def test_psd_and_rank_agree_with_eigenvalues():
    rng = np.random.default_rng(0)
    for _ in range(60):
        factor = rng.integers(-2, 3, size=(4, rng.integers(1, 5)))
        matrix = factor @ factor.T - np.diag(rng.random(4) < 0.15)
        assert is_psd(to_fractions(matrix) / 7) == (np.linalg.eigvalsh(matrix).min() > -1e-9)
        assert compute_rank(to_fractions(matrix) / 7) == np.linalg.matrix_rank(matrix)
        assert compute_rank(to_fractions(factor)) == np.linalg.matrix_rank(factor)


@pytest.mark.parametrize(
    "matrix", [[[0, 1], [1, 5]], [[0, -1], [-1, 5]], [[2, 1], [0, 2]], [[0, 0], [0, -1]]]
)
def test_indefinite_and_asymmetric_matrices_are_not_psd(matrix):
    assert not is_psd(to_fractions(matrix))


def test_factored_matrix_has_expected_norm_and_loss():
    candidate = build_factored_matrix([[1], [0.5]], [[0.5], [1.5]])
    assert candidate.matrix.tolist() == [[0.75, -0.25], [-0.25, -2]]
    assert candidate.norm == Fraction(5, 2)
    assert candidate.compute_loss(np.eye(2)) == Fraction(15, 4)
    assert candidate.compute_loss(np.ones((2, 2))) == Fraction(23, 4)


def test_clustering_matrix_is_factored_exactly():
    affinity, labels = build_case([200, 100], (0, 1))
    candidate = FactoredMatrix.from_labels(labels)
    assert (candidate.norm, candidate.compute_loss(affinity)) == (1, 2)


def test_norm_includes_both_factors():
    assert build_factored_matrix([[1]], [[1]]).norm == 2


@pytest.mark.parametrize(
    "affinity", [[[1, 0.5], [0.5, 1]], [[1, 2], [2, 1]], [[1, -1], [-1, 1]], [[1]], np.eye(3)]
)
def test_loss_requires_binary_matrix_of_same_shape(affinity):
    with pytest.raises(ValueError, match=r"binary|has the shape"):
        build_factored_matrix([[1], [1]]).compute_loss(np.array(affinity))


def test_factors_must_be_integer_with_equal_row_counts():
    integer_factor = np.ones((2, 1), dtype=int)
    for pair in [
        (integer_factor / 2, integer_factor),
        (integer_factor, integer_factor / 2),
        (integer_factor, integer_factor[:1]),
        (integer_factor[:1], integer_factor),
    ]:
        with pytest.raises(ValueError, match="factors must"):
            FactoredMatrix(*pair)


@pytest.mark.parametrize(
    "affinity",
    [
        [[1, 0.5], [0.5, 1]],
        [[1, 2], [2, 1]],
        [[1, -1], [-1, 1]],
        [[1, 1], [0, 1]],
        [[1, 0], [0, 0]],
        [[1]],
        np.eye(3),
    ],
)
def test_invalid_matrices_are_not_binary_cases(affinity):
    assert is_binary(build_case([2]))
    assert not is_binary(Case(np.array(affinity), np.array([0, 0])))


def test_theorem1_hypotheses_are_checked():
    assert is_theorem1_case(build_case([6, 6], (0, 6)))
    assert not is_theorem1_case(build_case([5, 5], (0, 5)))
    asymmetric_case = build_case([6, 6])
    asymmetric_case.affinity[0, 6] = 1
    assert not is_theorem1_case(asymmetric_case)


def test_certificate_proves_only_the_optimal_clustering():
    assert is_proved_optimal(TWO_TRIANGLES, compute_certificate())
    assert not is_proved_optimal(TWO_TRIANGLES, None)
    assert not is_proved_optimal(TWO_TRIANGLES._replace(labels=np.arange(6)), compute_certificate())
    assert not is_proved_optimal(build_case([3, 3], (1, 3)), compute_certificate())
    assert not is_proved_optimal(TWO_TRIANGLES, replace(compute_certificate(), lower_bound=3.0))


def test_penalized_bound_does_not_prove_optimality():
    assert compute_checked_bound(TWO_TRIANGLES.affinity, compute_certificate(0.1)) > 0
    assert not is_proved_optimal(TWO_TRIANGLES, compute_certificate(0.1))


@pytest.mark.parametrize(("bound", "expected"), [("-1", False), ("0", False), ("1/100", True)])
def test_optimality_requires_gap_below_cost_step(monkeypatch, bound, expected):
    monkeypatch.setattr("relaxbench.claims.cases.compute_checked_bound", lambda *_: Fraction(bound))
    assert is_proved_optimal(TWO_TRIANGLES, compute_certificate()) == expected


def test_fractional_case_is_not_proved_optimal():
    affinity = np.array([[1, 0.625], [0.625, 1]])
    certificate = relaxbench.cluster(affinity).certificate
    assert not is_proved_optimal(Case(affinity, np.array([0, 1])), certificate)


def test_only_single_part_certificate_bounds_relaxation():
    (part,) = compute_certificate().proof.parts
    assert is_relaxation_bound(compute_certificate())
    for parts in [(), (part, part), (replace(part, nodes=part.nodes[:3]),)]:
        assert not is_relaxation_bound(replace(compute_certificate(), proof=PartsProof(parts)))


def test_case_requires_true_clustering(tmp_path):
    path = tmp_path / "path.txt"
    path.write_text("a b\nb c\n")
    with pytest.raises(ValueError, match="has no true clustering"):
        load_case(str(path))


def test_outlier_variants_are_distinct_and_match_the_paper():
    cases = [load_case(spec) for spec in list_outlier_variants()]
    assert len({affinity.tobytes() for affinity, _ in cases}) == len(cases) == 50
    for (affinity, labels), (node, cross_edge_count) in product(cases, [(0, 11), (18, 7)]):
        same_cluster = labels == labels[node]
        assert (affinity[node, same_cluster].sum(), affinity[node, ~same_cluster].sum()) == (
            18 - 4,
            cross_edge_count,
        )
