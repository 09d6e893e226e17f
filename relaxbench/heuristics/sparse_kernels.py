"""Compiled kernels of the multilevel search.

A level is a graph in CSR form (`indptr`, `neighbors`, `weights`) whose nodes have `sizes`. A
clustering gains the weight of each intracluster edge, and loses `repulsion` times the product of
the sizes for each intracluster pair. Labels are below n.
"""

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers, Labels, Vector

# Minimum gain of a move, relative to the weights involved. It exceeds any rounding error.
_MIN_RELATIVE_GAIN = 1e-12
# A cluster whose gain is this many temperatures below the best is never sampled.
_SAMPLING_CUTOFF = 12.0
# A node that cannot create a cluster also evaluates up to this many clusters, adjacent or not.
_MAX_EXTRA_CANDIDATES = 16


@compiled
def move_nodes(
    indptr: Integers,
    neighbors: Integers,
    weights: Vector,
    sizes: Vector,
    repulsion: float,
    labels: Labels,
    max_clusters: int,
    order: Integers,
    temperatures: Vector,
    rng: np.random.Generator,
) -> int:
    """Sweep the nodes in `order` once per entry of `temperatures`. Return the arc visit count.

    Each node samples its cluster, and `labels` is updated in place. At temperature 0 it selects the
    best cluster, and is revisited only after a neighbor has moved. Labels stay below
    `max_clusters`.
    """
    n, work = len(labels), 0
    total_sizes, member_counts = np.zeros(n), np.zeros(n, np.int32)
    for node in range(n):
        total_sizes[labels[node]] += sizes[node]
        member_counts[labels[node]] += 1
    empty_clusters, empty_count = np.empty(n, np.int32), 0
    for cluster in range(min(n, max_clusters)):
        empty_clusters[empty_count] = cluster
        empty_count += member_counts[cluster] == 0
    attraction, is_candidate, candidates = np.zeros(n), np.zeros(n, np.bool_), np.empty(n, np.int32)
    is_queued = np.ones(n, np.bool_)
    for temperature in temperatures:
        has_moved = False
        for node in order:
            if temperature == 0 and not is_queued[node]:
                continue
            is_queued[node] = temperature > 0
            source, candidate_count = labels[node], 0
            is_candidate[source] = True
            for arc in range(indptr[node], indptr[node + 1]):
                cluster = labels[neighbors[arc]]
                attraction[cluster] += weights[arc]
                candidates[candidate_count] = cluster
                candidate_count += not is_candidate[cluster]
                is_candidate[cluster] = True
            is_at_cluster_limit = empty_count == 0 and max_clusters < n
            for i in range(min(max_clusters, _MAX_EXTRA_CANDIDATES) if is_at_cluster_limit else 0):
                cluster = (work + i) % max_clusters
                candidates[candidate_count] = cluster
                candidate_count += not is_candidate[cluster]
                is_candidate[cluster] = True
            work += 4 + indptr[node + 1] - indptr[node]
            total_sizes[source] -= sizes[node]
            current_gain = attraction[source] - repulsion * sizes[node] * total_sizes[source]
            target = source
            best_gain = current_gain + _MIN_RELATIVE_GAIN * (
                abs(attraction[source]) + abs(current_gain)
            )
            if temperature:
                best_gain -= temperature * np.log(rng.standard_exponential())
            for i in range(candidate_count + (member_counts[source] > 1 and empty_count > 0)):
                cluster = candidates[i] if i < candidate_count else empty_clusters[empty_count - 1]
                gain = attraction[cluster] - repulsion * sizes[node] * total_sizes[cluster]
                attraction[cluster], is_candidate[cluster] = 0, False
                if temperature and gain > best_gain - _SAMPLING_CUTOFF * temperature:
                    gain -= temperature * np.log(rng.standard_exponential())
                if gain > best_gain:
                    target, best_gain = cluster, gain
            attraction[source], is_candidate[source] = 0, False
            total_sizes[target] += sizes[node]
            if target == source:
                continue
            has_moved, labels[node] = True, target
            empty_count -= member_counts[target] == 0
            member_counts[target] += 1
            member_counts[source] -= 1
            empty_clusters[empty_count] = source
            empty_count += member_counts[source] == 0
            for arc in range(indptr[node], indptr[node + 1] if temperature == 0 else 0):
                is_queued[neighbors[arc]] = True
        if temperature == 0 and not has_moved:
            break
    return work


@compiled
def refine_clusters(
    indptr: Integers,
    neighbors: Integers,
    weights: Vector,
    sizes: Vector,
    repulsion: float,
    labels: Labels,
    order: Integers,
) -> Labels:
    """Split the clusters of `labels` into small groups, and return each node's group.

    Visiting nodes in `order`, each singleton joins the group of its cluster with the highest gain.
    """
    n = len(labels)
    groups = np.arange(n, dtype=np.int32)
    total_sizes = sizes.copy()
    is_singleton = np.ones(n, np.bool_)
    attraction = np.zeros(n)
    for node in order:
        if not is_singleton[node]:
            continue
        for arc in range(indptr[node], indptr[node + 1]):
            if labels[neighbors[arc]] == labels[node]:
                attraction[groups[neighbors[arc]]] += weights[arc]
        target, best_gain = -1, 0.0
        for arc in range(indptr[node], indptr[node + 1]):
            group = groups[neighbors[arc]]
            gain = attraction[group] - repulsion * sizes[node] * total_sizes[group]
            attraction[group] = 0
            if gain > best_gain:
                target, best_gain = group, gain
        if target >= 0:
            groups[node], is_singleton[node], is_singleton[target] = target, False, False
            total_sizes[target] += sizes[node]
    return groups


@compiled
def contract_graph(
    indptr: Integers, neighbors: Integers, weights: Vector, groups: Labels, members: Integers
) -> tuple[Integers, Integers, Vector]:
    """Return the CSR arrays of the graph with each of `groups` contracted to one node.

    Groups are numbered from 0, and `members` lists the nodes sorted by group.
    """
    group_count, arc_count = groups[members[-1]] + 1, 0
    new_indptr, arc_index = np.zeros(group_count + 1, np.int64), np.full(group_count, -1, np.int64)
    new_neighbors, new_weights = np.empty_like(neighbors), np.empty_like(weights)
    for node in members:
        group = groups[node]
        for arc in range(indptr[node], indptr[node + 1]):
            neighbor_group = groups[neighbors[arc]]
            if neighbor_group == group:
                continue
            if arc_index[neighbor_group] < new_indptr[group]:
                arc_index[neighbor_group], new_neighbors[arc_count], new_weights[arc_count] = (
                    arc_count,
                    neighbor_group,
                    0,
                )
                arc_count += 1
            new_weights[arc_index[neighbor_group]] += weights[arc]
        new_indptr[group + 1] = arc_count
    return new_indptr, new_neighbors[:arc_count].copy(), new_weights[:arc_count].copy()
