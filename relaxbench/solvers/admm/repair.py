"""Primal and dual repair: turn an iterate into a feasible point or feasible multipliers.

A repaired point gives an upper bound on the relaxation's optimum, and repaired multipliers give a
lower bound. Each repair keeps its loss in the objective small.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Labels, Matrix, Vector, iter_row_blocks, sum_blocks_by_group
from relaxbench.model.clustering import build_clustering_matrix, build_comembership_matrix
from relaxbench.model.problem import Problem
from relaxbench.model.relaxation import Box, Spectral
from relaxbench.model.solution import Dual, Point
from relaxbench.prover.repair import (
    compute_ball_bound,
    compute_entrywise_bound,
    compute_feasible_value,
    polish_dual,
    repair_box,
    repair_triangles,
)
from relaxbench.prover.spectra import compute_cholesky
from relaxbench.solvers.admm.factor import FactoredMatrix
from relaxbench.solvers.admm.tuning import CUTTING, DUAL, POINT

# The lower limit of a row's multiplier in the lift, as a fraction of the mean.
_MIN_MULTIPLIER_FRACTION = 1e-2


class AdaptiveParameter:
    """A positive parameter in [`min_value`, `max_value`], tuned by multiplying by `factor`."""

    def __init__(
        self, initial_value: float, factor: float, min_value: float, max_value: float
    ) -> None:
        self.value = initial_value
        self._factor = factor
        self._min_value, self._max_value = min_value, max_value

    def tune_value[Outcome](
        self, evaluate: Callable[[float], tuple[float, Outcome]]
    ) -> tuple[float, Outcome]:
        """Evaluate `value` and one candidate, retain the one of lower cost, and return its result.

        `evaluate` maps a value to a cost and an outcome. If the candidate is rejected, the next
        call searches in the opposite direction.
        """
        candidate_value = min(max(self.value * self._factor, self._min_value), self._max_value)
        current_result, candidate_result = evaluate(self.value), evaluate(candidate_value)
        if candidate_result[0] <= current_result[0] and candidate_value != self.value:
            self.value = candidate_value
            return candidate_result
        self._factor = 1 / self._factor
        return current_result


def lift_to_nonnegative(
    matrix: Matrix, lift_fraction: float, diagonal_multipliers: Vector
) -> Matrix:
    """Return a doubly nonnegative matrix near `matrix`, which is PSD with a unit diagonal.

    Two kinds of PSD term are added, and the diagonal is then rescaled to 1. First, vvᵀ increases
    every entry, where v² is `lift_fraction` of each row's most negative entry. That is efficient
    for many small violations. Then t(a eᵢ + eⱼ/a)(a eᵢ + eⱼ/a)ᵀ is added for each entry that is
    still −t, which is efficient for a few large ones. Rescaling row i costs yᵢ =
    `diagonal_multipliers[i]` per unit added, so a⁴ = yⱼ/yᵢ minimises the cost.
    """
    min_multiplier = _MIN_MULTIPLIER_FRACTION * float(np.abs(diagonal_multipliers).mean()) + 1e-30
    sqrt_multipliers = np.sqrt(np.maximum(diagonal_multipliers, min_multiplier)).astype(
        matrix.dtype
    )
    lift = np.sqrt(np.maximum(-lift_fraction * matrix.min(axis=1), 0)).astype(matrix.dtype)
    lifted_matrix, scales = np.empty_like(matrix), np.empty_like(sqrt_multipliers)
    _apply_lift(matrix, lift, sqrt_multipliers, scales, lifted_matrix)
    return lifted_matrix


@compiled
def _apply_lift(
    matrix: Matrix, lift: Vector, sqrt_multipliers: Vector, scales: Vector, lifted_matrix: Matrix
) -> None:
    """Write `matrix` + `lift` `lift`ᵀ, clipped at 0 and rescaled, into `lifted_matrix`.

    `sqrt_multipliers` weights the diagonal increments, and `scales` is workspace.
    """
    zero = matrix.dtype.type(0)
    for i in range(len(matrix)):
        diagonal_increment = zero
        for j in range(len(matrix)):
            entry = matrix[i, j] + lift[i] * lift[j]
            lifted_matrix[i, j] = max(entry, zero)
            diagonal_increment += max(-entry, zero) * sqrt_multipliers[j]
        lifted_matrix[i, i] += diagonal_increment / sqrt_multipliers[i]
        scales[i] = 1 / np.sqrt(max(lifted_matrix[i, i], 1))
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            lifted_matrix[i, j] *= scales[i] * scales[j]


def repair_triangle_violations(
    problem: Problem, matrix: Matrix, diagonal_multipliers: Vector, radius: float
) -> Matrix:
    """Return a matrix near the PSD `matrix` that satisfies the triangle inequalities of `problem`.

    Where entry (s, t) is 1, the inequalities force the rows s and t to be equal. The iterate's
    vectors for such nodes differ by some ε, which costs ε² and violates triangles by ε. A repair
    node by node would scale every entry within a cluster by 1 − ε. So nodes whose cosine is within
    `radius` of 1 are first merged into their mean vector. `diagonal_multipliers` is passed to
    `lift_to_nonnegative`.
    """
    groups = _group_near_nodes(_compute_cosines(matrix) > 1 - radius)
    merged_matrix = _compute_cosines(sum_blocks_by_group(matrix, groups))
    merged_matrix = lift_to_nonnegative(
        merged_matrix, CUTTING.lift_fraction, np.bincount(groups, diagonal_multipliers)
    )
    merged_matrix = repair_triangles(problem, merged_matrix)
    np.fill_diagonal(merged_matrix, 1)
    return merged_matrix[np.ix_(groups, groups)]


def _compute_cosines(gram_matrix: Matrix) -> Matrix:
    """Return `gram_matrix` scaled to a unit diagonal. Rows of zeros are unchanged."""
    norms = np.sqrt(np.where(gram_matrix.diagonal() > 0, gram_matrix.diagonal(), 1))
    return gram_matrix / np.outer(norms, norms)


def _group_near_nodes(is_near: np.ndarray) -> Labels:
    """Return group labels from the adjacency matrix `is_near`.

    In order of decreasing degree, each unassigned node forms a group with its unassigned
    neighbours.
    """
    representatives = np.full(len(is_near), -1)
    for node in np.argsort(-is_near.sum(axis=1), kind="stable"):
        if representatives[node] < 0:
            representatives[is_near[node] & (representatives < 0)] = representatives[node] = node
    return np.unique(representatives, return_inverse=True)[1]


class _Candidate(NamedTuple):
    """A factor, with the arguments of `lift_to_nonnegative` that make its product feasible."""

    factored: FactoredMatrix
    lift_fraction: float
    diagonal_multipliers: Vector


class PrimalIncumbent:
    """The feasible point of lowest `value` among those repaired from a run's factors."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        relaxation = problem.relaxation
        self._is_lifted = relaxation.spectral is Spectral.PSD and relaxation.box is Box.UNIT
        self._lift_fraction = AdaptiveParameter(
            POINT.initial_lift_fraction, POINT.lift_change, POINT.min_lift_fraction, 1
        )
        self._best_candidate: Labels | _Candidate = np.arange(problem.n)
        self.value = math.inf

    def update_incumbent(
        self, factored_matrix: FactoredMatrix, product: Matrix, diagonal_multipliers: Vector
    ) -> float:
        """Repair the `product` of `factored_matrix`, update the incumbent, and return its value.

        `diagonal_multipliers` is passed to `lift_to_nonnegative`.
        """
        problem, relaxation = self._problem, self._problem.relaxation
        if self._is_lifted:

            def evaluate_lift(fraction: float) -> tuple[float, None]:
                return problem.evaluate_matrix(
                    lift_to_nonnegative(product, fraction, diagonal_multipliers)
                ), None

            value, _ = self._lift_fraction.tune_value(evaluate_lift)
        elif relaxation.spectral is Spectral.PSD or relaxation.box is Box.NONE:
            value = problem.evaluate_matrix(product, factored_matrix.radius)
        else:
            value = compute_feasible_value(
                problem, Point(product, factored_matrix.R @ factored_matrix.R.T)
            )
        if value < self.value:
            self.value = value
            self._best_candidate = _Candidate(
                factored_matrix, self._lift_fraction.value, diagonal_multipliers
            )
        self._snap_to_clustering(product)
        return value

    def _snap_to_clustering(self, matrix: Matrix) -> None:
        """Store the clustering nearest to `matrix`, if its distance and its loss are small."""
        labels = (matrix > 0.5).argmax(axis=1)
        if all(
            np.abs(matrix[rows] - build_comembership_matrix(labels, rows)).max()
            < POINT.snap_distance
            for rows in iter_row_blocks(len(matrix))
        ):
            clustering_value = self._problem.evaluate_matrix(
                build_comembership_matrix(labels), norm=1.0
            )
            max_loss = POINT.snap_loss * self._problem.compute_gap_scale(clustering_value)
            if clustering_value <= self.value + max_loss:
                self.value, self._best_candidate = clustering_value, labels

    def get_best_point(self) -> Point:
        """Return the best point so far, in float64."""
        if not isinstance(self._best_candidate, _Candidate):
            return Point(build_clustering_matrix(self._best_candidate))
        factored_matrix, lift_fraction, diagonal_multipliers = self._best_candidate
        factored_matrix = factored_matrix._replace(R=factored_matrix.R.astype(float))
        point = factored_matrix.normalize_rows(self._problem).build_point()
        if self._is_lifted:
            return Point(lift_to_nonnegative(point.matrix, lift_fraction, diagonal_multipliers))
        if self._problem.relaxation.spectral is Spectral.PSD:
            return Point(repair_box(point.matrix, Box.NONE))
        return point


class DualIterate:
    """A dual iterate (Y, y), and its repair into feasible multipliers.

    Y is a subgradient of the elementwise terms, and Diag(y) ± Y is PSD except for its smallest
    eigenvalues. Adding δ to all of y repairs that at a cost of nδ, and one Cholesky factorisation
    tests a δ. Where that costs too much, polishing starts from these multipliers.

    `min_ritz_value` <= 0 estimates the smallest eigenvalue from above. `radius` is that of the
    primal iterate.
    """

    def __init__(
        self,
        problem: Problem,
        multiplier: Matrix,
        diagonal: Vector,
        min_ritz_value: float,
        radius: float,
    ) -> None:
        self._problem = problem
        self._multiplier = multiplier
        self._diagonal = diagonal
        self._min_ritz_value = min_ritz_value
        self.radius = radius
        self.diagonal_multipliers = problem.multiplicities * diagonal
        self._elementwise_bound = compute_entrywise_bound(problem, multiplier)
        self._norm = float(self.diagonal_multipliers.sum())
        self._margin = 4 * float(
            np.finfo(multiplier.dtype).eps * (np.abs(diagonal).max() + problem.typical_slope)
        )

    @property
    def lagrangian(self) -> float:
        """The unweighted Lagrangian at the primal iterate."""
        return self._elementwise_bound + (self._problem.penalty - self._norm) * self.radius

    @property
    def imbalance(self) -> float:
        """The distance between the dual norm and the penalty, which drives the radius."""
        return abs(self._problem.penalty - self._norm) if self._problem.mu else 0.0

    @property
    def round_off_cost(self) -> float:
        """The part of the gap that `find_shifted_dual` reserves for rounding errors."""
        return 2 * self._margin * self._problem.node_count * self.radius

    def compute_bound(self, shift: float) -> float:
        """Return the bound after adding `shift` to the diagonal, assuming dual feasibility."""
        return compute_ball_bound(
            self._problem, self._elementwise_bound, self._norm + self._problem.node_count * shift
        )

    def _compute_max_shift(self, target_bound: float) -> float:
        """Return the largest diagonal shift for which the bound is at least `target_bound`."""
        problem = self._problem
        if problem.mu is None:
            return (self.compute_bound(0) - target_bound) / problem.node_count
        if target_bound <= problem.offset:
            return math.inf
        if self.compute_bound(0) < target_bound:
            return -math.inf
        excess = self._elementwise_bound - problem.offset / problem.weight
        max_norm = problem.mu * excess / (target_bound - problem.offset)
        return (max_norm - self._norm) / problem.node_count

    def find_shifted_dual(self, target_bound: float) -> Dual | None:
        """Return feasible multipliers that reach `target_bound` by a diagonal shift, or None."""
        signs = (1, -1) if self._problem.relaxation.spectral.is_ball else (1,)
        shift = self._margin - DUAL.shift_margin * self._min_ritz_value
        max_shift = self._compute_max_shift(target_bound) - self._margin
        while max_shift > -self._min_ritz_value:
            shift = min(shift, max_shift)
            scaled_multiplier = self._problem.scale_by_counts(self._multiplier)
            if all(
                compute_cholesky(
                    scaled_multiplier if sign > 0 else -scaled_multiplier, self._diagonal + shift
                )
                is not None
                for sign in signs
            ):
                return self._build_dual(self._multiplier.astype(float), shift + self._margin)
            if shift == max_shift:
                break
            shift = max_shift if max_shift < math.inf else DUAL.shift_growth * shift
        return None

    @property
    def is_polishable(self) -> bool:
        """Whether polishing applies: the problem is small enough, and not on the trace ball."""
        is_trace_ball = self._problem.relaxation.spectral is Spectral.TRACE_BALL
        return self._problem.n <= DUAL.max_nodes_to_polish and not is_trace_ball

    def is_target_reachable(self, target_bound: float, gain: float) -> bool:
        """Return whether a repair at 1/`gain` of the cost of a shift would reach `target_bound`."""
        return gain * self._compute_max_shift(target_bound) > -self._min_ritz_value

    def copy_dual(self) -> Dual:
        """Return a copy of the multipliers, without repair."""
        return self._build_dual(self._multiplier.copy(), 0)

    def repair_dual(self) -> tuple[float, Dual]:
        """Return a bound (−inf if unknown) and feasible multipliers, for a run that ends early."""
        if self._problem.n <= DUAL.max_nodes_to_polish:
            return polish_dual(self._problem, self.copy_dual())
        return -math.inf, self.find_shifted_dual(-math.inf) or Dual()

    def _build_dual(self, multiplier: Matrix, shift: float) -> Dual:
        diagonal = self._diagonal.astype(multiplier.dtype) + shift
        if self._problem.relaxation.spectral.is_ball:
            return Dual(multiplier, diagonal)
        np.fill_diagonal(multiplier, diagonal / self._problem.multiplicities)
        return Dual(multiplier)
