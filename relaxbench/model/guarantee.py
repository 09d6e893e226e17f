"""The quantities of Lemma 1 and Theorem 1 in Jalali and Srebro (2012), "Clustering using Max-norm
Constrained Optimization".

For k clusters with D = D_max, the theorem assumes a binary A, D < 1/(k + 1), and

    unbalancedness = (1/k) Σ (|C_i| / |C_min|)²  <=  (1 − 3D)² / ((1 + D) D),

and claims recovery for λ = μn²/(1 − μ) with

    D Σ|C_i|² / (1 − 3D)  <  λ  <  k (1 − 3D) |C_min|² / (1 + D).

The theorem is false (see the claim `theorem1`); these functions only evaluate its terms.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from relaxbench.errors import InputError
from relaxbench.model.arrays import Labels, Matrix
from relaxbench.model.clustering import canonicalize_labels, list_cluster_members
from relaxbench.model.sparse_weights import SparseWeights


def compute_exact_d_max(affinity: Matrix, labels: Labels) -> Fraction:
    """Return D_max of `labels` as a fraction, which is exact for a binary `affinity`."""
    max_ratio = Fraction(0)
    for cluster in list_cluster_members(labels):
        disagreements = affinity[cluster].sum(axis=0)
        disagreements[cluster] = len(cluster) - disagreements[cluster]
        max_ratio = max(max_ratio, Fraction(float(disagreements.max())) / len(cluster))
    return max_ratio


def compute_sparse_d_max(weights: SparseWeights, labels: Labels) -> float:
    """Return D_max of `labels` for sparse `weights`, without building the matrix A.

    Affinities are summed only for each node's cluster and its adjacent clusters.
    """
    labels, n = canonicalize_labels(labels), weights.n
    sizes = np.bincount(labels)
    default_affinity = float(weights.convert_to_affinities(np.array(weights.default_value)))
    nodes = np.concatenate([np.arange(n), weights.first, weights.second])
    neighbors = np.concatenate([np.arange(n), weights.second, weights.first])
    edge_affinities = weights.convert_to_affinities(weights.stored_values)
    excess_affinities = (
        np.concatenate([np.ones(n), edge_affinities, edge_affinities]) - default_affinity
    )
    keys, inverse = np.unique(nodes * len(sizes) + labels[neighbors], return_inverse=True)
    key_nodes, key_clusters = np.divmod(keys, len(sizes))
    cluster_affinity = default_affinity * sizes[key_clusters] + np.bincount(
        inverse, excess_affinities
    )
    disagreements = (
        np.where(
            labels[key_nodes] == key_clusters,
            sizes[key_clusters] - cluster_affinity,
            cluster_affinity,
        )
        / sizes[key_clusters]
    )
    return float(disagreements.max(initial=default_affinity if len(keys) < n * len(sizes) else 0))


def compute_exact_unbalancedness(sizes: Sequence[int]) -> Fraction:
    """Return (1/k) Σ (|C_i| / |C_min|)² as a fraction, for the cluster sizes `sizes`."""
    return Fraction(_sum_squares(sizes), len(sizes) * min(sizes) ** 2)


def compute_lemma1_threshold(sizes: Sequence[int]) -> Fraction:
    """Return Lemma 1's threshold on D_max for `sizes`: 2/(5 + r) with r = n²/Σ|C_i|²."""
    return 2 / (5 + Fraction(sum(sizes) ** 2, _sum_squares(sizes)))


def compute_trace_norm_threshold(sizes: Sequence[int]) -> Fraction:
    """Return |C_min|/4n for `sizes`: the trace norm's bound on D_max, as the paper quotes it."""
    return Fraction(min(sizes), 4 * sum(sizes))


def is_admissible(sizes: Sequence[int], noise: Fraction) -> bool:
    """Return whether cluster `sizes` and D_max = `noise` satisfy Theorem 1's two inequalities."""
    if noise >= Fraction(1, len(sizes) + 1):
        return False
    return compute_exact_unbalancedness(sizes) * (1 + noise) * noise <= (1 - 3 * noise) ** 2


def compute_max_admissible_noise(cluster_count: int, size_imbalance: float) -> float:
    """Return the supremum of the D_max that `is_admissible` accepts.

    It is the smaller of 1/(k + 1) and a root of (9 − u)D² − (6 + u)D + 1, for k = `cluster_count`
    and u = `size_imbalance`.
    """
    root = 2 / (6 + size_imbalance + math.sqrt(size_imbalance**2 + 16 * size_imbalance))
    return min(root, 1 / (cluster_count + 1))


def compute_penalty_range(
    sizes: Sequence[int], noise: Fraction
) -> tuple[Fraction, Fraction] | None:
    """Return Theorem 1's open interval of λ for `sizes` and D_max = `noise`, or None if empty."""
    slack = 1 - 3 * noise
    if slack <= 0:
        return None
    min_penalty = noise * _sum_squares(sizes) / slack
    max_penalty = len(sizes) * slack * min(sizes) ** 2 / (1 + noise)
    return (min_penalty, max_penalty) if min_penalty < max_penalty else None


def convert_penalty_to_mu(penalty: Fraction | float, n: int) -> float:
    """Return the μ for which λ = μn²/(1 − μ) equals `penalty`, on `n` nodes."""
    return float(penalty / (penalty + n * n))


def get_cluster_sizes(labels: ArrayLike) -> list[int]:
    """Return the size of each cluster of `labels`, in order of first appearance."""
    return np.bincount(canonicalize_labels(labels)).tolist()


def _sum_squares(sizes: Sequence[int]) -> int:
    return sum(size * size for size in sizes)


def _validate_inputs(affinity: ArrayLike, labels: ArrayLike) -> tuple[Matrix, Labels]:
    affinity_matrix, canonical_labels = (
        np.asarray(affinity, dtype=float),
        canonicalize_labels(labels),
    )
    if (
        canonical_labels.ndim != 1
        or affinity_matrix.shape != (len(canonical_labels),) * 2
        or not len(canonical_labels)
    ):
        raise InputError(
            f"affinity has shape {affinity_matrix.shape}, which does not match labels; "
            "expected an n x n matrix and a vector of n >= 1 labels, "
            f"got {canonical_labels.size} labels"
        )
    if not np.isfinite(affinity_matrix).all():
        invalid_value = affinity_matrix[~np.isfinite(affinity_matrix)][0]
        raise InputError(f"affinity must not contain NaN or infinity, got {invalid_value}")
    return affinity_matrix, canonical_labels


def d_max(affinity: ArrayLike, labels: ArrayLike) -> float:
    """Return D_max: the maximum fraction of a cluster that a single node disagrees with.

    Parameters
    ----------
    affinity : array of shape (n, n)
        The matrix A.
    labels : array of shape (n,)
        The true clustering.

    Examples
    --------
    >>> import relaxbench
    >>> instance = relaxbench.load("paired:k=2,size=8")
    >>> relaxbench.d_max(instance.affinity, instance.truth)
    0.125
    """
    return float(compute_exact_d_max(*_validate_inputs(affinity, labels)))


def unbalancedness(labels: ArrayLike) -> float:
    """Return (1/k) Σ (|C_i| / |C_min|)², which is 1 for clusters of equal size.

    Parameters
    ----------
    labels : array of shape (n,)
        The true clustering.

    Examples
    --------
    >>> import relaxbench
    >>> instance = relaxbench.load("paired:k=2,size=8")
    >>> relaxbench.unbalancedness(instance.truth)
    1.0
    """
    if not np.size(labels):
        raise InputError("labels is empty; pass one label for each node")
    return float(compute_exact_unbalancedness(get_cluster_sizes(labels)))


def theorem1_applies(affinity: ArrayLike, labels: ArrayLike) -> bool:
    """Return whether Theorem 1's hypotheses hold, decided exactly.

    Parameters
    ----------
    affinity : array of shape (n, n)
        The matrix A.
    labels : array of shape (n,)
        The true clustering.

    Examples
    --------
    >>> import relaxbench
    >>> instance = relaxbench.load("paired:k=2,size=8")
    >>> relaxbench.theorem1_applies(instance.affinity, instance.truth)
    True
    """
    affinity_matrix, canonical_labels = _validate_inputs(affinity, labels)
    is_binary = bool(((affinity_matrix == 0) | (affinity_matrix == 1)).all())
    return is_binary and is_admissible(
        get_cluster_sizes(canonical_labels), compute_exact_d_max(affinity_matrix, canonical_labels)
    )


def theorem1_mu_range(affinity: ArrayLike, labels: ArrayLike) -> tuple[float, float] | None:
    """Return Theorem 1's open interval of μ, or None if it is empty or a hypothesis fails.

    Parameters
    ----------
    affinity : array of shape (n, n)
        The matrix A.
    labels : array of shape (n,)
        The true clustering.

    Examples
    --------
    >>> import relaxbench
    >>> instance = relaxbench.load("paired:k=2,size=8")
    >>> low, high = relaxbench.theorem1_mu_range(instance.affinity, instance.truth)
    >>> round(low, 3), round(high, 3)
    (0.091, 0.217)
    """
    if not theorem1_applies(affinity, labels):
        return None
    affinity_matrix, canonical_labels = _validate_inputs(affinity, labels)
    interval = compute_penalty_range(
        get_cluster_sizes(canonical_labels), compute_exact_d_max(affinity_matrix, canonical_labels)
    )
    return interval and (
        convert_penalty_to_mu(interval[0], len(affinity_matrix)),
        convert_penalty_to_mu(interval[1], len(affinity_matrix)),
    )
