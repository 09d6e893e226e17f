"""One pass over disjoint node sets of a sparse graph, with a separate proof tree for each set.

A set is solved as a dense *core*, or as a *region* with linear programs. The sets are independent,
so the worker pool can solve them in parallel.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from relaxbench.checker.pairwise.packing import IntegerWeights, compute_residual
from relaxbench.clock import Clock
from relaxbench.execution.sharing import Resumable, distribute_tasks
from relaxbench.heuristics.sparse_search import align_labels, round_edge_values
from relaxbench.io.certificates.steps import PackedSteps
from relaxbench.model.arrays import Integers, Labels, find_indices
from relaxbench.model.certificate import Region, Tree
from relaxbench.model.clustering import canonicalize_labels, compact_labels
from relaxbench.model.cuts import NO_SET, SparseCuts
from relaxbench.model.sparse_weights import SparseWeights
from relaxbench.objectives.pairwise.dense.task import ClusteringTask, TaskResult, solve_dense_task
from relaxbench.objectives.pairwise.sparse.linear_program import PackingBound
from relaxbench.objectives.pairwise.sparse.region import RegionBudget, solve_region
from relaxbench.prover.pairwise import CheckedPacking
from relaxbench.search.settings import SearchSettings

# A task ends within this fraction of the remaining time, so that its result can still be used.
_TASK_TIME_FRACTION = 0.9
# Improved clusterings are merged once their node sets cover this fraction of the nodes.
_MIN_MERGE_FRACTION = 0.05


class PartitionedPacking:
    """`base_packing`, with the cuts within each of `node_sets` separated, for a tree to replace.

    The cuts within one set involve no pair of another, so each replacement is independent.
    """

    def __init__(
        self, weights: IntegerWeights, base_packing: CheckedPacking, node_sets: Sequence[Integers]
    ) -> None:
        self._constraints = weights.constraints
        self._base_packing = base_packing
        self._node_sets = node_sets
        set_indices, cuts = np.full(weights.n, NO_SET), base_packing.packing.cuts
        for index, nodes in enumerate(node_sets):
            set_indices[nodes] = index
        self._cut_set_indices = cuts.find_containing_sets(set_indices)
        external_cuts = cuts.select_cuts(self._cut_set_indices == NO_SET)
        self._residual = compute_residual(
            weights, external_cuts, base_packing.packing.bits, node_sets
        )
        self._set_indices = set_indices
        # The cuts of each range of node sets. Bisecting ranges on demand avoids quadratic work.
        self._cuts_by_range = {
            (0, len(node_sets)): cuts.select_cuts(self._cut_set_indices != NO_SET)
        }

    def get_internal_cuts(self, index: int) -> SparseCuts:
        """Return the cuts within the set `index`, with nodes numbered by their index in the set."""
        range_start, range_stop, cuts_by_range = 0, len(self._node_sets), self._cuts_by_range
        while range_stop - range_start > 1:
            midpoint = (range_start + range_stop) // 2
            if (cuts := cuts_by_range.pop((range_start, range_stop), None)) is not None:
                is_in_lower_half = cuts.find_containing_sets(self._set_indices) < midpoint
                cuts_by_range[range_start, midpoint] = cuts.select_cuts(is_in_lower_half)
                cuts_by_range[midpoint, range_stop] = cuts.select_cuts(~is_in_lower_half)
            range_start, range_stop = (
                (range_start, midpoint) if index < midpoint else (midpoint, range_stop)
            )
        return cuts_by_range[range_start, range_stop].relabel_nodes(
            partial(find_indices, self._node_sets[index])
        )

    def build_task(self, index: int, labels: Labels) -> ClusteringTask:
        """Return the task on the residual weights of the set `index`, starting from `labels`.

        Its `baseline_bound` is the bound that the set's internal cuts prove.
        """
        nodes = self._node_sets[index]
        weights = self._residual.restrict_to(nodes)
        constraints = self._constraints.restrict_to(nodes)
        baseline_bound = compute_residual(
            IntegerWeights.from_sparse_weights(weights, constraints), self.get_internal_cuts(index)
        ).bound
        return ClusteringTask(
            weights, constraints, canonicalize_labels(labels[nodes]), Fraction(baseline_bound)
        )

    def substitute_trees(self, gains: dict[int, tuple[Tree | Region, Fraction]]) -> CheckedPacking:
        """Return the packing with trees in place of internal cuts.

        `gains` maps a set's index to its tree, and to the tree's bound minus that of the cuts.
        """
        trees = [
            replace(tree, nodes=self._node_sets[index][tree.nodes])
            for index, (tree, _) in gains.items()
        ]
        cores = tuple(tree for tree in trees if isinstance(tree, Tree))
        regions = tuple(tree for tree in trees if isinstance(tree, Region))
        packing = self._base_packing.packing
        remaining_packing = packing.replace_cuts(
            packing.cuts.select_cuts(~np.isin(self._cut_set_indices, list(gains)))
        )
        scaled_bound = self._base_packing.scaled_bound + sum(gain for _, gain in gains.values())
        return CheckedPacking(
            replace(remaining_packing, cores=cores, regions=regions), scaled_bound
        )


class SubgraphPass:
    """Improves the bound of `base_packing` of `program` with trees on `node_sets`.

    `previous_trees` maps a set index to a tree to resume, and `results` to its `TaskResult`.
    """

    def __init__(
        self,
        program: PackingBound,
        base_packing: CheckedPacking,
        node_sets: Sequence[Integers],
        settings: SearchSettings,
        previous_trees: Mapping[int, Tree | Region] | None = None,
    ) -> None:
        self.results: dict[int, TaskResult] = {}
        self.iterations = 0
        self.child_node_count = 0
        self._program = program
        self._base_packing = base_packing
        self._node_sets = node_sets
        self._settings = settings
        self._previous_trees = previous_trees or {}
        self._partition = PartitionedPacking(program.weights, base_packing, node_sets)
        self._tasks: dict[int, ClusteringTask] = {}
        self._gains: dict[int, tuple[Tree | Region, Fraction]] = {}
        self._scaled_bound = base_packing.scaled_bound

    @property
    def bound(self) -> Fraction:
        """The exact bound of `build_checked_packing()`, without building the packing."""
        return replace(self._base_packing, scaled_bound=self._scaled_bound).bound

    def build_checked_packing(self) -> CheckedPacking:
        """Return the packing with the trees that have improved the bound so far."""
        return self._partition.substitute_trees(self._gains)

    def solve_cores(
        self, work_budgets: Mapping[int, float], requires_closed_gap: bool, clock: Clock
    ) -> Iterator[Labels | None]:
        """Solve each set in `work_budgets` as a dense component, within `work_budgets[index]`.

        If `requires_closed_gap` is false, each set may retain `core_gap_tolerance` of its gap, and
        more than `max_core_failures` consecutive failures end the pass. After each time slice,
        yield None or a clustering for the local search.
        """
        tuning = self._settings.tuning
        task_iterations = (
            requires_closed_gap * tuning.max_task_iterations / max(len(work_budgets), 1)
        )
        settings = replace(self._settings, tol=self._settings.tol / 4)
        settings = settings.detach_pool() if len(work_budgets) > 1 else settings

        def build_arguments(index: int, task: ClusteringTask) -> tuple[Any, ...]:
            relative_gap = float(
                1 - task.baseline_bound / (task.weights.compute_cost(task.initial_labels) or 1)
            )
            gap = (
                0.0
                if requires_closed_gap
                else tuning.core_gap_tolerance * min(max(relative_gap, 0), 1)
            )
            work_per_iteration = (
                tuning.core_work_per_iteration + tuning.core_work_per_entry * task.weights.n**2
            )
            max_iterations = max(
                work_budgets[index] / work_per_iteration,
                tuning.min_core_iterations,
                task_iterations,
            )
            seconds = _TASK_TIME_FRACTION * clock.remaining
            return task, Fraction(0), replace(settings, gap=gap), max_iterations, seconds

        max_failures = len(work_budgets) if requires_closed_gap else tuning.max_core_failures
        return self._run_tasks(solve_dense_task, list(work_budgets), build_arguments, max_failures)

    def solve_regions(
        self, indices: Sequence[int], effort: int, clock: Clock
    ) -> Iterator[Labels | None]:
        """Solve the sets `indices` by linear programs, with `effort` times the initial budget."""
        program, tuning = self._program, self._settings.tuning
        bits = self._base_packing.packing.bits
        slack = program.negligible_gap * program.graph.typical_weight * 2**bits
        half_cut_rounds = tuning.half_cut_rounds if tuning.half_cuts else (0, 0)
        budget = RegionBudget(
            slack / max(len(indices), 1), effort * tuning.region_tree_nodes, half_cut_rounds
        )

        def build_arguments(index: int, task: ClusteringTask) -> tuple[Any, ...]:
            seconds = min(_TASK_TIME_FRACTION * clock.remaining, effort * tuning.region_seconds)
            if not isinstance(task.previous_tree, Region):
                task = task._replace(previous_tree=None)
            cuts = self._partition.get_internal_cuts(index)
            return task, cuts, budget, seconds, self._settings.seed

        return self._run_tasks(solve_region, indices, build_arguments, len(indices))

    def get_task(self, index: int) -> ClusteringTask:
        """Return the task of the set `index`, which is built on first use."""
        if index not in self._tasks:
            tree = self._previous_trees.get(index)
            # File-backed `tree.steps` cannot be pickled for a worker process.
            tree = tree and replace(tree, steps=PackedSteps(tree.steps))
            task = self._partition.build_task(index, self._program.labels)
            self._tasks[index] = task._replace(previous_tree=tree)
        return self._tasks[index]

    def count_core_entries(self, excluded_indices: Sequence[int]) -> int:
        """Return the sum of the squared sizes of the dense trees outside `excluded_indices`."""
        trees = (self._gains[index][0] for index in self._gains.keys() - set(excluded_indices))
        return sum(len(tree.nodes) ** 2 for tree in trees if isinstance(tree, Tree))

    def reuse_result(self, index: int, task: ClusteringTask, result: TaskResult) -> None:
        """Record `result` of a previous pass's `task`, if the set `index` has the same weights."""
        previous_weights, current_weights = (
            SparseWeights.from_weights(compared_task.weights)
            for compared_task in (task, self.get_task(index))
        )
        array_pairs = (
            (previous_weights.first, current_weights.first),
            (previous_weights.second, current_weights.second),
            (previous_weights.stored_values, current_weights.stored_values),
        )
        if previous_weights.default_value == current_weights.default_value and all(
            np.array_equal(*arrays) for arrays in array_pairs
        ):
            self._record_result(index, result._replace(iterations=0, child_node_count=0))

    def _record_result(self, index: int, result: TaskResult) -> None:
        """Store `result` for the set `index`, and its tree if that improves the set's bound."""
        self.iterations += result.iterations
        self.child_node_count += result.child_node_count
        if index in self.results and self.results[index].bound > result.bound:
            return
        previous_gain = self._gains[index][1] if index in self._gains else 0
        self.results[index] = result
        if (
            result.tree
            and (gain := result.bound - self.get_task(index).baseline_bound) > previous_gain
        ):
            self._gains[index] = result.tree, gain
            self._scaled_bound += gain - previous_gain

    def _run_tasks(
        self,
        solve_task: Callable[..., Resumable[TaskResult]],
        indices: Sequence[int],
        build_arguments: Callable[[int, ClusteringTask], tuple[Any, ...]],
        max_failures: int,
    ) -> Iterator[Labels | None]:
        failure_count = 0
        pool = self._settings.pool
        min_node_count = _MIN_MERGE_FRACTION * self._program.graph.n
        improved_indices: list[int] = []
        results = distribute_tasks(
            pool, solve_task, indices, lambda index, _: build_arguments(index, self.get_task(index))
        )
        with closing(results):
            for completed_task in results:
                if completed_task is None:
                    yield None
                    continue
                index, result = completed_task
                self._record_result(index, result)
                task = self.get_task(index)
                if task.weights.compute_cost(result.labels) < task.weights.compute_cost(
                    task.initial_labels
                ):
                    improved_indices.append(index)
                # A local search is linear in `graph.n`, so results are batched by node count.
                if (
                    improved_indices
                    and sum(len(self._node_sets[index]) for index in improved_indices)
                    >= min_node_count
                ):
                    yield self._merge_results(improved_indices)
                    improved_indices = []
                failure_count = 0 if index in self._gains else failure_count + 1
                if failure_count > max_failures:
                    break
        if improved_indices:
            yield self._merge_results(improved_indices)

    def _merge_results(self, indices: Sequence[int]) -> Labels:
        """Return the incumbent, with the labels from the results of the sets `indices`."""
        graph, labels = self._program.graph, compact_labels(self._program.labels).astype(int)
        is_joined, set_indices = graph.mark_joined_edges(labels), -1 - np.arange(graph.n)
        for index in indices:
            nodes, local_labels = self._node_sets[index], compact_labels(self.results[index].labels)
            set_indices[nodes] = index
            # Without `max_clusters`, `graph.n` plus an entry of `nodes` is an unused label.
            labels[nodes] = (
                align_labels(local_labels, labels[nodes], graph.max_clusters)
                if graph.max_clusters
                else graph.n + nodes[local_labels]
            )
        if not self._program.has_only_cycle_cuts:
            return labels
        # With a background weight of 0, a cluster may contain nodes of several node sets.
        return round_edge_values(
            graph,
            np.where(
                graph.mark_joined_edges(set_indices), graph.mark_joined_edges(labels), is_joined
            ),
        )
