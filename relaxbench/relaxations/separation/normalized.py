"""Cut separation for a normalized matrix Z: the stars bᵀZb >= Σ b[u] Z[u, u].

b is −1 on a centre i and +1 on its leaves. Half of the inequality then reads

    Σ Z[i, j] <= Z[i, i] + Σ Z[j, h],    over the leaves j, and over their pairs j < h.

One leaf gives a pair inequality, and two a triangle. Each star grows greedily from a random leaf.
"""

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers, Matrix, Vector
from relaxbench.model.cuts import Hypermetrics

_MAX_LEAVES = 8
# The first leaf j of the centre i has Z[i, j] above this fraction of Z[i, i].
_MIN_FIRST_LEAF_FRACTION = 0.05
# A further leaf must add this fraction of the violation, since larger cuts cost more per iteration.
_MIN_GAIN_FRACTION = 0.25


def separate_normalized_stars(
    Z: Matrix, starts_per_centre: int, max_cuts: int, min_violation: float, seed: int
) -> Hypermetrics:
    """Return up to `max_cuts` stars that `Z` violates, possibly with duplicates.

    `starts_per_centre` stars are grown at each centre i, from leaves drawn with `seed`. A star's
    violation must exceed `min_violation` · Z[i, i].

    A star is Σ Z[i, j] <= Z[i, i] + Σ Z[j, h], over its leaves j and their pairs j < h.
    """
    stars, scores = _grow_stars(
        np.ascontiguousarray(Z, np.float32), starts_per_centre, min_violation, seed
    )
    if len(stars) > max_cuts:
        stars = stars[np.argpartition(-scores, max_cuts)[:max_cuts]]
    sizes = (stars >= 0).sum(axis=1)
    keys = np.sort(np.where(stars < 0, 2 * len(Z), 2 * stars + (np.arange(stars.shape[1]) > 0)))
    nodes, is_leaf = np.divmod(keys[keys < 2 * len(Z)], 2)
    return Hypermetrics(sizes, nodes, 2 * is_leaf - 1, np.zeros(len(sizes)))


@compiled
def _grow_stars(
    Z: Matrix, starts_per_centre: int, min_violation: float, seed: int
) -> tuple[Integers, Vector]:
    """Return the stars that `Z` violates by more than `min_violation` · Z[i, i], and their scores.

    Each row has a centre i and its leaves, padded with −1.
    """
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator)
    n, star_count = len(Z), 0
    stars = np.full((n * starts_per_centre, 1 + _MAX_LEAVES), -1)
    scores = np.empty(n * starts_per_centre)
    candidates, gains = np.empty(n, np.int64), np.empty(n, np.float32)
    for centre in range(n):
        diagonal, candidate_count = Z[centre, centre], 0
        for v in range(n):
            candidates[candidate_count] = v
            candidate_count += Z[centre, v] > _MIN_FIRST_LEAF_FRACTION * diagonal and v != centre
        for _ in range(min(starts_per_centre, candidate_count)):
            index = np.random.randint(candidate_count)  # noqa: NPY002
            leaf, candidate_count = candidates[index], candidate_count - 1
            candidates[index] = candidates[candidate_count]
            star, size, violation = stars[star_count], 1, Z[centre, leaf] - diagonal
            star[0], previous_gains = centre, Z[centre]
            while size <= _MAX_LEAVES:
                star[size], size = leaf, size + 1
                row = Z[leaf]
                for v in range(n):
                    gains[v] = previous_gains[v] - row[v]
                previous_gains, gains[centre], gains[leaf] = gains, -np.inf, -np.inf
                leaf = _find_approximate_argmax(gains)
                if size > _MAX_LEAVES or gains[leaf] <= max(
                    min_violation * diagonal, _MIN_GAIN_FRACTION * violation
                ):
                    break
                if size > 2 and violation + (_MAX_LEAVES - size) * gains[leaf] < 0:
                    break
                violation += gains[leaf]
            if violation > min_violation * diagonal:
                scores[star_count] = violation / diagonal / np.sqrt(size)
                star_count += 1
            else:
                star[:size] = -1
    return stars[:star_count], scores[:star_count]


@compiled
def _find_approximate_argmax(values: Vector) -> int:
    """Return the index of a nearly maximal entry of the float32 `values`, if that is positive.

    Positive floats are ordered as their bit patterns are. So the index can replace the low bits,
    and the loop vectorises.
    """
    bits, mask = values.view(np.int32), np.int32(1)
    while mask < len(values):
        mask = np.int32(2 * mask + 1)
    maximum = np.int32(0)
    for v in range(len(values)):
        maximum = max(maximum, np.int32((bits[v] & ~mask) | np.int32(v)))
    return int(maximum & mask)
