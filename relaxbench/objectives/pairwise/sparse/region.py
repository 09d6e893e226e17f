"""Branch and bound on a sparse region, depth first, with the simplex method at each node.

A decision gives its edge a penalty weight that no improving x violates. Each program thus stays
feasible, and its multipliers are valid for the checker, which fixes the pair exactly.
"""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from relaxbench.checker.pairwise.packing import IntegerWeights, compute_residual
from relaxbench.clock import Clock
from relaxbench.execution.sharing import Resumable
from relaxbench.heuristics.sparse_search import round_edge_values
from relaxbench.io.certificates.steps import PackedSteps
from relaxbench.model.arrays import Labels
from relaxbench.model.certificate import Branch, CycleLeaf, Region, Step
from relaxbench.model.constraints import Constraints
from relaxbench.model.cuts import SparseCuts
from relaxbench.model.graph import Graph
from relaxbench.model.sparse_weights import SparseWeights
from relaxbench.model.subproblem import build_branch_decisions
from relaxbench.objectives.pairwise.dense.task import ClusteringTask, TaskResult
from relaxbench.prover.pairwise import round_sparse_cuts
from relaxbench.solvers.proximal.simplex import CycleSimplex

_MAX_DEPTH = 200
# A fixed edge's penalty is this factor times (root gap + typical weight + |edge weight|).
_PENALTY_FACTOR = 8


class RegionBudget(NamedTuple):
    """The limits of a region's tree: `max_nodes`, and `half_cut_rounds` at the root and below.

    A node is closed once its bound is within `slack` of the incumbent's cost.
    """

    slack: float
    max_nodes: int
    half_cut_rounds: tuple[int, int]


class _PendingNode(NamedTuple):
    """An unprocessed tree node. `signs` maps each fixed edge to +1 or −1.

    `leaf` is inherited from the parent. If `is_restored`, the step is read from a previous tree.
    The first child of a branch is allocated half of the remaining node budget.
    """

    constraints: Constraints
    signs: dict[int, int]
    leaf: CycleLeaf
    is_restored: bool
    node_limit: int  # the node is solved only while the tree's `node_count` is below this


def solve_region(
    task: ClusteringTask, cuts: SparseCuts, budget: RegionBudget, seconds: float, seed: int
) -> Resumable[TaskResult]:
    """Return the result of branch and bound on `task`, within `budget` and `seconds`.

    `task.weights` are integers. `cuts` are the initial cuts, with multipliers in the same unit.
    """
    tree = RegionTree(task, cuts, budget, np.random.default_rng(seed))
    yield from tree.run_slices(
        task.previous_tree.steps if task.previous_tree else None, Clock(seconds)
    )
    region = Region(np.arange(task.weights.n), PackedSteps(tree.steps))
    is_finished = tree.bound >= tree.cost - budget.slack
    work_counts = tree.iterations, max(tree.node_count - 1, 0)
    return TaskResult(tree.labels, region, Fraction(tree.bound), is_finished, *work_counts)


class RegionTree:
    """The search on a region. It stores the region's incumbent and the proof steps so far."""

    def __init__(
        self, task: ClusteringTask, cuts: SparseCuts, budget: RegionBudget, rng: np.random.Generator
    ) -> None:
        self._weights = weights = SparseWeights.from_weights(task.weights)
        self.labels, self.cost = task.initial_labels, int(weights.compute_cost(task.initial_labels))
        self.steps: list[Step] = []
        self.bound = self.cost
        self.node_count = 0
        self._budget = budget
        self._integer_weights = IntegerWeights.from_sparse_weights(weights, task.constraints)
        self._unconstrained_graph = Graph.from_weights(weights)
        self._graph = self._unconstrained_graph.apply_constraints(task.constraints)
        self._simplex = CycleSimplex(self._graph, cuts, rng)
        self._initial_leaf = CycleLeaf(cuts.cycles, cuts.half_cuts)
        self._base_penalty = _PENALTY_FACTOR * (
            self.cost - float(task.baseline_bound) + self._unconstrained_graph.typical_weight
        )
        self._signs: dict[int, int] = {}

    @property
    def iterations(self) -> int:
        return self._simplex.iterations

    def run_slices(self, previous_steps: Iterable[Step] | None, clock: Clock) -> Iterator[None]:
        """Yield after each time slice. At the end `steps` is a complete tree that proves `bound`.

        The branches and the closed leaves of `previous_steps` are reused.
        """
        steps = list(previous_steps or ())
        step_iterator, node_limit = iter(steps), self._budget.max_nodes + len(steps)
        stack = [
            _PendingNode(
                self._integer_weights.constraints, {}, self._initial_leaf, bool(steps), node_limit
            )
        ]
        while stack:
            node = stack.pop()
            step = next(step_iterator) if node.is_restored else node.leaf
            if isinstance(step, CycleLeaf):
                node = node._replace(leaf=step, is_restored=False)
                node, step = yield from self._process_node(node, clock)
            self.steps.append(step)
            if isinstance(step, Branch):
                stack += reversed(self._build_children(node, step))

    def _process_node(
        self, node: _PendingNode, clock: Clock
    ) -> Resumable[tuple[_PendingNode, Step]]:
        """Bound `node` within `clock`. Return the updated node, and its leaf or a branch."""
        cutoff = self.cost - self._budget.slack
        bound = self._compute_bound(node.constraints, node.leaf)
        if bound < cutoff and self.node_count < node.node_limit and clock.remaining > 0:
            leaf = yield from self._solve_relaxation(node, clock)
            if (new_bound := self._compute_bound(node.constraints, leaf)) > bound:
                node, bound = node._replace(leaf=leaf), new_bound
            graph, fractionality = self._simplex.graph, self._simplex.fractionalities
            is_gap_open = bound < self.cost - self._budget.slack and len(node.signs) < _MAX_DEPTH
            if is_gap_open and self._simplex.is_solved and fractionality.any():
                edge = (fractionality * np.sqrt(1 + np.abs(graph.weights))).argmax()
                return node, Branch(int(graph.first[edge]), int(graph.second[edge]))
        self.bound = min(self.bound, max(bound, 0))
        return node, node.leaf

    def _solve_relaxation(self, node: _PendingNode, clock: Clock) -> Resumable[CycleLeaf]:
        simplex = self._simplex
        self.node_count += 1
        self._apply_decisions(node.signs)
        # `simplex.value` excludes the constant cost of `node.constraints`.
        constraint_cost = compute_residual(
            self._integer_weights._replace(constraints=node.constraints), SparseCuts()
        ).bound
        for remaining_rounds in range(self._budget.half_cut_rounds[bool(node.signs)], -1, -1):
            yield from simplex.solve_program(
                clock, self.cost - self._budget.slack / 2 - constraint_cost
            )
            self._update_incumbent(round_edge_values(simplex.graph, simplex.edge_values))
            is_gap_open = (
                simplex.is_solved
                and simplex.value + constraint_cost < self.cost - self._budget.slack / 2
            )
            if not (remaining_rounds and is_gap_open and simplex.add_half_cuts(self.labels)):
                break
        return CycleLeaf(*round_sparse_cuts(simplex.cuts, bits=0)[1:])

    def _apply_decisions(self, signs: dict[int, int]) -> None:
        """Set the penalty weights of the edges in `signs`, and restore all other edge weights."""
        for edge in sorted({edge for edge, _ in signs.items() ^ self._signs.items()}):
            weight = self._graph.weights[edge]
            penalty = self._base_penalty + _PENALTY_FACTOR * abs(weight)
            self._simplex.set_edge_weight(edge, signs[edge] * penalty if edge in signs else weight)
        self._signs = signs

    def _build_children(self, node: _PendingNode, branch: Branch) -> list[_PendingNode]:
        key = np.array([branch.first * self._graph.n + branch.second])
        edge = int(self._graph.find_edges(key)[0])  # a restored tree may branch on any pair
        child_decisions = build_branch_decisions(branch.first, branch.second)
        first_child_limit = (self.node_count + node.node_limit + 1) // 2
        return [
            node._replace(
                constraints=node.constraints.add_pairs(decisions),
                signs=node.signs | {edge: sign} if edge >= 0 else node.signs,
                node_limit=child_limit,
            )
            for decisions, sign, child_limit in zip(
                child_decisions, (1, -1), (first_child_limit, node.node_limit), strict=True
            )
        ]

    def _compute_bound(self, constraints: Constraints, leaf: CycleLeaf) -> int:
        return compute_residual(
            self._integer_weights._replace(constraints=constraints), leaf.cuts
        ).bound

    def _update_incumbent(self, labels: Labels) -> None:
        has_lower_cost = self._unconstrained_graph.compute_cost(labels) < self.cost
        if not (has_lower_cost and self._integer_weights.constraints.is_satisfied_by(labels)):
            return
        if (cost := int(self._weights.compute_cost(labels))) < self.cost:
            self.labels, self.cost = labels, cost
