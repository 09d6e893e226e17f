"""Baselines that run a third-party library on the sparse graph: igraph's Leiden, and an ILP.

Leiden's constant Potts model gains an edge's weight and loses the resolution for each pair within a
cluster. That is the objective here, if the resolution is the repulsion of an unlisted pair. Under
modularity it is weighted by the degrees. Traag, Waltman and van Eck (2019), "From Louvain to
Leiden: guaranteeing well-connected communities".

The ILP is the standard exact method for multicut. HiGHS solves the linear program until no cycle
inequality is violated, and then the integer program likewise. It works in floating point, and so
gives no certificate. Chopra and Rao (1993), "The partition problem".
"""

import random
import time
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import numpy as np

from relaxbench.clock import Clock
from relaxbench.errors import SolverError, format_missing_extra
from relaxbench.heuristics.sparse_search import round_edge_values
from relaxbench.model.arrays import Integers, Labels, Matrix, Vector
from relaxbench.model.clustering import find_connected_components
from relaxbench.model.graph import Graph
from relaxbench.options import Option
from relaxbench.relaxations.highs_interface import create_highs, run_highs
from relaxbench.rounding.rounding import Rounding

_MAX_STALLED_ITERATIONS = 5  # consecutive Leiden iterations without a gain, before a restart
_TOLERANCE = 1e-5
# The offset favours paths with few edges. SciPy would treat a length of 0 as a missing edge.
_EDGE_LENGTH_OFFSET = 1e-8
_DISTANCES_PER_BATCH = 2**23
_MAX_PAIRS = 2**22


def run_leiden(graph: Graph, rng: np.random.Generator, seconds: float, beta: float) -> Labels:
    """Run Leiden on `graph`, with restarts for `seconds`. Return the labels of minimum cost.

    `beta` is igraph's randomness parameter for the refinement step.
    """
    import igraph

    deadline = time.perf_counter() + seconds
    igraph_graph = igraph.Graph(graph.n, np.column_stack([graph.first, graph.second]))
    leiden_arguments = {
        "weights": (graph.weights - graph.unlisted_weights).tolist(),
        "node_weights": None if graph.sizes is None else graph.sizes.tolist(),
        "resolution": -graph.background,
        "beta": beta,
    }
    best_labels, best_cost = np.arange(graph.n), np.inf
    igraph.set_random_number_generator(random.Random(int(rng.integers(2**63))))
    try:
        while best_cost == np.inf or time.perf_counter() < deadline:
            labels, cost, stalled_iterations = None, np.inf, 0
            while stalled_iterations < _MAX_STALLED_ITERATIONS and not (
                seconds and cost < np.inf and time.perf_counter() > deadline
            ):
                partition = igraph_graph.community_leiden(
                    **leiden_arguments, n_iterations=1, initial_membership=labels
                )
                labels, previous_cost = partition.membership, cost
                cost = graph.compute_cost(np.array(labels))
                stalled_iterations = 0 if cost < previous_cost else stalled_iterations + 1
                if cost < best_cost:
                    best_labels, best_cost = np.array(labels), cost
    finally:
        igraph.set_random_number_generator(random)
    return best_labels


def _round_by_leiden(
    matrix: Matrix, affinity: Matrix, rng: np.random.Generator, seconds: float, beta: float
) -> Labels:
    """Return `run_leiden` on the weights 2·`matrix` − 1."""
    return run_leiden(Graph.from_matrix(2 * matrix - 1), rng, seconds, beta)


LEIDEN = Rounding(
    "leiden",
    "igraph's Leiden algorithm, restarted for a given time",
    _round_by_leiden,
    {
        "seconds": Option(float, 0.0, minimum=0, maximum=1e9),
        "beta": Option(float, 0.01, minimum=1e-9, maximum=1e9),
    },
    ("igraph",),
    on_graph=run_leiden,
    unavailable=lambda: None if find_spec("igraph") else format_missing_extra("igraph", "igraph"),
)


def solve_multicut_ilp(graph: Graph, rng: np.random.Generator, seconds: float) -> Labels:
    """Return an optimal clustering of `graph`, or the best rounding found within `seconds`."""
    clock, graph = Clock(seconds), _build_complete_graph(graph)
    edge_count, highs = len(graph.weights), create_highs()
    columns = np.arange(edge_count, dtype=np.int32)
    highs.setOptionValue("mip_rel_gap", 1e-9)
    highs.addVars(edge_count, np.zeros(edge_count), np.ones(edge_count))
    highs.changeColsCost(edge_count, columns, -graph.weights / graph.typical_weight)
    edge_values, is_integral = (graph.weights > 0).astype(float), False
    best_labels = min(
        np.arange(graph.n), round_edge_values(graph, edge_values), key=graph.compute_cost
    )
    while clock.remaining > 0:
        if cycles := list(_separate_cycles(graph, edge_values, clock)):
            _add_cycle_cuts(highs, cycles)
        elif is_integral or np.minimum(edge_values, 1 - edge_values).max(initial=0) < _TOLERANCE:
            break
        else:
            highs.changeColsIntegrality(edge_count, columns, np.ones(edge_count, np.uint8))
            is_integral = True
        run_highs(highs, clock.remaining, is_mip=is_integral)
        if (solution := highs.getSolution()).value_valid:
            edge_values = np.clip(solution.col_value, 0, 1)
            best_labels = min(
                best_labels, round_edge_values(graph, edge_values), key=graph.compute_cost
            )
    return best_labels


def _separate_cycles(graph: Graph, edge_values: Vector, clock: Clock) -> Iterator[Integers]:
    """Yield the cycle inequalities of `graph` that `edge_values` violates, until `clock` expires.

    A cycle lists the edges of a shortest attracting path, and then the closing repelling edge.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    is_path_edge = (graph.weights > 0) & (edge_values > _TOLERANCE)
    endpoints = graph.first[is_path_edge], graph.second[is_path_edge]
    lengths = csr_array(
        (1 - edge_values[is_path_edge] + _EDGE_LENGTH_OFFSET, endpoints), (graph.n, graph.n)
    )
    is_connected = graph.mark_joined_edges(
        find_connected_components(graph.n, np.column_stack(endpoints))
    )
    candidate_edges = np.flatnonzero(
        (graph.weights <= 0) & (edge_values < 1 - _TOLERANCE) & is_connected
    )
    batch_size, edge_keys = max(_DISTANCES_PER_BATCH // graph.n, 1), graph.edge_keys
    for edges in np.split(candidate_edges, range(batch_size, len(candidate_edges), batch_size)):
        if not (len(edges) and clock.remaining):
            return
        sources, rows = np.unique(graph.first[edges], return_inverse=True)
        distances, predecessors = dijkstra(
            lengths, False, sources, return_predecessors=True, limit=1
        )
        is_violated = distances[rows, graph.second[edges]] < 1 - edge_values[edges] - _TOLERANCE
        for row, edge in zip(rows[is_violated], edges[is_violated], strict=True):
            path = [int(graph.second[edge])]
            while path[-1] != sources[row]:
                path.append(int(predecessors[row, path[-1]]))
            path_keys = [min(pair) * graph.n + max(pair) for pair in pairwise(path)]
            yield np.append(np.searchsorted(edge_keys, path_keys), edge)


def _add_cycle_cuts(highs: Any, cycles: list[Integers]) -> None:
    """Add the inequality of each of `cycles` to the model in `highs`."""
    cycle_lengths, edges = np.array(list(map(len, cycles))), np.concatenate(cycles).astype(np.int32)
    row_ends, signs = cycle_lengths.cumsum(), np.ones(len(edges))
    signs[row_ends - 1] = -1
    row_bounds = np.full(len(cycle_lengths), -np.inf), cycle_lengths - 2.0
    highs.addRows(
        len(cycle_lengths),
        *row_bounds,
        len(edges),
        (row_ends - cycle_lengths).astype(np.int32),
        edges,
        signs,
    )


def _build_complete_graph(graph: Graph) -> Graph:
    """Return `graph` with an edge for every pair, unless its unlisted pairs have weight 0."""
    if not graph.background:
        return graph
    if (pair_count := graph.n * (graph.n - 1) // 2) > _MAX_PAIRS:
        raise SolverError(
            f"ilp requires a variable for each of {pair_count:,} pairs, but its limit is "
            f"{_MAX_PAIRS:,}; use leiden or cluster"
        )
    sources, targets = (endpoints.astype(np.int32) for endpoints in np.triu_indices(graph.n, 1))
    edges = graph.find_edges(sources.astype(np.int64) * graph.n + targets)
    weights = np.where(
        edges < 0,
        graph.compute_unlisted_weights(sources, targets),
        np.append(graph.weights, 0)[edges],
    )
    return Graph(graph.n, sources, targets, weights, 0.0)


def _round_by_ilp(
    matrix: Matrix, affinity: Matrix, rng: np.random.Generator, seconds: float
) -> Labels:
    """Return `solve_multicut_ilp` on the weights 2·`matrix` − 1."""
    return solve_multicut_ilp(Graph.from_matrix(2 * matrix - 1), rng, seconds)


ILP = Rounding(
    "ilp",
    "HiGHS's integer program with cycle inequalities, for a given time",
    _round_by_ilp,
    {"seconds": Option(float, 10.0, minimum=0, maximum=1e9)},
    ("highspy",),
    on_graph=solve_multicut_ilp,
)
