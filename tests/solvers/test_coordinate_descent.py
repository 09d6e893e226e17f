"""The row sweep against its definition, and `coordinate-descent` against Clarabel and admm."""

from dataclasses import replace

import numpy as np
import pytest

import relaxbench
from relaxbench.model.objective import Objective
from relaxbench.model.problem import Problem
from relaxbench.model.solution import Point
from relaxbench.prover.repair import compute_feasible_value
from relaxbench.relaxations import RELAXATIONS
from relaxbench.solvers import coordinate_descent
from relaxbench.solvers.row_sweep import sweep_rows

NOISY_SPEC = "planted:sizes=5x14,noise=0.4,seed=2"


def solve_relaxation(data, **arguments):
    return relaxbench.solve(data, relaxation="psd-max-norm", **arguments)


def symmetrize_affinity(matrix):
    upper_triangle = np.triu(matrix, 1)
    return upper_triangle + upper_triangle.T + np.eye(len(matrix))


def build_affinities():
    rng = np.random.default_rng(0)
    uniform, scales = rng.random((13, 13)), np.geomspace(0.01, 1, 13)
    matrices = {
        "fractional": uniform,
        "binary": uniform < 0.3,
        "uneven": 0.5 + (uniform - 0.5) * np.outer(scales, scales),
        "isolated nodes": 0.5 + (uniform < 0.1) * rng.choice([-0.5, 0.5], (13, 13)),
        "neutral": np.full((5, 5), 0.5),
        "path": np.eye(10, k=1),
    }
    return {name: symmetrize_affinity(matrix) for name, matrix in matrices.items()}


AFFINITIES = build_affinities()


@pytest.mark.parametrize("is_nonnegative", [False, True])
@pytest.mark.parametrize(("n", "rank"), [(2, 1), (5, 12), (7, 2), (16, 3), (21, 7)])
def test_sweep_matches_row_by_row_updates(n, rank, is_nonnegative):
    rng = np.random.default_rng(n)
    costs = symmetrize_affinity(rng.standard_normal((n, n))) - np.eye(n)
    factor = rng.random((n, rank))
    expected, floor = factor.copy(), 0 if is_nonnegative else -np.inf

    def normalize_row(row):
        row = np.maximum(row, floor)
        return row / (np.linalg.norm(row) or 1)

    for i in [*range(n)] * 3:
        expected[i] = normalize_row(1.5 * normalize_row(-costs[i] @ expected) - 0.5 * expected[i])
    sweep_rows(costs, factor, 1.5, is_nonnegative, 3)
    assert factor == pytest.approx(expected, abs=1e-9)


def test_row_without_positive_part_becomes_zero():
    factor = np.ones((2, 2))
    sweep_rows(1 - np.eye(2), factor, 1.0, True, 1)
    assert not factor.any()


@pytest.mark.parametrize("name", AFFINITIES)
def test_value_and_bound_match_clarabel(name):
    instance = relaxbench.load(AFFINITIES[name], kind="affinity")
    result = solve_relaxation(instance)
    expected = solve_relaxation(instance, solver="clarabel", tol=1e-6)
    assert (result.solver, result.status) == ("coordinate-descent", "solved")
    assert result.lower_bound <= expected.value + 1e-9
    assert result.value >= expected.lower_bound - 1e-9
    assert result.value == pytest.approx(expected.value, rel=1e-4)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_saved_certificate_proves_value_of_matrix(tmp_path, tol):
    instance = relaxbench.load(NOISY_SPEC)
    result = solve_relaxation(instance, tol=tol)
    relaxbench.save_certificate(result.certificate, tmp_path / "proof.zip")
    A, K = instance.affinity, result.matrix
    assert result.status == "solved"
    assert result.value == pytest.approx((A + K * (1 - 2 * A)).sum(), rel=1e-12)
    assert K.diagonal() == pytest.approx(1)
    assert relaxbench.check(instance, tmp_path / "proof.zip").lower_bound >= result.lower_bound
    assert result.value - result.lower_bound <= tol * result.value


def test_rank_grows_from_too_few_columns(monkeypatch):
    tuning = replace(coordinate_descent.TUNING, initial_rank_per_root=0, spare_columns=0)
    monkeypatch.setattr(coordinate_descent, "TUNING", tuning)
    result, expected = solve_relaxation(NOISY_SPEC), solve_relaxation(NOISY_SPEC, solver="admm")
    assert result.status == "solved"
    assert result.value == pytest.approx(expected.value, rel=1e-4)
    assert np.linalg.matrix_rank(result.matrix, tol=0.1) > 3


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"options": {"iterations": 2}}, "uncertified"), ({"time_limit": 1e-6}, "time-limit")],
)
def test_run_that_ends_early_has_valid_bound(limit, status):
    result, optimum = solve_relaxation(NOISY_SPEC, **limit), solve_relaxation(NOISY_SPEC).value
    assert (result.solver, result.status) == ("coordinate-descent", status)
    assert 0 < result.lower_bound < optimum < result.value


@pytest.mark.parametrize("arguments", [{"objective": "absolute"}, {"tol": 1e-7}])
def test_admm_remains_default_elsewhere(arguments):
    assert solve_relaxation(AFFINITIES["binary"], **arguments).solver == "admm"


@pytest.mark.parametrize("objective", Objective)
def test_value_from_factor_is_that_of_feasible_point(objective):
    problem = Problem(RELAXATIONS["psd-max-norm"], objective, affinity=AFFINITIES["fractional"])
    factor = np.random.default_rng(0).standard_normal((13, 2))
    clipped_factor = factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1)
    value = compute_feasible_value(problem, Point(factor @ factor.T, factor=factor))
    assert value == pytest.approx(problem.evaluate_matrix(clipped_factor @ clipped_factor.T))


@pytest.mark.parametrize("factor", [np.ones((1, 2)), np.ones(13), np.full((13, 2), np.nan)])
def test_unusable_factor_is_ignored(factor):
    affinity, matrix = AFFINITIES["fractional"], np.full((13, 13), 0.25)
    problem = Problem(RELAXATIONS["psd-max-norm"], Objective.LINEAR, affinity=affinity)
    value = compute_feasible_value(problem, Point(matrix, factor=factor))
    assert value == pytest.approx(problem.evaluate_matrix(matrix))
