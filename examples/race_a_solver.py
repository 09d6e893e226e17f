"""Benchmark a custom solver against admm and SCS, to the same certified gap.

The solver yields a sequence of solutions. relaxbench certifies each, stops the solver, and
measures its time. The report in results/race has convergence curves and a performance profile.
"""

import numpy as np

import relaxbench
from relaxbench.plugins import Dual, Solution, Solver, register


def solve_by_mixing(problem, settings):
    """Yield solutions of `problem` from exact row updates, starting from `settings.seed`.

    The program is min <C, K> over K = RRᵀ with unit rows, where C = 1 - 2A for the affinity A.
    """
    C, n = 1 - 2 * problem.affinity, problem.n
    np.fill_diagonal(C, 0)
    R = np.random.default_rng(settings.seed).standard_normal((n, int(np.sqrt(2 * n)) + 1))
    for sweep in range(1, 10_000):
        for row in range(n):
            direction = -C[row] @ R
            R[row] = direction / np.linalg.norm(direction)
        if sweep % 10 == 0:
            K = R @ R.T
            # This multiplier is positive semidefinite at the optimum, and gives the bound.
            yield Solution(K, dual=Dual(C - np.diag((C * K).sum(axis=1))), iterations=sweep)


def is_supported(program):
    return program.relaxation.name == "psd-max-norm" and program.objective == "linear"


register(Solver("mixing", "exact steps on one row at a time", solve_by_mixing, is_supported))

suite = {
    "title": "The mixing method against admm and SCS",
    "seeds": 2,
    "trace": True,
    "time_limit": 10,
    "instances": [{"generator": "planted", "sizes": ["4x6", "4x12"], "noise": 0.3}],
    "methods": [{"relaxation": "psd-max-norm", "solver": ["mixing", "admm", "scs"]}],
}
rows = relaxbench.run(suite, out="results/race")

print(rows.groupby(["solver", "status"]).size())
print(rows.pivot_table("seconds", "n", "solver", aggfunc="median").round(3))
print("The report is results/race/report.html.")
