"""The checker agrees on copositive matrices with a second one, written from the documentation."""

from itertools import combinations

import numpy as np
import pytest

import relaxbench
from tests.checker.files import SAMPLES, encode_lists, write_members
from tests.checker.second_checker.copositive import SUPPORT_BRANCH, SUPPORT_LEAF, read_support_steps
from tests.checker.second_checker.trees import RejectedError
from tests.checker.test_second_checker import call_ignoring_errors
from tests.checker.test_second_checker_of_parts import (
    NO_CLAIMS,
    assert_both_checkers_reject,
    assert_checkers_agree,
    load_stored_case,
    solve_case,
)

pytestmark = pytest.mark.slow

MATRIX, SHIFTS = "part0/copositive/matrix", "part0/copositive/shifts"
STEPS = "part0/copositive/steps"
CYCLE = np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0)
PAIRS = [set(pair) for pair in combinations(range(5), 2)]
PETERSEN = np.array([[float(not first & second) for first in PAIRS] for second in PAIRS])


@pytest.fixture(scope="module")
def solved_cases(tmp_path_factory):
    planted = np.array(relaxbench.load("sbm:p=0.7,q=0.25,seed=0,sizes=4+4").affinity)
    programs = [
        (CYCLE, "linear"),
        (PETERSEN, "linear"),
        (planted, "linear"),
        (np.where(CYCLE, 0.9, 0.05), "absolute"),
        (np.where(CYCLE, 0.9, 0.05), "weighted-absolute"),
    ]
    return [
        solve_case(
            tmp_path_factory.mktemp("certificate"),
            matrix,
            is_signed=False,
            relaxation="completely-positive",
            objective=objective,
            tol=1e-3,
        )
        for matrix, objective in programs
    ]


@pytest.fixture
def stored_case():
    directory = SAMPLES / "certificates-v4"
    return load_stored_case(directory / "cycle.txt", directory / "cycle-completely-positive.zip")


def read_step_lists(case):
    return [step.lists for step in read_support_steps(case.read_members()[STEPS])]


def rewrite_steps(case, directory, step_lists):
    content = encode_lists(values for lists in step_lists for values in lists)
    members = case.read_members() | {STEPS: content}
    return case._replace(path=write_members(directory / "changed.zip", members, **NO_CLAIMS))


def compare_verdicts(case):
    """Assert that both checkers give the same verdict, and return whether they accept `case`."""
    if call_ignoring_errors(case.run_second_checker, RejectedError) is None:
        assert_both_checkers_reject(case, None)
        return False
    assert_checkers_agree(case)
    return True


def mutate_steps(step_lists, rng):
    """Apply one random mutation to `step_lists` in place."""
    step_index, other_index = rng.integers(len(step_lists), size=2)
    values = [values for values in step_lists[step_index] if values]
    values = values[rng.integers(len(values))]
    index = rng.integers(len(values))
    match rng.integers(8):
        case 0:
            step_lists[step_index] = step_lists[other_index]
        case 1:
            del values[index]
        case 2:
            values.insert(index, 0)
        case 3:
            values[index] *= int(rng.choice([-1, 0]))
        case 4:
            values[index] -= values[index] >> int(rng.integers(1, 20))
        case _:
            values[index] += int(rng.choice([-1, 1]))


def test_checkers_agree_on_solved_certificates(solved_cases):
    for case in solved_cases:
        assert case.read_header()["parts"][0]["copositive"]
        assert assert_checkers_agree(case).bounded == "relaxation"
        step_lists = read_step_lists(case)
        assert any(lists[0][0] == SUPPORT_BRANCH and lists[1] for lists in step_lists)
        assert any(lists[0][0] == SUPPORT_LEAF and all(lists) for lists in step_lists)


def test_checkers_agree_on_stored_certificate(stored_case):
    verdict = assert_checkers_agree(stored_case)
    assert 4.999 < verdict.lower_bound < 5
    assert verdict.proved_optimal


def test_both_checkers_reject_invalid_header(stored_case, tmp_path):
    part = stored_case.read_header()["parts"][0]
    described_set = {"relaxation": "unknown", "set": {"spectral": "PSD", "box": "UNIT"}}
    for change, reason in [
        ({"version": 3}, "key is unknown"),
        ({"version": 3, "parts": [part | {"copositive": False}]}, "key is unknown"),
        ({"version": 5}, "version is unknown"),
        ({"parts": [part | {"copositive": 1}]}, "not a boolean"),
        ({"relaxation": "doubly-nonnegative"}, "no copositive matrix"),
        (described_set, "no copositive matrix"),
    ]:
        changed_case = stored_case.rewrite_members(tmp_path, **change, **NO_CLAIMS)
        assert_both_checkers_reject(changed_case, reason)


def test_both_checkers_ignore_members_if_copositive_is_false(stored_case, tmp_path):
    parts = [stored_case.read_header()["parts"][0] | {"copositive": False}]
    changed_case = stored_case.rewrite_members(tmp_path, parts=parts, **NO_CLAIMS)
    assert assert_checkers_agree(changed_case).lower_bound == 0


def test_both_checkers_reject_invalid_arrays(stored_case, tmp_path):
    matrix, shifts = stored_case.read_array(MATRIX), stored_case.read_array(SHIFTS)
    for arrays, reason in [
        ({MATRIX: matrix + np.triu(np.ones_like(matrix))}, "not symmetric"),
        ({MATRIX: matrix[1:, 1:], SHIFTS: shifts[1:]}, "shape"),
        ({SHIFTS: shifts[1:]}, "shape"),
        ({SHIFTS: [-1, 0, 0, 0, 0]}, "out of range"),
        ({SHIFTS: [31, 0, 0, 0, 0]}, "out of range"),
    ]:
        changed_case = stored_case.rewrite_members(tmp_path, arrays, **NO_CLAIMS)
        assert_both_checkers_reject(changed_case, reason)


def test_both_checkers_reject_matrix_that_is_not_copositive(stored_case, tmp_path):
    for u, v in combinations(range(5), 2):
        matrix = stored_case.read_array(MATRIX)
        # The indicator x of {u, v} then has xᵀQx < 0.
        matrix[u, v] = matrix[v, u] = -(matrix[u, u] + matrix[v, v]) // 2 - 1
        changed_case = stored_case.rewrite_members(tmp_path, {MATRIX: matrix}, **NO_CLAIMS)
        assert_both_checkers_reject(changed_case, "positive")


def test_both_checkers_reject_wrong_step_count(stored_case, tmp_path):
    step_lists = read_step_lists(stored_case)
    for changed_lists, reason in [
        ([], "too few steps"),
        (step_lists[:-1], "too few steps"),
        (step_lists + step_lists[-1:], "too many steps"),
    ]:
        assert_both_checkers_reject(rewrite_steps(stored_case, tmp_path, changed_lists), reason)


def test_checkers_agree_on_mutated_steps(solved_cases, stored_case, tmp_path):
    rng = np.random.default_rng(0)
    acceptance_flags = []
    for case in [*solved_cases, stored_case] * 20:
        step_lists = read_step_lists(case)
        mutate_steps(step_lists, rng)
        acceptance_flags.append(compare_verdicts(rewrite_steps(case, tmp_path, step_lists)))
    assert 10 <= sum(acceptance_flags) <= len(acceptance_flags) - 10


def test_checkers_agree_on_mutated_arrays(solved_cases, stored_case, tmp_path):
    rng = np.random.default_rng(0)
    acceptance_flags = []
    for case in [*solved_cases, stored_case] * 10:
        matrix, shifts = case.read_array(MATRIX), case.read_array(SHIFTS)
        u, v = rng.integers(len(matrix), size=2)
        matrix[u, v] = matrix[v, u] = matrix[u, v] + rng.choice([-1, 1]) * 2 ** rng.integers(22)
        shifts[rng.integers(len(shifts))] -= rng.integers(3)
        changed_case = case.rewrite_members(tmp_path, {MATRIX: matrix, SHIFTS: shifts}, **NO_CLAIMS)
        acceptance_flags.append(compare_verdicts(changed_case))
    assert 5 <= sum(acceptance_flags) <= len(acceptance_flags) - 5
