"""Compiled single-node moves that decrease a ratio objective. No move empties a cluster.

Node v cannot join the cluster of a node in cannot_link[indptr[v] : indptr[v + 1]]. For k-means
these are the moves of Hartigan and Wong (1979), "Algorithm AS 136: a k-means clustering algorithm".
Unlike Lloyd's, they account for the change of the means, and so have fewer local optima.
"""

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers, Labels, Matrix, Vector

# Minimum gain of a move, relative to the node's cost, so that rounding errors cannot cycle.
_MIN_RELATIVE_GAIN = 1e-12
_MAX_REPAIR_SWEEPS = 30
# Noise above 1 permits a move that adds one conflict, which escapes local minima.
_CONFLICT_NOISE = 1.3


@compiled
def _forbid_clusters(costs: Vector, labels: Labels, cannot_link: Integers) -> None:
    """Set `costs` to infinity for the cluster of each node in `cannot_link`."""
    for neighbor in cannot_link:
        costs[labels[neighbor]] = np.inf


@compiled
def move_points(
    points: Matrix,
    masses: Vector,
    indptr: Integers,
    cannot_link: Integers,
    labels: Labels,
    cluster_count: int,
    max_sweeps: int,
) -> tuple[float, int]:
    """Improve `labels` in place for k-means. Return the sum of squares and the sweep count."""
    n, dimension = points.shape
    means = np.zeros((cluster_count, dimension))
    cluster_masses = np.zeros(cluster_count)
    member_counts = np.zeros(cluster_count, np.int64)
    for node in range(n):
        cluster_masses[labels[node]] += masses[node]
        member_counts[labels[node]] += 1
    for node in range(n):
        for axis in range(dimension):
            means[labels[node], axis] += (
                masses[node] / cluster_masses[labels[node]] * points[node, axis]
            )
    costs, visits_since_move, visit_count = np.empty(cluster_count), 0, 0
    while visits_since_move < n and visit_count < max_sweeps * n:
        node = visit_count % n
        visit_count += 1
        visits_since_move += 1
        source, mass = labels[node], masses[node]
        if member_counts[source] == 1:
            continue
        for cluster in range(cluster_count):
            squared_distance = 0.0
            for axis in range(dimension):
                squared_distance += (points[node, axis] - means[cluster, axis]) ** 2
            costs[cluster] = (
                squared_distance
                * cluster_masses[cluster]
                / (cluster_masses[cluster] + (-mass if cluster == source else mass))
            )
        if indptr[node] < indptr[node + 1]:
            _forbid_clusters(costs, labels, cannot_link[indptr[node] : indptr[node + 1]])
        target, min_cost = source, costs[source] * (1 - _MIN_RELATIVE_GAIN)
        for cluster in range(cluster_count):
            if costs[cluster] < min_cost:
                target, min_cost = cluster, costs[cluster]
        if target != source:
            for cluster, mass_change in ((source, -mass), (target, mass)):
                cluster_masses[cluster] += mass_change
                for axis in range(dimension):
                    means[cluster, axis] += (
                        mass_change
                        / cluster_masses[cluster]
                        * (points[node, axis] - means[cluster, axis])
                    )
            member_counts[source], member_counts[target] = (
                member_counts[source] - 1,
                member_counts[target] + 1,
            )
            labels[node], visits_since_move = target, 0
    cost = 0.0
    for node in range(n):
        for axis in range(dimension):
            cost += masses[node] * (points[node, axis] - means[labels[node], axis]) ** 2
    return cost, visit_count // n + 2


@compiled
def move_nodes(
    arc_indptr: Integers,
    neighbors: Integers,
    weights: Vector,
    masses: Vector,
    indptr: Integers,
    cannot_link: Integers,
    labels: Labels,
    cluster_count: int,
    max_sweeps: int,
) -> tuple[float, int]:
    """Improve `labels` in place for Σ cut/mass. Return that cost and the sweep count.

    `arc_indptr`, `neighbors` and `weights` are the graph's adjacency matrix in CSR form.
    """
    n = len(masses)
    cuts = np.zeros(cluster_count)
    cluster_masses = np.zeros(cluster_count)
    member_counts = np.zeros(cluster_count, np.int64)
    for node in range(n):
        cluster_masses[labels[node]] += masses[node]
        member_counts[labels[node]] += 1
        for arc in range(arc_indptr[node], arc_indptr[node + 1]):
            cuts[labels[node]] += weights[arc] * (labels[neighbors[arc]] != labels[node])
    costs = np.empty(cluster_count)
    cluster_weights = np.empty(cluster_count)
    visits_since_move = 0
    visit_count = 0
    while visits_since_move < n and visit_count < max_sweeps * n:
        node = visit_count % n
        visit_count += 1
        visits_since_move += 1
        source, mass, degree = labels[node], masses[node], 0.0
        if member_counts[source] == 1:
            continue
        cluster_weights[:] = 0
        for arc in range(arc_indptr[node], arc_indptr[node + 1]):
            cluster_weights[labels[neighbors[arc]]] += weights[arc]
            degree += weights[arc]
        for cluster in range(cluster_count):
            costs[cluster] = (cuts[cluster] + degree - 2 * cluster_weights[cluster]) / (
                cluster_masses[cluster] + mass
            ) - cuts[cluster] / cluster_masses[cluster]
        cost_after_removal = (cuts[source] - degree + 2 * cluster_weights[source]) / (
            cluster_masses[source] - mass
        )
        costs[source] = cuts[source] / cluster_masses[source] - cost_after_removal
        if indptr[node] < indptr[node + 1]:
            _forbid_clusters(costs, labels, cannot_link[indptr[node] : indptr[node + 1]])
        target = source
        min_cost = (
            costs[source] - _MIN_RELATIVE_GAIN * (cuts[source] + degree) / cluster_masses[source]
        )
        for cluster in range(cluster_count):
            if costs[cluster] < min_cost:
                target, min_cost = cluster, costs[cluster]
        if target != source:
            for cluster, sign in ((source, -1), (target, 1)):
                cuts[cluster] += sign * (degree - 2 * cluster_weights[cluster])
                cluster_masses[cluster] += sign * mass
                member_counts[cluster] += sign
            labels[node], visits_since_move = target, 0
    return (cuts / cluster_masses).sum(), visit_count // n + 2


@compiled
def assign_to_nearest_mean(points: Matrix, means: Matrix) -> Labels:
    """Return the index of the nearest of `means` for each of `points`, the lowest on a tie."""
    labels = np.zeros(len(points), np.int64)
    for node in range(len(points)):
        min_cost = np.inf
        for cluster in range(len(means)):
            squared_distance = 0.0
            for axis in range(points.shape[1]):
                squared_distance += (points[node, axis] - means[cluster, axis]) ** 2
            if squared_distance < min_cost:
                min_cost, labels[node] = squared_distance, cluster
    return labels


@compiled
def resolve_conflicts(
    indptr: Integers, cannot_link: Integers, labels: Labels, cluster_count: int, seed: int
) -> bool:
    """Repair `labels` in place by the min-conflicts heuristic, for a bounded number of sweeps.

    Return whether all `cannot_link` constraints are then satisfied.
    """
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator)
    conflict_counts, n = np.zeros(cluster_count, np.int64), len(labels)
    for _ in range(_MAX_REPAIR_SWEEPS):
        is_resolved, start_node = True, np.random.randint(n)  # noqa: NPY002
        for step in range(n):
            node = (start_node + step) % n
            conflict_counts[:] = 0
            for neighbor in cannot_link[indptr[node] : indptr[node + 1]]:
                conflict_counts[labels[neighbor]] += 1
            if conflict_counts[labels[node]]:
                is_resolved, min_cost = False, np.inf
                for cluster in range(cluster_count):
                    noisy_count = conflict_counts[cluster] + _CONFLICT_NOISE * np.random.random()  # noqa: NPY002
                    if noisy_count < min_cost:
                        min_cost, labels[node] = noisy_count, cluster
        if is_resolved:
            return True
    return False
