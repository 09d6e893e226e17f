"""Ratio objectives, which require exactly k clusters: k-means, ratio cut and normalized cut.

Each node has a mass m. A clustering's matrix Z has 1/m(S) where two nodes share the cluster S, and
0 elsewhere. Its cost is <C, Z>.

| Objective      | C                          | m           |
| k-means        | half the squared distances | 1           |
| ratio cut      | the Laplacian              | 1           |
| normalized cut | the Laplacian              | the degrees |

Every float represents its exact binary fraction. Peng and Wei (2007), "Approximating
k-means-type clustering via semidefinite programming"; Dhillon, Guan and Kulis (2004), "Kernel
k-means, spectral clustering and normalized cuts".
"""

from abc import abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property

import numpy as np

from relaxbench.errors import InputError
from relaxbench.model.arrays import Integers, Labels, Matrix, Vector, as_readonly_float64
from relaxbench.model.clustering import (
    build_comembership_matrix,
    canonicalize_labels,
    compact_labels,
    find_connected_components,
)
from relaxbench.model.constraints import NO_CONSTRAINTS, Constraints
from relaxbench.model.exact import ScaledIntegers, compute_exact_group_sums
from relaxbench.model.exact_objective import PAIR_DTYPE, Digest, ExactObjective
from relaxbench.model.limits import NODE_LIMIT

# Within these limits, a product of masses does not underflow, and underflow errors stay bounded.
_MIN_MASS, _MAX_TOTAL_MASS = 1e-100, 1e22
_DIFFERENCES_PER_BATCH = 2**17


class RatioObjective(ExactObjective):
    """A ratio objective on n nodes. C is built from a nonnegative n x n pairwise matrix."""

    family = "ratio"
    min_certificate_version = 3
    cluster_count: int

    def __init__(self, n: int, cluster_count: int, dense_limit: int) -> None:
        self.n = n
        self.cluster_count = cluster_count
        self.dense_limit = dense_limit

    @property
    @abstractmethod
    def masses(self) -> Vector:
        """The masses, in floating point."""

    @abstractmethod
    def sum_masses(self, groups: Labels) -> ScaledIntegers:
        """Return the exact mass of each of `groups`, which are numbered from 0 without gaps."""

    @abstractmethod
    def build_pairwise_matrix(self) -> Matrix:
        """Return the pairwise matrix that defines C, with at most `rounding_count` roundings."""

    @property
    @abstractmethod
    def rounding_count(self) -> int:
        """The maximum number of roundings in computing an entry of the pairwise matrix."""

    @abstractmethod
    def build_cost_matrix(self, pairwise_matrix: Matrix) -> Matrix:
        """Return the cost matrix C. Every clustering's cost is monotone in `pairwise_matrix`."""

    @abstractmethod
    def has_zero_optimum(self, is_spectral: bool) -> bool:
        """Return whether some clustering costs exactly 0.

        If `is_spectral`, return whether the optimum of the spectral relaxation is 0.
        """


class SumOfSquares(RatioObjective):
    """k-means: the squared distances of the `points` from the means of their clusters.

    With `weights`, a point counts that many times, and C[u, v] has the factor m[u]·m[v].
    """

    points: Matrix

    def __init__(
        self,
        points: Matrix,
        cluster_count: int,
        weights: Vector | None = None,
        dense_limit: int = NODE_LIMIT,
    ) -> None:
        super().__init__(len(points), cluster_count, dense_limit)
        self.points = as_readonly_float64(points)
        self.weights = None if weights is None else as_readonly_float64(weights)
        if weights is None or (weights.min() >= _MIN_MASS and weights.sum() <= _MAX_TOTAL_MASS):
            return
        raise InputError(
            f"a sample weight must be 0 or at least {_MIN_MASS:g}, and their sum at most "
            f"{_MAX_TOTAL_MASS:g}; got minimum {weights.min():g} and sum {weights.sum():g}"
        )

    @cached_property
    def masses(self) -> Vector:
        return as_readonly_float64(np.ones(self.n)) if self.weights is None else self.weights

    @property
    def rounding_count(self) -> int:
        return self.points.shape[1] + 5

    def sum_masses(self, groups: Labels) -> ScaledIntegers:
        return compute_exact_group_sums([self.masses], groups, int(groups.max()) + 1)

    def compute_cost(self, labels: Labels) -> Fraction:
        """Return Σ m‖x‖², minus ‖Σ m x‖²/m(S) for each cluster S of `labels`."""
        labels, dimension = compact_labels(labels), self.points.shape[1]
        masses = self.sum_masses(labels)
        groups = (labels[:, None] * dimension + np.arange(dimension)).ravel()
        factors = [self.points.ravel(), *self._repeat_weights()]
        sums = compute_exact_group_sums(factors, groups, len(masses.integers) * dimension)
        squared_norms = (sums.integers.reshape(-1, dimension) ** 2).sum(axis=1)
        explained_squares = sum(
            map(Fraction, squared_norms, masses.integers, strict=True), Fraction(0)
        )
        return self._total_squares - explained_squares * sums.unit**2 / masses.unit

    def build_pairwise_matrix(self) -> Matrix:
        """Return half the weighted squared distances, from differences to avoid cancellation."""
        pair_costs, columns = np.empty((self.n, self.n)), np.ascontiguousarray(self.points.T)
        row_count = max(1, _DIFFERENCES_PER_BATCH // self.points.size)
        for start in range(0, self.n, row_count):
            rows = slice(start, start + row_count)
            differences = columns[:, rows, None] - columns[:, None, start:]
            pair_costs[rows, start:] = np.einsum("dij,dij->ij", differences, differences) / 2
            pair_costs[start:, rows] = pair_costs[rows, start:].T
        return (
            pair_costs
            if self.weights is None
            else pair_costs * np.outer(self.weights, self.weights)
        )

    def build_cost_matrix(self, pairwise_matrix: Matrix) -> Matrix:
        return pairwise_matrix

    def iter_blocks(self) -> Iterator[Vector]:
        yield self.points.ravel()
        yield self.masses

    def update_fingerprint(self, digest: Digest) -> None:
        dimension = self.points.shape[1]
        digest.update(f"sum-of-squares {self.n} {self.cluster_count}\n{dimension}\n".encode())
        for values in (self.points, self.masses):
            digest.update((values + 0.0).astype("<f8", copy=False).data)  # −0 + 0 is +0

    def has_zero_optimum(self, is_spectral: bool) -> bool:
        """Return whether the optimum is 0, which is true for at most k distinct points.

        If `is_spectral`, the optimum is also 0 if the points span fewer than k dimensions.
        """
        if self.group_duplicates(NO_CONSTRAINTS).max() < self.cluster_count:
            return True
        return is_spectral and _has_affine_rank_below(self.points, self.cluster_count)

    def restrict_to(self, nodes: Integers, weights: Vector | None = None) -> SumOfSquares:
        """Return the objective on the points `nodes`. `weights`, if set, replaces their weights."""
        if weights is None and self.weights is not None:
            weights = self.weights[nodes]
        return SumOfSquares(self.points[nodes], self.cluster_count, weights, self.dense_limit)

    def group_duplicates(self, constraints: Constraints) -> Labels:
        """Return labels that group equal points, except those in a pair of `constraints`."""
        constrained_nodes = np.concatenate([constraints.together, constraints.apart]).ravel()
        rows = np.ascontiguousarray(self.points + 0.0)  # −0 + 0 is +0
        groups = canonicalize_labels(rows.view(f"V{rows.strides[0]}").ravel())
        groups[constrained_nodes] = self.n + constrained_nodes
        return canonicalize_labels(groups)

    @cached_property
    def _total_squares(self) -> Fraction:
        coordinates = self.points.ravel()
        factors, group_indices = (
            [coordinates, coordinates, *self._repeat_weights()],
            np.zeros(len(coordinates), np.int8),
        )
        square_sum = compute_exact_group_sums(factors, group_indices, 1)
        return square_sum.integers[0] * square_sum.unit

    def _repeat_weights(self) -> list[Vector]:
        """Return a list with `weights` repeated per coordinate, or [] if `weights` is None."""
        return [] if self.weights is None else [np.repeat(self.weights, self.points.shape[1])]


def _has_affine_rank_below(points: Matrix, rank_limit: int) -> bool:
    """Return whether `points` span fewer than `rank_limit` dimensions, in exact arithmetic."""
    points = points[:, np.ptp(points, axis=0) > 0]
    if points.shape[1] < rank_limit:
        return True
    basis: list[tuple[int, np.ndarray]] = []  # rows in echelon form, each with its pivot column
    exact_points = (np.array(list(map(Fraction, point)), object) for point in points)
    origin = next(exact_points)
    for point in exact_points:
        residual = point - origin
        for pivot, row in basis:
            residual -= residual[pivot] * row
        if len(nonzero := np.flatnonzero(residual)):
            basis.append((int(nonzero[0]), residual / residual[nonzero[0]]))
            if len(basis) == rank_limit:
                return False
    return True


class GraphCut(RatioObjective):
    """Σ cut(S)/m(S) over the clusters S, for distinct edges `first` < `second`, in order.

    With `is_normalized` the masses are the degrees, and otherwise 1. The `weights` are positive.
    """

    def __init__(
        self,
        n: int,
        edges: tuple[Integers, Integers, Vector],
        cluster_count: int,
        is_normalized: bool,
        dense_limit: int = NODE_LIMIT,
    ) -> None:
        super().__init__(n, cluster_count, dense_limit)
        self.first, self.second = (endpoints.astype(np.int32) for endpoints in edges[:2])
        self.weights = as_readonly_float64(edges[2])
        self.is_normalized = is_normalized

    @cached_property
    def degrees(self) -> Vector:
        """The total weight of each node's incident edges, in floating point."""
        return np.bincount(np.append(self.first, self.second), np.tile(self.weights, 2), self.n)

    @cached_property
    def masses(self) -> Vector:
        return as_readonly_float64(self.degrees if self.is_normalized else np.ones(self.n))

    @property
    def rounding_count(self) -> int:
        return 0

    def sum_masses(self, groups: Labels) -> ScaledIntegers:
        if self.is_normalized:
            return self._sum_incident_weights(groups, slice(None))
        return ScaledIntegers(np.bincount(groups).astype(object), Fraction(1))

    def compute_cost(self, labels: Labels) -> Fraction:
        labels = compact_labels(labels)
        cuts = self._sum_incident_weights(labels, labels[self.first] != labels[self.second])
        masses = self.sum_masses(labels)
        ratios = map(Fraction, cuts.integers, masses.integers, strict=True)
        return sum(ratios, Fraction(0)) * cuts.unit / masses.unit

    def build_pairwise_matrix(self) -> Matrix:
        adjacency = np.zeros((self.n, self.n))
        adjacency[self.first, self.second] = adjacency[self.second, self.first] = self.weights
        return adjacency

    def build_cost_matrix(self, pairwise_matrix: Matrix) -> Matrix:
        laplacian = -pairwise_matrix
        np.fill_diagonal(laplacian, 0)
        np.fill_diagonal(laplacian, -laplacian.sum(axis=1))
        return laplacian

    def iter_blocks(self) -> Iterator[Vector]:
        yield self.weights

    def update_fingerprint(self, digest: Digest) -> None:
        measure = "normalized-cut" if self.is_normalized else "ratio-cut"
        digest.update(f"{measure} {self.n} {self.cluster_count}\n{len(self.first)}\n".encode())
        edges = self.first, self.second, self.weights
        digest.update(np.rec.fromarrays(edges, dtype=PAIR_DTYPE).tobytes())

    def has_zero_optimum(self, is_spectral: bool) -> bool:
        """Return whether the graph has at least k components; `is_spectral` has no effect."""
        components = find_connected_components(self.n, np.column_stack([self.first, self.second]))
        return bool(components.max() + 1 >= self.cluster_count)

    def _sum_incident_weights(self, groups: Labels, edges: slice | np.ndarray) -> ScaledIntegers:
        """Return the total weight of the `edges` incident to each of `groups`, per endpoint."""
        endpoint_groups = groups[np.append(self.first[edges], self.second[edges])]
        weights = np.tile(self.weights[edges], 2)
        return compute_exact_group_sums([weights], endpoint_groups, int(groups.max()) + 1)


def build_normalized_matrix(labels: Labels, masses: Vector, rows: slice = slice(None)) -> Matrix:
    """Return `rows` of the matrix Z of the clustering `labels`, with the node `masses`."""
    return build_comembership_matrix(labels, rows) / np.bincount(labels, masses)[labels]
