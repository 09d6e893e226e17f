"""A component: a set of nodes that is solved independently, with its incumbent and its bound."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, Protocol

import numpy as np

from relaxbench.clock import Clock
from relaxbench.heuristics.incumbent import Incumbent
from relaxbench.model.arrays import Labels
from relaxbench.model.certificate import Step
from relaxbench.search.branch_and_bound import BranchAndBoundTree
from relaxbench.search.node import Cost, Node, NodeSolver
from relaxbench.search.settings import BaseTuning, SearchSettings


class Component[Tuning: BaseTuning = Any](ABC):
    """Improves an `incumbent` and a lower bound in successive time slices.

    State is replaced in single assignments, so that a proof can be built after any
    KeyboardInterrupt.
    """

    def __init__(self, incumbent: Incumbent[Fraction], settings: SearchSettings[Tuning]) -> None:
        self.settings = settings
        self.tuning = settings.tuning
        self._incumbent = incumbent
        self._rng = np.random.default_rng(settings.seed)

    @property
    def incumbent(self) -> Incumbent[Fraction]:
        """The clustering of minimum exact cost, updated from the local search's result."""
        if (labels := self._get_local_search_labels()) is not None:
            self._incumbent.update_incumbent(labels)
        return self._incumbent

    def update_incumbent(self, labels: Labels) -> None:
        """Update the incumbent if `labels` is feasible and has a lower cost."""
        self.incumbent.update_incumbent(labels)

    @abstractmethod
    def find_initial_clustering(self) -> None:
        """Run the first local search, regardless of the time limit."""

    @abstractmethod
    def run_slices(self, clock: Clock) -> Iterator[None]:
        """Yield after each time slice, until the gap is closed or all methods have stalled."""

    @property
    @abstractmethod
    def bound_estimate(self) -> Fraction:
        """An estimate of the lower bound on the cost."""

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The number of solver iterations so far."""

    @property
    @abstractmethod
    def tree_node_count(self) -> int:
        """The number of nodes in the component's trees, with all roots counted as one."""

    @property
    def is_closed(self) -> bool:
        """Whether `bound_estimate` closes the gap to the incumbent's cost."""
        return self.bound_estimate >= self.incumbent.cost

    @property
    def remaining_node_estimate(self) -> float | None:
        """An estimate of the tree nodes remaining until a proof, or None without a tree."""
        return None

    @property
    def seconds_to_certify(self) -> float:
        """The estimated duration of building the proof in seconds, or 0 if negligible."""
        return 0.0

    def _get_local_search_labels(self) -> Labels | None:
        """Return the local search's best clustering, as the same object until it changes."""
        return None


class BoundStage(Protocol):
    """One method of bounding a component, such as the root relaxation or the tree."""

    @property
    def iterations(self) -> int: ...

    @property
    def bound_estimate(self) -> Cost | float: ...


class RootSolver(BoundStage, Protocol):
    """Increases the root node's bound in rounds, which are interleaved with other tasks."""

    @property
    def has_stalled(self) -> bool: ...

    def run_round(self, cutoff: Any, clock: Clock) -> None:
        """Run one round of iterations towards `cutoff`."""

    def is_closed(self, cutoff: Any) -> bool:
        """Return whether the verified bound has reached `cutoff`."""

    def compute_exact_bound(self, cutoff: Any) -> Cost:
        """Round the best multipliers to a leaf, and return the checker's bound for it."""

    def build_open_node(self, cutoff: Any) -> Node:
        """Return the root node, with its best leaf for `cutoff` and a warm start."""


class BranchAndBoundComponent[Tuning: BaseTuning = Any](Component[Tuning]):
    """A component that bounds its root and then branches, or continues a stored tree.

    Costs and bounds are in the units of the node solver. `_stages` has the current `BoundStage`
    last.
    """

    _stages: tuple[Any, ...] = ()
    _discarded_stage_iterations = 0

    @property
    def iterations(self) -> int:
        return self._discarded_stage_iterations + self._stage_iterations

    @property
    def tree_node_count(self) -> int:
        return self._tree.node_count if self._tree else 1

    @property
    def remaining_node_estimate(self) -> float | None:
        return self._tree.estimate_remaining_nodes(self._cutoff) if self._tree else None

    @property
    @abstractmethod
    def _cutoff(self) -> Cost:
        """The minimum bound that closes the gap to the incumbent."""

    @abstractmethod
    def _build_root_solver(self) -> RootSolver:
        """Return the solver of the root relaxation."""

    @abstractmethod
    def _build_node_solver(self) -> NodeSolver:
        """Return the solver of the nodes below the root."""

    @abstractmethod
    def _accept_clustering(self, cost: Cost, labels: Labels) -> None:
        """Update the incumbent and the local search with `labels` of `cost` from a tree node."""

    def _run_heuristics(self) -> Iterator[None]:
        """Improve the incumbent between two rounds of bounding. Yield after each time slice."""
        yield from ()

    def _finish_root(self, root: Any) -> None:
        """Record the results of `root`, which has closed the gap or stalled."""

    def _run_branch_and_bound(self, clock: Clock) -> Iterator[None]:
        """Bound the root unless a tree is restored, then expand all open nodes within `clock`."""
        if not self._tree:
            yield from self._bound_root(clock)
        while (tree := self._tree) and not tree.is_finished:
            for cost, labels in tree.expand_next_node(self._cutoff, clock):
                self._accept_clustering(cost, labels)
            yield
            yield from self._run_heuristics()

    def _bound_root(self, clock: Clock) -> Iterator[None]:
        """Run root solver rounds within `clock`, until the gap is closed or the bound stalls.

        If the gap remains open and `settings.branching` is true, append a tree to `_stages`.
        """
        root = self._build_root_solver()
        self._replace_stages(root)
        while not (root.is_closed(self._cutoff) or root.has_stalled):
            root.run_round(self._cutoff, clock)
            yield
            if not root.is_closed(self._cutoff):
                yield from self._run_heuristics()
        is_gap_open = root.compute_exact_bound(self._cutoff) < self._cutoff
        self._finish_root(root)
        if is_gap_open and self.settings.branching:
            tree = BranchAndBoundTree(self._build_node_solver(), self.settings, self._rng)
            tree.add_root(root.build_open_node(self._cutoff))
            self._stages = (*self._stages, tree)

    def _restore_tree(self, root_subproblem: Any, steps: Iterable[Step]) -> None:
        """Replace the stages by the tree of the stored `steps` on `root_subproblem`."""
        tree = BranchAndBoundTree(self._build_node_solver(), self.settings, self._rng)
        tree.restore_tree(root_subproblem, steps, self._cutoff)
        self._replace_stages(tree)

    def _replace_stages(self, *stages: BoundStage) -> None:
        """Replace the current stages by `stages`, and preserve the total iteration count."""
        self._discarded_stage_iterations, self._stages = self.iterations, stages

    @property
    def _stage(self) -> Any:
        """The current stage, or None."""
        return self._stages[-1] if self._stages else None

    @property
    def _tree(self) -> BranchAndBoundTree | None:
        return self._stage if isinstance(self._stage, BranchAndBoundTree) else None

    @property
    def _stage_iterations(self) -> int:
        return sum(stage.iterations for stage in self._stages)
