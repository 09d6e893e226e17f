"""The low-rank iteration. A step costs two products of an n x n matrix with an n x r one.

The primal point is the factor's product, feasible except for the box. The dual point is the
multiplier Y with a diagonal y, feasible except for its smallest eigenvalues. Both oscillate around
the optimum, so the gap is evaluated at their recent means, every few dozen steps. The run ends when
their repaired values agree.
"""

import math
from typing import Any

import numpy as np

from relaxbench.clock import Clock
from relaxbench.compiled import compiled
from relaxbench.model.arrays import Matrix
from relaxbench.model.problem import Problem
from relaxbench.model.relaxation import Box, Spectral
from relaxbench.model.solution import Dual, Point
from relaxbench.solvers.admm.factor import Factor
from relaxbench.solvers.admm.polishing import Polisher
from relaxbench.solvers.admm.repair import DualIterate, PrimalIncumbent
from relaxbench.solvers.admm.tuning import LOW_RANK, STEP_SIZES

# A finite substitute for an infinite bound, which float32 can multiply by ρ.
_UNBOUNDED = 1e20


def compile_low_rank_kernels(problem: Problem) -> None:
    """Compile the kernels in both precisions, by running them on `problem`."""
    method = LowRankMethod(problem, 0)
    method.run_round(2, Clock())
    method.convert_to_float64()
    method.run_round(2, Clock())


class LowRankMethod:
    """The low-rank iteration. It owns the factor, the multiplier and the best feasible point."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem = problem
        self._prox = ElementwiseProx(problem)
        self._step_sizes = StepSizeController(problem.typical_slope)
        # With a constant multiplier the problem is smooth, and only the factor moves.
        self._is_smooth = self._prox.is_constant
        self._workspace = 1 - 2 * problem.affinity.astype(np.float32)
        np.fill_diagonal(self._workspace, 0)
        self._factor = Factor(problem, self._workspace, np.random.default_rng(seed))
        self._fit_preconditioner(self._prox.multiplier if self._is_smooth else self._workspace)
        self._incumbent = PrimalIncumbent(problem)
        self._polisher = Polisher(problem, self._incumbent)
        self._gap = self._previous_value = math.inf
        self._smooth_weight = LOW_RANK.proximal_weight_smooth * problem.typical_slope
        self._spare_weight = LOW_RANK.initial_spare_weight
        self.iterations = 0

    @property
    def is_slower_than_full_rank(self) -> bool:
        """Whether the full-rank iteration is likely to be faster from here.

        This compares the costs of two methods, and does not end the run as a stall does.
        """
        n, factor = self._problem.n, self._factor
        cost_ratio = LOW_RANK.cost_ratio * len(factor.sign_blocks) * n / factor.R.shape[1]
        cost_ratio *= min(n / LOW_RANK.full_cost_nodes, 1)
        is_over_limit = self.iterations > LOW_RANK.base_iteration_limit * max(cost_ratio, 1)
        return is_over_limit or self._step_sizes.damping > LOW_RANK.max_low_rank_damping

    def run_round(self, max_iterations: int, clock: Clock) -> None:
        """Run at most `max_iterations` steps within `clock`, and then evaluate the gap."""
        prox, factor, step_sizes = self._prox, self._factor, self._step_sizes
        for step_number in range(1, min(max_iterations, self._get_round_length()) + 1):
            if self._is_smooth:
                factor.apply_gradient_step(prox.multiplier, 0.0, step_number)
            else:
                averaging_weight = LOW_RANK.averaging_rate / (
                    LOW_RANK.averaging_rate + self.iterations
                )
                gradient = factor.compute_product(self._workspace)
                prox.apply_step(
                    gradient, step_sizes.rho, step_sizes.multiplier_step, averaging_weight
                )
                factor.apply_gradient_step(
                    gradient, step_sizes.rho * step_sizes.damping, step_number
                )
            self.iterations += 1
            if clock.remaining == 0:
                break
        self._evaluate_gap()

    def _get_round_length(self) -> int:
        """Return the step count of a round, which is small while the rank grows."""
        if self._is_smooth or self._factor.is_saturated:
            return LOW_RANK.short_interval
        interval = LOW_RANK.interval + int(LOW_RANK.interval_growth * self.iterations)
        return min(interval, LOW_RANK.max_interval)

    def _fit_preconditioner(self, gradient: Matrix) -> None:
        if self._is_smooth:
            min_curvature = LOW_RANK.min_curvature_smooth * self._problem.typical_slope
            curvature_scale = LOW_RANK.curvature_scale_smooth
        else:
            min_curvature = LOW_RANK.min_curvature * self._step_sizes.rho
            curvature_scale = LOW_RANK.curvature_scale
        self._factor.fit_preconditioner(
            gradient, min_curvature, self._step_sizes.damping * curvature_scale
        )

    def _compute_proximal_weight(self) -> float:
        if self._is_smooth:
            weight = self._smooth_weight
        else:
            weight = LOW_RANK.proximal_weight * self._step_sizes.rho
        return weight * self._step_sizes.damping**2

    def _evaluate_gap(self) -> None:
        """Update the incumbent and the gap, and adapt the rank, ρ and the preconditioner."""
        problem, factor, step_sizes = self._problem, self._factor, self._step_sizes
        multiplier = self._prox.mean
        factored_matrix = factor.copy_current_factor() if self._is_smooth else factor.compute_mean()
        product, diagonal = (
            factored_matrix.compute_product(self._workspace),
            factor.compute_diagonal_multiplier(multiplier),
        )
        value = self._incumbent.update_incumbent(
            factored_matrix, product, problem.multiplicities * diagonal
        )
        if self._is_smooth and value > self._previous_value:
            # The last step within the factor's span overshot, and would start a cycle.
            self._smooth_weight *= LOW_RANK.proximal_weight_growth
        self._previous_value = value
        primal_norm = max(float(np.linalg.norm(problem.scale_by_counts(product))), 1.0)
        if not self._is_smooth:
            self._prox.apply_step(factor.compute_product(product), step_sizes.rho, 0.0, 0.0)
        gradient = multiplier if self._is_smooth else product
        min_ritz_value = factor.adapt_rank(
            multiplier, diagonal, gradient, self._compute_proximal_weight(), self._spare_weight
        )
        self._dual = DualIterate(problem, multiplier, diagonal, min_ritz_value, factor.radius)
        # The Lagrangian splits the gap into a primal part and a dual part.
        primal_gap = abs(value / problem.weight - self._dual.lagrangian)
        dual_gap = -problem.node_count * min_ritz_value * factor.radius
        radius_gap = self._dual.imbalance * factor.radius
        shifted_gap = self._incumbent.value - self._dual.compute_bound(-min_ritz_value)
        self._gap = max(primal_gap + dual_gap, shifted_gap / problem.weight)
        step_sizes.update_damping(self.iterations, self._gap)
        if not self._is_smooth:
            dual_norm = math.sqrt(
                np.linalg.norm(problem.scale_by_counts(multiplier)) ** 2
                + problem.multiplicities @ diagonal**2
            )
            repaired_dual_gap = radius_gap + dual_gap * self._estimate_repair_fraction()
            step_sizes.balance_rho(dual_norm / primal_norm, primal_gap, repaired_dual_gap)
        self._fit_preconditioner(gradient)
        # Spare columns must cost far less than the gap.
        spare_weight = LOW_RANK.spare_cost * self._gap / float(factor.row_curvature.mean())
        spare_weight = min(max(spare_weight, LOW_RANK.min_spare_weight), LOW_RANK.max_spare_weight)
        self._spare_weight = spare_weight * min(factor.radius, 1)

    def _estimate_repair_fraction(self) -> float:
        """Return the approximate cost of a good dual repair, relative to a uniform shift."""
        n, factor = self._problem.node_count, self._factor
        return factor.R.shape[1] / n / len(factor.sign_blocks) + LOW_RANK.min_repair_fraction

    def is_float64_required(self, tol: float) -> bool:
        """Return whether float32 noise prevents reaching `tol`, and the gap is near that noise."""
        problem, n = self._problem, self._problem.node_count
        noise_scale = (
            n * float(self._factor.row_curvature.mean())
            + problem.typical_slope * n * n
            + self._step_sizes.rho * n**1.5
        )
        noise = max(LOW_RANK.float32_noise * noise_scale, 2 * self._dual.round_off_cost)
        target_gap = tol * problem.compute_gap_scale(self._incumbent.value) / problem.weight
        is_heavily_damped = self._step_sizes.damping > LOW_RANK.max_float32_damping
        return self._workspace.dtype == np.float32 and (
            is_heavily_damped or (target_gap < noise and self._gap < LOW_RANK.noise_margin * noise)
        )

    def convert_to_float64(self) -> None:
        """Convert the state to float64."""
        self._prox.convert_to_float64()
        self._factor.convert_to_float64()
        self._workspace = self._workspace.astype(float)
        self._incumbent.value = math.inf  # float32 noise may have understated it

    def find_closing_dual(self, tol: float, clock: Clock) -> Dual | None:
        """Return multipliers that close the gap to `tol`, or None.

        They result from a diagonal shift, or from polishing within `clock`.
        """
        incumbent = self._incumbent
        polisher = self._polisher
        rule = self._problem.build_gap_rule(tol)
        absolute_tolerance = rule.compute_absolute_tolerance(incumbent.value)
        is_near_offset = incumbent.value - self._problem.offset <= absolute_tolerance
        if is_near_offset and self._problem.loss.is_distance:
            return Dual()  # zero multipliers prove the offset
        if incumbent.value - polisher.bound > absolute_tolerance:
            if dual := self._dual.find_shifted_dual(incumbent.value - absolute_tolerance):
                return dual
            if polisher.is_due(self.iterations, self._dual, absolute_tolerance):
                point = self._factor.copy_current_factor().build_point()
                rho = self._step_sizes.rho * self._step_sizes.multiplier_step
                polisher.polish_solution(
                    self.iterations, point, self._dual, rho, absolute_tolerance, clock
                )
        return polisher.dual if incumbent.value - polisher.bound <= absolute_tolerance else None

    def get_best_dual(self) -> Dual:
        """Return the best feasible multipliers available, even if they leave the gap open."""
        bound, dual = self._dual.repair_dual()
        return dual if bound >= self._polisher.bound else self._polisher.dual

    def get_best_point(self) -> Point:
        """Return the best feasible point so far."""
        return self._incumbent.get_best_point()


class StepSizeController:
    """Adapts the penalty ρ, the `multiplier_step` and the factor's `damping`.

    The multiplier moves by ρ · `multiplier_step` times the residual. That product tracks ‖Z‖/‖X‖,
    with a bias towards the larger side of the gap. A small step damps the oscillation between the
    small eigenvalues of X and those of the dual. So if the gap stops decreasing, both the
    multiplier's and the factor's steps are damped.
    """

    def __init__(self, slope: float) -> None:
        self.rho = STEP_SIZES.initial_rho * slope
        self.multiplier_step = STEP_SIZES.multiplier_step
        self.damping = 1.0
        self._slope = slope
        self._bias = 1.0
        self._reference_gap = math.inf
        self._reference_iteration = 0

    def balance_rho(self, norm_ratio: float, primal_gap: float, dual_gap: float) -> None:
        """Adapt ρ to balance `primal_gap` and `dual_gap`. `norm_ratio` is ‖Z‖/‖X‖."""
        is_primal_gap_larger = primal_gap > STEP_SIZES.primal_ratio * dual_gap
        bias_factor = STEP_SIZES.bias_change ** (1 if is_primal_gap_larger else -1)
        self._bias = min(
            max(self._bias * bias_factor, 1 / STEP_SIZES.max_bias), STEP_SIZES.max_bias
        )
        norm_ratio = max(norm_ratio, STEP_SIZES.min_dual_norm * self._slope)
        target_step = STEP_SIZES.dual_step * self._bias * norm_ratio
        step = math.sqrt(self.rho * self.multiplier_step * target_step)
        self.multiplier_step = STEP_SIZES.multiplier_step / self.damping
        self.rho = step / self.multiplier_step

    def update_damping(self, iterations: int, gap: float) -> None:
        """Increase the damping if `gap` has not decreased enough by the iteration `iterations`."""
        has_progress = gap < STEP_SIZES.progress_ratio * self._reference_gap
        deadline = STEP_SIZES.progress_timeout_factor * self._reference_iteration
        has_timed_out = iterations > deadline + STEP_SIZES.progress_timeout_offset
        if has_timed_out and not has_progress:
            self.damping = min(STEP_SIZES.damping_growth * self.damping, STEP_SIZES.max_damping)
        if has_timed_out or has_progress:
            self._reference_gap = gap
            self._reference_iteration = iterations


class ElementwiseProx:
    """The elementwise proximal step, with the multiplier Y and its running mean.

    K minimises f(K) − <Y, K> + ρ/2 ‖K − X‖² over the box, but only S = Y + ρ(X − K) is needed. S is
    a subgradient of f plus the box, so it lies where the checker's scalar problems are flat. So
    does Y, which is a running mean of S. Bounds that the spectral set implies are omitted, and
    f is linear wherever its kink is at an end of K's range.
    """

    def __init__(self, problem: Problem) -> None:
        box, spectral = problem.relaxation.box, problem.relaxation.spectral
        is_box_implied = spectral is not Spectral.TRACE_BALL and not problem.mu  # |K| <= 1
        self._lower_limit = (
            0.0 if box is Box.UNIT else -_UNBOUNDED if is_box_implied else max(box.low, -_UNBOUNDED)
        )
        self._upper_limit = _UNBOUNDED if is_box_implied else min(box.high, _UNBOUNDED)
        # The slope of f is 1 − 2A wherever its kink is <= `_linear_below` or >= `_linear_above`.
        is_linear = problem.loss.is_linear
        self._linear_below = 1.0 if is_linear else 0.0 if box is Box.UNIT else -1.0
        self._linear_above = 1.0 if is_box_implied or box is not Box.NONE else 2.0
        self._has_fixed_diagonal = spectral is Spectral.PSD
        self._problem = problem
        self.is_constant = (
            is_linear and self._lower_limit == -_UNBOUNDED and self._upper_limit == _UNBOUNDED
        )
        self._affinity: Matrix = problem.affinity.astype(np.float32)
        self.multiplier: Matrix = np.zeros_like(self._affinity)
        self.mean: Matrix = np.zeros_like(self._affinity)
        self._initialize_multiplier()

    def _initialize_multiplier(self) -> None:
        self.apply_step(np.zeros_like(self._affinity), 1e-15, 1.0, 1.0)

    def convert_to_float64(self) -> None:
        """Convert A and the multiplier to float64."""
        self._affinity = self._problem.affinity.copy()  # writable, as the float32 one is
        self.multiplier = self.multiplier.astype(float)
        self.mean = self.mean.astype(float)
        if self.is_constant:
            self._initialize_multiplier()

    def apply_step(
        self, matrix: Matrix, rho: float, multiplier_step: float, averaging_weight: float
    ) -> None:
        """Overwrite `matrix` with the subgradient of the proximal step from it, with penalty `rho`.

        The multiplier moves towards that subgradient by the fraction `multiplier_step`, and enters
        the running mean with `averaging_weight`.
        """
        limits = (
            rho * self._lower_limit,
            rho * self._upper_limit,
            self._linear_below,
            self._linear_above,
        )
        matrices = (matrix, self.multiplier, self.mean, self._affinity)
        flags = (self._problem.loss.has_binary_kinks, self._has_fixed_diagonal)
        _apply_elementwise_prox(*matrices, rho, multiplier_step, averaging_weight, *limits, *flags)


@compiled
def _apply_elementwise_prox(
    matrix: Matrix,
    multiplier: Matrix,
    mean: Matrix,
    affinity: Matrix,
    rho: float,
    multiplier_step: float,
    averaging_weight: float,
    lower_limit: float,
    upper_limit: float,
    linear_below: float,
    linear_above: float,
    has_binary_kinks: bool,
    has_fixed_diagonal: bool,
) -> None:
    scalar_type: Any = matrix.dtype.type  # all arithmetic stays in this precision
    one, entries, multipliers, means, affinities = (
        scalar_type(1),
        matrix.ravel(),
        multiplier.ravel(),
        mean.ravel(),
        affinity.ravel(),
    )
    for index in range(len(entries)):
        pair_affinity, unclipped = (
            affinities[index],
            multipliers[index] + scalar_type(rho) * entries[index],
        )
        # The kink and the slopes of a distance follow from A, which saves reading two more arrays.
        linear_slope = one - pair_affinity - pair_affinity
        binary_kink = one if linear_slope < 0 else scalar_type(0)
        kink = binary_kink if has_binary_kinks else pair_affinity
        max_slope = abs(linear_slope) if has_binary_kinks else one
        distance_slope = min(max(unclipped - scalar_type(rho) * kink, -max_slope), max_slope)
        is_linear = (kink <= scalar_type(linear_below)) | (kink >= scalar_type(linear_above))
        slope = linear_slope if is_linear else distance_slope
        entries[index] = max(
            min(slope, unclipped - scalar_type(lower_limit)), unclipped - scalar_type(upper_limit)
        )
        multipliers[index] += scalar_type(multiplier_step) * (entries[index] - multipliers[index])
        means[index] += scalar_type(averaging_weight) * (multipliers[index] - means[index])
    # Unit rows enforce a fixed diagonal, and a multiplier there would only lose precision.
    if has_fixed_diagonal:
        for i in range(len(matrix)):
            matrix[i, i] = multiplier[i, i] = mean[i, i] = 0
