"""The exact values that the input's floats represent, and arithmetic on those values.

The float 0.1 is not 1/10, but the input denotes 1/10. So if every input value is an integer or a
short decimal, each float represents its shortest decimal form. Otherwise each represents its binary
value. So does any float whose shortest decimal form has more than 15 significant digits: 1e30 is a
decimal, and 2¹⁰⁰ is binary.
"""

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from relaxbench.model.arrays import Integers, Vector
from relaxbench.model.exact import SUM_BITS, compute_exact_float_sum, compute_exact_sum

# A decimal of at most 15 digits round-trips through float64.
SHORT_DIGITS = 15
_SHORT_LIMIT = 10**SHORT_DIGITS
# `round_to_grid` clips its integers to this magnitude.
GRID_LIMIT = 2 ** (SUM_BITS - 1)


@dataclass(frozen=True)
class DecimalPrecision:
    """The interpretation of the floats of one input, as decimals or as binary fractions.

    `decimal_places` is the number of decimal places, or None for binary fractions.
    """

    decimal_places: int | None = None

    @classmethod
    def from_blocks(cls, blocks: Iterable[Vector]) -> DecimalPrecision:
        """Return the decimal precision of the floats in `blocks`."""
        decimal_places, max_non_integer, has_inexact_decimal = 0, 0.0, False
        for block in blocks:
            non_integers = block[block != np.rint(block)]
            max_non_integer = max(max_non_integer, np.abs(non_integers).max(initial=0))
            while (
                np.rint(non_integers * 10**decimal_places) / 10**decimal_places != non_integers
            ).any():
                decimal_places += 1
                if decimal_places > SHORT_DIGITS:
                    return cls()
            if max_non_integer * 10**decimal_places >= _SHORT_LIMIT:
                return cls()
            has_inexact_decimal = has_inexact_decimal or _has_inexact_decimal(
                block, non_integers, decimal_places
            )
        return cls(decimal_places if has_inexact_decimal else None)

    def get_exact_value(self, number: float) -> Fraction:
        """Return the exact value that the float `number` represents."""
        if self.decimal_places is None:
            return Fraction(number)
        shortest_repr = repr(float(number))
        significant_digits = shortest_repr.partition("e")[0].replace(".", "").strip("-0")
        return (
            Fraction(shortest_repr) if len(significant_digits) <= SHORT_DIGITS else Fraction(number)
        )

    def compute_exact_sum(self, values: Vector) -> Fraction:
        """Return the exact sum of the numbers that the floats `values` represent."""
        if self.decimal_places is None:
            return compute_exact_float_sum(values)
        scaled_values = values * 10**self.decimal_places
        is_short = np.abs(scaled_values) < _SHORT_LIMIT
        short_sum = Fraction(
            compute_exact_sum(np.rint(scaled_values[is_short]).astype(np.int64)),
            10**self.decimal_places,
        )
        large_values, counts = np.unique(values[~is_short], return_counts=True)
        return short_sum + sum(
            self.get_exact_value(value) * int(count)
            for value, count in zip(large_values, counts, strict=True)
        )

    def compute_grid_unit(self, max_magnitude: Fraction) -> Fraction:
        """Return the finest unit of `round_to_grid` for numbers up to `max_magnitude`."""
        if self.decimal_places is None:
            power_of_two = Fraction(2) ** (
                max_magnitude.numerator.bit_length() - max_magnitude.denominator.bit_length()
            )
            return (
                2 * power_of_two
                if power_of_two <= max_magnitude or not max_magnitude
                else power_of_two
            ) / GRID_LIMIT
        grid_unit = Fraction(1, 10**self.decimal_places)
        while max_magnitude > grid_unit * GRID_LIMIT:
            grid_unit *= 10
        return grid_unit

    def round_to_grid(
        self, values: Vector, grid_unit: Fraction
    ) -> tuple[Integers, NDArray[np.bool_]]:
        """Return `values` in units of `grid_unit`, truncated and clipped, and an exactness mask."""
        if self.decimal_places is None:
            shift = grid_unit.denominator.bit_length() - grid_unit.numerator.bit_length()
            with np.errstate(over="ignore"):
                scaled_values = np.clip(np.ldexp(values, shift), -GRID_LIMIT, GRID_LIMIT)
            multiples = scaled_values.astype(np.int64)
            return multiples, np.ldexp(multiples, -shift) == values
        scaled_values = values * 10**self.decimal_places
        is_short = np.abs(scaled_values) < _SHORT_LIMIT
        short_multiples = np.rint(np.where(is_short, scaled_values, 0)).astype(np.int64)
        magnitudes, remainders = np.divmod(
            np.abs(short_multiples), min(int(grid_unit * 10**self.decimal_places), _SHORT_LIMIT)
        )
        multiples, is_exact = np.sign(short_multiples) * magnitudes, remainders == 0
        large_values, inverse = np.unique(values[~is_short], return_inverse=True)
        ratios = [self.get_exact_value(value) / grid_unit for value in large_values]
        clipped_ratios = [max(-GRID_LIMIT, min(int(ratio), GRID_LIMIT)) for ratio in ratios]
        multiples[~is_short] = np.array(clipped_ratios, np.int64)[inverse]
        is_unclipped = np.array(list(map(operator.eq, clipped_ratios, ratios, strict=True)), bool)
        is_exact[~is_short] = is_unclipped[inverse]
        return multiples, is_exact


def _has_inexact_decimal(block: Vector, non_integers: Vector, decimal_places: int) -> bool:
    """Return whether a decimal in `block` differs from its float, as 0.1 and 1e30 do.

    `non_integers` are the fractional entries of `block`, with at most `decimal_places` places.
    """
    if (np.rint(non_integers * 10**decimal_places) % 5**decimal_places).any():
        return True
    precision = DecimalPrecision(decimal_places)
    return any(
        precision.get_exact_value(value) != Fraction(value)
        for value in np.unique(block[np.abs(block) >= _SHORT_LIMIT])
    )


def find_decimal_scale(values: Vector) -> int | None:
    """Return the least power of ten that makes all `values` short integers, or None."""
    for decimal_places in range(SHORT_DIGITS + 1):
        if np.abs(values).max() * 10**decimal_places >= _SHORT_LIMIT:
            break
        if (np.rint(values * 10**decimal_places) / 10**decimal_places == values).all():
            return int(10**decimal_places)
    return None
