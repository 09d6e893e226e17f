"""Exact weights as a sparse matrix plus a rank-one term. They store nothing of size n².

The term is a constant for the pairs that a source does not list, or the product of the degrees for
modularity.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from relaxbench.errors import InputError
from relaxbench.model.arrays import (
    Integers,
    Labels,
    Matrix,
    Vector,
    argsort_stable,
    as_readonly_float64,
    concatenate_ranges,
    find_indices,
    iter_row_blocks,
)
from relaxbench.model.clustering import (
    compact_labels,
    count_intracluster_pairs,
    find_connected_components,
)
from relaxbench.model.limits import NODE_LIMIT
from relaxbench.model.numerals import GRID_LIMIT, DecimalPrecision
from relaxbench.model.weights import DenseWeights, Weights

_MAX_EXACT_INTEGER = 2**53


class SparseWeights(Weights):
    """Sorted, distinct pairs `first` < `second` with their `stored_values`, plus a constant.

    Every other pair has `default_value`.
    """

    def __init__(
        self,
        n: int,
        first_nodes: Integers,
        second_nodes: Integers,
        stored_values: Vector,
        is_signed: bool,
        default_value: float = 0,
        dense_limit: int = NODE_LIMIT,
        precision: DecimalPrecision | None = None,
        scale: float | None = None,
    ) -> None:
        super().__init__(n, is_signed, default_value, precision, scale)
        is_listed = stored_values != default_value
        self.first = first_nodes[is_listed].astype(np.int32)
        self.second = second_nodes[is_listed].astype(np.int32)
        self.stored_values = as_readonly_float64(stored_values[is_listed])
        self.dense_limit = dense_limit

    @classmethod
    def from_weights(cls, weights: Weights) -> SparseWeights:
        """Return `weights` converted to a sparse list of pairs."""
        if isinstance(weights, SparseWeights):
            return weights
        first_nodes, second_nodes, pair_values = map(
            np.concatenate, zip(*weights.iter_pairs(), strict=True)
        )
        return cls._from_template(weights, weights.n, first_nodes, second_nodes, pair_values)

    @classmethod
    def _from_template(
        cls,
        template: Weights,
        n: int,
        first_nodes: Integers,
        second_nodes: Integers,
        pair_values: Vector,
    ) -> SparseWeights:
        """Return weights on `n` nodes with the encoding, precision and scale of `template`.

        The pairs (`first_nodes`, `second_nodes`) have the `pair_values`.
        """
        encoding = template.is_signed, template.default_value, template.dense_limit
        return cls(
            n, first_nodes, second_nodes, pair_values, *encoding, template.precision, template.scale
        )

    @property
    def listed_count(self) -> int:
        return len(self.stored_values)

    @property
    def max_cap(self) -> int:
        """The maximum integer weight. Sparse sums are exact, so only one weight must fit int64."""
        return GRID_LIMIT

    @cached_property
    def row_offsets(self) -> Integers:
        """The pairs from row_offsets[u] to row_offsets[u + 1] have u as their first node."""
        return np.r_[0, np.bincount(self.first, minlength=self.n).cumsum()]

    @cached_property
    def total_magnitude(self) -> Fraction:
        return self._sum_magnitudes(self.stored_values) - self.background * self.unlisted_count

    def iter_pairs(self) -> Iterator[tuple[Integers, Integers, Vector]]:
        yield self.first, self.second, self.stored_values

    def iter_blocks(self) -> Iterator[Vector]:
        yield self.stored_values
        yield np.full(min(self.unlisted_count, 1), self.default_value, float)

    def compute_cost(self, labels: Labels) -> Fraction:
        is_joined = labels[self.first] == labels[self.second]
        unlisted_joined_count = count_intracluster_pairs(labels) - int(is_joined.sum())
        violated_values = self.stored_values[(self.stored_values > self.neutral_value) != is_joined]
        return self._sum_magnitudes(violated_values) - self.background * unlisted_joined_count

    def find_components(self) -> Labels:
        is_attracting = self.stored_values > self.neutral_value
        edges = np.column_stack([self.first[is_attracting], self.second[is_attracting]])
        return find_connected_components(self.n, edges)

    def restrict_to(self, nodes: Integers) -> SparseWeights:
        if len(nodes) == self.n and np.array_equal(nodes, np.arange(self.n)):
            return self
        row_lengths = self.row_offsets[1:][nodes] - self.row_offsets[nodes]
        pair_indices = concatenate_ranges(self.row_offsets[nodes], row_lengths)
        rows = np.repeat(np.arange(len(nodes)), row_lengths)
        columns = find_indices(nodes, self.second[pair_indices])
        first_nodes, second_nodes = np.minimum(rows, columns), np.maximum(rows, columns)
        selected_indices = np.flatnonzero(first_nodes >= 0)
        selected_indices = selected_indices[
            argsort_stable(
                first_nodes[selected_indices] * len(nodes) + second_nodes[selected_indices]
            )
        ]
        pair_values = self.stored_values[pair_indices[selected_indices]]
        return self._from_template(
            self,
            len(nodes),
            first_nodes[selected_indices],
            second_nodes[selected_indices],
            pair_values,
        )

    def build_rows(self, rows: slice) -> Matrix:
        """Return `rows` of the symmetric matrix of `stored_values`, with 0 elsewhere."""
        start, stop, _ = rows.indices(self.n)
        block = np.zeros((stop - start, self.n))
        for row_nodes, column_nodes in ((self.first, self.second), (self.second, self.first)):
            selected_indices = np.flatnonzero((row_nodes >= start) & (row_nodes < stop))
            block[row_nodes[selected_indices] - start, column_nodes[selected_indices]] = (
                self.stored_values[selected_indices]
            )
        return block

    def to_dense(self) -> DenseWeights:
        return self._dense

    @cached_property
    def _dense(self) -> DenseWeights:
        if self.dense_size_error:
            raise InputError(self.dense_size_error)
        matrix = np.full((self.n, self.n), self.default_value, float)
        np.fill_diagonal(matrix, not self.is_signed)
        matrix[self.first, self.second] = matrix[self.second, self.first] = self.stored_values
        return DenseWeights(matrix, self.is_signed, self.precision, self.default_value, self.scale)


class DegreeTerm(NamedTuple):
    """Modularity's null model, `coefficient`·(ddᵀ − ssᵀ).

    `degrees` is d. `net_degrees` is s, each node's out-degree minus its in-degree. It is
    None for an undirected graph.
    """

    coefficient: float
    degrees: Vector
    net_degrees: Vector | None

    def subtract_from(self, values: Matrix, row_index: Any, column_index: Any) -> None:
        """Subtract the term at (`row_index`, `column_index`) from `values` in place."""
        for vector, sign in ((self.degrees, -1), (self.net_degrees, 1)):
            if vector is not None:
                values += sign * self.coefficient * (vector[row_index] * vector[column_index])

    def restrict_to(self, nodes: Integers) -> DegreeTerm:
        """Return the term among `nodes`."""
        net_degrees = None if self.net_degrees is None else self.net_degrees[nodes]
        return DegreeTerm(self.coefficient, self.degrees[nodes], net_degrees)


class SparseModularityWeights(DenseWeights):
    """The signed weights `edges` − `degree_term`, each evaluated in floating point.

    Every pair is listed. Rows are computed on demand, and `stored_values` builds the full matrix.
    """

    def __init__(
        self,
        edges: SparseWeights,
        degree_term: DegreeTerm,
        precision: DecimalPrecision | None = None,
        scale: float | None = None,
    ) -> None:
        Weights.__init__(self, edges.n, True, 0, precision, scale)
        self.edges, self.degree_term = edges, degree_term

    @cached_property
    def stored_values(self) -> Matrix:
        matrix = np.empty((self.n, self.n))
        for rows, block in self._iter_rows():
            matrix[rows] = block
        return as_readonly_float64(matrix)

    @cached_property
    def edge_weights(self) -> Vector:
        """The weights of the pairs in `edges`."""
        weights = self.edges.stored_values.copy()
        self.degree_term.subtract_from(weights, self.edges.first, self.edges.second)
        return weights

    def compute_cost(self, labels: Labels) -> Fraction:
        """Return the cost of `labels`: the total positive weight minus the intracluster weight."""
        if not self._has_exact_arithmetic:
            return super().compute_cost(labels)
        edges, (coefficient, degrees, net_degrees) = self.edges, self.degree_term
        labels = compact_labels(labels)
        doubled_inner_weight = 2 * int(
            edges.stored_values[labels[edges.first] == labels[edges.second]].sum()
        )
        for vector, sign in ((degrees, -1), (net_degrees, 1)):
            if vector is not None:
                products = np.square(np.bincount(labels, vector)).sum() - np.square(vector).sum()
                doubled_inner_weight += sign * int(coefficient) * int(products)
        return int(self.edge_weights.clip(min=0).sum()) - Fraction(doubled_inner_weight, 2)

    def find_components(self) -> Labels:
        if self.degree_term.net_degrees is not None and not self._has_exact_arithmetic:
            return super().find_components()  # rounding can give a non-edge a positive weight
        pairs = np.column_stack([self.edges.first, self.edges.second])
        return find_connected_components(self.n, pairs[self.edge_weights > 0])

    def restrict_to(self, nodes: Integers) -> SparseModularityWeights:
        if len(nodes) == self.n and np.array_equal(nodes, np.arange(self.n)):
            return self
        edges, degree_term = self.edges.restrict_to(nodes), self.degree_term.restrict_to(nodes)
        return SparseModularityWeights(edges, degree_term, self.precision, self.scale)

    @cached_property
    def _has_exact_arithmetic(self) -> bool:
        """Whether all terms are integers with exact float sums, and only edges can attract."""
        coefficient, degrees, net_degrees = self.degree_term
        net_degrees = degrees[:0] if net_degrees is None else net_degrees
        terms = np.concatenate([self.edges.stored_values, degrees, net_degrees, [coefficient]])
        sums = np.abs(self.edges.stored_values).sum(), max(coefficient, 1) * degrees.sum() ** 2
        is_bounded = (
            max(sums) < _MAX_EXACT_INTEGER
            and (abs(net_degrees) <= degrees[: len(net_degrees)]).all()
        )
        is_nonnegative = coefficient >= 0 and degrees.min() >= 0
        return bool(is_bounded and is_nonnegative and (terms == np.rint(terms)).all())

    def _iter_rows(self) -> Iterator[tuple[slice, Matrix]]:
        if "stored_values" in vars(self):
            yield from super()._iter_rows()
            return
        for rows in iter_row_blocks(self.n):
            block = self.edges.build_rows(rows)
            self.degree_term.subtract_from(block, (rows, None), slice(None))
            np.fill_diagonal(block[:, rows], 0)
            yield rows, block
