"""Build the components of pair weights, and assemble their clusterings and proofs."""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from relaxbench.checker.aggregation import ComponentBounds
from relaxbench.clock import Clock
from relaxbench.execution.sharing import distribute_tasks
from relaxbench.model.arrays import Integers, Labels
from relaxbench.model.certificate import Packing, Tree, TreesProof
from relaxbench.model.clustering import canonicalize_labels
from relaxbench.model.graph import Graph
from relaxbench.model.instance import Instance
from relaxbench.objectives.pairwise.component import PairwiseComponent, combine_proofs
from relaxbench.objectives.pairwise.decomposition import decompose_instance
from relaxbench.objectives.pairwise.dense.component import DenseComponent
from relaxbench.objectives.pairwise.dense.task import ClusteringTask, solve_dense_task
from relaxbench.objectives.pairwise.modularity import HeuristicOnlyComponent, ModularitySearch
from relaxbench.objectives.pairwise.sparse.component import SparseComponent
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from relaxbench.prover.pairwise import restrict_packing
from relaxbench.search.scheduler import (
    ComponentScheduler,
    IdenticalComponents,
    Progress,
    interleave_tasks,
)
from relaxbench.search.settings import SearchSettings


class PairwiseScheduler(ComponentScheduler[PairwiseComponent]):
    """The components of `instance`, which start from the feasible clustering `initial_labels`.

    It also runs the local search for modularity, and submits small components to workers.
    """

    def __init__(
        self,
        instance: Instance,
        settings: SearchSettings[PairwiseTuning],
        clock: Clock,
        initial_labels: Labels,
    ) -> None:
        def build_group(
            component_type: type[PairwiseComponent], node_sets: list[Integers]
        ) -> IdenticalComponents[PairwiseComponent]:
            nodes = node_sets[0]
            component = component_type(
                instance.objective.restrict_to(nodes),
                instance.constraints.restrict_to(nodes),
                instance.compute_zero_score_cost(nodes),
                settings,
                canonicalize_labels(initial_labels[nodes]),
            )
            return IdenticalComponents(component, node_sets)

        tuning, modularity_graph = settings.tuning, Graph.from_modularity(instance)
        decomposition = decompose_instance(instance, clock.remaining, tuning)
        max_bounded_size = math.inf
        if modularity_graph:
            max_bounded_size = tuning.modularity_size_factor * tuning.compute_max_sdp_nodes(
                clock.remaining
            )
        groups = [
            build_group(
                DenseComponent
                if len(identical_node_sets[0]) <= max_bounded_size
                else HeuristicOnlyComponent,
                identical_node_sets,
            )
            for identical_node_sets in decomposition.dense
        ]
        if len(decomposition.sparse):
            groups.append(build_group(SparseComponent, [decomposition.sparse]))
        super().__init__(groups, clock)
        self.has_heuristic_only_component = any(
            isinstance(component, HeuristicOnlyComponent) for component in self.components
        )
        self._modularity_search = None
        if modularity_graph and instance.n > tuning.max_branching_nodes:
            self._modularity_search = ModularitySearch(
                modularity_graph,
                instance.constraints,
                initial_labels,
                settings,
                self.update_incumbents,
            )
        self._component_labels = decomposition.labels
        self._constraints = instance.constraints
        self._settings = settings
        self._restored_components: set[PairwiseComponent] = set()
        self._task_node_count = 0

    def initialize_components(self, known_clusterings: Sequence[Labels], proof: TreesProof) -> None:
        """Initialize each component with its part of `known_clusterings` and of a stored `proof`.

        Each component also finds an initial clustering, regardless of the time limit.
        """
        for labels in known_clusterings:
            self.update_incumbents(labels)
        if self._modularity_search:
            self._modularity_search.find_initial_clustering(list(known_clusterings))
        trees = {_build_node_set_key(tree.nodes): tree for tree in proof.trees}
        for group in self.groups:
            component, nodes = group.component, group.node_sets[0]
            component.find_initial_clustering()
            stored_proof: Tree | Packing | None = trees.get(_build_node_set_key(nodes))
            if isinstance(component, SparseComponent):
                stored_proof = proof.packing and restrict_packing(proof.packing, nodes)
            if stored_proof:
                component.restore_proof(stored_proof)
                self._restored_components.add(component)

    def compute_progress(self) -> Progress:
        progress = super().compute_progress()
        return progress._replace(tree_node_count=progress.tree_node_count + self._task_node_count)

    def assemble_labels(self, overrides: Iterable[tuple[Integers, Labels]] = ()) -> Labels:
        """Return the incumbents as one clustering, with `overrides` on some of the node sets.

        If `max_clusters` is set, the labels are reduced modulo `max_clusters`.
        """
        labels, max_clusters = self._component_labels.copy(), self._constraints.max_clusters
        incumbents = (
            (nodes, group.component.incumbent.labels)
            for group in self.groups
            for nodes in group.node_sets
        )
        next_label = len(labels)
        for nodes, local_labels in (*incumbents, *overrides):
            local_labels = canonicalize_labels(local_labels) if max_clusters else local_labels
            labels[nodes], next_label = (
                next_label + local_labels,
                next_label + local_labels.max() + 1,
            )
        return canonicalize_labels(labels % max_clusters if max_clusters else labels)

    def assemble_proof(self, excluded_components: Iterable[object] = ()) -> ComponentBounds:
        """Return the union of the components' verified proofs, except `excluded_components`."""
        excluded_components = set(excluded_components)
        return combine_proofs(
            group.component.build_proof(nodes)
            for group in self.groups
            if group.component not in excluded_components
            for nodes in group.node_sets
        )

    @property
    def trivial_nodes(self) -> Integers:
        """The nodes of the connected components that need no search."""
        is_trivial = np.ones(len(self._component_labels), bool)
        for group in self.groups:
            is_trivial[np.concatenate(group.node_sets)] = False
        return np.flatnonzero(is_trivial)

    def _build_tasks(self) -> list[Iterator[None]]:
        components, tuning, tasks = self.components, self._settings.tuning, []
        if self._modularity_search:
            stall_factor = (
                tuning.heuristic_only_stall_factor if self.has_heuristic_only_component else 1
            )
            search = self._modularity_search.run_slices(
                tuning.modularity_max_stall_work * stall_factor
            )
            tasks.append(self._run_task_while_gap_open(search))
        small_components = [
            component
            for component in components
            if isinstance(component, DenseComponent)
            and component.weights.n <= tuning.max_branching_nodes
            and component not in self._restored_components
        ]
        if self._settings.pool.worker_count and len(small_components) > 1:
            tasks.append(self._distribute_components(small_components))
            distributed_components = set(small_components)
            components = [
                component for component in components if component not in distributed_components
            ]
        return [*tasks, *(component.run_slices(self._clock) for component in components)]

    def _run_task_while_gap_open(self, task: Iterator[None]) -> Iterator[None]:
        """Run `task` while the gap of some component is open, and yield after each step."""
        for _ in task:
            if all(group.component.is_closed for group in self.groups):
                return
            yield

    def _distribute_components(self, components: Sequence[DenseComponent]) -> Iterator[None]:
        """Solve each of `components` as a pool task, and yield after each time slice.

        Unfinished components then continue in this process, and submit their tree nodes to the
        pool.
        """
        pool = self._settings.pool
        settings = self._settings.detach_pool()
        unfinished_components = []

        def build_arguments(component: DenseComponent, remaining_count: int) -> tuple[object, ...]:
            labels = component.incumbent.labels
            task = ClusteringTask(component.weights, component.constraints, labels, Fraction(0))
            seconds = self._clock.remaining / math.ceil(remaining_count / (1 + pool.worker_count))
            max_iterations = settings.tuning.max_task_iterations
            return task, component.zero_score_cost, settings, max_iterations, seconds

        for result in distribute_tasks(pool, solve_dense_task, components, build_arguments):
            if result:
                component, (labels, tree, bound, is_finished, iterations, node_count) = result
                proof = (tree, bound) if isinstance(tree, Tree) else None
                component.accept_task_result(labels, proof, iterations)
                self._task_node_count += node_count * is_finished
                if not is_finished:
                    unfinished_components.append(component)
                    if proof:
                        component.restore_proof(proof[0])
            yield
        yield from interleave_tasks(
            [component.run_slices(self._clock) for component in unfinished_components]
        )


def _build_node_set_key(nodes: Integers) -> bytes:
    return nodes.astype(int).tobytes()
