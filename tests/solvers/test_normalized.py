"""The normalized relaxations, against a direct cvxpy model and against enumeration."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

import relaxbench
from relaxbench.model.ratio_problem import RatioProblem
from relaxbench.model.solution import Point
from relaxbench.pipeline.relax import RelaxationMethod
from relaxbench.plugins import Dual, Relaxation, Solution, Solver, check_solver, register
from relaxbench.prover.ratio import compute_feasible_ratio_value
from tests import ratios

pytestmark = pytest.mark.slow

KINDS = ["k-means", "ratio-cut", "normalized-cut"]


def build_data_costs_and_masses(kind, seed=0):
    rng = np.random.default_rng(seed)
    data = (
        rng.standard_normal((8, 4))
        if kind == "k-means"
        else ratios.generate_data(kind, 8, "random", rng)
    )
    if kind == "k-means":
        return data, ((data[:, None] - data) ** 2).sum(axis=2) / 2, np.ones(8)
    degrees = data.sum(axis=1)
    return data, np.diag(degrees) - data, degrees if kind == "normalized-cut" else np.ones(8)


def build_peng_wei_constraints(matrix, clusters, masses):
    return [matrix >> 0, matrix >= 0, matrix @ masses == 1, masses @ cp.diag(matrix) == clusters]


def compute_optimum(relaxation_name, costs, masses, cluster_count):
    if relaxation_name == "ky-fan":
        orthonormal_basis = np.linalg.qr(np.column_stack([np.sqrt(masses), np.eye(len(masses))]))[0]
        rotated_costs = (
            orthonormal_basis.T @ (costs / np.sqrt(np.outer(masses, masses))) @ orthonormal_basis
        )
        return (
            rotated_costs[0, 0]
            + np.linalg.eigvalsh(rotated_costs[1:, 1:])[: cluster_count - 1].sum()
        )
    matrix = cp.Variable(costs.shape, symmetric=True)
    return cp.Problem(
        cp.Minimize(cp.trace(costs @ matrix)),
        build_peng_wei_constraints(matrix, cluster_count, masses),
    ).solve("CLARABEL")


@pytest.mark.parametrize("solver", ["admm", "scs", "clarabel"])
@pytest.mark.parametrize("name", ["ky-fan", "peng-wei"])
@pytest.mark.parametrize("kind", KINDS)
def test_value_and_bound_enclose_optimum(kind, name, solver):
    data, costs, masses = build_data_costs_and_masses(kind)
    instance = ratios.load_instance(kind, data, 3)
    result = relaxbench.solve(instance, relaxation=name, solver=solver)
    expected = compute_optimum(name, costs, masses, 3)
    assert result.status == "solved"
    assert result.lower_bound - 1e-7 <= expected <= result.value + 1e-7
    assert relaxbench.check(instance, result.certificate).bounded == "relaxation"


@pytest.mark.parametrize("kind", KINDS)
def test_bound_with_cuts_is_tighter_and_valid(kind):
    data, costs, masses = build_data_costs_and_masses(kind)
    result = relaxbench.solve(ratios.load_instance(kind, data, 3), relaxation="peng-wei-cuts")
    best_cost = min(
        ratios.compute_cost(kind, data, labels) for labels in ratios.list_feasible_clusterings(8, 3)
    )
    assert compute_optimum("peng-wei", costs, masses, 3) * 1.001 < result.lower_bound <= best_cost


@pytest.mark.parametrize("kind", KINDS)
def test_repaired_value_is_never_below_optimum(kind):
    data, costs, masses = build_data_costs_and_masses(kind)
    instance, rng = ratios.load_instance(kind, data, 3), np.random.default_rng(0)
    problem: RatioProblem = RelaxationMethod.from_names("peng-wei").build_problem(instance)
    matrix, expected = (
        relaxbench.solve(instance).matrix,
        compute_optimum("peng-wei", costs, masses, 3),
    )
    for perturbation_size in np.geomspace(1e-5, 10, 40):
        perturbed_matrix = matrix - perturbation_size * (
            costs / np.abs(costs).max() + rng.random() * rng.standard_normal((8, 8))
        )
        assert compute_feasible_ratio_value(problem, Point(perturbed_matrix)) >= expected - 1e-7


def test_recovery_is_measured_against_planted_matrix():
    result = relaxbench.solve("balls:size=10,separation=5")
    assert (result.relaxation, result.exact, result.truth_optimal) == ("peng-wei", True, True)
    spectral_result = relaxbench.solve("balls:size=10,separation=5", relaxation="ky-fan")
    expected = np.kron(np.eye(3), np.full((10, 10), 0.1))
    assert (
        spectral_result.exact,
        spectral_result.exact_rounded,
        spectral_result.truth_optimal,
    ) == (False, True, False)
    assert spectral_result.l1_error == pytest.approx(
        np.abs(spectral_result.matrix - expected).sum()
    )


def test_clustering_l1_error_matches_dense_formula():
    instance = relaxbench.load("balls:size=6,separation=0.5")
    result = relaxbench.cluster(instance)
    expected = np.kron(np.eye(3), np.full((6, 6), 1 / 6))
    assert result.l1_error == pytest.approx(np.abs(result.matrix - expected).sum())


@pytest.mark.parametrize(
    ("source", "relaxation_name", "suggested_relaxation"),
    [("balls", "max-norm", "peng-wei"), ("lemma1", "peng-wei", "doubly-nonnegative")],
)
def test_incompatible_relaxation_is_rejected_with_suggestion(
    cli, source, relaxation_name, suggested_relaxation
):
    for arguments in (["solve"], ["export", "--out", "program.dat-s"]):
        command_result = cli(*arguments, source, "--relaxation", relaxation_name)
        assert (
            command_result.status,
            command_result.err.count("\n"),
            suggested_relaxation in command_result.err,
        ) == (2, 1, True)


@pytest.mark.parametrize("kind", KINDS)
def test_custom_relaxation_is_certified(kind, tmp_path):
    register(Relaxation("custom", "", constraints=build_peng_wei_constraints, normalized=True))
    data, costs, masses = build_data_costs_and_masses(kind)
    scale = 1e6 if kind == "k-means" else 1
    instance = ratios.load_instance(kind, scale * data, 3)
    result = relaxbench.solve(instance, relaxation="custom", solver="clarabel")
    relaxbench.save_certificate(result.certificate, tmp_path / "proof.zip")
    check_result = relaxbench.check(instance, tmp_path / "proof.zip")
    assert (result.status, check_result.bounds_clusterings) == ("solved", False)
    assert check_result.lower_bound == pytest.approx(
        scale**2 * compute_optimum("peng-wei", costs, masses, 3), rel=1e-4
    )


def test_unit_mass_relaxation_conforms_and_rejects_other_masses(cli):
    def build_unit_mass_constraints(matrix, clusters):
        return build_peng_wei_constraints(matrix, clusters, np.ones(matrix.shape[0]))

    def build_invalid_constraints(matrix, clusters):
        return build_unit_mass_constraints(matrix, clusters) + [
            matrix[u, v] <= 0.4 for u, v in combinations(range(matrix.shape[0]), 2)
        ]

    register(Relaxation("plain", "", constraints=build_unit_mass_constraints, normalized=True))
    register(Relaxation("too-tight", "", constraints=build_invalid_constraints, normalized=True))
    assert "holds all 1,155" in cli("conform", "plain").out
    assert "excludes the clustering {0, 1} of 2" in cli("conform", "too-tight").out
    with pytest.raises(relaxbench.InputError, match="masses"):
        relaxbench.solve(
            ratios.load_instance("normalized-cut", build_data_costs_and_masses("ratio-cut")[0], 2),
            relaxation="plain",
        )


def test_normalized_relaxation_requires_solver_flag():
    def solve_spectral_relaxation(problem, settings):
        sqrt_masses = np.sqrt(problem.masses)
        basis = np.linalg.qr(np.column_stack([sqrt_masses, np.eye(problem.n)]))[0]
        projected_costs = (
            basis[:, 1:].T @ (problem.costs / np.outer(sqrt_masses, sqrt_masses)) @ basis[:, 1:]
        )
        eigenvectors = basis[:, 1:] @ np.linalg.eigh(projected_costs)[1][:, : problem.clusters - 1]
        factor = np.column_stack([basis[:, 0], eigenvectors]) / sqrt_masses[:, None]
        return Solution(factor @ factor.T, dual=Dual(problem.costs))

    def is_supported(program):
        return program.relaxation.name == "ky-fan"

    register(Solver("pairwise-only", "", solve_spectral_relaxation, is_supported))
    register(Solver("with-flag", "", solve_spectral_relaxation, is_supported, normalized=True))
    assert (check_solver("pairwise-only"), check_solver("with-flag")) == (
        ["pairwise-only supports no registered program"],
        [],
    )


@pytest.mark.extended
def test_suite_ranks_relaxations_and_runs_scikit_learn(tmp_path):
    from sklearn.cluster import KMeans

    register(Relaxation("custom", "", constraints=build_peng_wei_constraints, normalized=True))
    np.savetxt(
        tmp_path / "points.csv",
        points := build_data_costs_and_masses("k-means")[0] / 1000,
        delimiter=",",
    )
    (tmp_path / "known.csv").write_text("file,clusters,best_known\npoints.csv,2,1\npoints.csv,3,2")
    instance_spec = {"files": tmp_path / "points.csv", "kind": "k-means", "clusters": [2, 3]}
    methods = [
        {"relaxation": ["ky-fan", "custom", "peng-wei-cuts", "max-norm"]},
        {"rounding": ["k-means", "spectral", "local-search", "pivot"]},
        {"cluster": True, "gap": 1e-3},
    ]
    suite = {
        "instances": [instance_spec],
        "methods": methods,
        "known_values": tmp_path / "known.csv",
    }
    rows = relaxbench.run(suite, out=tmp_path / "out")
    skipped_rows = rows[rows.status == "skipped"]
    assert set(skipped_rows.relaxation.fillna(skipped_rows.rounding)) == {"max-norm", "pivot"}
    assert "failed" not in set(rows.status)
    report_text = (tmp_path / "out" / "report.md").read_text("utf-8")
    assert "Tightest relaxation: peng-wei-cuts" in report_text
    assert "of the 2 that have one" in report_text
    best_cost = rows[rows.cluster & (rows.clusters == 3)].score.item()
    assert best_cost == pytest.approx(KMeans(3, n_init=50, random_state=0).fit(points).inertia_)
