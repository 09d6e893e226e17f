"""Clusterings as label vectors: K(C), the disagreement D(C), and connected components.

K(C)[u, v] = 1 if u and v share a cluster, else 0
D(C) = ‖A − K(C)‖₁, over ordered pairs, diagonal included
"""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relaxbench.model.arrays import Integers, Labels, Matrix, concatenate_ranges, iter_row_blocks

_FRONTIER_BATCH_SIZE = 32


def canonicalize_labels(labels: ArrayLike) -> Labels:
    """Return `labels` with the clusters renumbered from 0 in order of first appearance."""
    _, first_indices, inverse = np.unique(
        np.asarray(labels), return_index=True, return_inverse=True
    )
    return np.argsort(np.argsort(first_indices))[inverse]


def compact_labels(labels: Labels) -> Labels:
    """Return small non-negative `labels` as int32 without gaps, preserving their order.

    It is faster than `canonicalize_labels`, because it does not sort.
    """
    is_used = np.zeros(labels.max() + 1, bool)
    is_used[labels] = True
    return (is_used.cumsum(dtype=np.int32) - 1)[labels]


def split_off_singletons(labels: Labels, cluster_count: int) -> Labels:
    """Return `labels` with singletons split off until there are `cluster_count` clusters."""
    labels = canonicalize_labels(labels)
    is_first = np.zeros(len(labels), bool)
    is_first[np.unique(labels, return_index=True)[1]] = True
    new_labels = np.arange(labels.max() + 1, cluster_count)
    labels[np.flatnonzero(~is_first)[: len(new_labels)]] = new_labels
    return canonicalize_labels(labels)


def count_intracluster_pairs(labels: Labels) -> int:
    """Return the number of unordered pairs that share a cluster in `labels`."""
    sizes = np.unique(labels, return_counts=True)[1]
    return int(sizes @ (sizes - 1)) // 2


def list_intracluster_pair_keys(labels: Labels) -> Integers:
    """Return the key u·n + v of each pair u < v that shares a cluster in `labels`, ascending."""
    n, order = len(labels), np.argsort(labels, kind="stable")
    successor_counts = (
        np.searchsorted(labels[order], labels[order], side="right") - np.arange(n) - 1
    )
    return np.sort(
        np.repeat(order, successor_counts) * n
        + order[concatenate_ranges(np.arange(n) + 1, successor_counts)]
    )


def list_cluster_members(labels: Labels) -> list[Integers]:
    """Return the ascending node indices of each cluster of `labels`, ordered by label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def build_comembership_matrix(labels: Labels, rows: slice = slice(None)) -> NDArray[np.bool_]:
    """Return the slice `rows` of K(C) for the clustering `labels`, as booleans."""
    return labels[rows, None] == labels


def build_clustering_matrix(labels: Labels) -> Matrix:
    """Return K(C) for `labels` as floats: 1 where two nodes share a cluster, and 0 elsewhere."""
    return build_comembership_matrix(labels).astype(float)


def compute_l1_distance(matrix: Matrix, labels: Labels) -> float:
    """Return ‖M − K(C)‖₁ for M = `matrix` and the clustering `labels`.

    For M = A this is the disagreement, and for M = K̂ the ℓ1 error.
    """
    blocks = iter_row_blocks(len(labels))
    return math.fsum(
        np.abs(matrix[rows] - build_comembership_matrix(labels, rows)).sum() for rows in blocks
    )


def find_dense_components(matrix: Matrix, threshold: float = 0.5) -> Labels:
    """Return the component labels of the graph whose edges are the entries above `threshold`.

    Breadth-first search on the rows of `matrix` is faster than building a sparse graph.
    """
    labels = np.full(len(matrix), -1)
    is_unvisited = np.ones(len(matrix), dtype=bool)
    component_count = 0
    for start_node in range(len(matrix)):
        if not is_unvisited[start_node]:
            continue
        queue, head = [start_node], 0
        is_unvisited[start_node] = False
        while head < len(queue) < len(matrix):
            frontier = queue[head : head + _FRONTIER_BATCH_SIZE]
            reached_nodes = np.flatnonzero(
                (matrix[frontier] > threshold).any(axis=0) & is_unvisited
            )
            is_unvisited[reached_nodes] = False
            queue.extend(reached_nodes.tolist())
            head += len(frontier)
        labels[queue] = component_count
        component_count += 1
    return labels


def find_connected_components(n: int, pairs: Integers) -> Labels:
    """Return the component labels of the graph with `n` nodes and the edge list `pairs`.

    Components are numbered in order of first appearance. Each root hooks onto its smallest adjacent
    root, and then paths are compressed. Shiloach and Vishkin (1982), "An O(log n) parallel
    connectivity algorithm".
    """
    roots, (first_roots, second_roots) = np.arange(n), pairs.T
    while (is_crossing := first_roots != second_roots).any():
        first_roots, second_roots = first_roots[is_crossing], second_roots[is_crossing]
        np.minimum.at(
            roots, np.maximum(first_roots, second_roots), np.minimum(first_roots, second_roots)
        )
        while ((grandparents := roots[roots]) != roots).any():
            roots = grandparents
        first_roots, second_roots = roots[first_roots], roots[second_roots]
    return ((roots == np.arange(n)).cumsum() - 1)[roots]


@cache
def enumerate_clusterings(n: int) -> Integers:
    """Return every clustering of `n` nodes, as one row of labels per clustering.

    The rows are restricted growth strings: each label exceeds the preceding maximum by at most 1.
    """
    if n == 1:
        return np.zeros((1, 1), np.int8)
    prefixes = enumerate_clusterings(n - 1)
    choice_counts = prefixes.max(axis=1).astype(int) + 2
    last_labels = np.arange(choice_counts.sum()) - np.repeat(
        choice_counts.cumsum() - choice_counts, choice_counts
    )
    return np.column_stack([np.repeat(prefixes, choice_counts, axis=0), last_labels]).astype(
        np.int8
    )
