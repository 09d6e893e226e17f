"""The spectral step on a low-rank factor: X = R J Rᵀ with J = Diag(±1), and W = RRᵀ.

Any R whose rows have squared norm t (for the trace ball: on average) gives an X in t times the set,
so X is feasible without an eigendecomposition. One preconditioned gradient step on <S, X>, with
momentum, replaces the projection.

R's columns are kept nearly orthogonal, which makes the preconditioner elementwise: one term for a
column's weight, and one for a row of S. A few spare columns of small weight converge to the
smallest eigenvectors of the dual. If they grow, the rank was too low, and more are added.

Optimising over a factor is due to Burer and Monteiro (2003), "A nonlinear programming algorithm for
solving semidefinite programs via low-rank factorization". Momentum is due to Polyak (1964), "Some
methods of speeding up the convergence of iteration methods".
"""

from typing import Any, NamedTuple

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Matrix, Vector
from relaxbench.model.problem import Problem
from relaxbench.model.relaxation import Spectral
from relaxbench.model.solution import Point
from relaxbench.prover.spectra import compute_eigenpairs
from relaxbench.solvers.admm.tuning import FACTOR

# The lower limit that keeps the preconditioner positive where S is 0.
_MIN_SPECTRAL_RADIUS = 0.3


class FactoredMatrix(NamedTuple):
    """X = R J Rᵀ with J = Diag(`signs`), and its envelope W = RRᵀ."""

    R: Matrix
    signs: Vector
    radius: float

    def normalize_rows(self, problem: Problem) -> FactoredMatrix:
        """Return a copy whose rows have squared norm `radius`. Rows of zeros are unchanged.

        If `problem` is on the trace ball, only the mean squared norm is `radius`.
        """
        squared_norms = np.einsum("ij,ij->i", self.R, self.R)[:, None]
        if problem.relaxation.spectral is Spectral.TRACE_BALL:
            squared_norms = squared_norms.mean()
        return self._replace(
            R=self.R * np.sqrt(self.radius / np.where(squared_norms > 0, squared_norms, 1))
        )

    def compute_product(self, out: Matrix | None = None) -> Matrix:
        """Return X = R J Rᵀ, written into `out` if that is not None."""
        return np.matmul(self.R, (self.R * self.signs).T, out=out)

    def build_point(self) -> Point:
        """Return the product and its envelope as a Point. Both are exactly symmetric."""
        envelope, negative_columns = self.R @ self.R.T, self.R[:, self.signs < 0]
        return Point(
            envelope - 2 * (negative_columns @ negative_columns.T)
            if negative_columns.size
            else envelope,
            envelope,
        )


class Factor:
    """The low-rank factor R and the signs J of X = R J Rᵀ, with momentum and a preconditioner."""

    def __init__(self, problem: Problem, costs: Matrix, rng: np.random.Generator) -> None:
        """Initialize the factor for `problem` from the smallest eigenvectors of `costs`.

        They are approximated by subspace iteration from random columns, drawn by `rng`.
        """
        n, spectral = problem.n, problem.relaxation.spectral
        self._problem = problem
        self._rng = rng
        self._penalty = problem.penalty
        self._dtype = costs.dtype
        self._multiplicities = problem.multiplicities.astype(costs.dtype)
        self._is_merged = problem.counts is not None
        self._has_row_constraints = spectral is not Spectral.TRACE_BALL
        self.sign_blocks = (1, -1) if spectral.is_ball else (1,)
        self.radius = 1.0
        self.is_saturated = False  # whether every column is active
        sqrt_node_count = min(n, FACTOR.initial_rank_max_nodes) ** 0.5
        rank = FACTOR.initial_rank_base + int(FACTOR.initial_rank_per_root * sqrt_node_count)
        basis = self._draw_random_columns(n, min(n, rank))
        costs = problem.scale_by_counts(costs)
        for _ in range(FACTOR.subspace_iterations):
            basis = _compute_qr(costs @ basis)[0]
        eigenvalues, rotation = compute_eigenpairs(basis.T @ (costs @ basis))
        weights = np.abs(eigenvalues) / (np.abs(eigenvalues).max() + 1e-30)
        weights = weights * np.where(eigenvalues > 0, FACTOR.ascent_direction_weight, 1)
        initial_factor = (basis @ rotation) * np.sqrt(weights + FACTOR.min_initial_weight)
        initial_factor += FACTOR.noise * self._draw_random_columns(*basis.shape)
        self._set_factor(initial_factor, np.where((eigenvalues > 0) & spectral.is_ball, -1, 1))
        self._power_vector = self._draw_random_columns(n, 1)[:, 0]
        self.row_curvature = np.ones(n, self._dtype)

    def _draw_random_columns(self, n: int, column_count: int) -> Matrix:
        columns = self._rng.standard_normal((n, column_count), np.float32) / n**0.5
        return columns.astype(self._dtype)

    def _set_factor(self, factor: Matrix, signs: np.ndarray) -> None:
        """Store `factor`, with normalized rows, and `signs`. Reset the momentum and the mean."""
        factor = FactoredMatrix(factor, signs, self.radius).normalize_rows(self._problem).R
        self.R, self.signs = factor.astype(self._dtype, order="F"), signs.astype(self._dtype)
        self._signed_factor, self._velocity = self.R * self.signs, np.zeros_like(self.R)
        self._sums = np.zeros_like(self.R)
        self._weights = self._multiplicities @ np.square(self.R)

    def convert_to_float64(self) -> None:
        """Convert the factor to float64, and reset its momentum."""
        self._dtype = np.dtype(np.float64)
        self._multiplicities = self._multiplicities.astype(float)
        self._set_factor(self.R.astype(float), self.signs)
        self.row_curvature = self.row_curvature.astype(float)

    def copy_current_factor(self) -> FactoredMatrix:
        """Return a copy of the current factor."""
        return FactoredMatrix(self.R.copy(), self.signs, self.radius)

    def compute_mean(self) -> FactoredMatrix:
        """Return the weighted mean of R since the last rotation of its columns."""
        return FactoredMatrix(self._sums, self.signs, self.radius).normalize_rows(self._problem)

    def compute_product(self, out: Matrix) -> Matrix:
        """Write X = R J Rᵀ into `out`, and return it."""
        return np.matmul(self.R, self._signed_factor.T, out=out)

    def apply_gradient_step(self, gradient: Matrix, rho: float, averaging_weight: float) -> None:
        """Run one preconditioned gradient step on <`gradient`, X>, with momentum.

        `rho` is the curvature of the penalty in X, or 0 if `gradient` does not depend on X. The new
        factor has `averaging_weight` in the mean.
        """
        state_arrays = (
            self.R.T,
            self._signed_factor.T,
            self._velocity.T,
            self._sums.T,
            self.signs,
            self._weights,
            self.row_curvature,
            self._multiplicities,
        )
        curvature = FACTOR.curvature_psd if len(self.sign_blocks) == 1 else FACTOR.curvature_ball
        parameters = (
            float(averaging_weight),
            rho * curvature,
            self._penalty,
            self._has_row_constraints,
        )
        limits = (FACTOR.momentum, FACTOR.max_step if rho else 1.0, FACTOR.max_radius_step)
        self.radius = _apply_riemannian_step(
            self._compute_weighted_product(gradient, self._signed_factor).T,
            *state_arrays,
            self.radius,
            *parameters,
            *limits,
        )

    def _compute_weighted_product(self, matrix: Matrix, columns: Matrix) -> Matrix:
        """Return `matrix @ columns`, with each row of `columns` weighted by its multiplicity."""
        return ((self._multiplicities * columns.T if self._is_merged else columns.T) @ matrix).T

    def compute_diagonal_multiplier(self, S: Matrix) -> Vector:
        """Return the y that minimises ‖`S` R J + Diag(y) R‖, for the gradient S of the loss."""
        y = (
            np.einsum("ij,ij->i", self._compute_weighted_product(S, self._signed_factor), self.R)
            / -self.radius
        )
        return y if self._has_row_constraints else np.full_like(y, y.mean())

    def fit_preconditioner(self, S: Matrix, min_curvature: float, curvature_scale: float) -> None:
        """Estimate a σ with Diag(y) ± S ⪯ Diag(σ) by the power method.

        The row curvature becomes `curvature_scale` · σ. `min_curvature` regularizes every row.
        """
        y = np.maximum(self.compute_diagonal_multiplier(S), 0)
        row_weights = y + np.sqrt(
            np.einsum("ij,ij,j->i", S, S, self._multiplicities)
            if self._is_merged
            else np.einsum("ij,ij->i", S, S)
        )
        row_weights += FACTOR.uniform_curvature * row_weights.mean() + min_curvature
        scale, spectral_radius = np.sqrt(self._multiplicities / row_weights), 0.0
        noise = FACTOR.noise * self._draw_random_columns(len(S), 1)[:, 0]
        power_vector = self._power_vector.astype(S.dtype) + noise
        for _ in range(FACTOR.power_iterations):
            power_vector = scale * (S @ (scale * power_vector))
            spectral_radius = float(np.linalg.norm(power_vector))
            power_vector /= spectral_radius + 1e-30
        self._power_vector = power_vector
        self.row_curvature = curvature_scale * (
            y + max(spectral_radius, _MIN_SPECTRAL_RADIUS) * row_weights
        )

    def adapt_rank(
        self,
        multiplier: Matrix,
        diagonal: Vector,
        gradient: Matrix,
        rho: float,
        spare_weight: float,
    ) -> float:
        """Orthogonalize the columns, and retain spare columns of `spare_weight` for each sign.

        Within the columns' span, apply the exact projection step along `gradient` with the penalty
        `rho`, which converges faster than gradient steps on small eigenvalues. Return the smallest
        Ritz value of Diag(`diagonal`) ± `multiplier`, or 0 if that is positive.
        """
        blocks, min_ritz_value, gradient_diagonal = (
            [],
            0.0,
            self.compute_diagonal_multiplier(gradient),
        )
        self.is_saturated, sqrt_multiplicities = False, np.sqrt(self._multiplicities)[:, None]
        for sign in self.sign_blocks:
            basis, triangular_factor = _compute_qr(
                sqrt_multiplicities * self.R[:, self.signs == sign]
            )
            scaled_basis = sqrt_multiplicities * basis
            projected_dual = projected_gradient = basis.T @ (
                sign * sqrt_multiplicities * (multiplier @ scaled_basis) + diagonal[:, None] * basis
            )
            if gradient is not multiplier:
                projected_gradient = basis.T @ (
                    sign * sqrt_multiplicities * (gradient @ scaled_basis)
                    + gradient_diagonal[:, None] * basis
                )
            ritz_values = (
                compute_eigenpairs(projected_dual, vectors=False)[0]
                if len(projected_dual)
                else np.empty(0)
            )
            min_ritz_value = min(min_ritz_value, float(ritz_values.min(initial=0)))
            core_matrix = (
                triangular_factor.astype(float) @ triangular_factor.T - projected_gradient / rho
            )
            min_active_count = int((ritz_values < -FACTOR.active_ritz_ratio * min_ritz_value).sum())
            blocks.append(self._resize_block(basis, core_matrix, spare_weight, min_active_count))
        self._set_factor(
            np.hstack(blocks), np.repeat(self.sign_blocks, [block.shape[1] for block in blocks])
        )
        return min_ritz_value

    def _resize_block(
        self, basis: Matrix, core_matrix: Matrix, spare_weight: float, min_active_count: int
    ) -> Matrix:
        """Return a factor of `basis @ core_matrix @ basis.T`, resized to have spare columns.

        A column is active if its weight exceeds a multiple of `spare_weight`. At least
        `min_active_count` columns count as active.
        """
        n, rank = basis.shape
        weights, rotation = compute_eigenpairs(core_matrix) if rank else (np.empty(0), core_matrix)
        active_count = max(
            int((weights > FACTOR.active_weight_ratio * spare_weight).sum()), min_active_count
        )
        target_rank = (
            active_count + FACTOR.spare_columns + active_count // FACTOR.active_columns_per_spare
        )
        if active_count == rank < n:
            self.is_saturated = True
            target_rank = max(target_rank, int(FACTOR.rank_growth * active_count))
        dropped_count = max(0, rank - target_rank)
        basis = basis @ rotation[:, dropped_count:].astype(basis.dtype)
        column_norms = np.sqrt(np.maximum(weights[dropped_count:], spare_weight))
        columns = basis * column_norms.astype(basis.dtype)
        if min(target_rank, n) <= rank:
            return columns
        new_columns = self._draw_random_columns(n, min(target_rank, n) - rank)
        new_columns = _compute_qr(new_columns - basis @ (basis.T @ new_columns))[0]
        return np.hstack([new_columns * spare_weight**0.5, columns])


def _compute_qr(columns: Matrix) -> tuple[Matrix, Matrix]:
    """Return the QR decomposition of `columns`, computed in the dtype of `columns`."""
    from scipy.linalg import get_lapack_funcs

    if not columns.size:
        return columns, np.empty((0, 0))
    factorise_matrix, expand_reflectors = get_lapack_funcs(("geqrf", "orgqr"), (columns,))
    workspace_size = 64 * columns.shape[1]
    packed_factors, reflectors, _, _ = factorise_matrix(columns, lwork=workspace_size)
    triangular_factor = np.triu(packed_factors[: columns.shape[1]])
    return expand_reflectors(packed_factors, reflectors, lwork=workspace_size, overwrite_a=True)[
        0
    ], triangular_factor


@compiled
def _apply_riemannian_step(
    gradient: Matrix,
    factor: Matrix,
    signed_factor: Matrix,
    velocity: Matrix,
    weighted_sums: Matrix,
    signs: Vector,
    weights: Vector,
    row_curvature: Vector,
    multiplicities: Vector,
    radius: float,
    averaging_weight: float,
    rho: float,
    penalty: float,
    has_row_constraints: bool,
    momentum: float,
    max_step: float,
    max_radius_step: float,
) -> float:
    """Update `factor` in place by a tangent step along `gradient`, and retract onto the sphere.

    Return the new `radius`, which changes by at most `max_radius_step` (relative), and only if
    `penalty` > 0. It constrains each row if `has_row_constraints`, and otherwise their mean.
    `velocity` decays by `momentum`, and each row's step is clipped at `max_step`. `signed_factor`
    (with `signs`), the column `weights` (with `multiplicities`) and `weighted_sums` (with
    `averaging_weight`) are updated in place.

    The preconditioner is `rho` · `weights` + `row_curvature`, and the step is tangent in its
    metric. Otherwise the retraction after a long step in a column of small weight would perturb
    those of large weight. The matrices are passed transposed, so that the long inner loops run over
    the nodes.
    """
    rank, n = factor.shape
    scalar_type: Any = factor.dtype.type
    radial_velocity = np.zeros(n, factor.dtype)
    radial_norms = np.zeros(n, factor.dtype)
    squared_norms = np.zeros(n, factor.dtype)
    dual_norm, curvature = 0.0, radius * row_curvature.sum()
    for j in range(rank):
        column_curvature, inner_product = scalar_type(rho * weights[j]), scalar_type(0)
        gradient_column, column, velocity_column = gradient[j], factor[j], velocity[j]
        for i in range(n):
            step_size = scalar_type(1) / (column_curvature + row_curvature[i])
            inner_product += gradient_column[i] * column[i]
            velocity_column[i] = (
                scalar_type(momentum) * velocity_column[i] - gradient_column[i] * step_size
            )
            gradient_column[i] = column[i] * step_size
        for i in range(n):
            radial_velocity[i] += velocity_column[i] * column[i]
            radial_norms[i] += gradient_column[i] * column[i]
        dual_norm -= inner_product / radius
        curvature += column_curvature * weights[j]
    normal_components = (
        radial_velocity / radial_norms
        if has_row_constraints
        else np.full(n, radial_velocity.sum() / radial_norms.sum(), factor.dtype)
    )
    squared_steps = np.zeros(n, factor.dtype)
    for j in range(rank):
        normal, velocity_column = gradient[j], velocity[j]
        for i in range(n):
            velocity_column[i] -= normal_components[i] * normal[i]
            squared_steps[i] += velocity_column[i] * velocity_column[i]
    clip_factors = squared_steps
    for i in range(n):
        clip_factors[i] = min(
            scalar_type(1),
            scalar_type(max_step)
            * np.sqrt(scalar_type(radius) / (squared_steps[i] + scalar_type(1e-30))),
        )
    for j in range(rank):
        column, velocity_column = factor[j], velocity[j]
        for i in range(n):
            velocity_column[i] *= clip_factors[i]
            column[i] += velocity_column[i]
            squared_norms[i] += column[i] * column[i]
    if penalty > 0:
        radius_change = radius * (dual_norm - penalty) / curvature
        radius = max(
            radius * (1 + min(max(radius_change, -max_radius_step), max_radius_step)), 1e-12
        )
    if not has_row_constraints:
        squared_norms[:] = squared_norms.mean()
    scales = squared_norms
    for i in range(n):
        scales[i] = np.sqrt(scalar_type(radius) / squared_norms[i])
    for j in range(rank):
        column, signed_column, sum_column = factor[j], signed_factor[j], weighted_sums[j]
        weight, sign = scalar_type(0), signs[j]
        for i in range(n):
            column[i] *= scales[i]
            signed_column[i] = column[i] * sign
            weight += multiplicities[i] * column[i] * column[i]
        for i in range(n):
            sum_column[i] += scalar_type(averaging_weight) * column[i]
        weights[j] = weight
    return radius
