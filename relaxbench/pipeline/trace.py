"""A solver's certified progress over time, recorded without changing its run or its clock."""

import math
from collections.abc import Callable
from contextlib import suppress

from relaxbench.clock import Clock
from relaxbench.errors import SolverError
from relaxbench.model.result import TracePoint
from relaxbench.model.solution import Solution
from relaxbench.pipeline.verifier import SolutionVerifier
from relaxbench.solvers.driver import Run

# The minimum ratio between the elapsed times of consecutive points.
_MIN_SPACING = 1.25
# The total time for certifying the points. A sweep's default grace period is longer.
_MAX_PAUSED_SECONDS = 3.0


class TraceRecorder:
    """Certifies a run's iterates by a separate verifier, while `clock` is paused."""

    def __init__(
        self, clock: Clock, build_verifier: Callable[[Solution], SolutionVerifier]
    ) -> None:
        self._points: list[TracePoint] = []
        self._clock = clock
        self._build_verifier = build_verifier
        self._verifier: SolutionVerifier | None = None
        self._paused_seconds = 0.0
        self._harness_seconds = 0.0

    def record_round(self, run: Run) -> None:
        """Add a trace point for the solver's `run`, if the sampling interval has elapsed."""
        if (
            run.is_converged
            or not self._has_interval_elapsed
            or self._paused_seconds > _MAX_PAUSED_SECONDS
        ):
            return
        seconds, pause_clock = self._clock.elapsed, Clock()
        with self._clock.pause_timing(), suppress(SolverError):
            solution = run.build_solution()
            self._verifier = self._verifier or self._build_verifier(solution)
            self._verifier.verify_solution(solution)
            self._add_point(seconds, run.iterations, self._verifier)
        self._paused_seconds += pause_clock.elapsed

    def record_solution(self, verifier: SolutionVerifier, verification_seconds: float) -> None:
        """Add a trace point for `verifier.solution`, if the sampling interval has elapsed.

        `verification_seconds` is added to the cumulative harness time.
        """
        self._harness_seconds += verification_seconds
        if self._has_interval_elapsed and verifier.solution:
            self._add_point(self._clock.elapsed, verifier.solution.iterations, verifier)

    def finish_trace(self, verifier: SolutionVerifier, seconds: float) -> tuple[TracePoint, ...]:
        """Append a final point for `verifier` at the time `seconds`, and return all points."""
        assert verifier.solution is not None
        iterations = verifier.solution.iterations
        if self._points and self._points[-1]["iterations"] == iterations is not None:
            self._points.pop()
        self._add_point(seconds, iterations, verifier)
        return tuple(self._points)

    @property
    def _has_interval_elapsed(self) -> bool:
        points = self._points
        return not points or self._clock.elapsed >= _MIN_SPACING * points[-1]["seconds"]

    def _add_point(
        self, seconds: float, iterations: int | None, verifier: SolutionVerifier
    ) -> None:
        value, bound = (
            quantity if math.isfinite(quantity) else None
            for quantity in (verifier.value, verifier.bound)
        )
        point = TracePoint(
            seconds=seconds,
            iterations=None if iterations is None else int(iterations),
            value=value,
            lower_bound=bound,
            gap=verifier.gap,
            harness_seconds=self._harness_seconds,
        )
        self._points.append(point)
