"""The thread count and the time limit of calls to HiGHS."""

import highspy
import numpy as np
import pytest

import relaxbench
from relaxbench.clock import Clock
from relaxbench.model.objective import Objective
from relaxbench.model.problem import Problem
from relaxbench.relaxations import RELAXATIONS
from relaxbench.rounding import ROUNDINGS
from relaxbench.solvers.highs import CutProgram

AFFINITY = relaxbench.load("planted:sizes=4+3+3,noise=0.35,seed=1").affinity
PREVIOUS_SECONDS = 1e6


@pytest.fixture
def recorded_runs(monkeypatch):
    """Return a list of each HiGHS run's thread count and time limit.

    `getRunTime` is mocked to return PREVIOUS_SECONDS.
    """
    records, run_model = [], highspy.Highs.run

    def record_run(highs):
        records.append([highs.getOptionValue(name)[1] for name in ("threads", "time_limit")])
        return run_model(highs)

    monkeypatch.setattr(highspy.Highs, "run", record_run)
    monkeypatch.setattr(highspy.Highs, "getRunTime", lambda highs: PREVIOUS_SECONDS)
    return records


@pytest.mark.parametrize("is_mip", [False, True])
def test_time_limit_is_cumulative_only_for_lp(recorded_runs, is_mip):
    problem = Problem(RELAXATIONS["triangle-lp"], Objective.LINEAR, affinity=AFFINITY)
    assert CutProgram(problem, is_mip).solve_model(Clock(1000))
    ((thread_count, time_limit),) = recorded_runs
    assert (thread_count, time_limit > PREVIOUS_SECONDS) == (1, not is_mip)


def test_ilp_rounding_uses_one_thread(recorded_runs):
    ROUNDINGS["ilp"].apply(AFFINITY, AFFINITY, np.random.default_rng(0), seconds=1000)
    assert {thread_count for thread_count, _ in recorded_runs} == {1}


def test_solve_succeeds_between_multithreaded_highs_runs():
    def run_with_two_threads():
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", 2)
        highs.addVar(0, 1)
        return highs.run()

    highspy.Highs.resetGlobalScheduler(True)
    assert run_with_two_threads() == highspy.HighsStatus.kOk
    assert relaxbench.solve(AFFINITY, relaxation="triangle-lp", solver="highs").status == "solved"
    assert run_with_two_threads() == highspy.HighsStatus.kOk
    highspy.Highs.resetGlobalScheduler(True)
