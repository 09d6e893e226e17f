"""The proximal method on a sparse graph: rounds of cut separation and proximal steps."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from relaxbench.clock import Clock
from relaxbench.model.arrays import Integers, Labels, Vector, draw_permutation
from relaxbench.model.clustering import count_intracluster_pairs, list_intracluster_pair_keys
from relaxbench.model.cuts import Cycles, Hypermetrics, SparseCuts, concatenate_cuts, select_cuts
from relaxbench.model.graph import Adjacency, Graph
from relaxbench.model.solution import Dual
from relaxbench.solvers.proximal.constraint_matrix import NO_EXTRA_PAIRS, ExtraPairs
from relaxbench.solvers.proximal.cycles import CycleSeparator, Scope
from relaxbench.solvers.proximal.half_cuts import EMPTY_POOL, HalfCutPool
from relaxbench.solvers.proximal.linear_program import LinearProgram, apply_proximal_step
from relaxbench.solvers.proximal.stars import pack_stars, separate_stars, sort_stars_by_centre
from relaxbench.solvers.proximal.tuning import TUNING

_NO_INDICES: Integers = np.empty(0, np.int32)
_NO_STARS = Hypermetrics(_NO_INDICES, _NO_INDICES, np.empty(0, np.int8), np.empty(0))
_NO_CYCLES = Cycles(_NO_INDICES, _NO_INDICES, np.empty(0, np.int8), np.empty(0))
# Initially every intracluster pair has a variable, unless their count per edge exceeds this limit.
_MAX_PAIRS_PER_EDGE = 4
# The number of arcs that separation scans between two checks of the clock.
_ARCS_PER_CALL = 30_000_000
_SCALING_FACTOR, _MAX_SCALINGS = 0.8, 8
# The work of a round per term, in scanned arcs.
_WORK_PER_TERM = 30


class Multipliers(NamedTuple):
    """Cuts with their multipliers, and a floating-point estimate of their bound."""

    estimate: float
    cuts: SparseCuts

    def build_dual(self) -> Dual:
        """Return the multipliers as the `Dual` of a solution."""
        return Dual(cuts=(self.cuts.stars, self.cuts.cycles))


class ProximalMethod:
    """Solves the linear program on a graph, and stores its variables, cuts and multipliers.

    Where unlisted pairs repel it separates triangles, and larger stars if `has_stars`. Where they
    are neutral it separates cycles. After `allow_half_cuts`, its bounds apply only to clusterings.

    `edge_values` is the iterate x on the edges, `best_multipliers` gives the best bound found, and
    `work` counts scanned arcs. `best_step_estimate` is the best bound after any proximal step. It
    can increase for many rounds while it is still below the bound of the initial star packing.
    """

    def __init__(
        self, graph: Graph, initial_labels: Labels, has_stars: bool, rng: np.random.Generator
    ) -> None:
        self.graph = graph
        self.round_count = 0
        self.iterations = 0
        self.work = 0
        self.best_step_estimate = 0.0
        self.best_multipliers = Multipliers(0.0, SparseCuts(_NO_STARS, _NO_CYCLES))
        self._rng = rng
        self._has_stars = has_stars
        unsigned_schedule = TUNING.star_schedule if has_stars else TUNING.triangle_schedule
        self._schedule = schedule = unsigned_schedule if graph.background else TUNING.cycle_schedule
        self._max_leaves = TUNING.initial_max_leaves if has_stars else 2.0  # of a new star
        self._cycle_separator = (
            CycleSeparator(graph, initial_labels, rng) if not graph.background else None
        )
        offset = schedule.initial_offset
        self.edge_values = (1 - offset) * graph.mark_joined_edges(initial_labels) + offset * (
            graph.weights > 0
        )
        self.extra_pairs = _find_intracluster_non_edges(
            graph, initial_labels if graph.background else None, 1 - offset
        )
        self._stars = pack_stars(graph) if has_stars and graph.background else _NO_STARS
        self._cycles, self._cycle_edges = _NO_CYCLES, _NO_INDICES
        self._half_cut_pool = EMPTY_POOL
        self._pending_centres = _NO_INDICES
        self._rho = schedule.initial_rho * graph.typical_weight
        self._min_violation = schedule.initial_violation
        self._violation_floor = TUNING.min_violation
        self._half_cut_threshold = 0.0
        self._search_limit = max(
            TUNING.initial_search_limit,
            TUNING.initial_search_limit_per_sqrt_n * math.isqrt(graph.n),
        )
        self._scope = Scope.SHORT_ARCS
        self._term_count = 0
        self._max_pairs = max(TUNING.max_pairs, TUNING.max_pairs_per_edge * len(graph.weights))

    @property
    def cut_pair_count(self) -> int:
        """The total pair count of all cuts, to which the exact check's time is proportional."""
        sizes = self._stars.sizes.astype(np.int64)
        return (
            int(sizes @ (sizes - 1)) // 2
            + len(self._cycles.nodes)
            + len(self._half_cut_pool.rows.keys)
        )

    def run_round(self, incumbent_labels: Labels, clock: Clock, max_iterations: int) -> None:
        """Separate cuts, and run at most `max_iterations` steps within `clock`.

        Cycles are separated at edges where `edge_values` has a lower cost than `incumbent_labels`.
        """
        edge_count = len(self.graph.weights)
        self._drop_inactive_cuts()
        if self.cut_pair_count < self._max_pairs:
            max_work = max(
                TUNING.work_per_term * (self._term_count + 4 * edge_count), TUNING.min_work
            )
            if self._cycle_separator:
                self._add_cycles(self._cycle_separator, incumbent_labels, max_work, clock)
            else:
                self._add_stars(max_work)
        step_count = min(self._schedule.get_step_count(self.round_count), max_iterations)
        program = self._run_steps(clock, step_count)
        if self._min_violation <= self._half_cut_threshold and clock.remaining > 0:
            self._add_half_cuts(program, incumbent_labels)
        min_rho = self._schedule.min_rho * self.graph.typical_weight
        self._rho = max(self._rho * TUNING.rho_decay, min_rho)
        self.round_count += 1

    def allow_half_cuts(self) -> None:
        """Enable half cuts below a violation threshold, and defer cuts with a smaller violation."""
        self._violation_floor = self._half_cut_threshold = TUNING.half_cut_threshold

    def begin_half_cuts(self) -> bool:
        """Start separating half cuts, if they are enabled. Return whether the state has changed."""
        if has_threshold_changed := 0 < self._half_cut_threshold < self._min_violation:
            self._half_cut_threshold = self._min_violation
        return has_threshold_changed

    def lower_violation_floor(self) -> None:
        """Lower the floor of the violation threshold, so that deferred cuts are added."""
        reduced_floor = self._violation_floor * TUNING.violation_floor_decay
        self._violation_floor = max(reduced_floor, TUNING.min_violation)

    def compute_node_gaps(self, labels: Labels) -> Vector:
        """Return each node's contribution to the gap between `labels` and the current bound."""
        return self.build_program().compute_node_gaps(self._cuts.multipliers, labels)

    def build_program(self) -> LinearProgram:
        """Return the linear program with the current cuts."""
        return LinearProgram.from_cuts(
            self.graph,
            self._stars,
            self._cycles,
            self._cycle_edges,
            self._half_cut_pool.rows,
            self.extra_pairs,
        )

    def restore_cuts(self, cuts: SparseCuts) -> None:
        """Resume from the `cuts` of the families that this method separates."""
        stars, cycles, half_cuts = cuts
        if self.graph.background and len(stars.sizes):
            centre_counts, leaf_counts = stars.count_signs()
            supported_stars = select_cuts(
                stars, (centre_counts == 1) & (leaf_counts == stars.sizes - 1)
            )
            self._stars = _convert_array_types(_NO_STARS, supported_stars)
        if self._cycle_separator and len(cycles.sizes):
            is_usable, edges = self._cycle_separator.find_cycle_edges(cycles)
            self._cycles = _convert_array_types(_NO_CYCLES, select_cuts(cycles, is_usable))
            self._cycle_edges = edges
        self._half_cut_pool = HalfCutPool.from_cuts(half_cuts, self.graph)
        self._rho = max(TUNING.resumed_rho, self._schedule.min_rho) * self.graph.typical_weight
        self._run_steps(Clock(), 0)

    def restore_optimum(self, edge_values: Vector, cuts: SparseCuts) -> None:
        """Resume from the optimal `edge_values` and `cuts` that another method has computed."""
        self.edge_values = edge_values.copy()
        self.restore_cuts(cuts)

    def _drop_inactive_cuts(self) -> None:
        is_active = self._cycles.multipliers > 0
        self._cycle_edges = self._cycle_edges[np.repeat(is_active, self._cycles.sizes)]
        self._cycles = select_cuts(self._cycles, is_active)
        self._stars = select_cuts(self._stars, self._stars.multipliers > 0)
        self._half_cut_pool = self._half_cut_pool.drop_inactive_cuts()

    def _add_stars(self, max_work: float) -> None:
        graph, min_violation = self.graph, self._min_violation
        edge_arrays = (graph.first, graph.second, self.edge_values)
        first_nodes, second_nodes, pair_values = map(
            np.concatenate, zip(edge_arrays, self.extra_pairs, strict=True)
        )
        is_positive = pair_values > min_violation / 10
        support = Adjacency.from_edges(graph.n, first_nodes[is_positive], second_nodes[is_positive])
        if not len(self._pending_centres):
            self._pending_centres = draw_permutation(graph.n, self._rng).astype(np.int32)
        limits = min_violation, int(self._max_leaves), max_work
        new_stars, processed_count = separate_stars(
            support, pair_values[is_positive], self._pending_centres, *limits, self._rng
        )
        min_new_star_count = (
            TUNING.min_new_star_ratio * len(self._stars.sizes) * processed_count / graph.n
        )
        if len(new_stars.sizes) <= min_new_star_count:
            self._reduce_violation_threshold()
        if self._has_stars and self.cut_pair_count < self._max_pairs / 2:
            self._max_leaves = min(self._max_leaves * TUNING.leaf_growth, TUNING.max_leaves)
        self._pending_centres = self._pending_centres[processed_count:]
        self._stars = sort_stars_by_centre(concatenate_cuts(self._stars, new_stars))

    def _add_cycles(
        self, separator: CycleSeparator, incumbent_labels: Labels, max_work: float, clock: Clock
    ) -> None:
        graph, min_violation = self.graph, self._min_violation
        cost_reductions = (self.edge_values - graph.mark_joined_edges(incumbent_labels)) * np.sign(
            graph.weights
        )
        # Every violated cycle has a repelling edge. At a small `min_violation`, all are seeds.
        is_secondary_seed = (
            (cost_reductions <= min_violation)
            & (graph.weights <= 0)
            & (self.edge_values < 1 - min_violation)
        )
        seeds = separator.shuffle_seeds(np.flatnonzero(cost_reductions > min_violation))
        arcs, processed_seed_count, batches = (
            separator.collect_arcs(self.edge_values, min_violation),
            0,
            [_NO_CYCLES],
        )
        edges, primary_seed_count = [self._cycle_edges], len(seeds)
        if min_violation < TUNING.exhaustive_search_violation:
            seeds = np.append(seeds, separator.shuffle_seeds(np.flatnonzero(is_secondary_seed)))
        while processed_seed_count < len(seeds) and max_work > 0 and clock.remaining > 0:
            limits = self._search_limit, min(max_work, _ARCS_PER_CALL)
            batch = separator.separate_cycles(
                arcs, seeds[processed_seed_count:], *limits, self._scope
            )
            batches.append(batch.cycles)
            edges.append(batch.edges)
            processed_seed_count, max_work = (
                processed_seed_count + batch.processed_seed_count,
                max_work - batch.work,
            )
            self.work += batch.work
        cycle_count = sum(len(cycles.sizes) for cycles in batches)
        if self._scope != Scope.GLOBAL:
            is_scope_exhausted = cycle_count <= TUNING.min_scope_success_rate * processed_seed_count
            self._scope = Scope(self._scope + is_scope_exhausted)
        elif cycle_count <= TUNING.min_cycle_success_rate * min(
            processed_seed_count, primary_seed_count
        ):
            self._reduce_violation_threshold()
            self._search_limit = min(int(self._search_limit * TUNING.search_limit_growth), 2**30)
        self._cycles, self._cycle_edges = (
            concatenate_cuts(self._cycles, *batches),
            np.concatenate(edges),
        )

    def _add_half_cuts(self, program: LinearProgram, incumbent_labels: Labels) -> None:
        pair_values, cuts = (
            np.r_[self.edge_values, self.extra_pairs.values],
            (self._stars, self._cycles),
        )
        max_work = max(TUNING.parity_work_per_term * self._term_count, TUNING.min_work)
        self._half_cut_pool, work_done = self._half_cut_pool.separate_cuts(
            program, cuts, pair_values, incumbent_labels, max_work, self._rng
        )
        self.work += work_done

    def _reduce_violation_threshold(self) -> None:
        reduced_threshold = self._min_violation * TUNING.violation_decay
        self._min_violation = max(reduced_threshold, self._violation_floor)

    def _run_steps(self, clock: Clock, step_count: int) -> LinearProgram:
        """Build the program, run `step_count` proximal steps within `clock`, and return it."""
        program = self.build_program()
        multipliers, star_count = self._cuts.multipliers, len(self._stars.sizes)
        pair_values = np.concatenate([self.edge_values, program.extra_pairs.values])
        load = program.compute_load(multipliers)
        self._update_best_bound(program, multipliers, load)
        # The multiplier of a star with omitted pairs must not exceed their repulsion.
        max_multipliers = np.full(len(multipliers), math.inf)
        max_multipliers[:star_count][program.is_partial_star] = -self.graph.background
        unclipped_values = self._rho * pair_values + program.weights - load
        cuts = (*program.constraint_matrix, program.rhs, max_multipliers)
        settings = (self._rho, self._schedule.sweeps_per_step, self._schedule.clipped_curvature)
        for _ in range(step_count):
            if clock.remaining > 0:
                self.iterations += 1
                apply_proximal_step(*cuts, multipliers, unclipped_values, pair_values, *settings)
        self.edge_values, self.extra_pairs = (
            pair_values[: len(self.edge_values)],
            program.extra_pairs._replace(values=pair_values[len(self.edge_values) :]),
        )
        self._stars, self._cycles, half_cuts = self._cuts.replace_multipliers(multipliers)
        self._half_cut_pool = self._half_cut_pool.replace_multipliers(half_cuts.multipliers)
        self._term_count = len(program.constraint_matrix.pairs)
        self.work += _WORK_PER_TERM * (self._term_count + len(pair_values)) + self.cut_pair_count
        if not program.is_partial_star.any():  # otherwise the next round computes the bound
            self._update_best_bound(program, multipliers, program.compute_load(multipliers))
        return program

    @property
    def _cuts(self) -> SparseCuts:
        return SparseCuts(self._stars, self._cycles, self._half_cut_pool.cuts)

    def _update_best_bound(self, program: LinearProgram, multipliers: Vector, load: Vector) -> None:
        """Store `multipliers`, with their `load` in `program`, if they improve the best bound.

        `multipliers` is repeatedly scaled by _SCALING_FACTOR while that increases the bound.
        """
        estimate, factor = program.compute_bound(multipliers, load), 1.0
        for _ in range(_MAX_SCALINGS):
            next_factor = _SCALING_FACTOR * factor
            next_estimate = program.compute_bound(next_factor * multipliers, next_factor * load)
            if next_estimate <= estimate:
                break
            estimate, factor = next_estimate, next_factor
        if self.iterations:
            self.best_step_estimate = max(self.best_step_estimate, estimate)
        if estimate > self.best_multipliers.estimate:
            self.best_multipliers = Multipliers(estimate, self._cuts.scale_multipliers(factor))


def _convert_array_types[CutList: (Hypermetrics, Cycles)](
    template: CutList, cuts: CutList
) -> CutList:
    """Return `cuts` with the dtypes of `template`, which the kernels expect."""
    return type(cuts)(
        *(
            array.astype(template_array.dtype)
            for template_array, array in zip(template, cuts, strict=True)
        )
    )


def _find_intracluster_non_edges(
    graph: Graph, labels: Labels | None, initial_value: float
) -> ExtraPairs:
    """Return the non-edges of `graph` within the clusters of `labels`, with `initial_value`."""
    if labels is None or count_intracluster_pairs(labels) > _MAX_PAIRS_PER_EDGE * len(
        graph.weights
    ):
        return NO_EXTRA_PAIRS
    cluster_keys = list_intracluster_pair_keys(labels)
    is_edge = np.isin(cluster_keys, graph.edge_keys, assume_unique=True)
    first_nodes, second_nodes = np.divmod(cluster_keys[~is_edge], graph.n)
    return ExtraPairs(
        first_nodes.astype(np.int32),
        second_nodes.astype(np.int32),
        np.full(len(first_nodes), initial_value),
    )


@cache
def compile_method_kernels(background: float) -> None:
    """Compile the kernels by solving a 3-node graph with the given `background` weight."""
    first_nodes, second_nodes = np.array([[0, 0, 1], [1, 2, 2]], np.int32)
    graph, labels = (
        Graph(3, first_nodes, second_nodes, np.array([1.0, 1, -1]), background),
        np.zeros(3, int),
    )
    method = ProximalMethod(graph, labels, True, np.random.default_rng(0))
    method.run_round(labels, Clock(), 1)
    method._add_half_cuts(method.build_program(), labels)
