"""A leaf's bound equals the documented formula, at any shift and up to each limit."""

import io
import math
import tracemalloc
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

from relaxbench import CertificateError
from relaxbench.checker.pairwise.tree import (
    compute_leaf_bound,
    compute_reduced_costs,
    compute_step_bound,
    compute_tree_bound,
)
from relaxbench.checker.tree import walk_tree
from relaxbench.io.certificates.steps import decode_steps, encode_step
from relaxbench.model.certificate import Block, Branch, Leaf, Tree
from relaxbench.model.constraints import Constraints
from relaxbench.model.cuts import Hypermetrics
from relaxbench.model.subproblem import Subproblem
from relaxbench.model.weights import DenseWeights

ROOT = Subproblem.from_weights(np.array([[0, 3, -7], [3, 0, 4], [-7, 4, 0]]))


def build_cuts(sizes, nodes, coefficients, multipliers):
    return Hypermetrics(
        *(np.array(values, int) for values in (sizes, nodes, coefficients, multipliers))
    )


@pytest.mark.parametrize("shift", [-2200, -70, -63, -62, -40, -3, 0, 1, 5, 30, 63, 70, 2200])
@pytest.mark.parametrize("weight_scale", [1, 2**35, 2**90])
def test_leaf_bound_matches_formula(shift, weight_scale):
    rng, n, unit = np.random.default_rng(abs(shift)), 5, Fraction(2) ** shift
    upper_triangle = (
        np.triu(rng.integers(-99, 100, (n, n)), 1).astype(object if weight_scale > 2**50 else int)
        * weight_scale
    )
    factor, multipliers = rng.integers(-3, 4, (n, 2)), np.array([5, 2, 7])
    cut_vectors = np.array([[1, -1, 0, 2, 0], [0, 1, 1, -1, 1], [0, 0, -2, 0, 1]])
    dual_matrix = (factor @ factor.T + cut_vectors.T * multipliers @ cut_vectors).tolist()
    expected_bound = Fraction(
        int(multipliers @ cut_vectors.sum(axis=1)) - int(np.trace(dual_matrix)), 2
    )
    leaf = Leaf(
        shift, (Block(np.arange(n), factor),), Hypermetrics.from_rows(cut_vectors, multipliers)
    )
    reduced_costs = compute_reduced_costs(
        Subproblem.from_weights(upper_triangle + upper_triangle.T), leaf
    )
    for u, v in combinations(range(n), 2):
        scaled_weight = max(-(2**62), min(math.trunc(int(upper_triangle[u, v]) / unit), 2**62))
        separation_cost, join_cost = (
            max(scaled_weight, 0),
            max(-scaled_weight, 0) - dual_matrix[u][v],
        )
        expected_bound += min(separation_cost, join_cost)
        assert reduced_costs.reduced_cost[u, v] == join_cost - separation_cost
    assert (reduced_costs.lagrangian_bound, reduced_costs.compute_bound()) == (
        expected_bound,
        max(math.ceil(unit * expected_bound), 0),
    )


@pytest.mark.parametrize(
    ("leaf", "reason"),
    [
        (Leaf(blocks=(Block(np.array([[0]]), np.array([[1]])),)), "must be 1-D"),
        (Leaf(cuts=build_cuts([0], [], [], [1])), "size [04], outside"),
        (Leaf(cuts=build_cuts([4], [0, 1, 2, 3], [1] * 4, [1])), "size [04], outside"),
        (Leaf(cuts=build_cuts([2], [0, 1], [1, 1], [])), "one multiplier"),
        (Leaf(cuts=build_cuts([2], [0], [1], [1])), "sum to 2"),
        (Leaf(cuts=build_cuts([2], [0, 1], [1], [1])), "sum to 2"),
        (Leaf(cuts=build_cuts([2], [0, 3], [1, 1], [1])), "node index (3|-1)"),
        (Leaf(cuts=build_cuts([2], [-1, 1], [1, 1], [1])), "node index (3|-1)"),
        (Leaf(cuts=build_cuts([1], [0], [1], [2**60])), "too large"),
        (Leaf(blocks=(Block(np.array([0]), np.array([[2**29]])),) * 8), "too large"),
    ],
)
def test_malformed_leaf_is_rejected(leaf, reason):
    with pytest.raises(CertificateError, match=reason):
        compute_leaf_bound(ROOT, leaf)


def test_leaf_within_limits_is_accepted(monkeypatch):
    assert (
        compute_leaf_bound(ROOT, Leaf(blocks=(Block(np.array([0]), np.array([[2**29]])),) * 7)) == 0
    )
    monkeypatch.setattr("relaxbench.checker.pairwise.tree.MAX_CUT_TERMS", 6)
    assert (
        compute_leaf_bound(
            ROOT, Leaf(cuts=build_cuts([3, 3], [0, 1, 2] * 2, [1, -1, 1] * 2, [3, 0]))
        )
        == 3
    )
    with pytest.raises(CertificateError, match="7 terms; the limit is 6"):
        compute_leaf_bound(
            ROOT, Leaf(cuts=build_cuts([3, 3, 2], [0, 1, 2] * 2 + [0, 1], [1] * 8, [1] * 3))
        )


@pytest.mark.parametrize("pair", [(1, 1), (1, 0), (-1, 1), (1, 3)])
def test_branch_on_invalid_pair_is_rejected(pair):
    with pytest.raises(CertificateError, match="undecided"):
        list(walk_tree(ROOT, [Branch(*pair), Leaf(), Leaf()], compute_step_bound))


def test_pending_subproblems_are_limited(monkeypatch):
    root, steps = Subproblem.from_weights(np.zeros((4, 4), int)), [Branch(0, 1)] * 3 + [Leaf()] * 4
    monkeypatch.setattr("relaxbench.checker.tree.MAX_PENDING_ENTRIES", 3**2 + 2**2)
    assert len(list(walk_tree(root, steps, compute_step_bound))) == 7
    monkeypatch.setattr("relaxbench.checker.tree.MAX_PENDING_ENTRIES", 3**2 + 2**2 - 1)
    with pytest.raises(CertificateError, match="too deep"):
        list(walk_tree(root, steps, compute_step_bound))


def test_nonpositive_or_overflowing_unit_is_rejected(monkeypatch):
    def compute_bound(unit, cap):
        weights = DenseWeights(ROOT.weights, is_signed=True)
        return compute_tree_bound(weights, Constraints(), Tree(np.arange(3), unit, cap, [Leaf()]))

    with pytest.raises(CertificateError, match="positive"):
        compute_bound(Fraction(0), 7)
    monkeypatch.setattr("relaxbench.checker.pairwise.tree.MAX_NODES_BEYOND_INT64", 3)
    assert compute_bound(Fraction(1, 3**50), 3**52) == 0
    monkeypatch.setattr("relaxbench.checker.pairwise.tree.MAX_NODES_BEYOND_INT64", 2)
    assert compute_bound(Fraction(1), 7) == 0
    with pytest.raises(CertificateError, match="exceed int64"):
        compute_bound(Fraction(1, 3**50), 3**52)


def test_extreme_shift_needs_no_extra_memory():
    subproblem, peak_bytes = Subproblem.from_weights(1 - np.eye(200, dtype=int)), []
    for shift in (0, -2200, 2200):
        tracemalloc.start()
        compute_leaf_bound(subproblem, Leaf(shift))
        peak_bytes.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert max(peak_bytes) < 1.5 * peak_bytes[0]


def test_excessive_block_count_is_rejected_before_decoding_blocks():
    empty_block = Block(np.array([0]), np.zeros((1, 0), int))
    valid_encoding, oversized_encoding = (
        encode_step(Leaf(blocks=(empty_block,) * block_count)) for block_count in (67, 68)
    )
    assert len(next(decode_steps(io.BytesIO(valid_encoding), 3)).blocks) == 67
    with pytest.raises(CertificateError, match="block count 68"):
        next(decode_steps(io.BytesIO(oversized_encoding[:10]), 3))


def test_block_overlap_is_limited():
    subproblem = Subproblem.from_weights(np.zeros((256, 256), int))
    full_block = Block(np.arange(256), np.zeros((256, 0), int))
    assert compute_leaf_bound(subproblem, Leaf(blocks=(full_block,) * 17)) == 0
    with pytest.raises(CertificateError, match="1,179,648 entries"):
        compute_leaf_bound(subproblem, Leaf(blocks=(full_block,) * 18))
