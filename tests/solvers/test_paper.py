"""The paper's three methods, as printed and as corrected."""

import pytest

import relaxbench

INSTANCE = relaxbench.load("planted:sizes=3x20,noise=0.08")
METHODS = ("factorization", "loss-function", "dual-decomposition")


def solve_max_norm(solver, **options):
    return relaxbench.solve(
        INSTANCE,
        relaxation="max-norm",
        objective="absolute",
        solver=solver,
        options={"rank": 10, **options},
    )


@pytest.fixture(scope="module")
def corrected_results():
    return {solver: solve_max_norm(solver) for solver in METHODS}


@pytest.mark.parametrize("solver", METHODS)
def test_corrected_method_has_lower_l1_error_than_printed_rule(corrected_results, solver):
    assert corrected_results[solver].exact_rounded
    assert corrected_results[solver].l1_error * 4 < solve_max_norm(solver, printed=True).l1_error
    assert (corrected_results[solver].status, corrected_results[solver].lower_bound) == (
        "uncertified",
        None,
    )


def test_dual_decomposition_has_smallest_support_and_largest_l1_error(corrected_results):
    assert (
        min(corrected_results, key=lambda solver: corrected_results[solver].support_strict)
        == "dual-decomposition"
    )
    assert (
        max(corrected_results, key=lambda solver: corrected_results[solver].l1_error)
        == "dual-decomposition"
    )


def test_factorization_value_depends_on_seed_rank_and_restarts():
    baseline_value, same_seed_value, other_seed_value = (
        solve_max_norm("factorization", iterations=30, seed=seed).value for seed in (1, 1, 2)
    )
    assert baseline_value == same_seed_value != other_seed_value
    assert solve_max_norm("factorization", iterations=30, seed=1, restarts=6).value < baseline_value
    assert solve_max_norm("factorization", rank=1).value > solve_max_norm("factorization").value


def test_completely_positive_converges_to_outer_bound():
    result = relaxbench.solve(
        "planted:sizes=10x60,noise=0.15", relaxation="completely-positive", solver="factorization"
    )
    assert (result.solver, result.status, result.exact_thresholded) == (
        "factorization",
        "solved",
        True,
    )
    assert result.iterations < 500
