"""The linear program of a sparse component: the proximal method, and its simplex refinement."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import count

import numpy as np

from relaxbench.clock import Clock
from relaxbench.heuristics.sparse_search import SparseSearch, round_edge_values
from relaxbench.model.arrays import Labels, Vector
from relaxbench.model.certificate import Packing
from relaxbench.model.graph import Graph
from relaxbench.model.sparse_weights import SparseWeights
from relaxbench.objectives.pairwise.component import PairwiseComponent
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from relaxbench.prover.pairwise import (
    CheckedPacking,
    build_integer_weights,
    build_packing,
    choose_quantization,
)
from relaxbench.solvers.proximal.method import Multipliers, ProximalMethod
from relaxbench.solvers.proximal.runs import BoundAndSearch
from relaxbench.solvers.proximal.simplex import CycleSimplex
from relaxbench.solvers.termination import StallCriterion, StallDetector


class PackingBound(BoundAndSearch):
    """The proximal method on the quantized `weights` of `component`, with costs in their units.

    Its target is the cutoff for the component's incumbent. In `graph` and `labels`, must-link
    groups are contracted.
    """

    def __init__(
        self, component: PairwiseComponent, search: SparseSearch, rng: np.random.Generator
    ) -> None:
        self._component = component
        weights, constraints = SparseWeights.from_weights(component.weights), component.constraints
        max_group_size = int(np.bincount(constraints.find_groups(weights.n)).max())
        quantization = choose_quantization(
            weights, component.incumbent.cost, component.tuning.exactness_limits, max_group_size**2
        )
        self.quantization, self._rule = quantization, component.build_gap_rule(quantization)
        self.weights = integer_weights = build_integer_weights(weights, constraints, quantization)
        self._first_members = np.unique(integer_weights.node_of, return_index=True)[1]
        # The component's incumbent, and the same labels on the contracted nodes.
        self._labels: tuple[Labels, ...] = (np.empty(0, int),) * 2
        sizes = None if integer_weights.has_one_background else integer_weights.sizes + 0.0
        edges = integer_weights.first, integer_weights.second, integer_weights.listed_weights + 0.0
        unconstrained_graph = Graph(
            integer_weights.n, *edges, float(integer_weights.background), sizes=sizes
        )
        self.graph = graph = unconstrained_graph.apply_constraints(integer_weights.constraints)
        # The bound of `method` excludes `constraint_cost`, the constant cost of the constraints.
        self.constraint_cost = (
            integer_weights.fixed_cost
            + unconstrained_graph.compute_cost(self.labels)
            - graph.compute_cost(self.labels)
        )
        method = ProximalMethod(graph, self.labels, True, rng)
        if component.tuning.half_cuts:
            method.allow_half_cuts()
        self._cached_packing: tuple[Multipliers, CheckedPacking] | None = None
        super().__init__(method, search, component.tuning.sparse_stall_criterion)

    def restore_cuts(self, packing: Packing) -> None:
        """Load `packing.cuts` into `method`, if `packing.is_contracted` matches `weights`."""
        if packing.is_contracted == self.weights.is_contracted:
            unit_ratio = packing.unit / self.quantization.unit / 2**packing.bits
            self.method.restore_cuts(
                packing.cuts.scale_multipliers(float(min(unit_ratio, self.quantization.cap)))
            )

    def reset_progress(self, stall_criterion: StallCriterion) -> None:
        super().reset_progress(stall_criterion)
        self._margin = self._component.tuning.packing_margin

    @property
    def has_only_cycle_cuts(self) -> bool:
        """Whether `graph.background` is 0 and `graph.max_clusters` is None."""
        return not (self.graph.background or self.graph.max_clusters)

    @property
    def labels(self) -> Labels:
        if (labels := self._component.incumbent.labels) is not self._labels[0]:
            self._labels = labels, labels[self._first_members]
        return self._labels[1]

    @property
    def cost(self) -> float:
        return float(self._component.incumbent.cost / self.quantization.unit)

    @property
    def bound(self) -> float:
        return self.method.best_multipliers.estimate + self.constraint_cost

    @property
    def target(self) -> float:
        """The cutoff minus 1 plus a margin, which suffices because costs are integers."""
        return self._compute_cutoff() - 1 + self._margin

    @property
    def negligible_gap(self) -> float:
        """A third of the gap tolerance, in typical weights."""
        return (self.cost - self._compute_cutoff() + 1) / self.graph.typical_weight / 3

    @property
    def edge_values(self) -> Vector:
        if not self.weights.is_contracted:
            return self.method.edge_values
        search_graph = self.search.graph
        endpoints = np.sort(
            self.weights.node_of[np.stack([search_graph.first, search_graph.second])], axis=0
        )
        # An edge within a group has the index -1, which selects the appended 1.
        return np.append(self.method.edge_values, 1)[
            self.graph.find_edges(endpoints[0] * self.graph.n + endpoints[1])
        ]

    def compute_node_gaps(self) -> Vector:
        """Return each node's contribution to the gap, in typical weights."""
        return self.method.compute_node_gaps(self.labels) / self.graph.typical_weight

    def search_from_labels(self, labels: Labels) -> None:
        """Run the local search from `labels` on the contracted nodes, and store any improvement."""
        self.search.descend_from_labels(labels[self.weights.node_of])

    def search_from_solution(self, edge_values: Vector) -> None:
        """Run the local search from the rounded `edge_values`, unless `max_clusters` is set."""
        if not self.graph.max_clusters:
            self.search_from_labels(round_edge_values(self.graph, edge_values))

    def increase_margin(self) -> None:
        self._margin += max(self._margin, 2 * (self.bound - self.target))

    def is_closed_by(self, bound: Fraction) -> bool:
        """Return whether the exact `bound`, in the instance's units, reaches the cutoff."""
        return bound >= self._compute_cutoff() * self.quantization.unit

    def build_checked_packing(self) -> CheckedPacking:
        """Return the best multipliers as a packing, with its exact bound."""
        best_multipliers = self.method.best_multipliers
        if self._cached_packing is None or self._cached_packing[0] is not best_multipliers:
            typical_weight = self.graph.typical_weight
            self._cached_packing = (
                best_multipliers,
                build_packing(
                    self.weights, self.quantization, best_multipliers.cuts, typical_weight
                ),
            )
        return self._cached_packing[1]

    def _compute_cutoff(self) -> int:
        """Return the smallest bound, in units, that closes the gap."""
        cost_in_units = math.ceil(self._component.incumbent.cost / self.quantization.unit)
        return self._rule.compute_cutoff(cost_in_units)


class SimplexRefinement:
    """Solves `program` by the simplex method with half cuts, below a gap threshold.

    The running time is unpredictable, so each attempt is limited to a fraction of the elapsed time.
    `is_last_attempt_complete` is true if the last attempt ended within that limit.

    The time is superlinear in the graph's size. If the graph `is_decomposable` into small
    `components`, the method is therefore applied to each separately.
    """

    def __init__(
        self,
        program: PackingBound,
        components: Labels,
        tuning: PairwiseTuning,
        rng: np.random.Generator,
    ) -> None:
        self.is_last_attempt_complete = False
        max_size = np.bincount(components).max()
        has_small_components = max_size <= min(
            tuning.max_region_component_nodes, len(components) / 2
        )
        self.is_decomposable = bool(has_small_components and program.has_only_cycle_cuts)
        self._program = program
        self._tuning = tuning
        self._rng = rng
        self._simplex: CycleSimplex | None = None
        self._total_clock = Clock()
        self._next_attempt_seconds = 0.0

    @property
    def iterations(self) -> int:
        return self._simplex.iterations if self._simplex else 0

    @property
    def is_applicable(self) -> bool:
        """Whether the undecomposed program can be solved, with at most `max_simplex_cycles`."""
        cycle_count = len(self._program.method.best_multipliers.cuts.cycles.sizes)
        is_within_cycle_limit = cycle_count <= self._tuning.max_simplex_cycles
        return (
            self.is_applicable_to_components and is_within_cycle_limit and not self.is_decomposable
        )

    @property
    def is_applicable_to_components(self) -> bool:
        """Whether the program has only cycle cuts, and its gap is within the simplex limits."""
        program, tuning = self._program, self._tuning
        max_absolute_gap = tuning.max_simplex_absolute_gap * program.graph.typical_weight
        is_gap_small = program.cost - program.bound <= max(
            tuning.max_simplex_relative_gap * program.cost, max_absolute_gap
        )
        return is_gap_small and program.has_only_cycle_cuts

    @property
    def is_attempt_scheduled(self) -> bool:
        """Whether the conditions for a simplex attempt before a proximal stall are satisfied."""
        program, tuning = self._program, self._tuning
        has_high_precision_weights = program.graph.typical_weight > tuning.max_coarse_weight
        is_round_condition_met = (
            has_high_precision_weights
            or program.method.round_count >= tuning.min_rounds_before_simplex
        )
        return (
            is_round_condition_met
            and not self.is_last_attempt_complete
            and self._total_clock.elapsed >= self._next_attempt_seconds
            and self.is_applicable
        )

    def run_attempt(self, clock: Clock) -> Iterator[None]:
        """Run one attempt within `clock`, and yield after each time slice."""
        program, tuning = self._program, self._tuning
        self._simplex = simplex = self._simplex or CycleSimplex(
            program.graph, program.method.best_multipliers.cuts, self._rng
        )
        seconds = max(
            tuning.simplex_time_fraction * self._total_clock.elapsed, tuning.min_simplex_seconds
        )
        clock = Clock(min(seconds, clock.remaining))
        stall_detector = StallDetector(tuning.half_cut_stall_criterion)
        for round_count in count():
            yield from simplex.solve_program(clock, program.target - program.constraint_cost)
            if simplex.is_solved:
                program.search_from_solution(simplex.edge_values)
            remaining_gap = program.target - program.constraint_cost - simplex.value
            self.is_last_attempt_complete = simplex.is_solved or remaining_gap <= 0
            if (
                not simplex.is_solved
                or remaining_gap <= 0
                or stall_detector.has_stalled(round_count, remaining_gap)
            ):
                break
            if not (tuning.half_cuts and simplex.add_half_cuts(program.labels)):
                break
        self._next_attempt_seconds = 2 * self._total_clock.elapsed
        if (
            self.is_last_attempt_complete
            or simplex.value > program.method.best_multipliers.estimate
        ):
            program.method.restore_optimum(simplex.edge_values, simplex.cuts)
