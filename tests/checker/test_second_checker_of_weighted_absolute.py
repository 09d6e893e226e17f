"""The checker agrees on `weighted-absolute` with a second one, written from the documentation."""

import numpy as np
import pytest

from tests.checker import test_second_checker as tree_tests
from tests.checker.files import SAMPLES
from tests.checker.second_checker.parts import RELAXATIONS
from tests.checker.test_packing import draw_symmetric_matrix
from tests.checker.test_second_checker_of_parts import (
    NO_CLAIMS,
    assert_both_checkers_reject,
    assert_checkers_agree,
    load_stored_case,
    solve_case,
)

pytestmark = pytest.mark.slow

OBJECTIVE = "weighted-absolute"
NODE_COUNT = 7
NEAR_HALF = [np.nextafter(0.5, 0), 0.5, np.nextafter(0.5, 1), 0.5 - 1e-9, 0.5 + 1e-9]
# An unobserved pair has the affinity 1/2, or the signed weight 0.
VALUE_SETS = {
    "fractional": ([0.1, 0.3, 0.65, 0.9], False),
    "partly-observed": ([0.0, 0.5, 1.0], False),
    "near-half": ([*NEAR_HALF, 0.0, 0.1, 0.9, 1.0, 1.0], False),
    "signed": ([-1.1, -0.7, 0.0, 0.3, 0.9], True),
}
PROGRAMS = [(relaxation, None) for relaxation in RELAXATIONS]
PROGRAMS += [(relaxation, mu) for relaxation in ("max-norm", "trace-norm") for mu in (0.02, 0.3)]


def solve_weighted_case(directory, value_set, relaxation, mu=None):
    values, is_signed = VALUE_SETS[value_set]
    # With an explicit solver, a linear program's proof is a part and not a packing.
    options = {"solver": "highs"} if relaxation.endswith("-lp") else {}
    matrix = draw_symmetric_matrix(0, NODE_COUNT, values)
    program = {"relaxation": relaxation, "objective": OBJECTIVE, "mu": mu}
    return solve_case(directory, matrix, is_signed, tol=1e-3, **program, **options)


def replace_factors(case, directory, rng, exponent, relaxation, mu):
    """Return `case` with random factors in units of 2^-`exponent`, for `relaxation` and `mu`."""
    factor_count, limit = RELAXATIONS[relaxation].factors, 2**exponent
    arrays = {
        f"part0/factor{index}": rng.integers(-limit, limit, (NODE_COUNT, 1), endpoint=True)
        for index in range(factor_count)
    }
    parts = [{"exponent": exponent, "factors": factor_count, "cuts": []}]
    program = {"relaxation": relaxation, "mu": mu}
    return case.rewrite_members(directory, arrays, parts=parts, **program, **NO_CLAIMS)


@pytest.mark.parametrize(("relaxation", "mu"), PROGRAMS)
def test_checkers_agree_on_solved_certificates(tmp_path, relaxation, mu):
    for value_set in VALUE_SETS:
        case = solve_weighted_case(tmp_path, value_set, relaxation, mu)
        assert case.read_header()["objective"] == OBJECTIVE
        assert assert_checkers_agree(case).bounded == "relaxation"


@pytest.mark.parametrize("value_set", VALUE_SETS)
def test_checkers_agree_on_random_factors(tmp_path, value_set):
    rng = np.random.default_rng(0)
    case = solve_weighted_case(tmp_path, value_set, "doubly-nonnegative")
    for relaxation, mu in PROGRAMS:
        assert_checkers_agree(replace_factors(case, tmp_path, rng, 24, relaxation, mu))


@pytest.mark.parametrize("exponent", [0, 1, 3])
@pytest.mark.parametrize("value_set", ["fractional", "near-half"])
def test_rounded_affinities_do_not_raise_bound(tmp_path, value_set, exponent):
    rng = np.random.default_rng(0)
    case = solve_weighted_case(tmp_path, value_set, "doubly-nonnegative")
    for relaxation in ("trace-norm", "trace-norm-box", "max-norm", "psd-max-norm", "triangle-lp"):
        changed_case = replace_factors(case, tmp_path, rng, exponent, relaxation, None)
        assert changed_case.run_checker().lower_bound <= changed_case.run_second_checker()[0]


def test_both_checkers_reject_parts_before_version_4(tmp_path):
    case = solve_weighted_case(tmp_path, "fractional", "doubly-nonnegative")
    version_1_case = load_stored_case(
        SAMPLES / "0767ce7/signs.csv", SAMPLES / "0767ce7/signs-partition-sdp.zip"
    )
    for changed_case in (
        case.rewrite_members(tmp_path, version=3),
        case.rewrite_members(tmp_path, version=2),
        version_1_case.rewrite_members(tmp_path, objective=OBJECTIVE, **NO_CLAIMS),
    ):
        assert_both_checkers_reject(changed_case, "unknown in version")


def test_both_checkers_accept_trees_only_in_version_4(tmp_path_factory, tmp_path):
    matrix = draw_symmetric_matrix(0, NODE_COUNT, tree_tests.SIGNS)
    case = tree_tests.solve_case(tmp_path_factory, matrix)
    changed_case = case.rewrite_steps(tmp_path, objective=OBJECTIVE)
    assert changed_case.run_second_checker() == changed_case.run_checker() == case.run_checker()
    changed_case = case.rewrite_steps(tmp_path, objective=OBJECTIVE, version=3)
    assert_both_checkers_reject(changed_case, "unknown in version 3")
