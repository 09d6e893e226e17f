"""Roundings that treat the columns of K̂ as points: single linkage, k-means, spectral clustering.

Single linkage at the level of least disagreement is the paper's rounding. Merging clusters X and Y
changes the disagreement by 2 Σ_{X x Y} (1 − 2A). Each pair is summed in one merge only, so all n
levels cost O(n²), as does the linkage itself. It comes from a minimum spanning tree: Gower and Ross
(1969), "Minimum spanning trees and single linkage cluster analysis".

For the other two see Lloyd (1982), "Least squares quantization in PCM", and von Luxburg (2007), "A
tutorial on spectral clustering".
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from relaxbench.errors import InputError
from relaxbench.model.arrays import Labels, Matrix, Vector
from relaxbench.model.clustering import compute_l1_distance
from relaxbench.model.ratio import GraphCut, RatioObjective, SumOfSquares
from relaxbench.options import Option
from relaxbench.rounding.rounding import Rounding

_MAX_CLUSTERS = 20  # the largest k that is evaluated without the option `clusters`
_CLUSTER_COUNT_OPTIONS = {"clusters": Option(int, minimum=1)}


def round_by_single_linkage(matrix: Matrix, affinity: Matrix, rng: np.random.Generator) -> Labels:
    """Return single-linkage labels of the columns of `matrix`, at minimum cost for `affinity`."""
    return _cut_dendrogram(matrix.T, affinity)


def _cut_dendrogram(points: Matrix, affinity: Matrix) -> Labels:
    """Return the single-linkage labels of `points` with minimum disagreement with `affinity`."""
    order, heights = _compute_prim_order(points)
    # In this order every cluster is an interval, and each merge removes one boundary.
    boundaries = 1 + np.argsort(heights[1:], kind="stable")
    merge_costs = _compute_merge_costs(affinity, order, boundaries)
    return _merge_intervals(order, boundaries[: int(np.argmin(np.r_[0, np.cumsum(merge_costs)]))])


def round_ratio_by_single_linkage(
    ratio: RatioObjective, relaxed_matrix: Matrix | None, rng: np.random.Generator
) -> Labels:
    """Return k single-linkage clusters of the rows of `relaxed_matrix`.

    If `relaxed_matrix` is None, cluster the data of `ratio`.
    """
    if ratio.dense_size_error:
        raise InputError(ratio.dense_size_error)
    if relaxed_matrix is None:
        relaxed_matrix = (
            ratio.points - ratio.points[0]
            if isinstance(ratio, SumOfSquares)
            else ratio.build_pairwise_matrix()
        )
    order, heights = _compute_prim_order(relaxed_matrix)
    return _merge_intervals(
        order, 1 + np.argsort(heights[1:], kind="stable")[: ratio.n - ratio.cluster_count]
    )


def _merge_intervals(order: np.ndarray, boundaries: np.ndarray) -> Labels:
    """Return the labels after the `boundaries` between neighbours in `order` are removed."""
    is_interval_start = np.ones(len(order), dtype=int)
    is_interval_start[boundaries] = 0
    labels = np.empty_like(is_interval_start)
    labels[order] = np.cumsum(is_interval_start)
    return labels


def _compute_prim_order(points: Matrix) -> tuple[np.ndarray, Vector]:
    """Return the order in which Prim's algorithm visits `points`, and each squared edge length."""
    n = len(points)
    cast_points = points.astype(np.float32 if n > 1000 else float)
    gram = cast_points @ cast_points.T
    norms = gram.diagonal().copy()
    order, heights = np.zeros(n, dtype=int), np.zeros(n)
    distances, unvisited_norms = np.full(n, np.inf, dtype=cast_points.dtype), norms.copy()
    node = 0
    for step in range(1, n):
        distances[node] = unvisited_norms[node] = np.inf
        np.minimum(distances, unvisited_norms + (norms[node] - 2 * gram[node]), out=distances)
        node = int(distances.argmin())
        order[step], heights[step] = node, distances[node]
    return order, heights


def _compute_merge_costs(affinity: Matrix, order: np.ndarray, boundaries: np.ndarray) -> Vector:
    """Return half the change of disagreement with `affinity` at each merge.

    The merges remove the `boundaries` between neighbours in `order`, in sequence.
    """
    ordered_affinity = affinity.take(order, axis=0).take(order, axis=1)
    start_by_end, end_by_start = (
        list(range(-1, len(ordered_affinity))),
        list(range(1, len(ordered_affinity) + 1)),
    )
    costs = np.empty(len(boundaries))
    for merge_index, boundary in enumerate(boundaries.tolist()):
        start, end = start_by_end[boundary], end_by_start[boundary]
        block = ordered_affinity[start:boundary, boundary:end]
        costs[merge_index] = block.size - 2 * block.sum()
        start_by_end[end], end_by_start[start] = start, end
    return costs


SINGLE_LINKAGE = Rounding(
    "single-linkage",
    "single linkage on the columns, at its best level",
    round_by_single_linkage,
    on_ratio=round_ratio_by_single_linkage,
)


def round_by_k_means(
    matrix: Matrix, affinity: Matrix, rng: np.random.Generator, clusters: int | None
) -> Labels:
    """Return a k-means clustering of the columns of `matrix`, in their principal subspace.

    k is `clusters`. If that is None, k minimizes the disagreement with `affinity`.
    """
    # The leading components preserve the distances between columns, at a lower dimension.
    singular_values, singular_vectors = _compute_leading_components(
        matrix, 2 * max(clusters or 0, _MAX_CLUSTERS), rng
    )
    return _select_cluster_count(
        lambda k: _run_k_means(singular_vectors * singular_values, k, rng), affinity, clusters
    )


def round_by_spectral_clustering(
    matrix: Matrix, affinity: Matrix, rng: np.random.Generator, clusters: int | None, grouping: str
) -> Labels:
    """Return a clustering of the rows of the k leading singular vectors of `matrix`.

    `grouping` names the method. k is `clusters`. If that is None, k minimizes the disagreement with
    `affinity`.
    """
    _, vectors = _compute_leading_components(matrix, clusters or _MAX_CLUSTERS, rng)
    if grouping == "single-linkage":
        return _select_cluster_count(
            lambda k: _cut_dendrogram(vectors[:, :k], affinity), affinity, clusters
        )
    return _select_cluster_count(lambda k: _run_k_means(vectors[:, :k], k, rng), affinity, clusters)


def round_ratio_by_k_means(
    ratio: RatioObjective, relaxed_matrix: Matrix | None, rng: np.random.Generator
) -> Labels:
    """Return a k-means clustering of the rows of `relaxed_matrix`.

    If `relaxed_matrix` is None, run scikit-learn's KMeans with its defaults on the data of `ratio`.
    """
    from sklearn.cluster import KMeans

    if relaxed_matrix is None:
        with warnings.catch_warnings(action="ignore"):
            return KMeans(ratio.cluster_count, random_state=_draw_seed(rng)).fit_predict(
                _build_sklearn_input(ratio)
            )
    singular_values, singular_vectors = _compute_leading_components(
        relaxed_matrix, 2 * ratio.cluster_count, rng
    )
    return _run_k_means(
        singular_vectors * singular_values / singular_values[0], ratio.cluster_count, rng
    )


def round_ratio_by_spectral_clustering(
    ratio: RatioObjective, relaxed_matrix: Matrix | None, rng: np.random.Generator
) -> Labels:
    """Return a k-means clustering of the rows of the leading singular vectors of `relaxed_matrix`.

    If `relaxed_matrix` is None, run scikit-learn's SpectralClustering on the data of `ratio`.
    """
    from sklearn.cluster import SpectralClustering

    if relaxed_matrix is not None:
        return _run_k_means(
            _compute_leading_components(relaxed_matrix, ratio.cluster_count, rng)[1],
            ratio.cluster_count,
            rng,
        )
    if ratio.cluster_count in (1, ratio.n):
        return np.arange(ratio.n) % ratio.cluster_count
    if isinstance(ratio, SumOfSquares) and ratio.dense_size_error:
        raise InputError(ratio.dense_size_error)
    affinity = "rbf" if isinstance(ratio, SumOfSquares) else "precomputed"
    model = SpectralClustering(ratio.cluster_count, affinity=affinity, random_state=_draw_seed(rng))
    with warnings.catch_warnings(action="ignore"):  # for example, for a disconnected graph
        return model.fit_predict(_build_sklearn_input(ratio))


def _build_sklearn_input(ratio: RatioObjective) -> Any:
    """Return the points of `ratio`, or the sparse adjacency matrix of its graph."""
    from scipy import sparse

    if isinstance(ratio, SumOfSquares):
        return ratio.points
    assert isinstance(ratio, GraphCut)
    upper_triangle = sparse.csr_matrix(
        (ratio.weights, (ratio.first, ratio.second)), (ratio.n, ratio.n)
    )
    return upper_triangle + upper_triangle.T


def _select_cluster_count(
    compute_labels: Callable[[int], Labels], affinity: Matrix, clusters: int | None
) -> Labels:
    """Return `compute_labels(k)` for k = `clusters`.

    If `clusters` is None, k minimizes the disagreement with `affinity`.
    """
    if clusters:
        return compute_labels(min(clusters, len(affinity)))
    candidates = map(compute_labels, range(1, min(_MAX_CLUSTERS, len(affinity)) + 1))
    return min(candidates, key=lambda labels: compute_l1_distance(affinity, labels))


def _compute_leading_components(
    matrix: Matrix, component_count: int, rng: np.random.Generator
) -> tuple[Vector, Matrix]:
    """Return the `component_count` largest singular values of `matrix`, and their left vectors."""
    from sklearn.utils.extmath import randomized_svd

    if len(matrix) <= 10 * component_count:
        singular_vectors, singular_values, _ = np.linalg.svd(matrix)
    else:
        singular_vectors, singular_values, _ = randomized_svd(
            matrix, component_count, n_iter=7, random_state=_draw_seed(rng)
        )
    return singular_values[:component_count], singular_vectors[:, :component_count]


def _run_k_means(points: Matrix, k: int, rng: np.random.Generator) -> Labels:
    """Return the labels of `points` in `k` clusters, from the best of 5 runs of k-means."""
    from sklearn.cluster import KMeans

    with warnings.catch_warnings(action="ignore"):  # there may be fewer than k distinct points
        return KMeans(k, n_init=5, random_state=_draw_seed(rng)).fit_predict(points)


def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


K_MEANS = Rounding(
    "k-means",
    "k-means on the columns",
    round_by_k_means,
    _CLUSTER_COUNT_OPTIONS,
    ("scikit-learn",),
    on_ratio=round_ratio_by_k_means,
)
SPECTRAL = Rounding(
    "spectral",
    "k-means or single linkage on the k leading components",
    round_by_spectral_clustering,
    {
        **_CLUSTER_COUNT_OPTIONS,
        "grouping": Option(str, "k-means", choices=("k-means", "single-linkage")),
    },
    ("scikit-learn",),
    on_ratio=round_ratio_by_spectral_clustering,
)
