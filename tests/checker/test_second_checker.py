"""The checker agrees exactly with a second one that was written from the documentation alone."""

from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import relaxbench
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from tests.checker.files import (
    encode_lists,
    read_header,
    read_members,
    save_unchecked,
    write_members,
)
from tests.checker.second_checker import certificates as certificate_rules
from tests.checker.second_checker import perturbations as perturbation_rules
from tests.checker.second_checker.trees import BRANCH, FIXING, LEAF, RejectedError, Step, read_steps
from tests.checker.test_packing import draw_symmetric_matrix
from tests.search import tuned

pytestmark = pytest.mark.slow

REJECTIONS = (relaxbench.CertificateError, relaxbench.InputError)
LINKS = {"must_link": [(1, 0), (5, 9), (0, 1)], "cannot_link": [(2, 3), (9, 4)]}
SIGNS = [-1.0, 1.0]
DECIMALS = [-1.1, -0.9, -0.7, 0.7, 0.9, 1.1]
WIDE = [-1e30, -3.0, -0.25, 0.25, 3.0, 1e30]
EMPTY_LEAF = Step(LEAF, [[LEAF, 0, 0], [], [], [], []])


class Case(NamedTuple):
    matrix: np.ndarray
    is_signed: bool
    must_link: list
    cannot_link: list
    path: Path

    def load_instance(self):
        kind = "signed" if self.is_signed else "affinity"
        links = {"must_link": self.must_link, "cannot_link": self.cannot_link}
        return relaxbench.load(self.matrix, kind=kind, **links)

    def run_checker(self):
        actual = relaxbench.check(self.load_instance(), self.path)
        return actual.cost, actual.cost_bound, actual.proved_optimal

    def run_second_checker(self):
        verdict = perturbation_rules.check_certificate(self.matrix.tolist(), *self[1:])
        return certificate_rules.Verdict(*verdict[:3])

    def read_members(self):
        return read_members(self.path)

    def read_header(self):
        return read_header(self.path)

    def read_steps(self):
        return list(read_steps(self.read_members()["tree0/steps"]))

    def rewrite_steps(self, directory, steps=None, **claims):
        members = self.read_members()
        if steps is not None:
            members["tree0/steps"] = encode_lists(values for step in steps for values in step.lists)
        return self._replace(path=write_members(directory / "changed.npz", members, **claims))


def solve_case(
    path_factory, matrix, is_signed=True, must_link=(), cannot_link=(), tuning=tuned.WEAK, **options
):
    path = path_factory.mktemp("certificate") / "proof.npz"
    matrix = matrix if is_signed else matrix + np.eye(len(matrix))
    case = Case(matrix, is_signed, list(must_link), list(cannot_link), path)
    save_unchecked(tuned.run_cluster(case.load_instance(), tuning, **options).certificate, path)
    return case


@pytest.fixture(scope="module")
def case_with_cuts(tmp_path_factory):
    return solve_case(
        tmp_path_factory, draw_symmetric_matrix(0, 16, SIGNS), **LINKS, tuning=PairwiseTuning()
    )


@pytest.fixture(scope="module")
def solved_cases(tmp_path_factory, case_with_cuts):
    cases = [case_with_cuts]
    for seed in range(2):
        blocks = np.kron(np.eye(2), draw_symmetric_matrix(seed, 14, SIGNS))
        cases += [
            solve_case(tmp_path_factory, draw_symmetric_matrix(seed, 16, SIGNS)),
            solve_case(tmp_path_factory, draw_symmetric_matrix(seed, 16, SIGNS), **LINKS),
            solve_case(tmp_path_factory, draw_symmetric_matrix(seed, 18, SIGNS), gap=0.05),
            solve_case(
                tmp_path_factory, draw_symmetric_matrix(seed, 15, [0.0, 1.0]), is_signed=False
            ),
            solve_case(
                tmp_path_factory,
                draw_symmetric_matrix(seed, 14, [0.1, 0.15, 0.85, 0.9]),
                is_signed=False,
            ),
            solve_case(tmp_path_factory, draw_symmetric_matrix(seed, 14, DECIMALS), **LINKS),
            solve_case(
                tmp_path_factory,
                draw_symmetric_matrix(seed, 14, [-1 / 3, -0.1, 0.1, 1 / 3]),
                **LINKS,
            ),
            solve_case(tmp_path_factory, draw_symmetric_matrix(seed, 8, WIDE)),
            solve_case(tmp_path_factory, blocks, must_link=[(0, 1)], cannot_link=[(2, 20)]),
        ]
    return [case for case in cases if case.read_header().get("trees")]


@pytest.fixture(scope="module")
def branching_cases(solved_cases):
    return [case for case in solved_cases if any(step.kind == BRANCH for step in case.read_steps())]


def assert_both_checkers_reject(case, reason=None):
    with pytest.raises(REJECTIONS):
        case.run_checker()
    with pytest.raises(RejectedError, match=reason):
        case.run_second_checker()


def call_ignoring_errors(function, error_types):
    """Return the result of `function`, or None if it raises one of `error_types`."""
    try:
        return function()
    except error_types:
        return None


def find_subtree_end(steps, step_index):
    pending_count = 1
    while pending_count:
        pending_count += {BRANCH: 1, FIXING: 0, LEAF: -1}[steps[step_index].kind]
        step_index += 1
    return step_index


def test_checkers_agree_exactly(solved_cases):
    for case in solved_cases:
        assert case.run_second_checker() == case.run_checker()


def test_solved_cases_cover_all_proof_features(solved_cases, branching_cases):
    assert len(solved_cases) >= 14
    assert len(branching_cases) >= 8
    fixings = [step for case in solved_cases for step in case.read_steps() if step.kind == FIXING]
    assert any(step.lists[-2] and step.lists[-1] for step in fixings)
    assert any(case.must_link and case.cannot_link for case in branching_cases)
    assert any(not case.is_signed for case in branching_cases)
    assert any(
        Fraction(case.read_header()["trees"][0]["unit"]).denominator == 10
        for case in branching_cases
    )
    assert any(not case.run_second_checker().proved_optimal for case in branching_cases)
    assert any(case.matrix.max() == 1e30 for case in solved_cases)
    assert any(len(case.read_header()["trees"]) > 1 for case in solved_cases)


def test_removing_cuts_lowers_bound(case_with_cuts, tmp_path):
    steps = case_with_cuts.read_steps()
    for kind, lists in steps:
        if kind != BRANCH:
            index = 2 * lists[0][2] + 1
            lists[index : index + 4] = [[], [], [], []]
    case_without_cuts = case_with_cuts.rewrite_steps(
        tmp_path, steps, lower_bound=0, proved_optimal=False
    )
    assert case_without_cuts.run_second_checker() == case_without_cuts.run_checker()
    assert (
        case_without_cuts.run_second_checker().cost_bound
        < case_with_cuts.run_second_checker().cost_bound
    )


def test_rewriting_unchanged_steps_preserves_verdict(branching_cases, tmp_path):
    for case in branching_cases:
        rewritten_case = case.rewrite_steps(tmp_path, case.read_steps())
        assert (
            rewritten_case.run_second_checker()
            == rewritten_case.run_checker()
            == case.run_checker()
        )


def test_both_checkers_reject_dropped_last_step(solved_cases, tmp_path):
    for case in solved_cases:
        assert_both_checkers_reject(
            case.rewrite_steps(tmp_path, case.read_steps()[:-1]), "too few steps"
        )


def test_both_checkers_reject_extra_step(solved_cases, tmp_path):
    for case in solved_cases:
        assert_both_checkers_reject(
            case.rewrite_steps(tmp_path, [*case.read_steps(), EMPTY_LEAF]), "too many steps"
        )


def test_both_checkers_reject_swapped_subtrees_of_branch(branching_cases, tmp_path):
    for case in branching_cases:
        steps = case.read_steps()
        start = 1 + [step.kind for step in steps].index(BRANCH)
        middle = find_subtree_end(steps, start)
        end = find_subtree_end(steps, middle)
        steps[start:end] = steps[middle:end] + steps[start:middle]
        swapped_case = case.rewrite_steps(tmp_path, steps)
        if len(case.matrix) > 8:
            assert_both_checkers_reject(swapped_case)
        else:
            # In a small tree, the proof of one child may also be valid for the other child.
            assert call_ignoring_errors(
                swapped_case.run_second_checker, RejectedError
            ) == call_ignoring_errors(swapped_case.run_checker, REJECTIONS)


@pytest.mark.parametrize(
    "change",
    [
        {"must_link": [], "cannot_link": []},
        {"must_link": [(0, 1)]},
        {"cannot_link": [(2, 3), (4, 9), (4, 5)]},
        {"must_link": LINKS["cannot_link"], "cannot_link": LINKS["must_link"]},
    ],
)
def test_both_checkers_reject_changed_constraints(case_with_cuts, change):
    assert_both_checkers_reject(case_with_cuts._replace(**change), "fingerprint")


def test_both_checkers_reject_false_claims(branching_cases, tmp_path):
    case = next(case for case in branching_cases if not case.run_second_checker().proved_optimal)
    header = case.read_header()
    for claim, reason in [
        ({"proved_optimal": True}, "without a proof"),
        ({"lower_bound": header["lower_bound"] + 1e-9}, "exceeds"),
        ({"disagreement": header["disagreement"] + 1e-6}, "not that of the labels"),
        ({"remark": ""}, "unknown"),
    ]:
        assert_both_checkers_reject(case.rewrite_steps(tmp_path, **claim), reason)


def test_both_checkers_reject_negative_number_of_blocks(case_with_cuts, tmp_path):
    leaf = Step(LEAF, [[LEAF, 0, -2], [], [], [], []])
    case = case_with_cuts.rewrite_steps(tmp_path, [leaf], lower_bound=0, proved_optimal=False)
    assert_both_checkers_reject(case, "negative")


@pytest.mark.parametrize(("unit", "cap"), [("1/10", "8"), ("2/7", "100"), ("1/1000", "750")])
def test_checkers_agree_on_lossy_quantization(solved_cases, tmp_path, unit, cap):
    case = next(case for case in solved_cases if case.matrix.max() == max(DECIMALS))
    trees = [{"unit": unit, "cap": cap}]
    quantized_case = case.rewrite_steps(tmp_path, trees=trees, lower_bound=0, proved_optimal=False)
    assert quantized_case.run_second_checker() == quantized_case.run_checker()
    assert 0 < quantized_case.run_second_checker().cost_bound < case.run_second_checker().cost_bound


def test_checkers_agree_on_corrupted_steps(solved_cases, tmp_path):
    # The claims are removed, so a corrupted proof that is well formed is accepted.
    rng = np.random.default_rng(0)
    acceptance_flags = []
    for case in solved_cases * 4:
        steps = case.read_steps()
        lists = [values for step in steps for values in step.lists if values]
        selected_list = lists[rng.integers(len(lists))]
        selected_list[rng.integers(len(selected_list))] += int(rng.choice([-2, -1, 1, 2]))
        corrupted_case = case.rewrite_steps(tmp_path, steps, lower_bound=0, proved_optimal=False)
        actual = call_ignoring_errors(corrupted_case.run_second_checker, RejectedError)
        assert actual == call_ignoring_errors(corrupted_case.run_checker, REJECTIONS)
        acceptance_flags.append(actual is not None)
    assert 10 <= sum(acceptance_flags) <= len(acceptance_flags) - 10
