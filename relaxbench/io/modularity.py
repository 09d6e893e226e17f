"""The objectives of community detection, as signed weights.

The resolution R is subtracted from each pair weight. On a graph that is the constant Potts model of
Traag, Van Dooren and Nesterov (2011), "Narrow scope for resolution-limit-free community detection".

Modularity has the weights 2m·A − R·ddᵀ, for the degrees d and their sum 2m. See Newman and Girvan
(2004), "Finding and evaluating community structure in networks". Its resolution is that of
Reichardt and Bornholdt (2006), "Statistical mechanics of community detection".

A directed graph has 2m·(A + Aᵀ) − R·(ddᵀ − ssᵀ), where d is the sum of a node's out-degree and
in-degree, and s their difference. That is the symmetric part of the matrix of Leicht and Newman
(2008), "Community structure in directed networks".

To keep the weights exact, edge weights that are short decimals are scaled to integers by a power of
ten, and the result by the denominator of R. Other edge weights are divided by their maximum.
"""

from fractions import Fraction

import numpy as np

from relaxbench.errors import InputError
from relaxbench.io.raw import RawMatrix
from relaxbench.model.arrays import Integers, Matrix, Vector, iter_row_blocks
from relaxbench.model.instance import Modularity
from relaxbench.model.numerals import find_decimal_scale
from relaxbench.model.sparse_weights import DegreeTerm, SparseModularityWeights, SparseWeights
from relaxbench.model.weights import DenseWeights, Weights

# A graph with a larger fraction of edges is stored as a dense matrix.
_MAX_SPARSE_FRACTION = 0.1

type _Endpoints = tuple[Integers, Integers]


def subtract_resolution(values: Matrix, resolution: float) -> Matrix:
    """Return `values` − `resolution`, exactly for short decimals: 1 − 0.9 is 0.1."""
    scale = find_decimal_scale(np.append(values, resolution))
    if scale is None:
        return values - resolution
    return (np.rint(values * scale) - round(resolution * scale)) / scale


def build_modularity_weights(
    raw_matrix: RawMatrix, loop_weights: Vector, resolution: float
) -> tuple[Weights, Modularity]:
    """Return the pair weights of the graph in `raw_matrix`, and their conversion to modularity.

    `raw_matrix` is overwritten. `loop_weights` count twice in the degrees, as in networkx.
    """
    n, diagonal = raw_matrix.n, 2 * loop_weights
    degree_surplus = np.zeros(n) if raw_matrix.degree_surplus is None else raw_matrix.degree_surplus
    endpoints, values = _extract_edges(raw_matrix, int(np.count_nonzero(loop_weights)))
    total_weight = values.sum() * (2 if endpoints else 1) + diagonal.sum()
    if not total_weight:
        raise InputError("modularity is undefined for a graph without edges")
    # `degree_surplus` may have more decimal digits than `values`, which are sums of two arcs.
    scale = find_decimal_scale(np.concatenate([values[values != 0], diagonal, degree_surplus]))
    denominator = find_decimal_scale(np.array(resolution))
    if (
        scale
        and denominator
        and (total_weight * scale) ** 2 * denominator * max(resolution, 1) < 2**53
    ):
        np.rint(np.multiply(values, scale, out=values), out=values)
        diagonal, degree_surplus = np.rint(diagonal * scale), np.rint(degree_surplus * scale)
        ratio = Fraction(round(resolution * denominator), denominator)
        numerator, denominator = float(ratio.numerator), ratio.denominator
    else:
        max_weight = max(values.max(), diagonal.max())
        values /= max_weight
        diagonal, degree_surplus = diagonal / max_weight, degree_surplus / max_weight
        numerator, denominator = resolution, 1
    degrees = _compute_degrees(endpoints, values, diagonal)
    volume = float(degrees.sum())
    degree_term = DegreeTerm(numerator, degrees, degree_surplus if degree_surplus.any() else None)
    values *= denominator * volume
    diagonal *= denominator * volume
    degree_term.subtract_from(diagonal, slice(None), slice(None))
    modularity = Modularity(diagonal, denominator * Fraction(volume) ** 2)
    if endpoints:
        return SparseModularityWeights(
            SparseWeights(n, *endpoints, values, True), degree_term
        ), modularity
    for rows in iter_row_blocks(n):
        degree_term.subtract_from(values[rows], (rows, None), slice(None))
    np.fill_diagonal(values, 0)
    return DenseWeights(values, is_signed=True), modularity


def _extract_edges(raw_matrix: RawMatrix, loop_count: int) -> tuple[_Endpoints | None, Matrix]:
    """Return the endpoints and weights of a sparse `raw_matrix`, or else None and its matrix."""
    if (
        raw_matrix.indices and raw_matrix.values[-1]
    ):  # the threshold converted unlisted pairs to edges
        raw_matrix.make_dense()
    arc_count = np.count_nonzero(raw_matrix.values) * (2 if raw_matrix.indices else 1)
    if not 0 < arc_count <= _MAX_SPARSE_FRACTION * raw_matrix.n**2 - loop_count:
        raw_matrix.make_dense()
        return None, raw_matrix.values
    if raw_matrix.indices:
        return (raw_matrix.indices.rows, raw_matrix.indices.columns), raw_matrix.values[:-1]
    sources, targets = np.nonzero(np.triu(raw_matrix.values != 0))
    return (sources, targets), raw_matrix.values[sources, targets]


def _compute_degrees(endpoints: _Endpoints | None, values: Matrix, diagonal: Vector) -> Vector:
    """Return the row sums of the adjacency matrix with `diagonal`.

    Dense rows are summed, so that rounding errors, and therefore the fingerprint, are identical
    for sparse `endpoints` and dense `values`.
    """
    n, degrees = len(diagonal), []
    edges = SparseWeights(n, *endpoints, values, True) if endpoints else None
    for rows in iter_row_blocks(n):
        block = edges.build_rows(rows) if edges else values[rows].copy()
        np.fill_diagonal(block[:, rows], diagonal[rows])
        degrees.append(block.sum(axis=1))
    return np.concatenate(degrees)
