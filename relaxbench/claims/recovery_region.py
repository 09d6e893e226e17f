"""Measurements for the figures on Theorem 1: where relaxations fail, and which λ recover K*.

They are computed in floating point, and no verdict depends on them.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from relaxbench.claims.cases import iter_grid_specs, load_case
from relaxbench.claims.counterexamples import solve_relaxation
from relaxbench.model.clustering import compute_l1_distance
from relaxbench.model.guarantee import compute_exact_d_max, compute_penalty_range, get_cluster_sizes

NESTED_RELAXATIONS = ("trace-norm", "max-norm", "psd-max-norm", "doubly-nonnegative")
PENALIZED_SPECS = (
    *("paired:k=1,size=6", "paired:k=2,size=6", "rook:k=2,size=6", "paired:k=2,size=8"),
    *("rook:k=4,size=8", "paired:k=4,size=8", "lemma1:sizes=8+8+8+8,gamma=1/8"),
)
_MAX_DENOMINATOR = 24
_RELATIVE_MARGIN = 3e-4


class RecoveryFailure(NamedTuple):
    """The instance of minimum `d_max` on which K* is suboptimal, for sizes in `size_ratio`."""

    size_ratio: tuple[int, ...]
    relaxation: str
    d_max: Fraction
    spec: str


class PenaltyInterval(NamedTuple):
    """The interval of λ that Theorem 1 states for one instance, and the measured interval.

    `measured_range` is None if K* was optimal for no λ.
    """

    spec: str
    node_count: int
    stated_range: tuple[float, float] | None
    measured_range: tuple[float, float] | None


def find_first_failures(size_ratio: tuple[int, ...]) -> Iterator[RecoveryFailure]:
    """Yield each relaxation's failure of minimum D_max, for cluster sizes in `size_ratio`.

    A tighter relaxation recovers K* whenever a looser one does, so the scan for each relaxation
    starts at the failure of the previous relaxation.
    """
    candidates = iter(sorted(_list_candidate_specs(size_ratio)))
    candidate = next(candidates, None)
    for relaxation in NESTED_RELAXATIONS:
        while candidate and not _is_truth_suboptimal(candidate[1], relaxation):
            candidate = next(candidates, None)
        if candidate:
            yield RecoveryFailure(size_ratio, relaxation, *candidate)


def _list_candidate_specs(size_ratio: Sequence[int]) -> list[tuple[Fraction, str]]:
    """Return (D_max, spec) of the adversarial instances with sizes in `size_ratio`."""
    gammas = {
        Fraction(numerator, denominator)
        for denominator in range(2, _MAX_DENOMINATOR + 1)
        for numerator in (1, 2, 3)
        if 2 * numerator <= denominator
    }
    size_specs = (
        (gamma, "+".join(str(multiplier * gamma.denominator) for multiplier in size_ratio))
        for gamma in gammas
        if gamma.denominator * sum(size_ratio) <= 130
    )
    specs = [(gamma, f"lemma1:sizes={sizes},gamma={gamma}") for gamma, sizes in size_specs]
    if set(size_ratio) == {1}:
        specs += iter_grid_specs(range(len(size_ratio), len(size_ratio) + 1), range(3, 15))
    return specs


def _is_truth_suboptimal(spec: str, relaxation: str, penalty: float | None = None) -> bool:
    """Return whether the optimum of `relaxation` on `spec` at `penalty` is below the cost of K*."""
    affinity, labels = load_case(spec)
    value, _ = solve_relaxation(affinity, relaxation, penalty, tol=_RELATIVE_MARGIN / 3)
    return value < (compute_l1_distance(affinity, labels) + (penalty or 0)) * (1 - _RELATIVE_MARGIN)


def measure_penalty_interval(spec: str) -> PenaltyInterval:
    """Return the stated and the measured interval of λ in which K* is optimal for `spec`.

    The set of such λ is an interval, so a grid scan and two bisections locate its endpoints.
    """
    affinity, labels = load_case(spec)
    stated_interval = compute_penalty_range(
        get_cluster_sizes(labels), compute_exact_d_max(affinity, labels)
    )
    penalty_grid = np.geomspace(
        len(affinity) / 4, 1.05 * sum(size * size for size in get_cluster_sizes(labels)), 24
    )
    optimal_indices = [
        index
        for index, penalty in enumerate(penalty_grid)
        if not _is_truth_suboptimal(spec, "max-norm", penalty)
    ]
    measured_interval = None
    if optimal_indices:
        lower_neighbor = penalty_grid[max(optimal_indices[0] - 1, 0)]
        upper_neighbor = penalty_grid[min(optimal_indices[-1] + 1, len(penalty_grid) - 1)]
        measured_interval = (
            _bisect_boundary(spec, penalty_grid[optimal_indices[0]], lower_neighbor),
            _bisect_boundary(spec, penalty_grid[optimal_indices[-1]], upper_neighbor),
        )
    return PenaltyInterval(
        spec,
        len(affinity),
        stated_interval and (float(stated_interval[0]), float(stated_interval[1])),
        measured_interval,
    )


def _bisect_boundary(spec: str, optimal_penalty: float, suboptimal_penalty: float) -> float:
    """Bisect for the λ at which K* of `spec` ceases to be optimal, and return that λ.

    K* is optimal at `optimal_penalty`, and suboptimal at `suboptimal_penalty`.
    """
    for _ in range(6):
        midpoint = (optimal_penalty + suboptimal_penalty) / 2
        optimal_penalty, suboptimal_penalty = (
            (optimal_penalty, midpoint)
            if _is_truth_suboptimal(spec, "max-norm", midpoint)
            else (midpoint, suboptimal_penalty)
        )
    return float(optimal_penalty)
