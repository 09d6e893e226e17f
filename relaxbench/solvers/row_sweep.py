"""Block coordinate descent on the rows of R, for min <C, RRᵀ> over rows of norm at most 1.

With the other rows fixed, the best row is −(CR)ᵢ, normalised. If R must be nonnegative, it is the
normalised positive part of that. The norm is the multiplier yᵢ of the row's constraint.

The terms of CR from outside a block of rows are computed for the whole block, and those from inside
it row by row. So the iterates are those of a row-by-row sweep, at the speed of a matrix product.

Wang, Chang and Kolter (2017), "The mixing method: low-rank coordinate descent for semidefinite
programming with diagonal constraints".
"""

from typing import Any

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers, Matrix

# The 4 x 3 sums of a tile and their operands fill the 16 vector registers of AVX2.
TILE_ROWS, TILE_COLUMNS = 4, 3


def sweep_rows(
    costs: Matrix, factor: Matrix, over_relaxation: float, is_nonnegative: bool, sweep_count: int
) -> None:
    """Update each row of `factor` in place and in cyclic order, `sweep_count` times.

    See `update_row_blocks` for `costs`, `over_relaxation` and `is_nonnegative`.
    """
    block_starts = np.arange(0, len(factor), TILE_ROWS)
    update_row_blocks(costs, factor, over_relaxation, is_nonnegative, block_starts, sweep_count)


@compiled
def update_row_blocks(
    costs: Matrix,
    factor: Matrix,
    over_relaxation: float,
    is_nonnegative: bool,
    block_starts: Integers,
    pass_count: int,
) -> None:
    """Update the `TILE_ROWS` rows of `factor` from each of `block_starts`, `pass_count` times.

    `costs` has a zero diagonal and the dtype of `factor`. A row moves `over_relaxation` times the
    distance to its optimum, and is then normalised. If `is_nonnegative`, it is clipped at 0 first,
    and becomes 0 if its optimum does. Otherwise a row with a zero gradient is unchanged.
    """
    n, rank = factor.shape
    scalar_type: Any = factor.dtype.type  # all arithmetic stays in this precision
    zero, step_size = scalar_type(0), scalar_type(over_relaxation)
    floor = zero if is_nonnegative else scalar_type(-np.inf)
    # The transpose makes the sums contiguous. Its padding completes the last tile.
    columns = np.zeros((rank + TILE_COLUMNS, n), factor.dtype)
    targets = np.empty((TILE_ROWS, rank + TILE_COLUMNS), factor.dtype)
    for i in range(n):
        for k in range(rank):
            columns[k, i] = factor[i, k]
    for step in range(pass_count * len(block_starts)):
        start = block_starts[step % len(block_starts)]
        i0, i1, i2, i3 = start, min(start + 1, n - 1), min(start + 2, n - 1), min(start + 3, n - 1)
        for k in range(rank):
            columns[k, i0] = columns[k, i1] = columns[k, i2] = columns[k, i3] = zero
        for k in range(0, rank, TILE_COLUMNS):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = zero
            for j in range(n):
                a, b, c = columns[k, j], columns[k + 1, j], columns[k + 2, j]
                cost = costs[i0, j]
                a0, b0, c0 = a0 + cost * a, b0 + cost * b, c0 + cost * c
                cost = costs[i1, j]
                a1, b1, c1 = a1 + cost * a, b1 + cost * b, c1 + cost * c
                cost = costs[i2, j]
                a2, b2, c2 = a2 + cost * a, b2 + cost * b, c2 + cost * c
                cost = costs[i3, j]
                a3, b3, c3 = a3 + cost * a, b3 + cost * b, c3 + cost * c
            targets[0, k], targets[0, k + 1], targets[0, k + 2] = -a0, -b0, -c0
            targets[1, k], targets[1, k + 1], targets[1, k + 2] = -a1, -b1, -c1
            targets[2, k], targets[2, k + 1], targets[2, k + 2] = -a2, -b2, -c2
            targets[3, k], targets[3, k + 1], targets[3, k + 2] = -a3, -b3, -c3
        for i in range(start, i3 + 1):
            offset, squared_norm = i - start, zero
            # The last block may repeat its last row, which must count only once.
            cost0, cost1 = costs[i, i0], costs[i, i1] if i1 > i0 else zero
            cost2, cost3 = costs[i, i2] if i2 > i1 else zero, costs[i, i3] if i3 > i2 else zero
            for k in range(rank):
                entry = targets[offset, k] - cost0 * factor[i0, k] - cost1 * factor[i1, k]
                entry = max(entry - cost2 * factor[i2, k] - cost3 * factor[i3, k], floor)
                targets[offset, k] = entry
                squared_norm += entry * entry
            if squared_norm > 0:
                target_weight = step_size / np.sqrt(squared_norm)
                row_weight = scalar_type(1) - step_size
            else:
                target_weight, row_weight = zero, zero if is_nonnegative else scalar_type(1)
            squared_norm = zero
            for k in range(rank):
                entry = max(target_weight * targets[offset, k] + row_weight * factor[i, k], floor)
                targets[offset, k] = entry
                squared_norm += entry * entry
            scale = scalar_type(1) / np.sqrt(squared_norm) if squared_norm > 0 else zero
            for k in range(rank):
                factor[i, k] = scale * targets[offset, k]
        for k in range(rank):
            columns[k, i0], columns[k, i1] = factor[i0, k], factor[i1, k]
            columns[k, i2], columns[k, i3] = factor[i2, k], factor[i3, k]
