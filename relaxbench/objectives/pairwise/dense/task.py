"""A dense problem as a task with a budget, which any process can run."""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from relaxbench.clock import Clock
from relaxbench.execution.sharing import Resumable
from relaxbench.model.arrays import Labels
from relaxbench.model.certificate import Region, Tree
from relaxbench.model.constraints import Constraints
from relaxbench.model.weights import Weights
from relaxbench.objectives.pairwise.dense.component import DenseComponent
from relaxbench.search.settings import SearchSettings


class ClusteringTask(NamedTuple):
    """`weights` to cluster, starting from `initial_labels` and an optional `previous_tree`.

    A new tree is useful only if its bound exceeds `baseline_bound`.
    """

    weights: Weights
    constraints: Constraints
    initial_labels: Labels
    baseline_bound: Fraction
    previous_tree: Tree | Region | None = None


class TaskResult(NamedTuple):
    """A task's best `labels`, and its best `tree`, if any, with that tree's exact `bound`.

    `is_finished` is false if the budget was exhausted. `child_node_count` excludes the tree's root.
    """

    labels: Labels
    tree: Tree | Region | None
    bound: Fraction
    is_finished: bool = True
    iterations: int = 0
    child_node_count: int = 0


def solve_dense_task(
    task: ClusteringTask,
    zero_score_cost: Fraction,
    settings: SearchSettings,
    max_iterations: float,
    seconds: float,
) -> Resumable[TaskResult]:
    """Solve `task` as a dense component, within about `max_iterations` and `seconds`."""
    weights, clock, is_finished = task.weights.to_dense(), Clock(seconds), True
    component = DenseComponent(
        weights, task.constraints, zero_score_cost, settings, task.initial_labels
    )
    component.find_initial_clustering()
    if isinstance(task.previous_tree, Tree):
        component.restore_proof(replace(task.previous_tree, nodes=np.arange(weights.n)))
    restored_node_count = component.tree_node_count
    for _ in component.run_slices(clock):
        if component.incumbent.cost <= task.baseline_bound:
            break
        if component.iterations >= max_iterations or not clock.remaining:
            is_finished = False
            break
        yield
    trees = component.build_proof(np.arange(weights.n)).trees
    tree, bound = trees[0] if trees else (None, Fraction(0))
    work_counts = component.iterations, max(component.tree_node_count - restored_node_count, 0)
    return TaskResult(component.incumbent.labels, tree, bound, is_finished, *work_counts)
