"""The conic program of each relaxation has the same optimum as the relaxation."""

import numpy as np
import pytest

import relaxbench
from relaxbench.errors import UncertifiableError
from relaxbench.model.problem import Problem
from relaxbench.relaxations.conic_program import build_conic_program, build_constraint_matrix
from tests.small import list_pairwise_programs

AFFINITY = relaxbench.load("planted:sizes=3+3,noise=0.5,fractional=true").affinity
WITHOUT_CONIC_FORM = ("completely-positive", "star-lp", "star-sdp", "partition-sdp")


def solve_with_clarabel(conic_program):
    """Return the optimum of `conic_program`, computed by Clarabel.

    Clarabel expects a PSD cone in column order, with the off-diagonal entries scaled by √2.
    """
    import clarabel
    from scipy import sparse

    form, scales = conic_program.form, np.ones(len(conic_program.form.constants))
    row_order = np.arange(len(scales))
    for rows, size in form.iter_semidefinite_rows():
        i, j = np.triu_indices(size)
        scales[rows] = np.where(i == j, 1, 2**0.5)
        row_order[rows] = row_order[rows][np.lexsort((i, j))]
    cones = [
        clarabel.ZeroConeT(form.equality_count),
        clarabel.NonnegativeConeT(form.inequality_count),
    ]
    cones += map(clarabel.PSDTriangleConeT, form.semidefinite)
    matrix = (sparse.diags_array(scales) @ build_constraint_matrix(form))[row_order].tocsc()
    settings = clarabel.DefaultSettings()
    quadratic_costs = sparse.csc_array((form.column_count, form.column_count))
    settings.verbose = False
    right_sides = (scales * form.constants)[row_order]
    solution = clarabel.DefaultSolver(
        quadratic_costs, conic_program.costs, matrix, right_sides, cones, settings
    ).solve()
    return conic_program.weight * (solution.obj_val + conic_program.constant)


@pytest.mark.parametrize(
    "program",
    list_pairwise_programs(),
    ids=lambda program: f"{program.relaxation.name}-{program.objective}-{program.mu}",
)
def test_conic_optimum_matches_native_solver(program):
    problem = Problem.from_program(program, AFFINITY)
    if program.relaxation.name in WITHOUT_CONIC_FORM:
        with pytest.raises(UncertifiableError, match="no conic form"):
            build_conic_program(problem)
        return
    program_keywords = {"relaxation": program.relaxation.name, "objective": program.objective}
    native_result = relaxbench.solve(AFFINITY, **program_keywords, mu=program.mu, tol=1e-5)
    assert native_result.solver in ("admm", "coordinate-descent", "highs", "proximal")
    assert solve_with_clarabel(build_conic_program(problem)) == pytest.approx(
        native_result.value, rel=1e-4, abs=1e-4
    )
