"""Bound k-means on many points by the sum of the bounds of disjoint subsets."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from relaxbench.checker.aggregation import RatioTreeBound
from relaxbench.checker.ratio.tree import build_ratio_root
from relaxbench.clock import Clock
from relaxbench.errors import CertificateError
from relaxbench.execution.sharing import Resumable, distribute_tasks
from relaxbench.io.certificates.steps import PackedSteps
from relaxbench.model.arrays import Integers, Labels
from relaxbench.model.certificate import RatioTree
from relaxbench.model.constraints import Constraints
from relaxbench.model.ratio import SumOfSquares
from relaxbench.model.ratio_subproblem import RatioSubproblem
from relaxbench.objectives.ratio.bounding import RatioNode, SubproblemBounder, build_node
from relaxbench.objectives.ratio.tuning import RatioTuning
from relaxbench.search.settings import SearchSettings

# The fraction of a subset's time for solver iterations. The remainder is for its proof.
_ITERATION_TIME_FRACTION = 0.85


class Subset(NamedTuple):
    """Some of the instance's `nodes`, with the objective, constraints and labels among them."""

    nodes: Integers
    objective: SumOfSquares
    constraints: Constraints
    labels: Labels


class SubsetBounds(NamedTuple):
    """The trees of some subsets with their bounds, and the total solver iteration count."""

    trees: list[RatioTreeBound]
    iterations: int


def bound_subsets(
    subsets: Sequence[Subset], gap: float, seconds: float, seed: int, tuning: RatioTuning
) -> Resumable[SubsetBounds]:
    """Bound each of `subsets` to the relative `gap`, in an equal part of the remaining `seconds`.

    This function may run in a worker process.
    """
    clock, rng, trees, total_iterations = Clock(seconds), np.random.default_rng(seed), [], 0
    for index, subset in enumerate(subsets):
        subset_clock = Clock(_ITERATION_TIME_FRACTION * clock.remaining / (len(subsets) - index))
        all_nodes = np.arange(subset.objective.n)
        try:
            root = build_ratio_root(subset.objective, subset.constraints, all_nodes, True)
        except CertificateError:  # fewer than k distinct points, so the optimum may be 0
            continue
        node, iterations = _bound_subset(subset, root, gap, subset_clock, tuning, rng)
        total_iterations += iterations
        trees.append((RatioTree(subset.nodes, True, PackedSteps([node.leaf])), node.exact_bound))
        with clock.pause_timing():
            yield
    return SubsetBounds(trees, total_iterations)


def _bound_subset(
    subset: Subset,
    root: RatioSubproblem,
    gap: float,
    clock: Clock,
    tuning: RatioTuning,
    rng: np.random.Generator,
) -> tuple[RatioNode, int]:
    """Bound `root` of `subset` to the relative `gap`. Return its node and the iteration count.

    At least one round runs, even if `clock` has expired.
    """
    if root.n == subset.objective.cluster_count:
        return build_node(root), 0
    initial_labels = subset.labels[root.first_members]
    bounder = SubproblemBounder(root, initial_labels, tuning.subset_stall_criterion, tuning, rng)
    while True:
        best_clustering = bounder.best_clustering
        cutoff = (
            best_clustering[0] if best_clustering else subset.objective.compute_cost(subset.labels)
        ) * Fraction(1 - gap)
        has_timed_out = bounder.iterations and not clock.remaining
        if bounder.is_closed(cutoff) or bounder.has_stalled or has_timed_out:
            return bounder.build_closed_node(cutoff), bounder.iterations
        bounder.run_round(cutoff, Clock())


class SubsetPass:
    """A `BoundStage`: one pass over `subsets`, in pool tasks. `trees` stores the results."""

    def __init__(
        self,
        subsets: Sequence[Subset],
        gap: float,
        settings: SearchSettings[RatioTuning],
        rng: np.random.Generator,
    ) -> None:
        self.trees: list[RatioTreeBound] = []
        self.bound_estimate = Fraction(0)
        self.iterations = 0
        self._gap, self._pool, self._tuning, self._rng = gap, settings.pool, settings.tuning, rng
        batch_size = max(1, self._tuning.points_per_task // len(subsets[0].nodes))
        self._batches = [
            subsets[start : start + batch_size] for start in range(0, len(subsets), batch_size)
        ]

    def run_slices(self, clock: Clock) -> Iterator[None]:
        """Yield after each time slice. `clock.remaining` is divided among the pending tasks."""

        def build_arguments(batch: Sequence[Subset], remaining_count: int) -> tuple[object, ...]:
            seconds = clock.remaining / math.ceil(remaining_count / (1 + self._pool.worker_count))
            return batch, self._gap, seconds, int(self._rng.integers(2**63)), self._tuning

        for result in distribute_tasks(self._pool, bound_subsets, self._batches, build_arguments):
            if result:
                _, (trees, iterations) = result
                self.trees = [*self.trees, *trees]
                self.bound_estimate += sum(bound for _, bound in trees)
                self.iterations += iterations
            else:
                yield
