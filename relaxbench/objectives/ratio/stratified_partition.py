"""Split points into stratified subsets, each of which is distributed like the whole set.

The sum of the subsets' optima is below the whole optimum for two reasons: a cluster's mean within a
subset differs from its true mean, and a subset may have a different, better clustering. Assigning
each cluster round-robin in spatial order reduces both, and swaps then reduce the mean error.
"""

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.heuristics.ratio_search import compute_cluster_means
from relaxbench.model.arrays import Integers, Labels, Matrix, Vector
from relaxbench.model.clustering import list_cluster_members
from relaxbench.model.ratio import SumOfSquares

_POWER_ITERATIONS = 4
_DIRECTION_SAMPLE_SIZE = 500
_SWAPS_PER_POINT, _MAX_TOTAL_SWAPS = 40, 10**7


def build_stratified_partition(
    objective: SumOfSquares, labels: Labels, subset_count: int, rng: np.random.Generator
) -> list[Integers]:
    """Return the points of each of `subset_count` subsets, stratified by the clustering `labels`.

    The subset sizes differ by at most 1.
    """
    offsets = objective.points - objective.points[0]
    offsets -= compute_cluster_means(offsets, objective.masses, labels)[labels]
    subset_of, assigned_count = np.empty(objective.n, np.int64), 0
    for cluster in list_cluster_members(labels):
        order = np.concatenate(_split_into_cells(offsets, cluster, subset_count, rng))
        subsets = (assigned_count + np.arange(len(order))) % subset_count
        swap_count = min(_SWAPS_PER_POINT, _MAX_TOTAL_SWAPS // objective.n) * len(order)
        moments = offsets[order] * objective.masses[order, None]
        _swap_points(moments, subsets, subset_count, swap_count, int(rng.integers(2**31)))
        subset_of[order], assigned_count = subsets, assigned_count + len(order)
    return list_cluster_members(subset_of)


def compile_partition_kernel() -> None:
    """Compile `_swap_points`, by partitioning four points."""
    objective = SumOfSquares(np.eye(4), 1)
    build_stratified_partition(objective, np.zeros(4, int), 2, np.random.default_rng(0))


def _split_into_cells(
    points: Matrix, nodes: Integers, cell_size: int, rng: np.random.Generator
) -> list[Integers]:
    """Bisect `nodes` along their principal direction, down to shuffled cells of `cell_size`."""
    if len(nodes) <= cell_size:
        return [rng.permutation(nodes)]
    sample = points[nodes[:: 1 + len(nodes) // _DIRECTION_SAMPLE_SIZE]]
    sample = sample - sample.mean(axis=0)
    direction: Vector = rng.standard_normal(points.shape[1:])
    for _ in range(_POWER_ITERATIONS):
        direction = (sample @ direction) @ sample
        direction /= np.abs(direction).max() or 1
    split_index = cell_size * max(len(nodes) // (2 * cell_size), 1)
    nodes = nodes[np.argpartition(points[nodes] @ direction, split_index)]
    halves = nodes[:split_index], nodes[split_index:]
    return [cell for half in halves for cell in _split_into_cells(points, half, cell_size, rng)]


@compiled
def _swap_points(
    moments: Matrix, subsets: Labels, subset_count: int, swap_count: int, seed: int
) -> None:
    """Swap the `subsets` of two points in a cell if that reduces the sums of `moments`."""
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator)
    n, dimension = moments.shape
    moment_sums = np.zeros((subset_count, dimension))
    for other_point in range(n):
        for axis in range(dimension):
            moment_sums[subsets[other_point], axis] += moments[other_point, axis]
    for step in range(swap_count):
        point = step % n
        other_point = min(point - point % subset_count + np.random.randint(subset_count), n - 1)  # noqa: NPY002
        subset, other_subset, norm_change = subsets[point], subsets[other_point], 0.0
        for axis in range(dimension):
            difference = moments[other_point, axis] - moments[point, axis]
            norm_change += difference * (
                difference + moment_sums[subset, axis] - moment_sums[other_subset, axis]
            )
        if norm_change < 0:
            subsets[point], subsets[other_point] = other_subset, subset
            for axis in range(dimension):
                moment_sums[subset, axis] += moments[other_point, axis] - moments[point, axis]
                moment_sums[other_subset, axis] -= moments[other_point, axis] - moments[point, axis]
