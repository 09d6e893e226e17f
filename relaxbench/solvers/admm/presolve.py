"""Presolve and postsolve for the relaxations without cuts. There are two reductions.

Isolated cliques are removed from `doubly-nonnegative` with the linear objective. No pair attracts
between two components of the attracting pairs. Setting those entries to 0 keeps K doubly
nonnegative and costs nothing. A component in which no pair repels is then optimal as one cluster,
which the box alone proves.

Duplicate nodes are merged. If two rows of A are equal, their mutual affinity is 1. The program is
convex and symmetric in them, so some optimum gives them equal entries with every other node. The
remaining components of their vectors can be made equal too, which only moves their mutual entry
towards 1.
"""

from dataclasses import replace

import numpy as np

from relaxbench.model.arrays import Integers, Labels, Matrix
from relaxbench.model.clustering import (
    build_clustering_matrix,
    build_comembership_matrix,
    find_dense_components,
)
from relaxbench.model.problem import Problem
from relaxbench.model.relaxation import Box, Spectral
from relaxbench.model.solution import Dual, Point


def find_conflict_nodes(problem: Problem) -> tuple[Integers, Labels]:
    """Return the nodes of `problem` that need a solver, and optimal labels for the others."""
    relaxation, all_nodes = problem.relaxation, np.arange(problem.n)
    is_doubly_nonnegative = relaxation.spectral is Spectral.PSD and relaxation.box is Box.UNIT
    if not (is_doubly_nonnegative and problem.loss.is_linear):
        return all_nodes, all_nodes
    labels = find_dense_components(problem.affinity)
    has_conflict = ((problem.affinity < 0.5) & build_comembership_matrix(labels)).any(axis=1)
    return np.flatnonzero(np.isin(labels, labels[has_conflict])), labels


def restore_cliques(
    point: Point, dual: Dual, conflict_nodes: Integers, labels: Labels
) -> tuple[Point, Dual]:
    """Return `point` and `dual` extended from `conflict_nodes` to all nodes, using `labels`."""
    if len(conflict_nodes) == len(labels):
        return point, dual
    matrix, dual_matrix = build_clustering_matrix(labels), np.zeros((len(labels), len(labels)))
    block = np.ix_(conflict_nodes, conflict_nodes)
    matrix[block] = point.matrix
    if dual.matrix is not None:
        dual_matrix[block] = dual.matrix
    return Point(matrix), Dual(dual_matrix)


def merge_duplicate_nodes(problem: Problem) -> tuple[Problem, Integers]:
    """Return `problem` with one row per group of identical nodes, and each node's row in it.

    The trace ball and the penalised programs couple all rows, and are returned unchanged.
    """
    affinity, representatives = problem.affinity, np.arange(problem.n)
    if problem.mu or problem.relaxation.spectral is Spectral.TRACE_BALL:
        return problem, representatives
    first_node_by_hash: dict[int, int] = {}
    for node, row in enumerate(affinity):
        first_node = first_node_by_hash.setdefault(hash(row.tobytes()), node)
        if first_node != node and np.array_equal(row, affinity[first_node]):
            representatives[node] = first_node
    nodes, merged_rows, counts = np.unique(representatives, return_inverse=True, return_counts=True)
    if len(nodes) == problem.n:
        return problem, representatives
    merged_problem = replace(
        problem, affinity=affinity[np.ix_(nodes, nodes)], counts=counts.astype(float)
    )
    return merged_problem, merged_rows


def restore_duplicate_nodes(point: Point, dual: Dual, merged_rows: Integers) -> tuple[Point, Dual]:
    """Return `point` and `dual` expanded to all nodes. Node v has the row `merged_rows[v]`."""

    def expand_array(matrix: Matrix | None) -> Matrix | None:
        return None if matrix is None else matrix[np.ix_(*[merged_rows] * matrix.ndim)]

    if len(merged_rows) == len(point.matrix):
        return point, dual
    expanded_matrix = point.matrix[np.ix_(merged_rows, merged_rows)]
    expanded_dual = Dual(expand_array(dual.matrix), expand_array(dual.diagonal))
    return Point(expanded_matrix, expand_array(point.envelope)), expanded_dual
