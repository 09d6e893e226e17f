"""The incumbent: the best feasible clustering found so far."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from relaxbench.model.arrays import Labels
from relaxbench.model.constraints import Constraints


class Incumbent[Cost: (float, Fraction)]:
    """Stores the clustering of least cost among those that satisfy `constraints`.

    A local search compares costs in floats, and so can lose the smallest weights. `cluster` selects
    the clustering that it reports by its exact cost.

    Parameters
    ----------
    compute_cost
        Returns the cost of a clustering.
    labels
        The initial clustering, which must be feasible.
    is_equal_cost_accepted
        Whether a clustering of equal cost replaces the incumbent, so that a search can cross a
        plateau.
    is_placeholder
        Whether the first feasible candidate replaces `labels` without a comparison. The cost of
        `labels` is then computed only if it is read before that.
    """

    def __init__(
        self,
        compute_cost: Callable[[Labels], Cost],
        labels: Labels,
        constraints: Constraints | None = None,
        is_equal_cost_accepted: bool = False,
        is_placeholder: bool = False,
    ) -> None:
        self._compute_cost: Callable[[Labels], Cost] = compute_cost
        self._constraints = constraints
        self._is_equal_cost_accepted = is_equal_cost_accepted
        # One assignment replaces both entries, so that an interrupt leaves them consistent.
        self._cost_and_labels: tuple[Cost | None, Labels] = (
            None if is_placeholder else compute_cost(labels),
            labels,
        )
        self._last_rejected_labels = labels

    @property
    def cost(self) -> Cost:
        """The cost of `labels`."""
        cost, labels = self._cost_and_labels
        if cost is None:
            self._cost_and_labels = (cost := self._compute_cost(labels)), labels
        return cost

    @property
    def labels(self) -> Labels:
        """The labels of the best clustering. The caller must not modify the array."""
        return self._cost_and_labels[1]

    def update_incumbent(self, labels: Labels) -> bool:
        """Store `labels` if it is feasible and improves the cost, and return whether it was stored.

        With `is_equal_cost_accepted`, `labels` is also stored if its cost is equal.
        """
        best_cost, best_labels = self._cost_and_labels
        if labels is best_labels or labels is self._last_rejected_labels:
            return False
        if not self._constraints or self._constraints.is_satisfied_by(labels):
            if best_cost is None:
                self._cost_and_labels = (self._compute_cost(labels), labels)
                return True
            cost = best_cost if np.array_equal(labels, best_labels) else self._compute_cost(labels)
            if cost < best_cost or (self._is_equal_cost_accepted and cost == best_cost):
                self._cost_and_labels = (cost, labels)
                return True
        self._last_rejected_labels = labels
        return False
