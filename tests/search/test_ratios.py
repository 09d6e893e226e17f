"""`cluster` on k-means, ratio cut and normalized cut, against enumeration."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_iris

import relaxbench
from relaxbench.model.ratio import SumOfSquares
from relaxbench.objectives.ratio.tuning import RatioTuning
from relaxbench.solvers.termination import StallCriterion
from tests import ratios
from tests.search import tuned
from tests.search.proofs import check_saved_certificate

pytestmark = pytest.mark.slow

KINDS = ["k-means", "ratio-cut", "normalized-cut"]
IMMEDIATE_STALL = StallCriterion(1, -1e9)
# The local search's budget depends on wall time, so it is disabled to make the tree deterministic.
BRANCHING = RatioTuning(
    root_stall_criterion=IMMEDIATE_STALL,
    initial_restarts_per_cluster=0,
    local_search_time_fraction=0,
)
SUBSET_BOUNDS = RatioTuning(
    nodes_per_sqrt_second=0,
    initial_subset_size=3,
    min_points_per_cluster=1,
    max_failed_restarts_per_cluster=5,
)
HARD_INSTANCE = ratios.load_instance(
    "k-means", np.random.default_rng(3).standard_normal((60, 8)), 6
)


@pytest.mark.parametrize("tuning", [RatioTuning(), BRANCHING], ids=["root", "tree"])
@pytest.mark.parametrize("kind", KINDS)
@given(sampler=st.data())
def test_optimum_matches_enumeration(kind, tuning, sampler):
    values, cluster_count, constraints = sampler.draw(ratios.draw_small_problems(kind))
    instance = ratios.load_instance(kind, values, cluster_count, **constraints)
    clusterings = ratios.list_feasible_clusterings(len(values), cluster_count, **constraints)
    optimum = min(ratios.compute_cost(kind, values, labels) for labels in clusterings)
    result = tuned.run_cluster(instance, tuning, time_limit=20)
    check_result = check_saved_certificate(instance, result)
    assert (
        ratios.compute_cost(kind, values, result.labels)
        == check_result.cost
        == optimum
        == check_result.cost_bound
    )
    assert (result.proved_optimal, result.score) == (True, float(optimum))


@given(problem=ratios.draw_small_problems("k-means"))
def test_sum_of_subset_bounds_is_valid(problem):
    points, cluster_count, constraints = problem
    instance = ratios.load_instance("k-means", points, cluster_count, **constraints)
    clusterings = ratios.list_feasible_clusterings(len(points), cluster_count, **constraints)
    check_result = check_saved_certificate(instance, tuned.run_cluster(instance, SUBSET_BOUNDS))
    assert check_result.cost_bound <= min(
        ratios.compute_sum_of_squares(points, labels) for labels in clusterings
    )


@given(seed=st.integers(0, 1000))
def test_weighted_sum_of_squares_is_exact(seed):
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((9, 2)) * 10.0 ** rng.integers(-150, 90, (9, 2))
    weights = rng.random(9)
    labels = np.arange(9) % 3
    assert SumOfSquares(points, 3, weights).compute_cost(labels) == ratios.compute_sum_of_squares(
        points, labels, weights
    )


@pytest.mark.parametrize(
    ("cluster_count", "published_optimum"), [(2, 152.348), (3, 78.8514), (4, 57.2285)]
)
@pytest.mark.parametrize("offset", [0, 2.0**30])
def test_iris_matches_published_optima_at_any_offset(cluster_count, published_optimum, offset):
    result = relaxbench.cluster(
        ratios.load_instance("k-means", load_iris().data + offset, cluster_count)
    )
    assert result.proved_optimal
    assert result.score == pytest.approx(published_optimum, abs=1e-3)


@pytest.mark.extended_cases("1")
@pytest.mark.parametrize("jobs", [1, 2])
def test_large_instance_is_bounded_by_subsets(jobs):
    instance = relaxbench.load("balls:k=3,size=2000,dimension=4")
    result = relaxbench.cluster(instance, gap=0.01, jobs=jobs)
    assert (result.status, result.exact) == ("solved", True)
    assert max(len(tree.nodes) for tree in result.certificate.proof.trees) < 1000
    assert check_saved_certificate(instance, result).lower_bound >= 0.99 * result.score


def test_interrupted_tree_resumes_with_workers(tmp_path):
    interrupted_result = tuned.run_cluster(
        HARD_INSTANCE, BRANCHING, observer=tuned.raise_interrupt_after_branch
    )
    assert (
        interrupted_result.reason,
        interrupted_result.proved_optimal,
        interrupted_result.tree_nodes > 1,
    ) == (
        "interrupted",
        False,
        True,
    )
    assert (
        check_saved_certificate(HARD_INSTANCE, interrupted_result, tmp_path).lower_bound
        == interrupted_result.lower_bound
    )
    resumed_result = relaxbench.cluster(HARD_INSTANCE, resume=tmp_path / "proof.zip", jobs=2)
    assert check_saved_certificate(HARD_INSTANCE, resumed_result).proved_optimal
    assert resumed_result.score == relaxbench.cluster(HARD_INSTANCE).score


def test_start_labels_are_scored_and_require_k_clusters():
    instance = ratios.load_instance("k-means", [[0], [1], [8], [9]], 2)
    result = relaxbench.cluster(instance, start=[0, 1, 1, 1])
    assert (result.start_score, result.score) == (38, 1)
    with pytest.raises(relaxbench.InputError, match="has 3 clusters"):
        relaxbench.cluster(instance, start=[0, 1, 2, 2])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"cannot_link": [(0, 1), (1, 2), (0, 2)]}, "need more than 2 clusters"),
        ({"must_link": [(0, 1), (1, 2), (2, 3)]}, "at least 2 must-link groups.*got 1"),
    ],
)
def test_infeasible_constraints_are_rejected(constraints, message):
    with pytest.raises(relaxbench.InputError, match=message):
        relaxbench.cluster(ratios.load_instance("k-means", [[0], [1], [8], [9]], 2), **constraints)


def test_large_graph_is_clustered_without_bound():
    from scipy import sparse

    blocks = sparse.block_diag([sparse.csr_array(np.ones((40, 40)))] * 3, "csr")
    graph = blocks + sparse.eye_array(120, k=1) + sparse.eye_array(120, k=-1)
    instance = relaxbench.load(graph, kind="ratio-cut", clusters=3)
    result = tuned.run_cluster(instance, SUBSET_BOUNDS)
    assert (result.score, result.lower_bound) == (float(Fraction(4, 40)), 0)
    assert "too large for a matrix" in result.reason
