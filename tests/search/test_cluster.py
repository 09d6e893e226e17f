from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.linalg import block_diag

import relaxbench
from relaxbench.checker.pairwise.tree import compute_leaf_bound
from relaxbench.model.subproblem import Subproblem
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from relaxbench.prover.pairwise import build_leaf
from tests.search import tuned
from tests.small import build_random_instance, compute_disagreement, compute_optimum, draw_instances


@settings(max_examples=60)
@given(draw_instances(max_nodes=8))
def test_bounds_and_proofs_match_enumeration(instance):
    expected_disagreement = compute_optimum(instance.affinity)
    results = [
        relaxbench.solve(instance, relaxation=name, rounding="pivot", options={"tries": 1})
        for name in ("doubly-nonnegative", "triangle-lp", "triangle-sdp", "star-sdp")
    ]
    for result in [*results, relaxbench.cluster(instance)]:
        assert result.lower_bound <= expected_disagreement + 1e-12
        assert result.disagreement == pytest.approx(
            compute_disagreement(instance.affinity, result.labels)
        )
        assert not result.proved_optimal or result.disagreement <= expected_disagreement + 1e-12
        assert (
            relaxbench.check(instance, result.certificate).proved_optimal == result.proved_optimal
        )
    assert result.disagreement == pytest.approx(expected_disagreement)


def test_star_cuts_close_triangle_gap():
    star = np.eye(8)
    star[0] = star[:, 0] = 1
    assert relaxbench.solve(star, relaxation="triangle-lp").lower_bound == pytest.approx(7)
    result = relaxbench.solve(star, relaxation="star-sdp")
    assert (result.disagreement, result.proved_optimal) == (12, True)


def test_identical_components_are_solved_once():
    blocks = [build_random_instance("binary", 7, seed).affinity for seed in range(4)]
    single_result, repeated_result = (
        relaxbench.cluster(block_diag(*blocks * copy_count, np.eye(5))) for copy_count in (1, 40)
    )
    assert (repeated_result.disagreement, repeated_result.proved_optimal) == (
        40 * sum(map(compute_optimum, blocks)),
        True,
    )
    assert repeated_result.iterations == single_result.iterations
    assert max(len(tree.nodes) for tree in repeated_result.certificate.proof.trees) <= 7
    assert relaxbench.check(
        block_diag(*blocks * 40, np.eye(5)), repeated_result.certificate
    ).proved_optimal


def test_oversized_dense_component_is_bounded_without_cuts():
    instance = relaxbench.load("planted:sizes=3x20,noise=0.1")
    result = tuned.run_cluster(instance, PairwiseTuning(max_sdp_nodes=20))
    assert (result.proved_optimal, result.misclassified) == (True, 0)
    assert not next(iter(result.certificate.proof.trees[0].steps)).cuts.sizes.size
    assert relaxbench.check(instance, result.certificate).proved_optimal


def test_timeout_reports_open_gap():
    instance = build_random_instance("four orders of magnitude", 150, 0)
    result = relaxbench.cluster(instance, time_limit=1e-4)
    assert (result.status, result.proved_optimal) == ("time-limit", False)
    assert "from optimal" in repr(result)
    assert relaxbench.check(instance, result.certificate).lower_bound < result.disagreement


def test_interrupt_preserves_incumbent_and_bound():
    instance = build_random_instance("binary", 60, 0)
    result = tuned.run_cluster(instance, PairwiseTuning(), observer=tuned.build_interrupter(30))
    assert (result.status, result.reason) == ("uncertified", "interrupted")
    assert 0 < relaxbench.check(instance, result.certificate).lower_bound < result.disagreement


def test_rounding_loss_triggers_more_iterations():
    """A larger `root_loss_fraction` lowers the verified bound, so more iterations run."""

    def run_searches(loss_fraction):
        tuning = PairwiseTuning(root_loss_fraction=loss_fraction)
        specs = (f"planted:sizes=3x6,noise=0.2,seed={seed}" for seed in range(14))
        return [tuned.run_cluster(spec, tuning, branching=False) for spec in specs]

    default_results, lossy_results, lossier_results = map(
        run_searches, (PairwiseTuning().root_loss_fraction, 1, 4)
    )
    assert [result.proved_optimal for result in lossy_results] == [
        result.proved_optimal for result in default_results
    ]
    pairs = zip(lossier_results, default_results, strict=True)
    assert any(
        lossier_result.proved_optimal and lossier_result.iterations > default_result.iterations
        for lossier_result, default_result in pairs
    )


def test_observer_receives_cost_and_bound():
    reports = []
    instance = build_random_instance("binary", 12, 0)
    result = tuned.run_cluster(
        instance,
        PairwiseTuning(),
        observer=lambda search: reports.append(search.compute_progress()),
    )
    assert reports
    assert all(report.bound - 0.1 <= result.disagreement / 2 <= report.cost for report in reports)


def test_pace_exact051_is_proved(data_directory):
    result = relaxbench.cluster(data_directory / "pace" / "exact051.gr")
    assert (result.score, result.proved_optimal) == (1619, True)


def test_leaf_without_matrix_preserves_multiplier_precision():
    """Each of 30 disjoint conflict triangles has a multiplier slightly below its weight."""
    triangle = np.array([[0, 1000, 1000], [1000, 0, -1000], [1000, -1000, 0]])
    subproblem = Subproblem.from_weights(block_diag(*[triangle] * 30))
    rows = block_diag(*[[[-1, 1, 1]]] * 30).astype(np.int8)
    leaf = build_leaf(None, rows, np.full(30, 977.3 / 1024), tolerance=0.002, scale_bits=10)
    assert compute_leaf_bound(subproblem, leaf) == pytest.approx(30 * 977.3, abs=1.5)


def test_printed_cluster_method_omits_solver():
    assert "\nmethod      cluster\n" in repr(relaxbench.cluster("lemma1"))
    assert "\nmethod      doubly-nonnegative, linear, admm" in repr(relaxbench.solve("lemma1"))


def test_result_reports_solver_used():
    dense_result, sparse_result = (
        tuned.run_cluster("lemma1", tuning) for tuning in (PairwiseTuning(), tuned.ALL_SPARSE)
    )
    assert (dense_result.solver, sparse_result.solver) == ("admm", "proximal")


def test_resumed_version_1_certificate_is_saved_in_current_version(tmp_path):
    certificate_path = Path(__file__).parent.parent / "samples" / "certificate-v1-cluster.zip"
    result = relaxbench.cluster("lemma1", resume=certificate_path, time_limit=1e-6)
    relaxbench.save_certificate(result.certificate, tmp_path / "proof.zip")
    assert relaxbench.check("lemma1", tmp_path / "proof.zip").proved_optimal
