"""The iteration without cuts at full rank, with projections instead of steps on a factor.

V is a stack of matrices. For the max-norm it contains K and its envelope W. The projection makes
W ± K PSD. A large penalty ρ accelerates the primal side, and a small one the dual side.
"""

import numpy as np

from relaxbench.clock import Clock
from relaxbench.model.arrays import Matrix, Vector, symmetrize_matrix
from relaxbench.model.problem import Problem
from relaxbench.model.relaxation import Box, Spectral
from relaxbench.model.solution import Dual, Point
from relaxbench.prover.repair import compute_feasible_value, polish_dual
from relaxbench.prover.spectra import compute_eigenpairs
from relaxbench.solvers.admm.douglas_rachford import DouglasRachford
from relaxbench.solvers.admm.factor import FactoredMatrix
from relaxbench.solvers.admm.psd_projection import PsdProjection
from relaxbench.solvers.admm.tuning import FULL_RANK


class FullRankSplitting(DouglasRachford):
    """Douglas-Rachford splitting without cuts. K is the result of the last proximal step."""

    def __init__(
        self, problem: Problem, point: Point, dual: Dual, rho: float, precision: type = np.float64
    ) -> None:
        self._problem = problem
        self._spectral = problem.relaxation.spectral
        self._affinity: Matrix = problem.affinity.astype(precision)
        self._projections = PsdProjection(), PsdProjection()
        sqrt_multiplicities: Vector = np.sqrt(problem.multiplicities).astype(precision)
        self._scales = (
            None if problem.counts is None else np.outer(sqrt_multiplicities, sqrt_multiplicities)
        )
        blocks = [point.matrix - (0 if dual.matrix is None else dual.matrix / rho)]
        if self._spectral is Spectral.MAX_NORM_BALL:
            envelope = point.matrix if point.envelope is None else point.envelope
            diagonal = np.zeros(problem.n) if dual.diagonal is None else dual.diagonal
            blocks.append(envelope - np.diag(diagonal / problem.multiplicities / rho))
        initial_iterate: Matrix = np.array(
            [symmetrize_matrix(block) for block in blocks], precision
        )
        super().__init__(initial_iterate, initial_iterate, rho)  # the first step computes X

    def run_step(self, is_exact: bool) -> None:
        """Run one iteration. It projects first, because a warm start supplies only V.

        X and the multiplier are guaranteed to lie in their cones only if `is_exact`.
        """
        self.X = self._project_iterate(is_exact)
        self._apply_proximal_step()
        self.iterations += 1

    @property
    def multiplier(self) -> Matrix:
        """Z = ρ(X − V), for the V that was projected."""
        return self.rho * self._normal

    @property
    def norm(self) -> float:
        """The norm in the objective of a penalised program, at K."""
        is_trace = self._spectral is Spectral.TRACE_BALL
        return self._trace_norm if is_trace else float(self.K[-1, 0, 0])

    def build_dual(self) -> Dual:
        """Return the proximal step's multipliers: a subgradient, which is near the cone."""
        subgradient = self.rho * (self._normal + self.X - self.K)
        if self._spectral is Spectral.MAX_NORM_BALL:
            return Dual(
                subgradient[0],
                (self._problem.multiplicities * subgradient[1].diagonal()).astype(
                    subgradient.dtype
                ),
            )
        return Dual(subgradient[0])

    def build_factor(self, radius: float) -> FactoredMatrix:
        """Return a factor of X after an exact step, scaled to `radius`.

        The trace ball is not supported.
        """
        sign_blocks = (1, -1) if self._spectral.is_ball else (1,)
        blocks = [projection.factor for projection in self._projections[: len(sign_blocks)]]
        signs = np.repeat(sign_blocks, [block.shape[1] for block in blocks]).astype(self.V.dtype)
        return FactoredMatrix(np.hstack(blocks), signs, radius).normalize_rows(self._problem)

    def _apply_proximal_step(self) -> None:
        self._normal = self.X - self.V
        self.K = self._evaluate_prox(self.X + self._normal)
        self.V += FULL_RANK.over_relaxation * (self.K - self.X)

    def _project_iterate(self, is_exact: bool) -> Matrix:
        iterate = self.V
        if self._spectral is Spectral.PSD:
            return self._project_psd(0, iterate[0], is_exact)[None]
        if self._spectral is Spectral.MAX_NORM_BALL:
            sum_projection = self._project_psd(0, iterate[1] + iterate[0], is_exact)
            difference_projection = self._project_psd(1, iterate[1] - iterate[0], is_exact)
            return (
                np.array(
                    [sum_projection - difference_projection, sum_projection + difference_projection]
                )
                / 2
            )
        eigenvalues, eigenvectors = compute_eigenpairs(iterate[0])
        n, magnitudes = len(eigenvalues), np.abs(eigenvalues)
        threshold = (
            self._problem.penalty / (n * self.rho)
            if self._problem.mu
            else max(compute_l1_threshold(magnitudes, n), 0.0)
        )
        is_kept = magnitudes > threshold
        shrunk_eigenvalues = (eigenvalues - threshold * np.sign(eigenvalues))[is_kept]
        self._trace_norm = float(np.abs(shrunk_eigenvalues).sum()) / n
        return symmetrize_matrix(
            (eigenvectors[:, is_kept] * shrunk_eigenvalues) @ eigenvectors[:, is_kept].T
        )[None]

    def _project_psd(self, cone_index: int, matrix: Matrix, is_exact: bool) -> Matrix:
        """Return the projection of `matrix` onto the PSD cone with `cone_index`.

        It is approximate unless `is_exact`. The norm is weighted by the nodes' multiplicities.
        """
        projection = self._projections[cone_index]
        if self._scales is None:
            return projection(matrix, is_exact)
        return projection(matrix * self._scales, is_exact) / self._scales

    def _evaluate_prox(self, reflection: Matrix) -> Matrix:
        """Overwrite `reflection` with the elementwise proximal step from it, and return it."""
        problem, box = self._problem, self._problem.relaxation.box
        matrix, step_size = reflection[0], 1 / self.rho
        problem.loss.apply_prox(self._affinity, matrix, step_size)
        if self._spectral is Spectral.TRACE_BALL:
            np.clip(matrix, box.low, box.high, out=matrix)
            return reflection
        # The diagonal implies |K| <= 1. Multipliers for that would not be subgradients of the loss.
        if box is Box.UNIT:
            np.maximum(matrix, 0, out=matrix)
        radius = (
            (reflection[-1].trace() - step_size * problem.penalty) / problem.n if problem.mu else 1
        )
        np.fill_diagonal(reflection[-1], radius)
        return reflection


def compute_l1_threshold(values: Vector, total: float) -> float:
    """Return the θ for which Σ max(value − θ, 0) over `values` equals `total`."""
    descending = np.sort(values)[::-1]
    return float(((descending.cumsum() - total) / np.arange(1, len(values) + 1)).max())


class FullRankMethod:
    """The fallback for a slow low-rank iteration. It resumes from `point` and `dual`."""

    def __init__(self, problem: Problem, point: Point, dual: Dual, iterations: int) -> None:
        self._problem = problem
        self._point = point
        self.value = compute_feasible_value(problem, point)
        self.bound, self._dual = polish_dual(problem, dual, rounds=1)
        self._first_iteration = self.iterations = iterations
        rho = FULL_RANK.initial_rho * problem.typical_slope
        self._splitting = FullRankSplitting(problem, point, self._dual, rho)

    def run_round(self, max_iterations: int, clock: Clock) -> None:
        """Run at most `max_iterations` steps within `clock`, and then evaluate the gap."""
        interval = FULL_RANK.interval + int(FULL_RANK.interval_growth * self._splitting.iterations)
        self._splitting.run_steps(clock, min(max_iterations, interval))
        self.iterations = self._first_iteration + self._splitting.iterations
        self._evaluate_gap()

    def _evaluate_gap(self) -> None:
        """Update the best point and multipliers, and adapt ρ to balance their errors."""
        problem, splitting = self._problem, self._splitting
        value = compute_feasible_value(problem, point := Point(*splitting.X))
        if value < self.value:
            self._point, self.value = point, value
        bound, dual = polish_dual(problem, splitting.build_dual(), rounds=1)
        if bound > self.bound:
            self._dual, self.bound = dual, bound
        residual_products = splitting.multiplier * (splitting.K - splitting.X)
        residual_term = problem.sum_entries(residual_products.sum(axis=0), slice(None))
        lagrangian = (
            problem.evaluate_matrix(splitting.K[0], splitting.norm) - problem.weight * residual_term
        )
        primal_error, dual_error = abs(value - lagrangian), abs(lagrangian - bound)
        if primal_error > FULL_RANK.imbalance * dual_error:
            self._set_rho(splitting.rho * FULL_RANK.rho_change)
        elif dual_error > FULL_RANK.imbalance * primal_error:
            self._set_rho(splitting.rho / FULL_RANK.rho_change)

    def _set_rho(self, rho: float) -> None:
        slope = self._problem.typical_slope
        rho = min(max(rho, FULL_RANK.min_rho * slope), FULL_RANK.max_rho * slope)
        self._splitting.set_rho(rho, self._splitting.multiplier)

    def find_closing_dual(self, tol: float, clock: Clock) -> Dual | None:
        """Return multipliers that close the gap to `tol`, or None. `clock` is unused."""
        target_bound = self._problem.build_gap_rule(tol).compute_target(self.value, 1)
        if target_bound <= self._problem.offset and self._problem.loss.is_distance:
            return Dual()
        return self._dual if self.bound >= target_bound else None

    def get_best_dual(self) -> Dual:
        """Return the best feasible multipliers so far."""
        return self._dual

    def get_best_point(self) -> Point:
        """Return the best feasible point so far."""
        return self._point
