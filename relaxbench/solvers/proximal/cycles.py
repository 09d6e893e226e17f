"""Cut separation for cycles: a path of attracting edges, and a repelling edge between its ends.

An attracting edge has the length 1 − x, and a repelling one x. A cycle with one repelling edge is
violated if it is shorter than 1. To find one through a seed edge, the graph is doubled: the states
2v and 2v + 1 are node v before and after the repelling edge. A search runs from both ends of the
seed until the two sides meet (`shortest_paths`).

With at most two clusters, a cycle may have any odd number of repelling edges. Each of them then
leads from one layer to the other.

Chopra and Rao (1993), "The partition problem". That one repelling edge per cycle suffices was shown
by Lange, Karrenbauer and Andres (2018), "Partial optimality and fast lower bounds for weighted
correlation clustering".
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaxbench.compiled import compiled, ensure_capacity
from relaxbench.model.arrays import Integers, Labels, Vector, draw_permutation
from relaxbench.model.cuts import Cycles
from relaxbench.model.graph import Adjacency, Graph
from relaxbench.solvers.proximal.shortest_paths import (
    EDGE,
    EXCLUDED,
    HEAD,
    LABEL_FIELD_COUNT,
    LENGTH,
    PENALIZED_LENGTH,
    UNVISITED,
    WORK_PER_STATE,
    search_bidirectional_bfs,
    search_bidirectional_dijkstra,
    trace_cycle,
)
from relaxbench.solvers.proximal.tuning import TUNING

# Lengths are fixed-point integers, in which this value represents 1.
_UNIT_LENGTH = 2**24
# A cycle's violation must exceed the error from rounding its lengths down.
_MIN_VIOLATION_UNITS = 8
_MAX_PENALIZED_LENGTH = 2 * _UNIT_LENGTH


class Scope(IntEnum):
    """The extent of a cycle search, in ascending order of running time and of cycles found."""

    SHORT_ARCS = 0  # breadth first, within the clusters of the seed's endpoints
    CLUSTERS = 1  # within the clusters of the seed's endpoints
    GLOBAL = 2


class Arcs(NamedTuple):
    """The arcs that a violated cycle can use.

    A row of `arc_table` contains an arc's head, length, penalized length and edge, in one cache
    line. Node v's attracting arcs are listed under 2v, and its repelling arcs under 2v + 1.
    `max_path_lengths[edge]` is the maximum length of a path that closes a violated cycle with that
    edge. `heads` repeats the arcs' heads, with EXCLUDED where the penalized length exceeds
    `max_short_length`, and has one padding entry at its end.
    """

    starts: Integers
    arc_table: Integers
    max_path_lengths: Integers
    heads: Integers
    max_short_length: int


class SeparatedCycles(NamedTuple):
    """The result of one separation, with the number of processed seeds and the work done.

    `edges` contains the edge after each node of `cycles`. The last edge of a cycle is repelling.
    """

    cycles: Cycles
    edges: Integers
    processed_seed_count: int
    work: int


class CycleSeparator:
    """Separates violated cycle inequalities on one graph.

    The nodes of `graph` are renumbered in the order of `labels`, for cache locality.
    """

    def __init__(self, graph: Graph, labels: Labels, rng: np.random.Generator) -> None:
        self._graph = graph
        self._rng = rng
        self._is_repelling = graph.weights <= 0
        if graph.max_clusters == 2:  # violated cycles are then not concentrated within clusters
            labels = np.zeros_like(labels)
        self._nodes = np.argsort(labels, kind="stable").astype(np.int32)
        new_indices = np.argsort(self._nodes).astype(np.int32)
        self._first_nodes, self._second_nodes = new_indices[graph.first], new_indices[graph.second]
        end_states = (
            2 * self._first_nodes + self._is_repelling,
            2 * self._second_nodes + self._is_repelling,
        )
        self._adjacency = Adjacency.from_edges(2 * graph.n, *end_states)
        # For each node, the range of the states of its cluster.
        sorted_labels = labels[self._nodes]
        range_limits = [
            2 * np.searchsorted(sorted_labels, sorted_labels, side) for side in ("left", "right")
        ]
        self._cluster_ranges = np.stack(range_limits, axis=1, dtype=np.int32)

    def shuffle_seeds(self, seeds: Integers) -> Integers:
        """Return the edges `seeds` in random order, with those of each cluster consecutive."""
        seeds = self._rng.permutation(seeds)
        clusters = self._cluster_ranges[self._first_nodes[seeds], 0]
        cluster_order = draw_permutation(2 * self._graph.n, self._rng)[clusters]
        return seeds[np.argsort(cluster_order, kind="stable")]

    def find_cycle_edges(self, cycles: Cycles) -> tuple[NDArray[np.bool_], Integers]:
        """Return a mask of the `cycles` that use only graph edges, and their edge indices."""
        nodes, starts = cycles.nodes.astype(np.int64), cycles.sizes.cumsum() - cycles.sizes
        next_nodes = np.roll(nodes, -1)
        next_nodes[starts + cycles.sizes - 1] = nodes[starts]
        keys = np.minimum(nodes, next_nodes) * self._graph.n + np.maximum(nodes, next_nodes)
        edges = self._graph.find_edges(keys)
        is_usable = np.minimum.reduceat(edges, starts) >= 0
        return is_usable, edges[np.repeat(is_usable, cycles.sizes)]

    def collect_arcs(self, edge_values: Vector, min_violation: float) -> Arcs:
        """Return the arcs usable by a cycle that `edge_values` violates by over `min_violation`.

        A random penalty per hop favours short cycles.
        """
        lengths = np.where(self._is_repelling, edge_values, 1 - edge_values)
        penalized_lengths = lengths + TUNING.hop_penalty * (
            0.5 + self._rng.random(len(edge_values))
        )
        length_pairs = np.stack([lengths, penalized_lengths], axis=1)
        integer_lengths = (_UNIT_LENGTH * length_pairs).astype(np.int32)
        max_length = int(_UNIT_LENGTH * (1 - min_violation)) - _MIN_VIOLATION_UNITS
        starts, arc_table = _build_arc_table(*self._adjacency, integer_lengths, max_length)
        max_short_length = int(_UNIT_LENGTH * TUNING.max_short_arc_length)
        used_rows = arc_table[: starts[-1]]
        is_long_arc = used_rows[:, PENALIZED_LENGTH] > max_short_length
        heads = np.append(np.where(is_long_arc, EXCLUDED, used_rows[:, HEAD]), np.int32(EXCLUDED))
        return Arcs(starts, arc_table, max_length - integer_lengths[:, 0], heads, max_short_length)

    def separate_cycles(
        self, arcs: Arcs, seeds: Integers, search_limit: int, max_work: float, scope: Scope
    ) -> SeparatedCycles:
        """Return violated cycles through the edges `seeds`, searched within `scope`.

        Each search scans at most `search_limit` arcs, and all searches together at most `max_work`
        arcs. Each new cycle's arcs are penalized in `arcs`.
        """
        graph_arrays = (
            self._first_nodes,
            self._second_nodes,
            self._is_repelling,
            self._cluster_ranges,
        )
        search_mode = int(scope), self._graph.max_clusters == 2
        max_possible_work = WORK_PER_STATE * len(arcs.starts) + 2 * len(arcs.arc_table)
        limits = min(search_limit, max_possible_work), int(max_work)
        parameters = (TUNING.path_tolerance, int(_UNIT_LENGTH * TUNING.reuse_penalty))
        sizes, nodes, edges, processed_count, work_done = _search_cycles(
            *arcs, *graph_arrays, *search_mode, seeds, *limits, *parameters
        )
        turns = self._is_repelling[edges].astype(np.int8)
        turns[sizes.cumsum() - 1] = 0
        cycles = Cycles(sizes, self._nodes[nodes], turns, np.zeros(len(sizes)))
        return SeparatedCycles(cycles, edges, processed_count, work_done)


@compiled
def _build_arc_table(
    starts: Integers, heads: Integers, edges: Integers, lengths: Integers, max_length: int
) -> tuple[Integers, Integers]:
    """Return the offsets and the table of the arcs whose `lengths` are below `max_length`.

    `starts`, `heads` and `edges` are the adjacency lists in CSR format.
    """
    new_starts, arc_count = np.empty(len(starts), np.int32), 0
    arc_table = np.empty((len(edges), 4), np.int32)
    for list_index in range(len(starts) - 1):
        new_starts[list_index] = arc_count
        for arc in range(starts[list_index], starts[list_index + 1]):
            edge = edges[arc]
            arc_table[arc_count, HEAD], arc_table[arc_count, EDGE] = heads[arc], edge
            arc_table[arc_count, LENGTH] = lengths[edge, 0]
            arc_table[arc_count, PENALIZED_LENGTH] = lengths[edge, 1]
            arc_count += lengths[edge, 0] < max_length
    new_starts[-1] = arc_count
    return new_starts, arc_table


@compiled
def _search_cycles(
    starts: Integers,
    arc_table: Integers,
    max_path_lengths: Integers,
    heads: Integers,
    max_short_length: int,
    first_nodes: Integers,
    second_nodes: Integers,
    is_repelling: NDArray[np.bool_],
    cluster_ranges: Integers,
    scope: int,
    has_two_clusters: bool,
    seeds: Integers,
    search_limit: int,
    max_work: int,
    path_tolerance: float,
    reuse_penalty: int,
) -> tuple[Integers, Integers, Integers, int, int]:
    """Search for a violated cycle through each edge of `seeds`, until `max_work` is exceeded.

    `starts`, `arc_table`, `max_path_lengths`, `heads` and `max_short_length` are the fields of
    `Arcs`. Each search scans at most `search_limit` arcs within `scope`, and adds `reuse_penalty`
    to the arcs of its cycle. Return the cycles' sizes, nodes and edges, the number of processed
    seeds, and the number of scanned arcs.
    """
    state_count, cycle_count, entry_count, processed_count, work_done = len(starts) - 1, 0, 0, 0, 0
    sizes, nodes, edges = np.empty(1, np.int32), np.empty(1, np.int32), np.empty(1, np.int32)
    visiting_side = np.full(state_count, UNVISITED, np.int8)
    state_labels = np.empty(state_count, np.int32)
    labels = np.empty((state_count, LABEL_FIELD_COUNT), np.int64)
    heaps = np.empty((2, search_limit + state_count), np.int64)
    while processed_count < len(seeds) and work_done <= max_work:
        seed = seeds[processed_count]
        first_node, second_node = first_nodes[seed], second_nodes[seed]
        processed_count += 1
        state_ranges = (
            cluster_ranges[first_node, 0],
            cluster_ranges[first_node, 1],
            cluster_ranges[second_node, 0],
            cluster_ranges[second_node, 1],
        )
        if scope == Scope.GLOBAL:
            state_ranges = (np.int32(0), np.int32(state_count), np.int32(0), np.int32(0))
        seed_states = (
            seed,
            2 * first_node + is_repelling[seed],
            2 * second_node + 1,
            has_two_clusters,
        )
        if scope == Scope.SHORT_ARCS:
            bfs_limits = (max_path_lengths[seed], search_limit)
            search_result = search_bidirectional_bfs(
                starts,
                arc_table,
                heads,
                seed_states,
                state_ranges,
                bfs_limits,
                visiting_side,
                labels,
            )
        else:
            max_length = max_path_lengths[seed]
            limits = (max_length, int(path_tolerance * max_length), search_limit)
            search_result = search_bidirectional_dijkstra(
                starts,
                arc_table,
                seed_states,
                state_ranges,
                limits,
                visiting_side,
                state_labels,
                labels,
                heaps,
            )
        forward_label, backward_label, meeting_arc, label_count, search_work = search_result
        work_done += search_work
        if meeting_arc < 0:
            continue
        sizes = ensure_capacity(sizes, cycle_count + 1)
        nodes = ensure_capacity(nodes, entry_count + label_count)
        edges = ensure_capacity(edges, entry_count + label_count)
        meeting_point = (forward_label, backward_label, meeting_arc, seed)
        size = trace_cycle(
            labels, arc_table, is_repelling, meeting_point, nodes[entry_count:], edges[entry_count:]
        )
        for edge in edges[entry_count : entry_count + size]:
            layer = is_repelling[edge]
            for list_index in (2 * first_nodes[edge] + layer, 2 * second_nodes[edge] + layer):
                for arc in range(starts[list_index], starts[list_index + 1]):
                    length = arc_table[arc, PENALIZED_LENGTH]
                    if arc_table[arc, EDGE] == edge and length < _MAX_PENALIZED_LENGTH:
                        arc_table[arc, PENALIZED_LENGTH] += reuse_penalty
                        if arc_table[arc, PENALIZED_LENGTH] > max_short_length:
                            heads[arc] = EXCLUDED
        sizes[cycle_count], cycle_count, entry_count = size, cycle_count + 1, entry_count + size
    return sizes[:cycle_count], nodes[:entry_count], edges[:entry_count], processed_count, work_done
