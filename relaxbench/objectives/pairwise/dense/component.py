"""A dense component: branch and bound on integer weights, with annealing between the rounds."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from relaxbench.checker.aggregation import ComponentBounds, TreeBound
from relaxbench.clock import Clock
from relaxbench.model.arrays import Integers, Labels
from relaxbench.model.certificate import Leaf, Packing, Tree
from relaxbench.objectives.pairwise.component import PairwiseComponent
from relaxbench.objectives.pairwise.dense.node_solver import PairwiseNodeSolver
from relaxbench.objectives.pairwise.dense.stages import (
    BoundWithoutCuts,
    PairwiseRootSolver,
    QuantizedComponent,
)
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from relaxbench.prover.pairwise import Quantization, choose_quantization
from relaxbench.search.component import BranchAndBoundComponent
from relaxbench.search.node import Cost
from relaxbench.solvers.bounding import DEFAULT_STALL_CRITERION


class DenseComponent(PairwiseComponent, BranchAndBoundComponent[PairwiseTuning]):
    """A component solved by branch and bound, on weights quantized for the incumbent's cost.

    A much lower cost may require a finer unit, which restarts the stages.
    """

    _quantized_component: QuantizedComponent | None = None
    _previous_tree: TreeBound | None = None  # from an earlier quantization, or from a task

    def find_initial_clustering(self) -> None:
        self._update_quantization()

    def restore_proof(self, proof: Tree | Packing) -> None:
        """Restore the branch-and-bound tree from `proof`, if it is a `Tree`.

        A tree of one leaf on more than `max_branching_nodes` nodes is ignored.
        """
        if not (isinstance(proof, Tree) and self._quantized_component and self.incumbent.cost):
            return
        is_single_leaf = isinstance(next(iter(proof.steps)), Leaf)
        is_too_large = is_single_leaf and len(proof.nodes) > self.tuning.max_branching_nodes
        if self.settings.branching and not is_too_large:
            current_quantization = self._quantized_component.quantization
            is_provable = (
                current_quantization.is_provable and current_quantization.unit % proof.unit == 0
            )
            quantized_component = self._quantize_weights(
                Quantization(proof.unit, proof.cap, is_provable)
            )
            self._restore_tree(quantized_component.root, proof.steps)

    def accept_task_result(self, labels: Labels, tree: TreeBound | None, iterations: int) -> None:
        """Record the `labels`, `tree` and `iterations` of a task on the same weights."""
        self.update_incumbent(labels)
        self._update_quantization()
        self._previous_tree, self._discarded_stage_iterations = (
            tree,
            self._discarded_stage_iterations + iterations,
        )

    def run_slices(self, clock: Clock) -> Iterator[None]:
        while self.incumbent.cost and (quantized_component := self._quantized_component):
            if self._tree or quantized_component.root.n <= self.tuning.compute_max_sdp_nodes(
                clock.remaining
            ):
                yield from self._run_branch_and_bound(clock)
                yield from self._run_final_annealing(quantized_component)
            else:
                yield from self._bound_root_without_cuts(quantized_component, clock)
            unit, bound = quantized_component.quantization.unit, _get_bound(self._build_best_tree())
            is_gap_closed = quantized_component.rule.is_closed(
                self.incumbent.cost / unit, bound / unit
            )
            if is_gap_closed or not self._update_quantization():
                return

    def build_proof(self, nodes: Integers) -> ComponentBounds:
        best_tree = self._build_best_tree()
        return ComponentBounds(
            [(replace(best_tree[0], nodes=nodes), best_tree[1])] if best_tree else []
        )

    @property
    def bound_estimate(self) -> Fraction:
        if not (self._quantized_component and self._stages):
            return min(_get_bound(self._previous_tree), self.incumbent.cost)
        bound = self._quantized_component.quantization.unit * self._stage.bound_estimate
        return min(bound, self.incumbent.cost)

    @property
    def is_provable(self) -> bool:
        return (
            self._quantized_component is None or self._quantized_component.quantization.is_provable
        )

    @property
    def is_closed(self) -> bool:
        if not self._quantized_component:
            return super().is_closed
        rule, unit = self._quantized_component.rule, self._quantized_component.quantization.unit
        return rule.is_closed(self.incumbent.cost / unit, self.bound_estimate / unit)

    @property
    def _active_component(self) -> QuantizedComponent:
        """The quantized component. It must exist before any stage is created."""
        assert self._quantized_component is not None
        return self._quantized_component

    @property
    def _cutoff(self) -> int:
        return self._active_component.rule.compute_cutoff(
            self._active_component.compute_cost(self.incumbent.labels)
        )

    def _get_local_search_labels(self) -> Labels | None:
        return self._quantized_component.get_best_labels() if self._quantized_component else None

    def _build_root_solver(self) -> PairwiseRootSolver:
        is_within_branching_limit = self._active_component.root.n <= self.tuning.max_branching_nodes
        is_branching_enabled = self.settings.branching and is_within_branching_limit
        criterion = (
            self.tuning.root_stall_criterion if is_branching_enabled else DEFAULT_STALL_CRITERION
        )
        return PairwiseRootSolver(self._active_component, criterion, self.tuning, self._rng)

    def _build_node_solver(self) -> PairwiseNodeSolver:
        return PairwiseNodeSolver(self.tuning)

    def _accept_clustering(self, cost: Cost, labels: Labels) -> None:
        quantized_component = self._active_component
        if cost < quantized_component.compute_cost(self._incumbent.labels):
            self._incumbent.update_incumbent(labels)
            quantized_component.local_search.improve_incumbent(
                0, labels[quantized_component.root.first_members]
            )

    def _run_heuristics(self) -> Iterator[None]:
        """Run annealing batches until `annealing.work` per bound iteration reaches `work_ratio`."""
        tuning = self.tuning
        annealing = self._active_component.annealing
        iterations = self._stage_iterations
        if iterations < tuning.slowdown_criterion.min_steps:
            return
        is_proof_unlikely = self._is_proof_unlikely()
        work_ratio = (
            tuning.annealing_work_ratio_without_proof
            if is_proof_unlikely
            else tuning.annealing_work_ratio
        )
        while annealing.work + 1 < work_ratio * iterations and not annealing.has_converged:
            annealing.run_batch()
            yield

    def _run_final_annealing(self, quantized_component: QuantizedComponent) -> Iterator[None]:
        """Run annealing batches on `quantized_component` while the gap is open.

        The work limit is `annealing_work_ratio_without_proof` times the stages' iteration count.
        """
        annealing, (_, bound) = quantized_component.annealing, self._stage.build_proof()
        max_work = self.tuning.annealing_work_ratio_without_proof * self._stage_iterations
        while bound < self._cutoff and not annealing.has_converged and annealing.work < max_work:
            annealing.run_batch()
            yield

    def _bound_root_without_cuts(
        self, quantized_component: QuantizedComponent, clock: Clock
    ) -> Iterator[None]:
        """Bound `quantized_component.root`, then search up to `max_failures_without_cuts`."""
        tuning, failure_count = self.tuning, 0
        bound_clock = Clock(tuning.time_fraction_without_cuts * clock.remaining)
        stage = BoundWithoutCuts(
            quantized_component, bound_clock, tuning, int(self._rng.integers(2**31))
        )
        self._replace_stages(stage)
        while (
            stage.bound_estimate < self._cutoff and failure_count < tuning.max_failures_without_cuts
        ):
            yield
            if quantized_component.annealing.has_converged:
                effort = min(tuning.effort_without_cuts, tuning.effort_per_second * clock.remaining)
                failure_count = (
                    0
                    if quantized_component.local_search.improve_incumbent(effort)
                    else failure_count + 1
                )
            else:
                quantized_component.annealing.run_batch()

    def _update_quantization(self) -> bool:
        """Requantize the weights for the incumbent's cost. Return whether the unit changed."""
        previous_component = self._quantized_component
        while cost := self.incumbent.cost:
            quantization = choose_quantization(
                self.weights.to_dense(), cost, self.tuning.exactness_limits
            )
            if self._quantized_component and quantization == self._quantized_component.quantization:
                break
            self._quantize_weights(quantization)
        return self._quantized_component is not previous_component

    def _quantize_weights(self, quantization: Quantization) -> QuantizedComponent:
        """Return the component under `quantization`, and discard the previous unit's stages."""
        quantized_component = QuantizedComponent(
            self, quantization, self.incumbent.labels, self._rng
        )
        self._previous_tree = self._build_best_tree()
        self._replace_stages()
        self._quantized_component = quantized_component
        return quantized_component

    def _is_proof_unlikely(self) -> bool:
        """Return whether the bound converges slowly, and the gap exceeds n typical weights."""
        scaled_problem, cutoff, stage = (
            self._active_component.scaled_problem,
            self._cutoff,
            self._stage,
        )
        if isinstance(stage, PairwiseRootSolver) and stage.is_bound_increasing:
            return False
        cutoff_disagreement = scaled_problem.convert_to_disagreement(cutoff)
        bound_disagreement = scaled_problem.convert_to_disagreement(stage.bound_estimate)
        remaining_gap = cutoff_disagreement - bound_disagreement
        return (
            remaining_gap / 2 > self._active_component.root.n * scaled_problem.problem.typical_slope
        )

    def _build_best_tree(self) -> TreeBound | None:
        """Return the current stage's tree, or `_previous_tree` if that has a greater bound."""
        if not self.incumbent.cost:
            return None
        if not (self._quantized_component and self._stages):
            return self._previous_tree
        unit, cap = (
            self._quantized_component.quantization.unit,
            self._quantized_component.quantization.cap,
        )
        steps, bound = self._stage.build_proof()
        tree = Tree(np.arange(self.weights.n), unit, cap, steps), unit * bound
        return tree if tree[1] >= _get_bound(self._previous_tree) else self._previous_tree


def _get_bound(tree: TreeBound | None) -> Fraction:
    return tree[1] if tree else Fraction(0)
