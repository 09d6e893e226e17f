"""Cut separation for clusterings with at most k clusters, with entries of b in {−1, 0, 1}.

Let Y = K − 1/k and r = Σb mod k. A cut is then bᵀYb >= r(k − r)/k. With k = 2 these are the
triangles, pentagons and larger odd cliques of the cut polytope (Barahona and Mahjoub 1986, "On the
cut polytope"). With larger k they include the general cliques of Chopra and Rao (1993), "The
partition problem".

Y is stored in fixed point as multiples of `quantum`, with the low bits free for a node index, as in
`two_partition`. The kernels encode a cut as a row of signed nodes: ±(v + 1) for b[v] = ±1, padded
with 0.
"""

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers, Matrix, Vector
from relaxbench.model.cuts import hash_rows

_FIXED_POINT_ONE = 1 << 23
_MINUS_INFINITY = -(1 << 30)
# Limits on the number of nodes in a cut.
_MAX_SIZE_FOR_TWO_CLUSTERS = 9
_MAX_SIZE_ABOVE_K = 4
_MAX_CUT_SIZE = 16


def separate_max_clusters_cuts(
    matrix: Matrix,
    k: int,
    max_triangles: int,
    max_larger_cuts: int,
    min_violation: float,
    seed: int,
) -> Integers:
    """Return cuts for at most `k` clusters that `matrix` violates by over `min_violation`.

    The rows b are up to `max_triangles` cuts on three nodes, if `k` is 2, and then up to
    `max_larger_cuts` on more nodes. `seed` seeds the search for the larger cuts.
    """
    n, rng = len(matrix), np.random.default_rng(seed)
    quantum = 1 << n.bit_length()
    quantum_counts = np.rint((np.clip(matrix, 0, 1) - 1 / k) * (_FIXED_POINT_ONE // quantum))
    centred_matrix = (quantum_counts * quantum).astype(np.int32, order="C")
    np.fill_diagonal(centred_matrix, 0)
    cut_groups: list[Integers] = [np.empty((0, n), np.int8)]
    threshold = int(2 * min_violation * _FIXED_POINT_ONE)
    if k == 2:
        triangles = _find_triangle_per_pair(centred_matrix, quantum, threshold)
        cut_groups.append(_select_most_violated(triangles, n, max_triangles))
    if max_larger_cuts and n > 3:
        size_limit = _MAX_SIZE_FOR_TWO_CLUSTERS if k == 2 else k + _MAX_SIZE_ABOVE_K
        max_size = min(size_limit, _MAX_CUT_SIZE, n)
        larger_cuts = _grow_cuts(
            centred_matrix, k, quantum, threshold, max_size, max_larger_cuts, rng
        )
        cut_groups.append(_select_most_violated(larger_cuts, n, max_larger_cuts))
    return np.concatenate(cut_groups)


def _select_most_violated(cuts: tuple[Integers, Vector], n: int, max_cuts: int) -> Integers:
    """Return up to `max_cuts` distinct rows b of length `n`, for the highest-scoring `cuts`.

    `cuts` is a kernel's result: the signed nodes and the scores.
    """
    signed_nodes, scores = cuts
    if len(scores) > max_cuts:
        signed_nodes = signed_nodes[np.argpartition(-scores, max_cuts)[:max_cuts]]
    rows = np.zeros((len(signed_nodes), n + 1), np.int8)
    np.put_along_axis(rows, np.abs(signed_nodes), np.sign(signed_nodes), axis=1)
    rows = rows[:, 1:]
    rows *= rows[np.arange(len(rows)), (rows != 0).argmax(axis=1)][:, None]  # b and −b are one cut
    return rows[np.unique(hash_rows(rows), return_index=True)[1]]


@compiled
def _find_triangle_per_pair(
    Y: Integers, quantum: int, min_violation: int
) -> tuple[Integers, Vector]:
    """Return each pair's most violated triangle with a later node, and its violation by `Y`.

    Violations up to `min_violation` are omitted.

    `Y` is K − 1/2 in fixed point, in multiples of `quantum`. A cut is bᵀYb >= 1/2.
    """
    n, cut_count, i32 = len(Y), 0, np.int32
    signed_nodes, scores = np.empty((n * n // 2, 3), np.int32), np.empty(n * n // 2)
    for t in range(n):
        for u in range(t + 1, n - 1):
            row_t, row_u = Y[t], Y[u]
            best_same_sign = best_opposite_sign = i32(_MINUS_INFINITY)
            for s in range(u + 1, n):
                best_same_sign = max(best_same_sign, i32(abs(row_t[s] + row_u[s]) + s))
                best_opposite_sign = max(best_opposite_sign, i32(abs(row_t[s] - row_u[s]) + s))
            sign = 1 if best_same_sign - Y[t, u] > best_opposite_sign + Y[t, u] else -1
            s = int(best_same_sign if sign > 0 else best_opposite_sign) & (quantum - 1)
            Yb = row_t[s] + sign * row_u[s]
            violation = 2 * (abs(Yb) - sign * Y[t, u]) - _FIXED_POINT_ONE
            signed_nodes[cut_count, 0], signed_nodes[cut_count, 1] = t + 1, sign * (u + 1)
            signed_nodes[cut_count, 2], scores[cut_count] = -(s + 1) if Yb > 0 else s + 1, violation
            cut_count += violation > min_violation
    return signed_nodes[:cut_count], scores[:cut_count]


@compiled
def _grow_cuts(
    Y: Integers,
    k: int,
    quantum: int,
    min_violation: int,
    max_size: int,
    start_count: int,
    rng: np.random.Generator,
) -> tuple[Integers, Vector]:
    """Grow cuts greedily from `start_count` random pairs, and return them with their scores.

    A cut is bᵀYb >= r(k − r)/k, with r = Σb mod `k` and `Y` = K − 1/k in multiples of `quantum`. At
    each size up to `max_size` at which a cut can bind, every node is exchanged for the best unused
    node. Each start yields the size with the highest score (violation per node) among those at
    which the violation exceeds `min_violation`.
    """
    n, cut_count = len(Y), 0
    signed_nodes, scores = np.zeros((start_count, max_size), np.int32), np.zeros(start_count)
    cut, Yb, mask = np.zeros(max_size, np.int32), np.zeros(n, np.int32), np.zeros(n, np.int32)
    for _ in range(start_count):
        Yb[:], mask[:] = 0, 0
        b_sum = bYb = 0  # Σb, and bᵀYb without the diagonal
        for size in range(1, max_size + 1):
            is_binding_size = size > 3 and (k > 2 or size % 2 == 1)
            for exchange in range(size if is_binding_size else 1):
                position = (size - 1 + exchange) % size
                if exchange:
                    v, sign = abs(cut[position]) - 1, 1 if cut[position] > 0 else -1
                    _add_scaled_row(Yb, Y[v], -sign)
                    mask[v], b_sum, bYb = 0, b_sum - sign, bYb - 2 * sign * Yb[v]
                if size > 2:
                    v, sign = _find_best_entry(Yb, mask, quantum, _compute_sign_bonus(b_sum, k))
                else:
                    v = int(rng.random() * n)
                    v = (v + 1) % n if mask[v] else v
                    sign = -1 if Yb[v] > 0 and (k == 2 or rng.random() < 0.5) else 1
                mask[v], b_sum, bYb = _MINUS_INFINITY, b_sum + sign, bYb + 2 * sign * Yb[v]
                cut[position] = sign * (v + 1)
                _add_scaled_row(Yb, Y[v], sign)
            violation = _compute_right_side(b_sum, k) - size * (k - 1) * _FIXED_POINT_ONE // k - bYb
            if (
                is_binding_size
                and violation > min_violation
                and violation / size > scores[cut_count]
            ):
                scores[cut_count] = violation / size
                for position in range(size):
                    signed_nodes[cut_count, position] = cut[position]
        cut_count += scores[cut_count] > 0
    return signed_nodes[:cut_count], scores[:cut_count]


@compiled
def _compute_right_side(b_sum: int, k: int) -> int:
    """Return r(k − r)/k in fixed point, for r = `b_sum` mod `k`."""
    remainder = b_sum % k
    return remainder * (k - remainder) * _FIXED_POINT_ONE // k


@compiled
def _compute_sign_bonus(b_sum: int, k: int) -> int:
    """Return half the change of the right side between adding −1 and adding +1 to `b_sum`."""
    return (_compute_right_side(b_sum + 1, k) - _compute_right_side(b_sum - 1, k)) // 2


@compiled
def _add_scaled_row(product: Integers, row: Integers, sign: int) -> None:
    """Add `sign` · `row` to `product` in place."""
    for u in range(len(product)):
        product[u] += np.int32(sign) * row[u]


@compiled
def _find_best_entry(
    product: Integers, mask: Integers, quantum: int, bonus: int
) -> tuple[int, int]:
    """Return the node and the sign that increase the violation most, given `product` = Y·b.

    `mask` is 0 for a free node and −∞ for one in the cut. `bonus` is added for the sign +1.
    """
    i32 = np.int32
    best_positive_gain, best_negative_gain = i32(_MINUS_INFINITY), i32(_MINUS_INFINITY)
    for v in range(len(product)):
        best_positive_gain = max(best_positive_gain, i32(mask[v] - product[v] + v))
        best_negative_gain = max(best_negative_gain, i32(mask[v] + product[v] + v))
    is_positive = best_positive_gain + bonus > best_negative_gain
    return int(best_positive_gain if is_positive else best_negative_gain) & (
        quantum - 1
    ), 1 if is_positive else -1
