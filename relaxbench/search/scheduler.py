"""Divide a search's time among the components of an instance, and add up their results."""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from relaxbench.clock import Clock
from relaxbench.model.arrays import Integers, Labels
from relaxbench.model.clustering import canonicalize_labels
from relaxbench.search.component import Component


class Progress(NamedTuple):
    """The state of a search. `cost` is exact, and `bound` is an estimate."""

    cost: Fraction
    bound: Fraction
    iterations: int
    tree_node_count: int
    remaining_node_estimate: float | None


@dataclass(frozen=True)
class IdenticalComponents[AnyComponent: Component = Any]:
    """One component, which is solved once, and the node sets on which it occurs."""

    component: AnyComponent
    node_sets: list[Integers]


class ComponentScheduler[AnyComponent: Component = Any]:
    """Runs the components of `groups` in time slices, in order of least elapsed time."""

    def __init__(self, groups: Sequence[IdenticalComponents[AnyComponent]], clock: Clock) -> None:
        self.groups = groups
        self._clock = clock
        self._components_with_certify_time: list[AnyComponent] = []

    @property
    def components(self) -> list[AnyComponent]:
        """The distinct components, one for each group."""
        return [group.component for group in self.groups]

    @property
    def cost(self) -> Fraction:
        """The sum of the exact costs of all incumbents."""
        costs = (len(group.node_sets) * group.component.incumbent.cost for group in self.groups)
        return sum(costs, Fraction(0))

    @property
    def seconds_to_certify(self) -> float:
        """The estimated duration of building all proofs, in seconds."""
        return sum(component.seconds_to_certify for component in self._components_with_certify_time)

    def update_incumbents(self, labels: Labels) -> None:
        """Update each component's incumbent with its part of `labels`, which cover all nodes."""
        for group in self.groups:
            for nodes in group.node_sets:
                group.component.update_incumbent(canonicalize_labels(labels[nodes]))

    def run_slices(self) -> Iterator[None]:
        """Yield before each time slice, until every task has ended."""
        # There can be thousands of components, and the driver reads this estimate after each slice.
        self._components_with_certify_time = [
            component for component in self.components if component.seconds_to_certify
        ]
        return interleave_tasks(self._build_tasks())

    def compute_progress(self) -> Progress:
        """Return the `Progress` summed over all components, with all roots counted as one node."""
        components = self.components
        bounds = (len(group.node_sets) * group.component.bound_estimate for group in self.groups)
        estimates = [
            estimate
            for component in components
            if (estimate := component.remaining_node_estimate) is not None
        ]
        return Progress(
            self.cost,
            sum(bounds, Fraction(0)),
            sum(component.iterations for component in components),
            1 + sum(component.tree_node_count - 1 for component in components),
            sum(estimates) if estimates else None,
        )

    def _build_tasks(self) -> list[Iterator[None]]:
        """Return the generators to interleave."""
        return [component.run_slices(self._clock) for component in self.components]


def interleave_tasks(tasks: Sequence[Iterator[None]]) -> Iterator[None]:
    """Run `tasks` to exhaustion, in order of least elapsed time. Yield before each step."""
    queue = [(0.0, index) for index in range(len(tasks))]
    while queue:
        yield
        seconds_used, index = heapq.heappop(queue)
        slice_clock = Clock()
        with suppress(StopIteration):
            next(tasks[index])
            heapq.heappush(queue, (seconds_used + slice_clock.elapsed, index))
