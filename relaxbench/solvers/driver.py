"""The loop that runs every built-in solver: it iterates a `Run` and applies the limits.

The search executes the same runs one round at a time, interleaving its components.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from relaxbench.clock import Clock
from relaxbench.model.solution import Solution

if TYPE_CHECKING:
    from relaxbench.solvers.solver import Settings

NO_LIMIT = sys.maxsize


class Run(ABC):
    """The state of one solver on one problem. It iterates, and the caller applies the limits."""

    termination_reason: str | None = None
    """The reason why the run has terminated, or None while the run can continue."""

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The number of completed iterations."""

    @abstractmethod
    def run_round(self, clock: Clock, max_iterations: int) -> None:
        """Run one round of at most `max_iterations` iterations, or fewer if `clock` expires."""

    @abstractmethod
    def build_solution(self) -> Solution:
        """Return the best solution found. This method may be called after any round."""

    @property
    def is_converged(self) -> bool:
        """Whether the floating-point estimate closes the gap. Only the exact check confirms it."""
        return False

    def tighten_target(self) -> None:  # noqa: B027 (optional for a run that never converges)
        """Reduce the target gap, because the exact check rejected the last solution."""


Observer = Callable[[Run], None]
"""A callback that is invoked after each round. It must not modify the run."""


def run_solver_loop(
    run: Run, settings: Settings, max_iterations: int = NO_LIMIT
) -> Iterator[Solution]:
    """Run rounds of `run`, and yield each solution whose estimated gap is closed.

    The loop ends after `max_iterations`, or when `settings.clock` expires. A request for the next
    solution means that the previous one was rejected, so the target gap is tightened. The last
    solution has the termination reason in its `note`.
    """
    clock = settings.clock

    def get_termination_reason() -> str | None:
        if run.termination_reason or run.iterations < max_iterations:
            return run.termination_reason
        return f"the solver stopped at the limit of {max_iterations:,} iterations"

    def is_running() -> bool:
        return clock.remaining > 0 and not get_termination_reason()

    while True:
        run.run_round(clock, max_iterations - run.iterations)
        if settings.observer:
            settings.observer(run)
        if is_running() and run.is_converged:
            yield replace(run.build_solution(), iterations=run.iterations)
            run.tighten_target()
        if not is_running():
            break
    timed_out, final_solution = clock.remaining == 0, run.build_solution()
    timed_out |= final_solution.timed_out
    note = final_solution.note if timed_out else get_termination_reason()
    yield replace(final_solution, iterations=run.iterations, timed_out=timed_out, note=note)
