"""The branch and bound that proves copositivity. `checker/pairwise/copositive.py` has its rules.

A node must prove xᵀMx > 0 for all nonzero x >= 0 on its indices with (Mx)[I] = 0, where I is the
set of included indices. Its relaxation is

    min <M, X>    subject to    X ⪰ 0,  X >= 0,  trace X = 1,  M[I, :]·X = 0.

The multiplier N of X >= 0 gives a leaf once M − N is positive definite on the null space of
M[I, :]. The equations make an including branch far stronger than its parent: without them the
trees are 5 to 25 times as large.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from relaxbench.checker.integers import MAX_EXPONENT
from relaxbench.checker.pairwise.copositive import (
    ENTRY_LIMIT,
    Support,
    find_valid_directions,
    is_leaf_valid,
    split_support,
)
from relaxbench.clock import Clock
from relaxbench.model.arrays import Integers, Matrix, Vector
from relaxbench.model.certificate import CopositiveProof, Part, SupportBranch, SupportLeaf
from relaxbench.search.branch_and_bound import BranchAndBoundTree
from relaxbench.search.node import Branching, Node, NodeResult, NodeSolver
from relaxbench.search.settings import BaseTuning, SearchSettings
from relaxbench.solvers.admm.douglas_rachford import DouglasRachford
from relaxbench.solvers.admm.full_rank import compute_l1_threshold

# The bound of a node is 1 if its leaf is valid, and otherwise 0.
_PROVED = 1
# Every node must be proved, so the order is depth first, which needs the least memory.
_SETTINGS: SearchSettings = SearchSettings(tuning=BaseTuning(max_open_nodes=0))
_EMPTY_MATRIX = np.zeros((0, 0), np.int64)
_UNPROVED_LEAF = SupportLeaf(0, np.arange(0), _EMPTY_MATRIX, _EMPTY_MATRIX)

# The entries of X decrease with n, so the penalty ρ is proportional to n.
_MIN_RHO, _RHO_PER_NODE, _OVER_RELAXATION = 1.5, 0.06, 1.85
_STEPS_PER_TEST = 3
# The minimum and maximum numbers of bound tests before branching. The root has no warm start.
_TEST_LIMITS, _ROOT_TEST_LIMITS = (2, 30), (15, 60)
# A node branches once lagrangian < −_FAILURE_FRACTION · (lagrangian − bound).
_FAILURE_FRACTION = 0.3
# The integer matrix has a diagonal of at least 2^26, and its shifted entries stay below 2^59.
_DIAGONAL_BITS, _MAGNITUDE_BITS = 26, 59
_DIRECTION_BITS = 22
# Entries above the geometric mean of their two diagonal entries do not affect copositivity.
_MAX_SCALED_ENTRY = 1.5


class CopositivityProver(NodeSolver):
    """Proves that `matrix`, rounded down to integers, is copositive.

    `matrix` must have a positive diagonal.

    `violation` is an x >= 0 with xᵀMx < 0, once a branch has found one. `effort` is the estimated
    total running time, in seconds.
    """

    def __init__(self, matrix: Matrix, clock: Clock, rng: np.random.Generator) -> None:
        self.violation: Vector | None = None
        self.effort = 0.0
        self._exponent, self._shifts, self._integer_matrix = _round_to_integers(matrix)
        self._scales = np.sqrt(self._integer_matrix.diagonal())
        self._scaled_matrix = self._integer_matrix / np.outer(self._scales, self._scales)
        n = len(matrix)
        self._rho = max(_MIN_RHO, _RHO_PER_NODE * n)
        root = self._bound_support(Support.from_size(n), np.eye(n) / n, clock, _ROOT_TEST_LIMITS)
        self.tree = BranchAndBoundTree(self, _SETTINGS, rng)
        self.tree.add_root(root.node)

    @property
    def is_proved(self) -> bool:
        """Whether every leaf of the tree is valid."""
        return self.tree.bound_estimate >= _PROVED

    def expand_next_node(self, clock: Clock) -> None:
        """Branch on the most recent open node, and bound its children within `clock`."""
        self.tree.expand_next_node(_PROVED, clock)

    def build_part(self) -> Part:
        """Return the part whose multipliers are the proved matrix."""
        proof = CopositiveProof(self._integer_matrix, self._shifts, self.tree.build_proof()[0])
        return Part(np.arange(len(self._integer_matrix)), self._exponent, copositive=proof)

    def bound_subproblem(
        self, subproblem: Support, parent: Node, cutoff: Any, clock: Clock, rng: np.random.Generator
    ) -> NodeResult:
        return self._bound_support(subproblem, parent.warm_start, clock, _TEST_LIMITS)

    def choose_branching(self, node: Node, subproblem: Support, cutoff: Any) -> Branching:
        """Branch on the free index with the greatest score in `node.state`."""
        index = int(subproblem.free[node.state.argmax()])
        included_indices = np.append(subproblem.included, index)
        branch = SupportBranch(
            index,
            *self._find_exclusions(included_indices, subproblem.free[subproblem.free != index]),
        )
        return Branching(branch, split_support(self._integer_matrix, subproblem, branch))

    def is_expandable(self, node: Node, cutoff: Any) -> bool:
        return len(node.subproblem.free) > 0

    def compute_step_bound(self, subproblem: Support, step: Any) -> int:
        return int(
            step is not _UNPROVED_LEAF and is_leaf_valid(self._integer_matrix, subproblem, step)
        )

    def build_node(self, subproblem: Support, leaf: SupportLeaf) -> Node:
        bound = self.compute_step_bound(subproblem, leaf)
        return Node(subproblem, leaf, Fraction(bound), bound, None)

    def _find_exclusions(
        self, included_indices: Integers, free_indices: Integers
    ) -> tuple[Integers, Integers]:
        """Return the `free_indices` that `included_indices` exclude, and a direction d for each.

        The minimum of dᵀMd for an index is its diagonal entry of the Schur complement. If that
        entry is not positive and d >= 0, then d is stored in `violation`.
        """
        couplings = self._scaled_matrix[np.ix_(included_indices, free_indices)]
        coefficients = np.linalg.lstsq(
            self._scaled_matrix[np.ix_(included_indices, included_indices)], couplings
        )[0]
        schur_diagonal = 1 - (couplings * coefficients).sum(axis=0)
        directions = np.vstack(
            [-coefficients / self._scales[included_indices, None], 1 / self._scales[free_indices]]
        ).T
        is_violated = (schur_diagonal <= 0) & (coefficients <= 0).all(axis=0)
        if is_violated.any():
            most_violated_index = np.where(is_violated, schur_diagonal, 1).argmin()
            self.violation = np.zeros(len(self._scaled_matrix))
            self.violation[np.append(included_indices, free_indices[most_violated_index])] = (
                directions[most_violated_index]
            )
            self.violation = np.ldexp(self.violation, -self._shifts)
        free_indices, directions = (
            free_indices[schur_diagonal <= 0],
            directions[schur_diagonal <= 0],
        )
        integer_directions = _normalize_rows(directions, 2**_DIRECTION_BITS)
        is_valid = find_valid_directions(
            self._integer_matrix, included_indices, free_indices, integer_directions
        )
        return free_indices[is_valid], integer_directions[is_valid]

    def _bound_support(
        self, support: Support, iterate: Matrix, clock: Clock, test_limits: tuple[int, int]
    ) -> NodeResult:
        """Solve the relaxation of `support` from `iterate`, and return a proved or an open node.

        `test_limits` is the minimum and maximum number of bound tests. `clock` limits the time.
        """
        included_count, block = len(support.included), np.ix_(support.indices, support.indices)
        if not len(support.free):
            zeros = np.zeros((included_count, included_count))
            return NodeResult(self.build_node(support, self._round_leaf(support, zeros, zeros)))
        relaxation = _NodeRelaxation(
            self._scaled_matrix[block], included_count, iterate[block], self._rho
        )
        node, (min_tests, max_tests) = None, test_limits
        for test_count in range(1, max_tests + 1):
            relaxation.run_steps(clock, _STEPS_PER_TEST)
            bound, lagrangian = relaxation.compute_bounds()
            if bound > 0 and (leaf_matrices := relaxation.build_leaf_matrices(bound)):
                node = self.build_node(support, self._round_leaf(support, *leaf_matrices))
            is_lagrangian_negative = lagrangian < -_FAILURE_FRACTION * (lagrangian - bound)
            if (
                (node and node.bound)
                or (is_lagrangian_negative and test_count >= min_tests)
                or not clock.remaining
            ):
                break
        self.effort += _estimate_node_effort(len(support.free), relaxation.iterations)
        if not (node and node.bound):
            iterate = iterate.copy()
            iterate[block] = relaxation.V
            scores = relaxation.compute_branching_scores()[included_count:]
            node = Node(support, _UNPROVED_LEAF, Fraction(0), 0, scores, iterate)
        return NodeResult(node, iterations=relaxation.iterations)

    def _round_leaf(self, support: Support, multipliers: Matrix, factor: Matrix) -> SupportLeaf:
        """Return the integer leaf for `support`, by rescaling and rounding its real matrices.

        `multipliers` and `factor` refer to `_scaled_matrix`, which has a unit diagonal.
        """
        scales, included_scales = (
            self._scales[support.indices, None],
            self._scales[support.included],
        )
        multipliers, factor = scales * multipliers / included_scales, scales * factor
        # The checker limits the row sums of `multipliers` and the squared row norms of `factor`.
        magnitude = max(
            np.abs(multipliers).sum(axis=1).max(initial=0),
            2 * np.square(factor).sum(axis=1).max(initial=0) / ENTRY_LIMIT,
            1,
        )
        shift = math.floor(MAX_EXPONENT - math.log2(magnitude))
        if shift < 0:
            return _UNPROVED_LEAF
        weights = _compute_positive_weights(
            self._scaled_matrix[np.ix_(support.included, support.included)]
        )
        return SupportLeaf(
            shift,
            _normalize_rows(weights[None] / included_scales, ENTRY_LIMIT)[0],
            np.rint(np.ldexp(multipliers, shift)).astype(np.int64),
            np.rint(factor * 2 ** (shift / 2)).astype(np.int64),
        )


class _NodeRelaxation(DouglasRachford):
    """The relaxation of a node on `matrix`, whose first `included_count` indices are included."""

    def __init__(self, matrix: Matrix, included_count: int, iterate: Matrix, rho: float) -> None:
        self._matrix = matrix
        basis, triangular_factor = np.linalg.qr(matrix[:, :included_count], mode="complete")
        self._row_basis, self._null_basis = basis[:, :included_count], basis[:, included_count:]
        self._triangular_factor = triangular_factor[:included_count]
        super().__init__(iterate, iterate, rho)
        self.X = self._project_iterate(is_exact=True)

    def _apply_proximal_step(self) -> None:
        self.V += _OVER_RELAXATION * (np.maximum(self._reflect_iterate(), 0) - self.X)

    def _project_iterate(self, is_exact: bool) -> Matrix:
        eigenvalues, eigenvectors = np.linalg.eigh(self._null_basis.T @ self.V @ self._null_basis)
        eigenvalues -= compute_l1_threshold(eigenvalues, 1.0)
        rank = np.count_nonzero(eigenvalues > 0)
        factor = self._null_basis @ (eigenvectors[:, -rank:] * np.sqrt(eigenvalues[-rank:]))
        return factor @ factor.T

    def _reflect_iterate(self) -> Matrix:
        """Return 2X − V − M/ρ, whose negative part is N/ρ for the multiplier N."""
        return 2 * self.X - self.V - self._matrix / self.rho

    def _compute_dual_slack(self) -> Matrix:
        """Return the dual slack M − N, for the node's matrix M and the multiplier N of X >= 0."""
        return self._matrix + self.rho * np.minimum(self._reflect_iterate(), 0)

    def compute_bounds(self) -> tuple[float, float]:
        """Return the minimum eigenvalue of M − N on the null space, and the value <M − N, X>."""
        slack = self._compute_dual_slack()
        eigenvalues = np.linalg.eigvalsh(self._null_basis.T @ slack @ self._null_basis)
        return float(eigenvalues[0]), float(np.vdot(slack, self.X))

    def build_leaf_matrices(self, bound: float) -> tuple[Matrix, Matrix] | None:
        """Return a leaf's multipliers and factor, or None if a factorization fails.

        Every entry of the dual slack is reduced by `bound`/(2n), as a margin for rounding errors.
        """
        slack = self._compute_dual_slack() - bound / (2 * len(self.X))
        row_basis, null_basis = self._row_basis, self._null_basis
        products = slack @ row_basis
        products -= row_basis @ (row_basis.T @ products) / 2
        try:
            factor = null_basis @ np.linalg.cholesky(null_basis.T @ slack @ null_basis)
            return -np.linalg.solve(self._triangular_factor, products.T).T, factor
        except np.linalg.LinAlgError:
            return None

    def compute_branching_scores(self) -> Vector:
        """Return for each index j the product of X[j, j] and (MXM)[j, j].

        Excluding j forces X[j, j] = 0, and including j forces (MXM)[j, j] = 0.
        """
        return self.X.diagonal() * ((self._matrix @ self.X) * self._matrix).sum(axis=1)


def estimate_min_effort(n: int) -> float:
    """Return the modelled seconds of a root on `n` indices, before it may branch."""
    return _estimate_node_effort(n, _ROOT_TEST_LIMITS[0] * _STEPS_PER_TEST)


def _estimate_node_effort(free_count: int, iterations: int) -> float:
    """Return the modelled seconds of `iterations` at a node with `free_count` free indices."""
    return 1e-3 + iterations * (6e-5 + free_count**2 * (1.4e-7 + 4e-10 * free_count))


def _round_to_integers(matrix: Matrix) -> tuple[int, Integers, Integers]:
    """Return the exponent, the shifts and the integer matrix that represent `matrix`."""
    exponent = min(MAX_EXPONENT, int((_MAGNITUDE_BITS - math.log2(matrix.diagonal().max())) / 2))
    scaled_matrix = np.ldexp(matrix, 2 * exponent)
    np.fill_diagonal(scaled_matrix, np.maximum(scaled_matrix.diagonal(), 2.0**_DIAGONAL_BITS))
    shifts = (np.log2(scaled_matrix.diagonal()).astype(np.int64) - _DIAGONAL_BITS) // 2
    scaled_matrix = np.ldexp(scaled_matrix, -np.add.outer(shifts, shifts))
    entry_limits = _MAX_SCALED_ENTRY * np.sqrt(
        np.outer(scaled_matrix.diagonal(), scaled_matrix.diagonal())
    )
    integer_matrix = np.floor(np.clip(scaled_matrix, -entry_limits, entry_limits)).astype(np.int64)
    return exponent, shifts, np.minimum(integer_matrix, integer_matrix.T)


def _normalize_rows(rows: Matrix, row_sum: int) -> Integers:
    """Return `rows` scaled to the absolute sum `row_sum`, and rounded to integers."""
    absolute_sums = np.maximum(np.abs(rows).sum(axis=1, keepdims=True), 1e-300)
    return np.rint(rows / absolute_sums * row_sum).astype(np.int64)


def _compute_positive_weights(matrix: Matrix) -> Vector:
    """Return w >= 0 with Mw >= 1 for the positive definite M = `matrix`: argmin wᵀMw/2 − Σw."""
    from scipy.optimize import nnls

    if not len(matrix):
        return np.zeros(0)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    sqrt_eigenvalues = np.sqrt(np.maximum(eigenvalues, 1e-9))
    return nnls(
        sqrt_eigenvalues[:, None] * eigenvectors.T,
        eigenvectors.sum(axis=0) / sqrt_eigenvalues,
        maxiter=10**4,
    )[0]
