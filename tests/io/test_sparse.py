"""Sparse input and dense input with the same values yield the same instance."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite, savemat

import relaxbench
from relaxbench.checker.fingerprint import compute_fingerprint
from relaxbench.model.guarantee import compute_exact_d_max, compute_sparse_d_max
from relaxbench.model.sparse_weights import SparseWeights
from relaxbench.pipeline.method_output import MethodOutput
from relaxbench.pipeline.metrics import compute_metrics

pytestmark = pytest.mark.slow

VALUES = {"graph": [1], "affinity": [0.2, 0.9], "signed": [-0.3, 2], "similarity": [3, 8]}


def generate_matrix(kind, seed, n=12):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.choice(VALUES[kind], (n, n)) * (rng.random((n, n)) < 0.12), 1)
    return upper + upper.T


@settings(max_examples=60)
@given(st.sampled_from(list(VALUES)), st.sampled_from([None, 0.1]), st.integers(0, 10**6))
def test_sparse_and_dense_input_agree(kind, resolution, seed):
    matrix = generate_matrix(kind, seed)
    dense_instance, sparse_instance = (
        relaxbench.load(source, kind=kind, resolution=resolution)
        for source in (matrix, sparse.csr_array(matrix))
    )
    assert (dense_instance.affinity == sparse_instance.affinity).all()
    assert compute_fingerprint(dense_instance, 2) == compute_fingerprint(sparse_instance, 2)
    labels, truth = np.random.default_rng(seed).integers(3, size=(2, 12))
    assert dense_instance.objective.compute_cost(labels) == sparse_instance.objective.compute_cost(
        labels
    )
    d_max = compute_sparse_d_max(SparseWeights.from_weights(sparse_instance.objective), truth)
    assert d_max == pytest.approx(float(compute_exact_d_max(dense_instance.affinity, truth)))
    instance = relaxbench.Instance(name="", objective=sparse_instance.objective, truth=truth)
    empty_result, clustering_matrix = (
        relaxbench.Result(instance="", status="solved"),
        1.0 * np.equal.outer(labels, labels),
    )
    matrix_metrics = compute_metrics(
        empty_result, instance, MethodOutput("solved", labels=labels, matrix=clustering_matrix)
    )
    label_metrics = compute_metrics(
        empty_result, instance, MethodOutput("solved", labels=labels, matrix_is_clustering=True)
    )
    assert matrix_metrics.to_dict() == label_metrics.to_dict()
    assert (label_metrics.matrix == clustering_matrix).all()


@pytest.mark.parametrize(
    "make_asymmetric",
    [np.triu, np.tril, lambda weight_matrix: weight_matrix + np.triu(weight_matrix)],
)
def test_sparse_asymmetry_is_handled_as_dense(make_asymmetric):
    matrix, outcomes = make_asymmetric(generate_matrix("signed", 0)), []
    for source in (matrix, sparse.coo_array(matrix)):
        with pytest.raises(relaxbench.InputError, match="not symmetric") as error:
            relaxbench.load(source)
        instance = relaxbench.load(source, symmetrize=True)
        outcomes.append(
            (
                str(error.value),
                instance.reading.split(";")[1],
                compute_fingerprint(instance, 2),
            )
        )
    assert outcomes[0] == outcomes[1]


def test_infinite_entry_error_reports_row_and_column():
    weight_matrix = sparse.coo_array(([1, np.inf], ([3, 70], [70, 3])), (100, 100))
    with pytest.raises(relaxbench.InputError, match="row 71, column 4 is infinite"):
        relaxbench.load(weight_matrix)


WRITERS = {
    "npz": sparse.save_npz,
    "mtx": mmwrite,
    "mat": lambda path, weight_matrix: savemat(path, {"W": weight_matrix}),
    "csv": lambda path, weight_matrix: np.savetxt(
        path, np.c_[weight_matrix.row, weight_matrix.col, weight_matrix.data], "%d", ","
    ),
    "txt": lambda path, weight_matrix: np.savetxt(
        path, np.c_[weight_matrix.row, weight_matrix.col, weight_matrix.data], "n%d\tn%d\t%d"
    ),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_file_above_the_dense_limit_is_read(tmp_path, suffix):
    weight_matrix = sparse.diags_array([np.resize([1.0, -2], 29_999)] * 2, offsets=[-1, 1]).tocoo()
    WRITERS[suffix](tmp_path / f"path.{suffix}", weight_matrix)
    instance = relaxbench.load(tmp_path / f"path.{suffix}")
    assert (instance.n, instance.objective.listed_count) == (30_000, 29_999)
    assert instance.objective.compute_cost(np.zeros(30_000, int)) == 2 * 14_999
    with pytest.raises(relaxbench.InputError, match="exceed the limit of 5,000"):
        relaxbench.load(tmp_path / f"path.{suffix}", max_nodes=5000)


@pytest.mark.parametrize("irregular_line", ["7 x", "007 3", '"7" 3', "  7   3  ", "# remark\n7 3"])
def test_irregular_line_is_read_equally_at_any_index(tmp_path, irregular_line):
    lines = [f"{u} {u + 1}" for u in range(25_000)]
    (tmp_path / "late").write_text("\n".join([*lines, irregular_line]))
    (tmp_path / "early").write_text("\n".join([*lines[:9], irregular_line, *lines[9:]]))
    graphs = []
    for instance in map(relaxbench.load, (tmp_path / "late", tmp_path / "early")):
        endpoints = np.array(instance.nodes)[
            np.c_[instance.objective.first, instance.objective.second]
        ]
        graphs.append(set(map(frozenset, endpoints.tolist())))
    assert graphs[0] == graphs[1]
    assert len(graphs[0]) == 25_001


def test_too_many_nodes_are_rejected_before_allocation():
    with pytest.raises(relaxbench.InputError, match="exceed the limit of 5,000,000"):
        relaxbench.load(sparse.coo_array((10**9, 10**9)))
    with pytest.raises(relaxbench.InputError, match="edges exceed the limit of 25,000,000"):
        relaxbench.load("sbm:sizes=2x500000,p=0.5")


@pytest.mark.parametrize("observed", [1, 0.002])
def test_large_sbm_matches_edge_probabilities_and_round_trips(cli, observed):
    p, q = (0.01, 0.0001) if observed == 1 else (0.9, 0.2)
    spec = f"sbm:sizes=1000+2000,p={p},q={q},observed={observed},shuffle=true"
    instance = relaxbench.load(spec)
    weights = instance.objective
    is_intra_cluster = instance.truth[weights.first] == instance.truth[weights.second]
    is_edge = weights.stored_values > 0
    assert (is_edge & is_intra_cluster).sum() == pytest.approx(2_498_500 * p * observed, rel=0.05)
    assert (is_edge & ~is_intra_cluster).sum() == pytest.approx(2_000_000 * q * observed, rel=0.2)
    cli("generate", spec, "--out", "graph.csv")
    assert compute_fingerprint(relaxbench.load("graph.csv"), 2) == compute_fingerprint(instance, 2)
