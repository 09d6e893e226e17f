"""Your solvers and relaxations. The tests and benchmarks cover every entry registered here."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from relaxbench.plugins import (
    Dual,
    Option,
    Problem,
    Program,
    Relaxation,
    Settings,
    Solution,
    Solver,
    register,
)

# Certifying a solution costs more than a step, so the intervals between solutions grow.
FIRST_YIELD_ITERATION, INTERVAL_GROWTH = 10, 1.25


def solve_factored(problem: Problem, settings: Settings) -> Iterator[Solution]:
    """Yield solutions of `problem` from gradient steps with the momentum in `settings`.

    The program is min <C, K> over K = RRᵀ with unit rows, where C = 1 - 2A for the affinity A.
    """
    C = 1 - 2 * problem.affinity
    rank = int(np.sqrt(2 * problem.n)) + 1  # an optimum of at most this rank exists
    R = previous_R = np.random.default_rng(settings.seed).standard_normal((problem.n, rank))
    step_size, next_yield_iteration = 0.5 / np.linalg.norm(C, 2), FIRST_YIELD_ITERATION
    for iteration in range(1, settings.options["iterations"] + 1):
        momentum = settings.options["momentum"] * (R - previous_R)
        R, previous_R = R - step_size * C @ R + momentum, R
        R /= np.linalg.norm(R, axis=1, keepdims=True)
        if iteration >= next_yield_iteration:
            K, next_yield_iteration = R @ R.T, INTERVAL_GROWTH * iteration
            multiplier = C - np.diag((C * K).sum(axis=1))  # PSD at the optimum
            yield Solution(K, dual=Dual(multiplier), iterations=iteration)


def is_supported(program: Program) -> bool:
    return program.relaxation.name == "psd-max-norm" and program.objective == "linear"


options = {
    "momentum": Option(float, 0.9, minimum=0, maximum=1),
    "iterations": Option(int, 100_000, minimum=FIRST_YIELD_ITERATION),
}
register(Solver("mixing", "gradient steps on unit rows", solve_factored, is_supported, options))


def build_constraints(K: cp.Expression) -> list[cp.Constraint]:
    """Return K ⪰ 0, K ≥ 0, diag(K) = 1 and K[i, i+1] + K[i+1, i+2] - K[i, i+2] ≤ 1 for each i."""
    i = np.arange(K.shape[0] - 2)
    triangles = [K[i, i + 1] + K[i + 1, i + 2] - K[i, i + 2] <= 1] if len(i) else []
    return [K >> 0, K >= 0, cp.diag(K) == 1, *triangles]


register(Relaxation("banded", "semidefinite, with a few triangles", constraints=build_constraints))
