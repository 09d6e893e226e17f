"""Claims about the size of Theorem 1's bound on D_max.

* Section 3.3: for balanced clusters, the second condition is D_max <= 0.1789.
* Section 3.3: for k equal clusters, it admits more noise than the trace norm's 1/(4k).
* Introduction: the guarantee is strictly better than D_max <= |C_min|/4n.
"""

import math
from fractions import Fraction

import numpy as np

from relaxbench.claims.cases import Case, is_binary, summarize_cases
from relaxbench.claims.claim import Claim, ClaimResult, Importance, SearchBudget, Verdict, Witness
from relaxbench.model.clustering import build_clustering_matrix
from relaxbench.model.guarantee import (
    compute_exact_d_max,
    compute_max_admissible_noise,
    compute_trace_norm_threshold,
    get_cluster_sizes,
    is_admissible,
    unbalancedness,
)

_PRINTED_CONSTANT = Fraction("0.1789")
_LAST_DIGIT = Fraction("0.0001")
_BALANCED_SIZES = (1, 1)


def bisect_balanced_bound(budget: SearchBudget) -> tuple[Fraction, Fraction]:
    """Return an admissible and an inadmissible D_max for two equal clusters, by bisection."""
    low, high = Fraction(0), Fraction(1, 4)
    for _ in range(30):
        midpoint = (low + high) / 2
        low, high = (
            (midpoint, high) if is_admissible(_BALANCED_SIZES, midpoint) else (low, midpoint)
        )
    return low, high


def evaluate_balanced_constant(bracket: tuple[Fraction, Fraction]) -> ClaimResult:
    """Refute the printed constant if `bracket` contains the true bound and lies above it."""
    low, high = map(Fraction, bracket)
    if not is_admissible(_BALANCED_SIZES, low) or is_admissible(_BALANCED_SIZES, high):
        return ClaimResult(Verdict.INCONCLUSIVE, "the bound does not lie in the bracket")
    details = {"admitted": float(low), "refused": float(high), "printed": float(_PRINTED_CONSTANT)}
    if low < _PRINTED_CONSTANT + _LAST_DIGIT:
        return ClaimResult(Verdict.INCONCLUSIVE, "the bracket does not exclude 0.1789", (), details)
    # Round outwards, so that the statements remain true for the printed digits.
    low_text = f"{math.floor(low * 10**9) / 10**9:.9f}"
    high_text = f"{math.ceil(high * 10**9) / 10**9:.9f}"
    argument = (
        "With unbalancedness 1 the condition is 8D² − 7D + 1 >= 0, whose root is (7 − √17)/16. "
        f"In fractions, D = {low_text} meets it and D = {high_text} does not. "
    )
    if round(low / _LAST_DIGIT) == round(high / _LAST_DIGIT):
        summary = f"the bound is {float(low):.4f}"
        argument += "Two digits appear to be swapped. "
    else:
        summary = f"the bound lies between {low_text} and {high_text}"
    argument += "The printed value is conservative, so no other result depends on the error."
    return ClaimResult(Verdict.REFUTED, summary, [argument], details)


BALANCED_CONSTANT = Claim(
    "balanced-constant",
    "For balanced clusters Theorem 1's bound on D_max is 0.1789.",
    bisect_balanced_bound,
    evaluate_balanced_constant,
    Importance.DIGIT,
)


def list_cluster_counts(budget: SearchBudget) -> list[int]:
    """Return the cluster counts k = 1 to 200. `budget` is unused."""
    return list(range(1, 201))


def _is_above_trace_norm_bound(k: int) -> bool:
    """Return whether Theorem 1's bound on D_max exceeds 1/(4k), for `k` equal clusters.

    The bound is irrational or exclusive, so an admissible 1/(4k) is strictly below the bound.
    """
    return is_admissible([1] * k, Fraction(1, 4 * k))


def evaluate_balanced_advantage(cluster_counts: list[int]) -> ClaimResult:
    """Check exactly, for each k in `cluster_counts`, that Theorem 1 admits D_max = 1/(4k)."""
    checked_counts = sorted({k for k in cluster_counts if k >= 1})
    failing_counts = [k for k in checked_counts if not _is_above_trace_norm_bound(k)]
    if not failing_counts:
        argument = "For each k tested, D_max = 1/(4k) lies strictly inside the hypotheses."
        return summarize_cases(len(checked_counts), [], [argument], "values of k")
    k = min(failing_counts)
    passing_count = len(checked_counts) - len(failing_counts)
    argument = (
        f"At k = {k} the hypotheses exclude D_max = 1/{4 * k}, checked in fractions: the bound "
        f"there is {compute_max_admissible_noise(k, 1):.4f}. The claim holds for the other "
        f"{passing_count} values of k tested. From k = 2 on it always does, as 1/(4k) "
        "is below both 1/(k + 1) and the constant."
    )
    summary = f"it fails at k = {k}, and holds for {passing_count} other k"
    details = {"failing_k": failing_counts, "cases": len(checked_counts)}
    return ClaimResult(Verdict.REFUTED, summary, [argument], details)


BEATS_TRACE_GUARANTEE = Claim(
    "beats-trace-guarantee",
    "For balanced clusters the bound exceeds 1/(4k) for all k.",
    list_cluster_counts,
    evaluate_balanced_advantage,
    Importance.EDGE_CASE,
)


def build_unbalanced_cases(budget: SearchBudget) -> list[Case]:
    """Return two-cluster cases: 100 nodes with the edges of a cycle removed, and 5 to 50 nodes."""
    cases = []
    for min_cluster_size in (50, 30, 20, 10, 5):
        labels = np.repeat([0, 1], [100, min_cluster_size])
        affinity, cycle_nodes = build_clustering_matrix(labels), np.arange(100)
        affinity[cycle_nodes, np.roll(cycle_nodes, 1)] = affinity[
            np.roll(cycle_nodes, 1), cycle_nodes
        ] = 0
        cases.append(Case(affinity, labels))
    return cases


def _is_between_guarantees(case: Case) -> bool:
    sizes = get_cluster_sizes(case.labels)
    d_max = compute_exact_d_max(*case)
    return d_max <= compute_trace_norm_threshold(sizes) and not is_admissible(sizes, d_max)


def evaluate_unbalanced_advantage(cases: list[Case]) -> ClaimResult:
    """Refute the claim if one of `cases` is admitted only by the trace norm's guarantee."""
    binary_cases = [case for case in cases if is_binary(case)]
    counterexample = next(filter(_is_between_guarantees, binary_cases), None)
    if counterexample is None:
        summary = f"none of {len(binary_cases)} instances lies between the two guarantees"
        return ClaimResult(Verdict.INCONCLUSIVE, summary)
    affinity, labels = counterexample
    sizes = get_cluster_sizes(labels)
    d_max = compute_exact_d_max(affinity, labels)
    trace_bound = compute_trace_norm_threshold(sizes)
    theorem1_bound = compute_max_admissible_noise(len(sizes), unbalancedness(labels))
    argument = (
        f"For sizes {sizes} Theorem 1 admits D_max up to {theorem1_bound:.4f}, and the trace "
        f"norm's guarantee, as the paper quotes it, up to {trace_bound} = "
        f"{float(trace_bound):.4f}. The witness has D_max = {d_max}, between the two, checked in "
        "fractions. This compares the guarantees, not the programs, and the two papers define "
        "D_max slightly differently."
    )
    witness = Witness(
        "unbalanced",
        f"Sizes {sizes}, D_max = {d_max}.",
        {"A": affinity},
        labels,
        "--relaxation trace-norm --objective absolute",
    )
    details = {
        "sizes": sizes,
        "d_max": str(d_max),
        "theorem1": theorem1_bound,
        "trace_norm": float(trace_bound),
    }
    summary = (
        f"for sizes {sizes} it admits {theorem1_bound:.4f}, "
        f"and the trace norm's {float(trace_bound):.4f}"
    )
    return ClaimResult(Verdict.REFUTED, summary, [argument], details, [witness])


BEATS_TRACE_UNBALANCED = Claim(
    "beats-trace-unbalanced",
    "The guarantee is strictly better than the trace norm's, unbalanced clusters included.",
    build_unbalanced_cases,
    evaluate_unbalanced_advantage,
    Importance.SIDE_RESULT,
)
