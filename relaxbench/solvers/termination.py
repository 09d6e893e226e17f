"""Termination of a run: the stall criterion, and the control of the target gap."""

from typing import NamedTuple

from relaxbench.model.gap import GapRule

STALL_REASON = "the bound stalled"


class StallCriterion(NamedTuple):
    """The parameters of the stall criterion. A step is an iteration or a round.

    A run has stalled after `step_count` steps if `step_count` >= `min_steps`, and its remaining gap
    exceeds `max_gap_ratio` times the remaining gap after `step_count` / 2 steps.
    """

    min_steps: int
    max_gap_ratio: float


class StallDetector:
    """Applies a `StallCriterion` to the history of a run's remaining gap."""

    def __init__(self, criterion: StallCriterion) -> None:
        self._criterion = criterion
        self._history: list[tuple[int, float]] = []

    def has_stalled(self, step_count: int, remaining_gap: float) -> bool:
        """Record `remaining_gap` after `step_count` steps. Return whether the run has stalled."""
        self._history.append((step_count, remaining_gap))
        if step_count < self._criterion.min_steps:
            return False
        halfway_gap = next(gap for step, gap in self._history if 2 * step >= step_count)
        return remaining_gap > self._criterion.max_gap_ratio * halfway_gap


class GapSchedule(NamedTuple):
    """The fraction of the tolerated gap that a run targets. The remainder covers rounding errors.

    Each rejection by the exact check multiplies the fraction by `decay`. The run ends when it falls
    below `min_fraction`.
    """

    initial_fraction: float
    decay: float
    min_fraction: float = 0.0


class GapController:
    """Sets the target bound of a run, tightens it after a rejection, and detects a stall."""

    def __init__(
        self, rule: GapRule, schedule: GapSchedule, stall_criterion: StallCriterion
    ) -> None:
        self.rule = rule
        self.stall_detector = StallDetector(stall_criterion)
        self._schedule = schedule
        self._target_fraction = schedule.initial_fraction

    def compute_target(self, value: float) -> float:
        """Return the bound that the run should reach, given the best feasible `value`."""
        return self.rule.compute_target(value, self._target_fraction)

    def tighten_target(self) -> str | None:
        """Reduce the target fraction. Return STALL_REASON if it is below `min_fraction`."""
        self._target_fraction *= self._schedule.decay
        return STALL_REASON if self._target_fraction < self._schedule.min_fraction else None
