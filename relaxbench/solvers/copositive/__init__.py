"""The solver of `completely-positive`: a point by column generation, and a bound by a tree.

The dual requires a copositive M, which has <M, K> >= 0 for every completely positive K. `primal`
computes the point and its multipliers, `tree` proves copositivity, and `run` selects the matrices.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from relaxbench.heuristics.dense_search import DenseSearch
from relaxbench.model.problem import Problem, Program
from relaxbench.model.relaxation import Box, Spectral
from relaxbench.model.solution import Solution
from relaxbench.options import Option
from relaxbench.solvers.admm import ADMM
from relaxbench.solvers.copositive.run import CopositiveRun
from relaxbench.solvers.driver import run_solver_loop
from relaxbench.solvers.row_sweep import sweep_rows
from relaxbench.solvers.solver import Settings, Solver


def solve_problem(problem: Problem, settings: Settings) -> Iterator[Solution]:
    """Return an iterator of the solutions of `problem`, within the limits in `settings`."""
    return run_solver_loop(CopositiveRun(problem, settings), settings)


def _is_supported(program: Program) -> bool:
    relaxation = program.relaxation
    has_other_constraints = relaxation.cuts or relaxation.constraints is not None
    is_doubly_nonnegative = relaxation.spectral is Spectral.PSD and relaxation.box is Box.UNIT
    return relaxation.nonnegative_factor and is_doubly_nonnegative and not has_other_constraints


def _prepare_kernels(program: Program) -> None:
    ADMM.prepare(program)
    _compile_kernels()


@cache
def _compile_kernels() -> None:
    import scipy.optimize  # noqa: F401

    DenseSearch.from_affinity(np.eye(2), np.random.default_rng(0))
    sweep_rows(np.zeros((2, 2)), np.ones((2, 2)), 1.0, True, 1)


COPOSITIVE = Solver(
    "copositive",
    "column generation, with a tree that proves copositivity",
    solve_problem,
    _is_supported,
    {"effort": Option(float, 30.0, minimum=0)},
    prepare=_prepare_kernels,
    packages=("numba", "scipy"),
)
