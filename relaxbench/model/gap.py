"""The termination criterion for the gap between a value and a lower bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

type Number = float | Fraction


@dataclass(frozen=True)
class GapRule:
    """A gap is closed when it is within `tol` of the value, or less than one `step`.

    A `step` applies where the value is a clustering's, and all clusterings' values differ by
    multiples of it. The relative gap excludes the `offset`, and divides by at least `floor`.
    A callable `floor` returns at most 1, and is called only for a value within 1 of the offset.
    """

    tol: float
    step: Number = 0
    offset: Number = 0
    floor: float | Callable[[], float] = 0.0

    def compute_scale(self, value: Number) -> float:
        """Return the denominator of the relative gap: |`value` − offset|, but at least `floor`."""
        magnitude = abs(float(value - self.offset))
        if not callable(self.floor):
            return max(self.floor, magnitude)
        return magnitude if magnitude >= 1 else max(self.floor(), magnitude)

    def compute_gap(self, value: Number, bound: Number) -> float:
        """Return the relative gap between `value` and `bound`, or 0 if `bound` >= `value`."""
        if value <= bound:
            return 0.0
        scale = self.compute_scale(value)
        return float(value - bound) / scale if scale else math.inf

    def is_closed(self, value: Number, bound: Number) -> bool:
        """Return whether `bound` is less than a step below `value`, or within the tolerance."""
        return value - bound < self.step or value - bound <= self._compute_exact_tolerance(value)

    def is_optimal(self, candidate: Number, value: Number, bound: Number | None) -> bool | None:
        """Return whether a feasible point that costs `candidate` is optimal, within the tolerance.

        The optimum lies between `bound` and `value`. Return None if that is inconclusive.
        """
        if bound is not None and self.is_closed(value, bound):
            return candidate <= value or self.is_closed(candidate, bound)
        if bound is not None and self.is_closed(candidate, bound):
            return True
        return None if self.is_closed(candidate, value) else False

    def compute_cutoff(self, value: int) -> int:
        """Return the least integer bound that closes the gap to `value`, where the step is 1."""
        return value - math.floor(self._compute_exact_tolerance(value))

    def compute_absolute_tolerance(self, value: Number) -> float:
        """Return the absolute gap to `value` below which the gap is closed."""
        return max(float(self.step), self.tol * self.compute_scale(value))

    def compute_target(self, value: Number, fraction: float) -> float:
        """Return a solver's target bound: `fraction` of the tolerance below `value`.

        The remaining tolerance covers the rounding error of the exact check.
        """
        return float(value) - fraction * self.compute_absolute_tolerance(value)

    def _compute_exact_tolerance(self, value: Number) -> Number:
        """Return `tol` times the scale, as a fraction if `value` is exact and there is no floor."""
        if isinstance(value, float) or self.floor:
            return self.tol * self.compute_scale(value)
        return Fraction(self.tol) * abs(value - Fraction(self.offset))
