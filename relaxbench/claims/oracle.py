"""Reference solvers for the optimal clustering: enumeration for small n, and an integer program."""

import numpy as np

from relaxbench.clock import Clock
from relaxbench.errors import SolverError
from relaxbench.model.arrays import Labels, Matrix
from relaxbench.model.clustering import enumerate_clusterings, find_dense_components
from relaxbench.model.objective import Objective
from relaxbench.model.problem import Problem
from relaxbench.relaxations.builtin import TRIANGLE_LP
from relaxbench.solvers.highs import CutProgram

_MAX_ENUMERATION_NODES = 10


def find_optimal_clustering(affinity: Matrix) -> Labels:
    """Return labels with the minimum disagreement with `affinity`."""
    is_small = len(affinity) <= _MAX_ENUMERATION_NODES
    return solve_by_enumeration(affinity) if is_small else solve_integer_program(affinity)


def solve_by_enumeration(affinity: Matrix) -> Labels:
    """Return optimal labels for `affinity`, by evaluating every clustering.

    The result is exact if sums of `affinity` have no rounding error, as for binary data.
    """
    clusterings = enumerate_clusterings(len(affinity))
    costs = np.zeros(len(clusterings))
    for u, v in zip(*np.triu_indices(len(affinity), 1), strict=True):
        costs += (clusterings[:, u] == clusterings[:, v]) * (1 - 2 * affinity[u, v])
    return clusterings[costs.argmin()].astype(int)


def solve_integer_program(affinity: Matrix, time_limit: float | None = None) -> Labels:
    """Return optimal labels for `affinity` from HiGHS, with lazy triangle inequalities.

    HiGHS works in floating point, so no verdict of proved or refuted depends on this result.
    Raises SolverError if the solve exceeds `time_limit` seconds.
    """
    clock = Clock(time_limit)
    program = CutProgram(
        Problem(TRIANGLE_LP, Objective.LINEAR, affinity=affinity), is_integral=True
    )
    while program.solve_model(clock):
        integer_solution = program.get_matrix().round()
        if not program.add_violated_cuts(
            integer_solution, integer_solution.size, 0.5, program.pivot_count
        ):
            return find_dense_components(integer_solution)
    raise SolverError(f"HiGHS stopped before solving the integer program (time_limit={time_limit})")
