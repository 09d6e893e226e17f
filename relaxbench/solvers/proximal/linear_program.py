"""The linear program of one round: its variables, its cuts, its bound and its proximal step.

Any multipliers m >= 0 on cuts a·x <= b bound the cost of every clustering from below, by

    Σ max(w, 0) − Σ max(w − Σ m a, 0) − Σ m b.

A proximal step maximises w·x − ρ‖x − x₀‖²/2 under the cuts. For multipliers m the maximiser is

    x = clip(x₀ + (w − Σ m a)/ρ, 0, 1),

and coordinate ascent moves each m in turn to where its cut is tight. Then x becomes the new x₀.

Hildreth (1957), "A quadratic programming procedure". Rockafellar (1976), "Monotone operators and
the proximal point algorithm".
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaxbench.checker.cuts import Inequalities
from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers, Labels, Vector, find_indices
from relaxbench.model.cuts import Cycles, Hypermetrics
from relaxbench.model.graph import Graph
from relaxbench.solvers.proximal.constraint_matrix import ConstraintMatrix, ExtraPairs, expand_stars


class LinearProgram(NamedTuple):
    """The linear program over the cuts of one round.

    The variables are the edges and then the `extra_pairs`. The rows of `constraint_matrix` are the
    stars, the cycles and the half cuts, with the right-hand sides `rhs`. `is_partial_star` marks
    the stars of which some pairs have no variable.
    """

    graph: Graph
    extra_pairs: ExtraPairs
    weights: Vector
    constraint_matrix: ConstraintMatrix
    rhs: Vector
    is_partial_star: NDArray[np.bool_]

    @classmethod
    def from_cuts(
        cls,
        graph: Graph,
        stars: Hypermetrics,
        cycles: Cycles,
        cycle_edges: Integers,
        half_cuts: Inequalities,
        extra_pairs: ExtraPairs,
    ) -> LinearProgram:
        """Return the program with the rows `stars`, `cycles` (on `cycle_edges`) and `half_cuts`.

        Its variables are the edges of `graph` and the `extra_pairs`.
        """
        cycle_ends, signs = cycles.sizes.cumsum(), (1 - 2 * cycles.turns).astype(np.int8)
        turn_counts = (
            np.diff(cycles.turns.cumsum()[cycle_ends - 1], prepend=0) if cycles.turns.any() else 0
        )
        signs[cycle_ends - 1] = -1
        constraint_matrix = ConstraintMatrix(np.append(0, cycle_ends), cycle_edges, signs)
        pairs = graph.find_edges(half_cuts.keys)
        missing_keys = half_cuts.keys[pairs < 0]
        if len(stars.sizes) or len(extra_pairs.values) or len(missing_keys):
            star_rows, extra_pairs = expand_stars(graph, stars, extra_pairs, missing_keys)
            constraint_matrix = star_rows.append_rows(constraint_matrix)
        if len(missing_keys):
            extra_indices = find_indices(extra_pairs.compute_keys(graph.n), missing_keys)
            pairs[pairs < 0] = len(graph.weights) + extra_indices
        half_cut_starts = np.append(0, half_cuts.sizes.cumsum())
        half_cut_arrays = half_cut_starts, pairs, half_cuts.coefficients.astype(np.int8)
        star_sizes = stars.sizes.astype(np.int64)
        return cls(
            graph,
            extra_pairs,
            np.concatenate(
                [
                    graph.weights,
                    graph.compute_unlisted_weights(
                        extra_pairs.first_nodes, extra_pairs.second_nodes
                    ),
                ]
            ),
            constraint_matrix.append_rows(ConstraintMatrix(*half_cut_arrays)),
            np.concatenate(
                [np.ones(len(star_sizes)), cycles.sizes - 2 - turn_counts, half_cuts.rhs]
            ),
            np.diff(constraint_matrix.starts[: len(star_sizes) + 1])
            < star_sizes * (star_sizes - 1) // 2,
        )

    def compute_load(self, multipliers: Vector) -> Vector:
        """Return the load Σ m a of the cuts' `multipliers` on each variable."""
        load: Vector = compute_loads(*self.constraint_matrix, multipliers, len(self.weights))
        return load

    def compute_bound(self, multipliers: Vector, load: Vector) -> float:
        """Return the lower bound on the cost from `multipliers` and their `load`.

        The formula avoids cancellation, so a large weight causes no loss of precision.
        """
        edge_bounds = np.minimum(np.maximum(self.weights, 0), load + np.maximum(-self.weights, 0))
        return float(edge_bounds.sum() - multipliers @ self.rhs)

    @property
    def endpoints(self) -> tuple[Integers, Integers]:
        """The two nodes of each variable."""
        graph, extra_pairs = self.graph, self.extra_pairs
        first_nodes = np.r_[graph.first, extra_pairs.first_nodes]
        return first_nodes, np.r_[graph.second, extra_pairs.second_nodes]

    def compute_node_gaps(self, multipliers: Vector, labels: Labels) -> Vector:
        """Return each node's contribution to the gap between `labels` and `multipliers`."""
        graph, (first_nodes, second_nodes) = self.graph, self.endpoints
        is_joined = labels[first_nodes] == labels[second_nodes]
        # Pairs within a cluster that have no variable cost their full weight.
        gaps = self.compute_pair_gaps(multipliers, is_joined)
        gaps += graph.compute_unlisted_weights(first_nodes, second_nodes) * is_joined
        node_gaps = np.bincount(first_nodes, gaps, graph.n) + np.bincount(
            second_nodes, gaps, graph.n
        )
        sizes = np.ones(graph.n) if graph.sizes is None else graph.sizes
        pair_costs = -graph.background * sizes * (np.bincount(labels, sizes)[labels] - sizes)
        return (node_gaps + pair_costs) / 2

    def compute_pair_gaps(self, multipliers: Vector, is_joined: NDArray[np.bool_]) -> Vector:
        """Return each variable's contribution to the gap between `multipliers` and a clustering.

        `is_joined` is the clustering's indicator on the variables. The gap is a sum over the pairs
        whose value opposes their reduced cost, and over the cuts with slack. A cut's term is
        divided equally among its pairs.
        """
        starts, pairs, _ = self.constraint_matrix
        reduced_costs = self.weights - self.compute_load(multipliers)
        slack = self.rhs - compute_row_activities(*self.constraint_matrix, is_joined.astype(float))
        gap_per_term = multipliers * slack / np.maximum(np.diff(starts), 1)
        cut_gaps = compute_loads(
            starts, pairs, np.ones(len(pairs), np.int8), gap_per_term, len(is_joined)
        )
        return np.asarray(
            np.maximum(np.where(is_joined, -reduced_costs, reduced_costs), 0) + cut_gaps
        )


@compiled
def compute_loads(
    starts: Integers,
    pairs: Integers,
    coefficients: Integers,
    multipliers: Vector,
    variable_count: int,
) -> Vector:
    """Return the sum of the cuts, weighted by `multipliers`, on `variable_count` variables.

    The cuts are the CSR rows `starts`, `pairs` and `coefficients`.
    """
    load = np.zeros(variable_count)
    for cut, multiplier in enumerate(multipliers):
        for term in range(starts[cut], starts[cut + 1] if multiplier else 0):
            load[pairs[term]] += coefficients[term] * multiplier
    return load


@compiled
def compute_row_activities(
    starts: Integers, pairs: Integers, coefficients: Integers, pair_values: Vector
) -> Vector:
    """Return the CSR matrix (`starts`, `pairs`, `coefficients`) times `pair_values`."""
    activities = np.zeros(len(starts) - 1)
    for cut in range(len(activities)):
        for term in range(starts[cut], starts[cut + 1]):
            activities[cut] += coefficients[term] * pair_values[pairs[term]]
    return activities


@compiled
def apply_proximal_step(
    starts: Integers,
    pairs: Integers,
    coefficients: Integers,
    rhs: Vector,
    max_multipliers: Vector,
    multipliers: Vector,
    unclipped_values: Vector,
    pair_values: Vector,
    rho: float,
    sweep_count: int,
    clipped_curvature: float,
) -> None:
    """Run `sweep_count` sweeps of coordinate ascent on `multipliers`, and update `pair_values`.

    The cuts are the CSR rows `starts`, `pairs` and `coefficients`, with the right-hand sides `rhs`.
    The invariant `unclipped_values` = `rho` · `pair_values` + weights − load is maintained in
    place. `max_multipliers` limits each multiplier, and `clipped_curvature` is the curvature weight
    of a pair at 0 or 1.
    """
    for _ in range(sweep_count):
        for cut in range(len(multipliers)):
            # An unsigned index avoids numba's check for negative indices.
            cut_pairs = pairs[starts[cut] : starts[cut + 1]].view(np.uint32)
            signs = coefficients[starts[cut] : starts[cut + 1]]
            violation, fractional_norm, squared_norm = -rho * rhs[cut], 0, 0
            for term in range(len(cut_pairs)):
                value = unclipped_values[cut_pairs[term]]
                violation += signs[term] * min(max(value, 0.0), rho)
                squared_coefficient = signs[term] * signs[term]
                fractional_norm += squared_coefficient * ((value > 0) & (value < rho))
                squared_norm += squared_coefficient
            curvature = fractional_norm + clipped_curvature * (squared_norm - fractional_norm)
            step = violation / curvature
            step = min(max(step, -multipliers[cut]), max_multipliers[cut] - multipliers[cut])
            if step:
                multipliers[cut] += step
                for term in range(len(cut_pairs)):
                    unclipped_values[cut_pairs[term]] -= signs[term] * step
    for pair in range(len(pair_values)):
        new_value = min(max(unclipped_values[pair] / rho, 0.0), 1.0)
        unclipped_values[pair] += rho * (new_value - pair_values[pair])
        pair_values[pair] = new_value
