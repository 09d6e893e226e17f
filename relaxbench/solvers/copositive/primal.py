"""The completely positive point K = RRᵀ, by local descent on R >= 0 and column generation.

At a stationary R, the multipliers M have RᵀMR = 0 on the diagonal. R is optimal if M is copositive.
Otherwise some x >= 0 has xᵀMx < 0, and adding it as a column lowers the objective. The optimum
often needs more than n columns.
"""

from abc import ABC, abstractmethod

import numpy as np

from relaxbench.model.arrays import Labels, Matrix, Vector
from relaxbench.model.problem import Problem
from relaxbench.model.solution import Point
from relaxbench.prover.repair import clip_row_norms
from relaxbench.solvers.row_sweep import sweep_rows

_MAX_RANDOM_COLUMNS = 32
_SWEEPS_PER_ROUND, _OVER_RELAXATION = 150, 1.5
# The numbers of start vectors and of Gauss-Seidel sweeps in `find_violations`.
_START_COUNT, _SEARCH_SWEEPS = 192, 20
_MAX_NEW_COLUMNS = 12
# The cosine similarities above which two columns are merged, and two violations are duplicates.
_MERGE_COSINE, _DUPLICATE_COSINE = 1 - 1e-6, 0.95
_MIN_SQUARED_NORM = 1e-9
# The number of multiplier updates per round, and the number of L-BFGS-B iterations per update.
_UPDATES_PER_ROUND, _INNER_ITERATIONS = 4, 40
_PENALTY = 8.0


class FactorDescent(ABC):
    """A nonnegative `factor` for `problem`, initialized from the clustering `labels`.

    `point` is the best feasible point found, and `value` its objective. `multipliers` is the
    multiplier matrix of the last round.
    """

    multipliers: Matrix

    def __init__(self, problem: Problem, labels: Labels, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        indicators = np.equal.outer(labels, np.flatnonzero(np.bincount(labels) > 1)).astype(float)
        self.point = _build_point(indicators)
        self.value = problem.evaluate_matrix(self.point.matrix)
        random_columns = rng.random((problem.n, min(problem.n, _MAX_RANDOM_COLUMNS))) ** 8
        self.factor = clip_row_norms(np.hstack([indicators, random_columns]))

    @abstractmethod
    def _descend_locally(self) -> None:
        """Move `factor` towards a stationary point, and set `multipliers`."""

    @property
    @abstractmethod
    def round_effort(self) -> float:
        """The estimated duration of one round in seconds, including `find_violations`."""

    def run_round(self) -> None:
        """Run local descent on `factor`, update `point` and `value`, and merge parallel columns."""
        self._descend_locally()
        point = _build_point(clip_row_norms(self.factor))
        if (value := self._problem.evaluate_matrix(point.matrix)) < self.value:
            self.point, self.value = point, value
        self.factor = _merge_parallel_columns(self.factor)

    def generate_columns(self, slack: Vector) -> float:
        """Add columns that violate the copositivity of `multipliers` + Diag(`slack`).

        Return the increase of the trace at which a scaled diagonal removes all those violations.
        """
        matrix = self.multipliers + np.diag(slack)
        relative_violations = self.add_columns(
            find_violations(matrix, self.factor, self._rng), matrix
        )
        return float(relative_violations.max(initial=0) * matrix.trace())

    def add_columns(self, violating_vectors: Matrix, matrix: Matrix) -> Vector:
        """Add each column x of `violating_vectors`. Return −xᵀMx/xᵀDiag(M)x for M = `matrix`.

        Each column's norm is proportional to the square root of this relative violation, as is the
        optimal step size along the column.
        """
        columns = violating_vectors / np.linalg.norm(violating_vectors, axis=0)
        relative_violations = -(columns * (matrix @ columns)).sum(axis=0) / (
            matrix.diagonal() @ columns**2
        )
        self.factor = np.hstack(
            [self.factor, columns * np.sqrt(np.clip(4 * relative_violations, 1e-6, 0.1))]
        )
        return relative_violations


class RowDescent(FactorDescent):
    """For a loss that is linear on [0, 1]: coordinate descent on the rows of the factor."""

    def __init__(self, problem: Problem, labels: Labels, rng: np.random.Generator) -> None:
        super().__init__(problem, labels, rng)
        self._costs = 1 - 2 * problem.affinity
        np.fill_diagonal(self._costs, 0)

    @property
    def round_effort(self) -> float:
        n = self._problem.n
        return _SWEEPS_PER_ROUND * self.factor.size * (2e-10 * n + 4e-9) + _estimate_search_effort(
            n
        )

    def _descend_locally(self) -> None:
        self.factor = np.ascontiguousarray(self.factor)
        sweep_rows(self._costs, self.factor, _OVER_RELAXATION, True, _SWEEPS_PER_ROUND)
        diagonal = -(self.factor * (self._costs @ self.factor)).sum(axis=1)
        self.multipliers = self._costs + np.diag(np.maximum(diagonal, 0))


class AugmentedLagrangian(FactorDescent):
    """For a loss with a kink at K = A: the method of multipliers, with L-BFGS-B on the factor.

    The gradient of the smoothed loss is clip(M + ρ(K − A)) between the loss's two slopes. On the
    diagonal the slopes are 0 and ∞, which enforces K <= 1.
    """

    def __init__(self, problem: Problem, labels: Labels, rng: np.random.Generator) -> None:
        super().__init__(problem, labels, rng)
        self._min_slopes, self._max_slopes = compute_slopes_on_box(problem)
        np.fill_diagonal(self._min_slopes, 0)
        np.fill_diagonal(self._max_slopes, np.inf)
        self.multipliers = np.clip(0, self._min_slopes, self._max_slopes)

    @property
    def round_effort(self) -> float:
        n = self._problem.n
        iteration_effort = 1e-4 + self.factor.size * (2e-10 * n + 3e-7) + 1e-8 * n * n
        return _UPDATES_PER_ROUND * _INNER_ITERATIONS * iteration_effort + _estimate_search_effort(
            n
        )

    def _descend_locally(self) -> None:
        from scipy.optimize import Bounds, minimize

        options = {"maxiter": _INNER_ITERATIONS, "ftol": 0, "gtol": 0}
        for _ in range(_UPDATES_PER_ROUND):
            self.factor = minimize(
                self._evaluate_lagrangian,
                self.factor.ravel(),
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(0, np.inf),
                options=options,
            ).x.reshape(self.factor.shape)
            self.multipliers = self._compute_slopes(self.factor)[0]

    def _compute_slopes(self, factor: Matrix) -> tuple[Matrix, Matrix]:
        """Return the smoothed loss's gradient at K = `factor`·`factor`ᵀ, clipped and unclipped."""
        unclipped_slopes = self.multipliers + _PENALTY * (
            factor @ factor.T - self._problem.affinity
        )
        return np.clip(unclipped_slopes, self._min_slopes, self._max_slopes), unclipped_slopes

    def _evaluate_lagrangian(self, factor_entries: Vector) -> tuple[float, Vector]:
        """Return the Lagrangian, up to a constant, and its gradient at `factor_entries`."""
        factor = factor_entries.reshape(self.factor.shape)
        slopes, unclipped_slopes = self._compute_slopes(factor)
        value = float(np.vdot(slopes, unclipped_slopes - slopes / 2)) / _PENALTY
        return value, 2 * (slopes @ factor).ravel()


def compute_slopes_on_box(problem: Problem) -> tuple[Matrix, Matrix]:
    """Return the right derivative of `problem`'s loss at K = 0, and the left one at K = 1."""
    affinity, loss = problem.affinity, problem.loss
    return (
        loss.compute_subgradient(affinity, np.full_like(affinity, 2.0**-60)),
        loss.compute_subgradient(affinity, np.full_like(affinity, 1 - 2.0**-53)),
    )


def find_violations(matrix: Matrix, factor: Matrix, rng: np.random.Generator) -> Matrix:
    """Return distinct columns x >= 0 with xᵀMx < 0 for M = `matrix`, the most violated first.

    Projected Gauss-Seidel sweeps start from sparse vectors drawn by `rng`, from the negative parts
    of the rows of `matrix`, and from the columns of `factor`. `matrix` must have a positive
    diagonal.
    """
    n, scales = len(matrix), np.sqrt(matrix.diagonal())
    iteration_matrix = np.eye(n) - matrix / np.outer(scales, scales)
    shape = (n, _START_COUNT)
    start_vectors = np.maximum(iteration_matrix + np.eye(n), 0)[
        :, rng.integers(n, size=_START_COUNT)
    ]
    start_vectors[:, ::2] = 1e-3
    start_vectors *= rng.random(shape) * (rng.random(shape) < rng.random(_START_COUNT))
    vectors = np.hstack([start_vectors, scales[:, None] * factor])
    for _ in range(_SEARCH_SWEEPS):
        for row, row_coefficients in zip(vectors, iteration_matrix, strict=True):
            np.maximum(row_coefficients @ vectors, 0, out=row)
        # Normalization prevents overflow. The minimum norm 1e-300 prevents division by zero.
        vectors /= np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)
    relative_violations = (vectors * (iteration_matrix @ vectors - vectors)).sum(axis=0)
    selected_indices: list[int] = []
    while len(selected_indices) < _MAX_NEW_COLUMNS and relative_violations.max() > 0:
        selected_indices.append(int(relative_violations.argmax()))
        relative_violations[vectors[:, selected_indices[-1]] @ vectors > _DUPLICATE_COSINE] = 0
    return vectors[:, selected_indices] / scales[:, None]


def _estimate_search_effort(n: int) -> float:
    """Return the estimated duration of `find_violations` on `n` nodes, in seconds."""
    return _SEARCH_SWEEPS * n * (3e-6 + 2e-10 * n * _START_COUNT)


def _merge_parallel_columns(factor: Matrix) -> Matrix:
    """Return `factor` without negligible columns, and with parallel columns merged."""
    factor = factor[:, np.square(factor).sum(axis=0) > _MIN_SQUARED_NORM]
    if not factor.size:
        return np.zeros((len(factor), 1))
    directions = factor / np.linalg.norm(factor, axis=0)
    groups = (directions.T @ directions > _MERGE_COSINE).argmax(axis=0)
    return np.sqrt(np.square(factor) @ np.equal.outer(groups, np.unique(groups)))


def _build_point(factor: Matrix) -> Point:
    """Return the point `factor`·`factor`ᵀ, with its diagonal set to 1.

    This is equivalent to appending one column per row that pads the row to norm 1.
    """
    matrix = factor @ factor.T
    np.fill_diagonal(matrix, 1)
    return Point(matrix, factor=factor)
