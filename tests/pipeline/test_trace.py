"""A trace shows a run's certified progress, and changes nothing in that run."""

import time

import pandas as pd
import pytest

import relaxbench
from relaxbench.clock import Clock
from relaxbench.plugins import Solution, Solver, register

SPEC = "planted:sizes=3x10,noise=0.35,seed=1"


@pytest.mark.parametrize(
    ("solver", "relaxation"),
    [
        ("admm", "doubly-nonnegative"),
        ("admm", "max-norm"),
        ("admm", "triangle-sdp"),
        ("admm", "k-sdp"),
        ("proximal", "triangle-lp"),
        ("highs", "triangle-lp"),
        ("scs", "doubly-nonnegative"),
        ("coordinate-descent", "psd-max-norm"),
        ("factorization", "psd-max-norm"),
    ],
)
def test_trace_ends_with_untraced_result(solver, relaxation):
    solve_options = {"solver": solver, "relaxation": relaxation}
    untraced_result, traced_result = (
        relaxbench.solve(SPEC, trace=trace, **solve_options) for trace in (False, True)
    )
    assert untraced_result.trace is None
    for name in ("iterations", "value", "lower_bound", "gap"):
        assert (
            getattr(untraced_result, name)
            == getattr(traced_result, name)
            == traced_result.trace[-1][name]
        )
    points = pd.DataFrame(traced_result.trace, dtype=float)
    assert points.seconds.is_monotonic_increasing
    assert not (
        points.lower_bound > untraced_result.value + 1e-3 * abs(untraced_result.value)
    ).any()
    assert 0 < points.harness_seconds.iloc[-1] < points.seconds.iloc[-1] == traced_result.seconds
    assert len(points) > 1 or solver != "admm"


def test_plugin_trace_samples_yielded_solutions(cli):
    def yield_solutions(problem, settings):
        yield from (Solution(problem.affinity, iterations=count) for count in range(1, 301))

    register(Solver("steps", "", yield_solutions, lambda program: True))
    assert cli("solve", SPEC, "--solver", "steps", "--trace", "trace.csv").status == 0
    iterations = pd.read_csv("trace.csv").iterations
    assert (iterations.iloc[0], iterations.iloc[-1]) == (1, 300)
    assert len(iterations) < 100


def test_paused_clock_does_not_advance(monkeypatch):
    current_time = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: current_time[0])
    clock = Clock(10)
    current_time[0] = 2
    with clock.pause_timing():
        current_time[0] = 7
    assert (clock.elapsed, clock.remaining) == pytest.approx((2, 8))
