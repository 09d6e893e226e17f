"""Gaussian kernels, which turn points into affinities.

The kernel on nearest neighbours is that of Bühler and Hein (2009), "Spectral clustering based on
the graph p-Laplacian".
"""

import numpy as np

from relaxbench.model.arrays import Matrix


def compute_squared_distances(points: Matrix) -> Matrix:
    """Return the n x n matrix of squared Euclidean distances between the rows of `points`."""
    from scipy.spatial.distance import pdist, squareform

    return squareform(pdist(points, "sqeuclidean"))


def compute_default_bandwidth(squared_distances: Matrix) -> float:
    """Return half the mean distance as the bandwidth, from the matrix `squared_distances`.

    The minimum is the 15% quantile of the distances. In high dimensions the distances concentrate,
    so no pair would be within half the mean.
    """
    stride = max(1, len(squared_distances) // 1000)
    sample = squared_distances[::stride, ::stride]
    distances = np.sqrt(sample[np.triu_indices(len(sample), 1)])
    if not distances.any():
        return 1.0
    return float(max(distances.mean() / 2, np.quantile(distances, 0.15)))


def compute_gaussian_kernel(squared_distances: Matrix, bandwidth: float) -> Matrix:
    """Return the affinities 2^(−d²/h²), for d² = `squared_distances` and h = `bandwidth`."""
    return np.exp2(squared_distances / -(bandwidth**2))


def compute_dense_kernel(squared_distances: Matrix) -> Matrix:
    """Return the locally scaled affinities 2^(−d²/(σ_u σ_v)), for d² = `squared_distances`.

    σ is the distance from each point to its (n/5)-th neighbour.
    """
    local_scales = np.sqrt(_get_neighbor_distances(squared_distances, len(squared_distances) // 5))
    return np.exp2(-squared_distances / np.outer(local_scales, local_scales))


def compute_neighbor_kernel(squared_distances: Matrix) -> Matrix:
    """Return Bühler and Hein's affinities exp(−4d²/σ²), for d² = `squared_distances`.

    They are nonzero for each point's 10 nearest neighbours, and σ is the distance to the tenth.
    Each pair uses the maximum of its two directions.
    """
    squared_radii = _get_neighbor_distances(squared_distances, 10)[:, None]
    directed_affinities = np.where(
        squared_distances <= squared_radii, np.exp(-4 * squared_distances / squared_radii), 0
    )
    return np.maximum(directed_affinities, directed_affinities.T)


def _get_neighbor_distances(squared_distances: Matrix, rank: int) -> Matrix:
    """Return each point's entry of `squared_distances` for its `rank`-th nearest neighbor."""
    rank = min(max(rank, 1), len(squared_distances) - 1)
    return np.maximum(np.partition(squared_distances, rank, axis=1)[:, rank], 1e-100)
