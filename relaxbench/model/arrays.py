"""Type aliases for arrays, and helpers for grouping, sorting and blockwise iteration."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Matrix = NDArray[Any]  # Entries are float64, or float32 inside a solver.
Vector = NDArray[Any]
Integers = NDArray[np.integer[Any]]
Labels = NDArray[np.integer[Any]]

_BLOCK_ENTRIES = 1 << 15
_TILE_SIZE = 128
_MAX_UNBLOCKED_PERMUTATION, _PERMUTATION_BLOCK_SIZE = 2**18, 2**11


def as_readonly_float64(array: ArrayLike) -> Matrix:
    """Return `array` as a read-only float64 array in C order, copying only if necessary.

    All arrays of an instance have this layout. numba recompiles a kernel for each layout and dtype,
    and `ravel` copies any other layout.
    """
    view = np.require(array, float, ("C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY")).view()
    view.setflags(write=False)
    return view


def get_submatrix(matrix: Matrix, nodes: Integers) -> Matrix:
    """Return the rows and columns `nodes` of `matrix`, without a copy if all are selected."""
    is_full_selection = np.array_equal(nodes, np.arange(len(matrix)))
    return matrix if is_full_selection else matrix[np.ix_(nodes, nodes)]


def sum_rows_by_group(matrix: Matrix, groups: Labels) -> Matrix:
    """Return one row for each label in `groups`, ascending: the sum of its rows of `matrix`."""
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    return np.add.reduceat(matrix[order], starts, axis=0)


def sum_blocks_by_group(matrix: Matrix, groups: Labels) -> Matrix:
    """Return the symmetric `matrix` with its rows and its columns summed within `groups`."""
    return sum_rows_by_group(sum_rows_by_group(matrix, groups).T, groups)


def concatenate_ranges(starts: Integers, counts: Integers) -> Integers:
    """Return the concatenation of `range(start, start + count)` over `starts` and `counts`."""
    return np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)


def argsort_stable(keys: Integers) -> Integers:
    """Return the stable `argsort` of the integer `keys`.

    If a key and its index fit in 63 bits together, the packed values are sorted, which is faster.
    """
    min_key, index_bits = int(keys.min(initial=0)), len(keys).bit_length()
    if (int(keys.max(initial=0)) - min_key).bit_length() + index_bits > 63:
        return np.argsort(keys, kind="stable")
    return np.sort((keys.astype(np.int64) - min_key) << index_bits | np.arange(len(keys))) & (
        2**index_bits - 1
    )


def factorize_keys(keys: Integers) -> tuple[Integers, Integers]:
    """Return the unique `keys` in ascending order, and the index of each key among them."""
    order = argsort_stable(keys)
    sorted_keys, is_new = keys[order], np.ones(len(keys), bool)
    is_new[1:] = sorted_keys[1:] != sorted_keys[:-1]
    inverse = np.empty(len(keys), np.int64)
    inverse[order] = is_new.cumsum() - 1
    return sorted_keys[is_new], inverse


def find_indices(unique_values: Integers, queries: Integers) -> Integers:
    """Return the index of each of `queries` in `unique_values`, or −1 where it is absent."""
    if not len(unique_values):
        return np.full(np.shape(queries), -1)
    order = argsort_stable(unique_values)
    indices = order[np.searchsorted(unique_values[order], queries).clip(max=len(unique_values) - 1)]
    return np.where(unique_values[indices] == queries, indices, -1)


def draw_permutation(n: int, rng: np.random.Generator) -> Integers:
    """Return a random permutation of `range(n)`, drawn from `rng`.

    For large `n` it permutes blocks of consecutive indices, for cache locality.
    """
    if n <= _MAX_UNBLOCKED_PERMUTATION:
        return rng.permutation(n)
    blocks = rng.permutation(-(-n // _PERMUTATION_BLOCK_SIZE))[
        :, None
    ] * _PERMUTATION_BLOCK_SIZE + rng.permutation(_PERMUTATION_BLOCK_SIZE)
    return np.asarray(blocks[blocks < n])


def iter_row_blocks(n: int) -> Iterator[slice]:
    """Yield row slices of an `n` x `n` matrix, sized so that temporaries fit in the cache."""
    step = max(1, _BLOCK_ENTRIES // max(n, 1))
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def iter_upper_tiles(n: int) -> Iterator[tuple[slice, slice]]:
    """Yield (rows, columns) of the tiles on and above the diagonal of an n x n matrix.

    Transposing by tiles avoids cache misses.
    """
    tiles = [slice(start, min(start + _TILE_SIZE, n)) for start in range(0, n, _TILE_SIZE)]
    return ((rows, columns) for i, rows in enumerate(tiles) for columns in tiles[i:])


def symmetrize_matrix(matrix: Matrix) -> Matrix:
    """Return (M + Mᵀ)/2 for M = `matrix`, as a new float64 array."""
    symmetric_matrix = np.empty(matrix.shape)
    for rows, columns in iter_upper_tiles(len(matrix)):
        tile = np.add(matrix[rows, columns], matrix[columns, rows].T, dtype=float)
        tile *= 0.5
        symmetric_matrix[rows, columns] = tile
        symmetric_matrix[columns, rows] = tile.T
    return symmetric_matrix
