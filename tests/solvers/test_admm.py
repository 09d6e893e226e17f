"""The parts of admm: splitting, PSD projection, presolve, repair and polishing."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest

import relaxbench
from relaxbench.clock import Clock
from relaxbench.model.objective import Objective
from relaxbench.model.problem import Problem
from relaxbench.model.solution import Dual, Point
from relaxbench.relaxations import RELAXATIONS
from relaxbench.solvers import SOLVERS
from relaxbench.solvers.admm import polishing, start_bounding
from relaxbench.solvers.admm.douglas_rachford import DouglasRachford
from relaxbench.solvers.admm.full_rank import FullRankSplitting
from relaxbench.solvers.admm.low_rank import LowRankMethod
from relaxbench.solvers.admm.presolve import find_conflict_nodes, merge_duplicate_nodes
from relaxbench.solvers.admm.psd_projection import PsdProjection, approximate_psd_projection
from relaxbench.solvers.admm.repair import (
    AdaptiveParameter,
    lift_to_nonnegative,
    repair_triangle_violations,
)
from relaxbench.solvers.admm.tuning import POLISHING, PROJECTION
from relaxbench.testing.checks import Pair
from tests.small import build_random_instance, list_pairwise_programs
from tools.practice import FAMILIES

PROGRAMS = [("doubly-nonnegative", "linear"), ("max-norm", "absolute")]
PROGRAMS_WITHOUT_CUTS = [
    program
    for program in list_pairwise_programs()
    if program.relaxation.constraints is None
    and not program.relaxation.cuts
    and all(SOLVERS[name].takes(program) for name in ("admm", "clarabel"))
]


def build_symmetric_matrix(seed, n=12):
    matrix = np.random.default_rng(seed).normal(size=(n, n))
    return matrix + matrix.T


def compute_psd_part(matrix):
    eigenvalues, eigenvectors = np.linalg.eigh(matrix.astype(float))
    return (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T


def build_problem(relaxation, affinity, objective="linear"):
    return Problem(RELAXATIONS[relaxation], Objective(objective), affinity=affinity)


def build_affinity_with_duplicates(distinct_count, node_count):
    rows = np.random.default_rng(1).integers(distinct_count, size=node_count)
    return build_random_instance("fractional", distinct_count, 3).affinity[np.ix_(rows, rows)]


class NearestPsdSplitting(DouglasRachford):
    """Minimises ‖K − `target`‖²/2 over the PSD cone. The optimum is the PSD part of `target`."""

    def __init__(self, target):
        super().__init__(np.zeros_like(target), np.zeros_like(target), rho=0.5)
        self.target, self.projection = target, PsdProjection()

    def _apply_proximal_step(self):
        proximal_point = (self.target + self.rho * (2 * self.X - self.V)) / (1 + self.rho)
        self.V += proximal_point - self.X

    def _project_iterate(self, is_exact):
        return self.projection(self.V, is_exact)


def test_splitting_converges_and_rho_update_preserves_fixed_point():
    target = build_symmetric_matrix(0)
    splitting, expected = NearestPsdSplitting(target), compute_psd_part(target)
    splitting.run_steps(Clock(), 100)
    assert splitting.iterations == 100
    assert np.allclose(splitting.X, expected)
    splitting.move_rho_towards(8, splitting.multiplier)
    splitting.set_precision(np.float32)
    splitting.run_step(is_exact=True)
    assert (splitting.rho, splitting.X.dtype) == (2, np.float32)
    assert np.allclose(splitting.multiplier, expected - target, atol=1e-4)


def test_cutting_planes_are_freed_without_garbage_collector():
    problem = build_problem("triangle-sdp", build_random_instance("fractional", 8, 0).affinity)
    gc.disable()
    try:
        # The first call may compile, and numba's compiler retains references to the calling frames.
        for _ in range(2):
            method = start_bounding(problem, np.arange(8), np.random.default_rng(0))
            method.run_round(Clock(), np.inf, 10)
        reference = weakref.ref(method)
        del method
        assert reference() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("n", [2, 17, 60])
def test_approximate_projection_error_is_within_resolution(n):
    rng = np.random.default_rng(n)
    basis, _ = np.linalg.qr(rng.normal(size=(n, n)))
    matrix = (basis * rng.normal(size=n) ** 3) @ basis.T
    actual = approximate_psd_projection(matrix.astype(np.float32), 4e-3, 8)
    assert np.linalg.norm(actual - compute_psd_part(matrix), 2) <= 4e-3 * np.linalg.norm(matrix, 2)
    assert (actual == actual.T).all()


@pytest.mark.parametrize("shift", [-30, -2, 0, 30], ids=["none", "few", "half", "all"])
@pytest.mark.parametrize("step", [1e-3, 1e-5])
def test_linearized_projection_error_is_quadratic(shift, step):
    matrix, projection = build_symmetric_matrix(0) + shift * np.eye(12), PsdProjection()
    assert np.allclose(projection(matrix, is_exact=False), compute_psd_part(matrix))
    perturbed_matrix = matrix + step * build_symmetric_matrix(1)
    error = projection(perturbed_matrix, is_exact=False) - compute_psd_part(perturbed_matrix)
    assert np.abs(error).max() < 10 * step**2


def test_linearized_projection_is_firmly_nonexpansive():
    projection = PsdProjection()
    projection(build_symmetric_matrix(0), is_exact=True)
    first_matrix, second_matrix = build_symmetric_matrix(1), build_symmetric_matrix(2)
    difference = projection(first_matrix, is_exact=False) - projection(
        second_matrix, is_exact=False
    )
    assert not np.allclose(
        difference, compute_psd_part(first_matrix) - compute_psd_part(second_matrix)
    )
    assert np.vdot(difference, difference) <= np.vdot(difference, first_matrix - second_matrix)


def test_projection_is_exact_periodically_on_request_and_after_dtype_change():
    projection = PsdProjection()

    def is_result_exact(seed, is_exact=False, dtype=float):
        matrix = build_symmetric_matrix(seed).astype(dtype)
        return np.allclose(projection(matrix, is_exact), compute_psd_part(matrix), atol=1e-4)

    period = [True] + [False] * PROJECTION.max_linearized_steps
    assert [is_result_exact(seed) for seed in range(2 * len(period))] == 2 * period
    assert is_result_exact(50) and is_result_exact(51, is_exact=True)
    assert is_result_exact(52, dtype=np.float32)


def test_presolve_removes_only_isolated_cliques():
    affinity = np.eye(6)
    affinity[:3, :3] = affinity[3, 4:] = affinity[4:, 3] = (
        1  # a triangle, and a path with the centre 3
    )
    conflict_nodes, labels = find_conflict_nodes(build_problem("doubly-nonnegative", affinity))
    assert conflict_nodes.tolist() == [3, 4, 5]
    assert labels[0] == labels[1] == labels[2] != labels[3]


@pytest.mark.parametrize(("relaxation", "objective"), PROGRAMS)
def test_merge_duplicate_nodes_preserves_optimum(relaxation, objective):
    full_problem = build_problem(relaxation, build_affinity_with_duplicates(6, 14), objective)
    merged_problem, _ = merge_duplicate_nodes(full_problem)
    assert merged_problem.n < full_problem.n
    values = []
    for problem in (full_problem, merged_problem):
        splitting = FullRankSplitting(problem, Point(problem.affinity), Dual(), rho=2.0)
        for _ in range(1500):
            splitting.run_step(is_exact=True)
        values.append(problem.evaluate_matrix(splitting.X[0]))
        assert np.allclose(splitting.build_factor(1.0).compute_product(), splitting.X[0], atol=1e-3)
    assert values[0] == pytest.approx(values[1], rel=1e-4)


@pytest.mark.parametrize("lift_fraction", [0, 0.4, 1])
def test_lifted_matrix_is_doubly_nonnegative(lift_fraction):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(12, 4))
    factor /= np.linalg.norm(factor, axis=1)[:, None]
    lifted_matrix = lift_to_nonnegative(factor @ factor.T, lift_fraction, rng.normal(size=12))
    assert (
        lifted_matrix.min() >= 0
        and np.allclose(lifted_matrix, lifted_matrix.T)
        and np.allclose(lifted_matrix.diagonal(), 1)
    )
    assert np.linalg.eigvalsh(lifted_matrix)[0] > -1e-12
    assert np.allclose(
        lift_to_nonnegative(lifted_matrix, lift_fraction, np.ones(12)), lifted_matrix
    )


@pytest.mark.parametrize("radius", [1e-6, 0.1, 0.9])
def test_repaired_matrix_satisfies_triangle_inequalities(radius):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(14, 3))
    factor[0] = 0
    problem = build_problem("triangle-sdp", np.eye(14))
    repaired_matrix = repair_triangle_violations(
        problem, factor @ factor.T, rng.normal(size=14), radius
    )
    assert (
        repaired_matrix.min() >= 0
        and np.allclose(repaired_matrix, repaired_matrix.T)
        and (repaired_matrix.diagonal() == 1).all()
    )
    assert np.linalg.eigvalsh(repaired_matrix)[0] > -1e-12
    assert (
        repaired_matrix[:, :, None] + repaired_matrix[:, None, :] - repaired_matrix[None]
    ).max() < 1 + 1e-12


def test_merging_near_nodes_reduces_repair_loss():
    groups = np.repeat(np.arange(3), 20)
    centres = np.linalg.cholesky([[1, 0.5, 0.5], [0.5, 1, 0], [0.5, 0, 1]])
    factor = centres[groups] + 0.01 * np.random.default_rng(0).normal(size=(60, 3))
    problem = build_problem("triangle-sdp", 1.0 * np.equal.outer(groups, groups))
    expected = problem.evaluate_matrix((centres @ centres.T)[np.ix_(groups, groups)])
    unmerged_loss, merged_loss = (
        abs(
            problem.evaluate_matrix(
                repair_triangle_violations(problem, factor @ factor.T, np.ones(60), radius)
            )
            - expected
        )
        for radius in (1e-9, 0.01)
    )
    assert merged_loss < 0.01 * expected < unmerged_loss


@pytest.mark.parametrize(("optimum", "expected"), [(8, 8), (0.25, 0.25), (1e3, 32), (1e-3, 1 / 32)])
def test_adaptive_parameter_converges_within_limits(optimum, expected):
    parameter = AdaptiveParameter(1, 2, 1 / 32, 32)
    for _ in range(9):
        outcome = parameter.tune_value(lambda value: (abs(np.log(value / optimum)), value))[1]
    assert parameter.value == outcome == expected


@pytest.mark.slow
@pytest.mark.parametrize(("relaxation", "objective"), PROGRAMS)
def test_polishing_reduces_iteration_count(relaxation, objective, monkeypatch):
    affinity = FAMILIES["threshold graph"](np.random.default_rng(1), 120)
    options = {"relaxation": relaxation, "objective": objective, "tol": 2e-5}
    polished_result = relaxbench.solve(affinity, **options)
    monkeypatch.setattr(polishing, "POLISHING", replace(POLISHING, min_iterations=10**9))
    baseline_result = relaxbench.solve(affinity, **options)
    assert polished_result.status == baseline_result.status == "solved"
    assert max(polished_result.lower_bound, baseline_result.lower_bound) <= min(
        polished_result.value, baseline_result.value
    )
    assert polished_result.iterations < baseline_result.iterations
    assert (
        relaxbench.check(affinity, polished_result.certificate).lower_bound
        == polished_result.lower_bound
    )


@pytest.mark.parametrize(
    "program",
    PROGRAMS_WITHOUT_CUTS,
    ids=lambda program: f"{program.relaxation.name}-{program.objective}-{program.mu}",
)
def test_full_rank_fallback_matches_clarabel(program, monkeypatch):
    monkeypatch.setattr(LowRankMethod, "is_slower_than_full_rank", True)
    monkeypatch.setattr(LowRankMethod, "find_closing_dual", lambda method, tol, clock: None)
    instance = relaxbench.load(build_affinity_with_duplicates(8, 11))
    actual, expected = (Pair(program, solver).solve(instance) for solver in ("admm", "clarabel"))
    assert actual.status == "solved"
    assert actual.value == pytest.approx(expected.value, rel=2e-4, abs=2e-4)


@pytest.mark.filterwarnings("error")
def test_penalised_optimum_of_rank_zero_is_solved():
    instance = relaxbench.load(np.eye(2), kind="affinity")
    result = relaxbench.solve(instance, relaxation="max-norm", mu=0.5, tol=1e-6, solver="admm")
    assert (result.status, result.value) == ("solved", pytest.approx(0.25))


@pytest.mark.slow
@pytest.mark.parametrize("relaxation", ["triangle-sdp", "star-sdp"])
@pytest.mark.parametrize("seed", [2, 7, 13])
def test_run_continues_after_float32_overestimates_bound(seed, relaxation):
    affinity = FAMILIES["smooth kernel"](np.random.default_rng(seed), 80)
    assert relaxbench.solve(affinity, relaxation=relaxation, tol=1e-5).status == "solved"


def test_block_model_returns_optimum_instead_of_nearby_clustering():
    affinity = np.full((4, 4), 0.95) + 0.05 * np.eye(4)
    options = {"relaxation": "k-sdp", "objective": "absolute", "options": {"clusters": 2}}
    result = relaxbench.solve(relaxbench.load(affinity, kind="affinity"), **options, solver="admm")
    assert (result.status, result.value) == ("solved", pytest.approx(0, abs=1e-3))
