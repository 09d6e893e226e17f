"""The constants of the search on a ratio objective. They affect speed, and never correctness."""

from dataclasses import dataclass

from relaxbench.model.objective import Objective
from relaxbench.model.problem import Program
from relaxbench.relaxations.builtin import PENG_WEI_CUTS
from relaxbench.search.settings import BaseTuning
from relaxbench.solvers.termination import StallCriterion

SEARCH_PROGRAM = Program(PENG_WEI_CUTS, Objective.LINEAR)


@dataclass(frozen=True)
class RatioTuning(BaseTuning):
    """The constants of the search on k-means, ratio cut and normalized cut."""

    # One matrix is used if it has at most `nodes_per_sqrt_second` · √seconds nodes.
    nodes_per_sqrt_second: float = 350
    max_matrix_nodes: int = 4000
    max_open_entries: int = 60_000_000
    # The local search makes its initial restarts, up to `max_initial_work` array accesses, and
    # then uses a fraction of the time. It ends after `max_failed_restarts_per_cluster` · k
    # consecutive failures.
    initial_restarts_per_cluster: int = 4
    max_initial_work: float = 3e8
    local_search_time_fraction: float = 0.08
    max_failed_restarts_per_cluster: int = 200
    # With more than twice this many points, it first clusters a sample of this size.
    sample_size: int = 20_000
    rounds_per_rounding: int = 3
    root_stall_criterion: StallCriterion = StallCriterion(320, 0.7)  # noqa: RUF009 (it is immutable)
    node_stall_criterion: StallCriterion = StallCriterion(100, 0.6)  # noqa: RUF009
    stall_criterion_without_branching: StallCriterion = StallCriterion(1000, 0.95)  # noqa: RUF009
    # No unperturbed bound reaches a cutoff within `min_relative_slack` of a clustering's cost.
    # The costs are perturbed once the relative gap is below `perturbation_start_gap`. The
    # perturbation is a fraction of the minimum-cost move, between `min_relative_perturbation` and
    # `max_relative_perturbation` of the cost.
    min_relative_slack: float = 3e-6
    perturbation_start_gap: float = 3e-4
    perturbation_move_fraction: float = 1 / 8
    min_relative_perturbation: float = 1e-9
    max_relative_perturbation: float = 2e-5
    # A subset has at least `initial_subset_size` points, and `min_points_per_cluster` per cluster.
    # The size grows by up to `max_subset_growth` per pass, within `max_subset_entries` in total.
    # Time grows as the size to the power `subset_time_exponent`.
    initial_subset_size: int = 100
    min_points_per_cluster: int = 12
    max_subset_growth: float = 3
    max_subset_entries: float = 2e8
    subset_time_exponent: float = 1.2
    # A subset stops within `initial_subset_gap` of its best clustering, and in later passes
    # within `subset_gap_fraction` of the gap that the previous pass left.
    initial_subset_gap: float = 5e-3
    subset_gap_fraction: float = 0.08
    subset_stall_criterion: StallCriterion = StallCriterion(60, 0.6)  # noqa: RUF009
    points_per_task: int = 2000

    def compute_max_matrix_nodes(self, seconds: float) -> int:
        """Return the node count of the largest matrix that can be bounded in `seconds`."""
        return int(min(self.nodes_per_sqrt_second * max(seconds, 1) ** 0.5, self.max_matrix_nodes))
