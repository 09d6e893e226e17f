"""Validation of cuts, and their expansion into terms: one coefficient for each pair of nodes.

A *hypermetric cut* is bᵀKb >= Σb for an integer vector b. Every clustering satisfies it, because
the sum x of b over each cluster has x² >= x. As K has a unit diagonal, it is equivalent to

    −Σ_{u<v} b[u] b[v] K[u, v] <= Σ (b² − b)/2.

A *cycle cut* states that if no step of a walk leaves a cluster, its endpoints are joined:

    K[v₁, v₂] + ... + K[vₖ₋₁, vₖ] − K[v₁, vₖ] <= k − 2.

With two clusters, a closed walk changes its cluster an even number of times. So any even number of
steps may be *complemented*: their term is 1 − K. The array `turns` marks those steps.

A *half cut* is derived from other cuts; `model.cuts.HalfCuts` has the validity proof. A
user-defined inequality is proved valid here, by dynamic programming.

Deza and Laurent (1997), "Geometry of cuts and metrics", chapter 28. Barahona and Mahjoub (1986),
"On the cut polytope". Chopra and Rao (1993), "The partition problem".
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from relaxbench.checker.integers import (
    compute_exact_dot,
    require_distinct_nodes,
    require_integers,
    require_node_indices,
    require_nonnegative_multipliers,
    require_small_magnitude,
)
from relaxbench.errors import CertificateError
from relaxbench.model.arrays import Integers, concatenate_ranges, factorize_keys
from relaxbench.model.cut_families import Inequality
from relaxbench.model.cuts import (
    MAX_HALF_CUT_RANK,
    Cycles,
    HalfCuts,
    Hypermetrics,
    Placements,
    compute_min_square_sum,
)
from relaxbench.model.exact import compute_exact_sum

# The limit on the terms of the cuts of one part or leaf, which are all expanded at once.
MAX_CUT_TERMS = 20_000_000
# The limit on the terms of the parent stars, and on those of all parents with repeats.
MAX_PARENT_TERMS = 2**25
# With parent coefficients and right-hand sides up to this magnitude, no sum of them overflows.
MAX_PARENT_COEFFICIENT = 2**30


class HypermetricTerms:
    """Validated hypermetric `cuts` on `n` nodes, with at most `max_terms` terms.

    The terms are expanded on demand, because there can be very many. An *entry* is one node of one
    cut, and has a term with each later entry of that cut: `successor_counts` has their number.
    `term_count` is the total, and `weighted_rhs` is Σ multiplier·(right-hand side).
    """

    def __init__(self, cuts: Hypermetrics, n: int, max_terms: float = math.inf) -> None:
        require_integers(*cuts)
        sizes, nodes, coefficients, multipliers = (array.astype(np.int64) for array in cuts)
        _require_cut_sizes("a cut", sizes, multipliers, 1, n)
        _require_entry_count("the cuts", sizes, nodes=nodes, coefficients=coefficients)
        self.term_count = compute_exact_sum(sizes * (sizes - 1) // 2)
        _require_term_count("the cuts", self.term_count, max_terms)
        require_node_indices("a cut", nodes, n)
        cut_indices = np.repeat(np.arange(len(sizes)), sizes)
        if (is_unordered := np.diff(cut_indices * n + nodes) <= 0).any():
            raise CertificateError(
                f"cut {cut_indices[is_unordered.argmax()]} must list distinct nodes "
                "in ascending order"
            )
        require_nonnegative_multipliers("a cut", multipliers)
        # Σ y bbᵀ is PSD, so none of its entries exceeds its maximum diagonal entry.
        diagonal = np.bincount(nodes, multipliers[cut_indices] * coefficients.astype(float) ** 2, n)
        require_small_magnitude("the cut multipliers", diagonal.max())
        self.nodes = nodes
        self.successor_counts = sizes.cumsum()[cut_indices] - np.arange(len(nodes)) - 1
        self._coefficients, self._cut_indices, self._multipliers = (
            coefficients,
            cut_indices,
            multipliers,
        )
        self._weighted_coefficients = multipliers[cut_indices] * coefficients
        self.weighted_rhs = compute_exact_sum(self._weighted_coefficients * (coefficients - 1)) // 2

    def compute_rhs_by_cut(self) -> Integers:
        """Return each cut's right-hand side times its multiplier."""
        doubled_rhs = np.zeros(len(self._multipliers), np.int64)
        np.add.at(
            doubled_rhs, self._cut_indices, self._weighted_coefficients * (self._coefficients - 1)
        )
        return doubled_rhs // 2

    def compute_rhs_reduction(self, max_clusters: int) -> int:
        """Return the decrease of `weighted_rhs` if there are at most `max_clusters` clusters.

        The sums of a cut's coefficients over the clusters have a fixed total, so the sum of their
        squares is minimal if they are as equal as possible.
        """
        coefficient_sums = np.zeros(len(self._multipliers), np.int64)
        np.add.at(coefficient_sums, self._cut_indices, self._coefficients)
        unique_sums, inverse_indices = np.unique(coefficient_sums, return_inverse=True)
        reductions = np.array(
            [
                (compute_min_square_sum(coefficient_sum, max_clusters) - coefficient_sum) // 2
                for coefficient_sum in unique_sums.tolist()
            ],
            object,
        )
        return (
            int(reductions[inverse_indices] @ self._multipliers.astype(object))
            if len(inverse_indices)
            else 0
        )

    def compute_diagonal(self, n: int) -> Integers:
        """Return Σ multiplier·(coefficient² − coefficient) over the cuts, for each of `n` nodes."""
        diagonal = np.zeros(n, np.int64)
        np.add.at(diagonal, self.nodes, self._weighted_coefficients * (self._coefficients - 1))
        return diagonal

    def expand_entries(self, entries: Integers) -> tuple[Integers, Integers, Integers]:
        """Return the first nodes, second nodes and values of the terms of `entries`.

        A value is the cut's multiplier times both nodes' coefficients. A pair can occur repeatedly.
        """
        term_counts = self.successor_counts[entries]
        successors = concatenate_ranges(entries + 1, term_counts)
        values = (
            np.repeat(self._weighted_coefficients[entries], term_counts)
            * self._coefficients[successors]
        )
        return np.repeat(self.nodes[entries], term_counts), self.nodes[successors], values

    def add_to_matrix(self, matrix: Integers) -> None:
        """Add each term's value to both triangles of the C-contiguous square `matrix`."""
        n = len(matrix)
        first_nodes, second_nodes, values = self.expand_entries(np.arange(len(self.nodes)))
        for flat_indices in (first_nodes * n + second_nodes, second_nodes * n + first_nodes):
            np.add.at(matrix.reshape(-1, copy=False), flat_indices, values)


class CycleTerms:
    """Validated `cycles` on `n` nodes, with one term for each step and for each closing pair.

    A term is on the pair `first` < `second`, and its value is its coefficient times its cut's
    multiplier. `rhs` has the right-hand sides, and `weighted_rhs` is Σ multiplier·rhs.
    """

    def __init__(self, cycles: Cycles, n: int, max_clusters: int | None) -> None:
        require_integers(*cycles)
        sizes, nodes, turns, multipliers = cycles
        sizes, multipliers = sizes.astype(np.int64), multipliers.astype(np.int64)
        _require_cut_sizes("a cycle", sizes, multipliers, 3, nodes.size)
        _require_entry_count("the cycles", sizes, nodes=nodes, turns=turns)
        require_node_indices("a cycle", nodes, n)
        require_nonnegative_multipliers("a cycle", multipliers)
        self.values = np.repeat(multipliers, sizes)
        require_small_magnitude("the cycle multipliers", np.bincount(nodes, self.values, n).max())
        last_indices = sizes.cumsum() - 1
        successors = np.roll(nodes, -1)
        successors[last_indices] = nodes[last_indices + 1 - sizes]
        if (is_loop := nodes == successors).any():
            raise CertificateError(
                f"a cycle has a self-loop from node {nodes[is_loop][0]} to itself"
            )
        complement_counts = _count_complemented_steps(turns, last_indices, max_clusters)
        self.values[last_indices] *= -1
        self.values[turns == 1] *= -1
        self.first, self.second = np.minimum(nodes, successors), np.maximum(nodes, successors)
        self.rhs = sizes - 2 - complement_counts
        self.weighted_rhs = compute_exact_dot(multipliers, self.rhs)


def _count_complemented_steps(
    turns: Integers, last_indices: Integers, max_clusters: int | None
) -> Integers:
    """Return each cycle's count of ones in `turns`; raise CertificateError if a cut is invalid.

    `last_indices` has the index of each cycle's closing step.
    """
    is_invalid = (turns < 0) | (turns > 1)
    is_invalid[last_indices] |= turns[last_indices] != 0
    if is_invalid.any():
        raise CertificateError(
            f"turns[{is_invalid.argmax()}] is {turns[is_invalid][0]}; "
            "expected 0 or 1, and 0 for a closing step"
        )
    turn_counts = np.diff(turns.cumsum(dtype=np.int64)[last_indices], prepend=0)
    if (is_odd := turn_counts % 2 == 1).any():
        raise CertificateError(
            f"a cycle has {turn_counts[is_odd][0]} turns; the count must be even"
        )
    if turn_counts.any() and max_clusters != 2:
        raise CertificateError(f"a cycle with turns needs max_clusters=2, not {max_clusters}")
    return turn_counts


class Inequalities(NamedTuple):
    """Inequalities Σ a·K <= h, as concatenated sparse rows.

    `sizes` has each row's term count, and `rhs` its h. A term has a coefficient a, and the key
    u·n + v of its pair u < v.
    """

    sizes: Integers
    keys: Integers
    coefficients: Integers
    rhs: Integers

    def select_rows(self, indices: Integers) -> Inequalities:
        """Return the rows at `indices`."""
        sizes = self.sizes[indices]
        term_indices = concatenate_ranges((self.sizes.cumsum() - self.sizes)[indices], sizes)
        return Inequalities(
            sizes, self.keys[term_indices], self.coefficients[term_indices], self.rhs[indices]
        )

    def concatenate_rows(self, *other_rows: Inequalities) -> Inequalities:
        """Return the concatenation of these rows and `other_rows`."""
        return Inequalities(*map(np.concatenate, zip(self, *other_rows, strict=True)))


NO_INEQUALITIES = Inequalities(*np.empty((4, 0), np.int64))


class HalfCutTerms:
    """Validated half `cuts` on `n` nodes, with the attributes of `CycleTerms` except `rhs`."""

    def __init__(self, cuts: HalfCuts, n: int, max_clusters: int | None) -> None:
        require_integers(cuts.multipliers)
        rows = expand_half_cuts(cuts, n, max_clusters)
        multipliers = cuts.multipliers.astype(np.int64)
        require_nonnegative_multipliers("a half cut", multipliers)
        term_multipliers = np.repeat(multipliers, rows.sizes)
        self.first, self.second = np.divmod(rows.keys, n)
        magnitudes = term_multipliers * np.abs(rows.coefficients).astype(float)
        require_small_magnitude(
            "the half cut multipliers",
            max(np.bincount(self.first, magnitudes, n).max(), int(multipliers.max(initial=0))),
        )
        self.values = term_multipliers * rows.coefficients
        self.weighted_rhs = compute_exact_dot(multipliers, rows.rhs)


def expand_half_cuts(cuts: HalfCuts, n: int, max_clusters: int | None) -> Inequalities:
    """Return the rows of the half `cuts` on `n` nodes, derived from their parents rank by rank.

    `max_clusters` is the instance's cluster limit, which parent cycles with turns need.
    """
    _validate_half_cuts(cuts)
    if not any(map(len, cuts.to_arrays())):
        return NO_INEQUALITIES
    rows = expand_stars(cuts.stars, n).concatenate_rows(expand_cycles(cuts.cycles, n, max_clusters))
    if (ranks := cuts.compute_ranks()).max(initial=0) > MAX_HALF_CUT_RANK:
        raise CertificateError(
            f"half cut {ranks.argmax()} has a cyclic dependency on its parents, "
            f"or a rank above the limit {MAX_HALF_CUT_RANK}"
        )
    offset, term_count = cuts.base_cut_count, 0
    row_indices = np.arange(offset + len(ranks))  # for each cut, its index in `rows`
    for rank in range(1, ranks.max(initial=0) + 1):
        children = np.flatnonzero(ranks == rank)
        parents = row_indices[cuts.get_parents(children)]
        term_count += int(rows.sizes[parents].sum())
        _require_term_count("the parents of the half cuts", term_count, MAX_PARENT_TERMS)
        row_indices[offset + children] = len(rows.sizes) + np.arange(len(children))
        rows = rows.concatenate_rows(
            derive_half_cuts(rows.select_rows(parents), cuts.sizes[children])
        )
    return rows.select_rows(row_indices[offset:])


def derive_half_cuts(parents: Inequalities, parent_counts: Integers) -> Inequalities:
    """Return the sums of consecutive groups of `parents`, halved and rounded down.

    `parent_counts` has the size of each group.
    """
    magnitude = max(np.abs(values).max(initial=0) for values in (parents.coefficients, parents.rhs))
    if magnitude > MAX_PARENT_COEFFICIENT:
        raise CertificateError(
            f"a half cut's parent has a coefficient or right-hand side of magnitude {magnitude}, "
            "which is too large; the limit is 2**30"
        )
    children = np.repeat(np.arange(len(parent_counts)), parent_counts)
    keys, key_indices = factorize_keys(parents.keys)
    # The terms of one child on one pair are merged.
    merged_keys, merged_indices = factorize_keys(
        np.repeat(children, parents.sizes) * len(keys) + key_indices
    )
    coefficient_sums, rhs = (
        np.zeros(len(merged_keys), np.int64),
        np.zeros(len(parent_counts), np.int64),
    )
    np.add.at(coefficient_sums, merged_indices, parents.coefficients)
    np.add.at(rhs, children, parents.rhs)
    is_nonzero = coefficient_sums // 2 != 0
    children, key_indices = np.divmod(merged_keys[is_nonzero], len(keys))
    sizes = np.bincount(children, minlength=len(parent_counts))
    return Inequalities(sizes, keys[key_indices], coefficient_sums[is_nonzero] // 2, rhs // 2)


def expand_stars(stars: Hypermetrics, n: int) -> Inequalities:
    """Return the rows of `stars` on `n` nodes, ignoring their multipliers."""
    unweighted_stars = stars._replace(multipliers=np.ones_like(stars.sizes))
    terms = HypermetricTerms(unweighted_stars, n, MAX_PARENT_TERMS)
    first_nodes, second_nodes, products = terms.expand_entries(np.arange(len(stars.nodes)))
    sizes = stars.sizes.astype(np.int64)
    keys = first_nodes * n + second_nodes
    return Inequalities(sizes * (sizes - 1) // 2, keys, -products, terms.compute_rhs_by_cut())


def expand_cycles(cycles: Cycles, n: int, max_clusters: int | None) -> Inequalities:
    """Return the rows of `cycles` on `n` nodes under `max_clusters`, ignoring their multipliers."""
    terms = CycleTerms(cycles._replace(multipliers=np.ones_like(cycles.sizes)), n, max_clusters)
    keys = terms.first.astype(np.int64) * n + terms.second
    return Inequalities(cycles.sizes.astype(np.int64), keys, terms.values, terms.rhs)


def _validate_half_cuts(cuts: HalfCuts) -> None:
    """Raise CertificateError unless the arrays of `cuts` are 1-D, and list valid parents."""
    *arrays, _ = cuts.to_arrays()  # a solver's multipliers are floats, and are not read here
    require_integers(*arrays)
    for array in arrays:
        if array.ndim != 1:
            raise CertificateError(f"an array of half cuts must be 1-D, not of shape {array.shape}")
    sizes, parents = cuts.sizes, cuts.parents
    _require_cut_sizes("a half cut", sizes, cuts.multipliers, 1, len(parents))
    _require_entry_count("the half cuts", sizes, parents=parents)
    cut_count = cuts.base_cut_count + len(sizes)
    if (is_invalid := (parents < 0) | (parents >= cut_count)).any():
        raise CertificateError(
            f"a half cut has the parent index {parents[is_invalid][0]}, outside [0, {cut_count})"
        )


@lru_cache(maxsize=1024)
def find_violating_clustering(inequality: Inequality) -> list[list[int]] | None:
    """Return the clusters that maximise the left side of `inequality`, or None if it is valid.

    Node sets are bit masks. The optimal clustering of a set is one cluster that contains its lowest
    node, plus the optimal clustering of the remaining nodes.
    """
    coefficients, node_count = inequality.coefficients, inequality.size
    members = [
        [node for node in range(node_count) if mask >> node & 1] for mask in range(1 << node_count)
    ]
    cluster_values = [
        sum(coefficients[u][v] for u, v in combinations(nodes, 2)) for nodes in members
    ]
    optimum_by_mask: list[tuple[int, tuple[int, ...]]] = [(0, ())]
    for mask in range(1, 1 << node_count):
        clusters = [mask & -mask]
        for node in members[mask][1:]:
            clusters += [cluster | 1 << node for cluster in clusters]
        value, cluster = max(
            (cluster_values[cluster_mask] + optimum_by_mask[mask ^ cluster_mask][0], cluster_mask)
            for cluster_mask in clusters
        )
        optimum_by_mask.append((value, (cluster, *optimum_by_mask[mask ^ cluster][1])))
    max_value, optimal_clusters = optimum_by_mask[-1]
    if max_value <= inequality.limit:
        return None
    return [members[cluster] for cluster in optimal_clusters]


def subtract_placements(matrix: Integers, groups: Sequence[Placements], max_terms: int) -> int:
    """Subtract Σ y·a from `matrix` for the cuts a·K <= h in `groups`, and return Σ y·h.

    y is a cut's multiplier. `matrix` is C-contiguous, and both of its triangles are updated. Raise
    CertificateError if the cuts have more than `max_terms` terms.
    """
    if not groups:
        return 0
    n, weighted_rhs, term_count = len(matrix), 0, 0
    total_magnitudes = np.zeros(n * n)  # Σ y·|a| in floats, which detects an integer overflow
    for group in groups:
        _validate_placements(group, n)
        cut_count, node_count = group.nodes.shape
        term_count += cut_count * node_count * (node_count - 1) // 2
        _require_term_count("the user-defined cuts", term_count, max_terms)
        first_columns, second_columns, coefficients = group.inequality.get_terms()
        nodes, multipliers = group.nodes.astype(np.int64), group.multipliers.astype(np.int64)
        first_nodes, second_nodes = nodes[:, first_columns], nodes[:, second_columns]
        values = np.outer(multipliers, coefficients).ravel()
        magnitudes = np.outer(multipliers.astype(float), np.abs(coefficients)).ravel()
        for flat_indices in (
            (first_nodes * n + second_nodes).ravel(),
            (second_nodes * n + first_nodes).ravel(),
        ):
            np.add.at(total_magnitudes, flat_indices, magnitudes)
            np.subtract.at(matrix.reshape(-1, copy=False), flat_indices, values)
        weighted_rhs += group.inequality.limit * compute_exact_sum(multipliers)
    require_small_magnitude("the cut multipliers", total_magnitudes.max())
    return weighted_rhs


def require_cut_group(nodes: Integers, multipliers: Integers) -> None:
    """Raise CertificateError unless `nodes` has at least one row, and one row per multiplier."""
    if nodes.ndim != 2 or multipliers.shape != nodes.shape[:1] or not len(nodes):
        raise CertificateError(
            "a group of cuts needs at least one row of nodes, and one multiplier per row; nodes "
            f"has shape {nodes.shape}, and multipliers has shape {multipliers.shape}"
        )


def _validate_placements(group: Placements, n: int) -> None:
    """Raise CertificateError unless `group` has valid cuts on `n` nodes."""
    family, inequality, nodes, multipliers = group
    require_integers(nodes, multipliers)
    require_cut_group(nodes, multipliers)
    if inequality.size != nodes.shape[1]:
        raise CertificateError(
            f"a {family!r} inequality on {inequality.size} nodes does not match "
            f"rows of {nodes.shape[1]} nodes"
        )
    if (clusters := find_violating_clustering(inequality)) is not None:
        raise CertificateError(
            f"a {family!r} inequality is not valid: the clustering {clusters} violates it"
        )
    require_distinct_nodes("a cut", nodes, n)
    require_nonnegative_multipliers("a cut", multipliers)


def _require_cut_sizes(
    cut_name: str, sizes: Integers, multipliers: Integers, min_size: int, max_size: int
) -> None:
    """Raise CertificateError unless all `sizes` are in [`min_size`, `max_size`].

    `sizes` and `multipliers` must be 1-D and of equal length. `cut_name` is used in the message.
    """
    if sizes.ndim != 1 or sizes.shape != multipliers.shape:
        raise CertificateError(
            f"{cut_name} needs one size and one multiplier; sizes has shape {sizes.shape}, "
            f"and multipliers has shape {multipliers.shape}"
        )
    if (is_invalid := (sizes < min_size) | (sizes > max_size)).any():
        raise CertificateError(
            f"{cut_name} has the size {sizes[is_invalid][0]}, outside [{min_size}, {max_size}]"
        )


def _require_entry_count(cut_name: str, sizes: Integers, **arrays: Integers) -> None:
    """Raise CertificateError unless each of `arrays` is 1-D with Σ`sizes` entries."""
    entry_count = int(sizes.sum())
    for name, array in arrays.items():
        if array.shape != (entry_count,):
            raise CertificateError(
                f"the sizes of {cut_name} sum to {entry_count}, but {name} has shape {array.shape}"
            )


def _require_term_count(cut_name: str, term_count: int, max_terms: float) -> None:
    """Raise CertificateError if `cut_name`'s `term_count` exceeds `max_terms`."""
    if term_count > max_terms:
        raise CertificateError(f"{cut_name} have {term_count:,} terms; the limit is {max_terms:,}")
