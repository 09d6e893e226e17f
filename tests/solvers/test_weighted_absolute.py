"""The weighted absolute objective on fractional and partly observed data."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import relaxbench
from relaxbench.model.relaxation import Box
from relaxbench.solvers import SOLVERS
from relaxbench.testing import pairs

PARTLY_OBSERVED = "sbm:sizes=3x10,p=1,q=0,observed=0.5"
FRACTIONAL = "planted:sizes=3x10,noise=0.3,fractional=true"
UNEQUAL_SIZES = "planted:sizes=14+10+6,d_max=0.3,fractional=true"
NOISY = "planted:sizes=5+4+3,noise=0.45,fractional=true,seed=1"
UNBOXED_PAIRS = [
    pair
    for pair in pairs()
    if pair.program.objective == "weighted-absolute" and pair.program.relaxation.box is not Box.UNIT
]
# The paper's methods have no bound. In this many iterations they come within 5% of the optimum.
LOCAL_SOLVER_ITERATIONS = {
    "factorization": 2000,
    "loss-function": 2000,
    "dual-decomposition": 20000,
}


@pytest.mark.parametrize(
    ("spec", "relaxation", "absolute", "weighted", "true_cost"),
    [
        (PARTLY_OBSERVED, "trace-norm", 111.5, 208, 208),
        (PARTLY_OBSERVED, "max-norm", 114.8, 208, 208),
        (FRACTIONAL, "trace-norm", 49.9, 278.4, 278.4),
        (FRACTIONAL, "max-norm", 51.4, 278.4, 278.4),
        (UNEQUAL_SIZES, "trace-norm", 140.1, 239.5, 239.7),
        (UNEQUAL_SIZES, "max-norm", 143.6, 239.7, 239.7),
    ],
)
def test_norm_balls_are_tighter_than_with_absolute(spec, relaxation, absolute, weighted, true_cost):
    instance = relaxbench.load(spec)
    for objective, expected in (("absolute", absolute), ("weighted-absolute", weighted)):
        result = relaxbench.solve(instance, relaxation=relaxation, objective=objective)
        assert result.status == "solved"
        assert result.value == pytest.approx(expected, abs=0.06)
    assert result.disagreement == pytest.approx(true_cost, abs=0.05)
    is_recovered = np.array_equal(result.matrix, instance.truth[:, None] == instance.truth)
    assert is_recovered == (weighted == true_cost)
    assert relaxbench.check(instance, result.certificate).lower_bound == result.lower_bound


@cache
def build_noisy_affinity():
    """Return a fractional A in which about a quarter of the pairs are unobserved."""
    is_unobserved = np.triu(np.random.default_rng(0).random((12, 12)) < 0.25, 1)
    return np.where(is_unobserved | is_unobserved.T, 0.5, relaxbench.load(NOISY).affinity)


@cache
def compute_reference_value(relaxation, mu):
    """Return the optimum and the offset, from the formula in a cvxpy model of its own."""
    A = build_noisy_affinity()
    n, offset = len(A), np.minimum(A, 1 - A).sum()
    block = cp.Variable((2 * n, 2 * n), PSD=True)
    K = block[:n, :n] if relaxation == "psd-max-norm" else block[:n, n:]
    norm = cp.trace(block) / (2 * n) if relaxation == "trace-norm" else cp.max(cp.diag(block))
    loss = offset + cp.sum(cp.multiply(np.abs(1 - 2 * A), cp.abs((A > 0.5) - K)))
    weight = 1 if mu is None else (1 - mu) / n**2
    model = cp.Problem(cp.Minimize(loss + (mu or 0) / weight * norm), [] if mu else [norm <= 1])
    optimum = model.solve("CLARABEL", tol_gap_rel=1e-7, tol_gap_abs=1e-7, tol_feas=1e-7)
    return weight * optimum, weight * offset


@pytest.mark.parametrize("pair", UNBOXED_PAIRS, ids=str)
def test_solver_matches_independent_model(benchmark, pair):
    if reason := SOLVERS[pair.solver].unavailable():
        pytest.skip(reason)
    program, instance = pair.program, relaxbench.load(build_noisy_affinity())
    benchmark.group = f"{program.relaxation.name}, {program.objective_label}, fractional data"
    iteration_count = LOCAL_SOLVER_ITERATIONS.get(pair.solver)
    options = {"iterations": iteration_count} if iteration_count else {}
    result = benchmark(pair.solve, instance, options=options)
    optimum, offset = compute_reference_value(program.relaxation.name, program.mu)
    relative_excess = (result.value - optimum) / (optimum - offset)
    assert -1e-5 <= relative_excess <= (0.05 if iteration_count else 1.1e-4)
    if not iteration_count:
        bound = relaxbench.check(instance, result.certificate).lower_bound
        assert result.status == "solved" and bound <= optimum + 1e-5 * (optimum - offset)
        # The offset is most of the value, and must not enter the denominator.
        assert offset > result.value / 2 or program.mu
        assert result.gap == pytest.approx((result.value - bound) / (result.value - offset))


@pytest.mark.parametrize(
    ("spec", "relaxation", "mu", "objective"),
    [
        ("planted:sizes=4+4,noise=0.25", "trace-norm", None, "absolute"),
        ("planted:sizes=4+4,noise=0.25", "max-norm", 0.1, "absolute"),
        *(
            (NOISY, relaxation, None, "linear")
            for relaxation in ("trace-norm-box", "doubly-nonnegative", "triangle-sdp", "k-sdp")
        ),
    ],
)
def test_value_equals_absolute_on_binary_data_and_linear_on_box(spec, relaxation, mu, objective):
    actual, expected = (
        relaxbench.solve(spec, relaxation=relaxation, objective=name, mu=mu)
        for name in ("weighted-absolute", objective)
    )
    assert actual.status == "solved"
    assert actual.value == pytest.approx(expected.value, rel=1e-4)
    assert actual.lower_bound == pytest.approx(expected.lower_bound, rel=1e-4)


@pytest.mark.parametrize("mu", [None, 0.1])
@pytest.mark.parametrize("relaxation", ["trace-norm", "max-norm"])
@pytest.mark.parametrize("n", [1, 4])
def test_instance_without_observed_pair_is_solved(n, relaxation, mu):
    affinity = (np.eye(n) + 1) / 2
    result = relaxbench.solve(affinity, relaxation=relaxation, objective="weighted-absolute", mu=mu)
    offset = n * (n - 1) / 2
    # The diagonal is either fitted at the norm 1, or left at 0.
    expected = offset if mu is None else (1 - mu) * offset / n**2 + min(mu, (1 - mu) / n)
    assert result.status == "solved" and result.value == pytest.approx(expected, rel=1e-4)


def test_small_weights_do_not_hide_gap():
    affinity = 0.5 + (build_noisy_affinity() - 0.5) / 1024
    np.fill_diagonal(affinity, 1)
    result = relaxbench.solve(affinity, relaxation="psd-max-norm", objective="weighted-absolute")
    optimum, offset = compute_reference_value("psd-max-norm", None)
    actual = result.value - np.minimum(affinity, 1 - affinity).sum()
    assert result.status == "solved"
    assert actual == pytest.approx((optimum - offset) / 1024, rel=1.1e-4)
