"""The claims about Lemma 1, on small inputs."""

from fractions import Fraction

import pytest

import relaxbench
from relaxbench.claims.exact_arithmetic import compute_exact_disagreement
from relaxbench.claims.lemma1 import (
    ConstructionParameters,
    ThresholdCandidate,
    evaluate_any_clustering,
    evaluate_balanced_minimum,
    evaluate_construction,
)


def evaluate_candidates(*candidates):
    return evaluate_any_clustering(
        [ThresholdCandidate(sizes, Fraction(gamma)) for sizes, gamma in candidates]
    )


def evaluate_parameters(*cases):
    return evaluate_construction(
        [ConstructionParameters(sizes, Fraction(gamma)) for sizes, gamma in cases]
    )


@pytest.mark.parametrize(
    ("sizes", "gamma"),
    [
        ((1, 1), "1/4"),
        ((1, 1), "2/7"),  # on the threshold
        ((1, 1), "1/2"),  # an entry of 1/2 gives a tie
        ((1, 1), "3/5"),
        ((1, 1, 1, 1, 1, 2), "1/4"),
        ((1, 1, 0), "2/5"),
        ((1,), "2/5"),
        ((), "2/5"),
    ],
)
def test_invalid_threshold_candidate_is_inconclusive(sizes, gamma):
    assert evaluate_candidates((sizes, gamma)).verdict == "inconclusive"


@pytest.mark.parametrize("k", [2, 3])
def test_singletons_refute_lemma1(k):
    result = evaluate_candidates(((1, 1), "1/2"), ((1,) * k, "7/16"), ((1, 1), "1/3"))
    assert result.verdict == "refuted"
    assert result.details == {
        "sizes": [1] * k,
        "gamma": "7/16",
        "threshold": str(Fraction(2, 5 + k)),
    }
    (witness,) = result.witnesses
    assert relaxbench.d_max(witness.matrices["A"], witness.labels) == 7 / 16
    assert witness.matrices["A"].diagonal().tolist() == [1] * k


def test_size_two_clusters_refute_lemma1():
    assert evaluate_candidates(((2,) * 4, "3/13")).summary.startswith(
        "4 clusters of size 2 are optimal"
    )


def test_summary_lists_unequal_cluster_sizes():
    result = evaluate_candidates(((2, 2, 2, 2, 1), "3/13"))
    assert result.summary.startswith("5 clusters of size 1 or 2 are optimal")
    assert "γ|C| = 6/13 " in result.argument[0]


def test_construction_is_correct_around_threshold():
    below_threshold = ((5,) * 4, "1/5")
    at_threshold = ((9,) * 4, "2/9")
    above_threshold = [((4,) * 4, "1/4"), ((2, 4), "1/2"), ((3, 6, 9), "1/3")]
    result = evaluate_parameters(
        below_threshold, below_threshold, ((6, 6), "1/6"), at_threshold, *above_threshold
    )
    assert result.verdict == "supported"
    assert result.details == {"cases": 6, "counterexamples": []}
    assert "2 cases are unbalanced, and 1 lie on the threshold" in result.argument[0]
    assert result.witnesses[0].caption.endswith("disagreement 80 against 64.")


@pytest.mark.parametrize(
    ("sizes", "gamma"),
    [((4, 6), "1/4"), ((5,), "3/5"), ((4,), "0"), ((4, 0), "1/4"), ((-4,), "-1/4"), ((), "1/4")],
)
def test_unconstructible_parameters_are_ignored(sizes, gamma):
    assert evaluate_parameters((sizes, gamma)).verdict == "inconclusive"


@pytest.mark.parametrize("error", [-1, 1])
@pytest.mark.parametrize("cluster_count", [2, 3], ids=["planted", "alternative"])
def test_incorrect_disagreement_formula_is_detected(monkeypatch, cluster_count, error):
    def compute_perturbed_disagreement(affinity, labels):
        return compute_exact_disagreement(affinity, labels) + Fraction(error, 100) * (
            len(set(labels)) == cluster_count
        )

    monkeypatch.setattr(
        "relaxbench.claims.lemma1.compute_exact_disagreement", compute_perturbed_disagreement
    )
    assert evaluate_parameters(((4, 4), "1/4")).summary == "it fails for sizes (4, 4) at γ = 1/4"


@pytest.mark.parametrize("return_value", [0, 1])
@pytest.mark.parametrize("function_name", ["compute_exact_d_max", "compute_lemma1_threshold"])
def test_d_max_and_threshold_are_checked(monkeypatch, function_name, return_value):
    monkeypatch.setattr(
        f"relaxbench.claims.lemma1.{function_name}", lambda *_: Fraction(return_value)
    )
    assert evaluate_parameters(((4, 4), "1/4"), ((3, 3), "1/3")).verdict == "refuted"


def test_balanced_minimum_ignores_invalid_sizes():
    result = evaluate_balanced_minimum(
        [(1,), (3, 3), (3, 3), (2, 2, 2), (1, 2), (0, 2), (-1, 2), ()]
    )
    assert result.verdict == "supported"
    assert result.details == {"cases": 4, "counterexamples": []}


@pytest.mark.parametrize(
    ("threshold", "expected_counterexamples"),
    [("1/4", [(2, 2), (1, 2)]), ("2/7", [(1, 2)]), ("1/3", [(2, 2)])],
)
def test_incorrect_threshold_is_detected(monkeypatch, threshold, expected_counterexamples):
    monkeypatch.setattr(
        "relaxbench.claims.lemma1.compute_lemma1_threshold", lambda sizes: Fraction(threshold)
    )
    result = evaluate_balanced_minimum([(2, 2), (1, 2)])
    assert result.verdict == "refuted"
    assert result.details["counterexamples"] == [
        f"sizes {sizes}" for sizes in expected_counterexamples
    ]
