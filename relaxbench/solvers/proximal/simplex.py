"""The linear program with cycles and half cuts, solved to optimality by HiGHS's dual simplex.

The proximal method quickly finds nearly all relevant cycles, and this method starts from those.
Huangfu and Hall (2018), "Parallelizing the dual revised simplex method".
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relaxbench.checker.cuts import NO_INEQUALITIES, Inequalities
from relaxbench.clock import Clock
from relaxbench.model.arrays import Integers, Labels, Vector
from relaxbench.model.clustering import find_connected_components
from relaxbench.model.cuts import (
    NO_CUTS,
    NO_CYCLES,
    Cycles,
    SparseCuts,
    concatenate_cuts,
    select_cuts,
)
from relaxbench.model.graph import Graph
from relaxbench.relaxations.highs_interface import create_highs, run_highs
from relaxbench.solvers.proximal.constraint_matrix import NO_EXTRA_PAIRS
from relaxbench.solvers.proximal.cycles import CycleSeparator, Scope
from relaxbench.solvers.proximal.half_cuts import HalfCutPool
from relaxbench.solvers.proximal.linear_program import LinearProgram, compute_row_activities
from relaxbench.solvers.proximal.tuning import TUNING

# An x within this distance of 0 or 1 counts as integral. It is also a cycle's minimum violation.
TOLERANCE = 1e-5
_OPTIONS: dict[str, Any] = {
    "presolve": "off",
    "dual_feasibility_tolerance": 1e-10,
    "simplex_dual_edge_weight_strategy": 1,  # Devex, whose weights are fast to reinitialize
}
_ITERATIONS_PER_BATCH = 5000
_NO_SEARCH_LIMIT = 2**30
# A cycle with more slack than this is dropped whenever half cuts are separated.
_MAX_CYCLE_SLACK = 0.6


class CycleSimplex:
    """The linear program on a graph whose unlisted pairs are neutral, from initial `cuts`.

    The weights can change between solves, which is how branching fixes an edge. `is_solved` is true
    if `edge_values` is optimal and violates no cycle. HiGHS has a column only for the edges that
    are in cuts.
    """

    def __init__(self, graph: Graph, cuts: SparseCuts, rng: np.random.Generator) -> None:
        self.graph = graph
        self.iterations = 0
        self.is_solved = False
        self.edge_values: Vector = (graph.weights > 0).astype(float)
        self._rng = rng
        self._scale = graph.typical_weight
        self._separator = CycleSeparator(graph, np.zeros(graph.n, int), rng)
        self._cycles, self._cycle_edges = NO_CYCLES, np.empty(0, np.int32)
        self._half_cut_pool = HalfCutPool.from_cuts(cuts.half_cuts, graph)
        self._is_half_cut = np.empty(0, bool)  # for each of HiGHS's rows
        self._column_edges = np.empty(0, int)  # for each of HiGHS's columns
        self._edge_columns = np.full(len(graph.weights), -1, np.int32)
        self._highs = create_highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        if len(cuts.cycles.sizes):
            is_usable, edges = self._separator.find_cycle_edges(cuts.cycles)
            self._add_cycles(select_cuts(cuts.cycles, is_usable), edges)
        self._add_newest_half_cuts(len(self._half_cut_pool.cuts.sizes))

    def set_edge_weight(self, edge: int, weight: float) -> None:
        """Set the weight of `edge` to `weight`, and mark the program as unsolved."""
        weights = self.graph.weights.copy()
        weights[edge] = weight
        self.graph, self.is_solved = replace(self.graph, weights=weights), False
        self._separator = CycleSeparator(self.graph, np.zeros(self.graph.n, int), self._rng)
        if self._edge_columns[edge] >= 0:
            self._highs.changeColCost(int(self._edge_columns[edge]), -weight / self._scale)

    @property
    def cuts(self) -> SparseCuts:
        """The cuts with a positive multiplier, in the units of the weights."""
        cuts = SparseCuts(cycles=self._cycles, half_cuts=self._half_cut_pool.cuts)
        return cuts.select_cuts(cuts.multipliers > 0)

    @property
    def value(self) -> float:
        """The cost of `edge_values`: at an LP optimum, a lower bound for every clustering."""
        weights = self.graph.weights
        return float(
            np.abs(weights) @ np.where(weights > 0, 1 - self.edge_values, self.edge_values)
        )

    @property
    def fractionalities(self) -> Vector:
        """The distance of each of `edge_values` from {0, 1}, or 0 if it is within TOLERANCE."""
        distances = np.minimum(self.edge_values, 1 - self.edge_values)
        return np.where(distances > TOLERANCE, distances, 0)

    def solve_program(self, clock: Clock, target_value: float = math.inf) -> Iterator[None]:
        """Yield after each batch of iterations, until `is_solved` is true or `clock` expires.

        The solve also stops once the bound reaches `target_value`.
        """
        while not self.is_solved and clock.remaining > 0:
            status = self._run_iteration_batch(clock)
            if status == "kOptimal":
                if self.value >= target_value:
                    return
                self.is_solved = not self._separate_cycles()
            elif status != "kIterationLimit":
                return
            yield

    def add_half_cuts(self, incumbent_labels: Labels) -> bool:
        """Separate half cuts, and return whether any was added.

        The search starts at the edges that contribute most to the gap to `incumbent_labels`.
        """
        program = self._build_program(self._cycles, self._cycle_edges, self._half_cut_pool.rows)
        slack = program.rhs - compute_row_activities(*program.constraint_matrix, self.edge_values)
        max_work = max(
            TUNING.simplex_parity_work_per_term * len(program.constraint_matrix.pairs),
            TUNING.min_work,
        )
        cuts = NO_CUTS, self._cycles
        self._half_cut_pool, _ = self._half_cut_pool.separate_cuts(
            program, cuts, self.edge_values, incumbent_labels, max_work, self._rng
        )
        self._add_newest_half_cuts(new_count := self._half_cut_pool.new_cut_count)
        self._drop_slack_rows(np.r_[slack, np.zeros(new_count)])
        self.is_solved = not new_count
        return new_count > 0

    def _run_iteration_batch(self, clock: Clock) -> str:
        """Run one batch of simplex iterations within `clock`. Return HiGHS's model status name."""
        highs = self._highs
        if not len(self._column_edges):
            self.edge_values = (self.graph.weights > 0).astype(float)
            return "kOptimal"
        highs.setOptionValue("simplex_iteration_limit", _ITERATIONS_PER_BATCH)
        run_highs(highs, clock.remaining)
        self.iterations += max(highs.getInfo().simplex_iteration_count, 1)
        if (status := str(highs.getModelStatus().name)) == "kOptimal":
            solution, edge_values = highs.getSolution(), (self.graph.weights > 0).astype(float)
            edge_values[self._column_edges] = np.clip(solution.col_value, 0, 1)
            multipliers = np.maximum(-self._scale * np.array(solution.row_dual), 0)
            self._cycles = self._cycles._replace(multipliers=multipliers[~self._is_half_cut])
            self._half_cut_pool = self._half_cut_pool.replace_multipliers(
                multipliers[self._is_half_cut]
            )
            self.edge_values = edge_values
        return status

    def _separate_cycles(self) -> bool:
        """Add violated cycles through repelling edges, and return whether any was added."""
        graph, edge_values, separator = self.graph, self.edge_values, self._separator
        # A violated cycle requires endpoints that are connected by attracting edges with x > 0.
        is_in_support = (graph.weights > 0) & (edge_values > TOLERANCE)
        support = np.column_stack([graph.first[is_in_support], graph.second[is_in_support]])
        is_connected = graph.mark_joined_edges(find_connected_components(graph.n, support))
        seeds = np.flatnonzero((graph.weights <= 0) & (edge_values < 1 - TOLERANCE) & is_connected)
        if not len(seeds):
            return False
        arcs = separator.collect_arcs(edge_values, TOLERANCE)
        separation_result = separator.separate_cycles(
            arcs, separator.shuffle_seeds(seeds), _NO_SEARCH_LIMIT, 2.0**62, Scope.GLOBAL
        )
        self._add_cycles(separation_result.cycles, separation_result.edges)
        return len(separation_result.cycles.sizes) > 0

    def _build_program(
        self, cycles: Cycles, edges: Integers, half_cuts: Inequalities
    ) -> LinearProgram:
        return LinearProgram.from_cuts(
            self.graph, NO_CUTS, cycles, edges, half_cuts, NO_EXTRA_PAIRS
        )

    def _add_cycles(self, cycles: Cycles, edges: Integers) -> None:
        self._add_rows(self._build_program(cycles, edges, NO_INEQUALITIES), is_half_cut=False)
        self._cycles = concatenate_cuts(
            self._cycles, cycles._replace(multipliers=np.zeros(len(cycles.sizes)))
        )
        self._cycle_edges = np.r_[self._cycle_edges, edges]

    def _add_newest_half_cuts(self, cut_count: int) -> None:
        pool_size = len(self._half_cut_pool.cuts.sizes)
        newest_rows = self._half_cut_pool.rows.select_rows(
            np.arange(pool_size - cut_count, pool_size)
        )
        program = self._build_program(NO_CYCLES, np.empty(0, np.int32), newest_rows)
        self._add_rows(program, is_half_cut=True)

    def _add_rows(self, program: LinearProgram, is_half_cut: bool) -> None:
        from scipy import sparse

        (starts, edges, coefficients), row_count = program.constraint_matrix, len(program.rhs)
        if not row_count:
            return
        new_edges = np.unique(edges[self._edge_columns[edges] < 0])
        empty_indices = np.empty(0, np.int32)
        self._edge_columns[new_edges] = len(self._column_edges) + np.arange(len(new_edges))
        self._column_edges = np.r_[self._column_edges, new_edges]
        costs = -self.graph.weights[new_edges] / self._scale
        self._highs.addCols(
            len(new_edges),
            costs,
            0 * costs,
            0 * costs + 1,
            0,
            empty_indices,
            empty_indices,
            np.empty(0),
        )
        csr_arrays = coefficients.astype(float), self._edge_columns[edges], starts
        rows = sparse.csr_array(csr_arrays, (row_count, len(self._column_edges)))
        # A walk may repeat an edge, and HiGHS rejects duplicate entries.
        rows.sum_duplicates()
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        lower_bounds = np.full(row_count, -math.inf)
        self._highs.addRows(
            row_count, lower_bounds, program.rhs, rows.nnz, starts, columns, rows.data
        )
        self._is_half_cut = np.r_[self._is_half_cut, np.full(row_count, is_half_cut)]

    def _drop_slack_rows(self, slack: Vector) -> None:
        """Delete the rows whose `slack` reaches _MAX_CYCLE_SLACK, or TOLERANCE for a half cut.

        `slack` lists the cycles and then the half cuts. The basis remains valid.
        """
        cycle_slack, half_cut_slack = np.split(slack, [len(self._cycles.sizes)])
        is_retained: NDArray[np.bool_] = np.empty(len(slack), bool)
        is_retained[~self._is_half_cut] = is_cycle_retained = cycle_slack < _MAX_CYCLE_SLACK
        self._half_cut_pool, is_retained[self._is_half_cut] = self._half_cut_pool.select_cuts(
            half_cut_slack < TOLERANCE
        )
        self._cycle_edges = self._cycle_edges[np.repeat(is_cycle_retained, self._cycles.sizes)]
        self._cycles = select_cuts(self._cycles, is_cycle_retained)
        self._is_half_cut = self._is_half_cut[is_retained]
        dropped_rows = np.flatnonzero(~is_retained).astype(np.int32)
        self._highs.deleteRows(len(dropped_rows), dropped_rows)
