"""Claims of the appendix about the tangent space T at K* and the noise's support Ω.

* ‖P_T(M)‖∞ <= 2 D_max ‖M‖∞ for symmetric M in Ω. Here P_T(M) = BM + MB − BMB, and B = UUᵀ averages
  within each cluster.
* The lemma that this bound is meant to prove: if 2 D_max < 1, then T ∩ Ω = {0}.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from relaxbench.claims.cases import Case, is_binary, load_case, summarize_cases
from relaxbench.claims.claim import Claim, ClaimResult, Importance, SearchBudget, Verdict, Witness
from relaxbench.claims.exact_arithmetic import RationalArray, compute_rank, to_fractions
from relaxbench.model.arrays import Matrix
from relaxbench.model.clustering import build_clustering_matrix, list_cluster_members
from relaxbench.model.guarantee import compute_exact_d_max

_CLUSTER_SIZE = 8


class ProjectionCase(NamedTuple):
    """An instance, and a `perturbation` M on the support of its noise."""

    case: Case
    perturbation: Matrix


def build_projection_case(budget: SearchBudget) -> ProjectionCase:
    """Return two clusters joined by a matching, with signs M that maximize an entry of P_T(M)."""
    labels, index_in_cluster = np.divmod(np.arange(2 * _CLUSTER_SIZE), _CLUSTER_SIZE)
    clustering_matrix = build_clustering_matrix(labels)
    noise_mask = np.outer(labels == 0, labels == 1) & (
        index_in_cluster == (index_in_cluster[:, None] + 1) % _CLUSTER_SIZE
    )
    row_selector, column_selector = np.eye(len(labels))[[0, _CLUSTER_SIZE]]
    row_average, column_average = clustering_matrix[[0, _CLUSTER_SIZE]] / _CLUSTER_SIZE
    weights = (
        np.outer(row_average, column_selector)
        + np.outer(row_selector, column_average)
        - np.outer(row_average, column_average)
    )
    perturbation = np.sign(weights) * noise_mask
    return ProjectionCase(
        Case(clustering_matrix + noise_mask + noise_mask.T, labels), perturbation + perturbation.T
    )


def _project_onto_tangent_space(projection_case: ProjectionCase) -> RationalArray:
    """Return P_T(M) = BM + MB − BMB for `projection_case`, in fractions."""
    clustering_matrix = to_fractions(build_clustering_matrix(projection_case.case.labels))
    perturbation = to_fractions(projection_case.perturbation)
    projector = clustering_matrix / clustering_matrix.sum(axis=1)
    return (
        projector @ perturbation + perturbation @ projector - projector @ perturbation @ projector
    )


def _is_valid_projection_case(projection_case: ProjectionCase) -> bool:
    """Return whether `projection_case` is binary, with a symmetric `perturbation` in Ω."""
    (affinity, labels), perturbation = projection_case
    if not is_binary(projection_case.case) or perturbation.shape != affinity.shape:
        return False
    is_noise_free = build_clustering_matrix(labels) == affinity
    return np.array_equal(perturbation, perturbation.T) and not perturbation[is_noise_free].any()


def evaluate_projection_bound(projection_case: ProjectionCase) -> ClaimResult:
    """Refute the bound if an entry of P_T(M) for `projection_case` exceeds it, in fractions."""
    if not _is_valid_projection_case(projection_case):
        return ClaimResult(Verdict.INCONCLUSIVE, "the matrices A and M violate the hypotheses")
    (affinity, labels), perturbation = projection_case
    d_max = compute_exact_d_max(affinity, labels)
    max_entry = max(abs(to_fractions(perturbation)).ravel().tolist())
    stated_bound = 2 * d_max * max_entry
    projection = _project_onto_tangent_space(projection_case)
    projection_norm = abs(projection).max()
    details = {"projection": float(projection_norm), "stated_bound": float(stated_bound)}
    if projection_norm <= stated_bound:
        return ClaimResult(
            Verdict.INCONCLUSIVE, "the matrix M is not a counterexample", (), details
        )
    argument = (
        f"With D_max = {d_max} and ‖M‖∞ = {max_entry}, an entry of P_T(M) has magnitude "
        f"{projection_norm}, in fractions, against the stated {stated_bound}. The two row and "
        "column averages give up to D_max ‖M‖∞ each, and the block average, which the proof "
        "leaves out of its bound, adds to them when its sign is the opposite."
    )
    witness = Witness(
        "projection",
        "The noise, the signs, and their projection.",
        {"A": affinity, "M": perturbation, "P_T(M)": projection.astype(float)},
        labels,
        "--relaxation max-norm --objective absolute",
    )
    return ClaimResult(
        Verdict.REFUTED,
        f"an entry is {float(projection_norm):g}, and the bound {float(stated_bound):g}",
        [argument],
        details,
        [witness],
    )


PROJECTION_BOUND = Claim(
    "projection-bound",
    "‖P_T(M)‖∞ <= 2 D_max ‖M‖∞ for M on the noise's support.",
    build_projection_case,
    evaluate_projection_bound,
    Importance.PROOF_STEP,
)


def list_noisy_specs(budget: SearchBudget) -> list[str]:
    """Return specs with the maximum noise that D_max < 1/2 allows, seeded by `budget`."""
    size_specs = ("5+5", "7+5+3", "7+7", "9+5")
    first_seed = 60 * budget.seed % 2**62
    return [
        f"planted:sizes={size_specs[index % 4]},d_max=0.49,seed={first_seed + index}"
        for index in range(60)
    ]


def compute_intersection_dimension(case: Case) -> int:
    """Return the dimension of T ∩ Ω for `case`, summed over the upper triangle of blocks.

    A block of a matrix in T has the form a[u] + b[v]. It lies in Ω if it vanishes on the block's
    noise-free entries. Those equations always have the solution a = 1, b = −1, which gives the zero
    matrix. So the block's dimension is the number of unknowns, minus 1, minus their rank.
    """
    is_noise_free = build_clustering_matrix(case.labels) == case.affinity
    dimension = 0
    for rows, columns in combinations_with_replacement(list_cluster_members(case.labels), 2):
        row_indices, column_indices = np.nonzero(is_noise_free[np.ix_(rows, columns)])
        unit_vectors = np.eye(len(rows) + len(columns), dtype=int)
        equations = unit_vectors[row_indices] + unit_vectors[len(rows) + column_indices]
        dimension += len(unit_vectors) - 1 - compute_rank(to_fractions(equations.T @ equations))
    return dimension


def _is_valid_separation_case(case: Case) -> bool:
    return is_binary(case) and 2 * compute_exact_d_max(*case) < 1


def evaluate_space_separation(specs: list[str]) -> ClaimResult:
    """Check by exact elimination that T ∩ Ω = {0} on each of `specs` with 2 D_max < 1."""
    loaded_cases = {spec: load_case(spec) for spec in specs}
    cases = {spec: case for spec, case in loaded_cases.items() if _is_valid_separation_case(case)}
    if not cases:
        return summarize_cases(0, [], ())
    counterexamples = [spec for spec, case in cases.items() if compute_intersection_dimension(case)]
    d_max_values = [compute_exact_d_max(*case) for case in cases.values()]
    argument = (
        f"D_max runs from {min(d_max_values)} to {max(d_max_values)}, and the dimension of the "
        "intersection was found by exact elimination. It is 0 in "
        f"{len(cases) - len(counterexamples)} of the {len(cases)} instances. This does not use the "
        "bound in the lemma's proof, which is the claim projection-bound."
    )
    return summarize_cases(len(cases), counterexamples, [argument], "instances")


SPACE_SEPARATION = Claim(
    "space-separation",
    "If 2 D_max < 1, the spaces T and Ω share only the zero matrix.",
    list_noisy_specs,
    evaluate_space_separation,
    Importance.PROOF_STEP,
)
