"""The division of work between a bound and the local search."""

from types import SimpleNamespace

import numpy as np
import pytest

import relaxbench
from relaxbench.clock import Clock
from relaxbench.heuristics.annealing import AnnealingRestarts
from relaxbench.model.graph import Graph
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from relaxbench.solvers.driver import NO_LIMIT
from relaxbench.solvers.proximal.method import ProximalMethod
from relaxbench.solvers.proximal.runs import BoundAndSearch
from relaxbench.solvers.proximal.tuning import TUNING
from relaxbench.solvers.termination import StallCriterion
from tests.search import tuned
from tests.small import build_random_instance


def test_rounds_report_progress_below_initial_packing():
    network = pytest.importorskip("networkx").barabasi_albert_graph(3000, 4, seed=0)
    graph = Graph.from_weights(relaxbench.load(network).objective)
    labels = np.arange(graph.n)
    method, round_estimates = ProximalMethod(graph, labels, True, np.random.default_rng(0)), []
    for _ in range(4):
        method.run_round(labels, Clock(), NO_LIMIT)
        round_estimates.append((method.best_step_estimate, method.best_multipliers.estimate))
    (early_bound, packing_bound), (late_bound, best_bound) = round_estimates[1], round_estimates[-1]
    assert early_bound < late_bound < packing_bound == best_bound


def test_local_search_receives_min_work_fraction_while_bound_rises():
    method = SimpleNamespace(
        best_step_estimate=0,
        work=0,
        edge_values=None,
        best_multipliers=SimpleNamespace(estimate=1e6),
    )
    search = SimpleNamespace(work=0, incumbent=SimpleNamespace(cost=2e6, labels=None))

    def run_round(*_):
        method.best_step_estimate += 10_000
        method.work += 100

    def run_search_step():
        search.incumbent.cost -= 1
        search.work += 1
        return 1

    class FixedTargetRun(BoundAndSearch):
        target = 2e6

    method.run_round, search.run_step = run_round, run_search_step
    run = FixedTargetRun(method, search, TUNING.stall_criterion)
    while method.work < 2000:
        run.run_round(Clock(), NO_LIMIT)
    work_fraction = search.work / (search.work + method.work)
    assert work_fraction == pytest.approx(TUNING.min_search_fraction, abs=0.01)


@pytest.mark.parametrize(("max_gap_ratio", "has_slowed"), [(1e9, False), (0, True)])
def test_annealing_work_increases_only_after_slowdown(monkeypatch, max_gap_ratio, has_slowed):
    """On this random graph a proof is unlikely from the start."""
    recorded_work, original_run_batch = {"annealing_work": 0}, AnnealingRestarts.run_batch

    def record_batch(annealing):
        original_run_batch(annealing)
        recorded_work["annealing_work"] = annealing.work

    monkeypatch.setattr(AnnealingRestarts, "run_batch", record_batch)
    tuning = PairwiseTuning(slowdown_criterion=StallCriterion(50, max_gap_ratio))
    tuned.run_cluster(
        build_random_instance("binary", 150, 0), tuning, observer=tuned.build_interrupter(80)
    )
    assert (recorded_work["annealing_work"] > 2 * tuning.annealing_work_ratio * 80) == has_slowed
