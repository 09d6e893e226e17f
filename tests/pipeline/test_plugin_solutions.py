"""A plug-in's matrix and multiplier, on sets that are written in cvxpy."""

import numpy as np
import pytest

import relaxbench
from relaxbench.plugins import Dual, Relaxation, Solution, Solver, check_solver, register

SPEC = "planted:sizes=5+5,noise=0.3,seed=1"


def register_solver(relaxation, solve_problem):
    def is_supported(program):
        return program.relaxation.name == relaxation

    register(Solver("custom", "a plug-in", solve_problem, is_supported))


def solve_with_psd_multiplier(problem, settings):
    """Solve `problem` by Clarabel, and return only the matrix and the PSD cone's multiplier."""
    import cvxpy as cp

    n, affinity = problem.n, problem.affinity
    relaxed_matrix = cp.Variable((n, n), symmetric=True)
    is_balanced = problem.relaxation.name == "balanced-sdp"
    psd_constraint = relaxed_matrix >> 0 if is_balanced else relaxed_matrix - 1 / 2 >> 0
    linear_constraints = [relaxed_matrix >= 0, cp.diag(relaxed_matrix) == 1] + [
        cp.sum(relaxed_matrix, axis=1) == n / 2
    ] * is_balanced
    loss = (
        cp.abs(affinity - relaxed_matrix)
        if problem.objective == "absolute"
        else cp.multiply(1 - 2 * affinity, relaxed_matrix)
    )
    cp.Problem(cp.Minimize(cp.sum(loss)), [psd_constraint, *linear_constraints]).solve(cp.CLARABEL)
    return Solution(relaxed_matrix.value, dual=Dual(psd_constraint.dual_value))


@pytest.mark.parametrize("objective", ["linear", "absolute"])
@pytest.mark.parametrize("relaxation", ["balanced-sdp", "k-sdp"])
def test_psd_multiplier_suffices_for_certificate(relaxation, objective):
    register_solver(relaxation, solve_with_psd_multiplier)
    spec, program_options = (
        f"{SPEC},fractional=true",
        {"relaxation": relaxation, "objective": objective},
    )
    actual, expected = (
        relaxbench.solve(spec, solver=solver, **program_options)
        for solver in ("custom", "clarabel")
    )
    assert actual.status == "solved", actual.reason
    assert relaxbench.check(spec, actual.certificate).lower_bound == pytest.approx(
        expected.value, 2e-4
    )


@pytest.mark.parametrize("relaxation", ["balanced-sdp", "norm", "triangle-sdp", "max-norm"])
def test_infeasible_matrix_does_not_conform(relaxation):
    import cvxpy as cp

    register(
        Relaxation(
            "norm",
            "requires auxiliary variables",
            constraints=lambda matrix: [cp.norm1(matrix) <= 1],
        )
    )
    register_solver(relaxation, lambda problem, settings: Solution(1.5 * problem.affinity))
    assert any("matrix is infeasible" in failure for failure in check_solver("custom"))


def test_solve_reports_matrix_feasibility():
    import cvxpy as cp

    def solve_with_affinity(problem, settings):
        return Solution(np.array(problem.affinity), dual=Dual(np.eye(problem.n)))

    register_solver("balanced-sdp", solve_with_affinity)
    result = relaxbench.solve(SPEC, relaxation="balanced-sdp", solver="custom")
    assert (result.status, "violates a constraint" in result.reason) == ("uncertified", True)
    register(
        Relaxation(
            "norm",
            "",
            constraints=lambda matrix: [cp.sum(cp.abs(matrix)) <= 1, matrix >= 0, matrix <= 1],
        )
    )
    register_solver("norm", solve_with_affinity)
    reason = relaxbench.solve(SPEC, relaxation="norm", solver="custom").reason
    assert "variables in addition to K" in reason
    assert "was not checked" in reason
