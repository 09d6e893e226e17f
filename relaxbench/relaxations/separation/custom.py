"""Cut separation for a plug-in's inequality, which is given only by its coefficients.

A placement assigns a node to each position of the inequality. Finding the most violated one is a
quadratic assignment problem, so a heuristic is used. Each start assigns one of the inequality's
pairs to a pair of nodes with a fractional entry of K. The other positions are filled greedily, and
a local search then replaces and swaps nodes.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.errors import InputError
from relaxbench.model.arrays import Integers, Matrix
from relaxbench.model.cut_families import CutFamily, Inequality
from relaxbench.model.cuts import Placements

# The number of starts for each requested cut, and its minimum for each inequality.
_STARTS_PER_CUT = 2
_MIN_STARTS = 500
# This fraction of the start pairs is drawn uniformly, for a K that is integral but infeasible.
_UNIFORM_START_FRACTION = 0.2
# Noise on the greedy choices, so that starts differ and ties are broken.
_GREEDY_NOISE = 0.2
_MIN_GAIN = 1e-9


def separate_custom_cuts(
    family: CutFamily, matrix: Matrix, max_cuts: int, min_violation: float, seed: int
) -> list[Placements]:
    """Return about `max_cuts` placements of `family` that `matrix` violates.

    Each violation exceeds `min_violation`, and the multipliers are 0. `seed` seeds the search,
    unless `family.separate` is set.
    """
    matrix, rng = np.array(matrix, float, order="C"), np.random.default_rng(seed)
    inequalities = [
        inequality for inequality in family.inequalities if inequality.size <= len(matrix)
    ]
    cuts_per_inequality = max(max_cuts // max(len(inequalities), 1), 1)
    if family.separate is None:
        candidates = {
            inequality: _search_placements(inequality, matrix, cuts_per_inequality, rng)
            for inequality in inequalities
        }
    else:
        candidates = _group_placements(family, family.separate(matrix.copy()), len(matrix))
    violated_placements = {
        inequality: _select_most_violated(
            inequality, nodes, matrix, cuts_per_inequality, min_violation
        )
        for inequality, nodes in candidates.items()
    }
    return [
        Placements(family.name, inequality, nodes, np.zeros(len(nodes)))
        for inequality, nodes in violated_placements.items()
        if len(nodes)
    ]


def _group_placements(
    family: CutFamily, placements: Iterable[tuple[Inequality, Sequence[int]]], n: int
) -> dict[Inequality, Integers]:
    """Validate the `placements` that the separator of `family` returned for `n` nodes.

    Return the rows of nodes for each inequality.
    """
    groups = defaultdict(list)
    for inequality, nodes in placements:
        is_member = inequality in family.inequalities
        if not is_member or not len(nodes) == inequality.size == len(set(nodes) & set(range(n))):
            raise InputError(
                f"cut family {family.name}: separate must return pairs (inequality, nodes), with "
                f"an inequality of the family and one index below {n} for each of its "
                f"distinct nodes, got nodes={list(map(int, nodes))}"
            )
        groups[inequality].append(nodes)
    return {inequality: np.array(rows, np.int32) for inequality, rows in groups.items()}


def _select_most_violated(
    inequality: Inequality, nodes: Integers, matrix: Matrix, max_cuts: int, min_violation: float
) -> Integers:
    """Return the `max_cuts` rows of `nodes` at which `matrix` violates `inequality` most.

    Duplicates and violations up to `min_violation` are omitted.
    """
    i, j, coefficients = inequality.get_terms()
    u, v = nodes[:, i].astype(np.int64), nodes[:, j].astype(np.int64)
    violations = matrix[u, v] @ coefficients - inequality.limit
    node_keys = np.random.default_rng(0).integers(2**62, size=len(matrix))
    # Placements that differ only by a symmetry of the inequality have the same hash.
    _, unique_indices = np.unique((node_keys[u] * node_keys[v]) @ coefficients, return_index=True)
    violated_indices = unique_indices[violations[unique_indices] > min_violation]
    return nodes[
        violated_indices[np.argsort(-violations[violated_indices], kind="stable")[:max_cuts]]
    ]


def _search_placements(
    inequality: Inequality, matrix: Matrix, max_cuts: int, rng: np.random.Generator
) -> Integers:
    """Return locally optimal placements of `inequality` on `matrix`, for `max_cuts` cuts."""
    n, coefficients = len(matrix), np.array(inequality.coefficients, float)
    start_count = max(_STARTS_PER_CUT * max_cuts, _MIN_STARTS)
    off_diagonal = 1 - np.eye(n)
    fractionality = np.maximum(matrix * (1 - matrix), 0) * off_diagonal
    weighted_probabilities = (
        (1 - _UNIFORM_START_FRACTION) * fractionality / (fractionality.sum() or 1)
    )
    probabilities = (
        weighted_probabilities + _UNIFORM_START_FRACTION * off_diagonal / off_diagonal.sum()
    )
    start_pairs = rng.choice(n * n, start_count, p=probabilities.ravel() / probabilities.sum())
    start_positions = rng.choice(np.flatnonzero(coefficients), start_count)
    return _run_local_search(matrix, coefficients, start_pairs, start_positions, rng)


@compiled
def _run_local_search(
    K: Matrix, C: Matrix, start_pairs: Integers, start_positions: Integers, rng: np.random.Generator
) -> Integers:
    """Return one row of nodes for each start, which locally maximises Σ C[i, j] K[vᵢ, vⱼ].

    `start_pairs` has flat indices into `K`, and `start_positions` flat indices into `C`.
    """
    n, m = len(K), len(C)
    placements = np.full((len(start_pairs), m), -1, np.int32)
    for start in range(len(start_pairs)):
        nodes = placements[start]
        # gain[i, v] is the increase of the left side if position i is assigned the node v.
        gain, is_used = np.zeros((m, n)), np.zeros(n, np.bool_)
        position_pair, node_pair = start_positions[start], start_pairs[start]
        _assign_node(K, C, nodes, gain, is_used, position_pair // m, node_pair // n)
        _assign_node(K, C, nodes, gain, is_used, position_pair % m, node_pair % n)
        for _ in range(m - 2):
            position, node, best_gain = 0, 0, -np.inf
            for i in range(m):
                if nodes[i] < 0:
                    v = _find_best_node(gain[i], is_used, int(rng.random() * n))
                    noisy_gain = gain[i, v] + _GREEDY_NOISE * rng.random()
                    if noisy_gain > best_gain:
                        position, node, best_gain = i, v, noisy_gain
            _assign_node(K, C, nodes, gain, is_used, position, node)
        while _improve_placement(K, C, nodes, gain, is_used):
            pass
    return placements


@compiled
def _improve_placement(
    matrix: Matrix, coefficients: Matrix, nodes: Integers, gain: Matrix, is_used: np.ndarray
) -> bool:
    """Apply one pass of replacements and swaps to `nodes`; return whether any improved them.

    The objective is Σ coefficients[i, j]·matrix[vᵢ, vⱼ]. `gain` and `is_used` are updated in place.
    """
    has_improved = False
    for i in range(len(coefficients)):
        v = _find_best_node(gain[i], is_used, 0)
        if not is_used[v] and gain[i, v] > gain[i, nodes[i]] + _MIN_GAIN:
            is_used[nodes[i]] = False
            _assign_node(matrix, coefficients, nodes, gain, is_used, i, v)
            has_improved = True
        for j in range(i):
            u, v = np.int64(nodes[i]), np.int64(nodes[j])
            change = gain[i, v] + gain[j, u] - gain[i, u] - gain[j, v]
            if (
                change + coefficients[i, j] * (2 * matrix[u, v] - matrix[u, u] - matrix[v, v])
                > _MIN_GAIN
            ):
                _assign_node(matrix, coefficients, nodes, gain, is_used, i, v)
                _assign_node(matrix, coefficients, nodes, gain, is_used, j, u)
                has_improved = True
    return has_improved


@compiled
def _find_best_node(gain: np.ndarray, is_used: np.ndarray, start: int) -> int:
    """Return the unused node with the largest `gain`. Ties are broken from index `start` on."""
    node, best_gain = start, -np.inf
    for step in range(len(gain)):
        v = (start + step) % len(gain)
        if not is_used[v] and gain[v] > best_gain:
            node, best_gain = v, gain[v]
    return node


@compiled
def _assign_node(
    matrix: Matrix,
    coefficients: Matrix,
    nodes: Integers,
    gain: Matrix,
    is_used: np.ndarray,
    position: int,
    node: int,
) -> None:
    """Set `nodes[position]` to `node`, and update `gain` and `is_used` in place."""
    previous_node = nodes[position]
    nodes[position], is_used[node] = node, True
    for i in range(len(coefficients)):
        if coefficients[i, position] != 0:
            for v in range(len(matrix)):
                previous_entry = matrix[previous_node, v] if previous_node >= 0 else 0.0
                gain[i, v] += coefficients[i, position] * (matrix[node, v] - previous_entry)
