"""Find a clustering with at most k clusters that satisfies the pair constraints, by graph coloring.

A node with fewer than k cannot-link neighbors can always be colored last. The others are searched
by backtracking, the most saturated first: Brélaz (1979), "New methods to color the vertices of a
graph".
"""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from relaxbench.errors import InputError
from relaxbench.model.arrays import Integers, Labels
from relaxbench.model.clustering import find_connected_components, list_cluster_members
from relaxbench.model.constraints import Constraints
from relaxbench.option_syntax import format_option

# This many backtracks take a few seconds.
_MAX_BACKTRACKS = 150_000

type _Neighbors = dict[int, set[int]]


def find_feasible_coloring(constraints: Constraints, n: int, k: int) -> Labels:
    """Return labels below `k` for `n` nodes that satisfy the pairs of `constraints`.

    Raise InputError if the pairs are infeasible, or if the search reaches its backtrack limit.
    """
    groups = constraints.find_groups(n)
    pairs, neighbors = groups[constraints.apart], defaultdict[int, set[int]](set)
    for u, v in pairs.tolist():
        neighbors[u].add(v)
        neighbors[v].add(u)
    peeled_nodes, colors = _peel_low_degree_nodes(neighbors, k), np.full(groups.max() + 1, -1)
    is_in_core = np.zeros(len(colors), bool)
    is_in_core[list(neighbors.keys() - set(peeled_nodes))] = True
    core_nodes = np.flatnonzero(is_in_core)
    components = find_connected_components(len(colors), pairs[is_in_core[pairs].all(axis=1)])
    remaining_backtracks = _MAX_BACKTRACKS
    for indices in list_cluster_members(components[core_nodes]) if len(core_nodes) else ():
        nodes = core_nodes[indices]
        colors[nodes], remaining_backtracks = _color_by_backtracking(
            nodes.tolist(), neighbors, k, remaining_backtracks
        )
    for node in reversed(peeled_nodes):
        used_colors = set(colors[list(neighbors[node])].tolist())
        colors[node] = next(color for color in range(k) if color not in used_colors)
    return np.maximum(colors, 0)[groups]


def find_oversized_clique(is_apart: NDArray[np.bool_], k: int) -> Integers | None:
    """Return a sorted clique of `k` + 1 nodes in `is_apart`, or None if greedy search fails."""
    degrees = is_apart.sum(axis=1)
    for start_node in np.flatnonzero(degrees >= k):
        clique, candidates = [start_node], is_apart[start_node] & (degrees >= k)
        while len(clique) <= k and candidates.any():
            clique.append((candidates * degrees).argmax())
            candidates &= is_apart[clique[-1]]
        if len(clique) > k:
            return np.sort(clique)
    return None


def _peel_low_degree_nodes(neighbors: _Neighbors, k: int) -> list[int]:
    """Return the nodes outside the `k`-core of the graph `neighbors`, in elimination order."""
    degrees = {node: len(adjacent_nodes) for node, adjacent_nodes in neighbors.items()}
    order = [node for node, degree in degrees.items() if degree < k]
    for node in order:
        for neighbor in neighbors[node]:
            degrees[neighbor] -= 1
            if degrees[neighbor] == k - 1:
                order.append(neighbor)
    return order


def _color_by_backtracking(
    nodes: list[int], neighbors: _Neighbors, k: int, remaining_backtracks: int
) -> tuple[Labels, int]:
    """Return a `k`-coloring of the connected `nodes`, and the updated `remaining_backtracks`.

    `neighbors` maps each node to its adjacent nodes.
    """
    n, index_of = len(nodes), {node: index for index, node in enumerate(nodes)}
    adjacency = [np.array([index_of[v] for v in neighbors[u] if v in index_of]) for u in nodes]
    colors, neighbor_counts = np.full(n, -1), np.zeros((k, n), int)
    # A node's priority is its degree, plus n times its saturation.
    priority = np.array(list(map(len, adjacency)))
    colored_penalty = (k + 1) * n

    def update_color(node: int, color: int, sign: int) -> None:
        """Assign `color` to `node` if `sign` is 1, and undo the assignment if `sign` is −1."""
        colors[node], neighbor_indices = color if sign > 0 else -1, adjacency[node]
        priority[node] -= sign * colored_penalty
        neighbor_counts[color, neighbor_indices] += sign
        priority[neighbor_indices[neighbor_counts[color, neighbor_indices] == (sign > 0)]] += (
            sign * n
        )

    stack: list[tuple[int, int, int]] = []
    node, min_color, used_color_count = int(priority.argmax()), 0, 0
    while len(stack) < n:
        # Unused colors are interchangeable, so only the lowest one is a candidate.
        candidates = range(min_color, min(used_color_count + 1, k))
        if available_colors := [color for color in candidates if not neighbor_counts[color, node]]:
            update_color(node, available_colors[0], 1)
            stack.append((node, available_colors[0], used_color_count))
            node, min_color, used_color_count = (
                int(priority.argmax()),
                0,
                max(used_color_count, available_colors[0] + 1),
            )
        elif not stack:
            raise InputError(
                f"the cannot-link pairs need more than {k} cluster{'s' * (k > 1)}; "
                "increase the cluster limit, or remove a cannot-link pair"
            )
        elif not remaining_backtracks:
            raise InputError(
                f"the cannot-link pairs may need more than {k} clusters: no feasible clustering "
                f"was found in {_MAX_BACKTRACKS:,} backtracks; pass a feasible clustering as "
                f"{format_option('start')}"
            )
        else:
            (node, color, used_color_count), remaining_backtracks = (
                stack.pop(),
                remaining_backtracks - 1,
            )
            update_color(node, color, -1)
            min_color = color + 1
    return colors, remaining_backtracks
