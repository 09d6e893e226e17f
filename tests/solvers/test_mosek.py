"""MOSEK without a licence. The Task is real, and Clarabel replaces its optimizer.

The mock reads only the Task's data, and returns a solution in MOSEK's signs and layout.
"""

import time
import warnings
from typing import NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import relaxbench
from relaxbench.pipeline.relax import list_programs
from relaxbench.plugins import Box, Relaxation, register
from relaxbench.solvers import SOLVERS
from relaxbench.solvers.conic.mosek import build_parameters

pytestmark = pytest.mark.slow

mosek = pytest.importorskip("mosek")

INSTANCE = relaxbench.load("planted:sizes=4+3+3,noise=0.25,seed=2")
PROGRAMS = [
    pytest.param(
        program, id=f"{program.relaxation.name}-{'mu' if program.mu else program.objective}"
    )
    for program in list_programs()
    if SOLVERS["mosek"].is_supported(program)
]
HAS_LOWER = (mosek.boundkey.lo, mosek.boundkey.ra)
HAS_UPPER = (mosek.boundkey.up, mosek.boundkey.ra)


def get_instance(program):
    points = "balls:size=3,dimension=4,separation=1"
    return relaxbench.load(points) if program.relaxation.normalized else INSTANCE


class MockSolution(NamedTuple):
    status: object
    objective: float
    x: np.ndarray
    matrices: list
    y: np.ndarray


class VariableLayout:
    """The variable order: scalars, then each matrix's lower triangle in column-major order."""

    def __init__(self, task):
        self.scalar_count = task.getnumvar()
        self.orders = [task.getdimbarvarj(j) for j in range(task.getnumbarvar())]
        self.starts = np.cumsum([self.scalar_count, *(n * (n + 1) // 2 for n in self.orders)])
        self.size = self.starts[-1]

    def get_index(self, matrix_index, row, column):
        offset = column * self.orders[matrix_index] - column * (column - 1) // 2
        return self.starts[matrix_index] + offset + row - column


def read_linear_parts(task, layout):
    """Return the costs and the constraint matrix of `task`, with the columns of `layout`.

    Off-diagonal entries count twice.
    """
    costs = np.zeros(layout.size)
    constraint_matrix = sparse.lil_array((task.getnumcon(), layout.size))
    for j in range(layout.scalar_count):
        costs[j] = task.getcj(j)
        _, rows, values = task.getacol(j)
        for i, value in zip(rows, values, strict=True):
            constraint_matrix[i, j] = value
    if layout.orders:
        triplet_count, *triplets = task.getbarcblocktriplet()
        for j, row, column, value in list(zip(*triplets, strict=True))[:triplet_count]:
            costs[layout.get_index(j, row, column)] += value * (1 if row == column else 2)
        triplet_count, *triplets = task.getbarablocktriplet()
        for i, j, row, column, value in list(zip(*triplets, strict=True))[:triplet_count]:
            constraint_matrix[i, layout.get_index(j, row, column)] += value * (
                1 if row == column else 2
            )
    return costs, constraint_matrix.tocsr()


def build_bound_blocks(bounds):
    """Yield S, b and the cone that contains b − S·values, for each kind among `bounds`."""
    identity = sparse.eye_array(max(len(bounds), 1), format="csr")[:, : len(bounds)]
    for bound_keys, sign, limit_index, cone in (
        ((mosek.boundkey.fx,), 1, 1, clarabel.ZeroConeT),
        (HAS_LOWER, -1, 1, clarabel.NonnegativeConeT),
        (HAS_UPPER, 1, 2, clarabel.NonnegativeConeT),
    ):
        if selected_indices := [i for i, bound in enumerate(bounds) if bound[0] in bound_keys]:
            limits = np.array([bounds[i][limit_index] for i in selected_indices])
            yield sign * identity[selected_indices], sign * limits, cone(len(selected_indices))


def build_cone_blocks(task, layout):
    """Yield G, b and the cone that contains b − Gx, for each cone of `task`. x is in `layout`."""
    identity = sparse.eye_array(layout.size, format="csr")
    for cone_index in range(task.getnumcone()):
        cone_type, _, size, member_indices = task.getcone(cone_index)
        assert cone_type == mosek.conetype.quad
        yield -identity[list(member_indices)], np.zeros(size), clarabel.SecondOrderConeT(size)
    for matrix_index, order in enumerate(layout.orders):
        # Clarabel expects the lower triangle row by row, with √2 off the diagonal.
        rows, columns = np.tril_indices(order)
        scale = sparse.diags_array(np.where(rows == columns, 1, np.sqrt(2)))
        entries = scale @ identity[layout.get_index(matrix_index, rows, columns)]
        yield -entries, np.zeros(len(rows)), clarabel.PSDTriangleConeT(order)


def build_clarabel_settings(task):
    """Return Clarabel settings with the linear or conic tolerances of `task`."""
    parameter_prefix = "co_tol" if task.getnumcone() or task.getnumbarvar() else "tol"
    gap_tolerance, primal_tolerance, dual_tolerance = (
        task.getdouparam(getattr(mosek.dparam, f"intpnt_{parameter_prefix}_{name}"))
        for name in ("rel_gap", "pfeas", "dfeas")
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = gap_tolerance
    settings.tol_feas = min(primal_tolerance, dual_tolerance)
    return settings


def solve_task(task):
    assert task.getnumacc() == task.getnumintvar() == task.getnumqobjnz() == 0
    layout = VariableLayout(task)
    costs, constraint_matrix = read_linear_parts(task, layout)
    scalar_selector = sparse.eye_array(layout.scalar_count, layout.size, format="csr")
    row_blocks = list(build_bound_blocks([task.getconbound(i) for i in range(task.getnumcon())]))
    scalar_blocks = build_bound_blocks([task.getvarbound(j) for j in range(layout.scalar_count)])
    block_matrices, right_sides, cones = zip(
        *((selector @ constraint_matrix, limits, cone) for selector, limits, cone in row_blocks),
        *((selector @ scalar_selector, limits, cone) for selector, limits, cone in scalar_blocks),
        *build_cone_blocks(task, layout),
        strict=True,
    )
    sense = -1 if task.getobjsense() == mosek.objsense.maximize else 1
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((layout.size, layout.size)),
        sense * costs,
        sparse.csc_matrix(sparse.vstack(block_matrices)),
        np.concatenate(right_sides),
        list(cones),
        build_clarabel_settings(task),
    ).solve()
    primal_values = np.array(solution.x)
    # In MOSEK's sign convention, c − Aᵀy is the reduced cost for either objective sense.
    selector = sparse.vstack([block[0] for block in row_blocks])
    multipliers = -sense * (selector.T @ np.array(solution.z[: selector.shape[0]]))
    is_solved = solution.status == clarabel.SolverStatus.Solved
    status = mosek.solsta.optimal if is_solved else mosek.solsta.unknown
    scalar_part, *matrices = np.split(primal_values, layout.starts[:-1])
    return MockSolution(
        status, costs @ primal_values + task.getcfix(), scalar_part, matrices, multipliers
    )


def mock_optimize(task):
    task.mock_solution = solve_task(task)
    return mosek.rescode.ok


def return_or_copy_values(values, output):
    """Copy `values` into `output`, or return them if that is None, as MOSEK's getters do."""
    if output is None:
        return list(values)
    output[:] = values
    return None


MOCK_METHODS = {
    "optimize": mock_optimize,
    "getprosta": lambda task, kind: mosek.prosta.prim_and_dual_feas,
    "getsolsta": lambda task, kind: task.mock_solution.status,
    "getprimalobj": lambda task, kind: task.mock_solution.objective,
    "gety": lambda task, kind, output=None: return_or_copy_values(task.mock_solution.y, output),
    "getbarxj": lambda task, kind, j, output=None: return_or_copy_values(
        task.mock_solution.matrices[j], output
    ),
    "getxx": lambda task, kind: list(task.mock_solution.x),
    "getxxslice": lambda task, kind, first, last, output=None: return_or_copy_values(
        task.mock_solution.x[first:last], output
    ),
}


@pytest.fixture(autouse=True)
def licence_errors(monkeypatch):
    """Mock the licence check, and return its mutable map from feature name to error code."""
    errors = {}

    def check_out_licence(environment, feature):
        if code := errors.get(repr(feature)):
            raise mosek.Error(getattr(mosek.rescode, code), "")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", check_out_licence)
    return errors


@pytest.fixture
def mock_optimizer(monkeypatch):
    for name, method in MOCK_METHODS.items():
        monkeypatch.setattr(mosek.Task, name, method)


def solve_program(program, solver, **keywords):
    program_keywords = {"objective": program.objective, "mu": program.mu, "solver": solver}
    return relaxbench.solve(
        get_instance(program), relaxation=program.relaxation.name, **program_keywords, **keywords
    )


@pytest.mark.parametrize("program", PROGRAMS)
def test_mosek_result_is_certified_and_matches_scs(mock_optimizer, program):
    result = solve_program(program, "mosek")
    assert (result.solver, result.status) == ("mosek", "solved"), result.reason
    assert (
        relaxbench.check(get_instance(program), result.certificate).lower_bound
        == result.lower_bound
    )
    assert result.value == pytest.approx(solve_program(program, "scs").value, rel=2e-4)


@pytest.mark.parametrize(
    ("relaxation", "objective", "expected"),
    [
        ("psd-max-norm", "linear", 10 + 1),
        ("doubly-nonnegative", "linear", 45 + 1),
        ("max-norm", "linear", 55 + 45 + 1),
    ],
)
def test_task_uses_form_with_fewer_constraints(monkeypatch, relaxation, objective, expected):
    """`expected` is the number of diagonal entries or of variables, plus 1 for the constant."""
    constraint_counts = []
    monkeypatch.setattr(
        mosek.Task, "optimize", lambda task: constraint_counts.append(task.getnumcon())
    )
    relaxbench.solve(INSTANCE, relaxation=relaxation, objective=objective, solver="mosek")
    assert constraint_counts == [expected]


def test_second_order_cone_is_passed_natively(mock_optimizer, monkeypatch):
    cone_counts = []

    def record_cone_counts(task):
        cone_counts.append((task.getnumcone(), task.getnumbarvar()))
        return mock_optimize(task)

    monkeypatch.setattr(mosek.Task, "optimize", record_cone_counts)
    register(
        Relaxation("disc", "", box=Box.UNIT, constraints=lambda matrix: [cp.norm(matrix[0]) <= 1.2])
    )
    result, reference = (
        relaxbench.solve(INSTANCE, relaxation="disc", solver=name) for name in ("mosek", "scs")
    )
    assert (result.status, cone_counts[0]) == ("solved", (1, 0))
    assert result.lower_bound == pytest.approx(reference.lower_bound, rel=2e-4)


@pytest.mark.parametrize(
    ("code", "remedy"),
    [
        ("err_missing_license_file", "mosek.lic"),
        ("err_license_expired", "renew"),
        ("err_license_max", "tokens"),
        ("err_license_cannot_connect", "server"),
        ("err_license_invalid_hostid", "licensing guide"),
    ],
)
def test_licence_error_is_reported_and_not_cached(licence_errors, code, remedy):
    licence_errors["pts"] = code
    result = relaxbench.solve(INSTANCE, solver="mosek")
    assert result.status == "skipped"
    assert code in result.reason and remedy in result.reason
    licence_errors.clear()
    assert SOLVERS["mosek"].unavailable() is None


def test_pton_licence_is_required_only_for_conic_programs(mock_optimizer, licence_errors):
    licence_errors["pton"] = "err_license_feature"
    assert relaxbench.solve(INSTANCE, relaxation="triangle-lp", solver="mosek").status == "solved"
    result = relaxbench.solve(INSTANCE, relaxation="psd-max-norm", solver="mosek")
    assert (result.value, "PTON" in result.reason) == (None, True)


@pytest.mark.parametrize("relaxation", ["triangle-lp", "trace-norm", "psd-max-norm"])
def test_real_optimizer_accepts_task_and_parameters(relaxation):
    """MOSEK validates the task and the parameters before it checks the licence."""
    result = relaxbench.solve(INSTANCE, relaxation=relaxation, solver="mosek")
    assert result.status == "solved" or "err_missing_license_file" in result.reason


@pytest.mark.parametrize("relaxation", ["triangle-lp", "max-norm"])
def test_retry_reduces_tolerances(mock_optimizer, monkeypatch, relaxation):
    tolerances = []

    def mock_inaccurate_first_solve(task):
        settings = build_clarabel_settings(task)
        tolerances.append((settings.tol_gap_rel, settings.tol_feas))
        mock_optimize(task)
        if len(tolerances) == 1:
            task.mock_solution = task.mock_solution._replace(
                y=task.mock_solution.y * 0.9, status=mosek.solsta.unknown
            )
        return mosek.rescode.ok

    monkeypatch.setattr(mosek.Task, "optimize", mock_inaccurate_first_solve)
    assert relaxbench.solve(INSTANCE, relaxation=relaxation, solver="mosek").status == "solved"
    assert np.all(np.array(tolerances[1]) < np.array(tolerances[0]))


@pytest.mark.parametrize("eps", [1e-2, 1e-16])
def test_mosek_accepts_extreme_tolerances(eps):
    with mosek.Task() as task:
        for name, value in build_parameters(eps, None).items():
            task.putparam(name, str(value))


def wait_for_time_limit(task):
    time.sleep(task.getdouparam(mosek.dparam.optimizer_max_time) + 0.01)


def test_timeout_returns_bound_without_warning(mock_optimizer, monkeypatch):
    def mock_solve_until_timeout(task):
        mock_optimize(task)
        task.mock_solution = task.mock_solution._replace(
            y=task.mock_solution.y * 0.9, status=mosek.solsta.unknown
        )
        wait_for_time_limit(task)
        return mosek.rescode.trm_max_time

    monkeypatch.setattr(mosek.Task, "optimize", mock_solve_until_timeout)
    with warnings.catch_warnings(record=True, action="always") as caught_warnings:
        result = relaxbench.solve(INSTANCE, solver="mosek", time_limit=0.3)
    assert [str(warning.message) for warning in caught_warnings] == []
    assert result.status == "time-limit"
    assert result.lower_bound <= result.value


@pytest.mark.parametrize(
    ("is_after_deadline", "expected_status"), [(True, "time-limit"), (False, "failed")]
)
def test_error_counts_as_timeout_only_after_deadline(
    monkeypatch, is_after_deadline, expected_status
):
    def mock_solve_without_solution(task):
        if is_after_deadline:
            wait_for_time_limit(task)
        return mosek.rescode.trm_max_time if is_after_deadline else mosek.rescode.trm_stall

    # The real getters raise mosek.Error, since the Task contains no solution.
    monkeypatch.setattr(mosek.Task, "optimize", mock_solve_without_solution)
    result = relaxbench.solve(
        INSTANCE, solver="mosek", time_limit=0.3 if is_after_deadline else 600
    )
    assert result.status == expected_status
