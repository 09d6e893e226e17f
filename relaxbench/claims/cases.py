"""Test cases for claims: the adversarial families, predicates on cases, and their summary."""

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np

from relaxbench.claims.claim import ClaimResult, Verdict
from relaxbench.claims.exact_arithmetic import compute_exact_disagreement
from relaxbench.errors import CertificateError
from relaxbench.instances.load import load
from relaxbench.model.arrays import Labels, Matrix
from relaxbench.model.certificate import Certificate, PartsProof
from relaxbench.model.guarantee import theorem1_applies
from relaxbench.pipeline.check import check


class Case(NamedTuple):
    """An affinity matrix with its true clustering."""

    affinity: Matrix
    labels: Labels


def load_case(spec: str) -> Case:
    """Return the affinity matrix and the true labels of the generator spec `spec`."""
    instance = load(spec)
    if instance.truth is None:
        raise ValueError(f"spec {spec!r} has no true clustering; expected a generator spec")
    return Case(instance.affinity, instance.truth)


def iter_grid_specs(cluster_counts: range, sizes: range) -> Iterator[tuple[Fraction, str]]:
    """Yield (D_max, spec) of the `paired` and `rook` instances for `cluster_counts` and `sizes`."""
    for k, size, family in product(cluster_counts, sizes, ("paired", "rook")):
        if family == "rook" or size % 2 == 0:
            yield Fraction(1, size), f"{family}:k={k},size={size}"


def list_outlier_variants() -> list[str]:
    """Return the specs of all variants of the two-outlier example, the default first."""
    options = product(range(5), range(5), ("false", "true"))
    return [
        f"two-outliers:overlap_a={overlap_a},overlap_b={overlap_b},adjacent={is_adjacent}"
        for overlap_a, overlap_b, is_adjacent in options
    ]


def load_outlier_variants(specs: Iterable[str]) -> dict[str, Case]:
    """Return a Case by spec, for those `specs` that are variants of the two-outlier example."""
    variants = list_outlier_variants()
    return {spec: load_case(spec) for spec in specs if spec in variants}


def is_binary(case: Case) -> bool:
    """Return whether `case` has a symmetric 0/1 matrix with unit diagonal, and n labels."""
    affinity, labels = case
    if affinity.shape != (len(labels), len(labels)):
        return False
    return bool(
        np.isin(affinity, (0, 1)).all()
        and np.array_equal(affinity, affinity.T)
        and affinity.diagonal().all()
    )


def is_theorem1_case(case: Case) -> bool:
    """Return whether `case` is binary and satisfies the hypotheses of Theorem 1."""
    return is_binary(case) and theorem1_applies(*case)


def compute_checked_bound(affinity: Matrix, certificate: Certificate) -> Fraction | None:
    """Return the bound that `certificate` proves for `affinity`, or None if it is rejected."""
    try:
        return Fraction(check(affinity, certificate).lower_bound)
    except CertificateError:
        return None


def is_relaxation_bound(certificate: Certificate) -> bool:
    """Return whether `certificate` bounds its relaxation: its proof has one part with all nodes.

    A proof with several parts bounds only the clusterings.
    """
    parts = certificate.proof.parts if isinstance(certificate.proof, PartsProof) else ()
    return [len(part.nodes) for part in parts] == [len(certificate.labels)]


def is_proved_optimal(case: Case, certificate: Certificate | None) -> bool:
    """Return whether `certificate` proves that the labels of `case` are optimal.

    The disagreement with a binary `case.affinity` is even, so a gap below 2 to a certified bound
    proves optimality.
    """
    if certificate is None or not is_binary(case):
        return False
    if certificate.mu is not None:
        # The bound of a penalised program is not a bound on the disagreement.
        return False
    bound = compute_checked_bound(case.affinity, certificate)
    return bound is not None and compute_exact_disagreement(*case) - bound < 2


def summarize_cases(
    case_count: int,
    counterexamples: Sequence[object],
    argument: Sequence[str],
    case_noun: str = "cases",
) -> ClaimResult:
    """Return the result for a universal statement that was checked exactly on `case_count` cases.

    Any of `counterexamples` refutes the statement. `case_noun` names the cases in the summary.
    """
    details = {"cases": case_count, "counterexamples": list(map(str, counterexamples))}
    if counterexamples:
        return ClaimResult(Verdict.REFUTED, f"it fails for {counterexamples[0]}", argument, details)
    if not case_count:
        return ClaimResult(Verdict.INCONCLUSIVE, "no case met its conditions", argument, details)
    return ClaimResult(
        Verdict.SUPPORTED, f"no counterexample in {case_count:,} {case_noun}", argument, details
    )
