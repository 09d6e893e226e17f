"""Closed-form bounds of small parts, and validation of their node sets and cuts."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import relaxbench
from relaxbench import CertificateError
from relaxbench.checker.aggregation import ComponentBounds, aggregate_trees
from relaxbench.checker.cuts import find_violating_clustering, subtract_placements
from relaxbench.checker.fingerprint import compute_fingerprint
from relaxbench.checker.pairwise.part import compute_part_bound
from relaxbench.model.certificate import Part, PartsProof
from relaxbench.model.cut_families import Inequality
from relaxbench.model.cuts import Hypermetrics, Placements
from relaxbench.model.objective import Objective
from relaxbench.model.problem import Program
from relaxbench.objectives.pairwise.tuning import SEARCH_PROGRAM
from relaxbench.plugins import Box, CutFamily, Relaxation
from relaxbench.relaxations import RELAXATIONS
from tests.small import enumerate_partitions

NODES = np.arange(3)
# Z₁ = 0, and Z₂ has the rows (1, 1, 0), (1, 1, 0) and (0, 0, 0).
BALL = Part(NODES, 0, (np.zeros((3, 0), int), np.array([[1], [1], [0]])))
# OFF_GRID is rounded down to the identity, which costs 3n² = 27.
OFF_GRID = np.where(np.eye(3), 1, 0.3)


def compute_bound(affinity, part, relaxation_name, mu=None):
    return compute_part_bound(
        affinity, part, Program(RELAXATIONS[relaxation_name], Objective.ABSOLUTE, mu)
    )


@pytest.mark.parametrize("entries_per_block", [3, 9])
def test_part_bound_subtracts_norm_of_trace_and_max_norm_balls(monkeypatch, entries_per_block):
    blocks = [
        slice(index, index + entries_per_block // 3)
        for index in range(0, 3, entries_per_block // 3)
    ]
    monkeypatch.setattr("relaxbench.checker.pairwise.part.iter_row_blocks", lambda n: blocks)
    assert compute_bound(np.eye(3), BALL, "trace-norm") == 2 - 3 * 2
    assert compute_bound(np.eye(3), BALL, "max-norm") == 2 - 4
    assert compute_bound(OFF_GRID, BALL, "max-norm") == 2 - 4 - 27


def test_penalty_scales_multipliers_down():
    weight, scale = Fraction(7, 8) / 9, Fraction(9, 7) / 4
    assert compute_bound(OFF_GRID, BALL, "max-norm", mu=0.125) == weight * (scale * 2 - 27)


def test_part_unsupported_by_relaxation_is_rejected():
    triangle = Hypermetrics.from_group(1, NODES[None], np.array([1]))
    with pytest.raises(CertificateError, match="outside the families"):
        compute_bound(np.eye(3), Part(NODES, 0, cuts=triangle), "doubly-nonnegative")
    with pytest.raises(CertificateError, match="needs a conic proof"):
        compute_bound(np.eye(3), Part(NODES, 0), "k-sdp")


@pytest.mark.parametrize(
    ("nodes", "reason"),
    [
        (NODES[:0], "at least one node"),
        (NODES[None], "at least one node"),
        (NODES + 1, "node index (3|-1)"),
        (NODES - 1, "node index (3|-1)"),
    ],
)
def test_invalid_node_set_is_rejected(nodes, reason):
    valid_certificate = relaxbench.solve(np.eye(3)).certificate
    with pytest.raises(CertificateError, match=reason):
        relaxbench.check(np.eye(3), replace(valid_certificate, proof=PartsProof((Part(nodes, 0),))))


def test_bound_of_trees_is_rounded_down():
    component_bounds = ComponentBounds([(None, Fraction(1, 20))])
    actual = aggregate_trees(
        relaxbench.load(np.eye(2)), component_bounds, np.zeros(2, int), (), SEARCH_PROGRAM
    )
    assert Fraction(actual.lower_bound) < Fraction(1, 10) < Fraction(0.1)


def test_negative_zero_has_same_fingerprint_as_zero():
    instance = relaxbench.load(np.array([[1, -0.0], [-0.0, 1]]))
    expected = compute_fingerprint(relaxbench.load(np.eye(2)), version=1)
    assert expected is not None
    assert compute_fingerprint(instance, version=1) == expected


def build_placements(nodes, multipliers, limit=1):
    triangle = Inequality([[0, 1, 1], [1, 0, -1], [1, -1, 0]], limit)
    return Placements("custom", triangle, np.array(nodes), np.array(multipliers))


@pytest.mark.parametrize(
    ("group", "reason"),
    [
        (build_placements([[0, 1, 2]], [1], limit=0), "is not valid"),
        (build_placements([[0, 1, 2, 3]], [1]), "does not match"),
        (build_placements([[0, 1, 2]], [1, 1]), "one multiplier per row"),
        (build_placements([[0, 1, 1]], [1]), "repeats node 1"),
        (build_placements([[0, 1, 4]], [1]), "node index 4"),
        (build_placements([[0, 1, 2], [1, 2, 3]], [1, -1]), "negative"),
        (build_placements([[0, 1, 2]], [2**60]), "too large"),
    ],
)
def test_malformed_group_of_placements_is_rejected(group, reason):
    with pytest.raises(CertificateError, match=reason):
        subtract_placements(np.zeros((4, 4), int), (group,), 100)


def test_hypermetrics_and_placements_share_term_limit(monkeypatch):
    stars = Hypermetrics.from_group(1, np.array([[0, 1, 2, 3]] * 3), np.array([2, 0, 1]))
    placements = build_placements([[0, 1, 2]], [1])
    part = Part(np.arange(4), 1, cuts=stars, placements=(placements,))
    families = ("star", CutFamily("custom", [placements.inequality]))
    program = Program(Relaxation("both", "", box=Box.UNIT, cuts=families), Objective.LINEAR)
    claw_affinity = np.eye(4)
    claw_affinity[0] = claw_affinity[:, 0] = 1
    # In quarters, the cuts' right sides are 4, and the three edges have loads of 4, 4 and 3.
    monkeypatch.setattr("relaxbench.checker.pairwise.part.MAX_CUT_TERMS", 21)
    assert compute_part_bound(claw_affinity, part, program) == 2 * Fraction(4 + 4 + 3 - 4, 4)
    monkeypatch.setattr("relaxbench.checker.pairwise.part.MAX_CUT_TERMS", 20)
    with pytest.raises(CertificateError, match="3 terms; the limit is 2"):
        compute_part_bound(claw_affinity, part, program)


def test_cut_with_coefficient_2_is_outside_all_families():
    cuts = Hypermetrics.from_rows(np.array([[-1, 1, 1, 2]]), np.array([1]))
    with pytest.raises(CertificateError, match="outside the families"):
        compute_bound(np.eye(4), Part(np.arange(4), 0, cuts=cuts), "partition-sdp")


@pytest.mark.parametrize("seed", range(20))
def test_inequality_is_valid_iff_limit_reaches_maximum(seed):
    upper_triangle = np.triu(np.random.default_rng(seed).integers(-3, 4, (6, 6)), 1)
    max_left_side = int(
        max(
            upper_triangle[np.equal.outer(labels, labels)].sum()
            for labels in enumerate_partitions(6)
        )
    )
    assert (
        find_violating_clustering(Inequality(upper_triangle + upper_triangle.T, max_left_side))
        is None
    )
    clusters = find_violating_clustering(
        Inequality(upper_triangle + upper_triangle.T, max_left_side - 1)
    )
    assert sum(upper_triangle[np.ix_(nodes, nodes)].sum() for nodes in clusters) == max_left_side
