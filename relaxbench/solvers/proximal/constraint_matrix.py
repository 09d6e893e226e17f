"""The sparse constraint matrix, and the expansion of stars over the pairs that need a variable.

A star of 1,000 leaves has half a million pairs. Nearly all are not edges, have x = 0, and would
stay there, because the stars' load does not make them attract. Those are omitted. The load is
accumulated for one node at a time and then discarded, so the omitted pairs are never stored.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaxbench.compiled import compiled, ensure_capacity
from relaxbench.model.arrays import Integers, Vector, factorize_keys
from relaxbench.model.cuts import Hypermetrics
from relaxbench.model.graph import Graph
from relaxbench.solvers.proximal.tuning import TUNING

# A pair retains its variable while its load exceeds this fraction of the activation load.
_HYSTERESIS = 0.9
# The fields of an entry: the range of the later nodes of its star, that star, and its multiplier.
# The star is encoded as 4 · index, plus 2 if it is small, plus 1 if the entry is its centre.
_NEXT, _END, _STAR, _MULTIPLIER = range(4)


class ConstraintMatrix(NamedTuple):
    """Cuts as the rows of a CSR matrix over the pairs.

    Cut c limits Σ coefficient · x[pair] over its terms, from starts[c] to starts[c + 1].
    """

    starts: Integers
    pairs: Integers
    coefficients: Integers

    def append_rows(self, other: ConstraintMatrix) -> ConstraintMatrix:
        """Return a matrix with the rows of this one, followed by those of `other`."""
        if len(other.starts) == 1 or len(self.starts) == 1:
            return max(self, other, key=lambda matrix: len(matrix.starts))
        shifted_rows = other._replace(starts=self.starts[-1] + other.starts[1:])
        return ConstraintMatrix(*map(np.concatenate, zip(self, shifted_rows, strict=True)))


class ExtraPairs(NamedTuple):
    """Non-edges that have a variable, sorted by first node and indexed after the edges."""

    first_nodes: Integers
    second_nodes: Integers
    values: Vector

    def compute_keys(self, n: int) -> Integers:
        """Return the key u · `n` + v of each pair (u, v)."""
        return self.first_nodes.astype(np.int64) * n + self.second_nodes


NO_EXTRA_PAIRS = ExtraPairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


def expand_stars(
    graph: Graph, stars: Hypermetrics, extra_pairs: ExtraPairs, required_keys: Integers
) -> tuple[ConstraintMatrix, ExtraPairs]:
    """Return the constraint matrix of `stars` on `graph`, and the extra pairs that it requires.

    The result retains the `extra_pairs` with a positive value, and includes `required_keys`.
    """
    is_retained = extra_pairs.values > 0
    if len(required_keys):
        keys, indices = factorize_keys(np.r_[extra_pairs.compute_keys(graph.n), required_keys])
        pair_values = np.zeros(len(keys))
        pair_values[indices[: len(is_retained)]] = extra_pairs.values
        first_nodes, second_nodes = (
            end_nodes.astype(np.int32) for end_nodes in np.divmod(keys, graph.n)
        )
        extra_pairs, is_retained = (
            ExtraPairs(first_nodes, second_nodes, pair_values),
            pair_values > 0,
        )
        is_retained[indices[-len(required_keys) :]] = True
    activation_load = -graph.background * TUNING.activation_load
    extra_arrays, term_arrays = _expand_entries(
        (graph.first, graph.second),
        (*extra_pairs, is_retained),
        *_group_entries_by_node(*stars, graph.n, TUNING.max_small_star_size),
        activation_load,
        _HYSTERESIS * activation_load,
    )
    matrix = ConstraintMatrix(*_sort_terms_by_cut(*term_arrays, len(stars.sizes)))
    return matrix, ExtraPairs(*extra_arrays)


@compiled
def _group_entries_by_node(
    sizes: Integers,
    nodes: Integers,
    coefficients: Integers,
    multipliers: Vector,
    n: int,
    max_small_size: int,
) -> tuple[Integers, Integers, Integers]:
    """Return each node's offset in a table of entries, that table, and the tagged star nodes.

    The stars are `sizes`, `nodes`, `coefficients` and `multipliers`, on `n` nodes. Those of up to
    `max_small_size` nodes are flagged as small. An *entry* is a node of a star, other than its
    last. Its row contains all fields that `_expand_entries` reads, in one cache line. A tagged node
    is twice the node, plus 1 for a centre.
    """
    starts, star_start = np.zeros(n + 2, np.int64), 0
    for size in sizes:
        for node in nodes[star_start : star_start + size - 1]:
            starts[node + 2] += 1
        star_start += size
    starts, star_start = starts.cumsum(), 0
    entry_table = np.empty((starts[-1], 4), np.int32)
    float_view = entry_table.view(np.float32)
    for star, size in enumerate(sizes):
        for entry in range(star_start, star_start + size - 1):
            row = starts[nodes[entry] + 1]
            starts[nodes[entry] + 1] += 1
            entry_table[row, _NEXT], entry_table[row, _END] = entry + 1, star_start + size
            entry_table[row, _STAR] = (
                4 * star + 2 * (size <= max_small_size) + (coefficients[entry] < 0)
            )
            float_view[row, _MULTIPLIER] = multipliers[star]
        star_start += size
    return starts[:-1], entry_table, (2 * nodes + (coefficients < 0)).astype(np.int32)


@compiled
def _expand_entries(
    edges: tuple[Integers, Integers],
    previous_pairs: tuple[Integers, Integers, Vector, NDArray[np.bool_]],
    starts: Integers,
    entry_table: Integers,
    tagged_nodes: Integers,
    activation_load: float,
    retention_load: float,
) -> tuple[tuple[Integers, Integers, Vector], tuple[Integers, Integers, Integers]]:
    """Return the new extra pairs, and each term's star, pair and coefficient.

    `starts`, `entry_table` and `tagged_nodes` come from `_group_entries_by_node`. A pair that is
    not in `edges` gets a variable above `activation_load`, or above `retention_load` if it is in
    `previous_pairs`.

    The loops over a node's pairs are separate functions, because an array that may be reallocated
    within a loop makes that loop several times slower.
    """
    edge_first_nodes, edge_second_nodes = edges
    old_first_nodes, old_second_nodes, old_values, is_retained = previous_pairs
    n, edge, old_index, extra_count, term_count = len(starts) - 1, 0, 0, 0, 0
    capacity = len(old_values) + 2 * n
    first_nodes = np.empty(capacity, np.int32)
    second_nodes = np.empty(capacity, np.int32)
    pair_values = np.empty(capacity)
    capacity = 4 * len(entry_table)
    cuts = np.empty(capacity, np.int32)
    pairs = np.empty(capacity, np.int32)
    signs = np.empty(capacity, np.int8)
    # For each pair (u, v), indexed by v: its variable or −1, and the stars' load on it.
    variables, load = np.full(n, -1, np.int32), np.zeros(n, np.float32)
    for u in range(n):
        first_edge, first_extra_index, node_entries = (
            edge,
            extra_count,
            entry_table[starts[u] : starts[u + 1]],
        )
        while edge < len(edge_first_nodes) and edge_first_nodes[edge] == u:
            variables[edge_second_nodes[edge]] = edge
            edge += 1
        capacity = term_count
        for row in range(len(node_entries)):
            capacity += node_entries[row, _END] - node_entries[row, _NEXT]
        if extra_count + n > len(pair_values) or capacity > len(cuts):
            first_nodes = ensure_capacity(first_nodes, extra_count + n)
            second_nodes = ensure_capacity(second_nodes, extra_count + n)
            pair_values, cuts = (
                ensure_capacity(pair_values, extra_count + n),
                ensure_capacity(cuts, capacity),
            )
            pairs, signs = ensure_capacity(pairs, capacity), ensure_capacity(signs, capacity)
        term_arrays = (
            cuts[term_count:capacity],
            pairs[term_count:capacity],
            signs[term_count:capacity],
        )
        _write_pair_terms(node_entries, tagged_nodes, term_arrays, load)
        while old_index < len(old_first_nodes) and old_first_nodes[old_index] == u:
            v = old_second_nodes[old_index]
            if is_retained[old_index] or load[v] > retention_load:
                second_nodes[extra_count], pair_values[extra_count] = v, old_values[old_index]
                variables[v], extra_count = len(edge_first_nodes) + extra_count, extra_count + 1
            old_index += 1
        next_variable = len(edge_first_nodes) + extra_count
        new_count, retained_term_count = _assign_variables(
            term_arrays, load, activation_load, variables, next_variable, second_nodes[extra_count:]
        )
        pair_values[extra_count : extra_count + new_count] = 0
        extra_count += new_count
        term_count += retained_term_count
        first_nodes[first_extra_index:extra_count] = u
        for v in edge_second_nodes[first_edge:edge]:
            variables[v] = -1
        for v in second_nodes[first_extra_index:extra_count]:
            variables[v] = -1
    extra_arrays = first_nodes[:extra_count], second_nodes[:extra_count], pair_values[:extra_count]
    return extra_arrays, (cuts[:term_count], pairs[:term_count], signs[:term_count])


@compiled
def _write_pair_terms(
    entries: Integers,
    tagged_nodes: Integers,
    term_arrays: tuple[Integers, Integers, Integers],
    load: Vector,
) -> None:
    """Write into `term_arrays` a term from each of one node's `entries` to each later node.

    Each term temporarily stores that node, from `tagged_nodes`, instead of its variable. The
    multipliers are accumulated in `load`.
    """
    cuts, paired_nodes, signs = term_arrays
    offset, multipliers = np.uint64(0), entries.view(np.float32)[:, _MULTIPLIER]
    for row in range(len(entries)):
        star, multiplier = entries[row, _STAR], multipliers[row]
        for paired_index in range(np.uint64(entries[row, _NEXT]), np.uint64(entries[row, _END])):
            v = np.uint32(tagged_nodes[paired_index] >> 1)
            sign = 2 * ((tagged_nodes[paired_index] ^ star) & 1) - 1
            cuts[offset], paired_nodes[offset], signs[offset] = star, v, sign
            load[v] -= np.float32(sign) * multiplier
            offset += np.uint64(1)


@compiled
def _assign_variables(
    term_arrays: tuple[Integers, Integers, Integers],
    load: Vector,
    activation_load: float,
    variables: Integers,
    next_variable: int,
    new_second_nodes: Integers,
) -> tuple[int, int]:
    """Assign `variables` to `term_arrays`, drop the terms without one, and clear `load`.

    A pair in a small star, or with a load above `activation_load`, gets a new variable. These are
    numbered from `next_variable`, and their nodes are written into `new_second_nodes`. Return the
    counts of new variables and of remaining terms.
    """
    cuts, pairs, signs = term_arrays
    new_count, retained_term_count = 0, 0
    for term, v in enumerate(pairs.view(np.uint32)):
        is_in_small_star = cuts[term] & 2 > 0
        if (variables[v] < 0) & (is_in_small_star | (load[v] > activation_load)):
            variables[v] = next_variable + new_count
            new_second_nodes[new_count] = v
            new_count += 1
    for term, v in enumerate(pairs.view(np.uint32)):
        offset, load[v] = np.uint64(retained_term_count), 0
        cuts[offset] = cuts[term] >> 2
        pairs[offset] = variables[v]
        signs[offset] = signs[term]
        retained_term_count += variables[v] >= 0
    return new_count, retained_term_count


@compiled
def _sort_terms_by_cut(
    cuts: Integers, pairs: Integers, signs: Integers, cut_count: int
) -> tuple[Integers, Integers, Integers]:
    """Return the CSR arrays, of `cut_count` rows, for the terms `cuts`, `pairs` and `signs`."""
    starts = np.zeros(cut_count + 2, np.int64)
    for cut in cuts:
        starts[cut + 2] += 1
    starts = starts.cumsum()
    sorted_pairs, sorted_signs = np.empty_like(pairs), np.empty_like(signs)
    for term, cut in enumerate(cuts):
        index = starts[cut + 1]
        sorted_pairs[index] = pairs[term]
        sorted_signs[index] = signs[term]
        starts[cut + 1] = index + 1
    return starts[:-1], sorted_pairs, sorted_signs
