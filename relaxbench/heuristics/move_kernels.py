"""Compiled kernels of the dense local search. They maximize the intracluster weight W = 2A − 1."""

from typing import NamedTuple

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers, Labels, Matrix, Vector

# If weights differ by many orders of magnitude, rounding errors in `attraction` can appear as gains
# indefinitely.
_MAX_SWEEPS = 500


class _SearchState(NamedTuple):
    weights: Matrix
    # neighbors[indptr[v]:indptr[v + 1]] are the nodes with a positive weight to v.
    indptr: Integers
    neighbors: Integers
    labels: Labels
    sizes: Integers
    attraction: Matrix  # attraction[c, v] is the total weight between node v and cluster c
    slots: Integers  # the non-empty clusters, then the empty ones
    slot_index: Integers  # the inverse permutation of `slots`
    is_queued: np.ndarray
    is_tabu: np.ndarray
    counters: Integers  # the number of non-empty clusters, and the work done
    intercluster_weights: Vector  # buffer for the weights from one cluster to the others
    max_clusters: int


def run_local_search(
    weights: Matrix,
    indptr: Integers,
    neighbors: Integers,
    labels: Labels,
    median_weight: float,
    effort: int,
    max_clusters: int,
    rng: np.random.Generator,
) -> Labels:
    """Run the iterated local search from `labels`, and return the best clustering visited.

    `labels` is overwritten. `effort` is the work budget, and `median_weight` scales the tolerances
    and the temperature. The arrays are allocated here, because numba compiles allocations slowly.
    """
    n = len(labels)
    state = _SearchState(
        weights, indptr, neighbors, labels, np.zeros(n + 1, np.int64), np.zeros((n + 1, n)),
        np.arange(n + 1), np.arange(n + 1), np.ones(n, bool), np.zeros(n, bool),
        np.array([labels.max() + 1, 0]), np.empty(n + 1), max_clusters,
    )  # fmt: skip
    best_labels = np.empty_like(labels)
    _run_iterations(state, best_labels, np.empty_like(labels), median_weight, effort, rng)
    return best_labels


@compiled
def _run_iterations(
    state: _SearchState,
    best_labels: Labels,
    accepted_labels: Labels,
    median_weight: float,
    effort: int,
    rng: np.random.Generator,
) -> None:
    """Alternate perturbation and descent up to the budget `effort`. Update `best_labels`."""
    labels, weights, n = state.labels, state.weights, len(state.labels)
    for node in range(n):
        state.sizes[labels[node]] += 1
        for other_node in range(n):
            state.attraction[labels[node], other_node] += weights[node, other_node]
    _descend_to_local_optimum(state, 1e-9 * median_weight)
    for _ in range(_MAX_SWEEPS):
        if not _merge_clusters(state, 1e-9 * median_weight):
            break
        _descend_to_local_optimum(state, 1e-9 * median_weight)
    _copy_labels(labels, best_labels)
    _copy_labels(labels, accepted_labels)
    gain_since_best_labels = 0.0
    while state.counters[1] < effort and (len(state.neighbors) or state.max_clusters < n):
        gain = _perturb_labels(state, rng) + _descend_to_local_optimum(state, 1e-9 * median_weight)
        for node in range(n):
            state.is_queued[node], state.is_tabu[node] = state.is_tabu[node], False
        gain += _descend_to_local_optimum(state, 1e-9 * median_weight)
        # Accepted losses accumulate over the graph, so a large graph gets a lower temperature.
        temperature = median_weight * min(0.4, 40 / n) * (1 - state.counters[1] / effort)
        if gain >= min(temperature * np.log(rng.random() + 1e-300), 0) - 1e-9 * median_weight:
            _copy_labels(labels, accepted_labels)
            gain_since_best_labels += gain
            if gain_since_best_labels > 1e-9 * median_weight:
                _copy_labels(labels, best_labels)
                gain_since_best_labels = 0.0
        else:
            for node in range(n):
                if labels[node] != accepted_labels[node]:
                    _move_node(state, node, accepted_labels[node])
            for node in range(n):
                state.is_queued[node] = False
        state.counters[1] += 6 * n + 100


@compiled
def _copy_labels(source_labels: Labels, target_labels: Labels) -> None:
    for node in range(len(source_labels)):
        target_labels[node] = source_labels[node]


@compiled
def _merge_clusters(state: _SearchState, min_gain: float) -> bool:
    """Merge each cluster into a larger one if the gain exceeds `min_gain`.

    Return whether any clusters were merged.
    """
    labels, n, has_merged = state.labels, len(state.labels), False
    for cluster in range(n + 1):
        if state.sizes[cluster] < 2:  # `_descend_to_local_optimum` has already moved singletons
            continue
        intercluster_weights, target = state.intercluster_weights, cluster
        for other_cluster in range(n + 1):
            intercluster_weights[other_cluster] = 0
        for node in range(n):
            if labels[node] != cluster and state.sizes[labels[node]] >= state.sizes[cluster]:
                intercluster_weights[labels[node]] += state.attraction[cluster, node]
        for other_cluster in range(n + 1):
            if intercluster_weights[other_cluster] > intercluster_weights[target] + min_gain:
                target, has_merged = other_cluster, True
        for node in range(n):
            if labels[node] == cluster != target:
                _move_node(state, node, target)
    return has_merged


@compiled
def _move_node(state: _SearchState, node: int, target: int) -> float:
    """Move `node` to cluster `target`, queue the affected nodes, and return the gain."""
    source, n = state.labels[node], len(state.labels)
    gain = state.attraction[target, node] - state.attraction[source, node]
    if state.sizes[target] == 0:
        _swap_slots(state, target, state.counters[0])
        state.counters[0] += 1
    state.labels[node] = target
    state.sizes[source] -= 1
    state.sizes[target] += 1
    if state.sizes[source] == 0:
        state.counters[0] -= 1
        _swap_slots(state, source, state.counters[0])
    weight_row = state.weights[node]
    source_row = state.attraction[source]
    target_row = state.attraction[target]
    labels = state.labels
    is_queued = state.is_queued
    for other_node in range(n):
        source_row[other_node] -= weight_row[other_node]
        target_row[other_node] += weight_row[other_node]
    # At `max_clusters` no singleton can be created, so the maximum attraction may be negative.
    min_attraction = 0.0 if state.counters[0] + 1 < state.max_clusters else -np.inf
    for other_node in range(n):
        is_queued[other_node] |= (weight_row[other_node] > 0) | (
            (weight_row[other_node] < 0)
            & ((labels[other_node] == target) | (source_row[other_node] > min_attraction))
        )
    state.counters[1] += 2 * n + 30
    return gain


@compiled
def _swap_slots(state: _SearchState, cluster: int, slot: int) -> None:
    other_cluster, previous_slot = state.slots[slot], state.slot_index[cluster]
    state.slots[slot], state.slots[previous_slot] = cluster, other_cluster
    state.slot_index[cluster], state.slot_index[other_cluster] = slot, previous_slot


@compiled
def _descend_to_local_optimum(state: _SearchState, min_gain: float) -> float:
    """Move queued nodes until no gain exceeds `min_gain`, and return the total gain."""
    labels, attraction, is_queued, total_gain = state.labels, state.attraction, state.is_queued, 0.0
    for _ in range(_MAX_SWEEPS):
        has_moved = False
        for node in range(len(labels)):
            if not is_queued[node] or state.is_tabu[node]:
                continue
            is_queued[node] = False
            cluster_count = state.counters[0]
            offset = state.indptr[node]
            degree = state.indptr[node + 1] - state.indptr[node]
            target, max_attraction = state.slots[cluster_count], 0.0
            if cluster_count >= state.max_clusters:  # the maximum attraction may be negative
                max_attraction, degree = -np.inf, cluster_count + 1
            # Only a neighbor's cluster has a positive attraction. Scan the shorter list.
            for index in range(min(cluster_count, degree)):
                cluster = (
                    state.slots[index]
                    if cluster_count < degree
                    else labels[state.neighbors[offset + index]]
                )
                if attraction[cluster, node] > max_attraction:
                    target, max_attraction = cluster, attraction[cluster, node]
            state.counters[1] += 2 * min(cluster_count, degree) + 10
            if max_attraction > attraction[labels[node], node] + min_gain:
                total_gain += _move_node(state, node, target)
                has_moved = True
        state.counters[1] += len(labels)
        if not has_moved:
            break
    return total_gain


@compiled
def _perturb_labels(state: _SearchState, rng: np.random.Generator) -> float:
    """Move a random neighborhood in `state` to an adjacent or new cluster. Return the gain.

    At `state.max_clusters`, a random existing cluster replaces the new one. Moved nodes are marked
    in `state.is_tabu`.
    """
    labels, n = state.labels, len(state.labels)
    node = int(rng.random() * n)
    degree = state.indptr[node + 1] - state.indptr[node]
    source = labels[node]
    move_type = int(rng.random() * 6)
    cluster_count = state.counters[0]
    if degree == 0 and cluster_count < state.max_clusters:
        return 0.0
    neighbor = state.neighbors[state.indptr[node] + int(rng.random() * degree)] if degree else node
    fallback_cluster = state.slots[
        cluster_count if cluster_count < state.max_clusters else int(rng.random() * cluster_count)
    ]
    target = labels[neighbor] if move_type < 3 and labels[neighbor] != source else fallback_cluster
    probability = rng.random()
    gain = 0.0
    is_source_small = state.sizes[source] <= max(state.sizes[target], 30)
    for other_node in range(n):
        is_neighbor = state.weights[node, other_node] > 0
        if move_type == 0:  # merge
            is_selected = labels[other_node] == source and is_source_small
        elif move_type == 1:  # one node
            is_selected = False
        elif move_type < 4:  # split
            is_selected = (
                labels[other_node] == source and is_neighbor and rng.random() < probability
            )
        elif move_type == 4:  # the common neighbors of two nodes
            is_selected = other_node == neighbor or (
                is_neighbor and state.weights[neighbor, other_node] > 0
            )
        else:  # a random subset of the neighbors
            is_selected = other_node == neighbor or (is_neighbor and rng.random() < probability)
        if (is_selected or other_node == node) and labels[other_node] != target:
            gain += _move_node(state, other_node, target)
            state.is_tabu[other_node] = True
    return gain
