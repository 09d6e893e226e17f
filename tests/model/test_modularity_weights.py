"""Modularity as a sparse matrix plus a rank-one term, against the dense formula."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import relaxbench
from relaxbench.checker.fingerprint import compute_fingerprint
from relaxbench.model.sparse_weights import SparseModularityWeights
from relaxbench.model.weights import DenseWeights

NODE_COUNT = 40


def load_graph(weight_kind, is_directed, resolution):
    rng = np.random.default_rng(0)
    shape = (NODE_COUNT, NODE_COUNT)
    weights = {"unit": 1.0, "decimal": rng.integers(1, 30, shape) / 10, "float": rng.random(shape)}
    arcs = weights[weight_kind] * (rng.random(shape) < 0.03)
    adjacency = sparse.coo_array(arcs if is_directed else arcs + arcs.T)
    options = {"directed": True} if is_directed else {}
    return relaxbench.load(adjacency, kind="modularity", resolution=resolution, **options)


@pytest.mark.parametrize("resolution", [1, 0.35])
@pytest.mark.parametrize("is_directed", [False, True])
@pytest.mark.parametrize("weight_kind", ["unit", "decimal", "float"])
def test_sparse_storage_equals_dense_storage(weight_kind, is_directed, resolution, monkeypatch):
    actual = load_graph(weight_kind, is_directed, resolution)
    monkeypatch.setattr("relaxbench.io.modularity._MAX_SPARSE_FRACTION", 0)
    expected = load_graph(weight_kind, is_directed, resolution)
    assert (type(actual.objective), type(expected.objective)) == (
        SparseModularityWeights,
        DenseWeights,
    )
    assert compute_fingerprint(actual, 3) == compute_fingerprint(expected, 3)
    assert actual.zero_score_cost == expected.zero_score_cost
    rng = np.random.default_rng(1)
    for nodes in (np.arange(NODE_COUNT), rng.permutation(NODE_COUNT)[:25]):
        sparse_weights, dense_weights = (
            instance.objective.restrict_to(nodes) for instance in (actual, expected)
        )
        for cluster_count in (1, 4, 1000):
            labels = rng.integers(cluster_count, size=len(nodes))
            assert sparse_weights.compute_cost(labels) == dense_weights.compute_cost(labels)
        assert sparse_weights.find_components().tolist() == dense_weights.find_components().tolist()
        assert np.array_equal(sparse_weights.affinity, dense_weights.affinity)


def test_sparse_modularity_score_builds_no_dense_matrix():
    node_count = 3000
    ring = sparse.eye_array(node_count, k=1) + sparse.eye_array(node_count, k=-1)
    tracemalloc.start()
    try:
        instance = relaxbench.load(ring, kind="modularity")
        score = instance.convert_to_score(
            instance.objective.compute_cost(np.arange(node_count) // 50)
        )
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert score == pytest.approx(1 - 59 / 2999 - 1 / 60, abs=1e-6)
    assert peak_bytes < 8 * node_count**2 / 4
