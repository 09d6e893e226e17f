"""The rules of a copositivity tree, on proofs that are written by hand."""

from dataclasses import replace

import numpy as np
import pytest

import relaxbench
from relaxbench import CertificateError
from relaxbench.checker.pairwise.copositive import compute_copositive_matrix
from relaxbench.model.certificate import Branch, CopositiveProof, SupportBranch, SupportLeaf
from tests.checker.files import SAMPLES, read_header, read_members, write_members

NOT_COPOSITIVE = [[1, -2], [-2, 1]]
POSITIVE = [[1, 2], [2, 1]]
DEFINITE = [[2, -1], [-1, 2]]
# Every pair of indices has the direction d = (1, −1), with dᵀBd = 0.
ONES = np.ones((3, 3), np.int64)
# a² − 2b² = 1 for d = (a, −b), and float64 rounds a² and 2b² to the same value.
PELL_MATRIX, PELL_DIRECTION = [[1, 0], [0, -2]], [768398401, -543339720]
CYCLE = SAMPLES / "certificates-v4" / "cycle.txt"
CYCLE_CERTIFICATE = SAMPLES / "certificates-v4" / "cycle-completely-positive.zip"


def build_branch(index, excluded=(), directions=(), depth=0):
    directions = np.array(directions, np.int64).reshape(len(excluded), depth + 2)
    return SupportBranch(index, np.array(excluded, np.int64), directions)


def build_leaf(size, weights=(), multipliers=None, factor=None, shift=0):
    return SupportLeaf(
        shift,
        np.array(weights, np.int64),
        np.zeros((size, len(weights)), np.int64) if multipliers is None else np.array(multipliers),
        np.zeros((size, 0), np.int64) if factor is None else np.array(factor),
    )


def check_steps(matrix, steps, shifts=None):
    shifts = np.zeros(len(matrix), np.int64) if shifts is None else np.array(shifts)
    return compute_copositive_matrix(CopositiveProof(np.array(matrix), shifts, steps), len(matrix))


def build_exclusion_tree(direction):
    """Return a tree on two indices in which `direction` excludes index 1 once 0 is included."""
    return [build_branch(0, [1], [direction]), build_leaf(1, [1]), build_leaf(1)]


def build_double_exclusion_tree(*directions):
    """Return a tree on three indices in which `directions` exclude 1 and 2 once 0 is included."""
    return [build_branch(0, [1, 2], directions), build_leaf(1, [1]), build_leaf(2)]


def build_full_tree(weights):
    """Return a tree on two indices whose leaf with both of them included has `weights`."""
    branches = [build_branch(0), build_branch(1, depth=1)]
    return [*branches, build_leaf(2, weights), build_leaf(1, [1]), build_leaf(1)]


def build_equation_tree(multipliers, shift=0):
    """Return a tree on two indices whose leaf with index 0 included has `multipliers`."""
    return [build_branch(0), build_leaf(2, [1], multipliers, shift=shift), build_leaf(1)]


@pytest.mark.parametrize(
    ("matrix", "steps"),
    [
        (POSITIVE, [build_leaf(2)]),
        (POSITIVE, build_exclusion_tree([1, -1])),
        ([[1, 1], [1, 1]], build_exclusion_tree([-1, 1])),
        (DEFINITE, [build_leaf(2, factor=[[3], [-3]], shift=3)]),
        (DEFINITE, build_full_tree([1, 1])),
        (POSITIVE, build_full_tree([1, 0])),
        (DEFINITE, build_equation_tree([[0], [3]], shift=2)),
    ],
)
def test_valid_tree_returns_shifted_matrix(matrix, steps):
    expected = np.array(matrix) * [[4, 16], [16, 64]]
    assert (check_steps(matrix, steps, shifts=[1, 3]) == expected).all()


def test_each_direction_applies_to_its_excluded_index_only():
    assert (check_steps(ONES, build_double_exclusion_tree([1, -1], [-1, 1])) == ONES).all()


def test_directions_and_weights_follow_branching_order():
    # With I = [1, 0], exchanging the first two entries of d or of w invalidates it.
    matrix = [[1, -1, 1], [-1, 5, 2], [1, 2, 3]]
    steps = [
        build_branch(1),
        build_branch(0, [2], [[1, 2, -1]], depth=1),
        build_leaf(2, [1, 2]),
        build_leaf(2, [1]),
        build_leaf(2),
    ]
    assert check_steps(matrix, steps).tolist() == matrix


@pytest.mark.parametrize(
    ("matrix", "steps", "message"),
    [
        (NOT_COPOSITIVE, [build_leaf(2)], "not positive"),
        (NOT_COPOSITIVE, [build_leaf(2, factor=[[2], [-2]])], "not positive"),
        (NOT_COPOSITIVE, [build_leaf(2, factor=[[2], [2]])], "not positive"),
        ([[1, 0], [0, 1]], [build_leaf(2)], "not positive"),
        (NOT_COPOSITIVE, build_exclusion_tree([1, 1]), "both signs"),
        (NOT_COPOSITIVE, build_exclusion_tree([-1, -1]), "both signs"),
        (NOT_COPOSITIVE, build_exclusion_tree([0, 0]), "both signs"),
        (NOT_COPOSITIVE, build_exclusion_tree([1, -1]), "both signs"),
        ([[0, -1], [-1, 1]], build_exclusion_tree([1, 0]), "both signs"),
        ([[0, -1], [-1, 1]], build_exclusion_tree([-1, 0]), "both signs"),
        (NOT_COPOSITIVE, build_exclusion_tree([2**32, -(2**32)]), "directions are too large"),
        (NOT_COPOSITIVE, build_full_tree([1, 1]), "not positive"),
        (NOT_COPOSITIVE, build_full_tree([-1, -1]), "not positive"),
        (NOT_COPOSITIVE, build_full_tree([0, 0]), "not positive"),
        (NOT_COPOSITIVE, build_full_tree([1, 0]), "not positive"),
        ([[1, -4], [-4, 1]], build_full_tree([2**62, 2**62]), "weights are too large"),
        (NOT_COPOSITIVE, build_equation_tree([[0], [3]]), "not positive"),
        (NOT_COPOSITIVE, build_equation_tree([[0], [2**62 + 3]]), "multipliers are too large"),
        (NOT_COPOSITIVE, [build_leaf(2, shift=63)], "shift 63 is outside"),
        (NOT_COPOSITIVE, [build_branch(0), build_leaf(1), build_leaf(1)], "wrong shapes"),
        (NOT_COPOSITIVE, [], "tree is incomplete"),
        ([[1, 1], [1, -1]], build_equation_tree([[0], [2]])[:2], "tree is incomplete"),
        ([[1, 1], [1, -1]], build_equation_tree([[0], [2]]), "not positive"),
        (POSITIVE, [build_leaf(2), build_leaf(2)], "after its last leaf"),
        (POSITIVE, [Branch(0, 1)], "cannot have a Branch"),
        (POSITIVE, [build_branch(2)], "index 2 is outside"),
        (POSITIVE, [build_branch(0), build_branch(0, depth=1)], "not free"),
        (POSITIVE, [build_branch(0), build_branch(1, [0], [[1, 0, -1]], 1)], "not free"),
        (POSITIVE, [build_branch(0, [0], [[1, -1]])], "repeats node 0"),
        (POSITIVE, [build_branch(0, depth=1)], "wrong shape"),
        ([[1, 1], [2, 1]], [build_leaf(2)], "not symmetric"),
        ([[2**30, 1], [1, 1]], [build_leaf(2)], "entries are too large"),
        ([[-(2**30), 1], [1, 1]], [build_leaf(2)], "entries are too large"),
        ([[1, 1, 1], [1, 1, 1]], [build_leaf(2)], "must have the shapes"),
        ([[1.5, 1], [1, 1]], [build_leaf(2)], "signed integers"),
        # In int32, -3 << 30 overflows to 2**30.
        (np.array([[1, -3], [-3, 1]], np.int32), [build_leaf(2, shift=30)], "not positive"),
        # In int64, dᵀBd = 6·2⁶⁴ overflows to 0.
        (np.array(NOT_COPOSITIVE) << 24, build_exclusion_tree([2**20, -(2**20)]), "both signs"),
        (PELL_MATRIX, build_exclusion_tree(PELL_DIRECTION), "both signs"),
        (ONES, build_double_exclusion_tree([1, -1], [2, -1]), "index 2 must"),
        (ONES - np.diag([1, 0, 0]), build_double_exclusion_tree([1, -1], [1, 0]), "index 2 must"),
        (ONES - np.diag([1, 0, 0]), build_double_exclusion_tree([1, -1], [-1, 0]), "index 2 must"),
        (ONES, [SupportBranch(0, np.array([1, 2]), np.array([[1, -1]]))], "wrong shape"),
        (POSITIVE, [SupportBranch(0, np.array([[1]]), np.array([[1, -1]]))], "wrong shape"),
        (POSITIVE, [SupportBranch(0, np.array([1]), np.array([[0.5, -0.5]]))], "signed integers"),
        (POSITIVE, [build_branch(0), build_leaf(2, [1]), build_branch(0)], "not free"),
        (POSITIVE, build_full_tree([3, -1]), "not positive"),
        # Only the condition on w fails, in a leaf that has a free index.
        ([[-1, 1], [1, 1]], build_equation_tree([[-3], [0]], shift=2), "not positive"),
        (POSITIVE, build_full_tree([2**30, 2**30]), "weights are too large"),
        (POSITIVE, build_equation_tree([[0], [-(2**63)]]), "multipliers are too large"),
        (POSITIVE, build_equation_tree([[0], [0.5]]), "signed integers"),
        (POSITIVE, build_equation_tree([[0]]), "wrong shapes"),
        (POSITIVE, [build_branch(0), build_leaf(2, [1, 1], [[0], [0]])], "wrong shapes"),
        (POSITIVE, [build_leaf(2, shift=-1)], "shift -1 is outside"),
        (POSITIVE, [build_leaf(2, shift=31)], "shift 31 is outside"),
        (POSITIVE, [build_leaf(2, factor=[[0]])], "must have 2 rows"),
        # In int64, GGᵀ overflows to 0.
        (POSITIVE, [build_leaf(2, factor=[[2**32], [2**32]])], "row norms are too large"),
    ],
)
def test_invalid_tree_is_rejected(matrix, steps, message):
    with pytest.raises(CertificateError, match=message):
        check_steps(matrix, steps)


@pytest.mark.parametrize(
    ("shifts", "message"),
    [
        ([-1, 0], "shift -1 is outside"),
        ([0, 31], "shift 31 is outside"),
        ([0, 30], "too large"),
        ([0], "must have the shapes"),
    ],
)
def test_invalid_shifts_are_rejected(shifts, message):
    with pytest.raises(CertificateError, match=message):
        check_steps(POSITIVE, [build_leaf(2)], shifts)


def test_stored_certificate_exceeds_doubly_nonnegative_bound():
    result = relaxbench.check(CYCLE, CYCLE_CERTIFICATE)
    assert 4.999 < result.lower_bound <= 5
    assert (result.bounded, result.proved_optimal) == ("relaxation", True)


@pytest.mark.parametrize(
    ("header_changes", "message"),
    [
        ({"relaxation": "doubly-nonnegative"}, "not completely positive"),
        ({"relaxation": "other", "set": {"spectral": "PSD", "box": "UNIT"}}, "not completely"),
        ({"version": 3}, "unknown key 'copositive'"),
    ],
)
def test_copositive_matrix_needs_its_relaxation_and_version(header_changes, message, tmp_path):
    path = write_members(tmp_path / "proof.zip", read_members(CYCLE_CERTIFICATE), **header_changes)
    with pytest.raises(CertificateError, match=message):
        relaxbench.check(CYCLE, path)


def test_part_with_incomplete_tree_is_rejected(tmp_path):
    members = read_members(CYCLE_CERTIFICATE) | {"part0/copositive/steps": b""}
    with pytest.raises(CertificateError, match="tree is incomplete"):
        relaxbench.check(CYCLE, write_members(tmp_path / "proof.zip", members))


def test_copositive_matrix_is_added_to_gram_matrix(tmp_path):
    # GGᵀ adds 1/4 to M[0, 0]. That entry exceeds its slope of -1, so the bound falls by 1/4.
    part = read_header(CYCLE_CERTIFICATE)["parts"][0] | {"factors": 1}
    factor = np.eye(5, 1, dtype=np.int64) << (part["exponent"] - 1)
    members = read_members(CYCLE_CERTIFICATE) | {"part0/factor0.npy": factor}
    path = write_members(tmp_path / "proof.zip", members, parts=[part], lower_bound=0)
    expected = relaxbench.check(CYCLE, CYCLE_CERTIFICATE).lower_bound - 0.25
    assert relaxbench.check(CYCLE, path).lower_bound == pytest.approx(expected, abs=1e-12)


def test_tree_is_rejected_for_matrix_with_smaller_diagonal():
    certificate = relaxbench.solve(CYCLE, relaxation="completely-positive").certificate
    (part,) = certificate.proof.parts
    matrix = part.copositive.matrix - np.diag(part.copositive.matrix.diagonal() // 1000)
    with pytest.raises(CertificateError, match="not positive"):
        compute_copositive_matrix(replace(part.copositive, matrix=matrix), 5)
