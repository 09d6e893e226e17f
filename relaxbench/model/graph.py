"""Pair weights as floats, in the form that compiled kernels over a sparse graph need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers, Labels, Matrix, Vector
from relaxbench.model.clustering import count_intracluster_pairs
from relaxbench.model.constraints import NO_CONSTRAINTS, Constraints
from relaxbench.model.instance import Instance
from relaxbench.model.sparse_weights import SparseModularityWeights, SparseWeights

# A constraint edge weighs at least this many typical weights, so that annealing never violates it.
_MIN_CONSTRAINT_WEIGHT = 1000


class Adjacency(NamedTuple):
    """The arcs starts[v] to starts[v + 1] leave node v. Each has a neighbour and an edge."""

    starts: Integers
    neighbours: Integers
    edges: Integers

    @classmethod
    def from_edges(cls, n: int, first_nodes: Integers, second_nodes: Integers) -> Adjacency:
        """Return the arcs of the edges from `first_nodes` to `second_nodes`, on `n` nodes."""
        endpoints = np.stack([first_nodes, second_nodes], axis=1, dtype=np.int32).ravel()
        starts, order = sort_by_key(endpoints, n)
        return cls(starts, endpoints[order ^ 1], order >> 1)


@dataclass(frozen=True, eq=False)
class Graph:
    """A sparse matrix plus a rank-one term: the listed edges, and `background` <= 0 elsewhere.

    The edges are `first` < `second`, as int32 and in ascending order. Under modularity, or after a
    contraction, `sizes` is set, and an unlisted pair (u, v) has background·sizes[u]·sizes[v].
    """

    n: int
    first: Integers
    second: Integers
    weights: Vector
    background: float
    unconstrained: Graph | None = None  # the original, if constraints were added as edges
    cluster_limits: Constraints = NO_CONSTRAINTS
    sizes: Vector | None = None

    @classmethod
    def from_weights(cls, weights: SparseWeights) -> Graph:
        """Return the listed pairs of `weights` as edges."""
        values = (
            weights.stored_values.copy() if weights.is_signed else 2 * weights.stored_values - 1
        )
        return cls(weights.n, weights.first, weights.second, values, float(weights.background))

    @classmethod
    def from_modularity(cls, instance: Instance) -> Graph | None:
        """Return the edges and degrees of `instance`, if it is the modularity of a sparse graph.

        For a directed graph, the weights of the unlisted pairs are approximate.
        """
        weights = instance.objective
        if not (instance.modularity and isinstance(weights, SparseModularityWeights)):
            return None
        edges, term = weights.edges, weights.degree_term
        sizes = term.degrees * np.sqrt(term.coefficient)
        return cls(edges.n, edges.first, edges.second, weights.edge_weights, -1.0, sizes=sizes)

    @classmethod
    def from_matrix(cls, weights: Matrix, has_repelling_background: bool = False) -> Graph:
        """Return the matrix `weights` as a graph. Its most frequent weight <= 0 is the background.

        If `has_repelling_background`, the background is the most frequent negative weight.
        """
        first_nodes, second_nodes = (
            endpoints.astype(np.int32) for endpoints in np.triu_indices(len(weights), 1)
        )
        pair_weights = weights[first_nodes, second_nodes]
        candidates = pair_weights[
            pair_weights < 0 if has_repelling_background else pair_weights <= 0
        ]
        unique_weights, counts = np.unique(candidates, return_counts=True)
        background = float(unique_weights[counts.argmax()]) if len(unique_weights) else -1.0
        is_listed = pair_weights != background
        return cls(
            len(weights),
            first_nodes[is_listed],
            second_nodes[is_listed],
            pair_weights[is_listed],
            background,
        )

    def apply_constraints(self, constraints: Constraints) -> Graph:
        """Return the graph with the pairs of `constraints` added as edges of dominant weight."""
        cluster_limits = constraints.cluster_limits
        if not constraints.has_pairs:
            return replace(self, cluster_limits=cluster_limits) if constraints else self
        penalty_weight = (
            2 * np.abs(self.weights).sum() + _MIN_CONSTRAINT_WEIGHT * self.typical_weight
        )
        low_nodes, high_nodes = np.sort(
            np.concatenate([constraints.together, constraints.apart]), axis=1
        ).T
        signs = np.repeat([1, -1], [len(constraints.together), len(constraints.apart)])
        keys = np.concatenate(
            [(low_nodes * self.n + high_nodes)[low_nodes < high_nodes], self.edge_keys]
        )
        keys, first_indices = np.unique(keys, return_index=True)
        weights = np.concatenate([penalty_weight * signs[low_nodes < high_nodes], self.weights])[
            first_indices
        ]
        first_nodes, second_nodes = (
            endpoints.astype(np.int32) for endpoints in np.divmod(keys, self.n)
        )
        return Graph(
            self.n,
            first_nodes,
            second_nodes,
            weights,
            self.background,
            self,
            cluster_limits,
            self.sizes,
        )

    @property
    def max_clusters(self) -> int | None:
        """The maximum number of clusters, or None if unlimited."""
        return self.cluster_limits.max_clusters

    @property
    def edge_keys(self) -> Integers:
        """The key first·n + second of each edge, in ascending order."""
        return self.first.astype(np.int64) * self.n + self.second

    @cached_property
    def adjacency(self) -> Adjacency:
        """The edges as arcs in both directions, grouped by source node."""
        return Adjacency.from_edges(self.n, self.first, self.second)

    @cached_property
    def typical_weight(self) -> float:
        """The median magnitude of an edge's weight, excluding constraint edges."""
        if self.unconstrained:
            return self.unconstrained.typical_weight
        magnitudes = np.abs(self.weights[self.weights != 0])
        return float(np.median(magnitudes)) if len(magnitudes) else 1.0

    @cached_property
    def unlisted_weights(self) -> Vector:
        """The rank-one term at each listed edge."""
        return self.compute_unlisted_weights(self.first, self.second)

    def find_edges(self, keys: Integers) -> Integers:
        """Return the index of the edge with each of `keys`, or −1 for an absent key."""
        if not (len(keys) and len(self.weights)):
            return np.full(len(keys), -1, np.int32)
        edge_keys = self.edge_keys
        indices = np.searchsorted(edge_keys, keys).clip(max=len(edge_keys) - 1)
        return np.where(edge_keys[indices] == keys, indices, -1).astype(np.int32)

    def compute_unlisted_weights(self, first_nodes: Integers, second_nodes: Integers) -> Vector:
        """Return the rank-one term at the pairs of `first_nodes` and `second_nodes`."""
        if self.sizes is None:
            return np.broadcast_to(self.background, len(first_nodes))
        return self.background * self.sizes[first_nodes] * self.sizes[second_nodes]

    def mark_joined_edges(self, labels: Labels) -> np.ndarray:
        """Return a mask of the edges that lie within a cluster of `labels`."""
        return np.asarray(labels[self.first] == labels[self.second])

    def compute_cost(self, labels: Labels) -> float:
        """Return the weight that the clustering `labels` violates, in floating point."""
        is_joined, sizes = self.mark_joined_edges(labels), self.sizes
        violated_weight = np.abs(self.weights[(self.weights > 0) != is_joined]).sum()
        if sizes is None:
            unlisted_count = count_intracluster_pairs(labels) - is_joined.sum()
            return float(violated_weight - self.background * unlisted_count)
        intracluster_product = (np.square(np.bincount(labels, sizes)).sum() - sizes @ sizes) / 2
        return float(
            violated_weight
            - self.background * intracluster_product
            + self.unlisted_weights[is_joined].sum()
        )


@compiled
def sort_by_key(keys: Integers, key_count: int) -> tuple[Integers, Integers]:
    """Return `starts` and `order` from a counting sort of `keys` in [0, `key_count`).

    The indices of key k are order[starts[k] : starts[k + 1]].
    """
    starts, order = np.zeros(key_count + 2, np.int64), np.empty(len(keys), np.int32)
    for key in keys:
        starts[key + 2] += 1
    for key in range(key_count):
        starts[key + 2] += starts[key + 1]
    for index, key in enumerate(keys):
        order[starts[key + 1]] = index
        starts[key + 1] += 1
    return starts[:-1], order
