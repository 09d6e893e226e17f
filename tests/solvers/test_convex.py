"""The convex solvers agree with each other, with closed forms and with the paper's programs."""

from itertools import pairwise

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scs
from hypothesis import given, settings

import relaxbench
from relaxbench.solvers import SOLVERS
from relaxbench.testing.checks import Pair
from tests.small import (
    CONVEX,
    KINDS,
    build_random_instance,
    compute_optimum,
    draw_instances,
    list_pairwise_programs,
)
from tools import degenerate

pytestmark = pytest.mark.slow

BUILT_IN_PROGRAMS = [
    program for program in list_pairwise_programs() if program.relaxation.constraints is None
]
ADMM_AND_CLARABEL_PROGRAMS = [
    program
    for program in BUILT_IN_PROGRAMS
    if SOLVERS["admm"].takes(program) and SOLVERS["clarabel"].takes(program)
]


@pytest.mark.extended_cases("clarabel|scs")
@pytest.mark.parametrize("solver", ["scs", "clarabel", "admm"])
@pytest.mark.parametrize(
    ("cluster_size", "gamma", "expected_value"),
    [(8, "1/8", 20), (5, "1/5", 56 / 3), (9, "2/9", 68), (8, "1/4", 176 / 3)],
)
def test_max_norm_matches_known_optimum_on_lemma1(solver, cluster_size, gamma, expected_value):
    result = relaxbench.solve(
        f"lemma1:sizes=4x{cluster_size},gamma={gamma}",
        relaxation="max-norm",
        objective="absolute",
        solver=solver,
    )
    assert result.status == "solved"
    assert result.lower_bound <= expected_value <= result.value + 1e-8 <= expected_value * 1.00011
    assert result.exact == (expected_value == 20)


@pytest.mark.extended_cases("weighted")
@pytest.mark.parametrize(
    "program",
    ADMM_AND_CLARABEL_PROGRAMS,
    ids=lambda program: f"{program.relaxation.name}-{program.objective}-{program.mu}",
)
@pytest.mark.parametrize("kind", KINDS)
def test_admm_agrees_with_clarabel(program, kind):
    @settings(max_examples=4)
    @given(draw_instances([kind], max_nodes=10))
    def check_instance(instance):
        admm_result, clarabel_result = (
            Pair(program, solver).solve(instance) for solver in ("admm", "clarabel")
        )
        assert (admm_result.status, clarabel_result.status) == ("solved", "solved")
        assert (
            max(admm_result.lower_bound, clarabel_result.lower_bound)
            <= min(admm_result.value, clarabel_result.value) + 1e-8
        )

    check_instance()


@pytest.mark.parametrize("objective", ["absolute", "linear"])
@settings(max_examples=12)
@given(draw_instances())
def test_bounds_respect_set_inclusions_and_optimum(objective, instance):
    relaxation_names = [*CONVEX, "completely-positive", "triangle-lp", "triangle-sdp"]
    results = {
        name: relaxbench.solve(instance, relaxation=name, objective=objective)
        for name in relaxation_names
    }
    inclusion_chains = (
        ["trace-norm", "max-norm", "psd-max-norm", "doubly-nonnegative", "completely-positive"],
        ["trace-norm", "trace-norm-box", "doubly-nonnegative", "triangle-sdp"],
        ["triangle-lp", "triangle-sdp"],
    )
    for outer_name, inner_name in (pair for chain in inclusion_chains for pair in pairwise(chain)):
        assert results[outer_name].lower_bound <= results[inner_name].value + 1e-8
    assert (
        max(result.lower_bound for result in results.values())
        <= compute_optimum(instance.affinity) + 1e-12
    )


@pytest.mark.parametrize("mu", [None, 0.2])
def test_norm_balls_match_paper_formulation(mu):
    """The reference uses the 2n x 2n cone and `cp.normNuc`, without assuming symmetry."""
    affinity = relaxbench.load("planted:sizes=4+3,noise=0.3,fractional=true").affinity
    n, block, radius = len(affinity), cp.Variable((14, 14), PSD=True), cp.Variable()
    matrix = block[:n, n:]
    for name, norm_constraint in (
        ("max-norm", cp.diag(block) <= radius),
        ("trace-norm", cp.normNuc(matrix) <= n * radius),
    ):
        loss = cp.sum(cp.abs(affinity - matrix))
        objective, radius_constraints = (
            (loss, [radius <= 1]) if mu is None else ((1 - mu) / n**2 * loss + mu * radius, [])
        )
        expected = cp.Problem(cp.Minimize(objective), [norm_constraint, *radius_constraints]).solve(
            "CLARABEL"
        )
        result = relaxbench.solve(affinity, relaxation=name, objective="absolute", mu=mu, tol=1e-6)
        assert result.value == pytest.approx(expected, rel=1e-5)


def test_linear_trace_norm_matches_closed_form():
    affinity = relaxbench.load("planted:noise=0.2").affinity
    expected = affinity.sum() - len(affinity) * np.linalg.norm(1 - 2 * affinity, 2)
    assert relaxbench.solve(affinity, relaxation="trace-norm", tol=1e-7).value == pytest.approx(
        expected
    )


def test_scs_reduces_eps_until_gap_is_within_tol():
    spec = "planted:noise=0.3"
    loose_result, tight_result = (
        relaxbench.solve(spec, solver="scs", tol=tol, options={"eps": 0.1}) for tol in (0.5, 1e-6)
    )
    assert loose_result.gap > 1e-6 >= tight_result.gap
    assert loose_result.iterations < tight_result.iterations
    assert 0 < tight_result.setup_seconds < tight_result.seconds


@pytest.mark.parametrize("relaxation", ["doubly-nonnegative", "max-norm", "star-sdp"])
@pytest.mark.parametrize(
    "limit", [{"time_limit": 1e-5}, {"options": {"iterations": 3}}], ids=["time", "iterations"]
)
def test_admm_returns_valid_bound_and_point_at_limit(relaxation, limit):
    spec = "planted:sizes=3x15,noise=0.3"
    limited_result, unlimited_result = (
        relaxbench.solve(spec, relaxation=relaxation, **limits) for limits in (limit, {})
    )
    assert limited_result.status == ("time-limit" if "time_limit" in limit else "uncertified")
    assert limited_result.lower_bound <= unlimited_result.value
    assert limited_result.value >= unlimited_result.lower_bound
    assert (
        relaxbench.check(spec, limited_result.certificate).lower_bound == limited_result.lower_bound
    )


@pytest.mark.extended
def test_admm_recovers_large_planted_clustering():
    result = relaxbench.solve("planted:sizes=6x200,noise=0.25")
    assert (result.status, result.solver, result.exact) == ("solved", "admm", True)


def test_clarabel_skips_problem_above_max_n():
    result = relaxbench.solve("planted:sizes=100", solver="clarabel")
    assert result.status == "skipped"
    assert "max_n=100" in result.reason


def test_scs_iteration_limit_covers_all_attempts():
    options = {"iterations": 260, "eps": 0.1}
    result = relaxbench.solve("digits:n=30", solver="scs", tol=1e-9, options=options)
    assert (result.status, result.iterations) == ("uncertified", 260)


def test_scs_reuses_workspace_and_warm_starts(monkeypatch):
    workspaces, iteration_counts = [], []

    class RecordingSCS(scs.SCS):
        def __init__(self, *arguments, **settings):
            super().__init__(*arguments, **settings)
            workspaces.append(self)

        def solve(self, **keywords):
            result = super().solve(**keywords)
            iteration_counts.append(result["info"]["iter"])
            return result

    monkeypatch.setattr(scs, "SCS", RecordingSCS)
    result = relaxbench.solve("planted:noise=0.3", solver="scs", tol=1e-6, options={"eps": 0.1})
    assert (result.status, len(workspaces)) == ("solved", 1)
    assert len(iteration_counts) > 5
    # Only a warm start can reach a tighter tolerance in fewer iterations.
    assert any(
        next_count < previous_count for previous_count, next_count in pairwise(iteration_counts)
    )


def test_clarabel_point_is_certified_after_insufficient_progress(monkeypatch):
    create_settings = clarabel.DefaultSettings

    def create_stalling_settings():
        settings = create_settings()
        settings.min_terminate_step_length = 0.999  # above Clarabel's longest step
        return settings

    spec = "planted:sizes=4+3+3,noise=0.3"
    reference = relaxbench.solve(spec, solver="clarabel")
    monkeypatch.setattr(clarabel, "DefaultSettings", create_stalling_settings)
    stalled_result = relaxbench.solve(spec, solver="clarabel")
    assert stalled_result.status == "uncertified", stalled_result.reason
    assert stalled_result.lower_bound <= reference.value <= stalled_result.value


def test_scs_bound_matches_reference_on_cplib_workers(data_directory):
    instance = relaxbench.load(data_directory / "cplib" / "workers.txt")
    result = relaxbench.solve(instance, solver="scs")
    assert result.score_bound == pytest.approx(978.1, abs=0.1)
    assert relaxbench.check(instance, result.certificate).lower_bound == result.lower_bound


@pytest.mark.parametrize("objective", ["linear", "absolute"])
@pytest.mark.parametrize("relaxation", ["max-norm", "psd-max-norm", "doubly-nonnegative"])
@pytest.mark.parametrize("kind", ["binary", "fractional"])
def test_admm_matches_clarabel_with_duplicate_nodes(kind, relaxation, objective):
    source_rows = np.random.default_rng(1).integers(7, size=18)
    affinity = build_random_instance(kind, 7, 3).affinity[np.ix_(source_rows, source_rows)]
    program = {"relaxation": relaxation, "objective": objective}
    result = relaxbench.solve(affinity, **program, solver="admm")
    reference = relaxbench.solve(affinity, **program, solver="clarabel", tol=1e-6)
    assert result.status == "solved"
    assert result.value == pytest.approx(reference.value, rel=1.1e-4)
    assert relaxbench.check(affinity, result.certificate).lower_bound == result.lower_bound


@pytest.mark.parametrize("coupled_count", [0, 9])
def test_presolve_removes_isolated_cliques(coupled_count):
    rng = np.random.default_rng(2)
    groups = np.repeat(np.arange(5), [4, 1, 3, 2, coupled_count])
    noise = np.triu(0.5 * rng.random((len(groups),) * 2), 1)
    affinity = np.abs(np.equal.outer(groups, groups) - noise - noise.T)
    affinity[10:, 10:] = build_random_instance("binary", 9, 3).affinity[
        :coupled_count, :coupled_count
    ]
    order = rng.permutation(len(affinity))
    affinity = affinity[np.ix_(order, order)]
    result = relaxbench.solve(affinity, solver="admm")
    reference = relaxbench.solve(affinity, solver="clarabel", tol=1e-6)
    assert result.status == "solved" and (result.iterations > 0) == (coupled_count > 0)
    assert result.value == pytest.approx(reference.value, rel=1e-4)
    assert relaxbench.check(affinity, result.certificate).lower_bound == result.lower_bound


@pytest.mark.parametrize(
    ("digits", "max_iterations"), [(15, 0), (7, 2000)], ids=["PSD", "nearly PSD"]
)
def test_admm_stops_early_on_feasible_affinity(digits, max_iterations):
    factor = np.random.default_rng(0).random((20, 4))
    factor /= np.linalg.norm(factor, axis=1)[:, None]
    affinity = np.round(factor @ factor.T, digits)
    result = relaxbench.solve(affinity, relaxation="max-norm", objective="absolute")
    assert (result.status, result.lower_bound) == ("solved", pytest.approx(0))
    assert result.iterations <= max_iterations


@pytest.mark.parametrize(
    "seed",
    [100208, 100799, 103726, 119],
    ids=["cycling cuts", "slow low-rank factor", "diverging multipliers", "zero gradient"],
)
def test_degenerate_problem_is_solved_within_iteration_limit(seed):
    result = degenerate.solve_random_problem(seed)[1]
    assert result.status == "solved"
    assert result.iterations < 10_000
