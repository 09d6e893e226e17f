"""Claims about Lemma 1.

* Its proof. With B counting unordered pairs, it states
  B(planted) = γ² Σ|C_i|² + γ²/2 Σ|C_i|(n − |C_i|) and B(alternative) = γ(1 − 2γ) Σ|C_i|².
* Its statement: for any clustering and any γ > 2/(5 + r), the clustering is suboptimal for some A
  with D_max = γ.
* The remark after it: for k clusters, 2/(5 + r) is minimal at equal sizes, where it is 2/(k + 5).
"""

from dataclasses import replace
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from relaxbench.claims.cases import summarize_cases
from relaxbench.claims.claim import Claim, ClaimResult, Importance, SearchBudget, Verdict, Witness
from relaxbench.claims.exact_arithmetic import compute_exact_disagreement
from relaxbench.instances.constructions import build_lemma1_instance
from relaxbench.model.clustering import build_clustering_matrix, build_comembership_matrix
from relaxbench.model.guarantee import compute_exact_d_max, compute_lemma1_threshold

Sizes = tuple[int, ...]


class ConstructionParameters(NamedTuple):
    """The cluster sizes and the γ of one instance of Lemma 1's construction."""

    sizes: tuple[int, ...]
    gamma: Fraction


def list_construction_parameters(budget: SearchBudget) -> list[ConstructionParameters]:
    """Return parameters with up to five clusters, γ <= 1/2, and integer clique sizes γ|C|."""
    gammas = sorted(
        {
            Fraction(numerator, denominator)
            for denominator in range(2, 11)
            for numerator in range(1, denominator // 2 + 1)
        }
    )
    size_ratios = [
        size_ratio
        for k in range(1, 6)
        for size_ratio in combinations_with_replacement((3, 2, 1), k)
    ]
    return [
        ConstructionParameters(
            tuple(multiplier * gamma.denominator for multiplier in size_ratio), gamma
        )
        for gamma in gammas
        for size_ratio in size_ratios
    ]


def _is_constructible(case: ConstructionParameters) -> bool:
    sizes, gamma = case
    if not sizes or not 0 < gamma <= Fraction(1, 2):
        return False
    clique_sizes = [Fraction(gamma) * size for size in sizes]
    return all(size >= 1 and size.denominator == 1 for size in clique_sizes)


def _is_construction_correct(case: ConstructionParameters) -> bool:
    """Return whether D_max, both formulas for B and the threshold are correct for `case`."""
    sizes, gamma = case
    affinity, planted, alternative = build_lemma1_instance(sizes, float(gamma))
    planted_cost = compute_exact_disagreement(affinity, planted) / 2
    alternative_cost = compute_exact_disagreement(affinity, alternative) / 2
    square_sum = sum(size * size for size in sizes)
    cross_pair_count = sum(size * (sum(sizes) - size) for size in sizes)
    return (
        compute_exact_d_max(affinity, planted) == gamma
        and planted_cost == gamma**2 * square_sum + gamma**2 / 2 * cross_pair_count
        and alternative_cost == gamma * (1 - 2 * gamma) * square_sum
        and (alternative_cost < planted_cost) == (gamma > compute_lemma1_threshold(sizes))
    )


def evaluate_construction(parameter_sets: list[ConstructionParameters]) -> ClaimResult:
    """Build an instance for each of `parameter_sets`, and check the proof's statements exactly."""
    cases = [case for case in dict.fromkeys(parameter_sets) if _is_constructible(case)]
    unbalanced_count = sum(len(set(case.sizes)) > 1 for case in cases)
    tie_count = sum(case.gamma == compute_lemma1_threshold(case.sizes) for case in cases)
    argument = (
        "The paper's figure is rebuilt from its formulas. Each cluster has cliques a and b of "
        "γ|C| nodes with no edge between them, and a remainder adjacent to both. The union of all "
        "the a is a clique. D_max and "
        f"both disagreements were counted exactly. {unbalanced_count} cases are unbalanced, and "
        f"{tie_count} lie on the threshold, where the two formulas tie. It needs γ <= 1/2 and "
        "integer γ|C|."
    )
    counterexamples = [
        f"sizes {case.sizes} at γ = {case.gamma}"
        for case in cases
        if not _is_construction_correct(case)
    ]
    return replace(
        summarize_cases(len(cases), counterexamples, [argument]),
        witnesses=[_build_example_witness()],
    )


def _build_example_witness() -> Witness:
    affinity, planted, alternative = build_lemma1_instance([8] * 4, 1 / 4)
    matrices = {
        "A": affinity,
        "planted": build_clustering_matrix(planted),
        "alternative": build_clustering_matrix(alternative),
    }
    costs = [compute_exact_disagreement(affinity, labels) for labels in (planted, alternative)]
    caption = f"Four clusters of 8 at γ = 1/4: disagreement {costs[0]} against {costs[1]}."
    return Witness("lemma1", caption, matrices, planted, "--relaxation star-sdp")


LEMMA1_CONSTRUCTION = Claim(
    "lemma1-construction",
    "In Lemma 1's construction D_max = γ, both formulas for B hold, and the alternative wins "
    "exactly above 2/(5+r).",
    list_construction_parameters,
    evaluate_construction,
    Importance.MAIN_RESULT,
)


class ThresholdCandidate(NamedTuple):
    """Cluster sizes, and a D_max = γ at which that clustering may be optimal for every A."""

    sizes: tuple[int, ...]
    gamma: Fraction


def list_threshold_candidates(budget: SearchBudget) -> list[ThresholdCandidate]:
    """Return candidates with ten equal clusters of 1 to 3 nodes, for γ from 1/16 to 1/2."""
    return [
        ThresholdCandidate((size,) * 10, Fraction(step, 16))
        for size in (1, 2, 3)
        for step in range(1, 9)
    ]


def _is_optimal_above_threshold(candidate: ThresholdCandidate) -> bool:
    """Return whether `candidate` has γ above its threshold and is optimal for every A."""
    sizes, gamma = candidate
    if len(sizes) < 2 or min(sizes) < 1:
        # The witness has only intercluster noise, so it requires two nonempty clusters.
        return False
    # The sum of |A − K*| over a node and a cluster C is at most γ|C|, which bounds each entry.
    max_error = Fraction(gamma) * max(sizes)
    return compute_lemma1_threshold(sizes) < gamma and max_error < Fraction(1, 2)


def evaluate_any_clustering(candidates: list[ThresholdCandidate]) -> ClaimResult:
    """Refute the lemma if one of `candidates` is optimal for every A at a γ above its threshold."""
    counterexample = next(filter(_is_optimal_above_threshold, candidates), None)
    if counterexample is None:
        return ClaimResult(
            Verdict.INCONCLUSIVE, "no candidate is optimal for every A above its threshold"
        )
    sizes, gamma = counterexample
    threshold = compute_lemma1_threshold(sizes)
    distinct_sizes = " or ".join(map(str, sorted(set(sizes))))
    cluster_description = f"{len(sizes)} clusters of size {distinct_sizes}"
    argument = (
        f"Take {cluster_description}, whose threshold is {threshold}, and γ = "
        f"{gamma}. In any A with D_max = γ no entry is further than γ|C| = {gamma * max(sizes)} "
        "from K*, which is less than 1/2. So the clustering costs the smaller of A and 1 − A on "
        "every pair, and is the only optimum. The lemma's construction does not exist here, as "
        "it needs integer γ|C|."
    )
    labels = np.repeat(np.arange(len(sizes)), sizes)
    affinity = np.where(build_comembership_matrix(labels), 1.0, float(gamma))
    witness = Witness(
        "singletons",
        f"An A with D_max = {gamma}.",
        {"A": affinity},
        labels,
        "--relaxation doubly-nonnegative",
    )
    summary = f"{cluster_description} are optimal for every A at γ = {gamma} > {threshold}"
    details = {"sizes": list(sizes), "gamma": str(gamma), "threshold": str(threshold)}
    return ClaimResult(Verdict.REFUTED, summary, [argument], details, [witness])


LEMMA1_ANY_CLUSTERING = Claim(
    "lemma1-any-clustering",
    "For every clustering and every γ > 2/(5+r), there is an A with D_max = γ on which it is not "
    "optimal.",
    list_threshold_candidates,
    evaluate_any_clustering,
    Importance.EDGE_CASE,
)


def list_size_multisets(budget: SearchBudget) -> list[Sizes]:
    """Return every multiset of sizes for up to 6 clusters of up to 8 nodes."""
    return [sizes for k in range(1, 7) for sizes in combinations_with_replacement(range(1, 9), k)]


def _is_consistent_with_minimum(sizes: Sizes) -> bool:
    """Return whether the threshold of `sizes` is 2/(k + 5) if they are equal, and larger if not."""
    threshold = compute_lemma1_threshold(sizes)
    balanced_threshold = Fraction(2, len(sizes) + 5)
    if min(sizes) == max(sizes):
        return threshold == balanced_threshold
    return threshold > balanced_threshold


def evaluate_balanced_minimum(size_lists: list[Sizes]) -> ClaimResult:
    """Compare the threshold of each of `size_lists` with 2/(k + 5), exactly."""
    cases = [sizes for sizes in dict.fromkeys(size_lists) if sizes and min(sizes) >= 1]
    counterexamples = [
        f"sizes {sizes}" for sizes in cases if not _is_consistent_with_minimum(sizes)
    ]
    argument = (
        "Each list of cluster sizes was checked exactly. In general, r <= k follows from the "
        "Cauchy-Schwarz inequality."
    )
    return summarize_cases(len(cases), counterexamples, [argument])


LEMMA1_LEAST_WHEN_BALANCED = Claim(
    "lemma1-least-when-balanced",
    "For k clusters, 2/(5+r) is least at equal sizes, where it is 2/(k+5).",
    list_size_multisets,
    evaluate_balanced_minimum,
    Importance.SIDE_RESULT,
)
