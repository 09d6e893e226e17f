"""`cluster` with tuning constants that send small instances through the large-instance code."""

from dataclasses import replace

import relaxbench
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from relaxbench.pipeline.cluster_request import open_cluster_method
from relaxbench.pipeline.execute import execute_method
from relaxbench.solvers.termination import StallCriterion

# No cuts and an immediate stall, so that a tree is needed.
WEAK = PairwiseTuning(cut_families=(), root_stall_criterion=StallCriterion(1, -1e9))
ALL_SPARSE = PairwiseTuning(max_dense_components=-1)
# Half cuts close nearly every small gap, and so leave nothing for cores and regions.
SPARSE_TREES = replace(ALL_SPARSE, half_cuts=False, max_simplex_relative_gap=1)


def run_cluster(source, tuning, time_limit=60, observer=None, pool=None, **request_options):
    """Cluster `source` under `tuning`. `observer` is called after every time slice."""
    instance = relaxbench.load(source)
    if observer:
        tuning = replace(tuning, observer_interval_seconds=0)
    with open_cluster_method(instance, tuning=tuning, **request_options) as method:
        settings = replace(method.settings, pool=pool or method.settings.pool)
        return execute_method(
            instance, replace(method, settings=settings, observer=observer), 0, time_limit
        )


def build_interrupter(max_iterations):
    """Return an observer that raises KeyboardInterrupt at `max_iterations`."""

    def interrupt_search(search):
        if search.compute_progress().iterations >= max_iterations:
            raise KeyboardInterrupt

    return interrupt_search


def raise_interrupt_after_branch(search):
    """Raise KeyboardInterrupt once the tree of `search` has more than one node."""
    if search.compute_progress().tree_node_count > 1:
        raise KeyboardInterrupt
