"""The search on sparse graphs. Small instances use it too, for comparison with enumeration."""

import tracemalloc
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import relaxbench
from relaxbench.model.certificate import Leaf, Tree, TreesProof
from relaxbench.model.clustering import enumerate_clusterings
from tests.search import tuned
from tests.small import draw_instances

pytestmark = pytest.mark.slow

run_sparse_search = partial(tuned.run_cluster, tuning=tuned.ALL_SPARSE)

UNSIGNED = "sbm:sizes=2000x6,p=0.9,q=0.00001,shuffle=true"
SIGNED = "sbm:sizes=2x6000,p=0.99,q=0.01,observed=0.001"


def compute_min_cost(instance):
    feasible_clusterings = filter(
        instance.constraints.is_satisfied_by, enumerate_clusterings(instance.n)
    )
    return min(map(instance.objective.compute_cost, feasible_clusterings))


def build_triangle_ring(triangle_count):
    """Return a ring of `triangle_count` edge-disjoint triangles, each with one repelling pair."""
    nodes = np.arange(3 * triangle_count)
    rows, columns = np.r_[nodes, nodes[::3]], np.r_[np.roll(nodes, -1), nodes[2::3]]
    weights = sparse.coo_array(
        (np.r_[np.ones(len(nodes)), -np.ones(triangle_count)], (rows, columns))
    )
    return (weights + weights.T).tocsr()


def build_pentagons(pentagon_count):
    """Return `pentagon_count` disjoint 5-cycles, each with the optimum 3 and the star bound 2.5."""
    nodes = np.arange(5 * pentagon_count)
    adjacency = sparse.coo_array(
        (np.ones(len(nodes)), (nodes, nodes - nodes % 5 + (nodes + 1) % 5))
    )
    return adjacency + adjacency.T


class TestSmallInstances:
    @settings(max_examples=40)
    @given(draw_instances(max_nodes=7), st.integers(0, 3))
    def test_optimum_and_bound_match_enumeration(self, instance, constraint_mask):
        pairs = {
            "must_link": [(0, 1)] * (constraint_mask & 1),
            "cannot_link": [(1, 2)] * (constraint_mask >> 1),
        }
        instance = relaxbench.load(instance, **(pairs if instance.n > 2 else {}))
        result = run_sparse_search(instance)
        check_result = relaxbench.check(instance, result.certificate)
        assert result.status == "solved"
        assert check_result.cost_bound <= compute_min_cost(instance) == check_result.cost
        assert check_result.lower_bound == result.lower_bound

    def test_cores_close_gap_of_linear_program(self, tmp_path):
        result = tuned.run_cluster(build_pentagons(6), tuned.SPARSE_TREES)
        assert (result.score, result.proved_optimal) == (18, True)
        assert len(result.certificate.proof.packing.cores) >= 5
        relaxbench.save_certificate(result.certificate, tmp_path / "proof")
        assert relaxbench.check(build_pentagons(6), tmp_path / "proof").proved_optimal

    @pytest.mark.parametrize("huge_weight", [1e30, -1e30])
    def test_huge_weight_does_not_absorb_small_weights(self, huge_weight):
        weights = build_triangle_ring(3).toarray()
        weights[0, 4] = weights[4, 0] = huge_weight
        instance = relaxbench.load(weights)
        result = run_sparse_search(instance)
        assert (result.score, result.proved_optimal) == (compute_min_cost(instance), True)


def test_dense_and_sparse_input_give_same_result():
    weights = build_triangle_ring(200)
    results = [relaxbench.cluster(input_matrix) for input_matrix in (weights, weights.toarray())]
    assert [(result.score, result.proved_optimal) for result in results] == [(200, True)] * 2
    assert results[0].certificate.fingerprint == results[1].certificate.fingerprint
    assert relaxbench.check(weights.toarray(), results[0].certificate).proved_optimal
    assert results[0].labels.tolist() == results[1].labels.tolist()


def test_star_cuts_bound_high_degree_node():
    """The optimum retains one of the 1,500 edges. The triangle bound is only 750."""
    adjacency = sparse.coo_array(
        (np.ones(1500), (np.zeros(1500, int), np.arange(1, 1501))), (1501, 1501)
    )
    result = relaxbench.cluster(adjacency + adjacency.T, gap=0.02)
    assert 1470 <= result.score_bound <= result.score == 1499


@pytest.mark.parametrize("spec", [UNSIGNED, SIGNED])
def test_memory_is_subquadratic_above_dense_limit(spec, tmp_path):
    relaxbench.cluster(
        build_triangle_ring(200) if spec == SIGNED else abs(build_triangle_ring(200)), gap=0.5
    )  # compile the kernels before tracing
    tracemalloc.start()
    instance = relaxbench.load(spec)
    result = relaxbench.cluster(instance, gap=0.05)
    relaxbench.save_certificate(result.certificate, tmp_path / "proof")
    check_result = relaxbench.check(instance, tmp_path / "proof")
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < instance.n**2
    assert result.status == "solved"
    assert check_result.cost_bound >= Fraction(95, 100) * check_result.cost
    assert check_result.cost <= instance.objective.compute_cost(instance.truth)
    assert result.adjusted_rand > 0.5
    for get_matrix in (lambda: instance.affinity, lambda: result.matrix):
        with pytest.raises(relaxbench.InputError, match="cluster and check support sparse"):
            get_matrix()
    with pytest.raises(relaxbench.InputError, match="12,000 nodes exceed the limit of 10,000"):
        relaxbench.solve(instance)


def test_disjoint_cliques_are_trivially_optimal(tmp_path):
    instance = relaxbench.load("sbm:sizes=4000x3,p=1,q=0")
    result = relaxbench.cluster(instance)
    assert (result.score, result.exact, result.support, result.d_max) == (0, True, 0, 0)
    relaxbench.save_certificate(result.certificate, tmp_path / "proof")
    assert relaxbench.check(instance, tmp_path / "proof").proved_optimal


def test_solve_stays_sparse_with_linear_programs():
    """On a long path, x = 1/2 on every edge is an optimum of cycle-lp."""
    adjacency = sparse.diags_array([np.ones(11_999)] * 2, offsets=[-1, 1])
    result = relaxbench.solve(adjacency, relaxation="cycle-lp", tol=0.01)
    assert (result.solver, result.relaxation) == ("proximal", "cycle-lp")
    assert 0.99 * 11_998 <= result.lower_bound <= 11_998
    assert relaxbench.check(adjacency, result.certificate).lower_bound == result.lower_bound


def test_interrupt_leaves_resumable_proof():
    instance, observer = relaxbench.load(SIGNED), tuned.build_interrupter(1)
    first_result = run_sparse_search(instance, observer=observer)
    resumed_result = run_sparse_search(instance, observer=observer, resume=first_result.certificate)
    assert (first_result.reason, resumed_result.reason) == ("interrupted", "interrupted")
    assert (
        0
        < first_result.score_bound
        < resumed_result.score_bound
        <= resumed_result.score
        <= first_result.score
    )
    assert (
        relaxbench.check(instance, resumed_result.certificate).lower_bound
        == resumed_result.lower_bound
    )


def test_large_graph_satisfies_constraints():
    pairs = {"must_link": [(0, 2), (300, 302)], "cannot_link": [(3, 4), (0, 300)]}
    result = relaxbench.cluster(build_triangle_ring(200), **pairs)
    labels = result.labels
    assert (labels[[0, 300, 3, 0]] == labels[[2, 302, 4, 300]]).tolist() == [1, 1, 0, 0]
    assert (result.score, result.proved_optimal) == (200, True)
    assert relaxbench.check(build_triangle_ring(200), result.certificate, **pairs).proved_optimal


def test_bitcoin_alpha_is_proved(data_directory):
    result = relaxbench.cluster(data_directory / "files" / "soc-sign-bitcoinalpha.csv")
    assert (result.score, result.proved_optimal) == (2717.5, True)


def test_checker_rejects_tree_above_dense_limit():
    instance = relaxbench.load("sbm:sizes=4000x3,p=1,q=0")
    tree = Tree(np.arange(11_999), Fraction(1), 1, (Leaf(),))
    forged_certificate = replace(
        relaxbench.cluster(instance).certificate, proof=TreesProof((tree,))
    )
    with pytest.raises(relaxbench.CertificateError, match="exceed the limit of 10,000"):
        relaxbench.check(instance, forged_certificate)


@pytest.mark.parametrize(("unit", "bound"), [(Fraction(10**400), 0), (Fraction(1, 10), 20)])
def test_checker_accepts_extreme_packing_units(unit, bound):
    certificate = relaxbench.cluster(build_triangle_ring(200)).certificate
    packing = replace(certificate.proof.packing, unit=unit, cap=1)
    modified_certificate = replace(
        certificate, proof=TreesProof(packing=packing), lower_bound=0.0, proved_optimal=False
    )
    assert relaxbench.check(build_triangle_ring(200), modified_certificate).cost_bound == bound
