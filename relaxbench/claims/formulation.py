"""Claims about the objectives and the relaxations.

* Section 2: ‖A − K‖₁ = Σ K(1 − 2A) + Σ A for valid K, and for binary A with 0 <= K <= 1.
* Section 3: if a relaxation's optimum is a clustering matrix, that clustering is optimal.
* Lemma 2: each of the five sets is a strict subset of the next.
"""

from collections.abc import Callable
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np

from relaxbench.claims.cases import (
    Case,
    is_proved_optimal,
    is_relaxation_bound,
    load_case,
    summarize_cases,
)
from relaxbench.claims.claim import Claim, ClaimResult, Importance, SearchBudget, Verdict, Witness
from relaxbench.claims.exact_arithmetic import (
    RationalArray,
    compute_exact_disagreement,
    is_psd,
    to_fractions,
)
from relaxbench.claims.oracle import find_optimal_clustering
from relaxbench.model.arrays import Labels, Matrix
from relaxbench.model.certificate import Certificate
from relaxbench.model.clustering import build_clustering_matrix
from relaxbench.pipeline.api import solve

_ENDPOINTS = (0, 1)

_RELAXATIONS = ("trace-norm", "max-norm", "psd-max-norm", "doubly-nonnegative")
# A solver's matrix counts as a clustering matrix if every entry is within this tolerance.
_ENTRY_TOLERANCE = 1e-2


class EntryPair(NamedTuple):
    """One entry of A, and the same entry of K."""

    affinity_entry: Fraction
    matrix_entry: Fraction

    @property
    def absolute_loss(self) -> Fraction:
        """The absolute loss |A − K| at this entry."""
        return abs(self.affinity_entry - self.matrix_entry)

    @property
    def linear_loss(self) -> Fraction:
        """The linear loss K(1 − 2A) + A at this entry."""
        return self.matrix_entry * (1 - 2 * self.affinity_entry) + self.affinity_entry


def list_entry_pairs(budget: SearchBudget) -> list[EntryPair]:
    """Return the points (A, K) of the unit square, in steps of 1/8."""
    grid_values = [Fraction(step, 8) for step in range(9)]
    return [EntryPair(*point) for point in product(grid_values, repeat=2)]


def evaluate_objectives_agree(entry_pairs: list[EntryPair]) -> ClaimResult:
    """Compare the two losses at those `entry_pairs` on the boundary of the unit square.

    Both are affine on each side, so agreement at the four corners proves the claim.
    """
    entries = {
        EntryPair(Fraction(affinity_entry), Fraction(matrix_entry))
        for affinity_entry, matrix_entry in entry_pairs
        if 0 <= affinity_entry <= 1 and 0 <= matrix_entry <= 1
    }
    boundary_entries = {
        entry
        for entry in entries
        if entry.affinity_entry in _ENDPOINTS or entry.matrix_entry in _ENDPOINTS
    }
    differing_entries = {entry for entry in entries if entry.absolute_loss != entry.linear_loss}
    details = {
        "entries": len(boundary_entries),
        "differing_elsewhere": len(differing_entries - boundary_entries),
    }
    if counterexamples := differing_entries & boundary_entries:
        affinity_entry, matrix_entry = min(counterexamples)
        return ClaimResult(
            Verdict.REFUTED, f"they differ at A = {affinity_entry}, K = {matrix_entry}", (), details
        )
    if not boundary_entries.issuperset(product(_ENDPOINTS, _ENDPOINTS)):
        return ClaimResult(
            Verdict.INCONCLUSIVE, "a corner of the square was not checked", (), details
        )
    argument = (
        "Both objectives are sums over entries. On each side of the unit square of (A, K), the "
        "sign of A − K is fixed, so both are affine there, and agreement at the four corners "
        f"proves the claim. They agree at the corners and at all {len(boundary_entries)} "
        f"boundary points checked. They differ at {len(differing_entries)} of the "
        f"{len(entries - boundary_entries)} inner points, where the paper claims no agreement."
    )
    summary = "they agree on all four sides of the unit square"
    return ClaimResult(Verdict.PROVED, summary, [argument], details)


OBJECTIVES_AGREE = Claim(
    "objectives-agree",
    "The two objectives agree on valid K, and for binary A on 0 <= K <= 1.",
    list_entry_pairs,
    evaluate_objectives_agree,
    Importance.SIDE_RESULT,
)


class RelaxationSolution(NamedTuple):
    """A solver's matrix and certificate for `spec`, with the oracle's optimal labels."""

    spec: str
    matrix: Matrix
    certificate: Certificate
    oracle_labels: Labels


def solve_planted_instances(budget: SearchBudget) -> list[RelaxationSolution]:
    """Return the solutions of each relaxation on small planted instances, seeded by `budget`."""
    solutions = []
    for index in range(60):
        sizes = ("5+4", "6+3", "4+3+3", "8+6")[index % 4]
        spec = f"planted:sizes={sizes},noise=0.06,seed={60 * budget.seed % 2**62 + index}"
        affinity, _ = load_case(spec)
        oracle_labels = find_optimal_clustering(affinity)
        for relaxation in _RELAXATIONS:
            result = solve(
                affinity, relaxation=relaxation, objective="absolute", rounding="threshold"
            )
            if result.matrix is not None and result.certificate is not None:
                solutions.append(
                    RelaxationSolution(spec, result.matrix, result.certificate, oracle_labels)
                )
    return solutions


def _is_valid_optimum(solution: RelaxationSolution, affinity: Matrix) -> bool:
    labels = solution.certificate.labels
    return bool(
        is_relaxation_bound(solution.certificate)
        and is_proved_optimal(Case(affinity, labels), solution.certificate)
        and abs(solution.matrix - build_clustering_matrix(labels)).max() < _ENTRY_TOLERANCE
    )


def evaluate_valid_optima(solutions: list[RelaxationSolution]) -> ClaimResult:
    """Compare each certified clustering matrix in `solutions` with the oracle's labels."""
    compared_names = set()
    counterexamples = set()
    for solution in solutions:
        affinity, _ = load_case(solution.spec)
        if not _is_valid_optimum(solution, affinity):
            continue
        name = f"{solution.certificate.relaxation} on {solution.spec}"
        solution_cost = compute_exact_disagreement(affinity, solution.certificate.labels)
        oracle_cost = compute_exact_disagreement(affinity, solution.oracle_labels)
        # If the oracle's labels cost more, they are not optimal, and the comparison is skipped.
        if oracle_cost <= solution_cost:
            compared_names.add(name)
        if oracle_cost < solution_cost:
            counterexamples.add(name)
    argument = (
        "Each case is a solve that returned a clustering matrix, with an exact certificate that "
        "no feasible matrix is cheaper by 2 or more. Its disagreement is compared with that "
        "of the best clustering, by enumeration or an integer program. The claim itself is "
        "immediate, as every clustering is feasible, so this is mainly a test of the "
        "certificates against the oracle. It is about true optima: a local method such as the "
        "factorization can stop at a valid matrix that is not optimal."
    )
    return summarize_cases(len(compared_names), sorted(counterexamples), [argument], "valid optima")


VALID_IS_OPTIMAL = Claim(
    "valid-is-optimal",
    "A valid optimum of a relaxation is an optimal clustering.",
    solve_planted_instances,
    evaluate_valid_optima,
    Importance.SIDE_RESULT,
)


class Separator(NamedTuple):
    """A `matrix` K that separates two sets, and an `envelope` W with W ± K PSD."""

    matrix: RationalArray
    envelope: RationalArray


class _SetTests(NamedTuple):
    """Exact sufficient tests for membership in a set, and for exclusion from the next smaller one.

    `reason` describes the exclusion test, for the report.
    """

    is_member: Callable[[Separator], bool]
    is_outside_subset: Callable[[RationalArray], bool]
    reason: str


def _has_psd_envelope(separator: Separator) -> bool:
    """Return whether `separator.envelope` ± `separator.matrix` are both PSD."""
    return is_psd(separator.envelope + separator.matrix) and is_psd(
        separator.envelope - separator.matrix
    )


def _is_in_psd_max_norm(separator: Separator) -> bool:
    return is_psd(separator.matrix) and max(separator.matrix.diagonal()) <= 1


def _is_not_completely_positive(matrix: RationalArray) -> bool:
    """Return whether `matrix` has a triangle-free graph and an off-diagonal sum above its trace."""
    graph = (matrix != 0).astype(int) * (1 - np.eye(len(matrix), dtype=int))
    return np.trace(graph @ graph @ graph) == 0 and matrix.sum() > 2 * matrix.trace()


_SETS = {
    "doubly nonnegative": _SetTests(
        lambda separator: _is_in_psd_max_norm(separator) and separator.matrix.min() >= 0,
        _is_not_completely_positive,
        "is not completely positive. Its graph has no triangle, so a column of a nonnegative "
        "factor has at most two entries, and 2xy <= x² + y² would keep the off-diagonal sum "
        "within the trace",
    ),
    "PSD max-norm": _SetTests(
        _is_in_psd_max_norm, lambda matrix: matrix.min() < 0, "has a negative entry"
    ),
    "max-norm": _SetTests(
        lambda separator: _has_psd_envelope(separator) and max(separator.envelope.diagonal()) <= 1,
        lambda matrix: not is_psd(matrix),
        "is not PSD",
    ),
    "trace-norm": _SetTests(
        lambda separator: (
            _has_psd_envelope(separator) and separator.envelope.trace() <= len(separator.matrix)
        ),
        lambda matrix: bool(abs(matrix).max() > 1),
        "has an entry, and so a max-norm, above 1",
    ),
}


def build_separators(budget: SearchBudget) -> dict[str, Separator]:
    """Return a separator for each of `_SETS`: a member that is outside the next smaller set."""
    cyclic_shift = np.roll(np.eye(5, dtype=int), 1, axis=0)
    cycle = to_fractions(np.eye(5)) + Fraction(3, 5) * to_fractions(cyclic_shift + cyclic_shift.T)
    negative_entry, indefinite, large_entry = map(
        to_fractions, ([[1, -1], [-1, 1]], [[0, 1], [1, 0]], [[2, 0], [0, 0]])
    )
    pairs = [
        (cycle, cycle),
        (negative_entry, negative_entry),
        (indefinite, to_fractions(np.eye(2))),
        (large_entry, large_entry),
    ]
    return {name: Separator(*pair) for name, pair in zip(_SETS, pairs, strict=True)}


def _is_valid_separator(set_name: str, separator: Separator) -> bool:
    """Return whether `separator` is in `set_name` and its supersets, but not in its subset."""
    matrix, envelope = map(to_fractions, separator)
    if not matrix.shape == envelope.shape == (len(matrix), len(matrix)):
        return False
    names = list(_SETS)
    supersets = names[names.index(set_name) :]
    is_in_all_supersets = all(
        _SETS[superset].is_member(Separator(matrix, envelope)) for superset in supersets
    )
    return is_in_all_supersets and _SETS[set_name].is_outside_subset(matrix)


def evaluate_inclusions(separators: dict[str, Separator]) -> ClaimResult:
    """Prove that the inclusions are strict, by checking each of `separators` exactly."""
    for name in _SETS:
        if name not in separators:
            return ClaimResult(Verdict.INCONCLUSIVE, f"there is no matrix for {name}")
        if not _is_valid_separator(name, separators[name]):
            return ClaimResult(Verdict.INCONCLUSIVE, f"the matrix for {name} does not separate it")
    matrices = {name: to_fractions(separators[name].matrix) for name in _SETS}
    rows = {name: [list(map(str, row)) for row in matrix] for name, matrix in matrices.items()}
    argument = [
        "The paper's figure of these sets is not available, so the chain is rebuilt from its "
        "text. The inclusions follow from the definitions: R >= 0 gives RRᵀ >= 0; dropping K >= "
        "0 only enlarges the set; a PSD K is its own W; and diag(W) <= 1 gives trace(W) <= n. "
        "What remains is finite: one matrix for each step, checked in fractions to lie in its "
        "set and all larger ones, and outside the smaller.",
        *(
            f"{name}: the matrix with first row ({', '.join(rows[name][0])}) {_SETS[name].reason}."
            for name in _SETS
        ),
    ]
    witness = Witness(
        "separators",
        "Each lies in the named set, and not in the one before.",
        {name: matrix.astype(float) for name, matrix in matrices.items()},
    )
    return ClaimResult(
        Verdict.PROVED,
        f"{len(_SETS)} separating matrices, checked in fractions",
        argument,
        {"separators": rows},
        [witness],
    )


LEMMA2_INCLUSIONS = Claim(
    "lemma2-inclusions",
    "Completely positive ⊂ doubly nonnegative ⊂ PSD max-norm ⊂ max-norm ⊂ trace-norm, each "
    "strictly.",
    build_separators,
    evaluate_inclusions,
    Importance.SIDE_RESULT,
)
