"""Branching against enumeration, with bounds so weak that small instances need it."""

import errno
import io
import pickle
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxbench
from relaxbench import CertificateError, InputError
from relaxbench.checker.pairwise.tree import build_root_subproblem, compute_step_bound
from relaxbench.checker.tree import walk_tree
from relaxbench.heuristics.dense_search import DenseSearch
from relaxbench.model.certificate import Branch, Fixing, Leaf, TreesProof
from tests.exact import compute_cost, compute_min_cost, convert_to_floats, draw_weight_matrices
from tests.search import tuned
from tests.search.proofs import check_saved_certificate
from tests.small import build_random_instance, enumerate_partitions

pytestmark = pytest.mark.slow

run_weak_search = partial(tuned.run_cluster, tuning=tuned.WEAK)

HARD_INSTANCE = build_random_instance("binary", 18, 1)


@pytest.fixture(scope="module")
def solved_result():
    result = run_weak_search(HARD_INSTANCE)
    assert result.proved_optimal
    assert result.tree_nodes > 20
    return result


def load_signed_instance(matrix):
    return relaxbench.load(convert_to_floats(matrix), kind="signed")


@settings(max_examples=80)
@given(draw_weight_matrices(max_nodes=8))
def test_arbitrary_weights_match_enumeration(matrix):
    check_result = check_saved_certificate(
        load_signed_instance(matrix), run_weak_search(load_signed_instance(matrix))
    )
    assert (check_result.cost, check_result.proved_optimal) == (compute_min_cost(matrix), True)


@settings(max_examples=30)
@given(draw_weight_matrices(("integers",), max_nodes=8))
def test_tree_finds_optimum_without_local_search(matrix):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DenseSearch, "improve_incumbent", lambda *arguments, **keywords: False)
        check_result = check_saved_certificate(
            load_signed_instance(matrix), run_weak_search(load_signed_instance(matrix))
        )
    assert (check_result.cost, check_result.proved_optimal) == (compute_min_cost(matrix), True)


@settings(max_examples=80)
@given(draw_weight_matrices(max_nodes=7), st.integers(0, 10**6))
def test_constrained_optimum_matches_enumeration(matrix, seed):
    rng, n = np.random.default_rng(seed), len(matrix)
    feasible_labels, pairs = rng.integers(0, 3, n), rng.integers(0, n, (4, 2))
    is_joined = feasible_labels[pairs[:, 0]] == feasible_labels[pairs[:, 1]]
    instance = relaxbench.load(
        load_signed_instance(matrix), must_link=pairs[is_joined], cannot_link=pairs[~is_joined]
    )
    feasible_partitions = [
        partition
        for partition in enumerate_partitions(n)
        if [partition[u] == partition[v] for u, v in pairs] == is_joined.tolist()
    ]
    result = run_weak_search(instance)
    check_result = check_saved_certificate(instance, result)
    assert result.labels.tolist() in feasible_partitions
    assert (check_result.cost, check_result.proved_optimal) == (
        min(compute_cost(matrix, partition) for partition in feasible_partitions),
        True,
    )


def test_same_seed_gives_same_tree(solved_result):
    repeated_result = run_weak_search(HARD_INSTANCE)
    assert (repeated_result.labels.tolist(), repeated_result.tree_nodes) == (
        solved_result.labels.tolist(),
        solved_result.tree_nodes,
    )


def test_pickled_tree_with_all_step_types_is_valid(solved_result):
    unpickled_result = pickle.loads(pickle.dumps(solved_result))
    assert {type(step) for step in unpickled_result.certificate.proof.trees[0].steps} == {
        Branch,
        Fixing,
        Leaf,
    }
    assert check_saved_certificate(HARD_INSTANCE, unpickled_result).proved_optimal


def test_swapped_children_are_rejected(solved_result):
    (tree,) = solved_result.certificate.proof.trees
    steps = list(tree.steps)
    step_initials = "".join(type(step).__name__[0] for step in steps)
    index = step_initials.index("BLL")
    steps[index + 1 : index + 3] = steps[index + 2], steps[index + 1]
    with pytest.raises(CertificateError):
        relaxbench.check(
            HARD_INSTANCE,
            replace(solved_result.certificate, proof=TreesProof((replace(tree, steps=steps),))),
        )


def test_disabled_branching_returns_root_bound(solved_result):
    result = run_weak_search(HARD_INSTANCE, branching=False)
    assert (result.tree_nodes, result.reason) == (1, "the bound stalled, and branching is disabled")
    assert result.score_bound < solved_result.score


def test_gap_tolerance_ends_search_early(solved_result):
    result = run_weak_search(HARD_INSTANCE, gap=0.05)
    assert (result.status, result.proved_optimal) == ("solved", False)
    assert 0.95 * result.score <= result.score_bound <= solved_result.score
    assert result.tree_nodes < solved_result.tree_nodes


def test_arbitrary_floats_are_proved():
    result = run_weak_search(build_random_instance("fractional", 14, 0))
    assert (result.status, result.proved_optimal, result.reason) == ("solved", True, None)


def test_depth_first_limits_open_nodes(solved_result):
    def count_open_leaves(search):
        for tree in getattr(search.certify_incumbent().certificate.proof, "trees", ()):
            root = build_root_subproblem(
                HARD_INSTANCE.objective.to_dense(), HARD_INSTANCE.constraints, tree.unit, tree.cap
            )
            bounds = [
                visit.bound
                for visit in walk_tree(root, tree.steps, compute_step_bound)
                if visit.bound is not None
            ]
            open_leaf_counts.append(sum(2 * bound < solved_result.score for bound in bounds))

    open_leaf_counts, tuning = [], replace(tuned.WEAK, max_open_nodes=1)
    result = run_weak_search(HARD_INSTANCE, tuning=tuning, observer=count_open_leaves)
    assert check_saved_certificate(HARD_INSTANCE, result).lower_bound == solved_result.score
    assert 1 < max(open_leaf_counts) < HARD_INSTANCE.n


def run_with_failing_write(write_index, error):
    """Return a result whose tree is stored in a file that raises `error` at `write_index`."""
    write_counter = iter(range(10**6))

    class FailingFile(io.RawIOBase):
        def __init__(self, buffering):
            content = io.BytesIO()
            self.read, self.seek, self.store = content.read, content.seek, content.write

        def write(self, content):
            size = self.store(content)
            if next(write_counter) == write_index:
                raise error
            return size

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tempfile, "TemporaryFile", FailingFile)
        return run_weak_search(
            HARD_INSTANCE, tuning=replace(tuned.WEAK, max_tree_bytes_in_memory=0)
        )


@pytest.mark.parametrize("write_index", range(0, 30, 2))
def test_interrupt_during_write_leaves_valid_tree(write_index, solved_result):
    result = run_with_failing_write(write_index, KeyboardInterrupt())
    assert result.reason == "interrupted"
    assert check_saved_certificate(HARD_INSTANCE, result).lower_bound < solved_result.score


def test_full_disk_leaves_resumable_tree(solved_result, tmp_path):
    stopped_result = run_with_failing_write(40, OSError(errno.ENOSPC, "full"))
    assert "no space" in stopped_result.reason
    relaxbench.save_certificate(stopped_result.certificate, tmp_path / "proof")
    resumed_result = run_weak_search(HARD_INSTANCE, resume=tmp_path / "proof")
    assert (
        resumed_result.score,
        check_saved_certificate(HARD_INSTANCE, resumed_result).proved_optimal,
    ) == (
        solved_result.score,
        True,
    )
    first_steps = [
        next(iter(result.certificate.proof.trees[0].steps))
        for result in (stopped_result, resumed_result)
    ]
    assert first_steps[0] == first_steps[1]


def test_full_disk_during_spill_preserves_bound(solved_result, monkeypatch):
    tuning = replace(tuned.WEAK, max_tree_bytes_in_memory=5000)
    assert check_saved_certificate(
        HARD_INSTANCE, run_weak_search(HARD_INSTANCE, tuning=tuning)
    ).proved_optimal
    monkeypatch.setattr(tempfile, "TemporaryFile", partial(Path("/dev/full").open, "r+b"))
    result = run_weak_search(HARD_INSTANCE, tuning=tuning)
    assert "no space" in result.reason
    assert 0 < check_saved_certificate(HARD_INSTANCE, result).lower_bound < solved_result.score


def test_other_os_error_is_not_reported_as_full_disk():
    def raise_broken_pipe(search):
        raise BrokenPipeError(errno.EPIPE, "Broken pipe")

    assert "Broken pipe" in run_weak_search(HARD_INSTANCE, observer=raise_broken_pipe).reason


def test_quantization_fits_int64():
    weights = np.full((301, 301), 1 / 3)
    weights[0, 1] = weights[1, 0] = 1000
    weights[2, 3:33] = weights[3:33, 2] = -1 / 3
    instance = relaxbench.load(weights, kind="signed", must_link=[(0, 1)])
    result = run_weak_search(instance, time_limit=1, gap=1e-6)
    (tree,) = result.certificate.proof.trees
    assert instance.objective.is_int64_safe(tree.unit, tree.cap)
    assert check_saved_certificate(instance, result).lower_bound == result.lower_bound


def test_resuming_complete_proof_runs_no_iterations(solved_result):
    resumed_result = run_weak_search(HARD_INSTANCE, resume=solved_result.certificate)
    assert (resumed_result.proved_optimal, resumed_result.iterations) == (True, 0)
    assert resumed_result.tree_nodes == solved_result.tree_nodes


def test_resuming_root_never_lowers_bound():
    root_result = run_weak_search(HARD_INSTANCE, branching=False)
    resumed_result = run_weak_search(HARD_INSTANCE, resume=root_result.certificate, time_limit=1e-6)
    assert (
        check_saved_certificate(HARD_INSTANCE, resumed_result).lower_bound
        >= root_result.lower_bound
        > 0
    )


def test_resume_rejects_proof_of_other_instance(solved_result):
    with pytest.raises(InputError, match=r"cannot resume: .* another instance"):
        run_weak_search(build_random_instance("binary", 18, 2), resume=solved_result.certificate)
