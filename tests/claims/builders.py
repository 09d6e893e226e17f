"""Builders of small cases and candidate matrices."""

import numpy as np

from relaxbench.claims.cases import Case
from relaxbench.claims.counterexamples import FACTOR_BITS, FactoredMatrix


def build_case(sizes, *pairs):
    """Return a Case with clusters of `sizes` nodes, and the affinity of each of `pairs` flipped."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    affinity = (labels[:, None] == labels).astype(float)
    for u, v in pairs:
        affinity[u, v] = affinity[v, u] = 1 - affinity[u, v]
    return Case(affinity, labels)


def build_factored_matrix(positive_values, negative_values=None):
    """Return PPᵀ − QQᵀ for P = `positive_values` and Q = `negative_values`, in fixed point."""
    positive_factor = np.asarray(positive_values, dtype=float)
    negative_factor = (
        positive_factor[:, :0]
        if negative_values is None
        else np.asarray(negative_values, dtype=float)
    )
    return FactoredMatrix(
        (positive_factor * 2**FACTOR_BITS).astype(np.int64),
        (negative_factor * 2**FACTOR_BITS).astype(np.int64),
    )


def factorize_matrix(matrix):
    """Return `matrix` up to rounding, factored by the signs of its eigenvalues."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    scaled_vectors = eigenvectors * np.sqrt(np.abs(eigenvalues))
    return build_factored_matrix(
        scaled_vectors[:, eigenvalues > 0], scaled_vectors[:, eigenvalues < 0]
    )
