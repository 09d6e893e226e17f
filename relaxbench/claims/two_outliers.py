"""Claims about the two-outlier example.

* Section 3.2: single linkage never finds the two optimal clusters.
* Section 3.2: the max-norm program returns the two clusters.
* Section 3.3: the trace-norm program puts node A in both clusters.
"""

from typing import NamedTuple

import numpy as np

from relaxbench.claims.cases import (
    Case,
    compute_checked_bound,
    is_proved_optimal,
    is_relaxation_bound,
    list_outlier_variants,
    load_case,
    load_outlier_variants,
)
from relaxbench.claims.claim import Claim, ClaimResult, Importance, SearchBudget, Verdict, Witness
from relaxbench.claims.counterexamples import FactoredMatrix, solve_relaxation
from relaxbench.claims.exact_arithmetic import compute_exact_disagreement
from relaxbench.instances.constructions import NODE_A
from relaxbench.model.arrays import Matrix
from relaxbench.model.certificate import Certificate
from relaxbench.model.clustering import build_comembership_matrix, find_dense_components
from relaxbench.model.guarantee import convert_penalty_to_mu
from relaxbench.pipeline.api import cluster, solve

# Keyed by spec. The first key is the primary variant.
CandidateByVariant = dict[str, FactoredMatrix]

# Relative tolerance on a matrix's cost against the certified bound, and on its norm.
_OPTIMALITY_TOLERANCE = 1e-3


class LinkageEvidence(NamedTuple):
    """The specs of the example's variants, and a certificate for the first, the primary variant."""

    specs: list[str]
    certificate: Certificate | None


def gather_linkage_evidence(budget: SearchBudget) -> LinkageEvidence:
    """Return all variants, with a certificate of the optimal clustering of the first."""
    specs = list_outlier_variants()
    affinity, _ = load_case(specs[0])
    return LinkageEvidence(specs, cluster(affinity, seed=budget.seed).certificate)


def is_recoverable_by_linkage(case: Case) -> bool:
    """Return whether single linkage finds the true clusters of `case`, under some order of ties.

    Each cluster must be connected by edges no longer than the minimum intercluster distance.
    """
    affinity = case.affinity.astype(int)
    is_same_cluster = build_comembership_matrix(case.labels)
    distances = np.abs(affinity[:, None] - affinity[None]).sum(axis=2)
    min_cross_distance = distances[~is_same_cluster].min()
    is_linked = is_same_cluster & (distances <= min_cross_distance)
    return np.array_equal(
        build_comembership_matrix(find_dense_components(is_linked.astype(float))), is_same_cluster
    )


def evaluate_linkage_failure(evidence: LinkageEvidence) -> ClaimResult:
    """Prove the claim if `evidence` certifies a clustering that linkage does not recover."""
    variants = list(load_outlier_variants(evidence.specs).values())
    if not variants:
        return ClaimResult(Verdict.INCONCLUSIVE, "the evidence contains no variant of the example")
    case = variants[0]
    failure_count = sum(not is_recoverable_by_linkage(variant) for variant in variants)
    details = {"readings": len(variants), "readings_where_linkage_fails": failure_count}
    if is_recoverable_by_linkage(case):
        summary = "single linkage can pass through the two clusters in the primary variant"
        return ClaimResult(Verdict.REFUTED, summary, (), details)
    if not is_proved_optimal(case, evidence.certificate):
        summary = "linkage misses the two clusters, but they are not proved optimal"
        return ClaimResult(Verdict.INCONCLUSIVE, summary, (), details)
    argument = [
        "The distances between columns are integers. The shortest link across the two "
        "clusters is shorter than a link that one of them needs, so no order of ties gives the "
        "two clusters at any level. An exact certificate shows that their disagreement, "
        f"{compute_exact_disagreement(*case)}, is the least.",
        "The paper's figure is not available, and its text leaves open how the outliers' "
        "neighbours overlap and whether the outliers are adjacent. The verdict is for the "
        f"variant shown. Single linkage fails in {failure_count} of the {len(variants)} "
        "variants, and can find the clusters in the others.",
    ]
    witness = Witness(
        "two-outliers",
        "Nodes A and B are the first of each cluster.",
        {"A": case.affinity},
        case.labels,
        "--relaxation star-sdp",
    )
    summary = f"linkage fails in {failure_count} of {len(variants)} variants of the example"
    scope = None if failure_count == len(variants) else "in some readings"
    return ClaimResult(Verdict.PROVED, summary, argument, details, [witness], scope)


TWO_OUTLIERS_LINKAGE = Claim(
    "two-outliers-linkage",
    "On the two-outlier example, single linkage never finds the two clusters, though they are "
    "optimal.",
    gather_linkage_evidence,
    evaluate_linkage_failure,
    Importance.EXAMPLE,
)


def find_max_norm_candidates(budget: SearchBudget) -> CandidateByVariant:
    """Return the max-norm program's solution for each variant, rounded to integer factors."""
    return {
        spec: FactoredMatrix.from_solver_point(
            solve_relaxation(load_case(spec).affinity, "max-norm")[1]
        )
        for spec in list_outlier_variants()
    }


def _is_feasible_improvement(candidate: FactoredMatrix, case: Case) -> bool:
    planted_cost = compute_exact_disagreement(*case)
    return candidate.norm <= 1 and candidate.compute_loss(case.affinity) < planted_cost


def _is_rounded_to_planted(candidate: FactoredMatrix, case: Case) -> bool:
    return np.array_equal(candidate.matrix > 0.5, build_comembership_matrix(case.labels))


def evaluate_max_norm_recovery(candidates: CandidateByVariant) -> ClaimResult:
    """Refute the claim if the first of `candidates` is feasible and has a lower cost than K*."""
    variants = load_outlier_variants(candidates)
    if not variants:
        return ClaimResult(Verdict.INCONCLUSIVE, "the evidence contains no variant of the example")
    refuting_specs = [
        spec for spec, case in variants.items() if _is_feasible_improvement(candidates[spec], case)
    ]
    recovered_count = sum(
        _is_rounded_to_planted(candidates[spec], variants[spec]) for spec in refuting_specs
    )
    primary_spec = next(iter(variants))
    affinity, labels = variants[primary_spec]
    candidate = candidates[primary_spec]
    planted_cost = compute_exact_disagreement(affinity, labels)
    loss = float(candidate.compute_loss(affinity))
    details = {
        "planted": float(planted_cost),
        "rival": loss,
        "readings": len(variants),
        "beaten": len(refuting_specs),
        "recovered_by_cutting": recovered_count,
    }
    if primary_spec not in refuting_specs:
        summary = "no feasible matrix cheaper than K* was confirmed for the primary variant"
        return ClaimResult(Verdict.INCONCLUSIVE, summary, (), details)
    argument = (
        f"A matrix with rational factors, of max-norm at most 1, costs {loss:.3f} against "
        f"{planted_cost} for K*, in exact arithmetic. So K* is not an optimum. That is so in "
        f"{len(refuting_specs)} of the {len(variants)} variants. Thresholding the cheaper matrix "
        f"at 1/2 gives the two clusters in {recovered_count} of them."
    )
    if recovered_count == len(variants):
        argument += " So the paper's claim holds after rounding."
    matrices = {"A": affinity, "K̂": candidate.matrix, "A − K̂": affinity - candidate.matrix}
    witness = Witness(
        "outliers-max-norm",
        "Node A's row is the first.",
        matrices,
        labels,
        "--relaxation max-norm --objective absolute",
    )
    summary = (
        f"a feasible matrix costs {loss:.3f} and K* {planted_cost}; thresholding at 1/2 recovers "
        f"K* in {recovered_count} of {len(variants)} variants"
    )
    scope = None if len(refuting_specs) == len(variants) else "in some readings"
    return ClaimResult(Verdict.REFUTED, summary, [argument], details, [witness], scope)


TWO_OUTLIERS_MAX_NORM = Claim(
    "two-outliers-max-norm",
    "On the two-outlier example, the max-norm program returns the two clusters.",
    find_max_norm_candidates,
    evaluate_max_norm_recovery,
    Importance.EXAMPLE,
)


class CertifiedMatrix(NamedTuple):
    """An unverified solution K̂, and a certificate of a lower bound for its program."""

    matrix: Matrix | None
    certificate: Certificate | None


class PenaltySweep(NamedTuple):
    """The solution of the penalized program for each λ, and that of the constrained program."""

    penalized: dict[float, CertifiedMatrix]
    constrained: CertifiedMatrix


def solve_trace_norm(affinity: Matrix, penalty: float | None) -> CertifiedMatrix:
    """Return the trace-norm solution for `affinity` at λ = `penalty`, or constrained for None."""
    mu = None if penalty is None else convert_penalty_to_mu(penalty, len(affinity))
    result = solve(
        affinity, relaxation="trace-norm", objective="absolute", mu=mu, rounding="threshold"
    )
    return CertifiedMatrix(result.matrix, result.certificate)


def run_penalty_sweep(budget: SearchBudget) -> PenaltySweep:
    """Return the trace-norm solutions for λ from 20 to 700, and the constrained solution."""
    affinity, _ = load_case("two-outliers")
    penalties = np.unique(np.geomspace(20, 700, 120).round()).tolist()
    return PenaltySweep(
        {penalty: solve_trace_norm(affinity, penalty) for penalty in penalties},
        solve_trace_norm(affinity, None),
    )


def get_verified_optimum(
    affinity: Matrix, penalty: float | None, solution: CertifiedMatrix
) -> Matrix | None:
    """Return `solution.matrix` if it is certified optimal for `affinity` at `penalty`, or None."""
    relaxed_matrix, certificate = solution
    if relaxed_matrix is None or certificate is None or not is_relaxation_bound(certificate):
        return None
    n = len(affinity)
    mu = None if penalty is None else convert_penalty_to_mu(penalty, n)
    program = (certificate.relaxation, certificate.objective, certificate.mu)
    if program != ("trace-norm", "absolute", mu):
        return None
    bound = compute_checked_bound(affinity, certificate)
    if bound is None:
        return None
    cost = np.abs(affinity - relaxed_matrix).sum()
    norm = np.linalg.norm(relaxed_matrix, "nuc") / n
    if mu is not None:
        cost = (1 - mu) / n**2 * cost + mu * norm
    elif norm > 1 + _OPTIMALITY_TOLERANCE:
        return None
    return relaxed_matrix if cost <= float(bound) * (1 + _OPTIMALITY_TOLERANCE) else None


def evaluate_trace_norm_overlap(sweep: PenaltySweep) -> ClaimResult:
    """Support the claim if an optimum in `sweep` assigns NODE_A to both clusters.

    Each optimum is thresholded at 1/2.
    """
    affinity, labels = load_case("two-outliers")
    optima = {}
    for penalty, solution in sweep.penalized.items():
        if (relaxed_matrix := get_verified_optimum(affinity, penalty, solution)) is not None:
            optima[penalty] = relaxed_matrix
    expected_pattern = build_comembership_matrix(labels)
    expected_pattern[NODE_A] = expected_pattern[:, NODE_A] = True
    matching_penalties = [
        penalty
        for penalty, relaxed_matrix in optima.items()
        if np.array_equal(relaxed_matrix > 0.5, expected_pattern)
    ]
    cross_mean = None
    constrained_summary = "No solution of the constrained program was confirmed."
    if (relaxed_matrix := get_verified_optimum(affinity, None, sweep.constrained)) is not None:
        cross_mean = float(relaxed_matrix[NODE_A, labels != labels[NODE_A]].mean())
        constrained_summary = (
            f"The constrained program gives A a mean of {cross_mean:.2f} with the other cluster."
        )
    details = {
        "penalties": len(optima),
        "penalties_with_both": matching_penalties,
        "constrained_other_side": cross_mean,
    }
    if not matching_penalties:
        return ClaimResult(
            Verdict.INCONCLUSIVE,
            f"none of {len(optima)} penalties gives that pattern; no others were tested",
            [constrained_summary],
            details,
        )
    penalty = max(
        matching_penalties, key=lambda candidate_penalty: optima[candidate_penalty][NODE_A].min()
    )
    relaxed_matrix = optima[penalty]
    argument = (
        "The paper calls the program constrained, but cites a penalised one and names no penalty. "
        f"For {len(matching_penalties)} of {len(optima)} values of λ, from "
        f"{min(matching_penalties):g} to {max(matching_penalties):g}, thresholding K̂ at 1/2 gives "
        "the two blocks, with ones in A's row. At the λ shown, that row is at least "
        f"{relaxed_matrix[NODE_A].min():.2f} and its diagonal entry is "
        f"{relaxed_matrix[NODE_A, NODE_A]:.2f}. These are "
        f"numerical solutions, each within {_OPTIMALITY_TOLERANCE:.1%} of a certified bound, so "
        f"they support the claim and do not prove it. {constrained_summary}"
    )
    flags = f"--relaxation trace-norm --mu {convert_penalty_to_mu(penalty, len(affinity)):.6g}"
    witness = Witness(
        "outliers-trace-norm",
        f"The penalised program at λ = {penalty:g}.",
        {"A": affinity, "K̂": relaxed_matrix},
        labels,
        flags,
    )
    summary = f"in the penalised form, for {len(matching_penalties)} of {len(optima)} penalties"
    return ClaimResult(Verdict.SUPPORTED, summary, [argument], details, [witness], "in one reading")


TWO_OUTLIERS_TRACE_NORM = Claim(
    "two-outliers-trace-norm",
    "On the two-outlier example, the trace-norm program puts node A in both clusters.",
    run_penalty_sweep,
    evaluate_trace_norm_overlap,
    Importance.EXAMPLE,
)
