"""Trees: any multipliers give a valid bound, and an incomplete tree is rejected."""

import io
import math
from dataclasses import replace
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxbench
from relaxbench import CertificateError, InputError
from relaxbench.checker.pairwise.tree import (
    compute_leaf_bound,
    compute_step_bound,
    compute_tree_bound,
)
from relaxbench.io.certificates.steps import decode_steps, encode_step
from relaxbench.model.certificate import Block, Branch, Fixing, Leaf, PartsProof, Tree, TreesProof
from relaxbench.model.constraints import Constraints
from relaxbench.model.cuts import Hypermetrics
from relaxbench.model.subproblem import Subproblem, build_branch_decisions
from relaxbench.model.weights import DenseWeights
from tests.checker.files import read_header, read_members, save_unchecked, write_members
from tests.exact import (
    compute_cost,
    compute_min_cost,
    convert_to_floats,
    draw_weight_matrices,
    draw_weight_matrix,
)
from tests.small import enumerate_partitions

SEEDS = st.integers(0, 10**6)
NO_CONSTRAINTS = Constraints()
PATH = [[0, 0.3, -0.7], [0.3, 0, 0.4], [-0.7, 0.4, 0]]


def list_undecided_pairs(subproblem):
    return [pair for pair in combinations(range(subproblem.n), 2) if not subproblem.apart[pair]]


def draw_leaf(n, rng):
    blocks = []
    for _ in range(rng.integers(3)):
        nodes = rng.permutation(n)[: rng.integers(1, n + 1)]
        blocks.append(Block(nodes, rng.integers(-2, 3, (len(nodes), 1))))
    rows = rng.integers(-2, 3, (4, n))
    rows = rows[rows.any(axis=1)]
    cuts = Hypermetrics.from_rows(rows, rng.integers(0, 6, len(rows)))
    return Leaf(int(rng.integers(-3, 2)), tuple(blocks), cuts)


def build_steps(subproblem, build_leaf, should_branch):
    if not (pairs := list_undecided_pairs(subproblem)) or not should_branch():
        return [build_leaf(subproblem.n)]
    children = map(subproblem.apply_decisions, build_branch_decisions(*pairs[-1]))
    return [
        Branch(*pairs[-1]),
        *(step for child in children for step in build_steps(child, build_leaf, should_branch)),
    ]


@settings(max_examples=60)
@given(draw_weight_matrices(("integers",), max_nodes=6), SEEDS)
def test_subproblem_cost_equals_original_cost(weight_matrix, seed):
    rng = np.random.default_rng(seed)
    subproblem = Subproblem.from_weights(convert_to_floats(weight_matrix).astype(int))
    while pairs := list_undecided_pairs(subproblem):
        branch_decisions = build_branch_decisions(*pairs[rng.integers(len(pairs))])
        subproblem = subproblem.apply_decisions(branch_decisions[int(rng.random() > 0.4)])
        feasible_labels = [
            labels
            for labels in map(np.array, enumerate_partitions(subproblem.n))
            if not (subproblem.apart & np.equal.outer(labels, labels)).any()
        ]
        costs = [
            compute_cost(weight_matrix, labels[subproblem.node_of]) for labels in feasible_labels
        ]
        assert list(map(subproblem.compute_cost, feasible_labels)) == costs
        assert compute_leaf_bound(subproblem, draw_leaf(subproblem.n, rng)) <= min(costs)


@settings(max_examples=100)
@given(
    draw_weight_matrices(("integers",), max_nodes=5).filter(
        lambda weight_matrix: len(weight_matrix) > 2
    ),
    SEEDS,
)
def test_fixing_bounds_clusterings_that_violate_it(weight_matrix, seed):
    rng = np.random.default_rng(seed)
    root = Subproblem.from_weights(convert_to_floats(weight_matrix).astype(int))
    pairs = rng.permutation(list_undecided_pairs(root))[: rng.integers(1, 4)]
    split_index = rng.integers(4)
    decisions = Constraints(pairs[:split_index], pairs[split_index:])
    violating_labels = [
        labels
        for labels in map(np.array, enumerate_partitions(root.n))
        if not decisions.is_satisfied_by(labels)
    ]
    for leaf in (Leaf(), draw_leaf(root.n, rng)):
        assert compute_step_bound(root, Fixing(leaf, decisions)) <= min(
            compute_cost(weight_matrix, labels) for labels in violating_labels
        )


@settings(max_examples=40)
@given(draw_weight_matrices(max_nodes=5))
def test_tree_that_decides_every_pair_proves_optimum_of_any_weights(weight_matrix):
    weights, n = DenseWeights(convert_to_floats(weight_matrix), is_signed=True), len(weight_matrix)
    unit = Fraction(1, math.lcm(*(weight.denominator for row in weight_matrix for weight in row)))
    cap = int(weights.max_magnitude / unit) + 1
    steps = build_steps(
        Subproblem.from_weights(weights.build_integer_matrix(unit, cap)),
        lambda n: Leaf(),
        lambda: 1,
    )
    assert compute_tree_bound(
        weights, NO_CONSTRAINTS, Tree(np.arange(n), unit, cap, steps)
    ) == compute_min_cost(weight_matrix)


@given(SEEDS)
def test_step_encoding_round_trips(seed):
    rng, root = np.random.default_rng(seed), Subproblem.from_weights(np.zeros((6, 6), int))
    steps = build_steps(root, lambda n: draw_leaf(n, rng), lambda: rng.random() < 0.6)
    content = b"".join(map(encode_step, steps))
    decoded_steps = list(decode_steps(io.BytesIO(content), 1000))
    assert b"".join(map(encode_step, decoded_steps)) == content
    weights = DenseWeights(
        convert_to_floats(draw_weight_matrix("integers", 6, seed)), is_signed=True
    )
    bounds = {
        compute_tree_bound(weights, NO_CONSTRAINTS, Tree(np.arange(6), Fraction(1), 9, tree_steps))
        for tree_steps in (steps, decoded_steps)
    }
    assert len(bounds) == 1


@given(SEEDS)
def test_corrupted_steps_are_rejected_or_still_valid(seed):
    rng, weight_matrix = np.random.default_rng(seed), draw_weight_matrix("integers", 5, seed)
    root = Subproblem.from_weights(np.zeros((5, 5), int))
    steps = build_steps(root, lambda n: draw_leaf(n, rng), lambda: rng.random() < 0.5)
    for _ in range(30):
        content = bytearray(b"".join(map(encode_step, steps)))
        content[rng.integers(len(content))] = rng.choice([0, 1, 2, 8, 127, 255])
        tree = Tree(np.arange(5), Fraction(1), 9, decode_steps(io.BytesIO(content), 1000))
        try:
            bound = compute_tree_bound(
                DenseWeights(convert_to_floats(weight_matrix), is_signed=True), NO_CONSTRAINTS, tree
            )
        except CertificateError:
            continue
        assert bound <= compute_min_cost(weight_matrix)


@pytest.fixture(scope="module")
def valid_certificate():
    """Return a tree certificate: joining nodes 0 and 1 costs at least 0.4, separating them 0.3."""
    certificate = relaxbench.cluster(PATH).certificate
    steps = [Branch(0, 1), Leaf(), Leaf()]
    tree = Tree(np.arange(3), Fraction(1, 10), 7, steps)
    return replace(certificate, proof=TreesProof((tree,)), lower_bound=2.19)


def replace_tree(valid_certificate, **changes):
    return replace(
        valid_certificate, proof=TreesProof((replace(valid_certificate.proof.trees[0], **changes),))
    )


def replace_leaf(valid_certificate, **fields):
    return replace_tree(valid_certificate, steps=[Branch(0, 1), Leaf(), Leaf(**fields)])


def build_block(nodes, rows):
    return Block(np.array(nodes), np.array(rows))


def build_cut(nodes, coefficients, multiplier):
    return Hypermetrics(*map(np.array, ([len(nodes)], nodes, coefficients, [multiplier])))


def build_fixing(together=(), apart=()):
    return Fixing(
        Leaf(), Constraints(*(np.array(pairs, int).reshape(-1, 2) for pairs in (together, apart)))
    )


FORGERIES = {
    "on .2, 1.": lambda certificate: replace_tree(
        certificate, steps=[build_fixing(apart=[(0, 1), (2, 1)]), Leaf()]
    ),
    "decision .0, 1. of a branch": lambda certificate: replace_tree(
        certificate,
        steps=[build_fixing(apart=[(0, 1)]), build_fixing(apart=[(0, 1), (1, 2)]), Leaf()],
    ),
    "negative multiplier": lambda certificate: replace_leaf(
        certificate, cuts=build_cut([0, 1], [1, 1], -1)
    ),
    "ascending order": lambda certificate: replace_leaf(
        certificate, cuts=build_cut([1, 1], [1, 1], 1)
    ),
    "multipliers are too large": lambda certificate: replace_leaf(
        certificate, cuts=build_cut([0], [2**20], 2**20)
    ),
    "contradict each other": lambda certificate: replace_tree(
        certificate, steps=[build_fixing([(0, 1), (1, 2)], [(0, 2)]), Leaf()]
    ),
    "0 decisions": lambda certificate: replace_tree(certificate, steps=[build_fixing(), Leaf()]),
    "but proves": lambda certificate: replace_tree(
        certificate, steps=[build_fixing(apart=[(0, 2)]), Leaf()]
    ),
    "tree is incomplete": lambda certificate: replace_tree(
        certificate, steps=[Branch(0, 1), Leaf()]
    ),
    "after its last leaf": lambda certificate: replace_tree(
        certificate, steps=[*certificate.proof.trees[0].steps, Leaf()]
    ),
    "undecided pair": lambda certificate: replace_tree(
        certificate, steps=[Branch(0, 1), Leaf(), Branch(0, 1)]
    ),
    "claims a lower bound": lambda certificate: replace_tree(certificate, steps=[Leaf()]),
    "cap must be a positive": lambda certificate: replace_tree(certificate, cap=0),
    "shift 2201": lambda certificate: replace_leaf(certificate, shift=2201),
    "block repeats node 0": lambda certificate: replace_leaf(
        certificate, blocks=(build_block([0, 0], [[1], [1]]),)
    ),
    "block has the node index 3": lambda certificate: replace_leaf(
        certificate, blocks=(build_block([3], [[1]]),)
    ),
    "blocks are too large": lambda certificate: replace_leaf(
        certificate, blocks=(build_block([0], [[2**30 - 1]]),) * 3
    ),
    "disjoint": lambda certificate: replace(
        certificate, proof=TreesProof(certificate.proof.trees * 2)
    ),
    "mu=0.1 requires a PartsProof": lambda certificate: replace(
        certificate, relaxation="max-norm", objective="absolute", mu=0.1
    ),
}


def test_saved_tree_proves_optimum(valid_certificate, tmp_path):
    save_unchecked(valid_certificate, tmp_path / "proof")
    actual = relaxbench.check(PATH, tmp_path / "proof")
    assert (actual.proved_optimal, actual.cost_bound) == (True, Fraction(3, 10))


@pytest.mark.parametrize("reason", FORGERIES)
def test_forged_tree_is_rejected(valid_certificate, reason, tmp_path):
    save_unchecked(FORGERIES[reason](valid_certificate), tmp_path / "forged")
    with pytest.raises(CertificateError, match=reason):
        relaxbench.check(PATH, tmp_path / "forged")


def test_certificate_is_rejected_for_different_weights_with_equal_affinity():
    original_weights, changed_weights = (
        [[0, weight, -1e30], [weight, 0, 9], [-1e30, 9, 0]] for weight in (7, 8)
    )
    assert (
        relaxbench.load(original_weights).affinity == relaxbench.load(changed_weights).affinity
    ).all()
    with pytest.raises(CertificateError, match="another instance"):
        relaxbench.check(changed_weights, relaxbench.cluster(original_weights).certificate)


@pytest.mark.parametrize(
    "get_entry", [lambda header: header, lambda header: header["trees"][0]], ids=["top", "tree"]
)
def test_unknown_key_is_rejected(valid_certificate, get_entry, tmp_path):
    save_unchecked(valid_certificate, tmp_path / "proof")
    header = read_header(tmp_path / "proof")
    get_entry(header)["assumes"] = [[0, 1]]
    write_members(tmp_path / "new", read_members(tmp_path / "proof"), **header)
    with pytest.raises(InputError, match="unknown key 'assumes'"):
        relaxbench.check(PATH, tmp_path / "new")


def test_proof_type_mismatching_relaxation_is_rejected(valid_certificate):
    conic_certificate = relaxbench.solve(PATH, relaxation="k-sdp").certificate
    forgeries = (
        replace(valid_certificate, proof=conic_certificate.proof),
        replace(conic_certificate, proof=PartsProof()),
        replace(conic_certificate, proof=valid_certificate.proof),
        replace(valid_certificate, relaxation="max-norm", objective="absolute", mu=0.1),
        replace(conic_certificate, relaxation="max-norm", options={}),
    )
    for forgery in forgeries:
        with pytest.raises(CertificateError, match=r"unsupported proof type|requires a PartsProof"):
            relaxbench.check(PATH, forgery)


def test_labels_that_violate_constraint_are_rejected():
    instance = relaxbench.load(PATH, must_link=[(0, 2)])
    forged = replace(relaxbench.cluster(instance).certificate, labels=np.array([0, 1, 1]))
    with pytest.raises(CertificateError, match="violate a must-link"):
        relaxbench.check(instance, forged)
