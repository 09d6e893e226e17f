"""Cut separation for the 2-partition inequalities: triangles, stars and the general case.

A triangle inequality K[s, t] + K[s, u] − K[t, u] <= 1 states transitivity, and is separated by
enumeration: Grötschel and Wakabayashi (1989), "A cutting plane algorithm for a clustering problem".

The others are separated by tabu search from random pairs. With b = −1 on the centres S and +1 on
the leaves T, the violation is (Σb − bᵀKb)/2. So increasing b[v] by one gains −(Kb)[v], and
decreasing it gains (Kb)[v] − 1. K is in fixed point with the low bits free for a node index,
so that the choice of a move is one vectorised maximum.

Stars are the 2-partition inequalities with one centre: Grötschel and Wakabayashi (1990), "Facets of
the clique partitioning polytope". For tabu search see Glover (1989), "Tabu search, part I".
"""

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers, Matrix, Vector
from relaxbench.model.cuts import hash_rows

_MAX_CUT_SIZE = 40
_MAX_CENTRES = 12
_MAX_STALLED_MOVES = 4  # The search from one start pair stops after more moves without a gain.
_FIXED_POINT_ONE = 1 << 23
_MINUS_INFINITY = -(1 << 30)


def separate_triangles(matrix: Matrix, max_cuts: int, min_violation: float, seed: int) -> Integers:
    """Return up to `max_cuts` triangles that `matrix` violates by more than `min_violation`.

    Each is a row b. A pair contributes only its most violated triangle. `seed` breaks ties.
    """
    nodes, violations = _find_triangle_per_pair(_mask_diagonal(matrix), min_violation, seed)
    selected_indices = np.argsort(-violations, kind="stable")[:max_cuts]
    rows = np.zeros((len(selected_indices), len(matrix)), np.int8)
    np.put_along_axis(rows, nodes[selected_indices], np.array([-1, 1, 1], np.int8), axis=1)
    return rows


def compute_max_triangle_violations(matrix: Matrix) -> Vector:
    """Return each node's maximum violation by `matrix` of a triangle centred on it, or 0."""
    max_violations = np.zeros(len(matrix))
    _update_max_violations(_mask_diagonal(matrix), max_violations)
    return max_violations


def _mask_diagonal(matrix: Matrix) -> Matrix:
    """Return a copy of `matrix` with the diagonal −4, which excludes degenerate triangles."""
    masked_matrix = np.array(matrix, dtype=float, order="C")
    np.fill_diagonal(masked_matrix, -4)
    return masked_matrix


@compiled
def _find_triangle_per_pair(K: Matrix, min_violation: float, seed: int) -> tuple[Integers, Vector]:
    """Return the nodes (s, t, u) and the violation of the most violated triangle of each pair.

    Violations of `K` up to `min_violation` are omitted. `seed` breaks ties.

    The violation is K[t, s] + K[u, s] − K[t, u] − 1.
    """
    n, cut_count = len(K), 0
    nodes, violations = np.empty((n * n // 2, 3), np.int32), np.empty(n * n // 2)
    for t in range(n):
        for u in range(t + 1, n):
            threshold, violation_count = 1 + K[t, u] + min_violation, 0
            for s in range(n):  # a vectorised pre-check, which excludes most pairs
                violation_count += K[t, s] + K[u, s] > threshold
            if violation_count == 0:
                continue
            # Vary the start index, so that ties do not all select the same centre.
            start, centre, best_sum = (seed * 7919 + t * 31 + u * 17) % n, 0, -1.0
            for step in range(n):
                s = start + step - n * (start + step >= n)
                if K[t, s] + K[u, s] > best_sum:
                    centre, best_sum = s, K[t, s] + K[u, s]
            nodes[cut_count, 0], nodes[cut_count, 1], nodes[cut_count, 2] = centre, t, u
            violations[cut_count] = best_sum - K[t, u] - 1
            cut_count += 1
    return nodes[:cut_count], violations[:cut_count]


@compiled
def _update_max_violations(K: Matrix, max_violations: Vector) -> None:
    """Update `max_violations[s]` to the maximum of K[t, s] + K[u, s] − K[t, u] − 1 over t < u."""
    for t in range(len(K)):
        for u in range(t + 1, len(K)):
            limit = 1 + K[t, u]
            for s in range(len(K)):
                violation = K[t, s] + K[u, s] - limit
                max_violations[s] = (
                    violation if violation > max_violations[s] else max_violations[s]
                )


def separate_stars(matrix: Matrix, max_cuts: int, min_violation: float, seed: int) -> Integers:
    """Return up to `max_cuts` stars that `matrix` violates by over `min_violation`, as rows b."""
    return _separate_by_tabu_search(matrix, max_cuts, min_violation, seed, 1, 1)


def separate_two_partitions(
    matrix: Matrix, max_cuts: int, min_violation: float, seed: int
) -> Integers:
    """Return up to `max_cuts` violated 2-partition cuts with several centres, as rows b.

    `matrix` violates each by more than `min_violation`.
    """
    return _separate_by_tabu_search(matrix, max_cuts, min_violation, seed, 2, _MAX_CENTRES)


def _separate_by_tabu_search(
    matrix: Matrix,
    max_cuts: int,
    min_violation: float,
    seed: int,
    min_centres: int,
    max_centres: int,
) -> Integers:
    """Return up to `max_cuts` distinct cuts that `matrix` violates by over `min_violation`.

    Each has `min_centres` to `max_centres` nodes in S. `seed` seeds the choice of start pairs.
    """
    n, rng = len(matrix), np.random.default_rng(seed)
    quantum = 1 << n.bit_length()
    quantum_counts = np.rint(np.clip(matrix, 0, 1) * (_FIXED_POINT_ONE // quantum))
    quantized_matrix = (quantum_counts * quantum).astype(np.int32, order="C")
    np.fill_diagonal(quantized_matrix, _FIXED_POINT_ONE)
    # Violated cuts contain fractional entries, so sample the start pairs by fractionality.
    cumulative_weights = np.maximum(matrix * (1 - matrix) - 0.01, 0).ravel().cumsum(dtype=float)
    if n < 4 or cumulative_weights[-1] == 0:
        return np.empty((0, n), np.int8)
    draws = np.sort(rng.random(2 * max_cuts)) * cumulative_weights[-1]
    start_pairs = cumulative_weights.searchsorted(draws, side="right")
    start_pairs = start_pairs[start_pairs // n != start_pairs % n]
    threshold = int(min_violation * _FIXED_POINT_ONE)
    rows, scores = _run_tabu_search(
        quantized_matrix, start_pairs, quantum, threshold, min_centres, max_centres
    )
    _, unique_indices = np.unique(hash_rows(rows), return_index=True)
    return rows[unique_indices[np.argsort(-scores[unique_indices], kind="stable")[:max_cuts]]]


@compiled
def _run_tabu_search(
    K: Integers,
    start_pairs: Integers,
    quantum: int,
    min_violation: int,
    min_centres: int,
    max_centres: int,
) -> tuple[Integers, Vector]:
    """Return the best violated cut from each of `start_pairs`, and its violation per node.

    `K` and `min_violation` are in fixed point, and `K` contains multiples of `quantum`. A pair
    (s, t) is encoded as s·n + t. A cut is bᵀKb >= Σb, with `min_centres` to `max_centres` centres.
    """
    n, cut_count = len(K), 0
    rows, scores = np.zeros((len(start_pairs), n), np.int8), np.zeros(len(start_pairs))
    b, Kb, tabu_until = np.zeros(n, np.int32), np.zeros(n, np.int32), np.zeros(n, np.int32)
    # The penalty excludes nodes that do not increase the violation.
    node_penalty = _FIXED_POINT_ONE // 50 // quantum * quantum
    for pair in start_pairs:
        s, t = pair // n, pair % n
        for v in range(n):
            b[v], tabu_until[v], Kb[v] = 0, 0, K[t, v] - K[s, v]
        b[s], b[t], tabu_until[s], tabu_until[t] = -1, 1, 4 * _MAX_CUT_SIZE, 3
        violation, centre_count, size = K[s, t] - _FIXED_POINT_ONE, 1, 2
        best_score, stalled_moves = 0.0, 0
        for move in range(3 * _MAX_CUT_SIZE):
            is_centre_required = centre_count < min_centres and size > 2 * centre_count
            is_leaf_allowed = size < _MAX_CUT_SIZE and not is_centre_required
            is_centre_allowed = (
                size < _MAX_CUT_SIZE and centre_count < max_centres and 2 * centre_count < size
            )
            best_increase, best_decrease = _find_best_moves(
                b,
                Kb,
                tabu_until,
                move,
                -node_penalty if is_leaf_allowed else _MINUS_INFINITY,
                -node_penalty if is_centre_allowed else _MINUS_INFINITY,
                _MINUS_INFINITY if is_centre_required else node_penalty,
            )
            if max(best_increase, best_decrease) < _MINUS_INFINITY // 2:
                break
            change = 1 if best_increase >= best_decrease else -1
            v = max(best_increase, best_decrease) & (quantum - 1)
            gain = -Kb[v] if change > 0 else Kb[v] - _FIXED_POINT_ONE
            violation += gain
            centre_count += int(b[v] + change < 0) - int(b[v] < 0)
            size += 1 if b[v] == 0 else -1
            b[v] += change
            tabu_until[v] = move + 4
            for u in range(n):
                Kb[u] += np.int32(change) * K[v, u]
            stalled_moves += gain <= node_penalty
            if (
                violation > min_violation
                and min_centres <= centre_count < size - centre_count
                and size > 3
                and violation / np.sqrt(size) > best_score
            ):
                best_score, stalled_moves = violation / np.sqrt(size), 0
                scores[cut_count] = violation / size
                for u in range(n):
                    rows[cut_count, u] = b[u]
            if stalled_moves > _MAX_STALLED_MOVES:
                break
        cut_count += best_score > 0
    return rows[:cut_count], scores[:cut_count]


@compiled
def _find_best_moves(
    b: Integers,
    Kb: Integers,
    tabu_until: Integers,
    move: int,
    add_leaf_bonus: int,
    add_centre_bonus: int,
    remove_leaf_bonus: int,
) -> tuple[int, int]:
    """Return the best gains from increasing and from decreasing an entry of `b`.

    Each gain has its node's index in the low bits. A node v is tabu while `move` < `tabu_until[v]`.
    `add_leaf_bonus`, `add_centre_bonus` and `remove_leaf_bonus` are added to the respective gains.

    The cut is bᵀKb >= Σb, and `Kb` is the product K·b.
    """
    i32 = np.int32
    best_increase = best_decrease = forbidden_gain = i32(_MINUS_INFINITY)
    for v in range(len(b)):
        # A new leaf with Kb[v] >= 0 would enlarge the cut without increasing its violation.
        increase_bonus = (
            i32(0)
            if b[v] < 0
            else i32(add_leaf_bonus)
            if (b[v] == 0) & (Kb[v] < 0)
            else forbidden_gain
        )
        decrease_bonus = (
            i32(remove_leaf_bonus)
            if b[v] > 0
            else i32(add_centre_bonus)
            if b[v] == 0
            else forbidden_gain
        )
        is_allowed = tabu_until[v] <= i32(move)
        best_increase = max(
            best_increase, i32(increase_bonus - Kb[v] + v) if is_allowed else forbidden_gain
        )
        best_decrease = max(
            best_decrease,
            i32(decrease_bonus + Kb[v] - _FIXED_POINT_ONE + v) if is_allowed else forbidden_gain,
        )
    return int(best_increase), int(best_decrease)
