"""The pipeline verifies everything that a solver returns."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import relaxbench
from relaxbench.plugins import (
    Dual,
    Objective,
    Point,
    Problem,
    Solution,
    Solver,
    check_solver,
    register,
)
from relaxbench.prover.repair import compute_feasible_value
from relaxbench.relaxations import RELAXATIONS
from relaxbench.solvers import SOLVERS

pytestmark = pytest.mark.slow

INSTANCE = relaxbench.load("lemma1")
N, OPTIMUM = INSTANCE.n, 176 / 3


def solve_with_plugin(solve_problem, relaxation="max-norm"):
    register(
        Solver("faulty", "", solve_problem, lambda program: program.relaxation.name == relaxation)
    )
    return relaxbench.solve(INSTANCE, relaxation=relaxation, objective="absolute", solver="faulty")


def test_false_claimed_value_is_replaced_and_reported():
    result = solve_with_plugin(lambda problem, _: Solution(np.eye(N), claimed_value=1.0))
    assert result.value == INSTANCE.affinity.sum() - N
    assert result.status == "uncertified"
    assert "claimed the value 1" in result.reason


@pytest.mark.parametrize(
    "relaxation",
    [
        "trace-norm",
        "trace-norm-box",
        "max-norm",
        "psd-max-norm",
        "doubly-nonnegative",
        "triangle-lp",
        "triangle-sdp",
    ],
)
def test_infeasible_matrix_is_repaired_and_reported(relaxation):
    def return_infeasible_matrix(problem, _):
        return Solution(problem.affinity.copy(), Point(problem.affinity, envelope=np.eye(N)))

    result = solve_with_plugin(return_infeasible_matrix, relaxation)
    assert (
        result.value
        >= relaxbench.solve(INSTANCE, relaxation=relaxation, objective="absolute").lower_bound
    )
    assert result.status == "uncertified"
    assert "infeasible" in result.reason


@pytest.mark.parametrize("relaxation", ["max-norm", "psd-max-norm", "doubly-nonnegative"])
def test_indefinite_matrix_with_large_entry_is_repaired(relaxation):
    affinity = block_diag(1, INSTANCE.affinity)
    relaxed_matrix, envelope = affinity.copy(), np.eye(N + 1)
    (envelope if relaxation == "max-norm" else relaxed_matrix)[0, 0] = 1e13
    problem = Problem(RELAXATIONS[relaxation], Objective.ABSOLUTE, affinity=affinity)
    assert compute_feasible_value(problem, Point(relaxed_matrix, envelope)) >= OPTIMUM


def test_value_below_bound_fails(monkeypatch):
    monkeypatch.setattr(
        "relaxbench.objectives.pairwise.verification.compute_feasible_value", lambda *_: 0.0
    )
    result = relaxbench.solve(INSTANCE)
    assert (result.status, result.value) == ("failed", None)


def test_negative_factor_is_not_completely_positive():
    factor = np.linalg.cholesky(relaxbench.solve(INSTANCE).matrix + 1e-9 * np.eye(N))
    result = solve_with_plugin(
        lambda *_: Solution(factor @ factor.T, Point(factor @ factor.T, factor=-np.abs(factor))),
        "completely-positive",
    )
    assert result.value == INSTANCE.affinity.sum() - N


def test_invalid_multipliers_are_uncertified():
    oversized_dual = Dual(-100 * INSTANCE.affinity, np.zeros(N))
    result = solve_with_plugin(lambda *_: Solution(np.eye(N), dual=oversized_dual, note="optimal"))
    assert result.status == "uncertified"
    assert result.lower_bound <= OPTIMUM


def raise_error(problem, settings):
    raise RuntimeError("injected\nfailure")


def overwrite_affinity(problem, settings):
    problem.affinity[:] = 1


@pytest.mark.parametrize(
    ("solve_problem", "reason"),
    [
        (raise_error, "RuntimeError: injected failure"),
        (overwrite_affinity, "read-only"),
        (lambda *_: np.eye(N), "not a Solution"),
        (lambda *_: iter(()), "returned no Solution"),
        (lambda *_: Solution(np.ma.masked_equal(np.eye(N), 0)), "plain real"),
        (lambda *_: Solution(np.eye(3)), "shape (32, 32)"),
        (lambda *_: Solution(np.full((N, N), np.nan)), "NaN"),
    ],
)
def test_invalid_solution_fails_with_reason(solve_problem, reason):
    result = solve_with_plugin(solve_problem)
    assert (result.status, result.solver, result.value) == ("failed", "faulty", None)
    assert reason in result.reason


def test_conformance_check_rejects_trivial_solver():
    solve_with_plugin(lambda problem, _: Solution(np.eye(problem.n), claimed_value=0.0))
    failures = "\n".join(check_solver("faulty"))
    assert "claimed the value 0" in failures
    assert "exceeds the optimum" in failures


@pytest.mark.extended_cases("scs|csdp|sdpa|factorization|loss-function")
@pytest.mark.parametrize(
    "name", sorted(set(SOLVERS.list_names()) - {"mosek", "dual-decomposition"})
)
def test_built_in_solvers_conform(name):
    if reason := SOLVERS[name].unavailable():
        pytest.skip(reason)
    assert check_solver(name) == []


def test_dual_decomposition_does_not_conform():
    faults = check_solver("dual-decomposition")
    feasibility_fault, optimality_fault = (fault for fault in faults if ", absolute," in fault)
    assert "matrix is infeasible" in feasibility_fault
    assert "exceeds the optimum" in optimality_fault
