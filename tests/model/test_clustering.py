from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from scipy.stats import entropy
from sklearn.metrics import adjusted_rand_score, mutual_info_score

import relaxbench
from relaxbench.model.arrays import draw_permutation, symmetrize_matrix
from relaxbench.model.clustering import canonicalize_labels, find_dense_components
from relaxbench.model.comparison import (
    compute_adjusted_rand_index,
    compute_misclassification_rate,
    compute_variation_of_information,
)
from relaxbench.model.printing import format_quality
from tests.small import draw_instances

label_pairs = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4)), min_size=1, max_size=20)


@given(label_pairs)
def test_variation_of_information_matches_entropy_formula(pairs):
    labels_a, labels_b = np.array(pairs).T
    entropies = entropy(np.bincount(labels_a)) + entropy(np.bincount(labels_b))
    expected = entropies - 2 * mutual_info_score(labels_a, labels_b)
    assert compute_variation_of_information(labels_a, labels_b) == pytest.approx(expected, abs=1e-9)


def test_misclassification_rate_uses_one_to_one_matching():
    truth = np.array([0, 0, 0, 1, 1, 1])
    assert compute_misclassification_rate(truth, np.array([5, 5, 2, 2, 2, 2])) == pytest.approx(
        1 / 6
    )
    assert compute_misclassification_rate(truth, np.arange(6)) == pytest.approx(4 / 6)


@given(draw_instances(max_nodes=12))
def test_components_agree_with_scipy(instance):
    expected = connected_components(instance.affinity > 0.5)[1]
    assert (
        find_dense_components(instance.affinity).tolist() == canonicalize_labels(expected).tolist()
    )


def test_tiled_symmetrization_matches_formula():
    matrix = np.random.default_rng(0).random((300, 300))
    assert (symmetrize_matrix(matrix) == (matrix + matrix.T) / 2).all()


def test_format_quality_rounds_gap_up():
    assert format_quality(False, 10, 8.76543) == "at most 12.4% from optimal"
    assert format_quality(True, 10, 9.5) == "proved optimal"


def test_result_repr_escapes_html():
    instance = relaxbench.load("lemma1:gamma=1/8")
    result = relaxbench.solve(replace(instance, name="<b>"))
    assert "4 clusters, disagreement 20" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


@given(label_pairs)
def test_adjusted_rand_index_matches_scikit_learn(pairs):
    labels_a, labels_b = np.array(pairs).T
    assert compute_adjusted_rand_index(labels_a, labels_b) == pytest.approx(
        adjusted_rand_score(labels_a, labels_b)
    )


@pytest.mark.parametrize("n", [1, 2**18, 2**18 + 1])
def test_draw_permutation_returns_valid_permutation(n):
    assert np.array_equal(np.sort(draw_permutation(n, np.random.default_rng(0))), np.arange(n))
