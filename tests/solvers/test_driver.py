"""The limits of the solver loop, the stall criterion and the gap controller."""

import pytest

from relaxbench.clock import Clock
from relaxbench.model.gap import GapRule
from relaxbench.model.solution import Solution
from relaxbench.solvers.driver import Run, run_solver_loop
from relaxbench.solvers.solver import Settings
from relaxbench.solvers.termination import (
    STALL_REASON,
    GapController,
    GapSchedule,
    StallCriterion,
    StallDetector,
)


class FakeRun(Run):
    """Runs 10 iterations per round, and converges at `target_iteration`."""

    iterations = 0

    def __init__(self, target_iteration=20, final_iteration=None):
        self.target_iteration, self.final_iteration = target_iteration, final_iteration

    def run_round(self, clock, max_iterations):
        self.iterations += min(max_iterations, 10)
        self.termination_reason = "finished" if self.iterations == self.final_iteration else None

    @property
    def is_converged(self):
        return self.iterations >= self.target_iteration

    def tighten_target(self):
        self.target_iteration *= 2

    def build_solution(self):
        return Solution(None)


def summarize_solutions(run, max_iterations, **settings):
    solutions = run_solver_loop(run, Settings(**settings), max_iterations)
    return [(solution.iterations, solution.timed_out, solution.note) for solution in solutions]


def test_loop_yields_converged_solutions_until_iteration_limit():
    assert summarize_solutions(FakeRun(), 65) == [
        (20, False, None),
        (40, False, None),
        (65, False, "the solver stopped at the limit of 65 iterations"),
    ]


def test_loop_reports_termination_reason_of_run():
    assert summarize_solutions(FakeRun(final_iteration=20), 65) == [(20, False, "finished")]


def test_loop_runs_one_round_with_expired_clock():
    assert summarize_solutions(FakeRun(), 65, clock=Clock(0)) == [(10, True, None)]


def test_clock_marks_last_step_and_truncates_at_timeout():
    assert list(Clock().iterate_steps(3)) == [False, False, True]
    assert list(Clock(0).iterate_steps(3)) == [True]
    assert list(Clock().iterate_steps(0)) == []


@pytest.mark.parametrize(("exponent", "expected_step"), [(0.5, 8), (2, None)])
def test_stall_is_detected_if_doubling_steps_does_not_halve_gap(exponent, expected_step):
    detector = StallDetector(StallCriterion(8, 0.5))
    stalled_steps = (step for step in range(1, 100) if detector.has_stalled(step, step**-exponent))
    assert next(stalled_steps, None) == expected_step


@pytest.mark.parametrize(("min_fraction", "expected_reason"), [(0.25, STALL_REASON), (0, None)])
def test_gap_controller_tightens_target_until_min_fraction(min_fraction, expected_reason):
    schedule = GapSchedule(initial_fraction=0.8, decay=0.5, min_fraction=min_fraction)
    controller = GapController(GapRule(0.1), schedule, StallCriterion(8, 0.5))
    assert controller.compute_target(100.0) == pytest.approx(92)
    assert controller.tighten_target() is None
    assert controller.compute_target(100.0) == pytest.approx(96)
    assert controller.tighten_target() == expected_reason
