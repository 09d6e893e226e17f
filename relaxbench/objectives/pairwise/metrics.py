"""The result fields that compare a matrix K̂ with the affinities A and with the true K*."""

from fractions import Fraction

import numpy as np

from relaxbench.model.arrays import Labels, Matrix, iter_row_blocks
from relaxbench.model.clustering import build_comembership_matrix, count_intracluster_pairs
from relaxbench.model.comparison import count_shared_pairs
from relaxbench.model.guarantee import compute_exact_d_max, compute_sparse_d_max
from relaxbench.model.instance import Instance
from relaxbench.model.result import LazyMatrix
from relaxbench.model.sparse_weights import SparseWeights
from relaxbench.objectives.interface import EXACT_TOLERANCE, Metrics

# An entry of A − K̂ is counted in `support` and `support_strict` above these magnitudes.
_SUPPORT_TOLERANCE, _STRICT_SUPPORT_TOLERANCE = 1e-3, 1e-9


def compute_clustering_metrics(instance: Instance, cost: Fraction) -> Metrics:
    """Return the `energy` for a clustering of the given `cost`, and the `d_max` of the truth."""
    weights, truth = instance.objective, instance.truth
    metrics: Metrics = {}
    if weights.is_signed and not instance.modularity:
        metrics["energy"] = float(cost - weights.compute_cost(np.zeros(instance.n, int)))
        metrics["_is_energy_reported"] = instance.is_multicut
    if truth is not None and isinstance(weights, SparseWeights):
        metrics["d_max"] = compute_sparse_d_max(weights, truth)
    elif truth is not None:
        metrics["d_max"] = float(compute_exact_d_max(instance.affinity, truth))
    return metrics


def compute_matrix_metrics(instance: Instance, matrix: Matrix) -> Metrics:
    """Return the support of A − `matrix`, and the distance of `matrix` from K*."""
    truth = instance.truth
    support = strict_support = 0
    l1_error, max_error, is_exact_thresholded = 0.0, 0.0, True
    for rows in iter_row_blocks(instance.n):
        residual = np.abs(instance.affinity[rows] - matrix[rows])
        support += int(np.count_nonzero(residual > _SUPPORT_TOLERANCE))
        strict_support += int(np.count_nonzero(residual > _STRICT_SUPPORT_TOLERANCE))
        if truth is not None:
            true_rows = build_comembership_matrix(truth, rows)
            errors = np.abs(matrix[rows] - true_rows)
            l1_error += float(errors.sum())
            max_error = max(max_error, float(errors.max()))
            is_exact_thresholded &= np.array_equal(matrix[rows] > 0.5, true_rows)
    metrics = {"matrix": matrix, "support": support, "support_strict": strict_support}
    if truth is None:
        return metrics
    is_exact = max_error <= EXACT_TOLERANCE
    return metrics | {
        "l1_error": l1_error,
        "exact": is_exact,
        "exact_thresholded": is_exact_thresholded,
    }


def compute_implicit_matrix_metrics(instance: Instance, labels: Labels) -> Metrics:
    """Return the fields of `compute_matrix_metrics` for `labels`, from the listed pairs."""
    weights, truth = instance.objective, instance.truth
    tolerances = np.array([[_SUPPORT_TOLERANCE], [_STRICT_SUPPORT_TOLERANCE]])
    support_counts, unlisted_joined_count = np.zeros(2, int), count_intracluster_pairs(labels)
    for first_nodes, second_nodes, values in weights.iter_pairs():
        is_joined = labels[first_nodes] == labels[second_nodes]
        support_counts += (
            np.abs(weights.convert_to_affinities(values) - is_joined) > tolerances
        ).sum(axis=1)
        unlisted_joined_count -= int(is_joined.sum())
    unlisted_residuals = np.abs(
        weights.convert_to_affinities(np.array(weights.default_value)) - [0, 1]
    )
    unlisted_counts = [weights.unlisted_count - unlisted_joined_count, unlisted_joined_count]
    support_counts += (unlisted_residuals > tolerances) @ unlisted_counts
    support, strict_support = (2 * support_counts).tolist()
    matrix = LazyMatrix(labels, weights.dense_size_error)
    metrics = {"matrix": matrix, "support": support, "support_strict": strict_support}
    if truth is None:
        return metrics
    error_count = (
        count_intracluster_pairs(truth)
        + count_intracluster_pairs(labels)
        - 2 * count_shared_pairs(truth, labels)
    )
    is_exact = not error_count
    return metrics | {
        "l1_error": 2.0 * error_count,
        "exact": is_exact,
        "exact_thresholded": is_exact,
    }
