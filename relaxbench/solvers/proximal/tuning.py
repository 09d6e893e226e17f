"""The tuning constants of the proximal method. Weights are in units of a typical edge weight."""

from dataclasses import dataclass

from relaxbench.solvers.termination import GapSchedule, StallCriterion


@dataclass(frozen=True)
class RoundSchedule:
    """The parameters of the rounds for one family of cuts."""

    # A round has `initial_steps` proximal steps, plus one per `rounds_per_extra_step` rounds, up to
    # `max_steps`. A step has `sweeps_per_step` sweeps over the cuts.
    initial_steps: int
    rounds_per_extra_step: int
    max_steps: int
    sweeps_per_step: int
    # The proximal weight ρ.
    initial_rho: float
    min_rho: float
    # The contribution of a pair at 0 or 1 to a cut's curvature. A fractional pair contributes 1.
    clipped_curvature: float
    # The initial x interpolates between a clustering (0) and the signs of the weights (1).
    initial_offset: float
    # The initial violation threshold for new cuts. It decreases when few cuts are found.
    initial_violation: float

    def get_step_count(self, round_index: int) -> int:
        """Return the number of steps in the round with the zero-based `round_index`."""
        return min(self.initial_steps + round_index // self.rounds_per_extra_step, self.max_steps)


@dataclass(frozen=True)
class ProximalTuning:
    """The proximal method's settings for steps, separation and stopping."""

    # While most stars are not yet separated, a large step in x would violate many of them.
    star_schedule: RoundSchedule = RoundSchedule(
        initial_steps=1,
        rounds_per_extra_step=9,
        max_steps=8,
        sweeps_per_step=4,
        initial_rho=3.0,
        min_rho=0.5,
        clipped_curvature=0.3,
        initial_offset=0.2,
        initial_violation=0.05,
    )
    triangle_schedule: RoundSchedule = RoundSchedule(
        initial_steps=7,
        rounds_per_extra_step=1,
        max_steps=7,
        sweeps_per_step=2,
        initial_rho=3.0,
        min_rho=0.1,
        clipped_curvature=0.5,
        initial_offset=0.3,
        initial_violation=0.05,
    )
    cycle_schedule: RoundSchedule = RoundSchedule(
        initial_steps=15,
        rounds_per_extra_step=1,
        max_steps=15,
        sweeps_per_step=2,
        initial_rho=0.3,
        min_rho=0.1,
        clipped_curvature=0.5,
        initial_offset=1.0,
        initial_violation=0.3,
    )
    rho_decay: float = 0.94  # per round
    resumed_rho: float = 0.3
    # Below this violation threshold, every repelling edge is a seed for cycle separation.
    exhaustive_search_violation: float = 0.002
    violation_decay: float = 0.7
    min_violation: float = 1e-7
    min_new_star_ratio: float = 0.05  # new stars per active star
    min_cycle_success_rate: float = 0.3  # cycles found per search
    # Cycle separation retains its scope while more than this fraction of the searches succeeds.
    min_scope_success_rate: float = 0.5
    # The first scope uses only arcs whose penalized length is at most this.
    max_short_arc_length: float = 0.04
    # The arcs that separation may scan in a round, per term and edge.
    work_per_term: float = 80
    min_work: float = 1e6
    # No cuts are added once the cuts have the larger of these two numbers of pairs.
    max_pairs: int = 60_000_000
    max_pairs_per_edge: int = 12

    # The range of the leaf count in the initial star packing.
    min_packed_leaves: int = 3
    max_packed_leaves: int = 200
    # The limit on a separated star's leaves: its initial value, growth per round, and maximum.
    initial_max_leaves: int = 16
    leaf_growth: float = 1.035
    max_leaves: int = 1000
    # The fraction of its x that another leaf must add to the violation: initially, and after the
    # violation threshold has decreased.
    initial_min_gain: float = 0.85
    final_min_gain: float = 0.5
    # Candidates are sorted by x · (1 + u), where u is uniform in [0, `order_noise`].
    order_noise: float = 1.0
    # In stars of up to this many nodes, every pair has a variable.
    max_small_star_size: int = 8
    # In larger ones, a pair gets a variable once its load is this fraction of its repulsion.
    activation_load: float = 1.0

    # Cycles: the mean length penalty per hop, which favours short ones, and per previous use.
    hop_penalty: float = 0.015
    reuse_penalty: float = 0.02
    # A path is accepted if none can be shorter by more than this fraction of the length limit.
    path_tolerance: float = 0.15
    # The limit on the arcs that one search scans. It grows when few cycles are found.
    initial_search_limit: int = 5000
    initial_search_limit_per_sqrt_n: int = 20  # times √n, if that is larger
    search_limit_growth: float = 1.2

    # Half cuts are separated once the violation threshold reaches this value. The threshold then
    # decreases only after a stall, by the factor `violation_floor_decay`, because stars and cycles
    # with a small violation increase the time per round more than the bound.
    half_cut_threshold: float = 1.5e-3
    violation_floor_decay: float = 0.1
    # The minimum violation and the maximum coefficient of a new half cut.
    min_half_cut_violation: float = 0.03
    max_half_cut_coefficient: int = 8
    # The maximum slack and rank of a parent, and its maximum node count if it is a star.
    max_slack: float = 0.15
    max_parent_rank: int = 12
    max_parent_nodes: int = 24
    # A variable within this distance of 0 or 1 counts as integral.
    min_fractionality: float = 0.07
    # A search for parents starts from a row whose gap is at least this fraction of the largest.
    min_seed_priority: float = 0.01
    # The penalty per fractional variable favours few parents. A search ends after
    # `max_parity_rows` rows, and covers 64 · `parity_word_count` variables.
    parent_penalty: float = 0.005
    max_parity_rows: int = 400
    parity_word_count: int = 2
    # The parity search's work per round and term, in arcs, for the proximal and the simplex method.
    parity_work_per_term: float = 8
    simplex_parity_work_per_term: float = 100

    # The solution is a matrix up to this node count. Checking its triangles takes n³ operations.
    max_matrix_nodes: int = 1000
    # A matrix is built whenever the round count has grown by this factor.
    evaluation_interval_growth: float = 1.15
    # The fraction of the tolerated gap that a run targets.
    gap_schedule: GapSchedule = GapSchedule(0.95, decay=0.8, min_fraction=0.01)  # noqa: RUF009
    # The stall criteria, in rounds, if the point is a clustering and if it is a fractional matrix.
    stall_criterion: StallCriterion = StallCriterion(200, 0.95)  # noqa: RUF009 (immutable)
    matrix_stall_criterion: StallCriterion = StallCriterion(2000, 0.95)  # noqa: RUF009
    # Without a matrix, the range of the local search's fraction of the work.
    min_search_fraction: float = 0.12
    max_search_fraction: float = 0.5


TUNING = ProximalTuning()
