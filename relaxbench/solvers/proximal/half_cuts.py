"""Half cuts ({0, 1/2}-Chvátal-Gomory cuts): their pool, and separation by elimination modulo 2.

The *fractionality* of a variable is its distance from the nearer of 0 and 1. Take a set of rows
whose right-hand sides have an odd sum. Its *weight* is the sum of their slacks, and of the
fractionalities of the variables whose coefficients have an odd sum. Its half cut is violated by
(1 − weight)/2.

A search expands from one row through common variables, the tightest rows first. A row that is
linearly dependent on the previous ones completes a set in which every fractional variable is even.

Koster, Zymolka and Kutschka (2009), "Algorithms to separate {0, 1/2}-Chvátal-Gomory cuts".
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaxbench.checker.cuts import (
    NO_INEQUALITIES,
    Inequalities,
    derive_half_cuts,
    expand_cycles,
    expand_half_cuts,
    expand_stars,
)
from relaxbench.compiled import compiled, ensure_capacity
from relaxbench.model.arrays import Integers, Labels, Vector
from relaxbench.model.cuts import (
    NO_HALF_CUTS,
    Cycles,
    HalfCuts,
    Hypermetrics,
    concatenate_cuts,
    select_cuts,
)
from relaxbench.model.graph import Graph, sort_by_key
from relaxbench.solvers.proximal.constraint_matrix import ConstraintMatrix
from relaxbench.solvers.proximal.linear_program import LinearProgram
from relaxbench.solvers.proximal.shortest_paths import pop_heap, push_heap
from relaxbench.solvers.proximal.tuning import TUNING

# A heap item packs a distance, scaled by _DISTANCE_UNITS, and a row index of _ROW_BITS bits.
_DISTANCE_UNITS, _ROW_BITS = 2**20, 32


class HalfCutPool(NamedTuple):
    """Half `cuts` with their derivations, and the same cuts expanded into `rows`.

    The last `new_cut_count` cuts have no computed multiplier yet.
    """

    cuts: HalfCuts
    rows: Inequalities
    new_cut_count: int = 0

    @classmethod
    def from_cuts(cls, cuts: HalfCuts, graph: Graph) -> HalfCutPool:
        """Return the pool of `cuts`, or an empty one if a cut has a neutral non-edge of `graph`."""
        pool = cls(cuts, expand_half_cuts(cuts, graph.n, graph.max_clusters))
        is_non_edge = graph.find_edges(pool.rows.keys) < 0
        return EMPTY_POOL if is_non_edge.any() and not graph.background else pool

    def replace_multipliers(self, multipliers: Vector) -> HalfCutPool:
        """Return a copy of the pool whose cuts have `multipliers`."""
        return HalfCutPool(self.cuts._replace(multipliers=multipliers), self.rows)

    def drop_inactive_cuts(self) -> HalfCutPool:
        """Return a pool of the cuts that are new or have a multiplier, and their ancestors."""
        is_selected = self.cuts.multipliers > 0
        is_selected[len(is_selected) - self.new_cut_count :] = True
        return self.select_cuts(is_selected)[0]

    def select_cuts(self, is_selected: NDArray[np.bool_]) -> tuple[HalfCutPool, NDArray[np.bool_]]:
        """Return a pool of the cuts in `is_selected` and their ancestors, and a mask of both.

        `is_selected` must include the new cuts.
        """
        is_required = self.cuts.mark_ancestors(is_selected)
        is_retained = is_required[self.cuts.base_cut_count :]
        rows = self.rows.select_rows(np.flatnonzero(is_retained))
        return HalfCutPool(
            self.cuts.select_cuts(is_required), rows, self.new_cut_count
        ), is_retained

    def separate_cuts(
        self,
        program: LinearProgram,
        cuts: tuple[Hypermetrics, Cycles],
        pair_values: Vector,
        incumbent_labels: Labels,
        max_work: float,
        rng: np.random.Generator,
    ) -> tuple[HalfCutPool, int]:
        """Return the pool extended by half cuts that `pair_values` violates, and the work count.

        The search starts where `program` has the largest gap to `incumbent_labels`, is randomized
        by `rng`, and stops after `max_work` work units. The rows of `program` are `cuts` followed
        by the rows of this pool.
        """
        (stars, cycles), (first_nodes, second_nodes) = cuts, program.endpoints
        multipliers = np.r_[stars.multipliers, cycles.multipliers, self.cuts.multipliers]
        is_joined = incumbent_labels[first_nodes] == incumbent_labels[second_nodes]
        gaps = program.compute_pair_gaps(multipliers, is_joined)
        is_candidate = np.r_[
            stars.sizes <= TUNING.max_parent_nodes,
            np.ones(len(cycles.sizes), bool),
            self.cuts.compute_ranks() <= TUNING.max_parent_rank,
        ]
        candidates = np.flatnonzero(is_candidate)
        parent_sets = find_parent_sets(
            program.constraint_matrix, program.rhs, pair_values, candidates, gaps, max_work, rng
        )
        variables = parent_sets.rounded_up_variables
        rounded_up_pairs = np.column_stack([first_nodes[variables], second_nodes[variables]])
        pool = self._append_cuts(stars, cycles, parent_sets, rounded_up_pairs, program.graph)
        return pool, parent_sets.work

    def _append_cuts(
        self,
        stars: Hypermetrics,
        cycles: Cycles,
        parent_sets: ParentSets,
        rounded_up_pairs: Integers,
        graph: Graph,
    ) -> HalfCutPool:
        """Return the pool extended by a half cut on `graph` for each of `parent_sets`.

        The parents are `stars`, `cycles`, existing half cuts, and the upper bounds of
        `rounded_up_pairs`.
        """
        old_cuts, new_count = self.cuts, len(parent_sets.sizes)
        is_parent = np.zeros(len(stars.sizes) + len(cycles.sizes) + len(old_cuts.sizes), bool)
        is_parent[parent_sets.rows] = True
        first_half_cut_index = len(is_parent) - len(old_cuts.sizes)
        is_parent[first_half_cut_index:] = True
        # K <= 1 on a pair is a star with one leaf.
        bound_cuts = Hypermetrics.from_group(1, rounded_up_pairs, np.zeros(len(rounded_up_pairs)))
        stars = concatenate_cuts(bound_cuts, select_cuts(stars, is_parent[: len(stars.sizes)]))
        cycles = select_cuts(
            cycles, is_parent[first_half_cut_index - len(cycles.sizes) : first_half_cut_index]
        )
        # These indices enumerate the new stars, the new cycles and the old half cuts.
        bound_count = len(rounded_up_pairs)
        row_indices = bound_count + is_parent.cumsum()[parent_sets.rows] - 1
        parent_indices = np.r_[row_indices, :bound_count]
        child_indices = np.repeat(
            np.tile(np.arange(new_count), 2), np.r_[parent_sets.sizes, parent_sets.rounded_up_sizes]
        )
        parents = parent_indices[np.argsort(child_indices, kind="stable")]
        sizes = parent_sets.sizes + parent_sets.rounded_up_sizes
        parent_rows = expand_stars(stars, graph.n).concatenate_rows(
            expand_cycles(cycles, graph.n, graph.max_clusters), self.rows
        )
        # The result enumerates stars, cycles and half cuts, with old before new in each family.
        family_sizes = [
            len(cut_list.sizes)
            for cut_list in (old_cuts.stars, stars, old_cuts.cycles, cycles, old_cuts)
        ]
        index_blocks = np.split(np.arange(sum(family_sizes)), np.cumsum(family_sizes)[:-1])
        old_indices = np.concatenate(index_blocks[::2])
        new_indices = np.concatenate([*index_blocks[1::2], index_blocks[-1]])
        cuts = HalfCuts(
            concatenate_cuts(old_cuts.stars, stars),
            concatenate_cuts(old_cuts.cycles, cycles),
            np.r_[old_cuts.sizes, sizes],
            np.r_[old_indices[old_cuts.parents], new_indices[parents]],
            np.r_[old_cuts.multipliers, np.zeros(new_count)],
        )
        new_rows = derive_half_cuts(parent_rows.select_rows(parents), sizes)
        return HalfCutPool(cuts, self.rows.concatenate_rows(new_rows), new_count)


EMPTY_POOL = HalfCutPool(NO_HALF_CUTS, NO_INEQUALITIES)


class ParitySystem(NamedTuple):
    """Tight rows modulo 2. Row r has the `columns` from starts[r] to starts[r + 1].

    The columns are the row's fractional variables with an odd coefficient. `source_rows[r]` is the
    row's index in the program, or −1 if the row is the bound of one variable.
    """

    starts: Integers
    columns: Integers
    is_odd: NDArray[np.bool_]
    weights: Vector
    source_rows: Integers


class ParentSets(NamedTuple):
    """For each cut, the program's `rows` that it sums, and the variables that it rounds up.

    `sizes` counts each cut's `rows`, and `rounded_up_sizes` its `rounded_up_variables`.
    """

    sizes: Integers
    rows: Integers
    rounded_up_sizes: Integers
    rounded_up_variables: Integers
    work: int


def find_parent_sets(
    constraint_matrix: ConstraintMatrix,
    rhs: Vector,
    pair_values: Vector,
    candidates: Integers,
    gaps: Vector,
    max_work: float,
    rng: np.random.Generator,
) -> ParentSets:
    """Return sets of the rows `candidates` whose half cuts `pair_values` violates.

    `candidates` indexes `constraint_matrix` and its right-hand sides `rhs`. Searches start from the
    rows whose variables have the largest `gaps`, randomized by `rng`. They stop after `max_work`
    work units.
    """
    system = _build_parity_system(constraint_matrix, rhs, pair_values, candidates)
    row_count = len(system.weights)
    entry_rows = np.repeat(np.arange(row_count, dtype=np.int32), np.diff(system.starts))
    priorities = np.bincount(entry_rows, gaps[system.columns], row_count) / np.diff(system.starts)
    seeds = np.flatnonzero(priorities > TUNING.min_seed_priority * priorities.max(initial=0))
    seeds = seeds[np.argsort(-priorities[seeds] * rng.random(len(seeds)))]
    column_starts, order = sort_by_key(system.columns, len(pair_values))
    penalties = TUNING.parent_penalty * np.diff(system.starts) * (0.5 + rng.random(row_count))
    lengths = (_DISTANCE_UNITS * (system.weights + penalties)).astype(np.int64)
    max_weight = 1 - 2 * TUNING.min_half_cut_violation
    parameters = (TUNING.parity_word_count, TUNING.max_parity_rows, max_weight, int(max_work))
    sizes, rows, work_done = _search_odd_sets(
        *system, column_starts, entry_rows[order], lengths, seeds, *parameters
    )
    thresholds = (TUNING.min_half_cut_violation, TUNING.max_half_cut_coefficient)
    violated_sets = _select_violated_sets(
        *constraint_matrix, rhs, pair_values, sizes, rows, *thresholds
    )
    return ParentSets._make([*violated_sets, work_done])


def _build_parity_system(
    constraint_matrix: ConstraintMatrix, rhs: Vector, pair_values: Vector, candidates: Integers
) -> ParitySystem:
    """Return the parity system of the rows `candidates` that are tight at `pair_values`.

    `candidates` indexes `constraint_matrix` and its right-hand sides `rhs`. Duplicate rows are
    removed, and a row is added for the nearer bound of each column.
    """
    min_fractionality, max_slack = TUNING.min_fractionality, TUNING.max_slack
    starts, columns, is_odd, weights, source_rows, hashes = _reduce_rows_modulo_two(
        *constraint_matrix, rhs, pair_values, candidates, min_fractionality, max_slack
    )
    order = np.argsort(weights, kind="stable")
    is_retained = np.zeros(len(order), bool)
    is_retained[order[np.unique(hashes[order], return_index=True)[1]]] = True
    sizes = np.diff(starts)
    columns = columns[np.repeat(is_retained, sizes)]
    bounded_columns = np.unique(columns)
    return ParitySystem(
        np.r_[0, sizes[is_retained], np.ones(len(bounded_columns), int)].cumsum(),
        np.r_[columns, bounded_columns],
        np.r_[is_odd[is_retained], np.zeros(len(bounded_columns), bool)],
        np.r_[weights[is_retained], np.minimum(pair_values, 1 - pair_values)[bounded_columns]],
        np.r_[source_rows[is_retained], np.full(len(bounded_columns), -1)],
    )


@compiled
def _reduce_rows_modulo_two(
    starts: Integers,
    pairs: Integers,
    coefficients: Integers,
    rhs: Vector,
    pair_values: Vector,
    candidates: Integers,
    min_fractionality: float,
    max_slack: float,
) -> tuple[Integers, Integers, NDArray[np.bool_], Vector, Integers, Integers]:
    """Return the arrays of a ParitySystem for the rows `candidates`, and a hash of each row.

    The rows are the CSR arrays `starts`, `pairs` and `coefficients`, with the right-hand sides
    `rhs`. A row is included if its slack at `pair_values` is below `max_slack`, and a column if
    its fractionality exceeds `min_fractionality`.
    """
    new_starts, columns = np.zeros(len(candidates) + 1, np.int64), np.empty(1, np.int32)
    is_odd, weights = np.empty(len(candidates), np.bool_), np.empty(len(candidates))
    source_rows, hashes = np.empty(len(candidates), np.int64), np.empty(len(candidates), np.int64)
    row_count = 0
    for row in candidates:
        row_end, slack, parity_sum, row_hash = (
            new_starts[row_count],
            rhs[row],
            int(rhs[row]),
            0,
        )
        columns = ensure_capacity(columns, row_end + starts[row + 1] - starts[row])
        for term in range(starts[row], starts[row + 1]):
            pair = pairs[term]
            slack -= coefficients[term] * pair_values[pair]
            if coefficients[term] & 1:
                parity_sum += pair_values[pair] > 0.5
                if min_fractionality < pair_values[pair] < 1 - min_fractionality:
                    columns[row_end], row_end = pair, row_end + 1
                    row_hash += (pair * 0x2545F4914F6CDD1D ^ pair >> 7) * (pair + 1)
        if slack < max_slack and row_end > new_starts[row_count]:
            is_odd[row_count], weights[row_count] = parity_sum & 1, max(slack, 0.0)
            source_rows[row_count], hashes[row_count] = row, 2 * row_hash + (parity_sum & 1)
            row_count += 1
            new_starts[row_count] = row_end
    used_rows = slice(0, row_count)
    new_starts, columns = new_starts[: row_count + 1], columns[: new_starts[row_count]]
    return (
        new_starts,
        columns,
        is_odd[used_rows],
        weights[used_rows],
        source_rows[used_rows],
        hashes[used_rows],
    )


@compiled
def _search_odd_sets(
    starts: Integers,
    columns: Integers,
    is_odd: NDArray[np.bool_],
    weights: Vector,
    source_rows: Integers,
    column_starts: Integers,
    column_rows: Integers,
    lengths: Integers,
    seeds: Integers,
    word_count: int,
    max_rows: int,
    max_weight: float,
    max_work: int,
) -> tuple[Integers, Integers, int]:
    """Search from each of `seeds` for a row set with odd parity and a weight below `max_weight`.

    Return the sets' sizes, their `source_rows`, and the work count. `starts`, `columns`, `is_odd`,
    `weights` and `source_rows` are the fields of `ParitySystem`, and `column_starts` and
    `column_rows` are its transpose. A search visits at most `max_rows` rows, ordered by distance
    from the seed under `lengths`. No search starts once the work count exceeds `max_work`.

    A search indexes the columns in visit order. A row of `echelon` is a sum of rows. It consists
    of a column bitset and a row bitset, of `word_count` words each, and a parity. The highest
    column of `echelon[c]` is c, and bit c of a row bitset represents the row `pivot_rows[c]`.
    """
    max_columns, set_count, entry_count, work_done = 64 * word_count, 0, 0, 0
    sizes, rows = np.empty(1, np.int64), np.empty(1, np.int64)
    echelon = np.empty((max_columns + 1, 2 * word_count + 1), np.int64)
    pivot_rows = np.empty(max_columns, np.int64)
    row_bits, member_rows = echelon[max_columns], np.empty(max_columns + 1, np.int64)
    row_visit_marks, is_used = np.full(len(weights), -1), np.zeros(len(weights), np.bool_)
    column_visit_marks = np.full(len(column_starts), -1)
    local_index = np.empty(len(column_starts), np.int64)
    heap = np.empty((1, len(weights) + 2), np.int64)
    for seed in seeds:
        if is_used[seed] or work_done > max_work:
            continue
        pivot_rows[:], row_visit_marks[seed] = -1, seed
        heap_size, column_count = push_heap(heap, 0, 0, seed), 0
        for _ in range(max_rows):
            if not heap_size:
                break
            distance, row = heap[0, 0] >> _ROW_BITS, heap[0, 0] & (2**_ROW_BITS - 1)
            heap_size = pop_heap(heap, 0, heap_size)
            row_columns = columns[starts[row] : starts[row + 1]]
            if (
                column_count + np.count_nonzero(column_visit_marks[row_columns] != seed)
                > max_columns
            ):
                continue
            row_bits[:] = 0
            row_bits[-1] = is_odd[row]
            for column in row_columns:
                if column_visit_marks[column] != seed:
                    column_visit_marks[column] = seed
                    local_index[column] = column_count
                    column_count += 1
                    for adjacent_row in column_rows[
                        column_starts[column] : column_starts[column + 1]
                    ]:
                        if row_visit_marks[adjacent_row] != seed:
                            row_visit_marks[adjacent_row] = seed
                            heap_item = (
                                distance + lengths[adjacent_row]
                            ) << _ROW_BITS | adjacent_row
                            heap_size = push_heap(heap, 0, heap_size, heap_item)
                    work_done += 4 * (column_starts[column + 1] - column_starts[column])
                row_bits[local_index[column] >> 6] ^= 1 << (local_index[column] & 63)
            pivot_column, addition_count = _eliminate_row(echelon, pivot_rows, row_bits, word_count)
            work_done += 20 + 4 * addition_count
            if pivot_column >= 0:
                row_bits[word_count + (pivot_column >> 6)] |= 1 << (pivot_column & 63)
                echelon[pivot_column], pivot_rows[pivot_column] = row_bits, row
            elif row_bits[-1]:
                member_rows[0], member_count, weight = row, 1, weights[row]
                for bit in range(column_count):
                    if row_bits[word_count + (bit >> 6)] >> (bit & 63) & 1:
                        member_rows[member_count], member_count = pivot_rows[bit], member_count + 1
                        weight += weights[pivot_rows[bit]]
                work_done += column_count
                if weight < max_weight:
                    sizes = ensure_capacity(sizes, set_count + 1)
                    rows = ensure_capacity(rows, entry_count + member_count)
                    sizes[set_count] = 0
                    for member_row in member_rows[:member_count]:
                        is_used[member_row] = True
                        if source_rows[member_row] >= 0:
                            rows[entry_count], entry_count = (
                                source_rows[member_row],
                                entry_count + 1,
                            )
                            sizes[set_count] += 1
                    set_count += 1
                    break
    return sizes[:set_count], rows[:entry_count], work_done


@compiled
def _eliminate_row(
    echelon: Integers, pivot_rows: Integers, row_bits: Integers, word_count: int
) -> tuple[int, int]:
    """Add rows of `echelon` to `row_bits` while `pivot_rows` has a pivot for its highest column.

    The first `word_count` words of `row_bits` are the column bitset. Return the highest remaining
    column or −1, and the number of row additions.
    """
    addition_count = 0
    for word in range(word_count - 1, -1, -1):
        while row_bits[word]:
            pivot_column, remaining_bits = 64 * word, np.uint64(row_bits[word])
            for shift in (32, 16, 8, 4, 2, 1):
                if remaining_bits >> np.uint64(shift):
                    pivot_column += shift
                    remaining_bits = remaining_bits >> np.uint64(shift)
            if pivot_rows[pivot_column] < 0:
                return pivot_column, addition_count
            for index in range(len(row_bits)):
                row_bits[index] ^= echelon[pivot_column, index]
            addition_count += 1
    return -1, addition_count


@compiled
def _select_violated_sets(
    starts: Integers,
    pairs: Integers,
    coefficients: Integers,
    rhs: Vector,
    pair_values: Vector,
    sizes: Integers,
    rows: Integers,
    min_violation: float,
    max_coefficient: int,
) -> tuple[Integers, Integers, Integers, Integers]:
    """Return the arrays of ParentSets for the sets (`sizes`, `rows`) with a new, violated cut.

    `pair_values` must violate the cut by more than `min_violation`, and no coefficient may exceed
    `max_coefficient`. The rows are the CSR arrays `starts`, `pairs` and `coefficients`, with the
    right-hand sides `rhs`.
    """
    new_sizes, new_rows = np.empty_like(sizes), np.empty_like(rows)
    rounded_up_sizes, rounded_up_pairs = np.empty_like(sizes), np.empty(1, np.int64)
    coefficient_sums, seen_hashes = np.zeros(len(pair_values), np.int64), {0}
    set_count, entry_count, rounded_up_count, set_end = 0, 0, 0, 0
    for size in sizes:
        parent_rows, set_end = rows[set_end : set_end + size], set_end + size
        rhs_sum, activity, largest_coefficient, row_hash, variable_count = 0, 0.0, 0, 0, 0
        for row in parent_rows:
            rhs_sum += int(rhs[row])
            for term in range(starts[row], starts[row + 1]):
                coefficient_sums[pairs[term]] += coefficients[term]
        for row in parent_rows:
            rounded_up_pairs = ensure_capacity(
                rounded_up_pairs, rounded_up_count + variable_count + starts[row + 1] - starts[row]
            )
            for pair in pairs[starts[row] : starts[row + 1]]:
                coefficient_sum, coefficient_sums[pair] = coefficient_sums[pair], 0
                if coefficient_sum & 1 and pair_values[pair] > 0.5:
                    rounded_up_pairs[rounded_up_count + variable_count] = pair
                    coefficient_sum, rhs_sum, variable_count = (
                        coefficient_sum + 1,
                        rhs_sum + 1,
                        variable_count + 1,
                    )
                activity += (coefficient_sum >> 1) * pair_values[pair]
                largest_coefficient = max(largest_coefficient, abs(coefficient_sum >> 1))
                row_hash += (
                    (coefficient_sum >> 1) * (pair * 0x2545F4914F6CDD1D ^ pair >> 7) * (pair + 1)
                )
        if (
            activity - (rhs_sum >> 1) > min_violation
            and largest_coefficient <= max_coefficient
            and row_hash not in seen_hashes
        ):
            seen_hashes.add(row_hash)
            new_sizes[set_count], rounded_up_sizes[set_count] = size, variable_count
            new_rows[entry_count : entry_count + size] = parent_rows
            set_count += 1
            entry_count += size
            rounded_up_count += variable_count
    return (
        new_sizes[:set_count],
        new_rows[:entry_count],
        rounded_up_sizes[:set_count],
        rounded_up_pairs[:rounded_up_count],
    )
