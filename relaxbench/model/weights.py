"""Exact pair weights w. A positive weight attracts, and a negative one repels.

A clustering violates a pair that attracts and is apart, or that repels and is together. Its cost
is Σ|w| over the unordered pairs that it violates (Bansal, Blum and Chawla 2004, "Correlation
clustering").

The weights are stored as the input values x, so that nothing is rounded on input. Signed
data has w = x. Affinities and graphs have w = 2x − 1. The paper's programs use the float view
A = 1/2 + w/(2s), in which a weight below 2⁻⁵³s is lost.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relaxbench.model.arrays import (
    Integers,
    Labels,
    Matrix,
    Vector,
    as_readonly_float64,
    iter_row_blocks,
)
from relaxbench.model.clustering import build_comembership_matrix, find_dense_components
from relaxbench.model.exact import SUM_BITS
from relaxbench.model.exact_objective import PAIR_DTYPE, Digest, ExactObjective
from relaxbench.model.numerals import GRID_LIMIT, DecimalPrecision

# A common divisor of fewer binary grid units than this is an artefact of rounding.
_MIN_BINARY_STEP = 2**10


class Weights(ExactObjective):
    """The base class of exact weights, independent of the storage format of the pairs.

    `default_value` is the stored value of a pair that the source omits. It is 0 unless a
    resolution was subtracted, and never attracts. `precision` and `scale` are derived from the
    stored values if they are None. A submatrix must inherit both from the full matrix.
    """

    family = "pairwise"
    min_certificate_version = 1

    def __init__(
        self,
        n: int,
        is_signed: bool,
        default_value: float,
        precision: DecimalPrecision | None,
        scale: float | None,
    ) -> None:
        self._explicit_precision = precision
        self._explicit_scale = scale
        self.n = n
        self.is_signed = is_signed
        self.default_value = default_value
        self.dense_limit = n

    @abstractmethod
    def iter_pairs(self) -> Iterator[tuple[Integers, Integers, Vector]]:
        """Yield the listed pairs u < v in order, with their stored values, in blocks."""

    @property
    @abstractmethod
    def listed_count(self) -> int:
        """The number of listed pairs: those whose stored value is not `default_value`."""

    @abstractmethod
    def restrict_to(self, nodes: Integers) -> Weights:
        """Return the weights among `nodes`, in that order."""

    @abstractmethod
    def find_components(self) -> Labels:
        """Return the connected components of the attracting pairs, in order of first appearance."""

    @abstractmethod
    def to_dense(self) -> DenseWeights:
        """Return the weights as a dense matrix, or raise InputError above `dense_limit`."""

    @property
    @abstractmethod
    def total_magnitude(self) -> Fraction:
        """Σ|w| over all pairs."""

    def update_fingerprint(self, digest: Digest) -> None:
        digest.update(f"{self.n} {self.background}\n".encode())
        for block in self.iter_pairs():
            digest.update(np.rec.fromarrays(block, dtype=PAIR_DTYPE).tobytes())

    @property
    def affinity(self) -> Matrix:
        return self.to_dense().affinity

    @property
    def background(self) -> Fraction:
        """The weight of a pair that is not listed."""
        return self.convert_to_weight(self.default_value)

    @property
    def unlisted_count(self) -> int:
        """The number of pairs that have `default_value`."""
        return self.n * (self.n - 1) // 2 - self.listed_count

    @property
    def neutral_value(self) -> float:
        """The stored value that represents the weight 0."""
        return 0.0 if self.is_signed else 0.5

    @cached_property
    def precision(self) -> DecimalPrecision:
        """The decimal precision with which the floats are interpreted."""
        blocks = chain(self.iter_blocks(), [np.array([self.default_value], float)])
        return self._explicit_precision or DecimalPrecision.from_blocks(blocks)

    @cached_property
    def scale(self) -> float:
        """The scale s: 1 for affinities, and otherwise the minimum power of two >= max |w|."""
        if self._explicit_scale or not self.is_signed:
            return self._explicit_scale or 1.0
        mantissa, exponent = math.frexp(self.max_magnitude)
        return math.ldexp(1, exponent - (mantissa == 0.5))

    @cached_property
    def max_magnitude(self) -> Fraction:
        """The maximum |w| over all pairs."""
        neutral_value = self.neutral_value
        extreme_values = {
            reduction(initial=neutral_value)
            for values in self.iter_blocks()
            for reduction in (values.min, values.max)
        }
        return max(
            (abs(self.convert_to_weight(value)) for value in extreme_values), default=Fraction(0)
        )

    @property
    def max_cap(self) -> int:
        """The maximum integer weight for which sums over all pairs cannot overflow int64."""
        return 2**SUM_BITS // self.n**2

    def convert_to_weight(self, stored_value: float) -> Fraction:
        """Return the exact weight that `stored_value` represents."""
        value = self.precision.get_exact_value(stored_value)
        return value if self.is_signed else 2 * value - 1

    def convert_to_affinities(self, input_values: Vector) -> Vector:
        """Return the affinities that correspond to `input_values`."""
        return input_values / (2 * self.scale) + 0.5 if self.is_signed else input_values

    def convert_to_disagreement(self, cost: Fraction) -> Fraction:
        """Return ‖A − K‖₁ at `cost`.

        Each ordered pair contributes min(A, 1 − A), plus |w|/`scale` if its weight w is violated.
        """
        pair_count = self.n * (self.n - 1) // 2
        return pair_count + (2 * cost - self.total_magnitude) / Fraction(self.scale)

    def convert_to_cost(self, disagreement: Fraction) -> Fraction:
        offset = self.convert_to_disagreement(Fraction(0))
        return (disagreement - offset) * Fraction(self.scale) / 2

    def compute_cost_step(self, max_magnitude: Fraction | None = None) -> Fraction:
        """Return the greatest common divisor of the weights up to `max_magnitude`, or of all.

        Every cost is a multiple of the divisor. The result is 0 if the weights are not on a
        lattice that int64 can represent.
        """
        magnitude_limit = self.max_magnitude
        magnitude_limit = (
            magnitude_limit if max_magnitude is None else min(max_magnitude, magnitude_limit)
        )
        grid_unit, divisor = self.compute_grid_unit(magnitude_limit), 0
        min_step = _MIN_BINARY_STEP if self.precision.decimal_places is None else 1
        for block in self.iter_blocks():
            multiples, is_exact = self.round_to_grid(block, grid_unit)
            magnitudes = np.abs(multiples)
            is_counted = magnitudes <= min(int(magnitude_limit / grid_unit), GRID_LIMIT)
            new_magnitudes = magnitudes[is_counted & (magnitudes != divisor)]
            divisor = math.gcd(divisor, int(np.gcd.reduce(new_magnitudes)))
            if (is_counted & ~is_exact).any() or 0 < divisor < min_step:
                return Fraction(0)
        return divisor * grid_unit

    def compute_grid_unit(self, max_magnitude: Fraction) -> Fraction:
        """Return the finest unit in which int64 can store the weights up to `max_magnitude`."""
        return self.precision.compute_grid_unit(max_magnitude if self.is_signed else Fraction(1))

    def round_to_grid(
        self, input_values: Vector, grid_unit: Fraction
    ) -> tuple[Integers, NDArray[np.bool_]]:
        """Return the weights of `input_values` truncated to `grid_unit`, and an exactness mask."""
        if self.is_signed:
            return self.precision.round_to_grid(input_values, grid_unit)
        if self.precision.decimal_places is not None:
            multiples, is_exact = self.precision.round_to_grid(input_values, grid_unit)
            return 2 * multiples - int(1 / grid_unit), is_exact
        doubled_multiples, is_exact = self.precision.round_to_grid(input_values, grid_unit / 2)
        # Only `input_values` near 0 are inexact. Their weights are negative, so adding 1 to
        # `doubled_multiples` truncates the weights towards 0.
        return doubled_multiples + ~is_exact - int(1 / grid_unit), is_exact

    def quantize_weights(self, input_values: Vector, unit: Fraction, cap: int) -> Integers:
        """Return sign(w)·min(⌊|w|/`unit`⌋, `cap`) for the weights w of `input_values`.

        The cost of a clustering under the result, times `unit`, is at most its cost under w.
        """
        if not self.is_int64_safe(unit, cap):
            unique_values, inverse = np.unique(input_values, return_inverse=True)
            multiples = [int(self.convert_to_weight(value) / unit) for value in unique_values]
            return np.array([max(-cap, min(value, cap)) for value in multiples], object)[inverse]
        grid_unit = self.compute_grid_unit(cap * unit)
        grid_multiples, _ = self.round_to_grid(input_values, grid_unit)
        return np.sign(grid_multiples) * np.minimum(
            np.abs(grid_multiples) // int(unit / grid_unit), cap
        )

    def bracket_magnitudes(
        self, input_values: Vector, unit: Fraction, cap: int
    ) -> tuple[Integers, Integers]:
        """Return ⌊|w|/`unit`⌋ and ⌈|w|/`unit`⌉ for `input_values`, clipped to an int64 `cap`."""
        grid_unit = self.compute_grid_unit(cap * unit)
        ratio, (multiples, is_exact) = grid_unit / unit, self.round_to_grid(input_values, grid_unit)
        floors, ceilings = np.zeros((2, len(input_values)), np.int64)
        is_vectorized = np.zeros(len(input_values), bool)
        if max(ratio.numerator, ratio.denominator) <= GRID_LIMIT:
            is_vectorized = np.abs(multiples) < GRID_LIMIT // ratio.numerator
            is_vectorized &= is_exact | (ratio.numerator == 1)
            products = np.abs(multiples) * is_vectorized * ratio.numerator
            floors, remainders = np.divmod(products, ratio.denominator)
            ceilings = floors + ((remainders > 0) | ~is_exact)
        unique_values, inverse = np.unique(input_values[~is_vectorized], return_inverse=True)
        exact_ratios = [
            min(abs(self.convert_to_weight(value)) / unit, Fraction(cap)) for value in unique_values
        ]
        floors[~is_vectorized] = np.array(list(map(math.floor, exact_ratios)), np.int64)[inverse]
        ceilings[~is_vectorized] = np.array(list(map(math.ceil, exact_ratios)), np.int64)[inverse]
        return np.minimum(floors, cap), np.minimum(ceilings, cap)

    def is_int64_safe(self, unit: Fraction, cap: int) -> bool:
        """Return whether quantizing by `unit` and `cap` gives int64 whose sums cannot overflow."""
        ratio = unit / self.compute_grid_unit(cap * unit)
        return ratio.denominator == 1 and cap * ratio <= GRID_LIMIT and cap <= self.max_cap

    def _sum_magnitudes(self, input_values: Vector) -> Fraction:
        """Return Σ|w| over the weights w of `input_values`."""
        signs = np.sign(input_values - self.neutral_value)
        total = self.precision.compute_exact_sum(input_values * signs)
        return total if self.is_signed else 2 * total - int(signs.sum())


class DenseWeights(Weights):
    """Exact weights as a symmetric matrix, with a diagonal of 0 if signed and 1 for affinities."""

    def __init__(
        self,
        stored_values: ArrayLike,
        is_signed: bool,
        precision: DecimalPrecision | None = None,
        default_value: float = 0,
        scale: float | None = None,
    ) -> None:
        self._stored_values = as_readonly_float64(stored_values)
        super().__init__(len(self._stored_values), is_signed, default_value, precision, scale)

    @property
    def stored_values(self) -> Matrix:
        """The n x n matrix of input values, which is read-only."""
        return self._stored_values

    @cached_property
    def affinity(self) -> Matrix:
        if not self.is_signed:
            return self.stored_values
        affinity = self.convert_to_affinities(self.stored_values)
        np.fill_diagonal(affinity, 1)
        return as_readonly_float64(affinity)

    @cached_property
    def float_view(self) -> DenseWeights:
        """The weights that the floats of `affinity` represent; `self` if none was rounded."""
        is_binary = self.precision.decimal_places is None
        if is_binary and (not self.is_signed or self._is_affinity_exact()):
            return self
        return DenseWeights(self.affinity, is_signed=False, precision=DecimalPrecision())

    @cached_property
    def total_magnitude(self) -> Fraction:
        return sum(map(self._sum_magnitudes, self.iter_blocks()), Fraction(0))

    @cached_property
    def listed_count(self) -> int:
        counts = (np.count_nonzero(block != self.default_value) for block in self.iter_blocks())
        return int(sum(counts))

    def iter_pairs(self) -> Iterator[tuple[Integers, Integers, Vector]]:
        for rows, block in self._iter_rows():
            row_indices, column_indices = np.nonzero(
                np.triu(block != self.default_value, rows.start + 1)
            )
            yield row_indices + rows.start, column_indices, block[row_indices, column_indices]

    def iter_blocks(self) -> Iterator[Vector]:
        for rows, block in self._iter_rows():
            yield block[:, rows][~np.tri(len(block), dtype=bool)]
            if rows.stop < self.n:
                yield block[:, rows.stop :].ravel()

    def find_components(self) -> Labels:
        return find_dense_components(self.stored_values, self.neutral_value)

    def compute_cost(self, labels: Labels) -> Fraction:
        doubled_cost = Fraction(0)
        for rows, block in self._iter_rows():
            is_violated = (block > self.neutral_value) != build_comembership_matrix(labels, rows)
            doubled_cost += self._sum_magnitudes(block[is_violated])
        return doubled_cost / 2

    def restrict_to(self, nodes: Integers) -> DenseWeights:
        if np.array_equal(nodes, np.arange(self.n)):
            return self
        submatrix = self.stored_values[np.ix_(nodes, nodes)]
        return DenseWeights(
            submatrix, self.is_signed, self.precision, self.default_value, self.scale
        )

    def to_dense(self) -> DenseWeights:
        return self

    def build_integer_matrix(self, unit: Fraction, cap: int) -> Integers:
        """Return the matrix of the weights quantized by `unit` and `cap`, with a diagonal of 0."""
        blocks = [self.quantize_weights(block.ravel(), unit, cap) for _, block in self._iter_rows()]
        matrix = np.concatenate(blocks).reshape(self.n, self.n)
        np.fill_diagonal(matrix, 0)
        return matrix

    def _iter_rows(self) -> Iterator[tuple[slice, Matrix]]:
        """Yield each row slice of `stored_values`, with its block of rows."""
        return ((rows, self.stored_values[rows]) for rows in iter_row_blocks(self.n))

    def _is_affinity_exact(self) -> bool:
        scale = 2 * self.scale
        return all(
            ((block / scale + 0.5 - 0.5) * scale == block).all() for block in self.iter_blocks()
        )
