"""Cut separation for stars: Σ_t x[s, t] − Σ_{t < t'} x[t, t'] <= 1 for a centre s and leaves t.

Separation partitions each centre's neighbours greedily into stars. These must have disjoint leaves:
otherwise they all select the same highest-valued leaves, and overlap on the same edges.

The proximal method starts from a packing of stars with disjoint pairs. A star with k mutually
repelling leaves costs at least k − 1 times its minimum weight. So a few very large stars cover the
edges of a hub almost without loss. Separation finds those late, because large stars that are found
independently overload their common pairs.

Grötschel and Wakabayashi (1990), "Facets of the clique partitioning polytope".
"""

import numpy as np
from numpy.typing import NDArray

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers, Vector, argsort_stable, concatenate_ranges
from relaxbench.model.cuts import Hypermetrics
from relaxbench.model.graph import Adjacency, Graph
from relaxbench.solvers.proximal.tuning import TUNING

# The number of consecutive candidates for a star's leaves. It makes the work linear in the degree.
_CANDIDATE_WINDOW = 1000
# A node above this degree is a leaf only of a centre with at least its degree.
_HUB_DEGREE = 3000


def separate_stars(
    support: Adjacency,
    pair_values: Vector,
    centres: Integers,
    min_violation: float,
    max_leaves: int,
    max_work: float,
    rng: np.random.Generator,
) -> tuple[Hypermetrics, int]:
    """Return stars violated by more than `min_violation`, and the number of processed centres.

    `support` contains the pairs with positive `pair_values`. A star has at most `max_leaves`
    leaves, whose order `rng` perturbs. The `centres` are processed in order until `max_work` arcs
    have been scanned.
    """
    arcs = (
        support.starts,
        support.neighbours.view(np.uint32),
        pair_values.astype(np.float32)[support.edges],
    )
    min_gain = (
        TUNING.initial_min_gain
        if min_violation >= TUNING.star_schedule.initial_violation
        else TUNING.final_min_gain
    )
    parameters = (min_violation, max_leaves, min_gain, TUNING.order_noise)
    *star_arrays, processed_count = _search_stars(*arcs, centres, *parameters, int(max_work), rng)
    return build_stars(*star_arrays), processed_count


def build_stars(sizes: Integers, nodes: Integers, star_centres: Integers) -> Hypermetrics:
    """Return stars with zero multipliers, from `sizes`, unsorted `nodes` and `star_centres`."""
    star_indices = np.repeat(np.arange(len(sizes)), sizes)
    nodes = (np.sort(star_indices << 32 | nodes) & 0xFFFFFFFF).astype(np.int32)
    coefficients = np.where(nodes == star_centres[star_indices], -1, 1).astype(np.int8)
    return Hypermetrics(sizes, nodes, coefficients, np.zeros(len(sizes)))


def sort_stars_by_centre(stars: Hypermetrics) -> Hypermetrics:
    """Return `stars` sorted by centre and then by size, which makes a sweep faster."""
    centres = stars.nodes[stars.coefficients < 0].astype(np.int64)
    order = argsort_stable(centres * (stars.sizes.max(initial=0) + 1) + stars.sizes)
    entry_order = concatenate_ranges(
        (stars.sizes.cumsum() - stars.sizes)[order], stars.sizes[order]
    )
    entry_arrays = stars.nodes[entry_order], stars.coefficients[entry_order]
    return Hypermetrics(stars.sizes[order], *entry_arrays, stars.multipliers[order])


@compiled
def _search_stars(
    starts: Integers,
    neighbours: Integers,
    arc_values: Vector,
    centres: Integers,
    min_violation: float,
    max_leaves: int,
    min_gain: float,
    order_noise: float,
    max_work: int,
    rng: np.random.Generator,
) -> tuple[Integers, Integers, Integers, int]:
    """Return the violated stars' sizes, nodes and centres, and the number of processed `centres`.

    `starts`, `neighbours` and `arc_values` are the support graph in CSR format. A star has at most
    `max_leaves` leaves, and a violation above `min_violation`. A leaf must add the fraction
    `min_gain` of its value. `rng` perturbs each leaf's sort key by a relative amount of up to
    `order_noise`. The search stops after scanning `max_work` arcs.
    """
    n, star_count, entry_count, work_done, processed_count = len(starts) - 1, 0, 0, 0, 0
    # A centre's stars have disjoint leaves, and each star has at least two leaves.
    sizes, star_centres = (
        np.empty(len(arc_values) // 2 + 1, np.int32),
        np.empty(len(arc_values) // 2 + 1, np.int32),
    )
    nodes = np.empty(2 * len(arc_values) + 1, np.int32)
    overlap = np.zeros(n, np.float32)  # for each node, the sum of its arc values to the leaves
    is_available = np.zeros(n, np.bool_)
    while processed_count < len(centres) and work_done <= max_work:
        centre = centres[processed_count]
        processed_count += 1
        neighbour_values = arc_values[starts[centre] : starts[centre + 1]]
        degree = starts[centre + 1] - starts[centre]
        work_done += degree
        if neighbour_values.sum() <= 1 + min_violation:
            continue
        order = np.argsort(-neighbour_values * (1 + order_noise * rng.random(degree)))
        neighbour_values, candidates = neighbour_values[order], neighbours[starts[centre] + order]
        for i in range(degree):
            candidate_degree = starts[candidates[i] + 1] - starts[candidates[i]]
            is_available[i] = candidate_degree <= max(_HUB_DEGREE, degree)
        for window_start in range(degree):
            if not is_available[window_start]:
                continue
            window_end, leaf_count, violation = (
                min(window_start + _CANDIDATE_WINDOW, degree),
                0,
                -1.0,
            )
            for i in range(window_start, window_end):
                overlap[candidates[i]] = 0
            for i in range(window_start, window_end):
                gain = neighbour_values[i] - overlap[candidates[i]]
                # A leaf that makes the star violated is accepted at any relative gain.
                is_threshold_crossed = violation <= min_violation < violation + gain
                has_sufficient_gain = (gain > min_gain * neighbour_values[i]) | is_threshold_crossed
                if is_available[i] & (leaf_count < max_leaves) & has_sufficient_gain:
                    nodes[entry_count + leaf_count], leaf_count, violation = (
                        i,
                        leaf_count + 1,
                        violation + gain,
                    )
                    first_arc, end_arc = starts[candidates[i]], starts[candidates[i] + 1]
                    for arc in range(np.uint64(first_arc), np.uint64(end_arc)):
                        overlap[neighbours[arc]] += arc_values[arc]
                    work_done += end_arc - first_arc
            work_done += window_end - window_start
            is_violated = violation > min_violation and leaf_count > 1
            for entry in range(
                entry_count, entry_count + leaf_count if is_violated or leaf_count > 2 else 0
            ):
                is_available[nodes[entry]], nodes[entry] = False, candidates[nodes[entry]]
            if is_violated:
                nodes[entry_count + leaf_count] = star_centres[star_count] = centre
                sizes[star_count] = leaf_count + 1
                star_count += 1
                entry_count += leaf_count + 1
    return (
        sizes[:star_count].copy(),
        nodes[:entry_count].copy(),
        star_centres[:star_count].copy(),
        processed_count,
    )


def pack_stars(graph: Graph) -> Hypermetrics:
    """Return stars that cover the edges of `graph` greedily, from the nodes of highest degree.

    Each multiplier is the repulsion of an unlisted pair, so edges of lower weight are not used.
    """
    centres = np.argsort(-np.diff(graph.adjacency.starts), kind="stable")
    leaf_count_range = (TUNING.min_packed_leaves, TUNING.max_packed_leaves)
    stars = build_stars(
        *_build_greedy_packing(
            *graph.adjacency, graph.weights >= -graph.background, centres, *leaf_count_range
        )
    )
    return stars._replace(multipliers=np.full(len(stars.sizes), -graph.background))


@compiled
def _build_greedy_packing(
    starts: Integers,
    neighbours: Integers,
    edges: Integers,
    is_available: NDArray[np.bool_],
    centres: Integers,
    min_leaves: int,
    max_leaves: int,
) -> tuple[Integers, Integers, Integers]:
    """Return the sizes, nodes and centres of stars, and clear `is_available` on their edges.

    `starts`, `neighbours` and `edges` are the graph in CSR format. Stars of `min_leaves` to
    `max_leaves` leaves are built at each of `centres`. A leaf excludes its neighbours, and the
    other nodes of its previous stars, from the current star. Leaves are selected by ascending
    degree, which minimises the number of excluded nodes.
    """
    n, star_count, entry_count = len(starts) - 1, 0, 0
    sizes, star_centres = (
        np.empty(len(is_available), np.int32),
        np.empty(len(is_available), np.int32),
    )
    nodes, entry_stars = (
        np.empty(2 * len(is_available), np.int32),
        np.empty(2 * len(is_available), np.int32),
    )
    star_offsets = np.zeros(len(is_available) + 1, np.int64)
    # The entries of each leaf form a linked list.
    last_entries, previous_entries = (
        np.full(n, -1, np.int32),
        np.empty(2 * len(is_available), np.int32),
    )
    exclusion_marks, attempt_index, leaf_arcs = np.full(n, -1), 0, np.empty(max_leaves, np.int64)
    for centre in centres:
        candidates = neighbours[starts[centre] : starts[centre + 1]]
        sorted_arcs = starts[centre] + np.argsort(starts[candidates + 1] - starts[candidates])
        while True:
            leaf_count, attempt_index = 0, attempt_index + 1
            for arc in sorted_arcs:
                leaf = neighbours[arc]
                if (
                    exclusion_marks[leaf] == attempt_index
                    or leaf_count == max_leaves
                    or not is_available[edges[arc]]
                ):
                    continue
                leaf_arcs[leaf_count], leaf_count = arc, leaf_count + 1
                for excluded_node in neighbours[starts[leaf] : starts[leaf + 1]]:
                    exclusion_marks[excluded_node] = attempt_index
                entry = last_entries[leaf]
                while entry >= 0:
                    for excluded_node in nodes[
                        star_offsets[entry_stars[entry]] : star_offsets[entry_stars[entry] + 1]
                    ]:
                        exclusion_marks[excluded_node] = attempt_index
                    entry = previous_entries[entry]
            if leaf_count < min_leaves:
                break
            for arc in leaf_arcs[:leaf_count]:
                leaf, is_available[edges[arc]] = neighbours[arc], False
                nodes[entry_count], entry_stars[entry_count] = leaf, star_count
                previous_entries[entry_count] = last_entries[leaf]
                last_entries[leaf] = entry_count
                entry_count += 1
            nodes[entry_count] = star_centres[star_count] = centre
            sizes[star_count], star_count, entry_count = (
                leaf_count + 1,
                star_count + 1,
                entry_count + 1,
            )
            star_offsets[star_count] = entry_count
    return sizes[:star_count].copy(), nodes[:entry_count], star_centres[:star_count]
