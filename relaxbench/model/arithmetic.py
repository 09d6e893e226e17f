"""Isolation of results from the floating-point environment of the caller's process.

NumPy's error handling can be set here. The processor's rounding mode and its flush-to-zero flag
cannot be set from Python, though any compiled library can change them. So they are tested, and a
computation that they would falsify raises InputError.
"""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from relaxbench.errors import InputError
from relaxbench.model.arrays import Vector

# Exact sums of numbers of at least this magnitude have no subnormal intermediate result.
_MIN_SAFE_MAGNITUDE = 2.0**-900
_MAGNITUDE_MASK = 2**63 - 1


@contextmanager
def use_standard_arithmetic() -> Iterator[None]:
    """Run the block with NumPy's default error handling; require round-to-nearest mode."""
    ulp = sys.float_info.epsilon
    if not (1 + ulp / 4 == 1 and 1 + 3 * ulp / 4 == 1 + ulp and -1 - ulp / 4 == -1):
        raise InputError(
            "the floating-point rounding mode of this process must be round-to-nearest, got a "
            "directed rounding mode; restore the default with fesetround(FE_TONEAREST)"
        )
    with np.errstate(divide="warn", over="warn", invalid="warn", under="ignore"):
        yield


def require_gradual_underflow(blocks: Iterable[Vector]) -> None:
    """Raise InputError if the process flushes subnormals to zero, and `blocks` are affected.

    They are affected if a nonzero entry has a magnitude below _MIN_SAFE_MAGNITUDE.
    """
    if sys.float_info.min / 2 > 0:
        return
    # Such a process also compares a subnormal number as 0, so the bit patterns are compared.
    min_bits = np.float64(_MIN_SAFE_MAGNITUDE).view(np.int64)
    for block in blocks:
        bits = np.ascontiguousarray(block, float).view(np.int64) & _MAGNITUDE_MASK
        if ((bits > 0) & (bits < min_bits)).any():
            raise InputError(
                "this process is set to flush subnormal numbers to zero, and the data has values "
                f"below {_MIN_SAFE_MAGNITUDE:.0e}; rescale the data, or use another process"
            )
