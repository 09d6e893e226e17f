"""Format scores and bounds. A bound is rounded away from the optimum, so that it stays valid."""

import math
import sys
from collections.abc import Iterable
from decimal import (
    MAX_EMAX,
    MIN_EMIN,
    ROUND_CEILING,
    ROUND_FLOOR,
    ROUND_HALF_EVEN,
    Context,
    Decimal,
)
from fractions import Fraction
from typing import Any

from relaxbench.model.instance import Measure
from relaxbench.model.numerals import SHORT_DIGITS

_SCORE_DIGITS = 10
_GAP_DIGITS = 3


def format_score(score: float) -> str:
    """Return `score` in full if it is a short decimal, and otherwise to ten digits."""
    digit_count = SHORT_DIGITS if _is_short_decimal(score) else _SCORE_DIGITS
    return _format_number(_to_fraction(score), digit_count, ROUND_HALF_EVEN)


def format_bound(bound: float, sense: int = 1, digits: int = _SCORE_DIGITS) -> str:
    """Return `bound` to `digits` digits: rounded down if `sense` is 1, and up if it is −1.

    The integer part is shown in full.
    """
    integer_digits = min(Decimal.from_float(bound).adjusted() + 1, SHORT_DIGITS)
    rounding = ROUND_FLOOR if sense > 0 else ROUND_CEILING
    return _format_number(_to_fraction(bound), max(digits, integer_digits), rounding)


def format_score_bound(bound: float, score: float, measure: Measure) -> str:
    """Return `bound` in the sense of `measure`, or `score` if the two are adjacent floats."""
    # For an exact value such as 1/10, `score` is the nearest float and `bound` its neighbour.
    if _is_short_decimal(score) and math.nextafter(bound, score) == score:
        return format_score(score)
    return format_bound(bound, measure.sense, digits=8)


def format_quality(proved_optimal: bool, score: float | None, bound: float | None) -> str:
    """Return "proved optimal", or else |`score` − `bound`| / |`score`| in percent, rounded up."""
    if proved_optimal:
        return "proved optimal"
    if score is None or bound is None:
        return "no bound on the best clustering"
    # The score is itself rounded, so an open gap is at least one unit in the last place.
    gap = abs(_to_fraction(score) - _to_fraction(bound)) or _to_fraction(math.ulp(score))
    if not score:
        return f"at most {_format_number(gap, _GAP_DIGITS, ROUND_CEILING)} from optimal"
    percentage = 100 * gap / abs(_to_fraction(score))
    return f"at most {_format_number(percentage, _GAP_DIGITS, ROUND_CEILING)}% from optimal"


def format_ties(is_unique: bool | None, tied_pair_count: int, is_complete: bool) -> str:
    """Return a sentence that reports `is_unique` and `tied_pair_count`.

    If `is_complete` is false, `tied_pair_count` is a lower bound.
    """
    if is_unique is None:
        return "whether the optimum is unique is not settled"
    if is_unique:
        return "the optimum is unique"
    pair_text = "repelling pairs"
    if tied_pair_count:
        qualifier = "" if is_complete else "at least "
        pair_text = f"{qualifier}{tied_pair_count:,} attracting pair{'s' * (tied_pair_count != 1)}"
    return f"the optimum is not unique: optima differ on {pair_text}"


def format_clusters(clusters: Iterable[Iterable[int]]) -> str:
    """Return `clusters` of node indices in set notation, as in {0, 2} {1}."""
    return " ".join("{" + ", ".join(map(str, cluster)) + "}" for cluster in clusters)


def _is_short_decimal(number: float) -> bool:
    return float(f"{number:.{SHORT_DIGITS - 2}g}") == number or number.is_integer()


def _to_fraction(number: float) -> Any:
    """Return the exact value of the shortest decimal for `number`. An infinity stays a float."""
    return Fraction(repr(float(number))) if math.isfinite(number) else number


def _format_number(number: Any, digit_count: int, rounding: str) -> str:
    """Return `number` to `digit_count` significant digits, in the decimal mode `rounding`."""
    if abs(number) <= sys.float_info.max:
        # Each setting is explicit, because the caller can modify decimal.DefaultContext.
        context = Context(digit_count, rounding, MIN_EMIN, MAX_EMAX, 1, 0, flags=[], traps=[])
        number = float(context.divide(*number.as_integer_ratio()))
    elif isinstance(number, Fraction):
        number = math.inf
    return f"{number:.{SHORT_DIGITS}g}"
