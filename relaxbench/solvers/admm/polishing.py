"""Solution polishing: close a small gap by a few dozen full-rank steps from the low-rank iterate.

The low-rank iteration has one penalty for both sides, and converges slowly near the optimum.
Separately each side is fast: a far larger penalty makes the point feasible, and a far smaller one
the multipliers. Either degrades the other side, so both run on copies. If the gap stays open, the
low-rank iteration continues unchanged.
"""

import math
from functools import cache

import numpy as np

from relaxbench.clock import Clock
from relaxbench.model.problem import Problem
from relaxbench.model.solution import Dual, Point
from relaxbench.prover.repair import polish_dual
from relaxbench.solvers.admm.full_rank import FullRankSplitting
from relaxbench.solvers.admm.repair import DualIterate, PrimalIncumbent
from relaxbench.solvers.admm.tuning import POLISHING


class Polisher:
    """The polishing attempts of one run. They update `incumbent`, and keep the best `dual`."""

    def __init__(self, problem: Problem, incumbent: PrimalIncumbent) -> None:
        self._problem = problem
        self._incumbent = incumbent
        self._next_attempt_iteration: float = POLISHING.min_iterations
        self.bound, self.dual = -math.inf, Dual()

    def is_due(self, iterations: int, iterate: DualIterate, absolute_tolerance: float) -> bool:
        """Return whether the backoff has expired at `iterations`, and `iterate` can be polished.

        The estimated gap after a repair must be within a multiple of `absolute_tolerance`.
        """
        if iterations < self._next_attempt_iteration or not iterate.is_polishable:
            return False
        target_bound = self._incumbent.value - POLISHING.max_primal_gap * absolute_tolerance
        return iterate.is_target_reachable(target_bound, POLISHING.dual_gain_rate * iterations)

    def polish_solution(
        self,
        iterations: int,
        point: Point,
        iterate: DualIterate,
        rho: float,
        absolute_tolerance: float,
        clock: Clock,
    ) -> None:
        """Polish `point` or `iterate` in batches, choosing the one further from the Lagrangian.

        The penalties are multiples of `rho`, and the batch count grows with `iterations`. Polishing
        stops when `clock` expires, or when the gap is within `absolute_tolerance` or decreases too
        slowly.
        """

        @cache
        def get_splitting(rho_factor: float) -> FullRankSplitting:
            dual, precision = iterate.copy_dual(), point.matrix.dtype.type
            return FullRankSplitting(self._problem, point, dual, rho_factor * rho, precision)

        self._next_attempt_iteration = POLISHING.backoff_factor * iterations
        lagrangian = self._problem.weight * iterate.lagrangian
        batch_count = POLISHING.batch_count + iterations // POLISHING.iterations_per_batch
        excess_range = POLISHING.initial_max_excess, POLISHING.final_max_excess
        for max_excess in np.geomspace(*excess_range, batch_count):
            if self._incumbent.value - lagrangian > abs(lagrangian - self.bound):
                self._improve_primal(get_splitting(POLISHING.primal_rho), iterate, clock)
            else:
                self._improve_dual(get_splitting(POLISHING.dual_rho), clock)
            excess = self._incumbent.value - self.bound - absolute_tolerance
            if not 0 < excess < max_excess * absolute_tolerance or clock.remaining == 0:
                break

    def _improve_primal(
        self, splitting: FullRankSplitting, iterate: DualIterate, clock: Clock
    ) -> None:
        splitting.run_steps(clock, POLISHING.batch_size)
        factored_matrix = splitting.build_factor(iterate.radius)
        self._incumbent.update_incumbent(
            factored_matrix, factored_matrix.compute_product(), iterate.diagonal_multipliers
        )

    def _improve_dual(self, splitting: FullRankSplitting, clock: Clock) -> None:
        for _ in clock.iterate_steps(POLISHING.batch_size):
            splitting.run_step(is_exact=False)
        bound, dual = polish_dual(self._problem, splitting.build_dual(), rounds=1)
        if bound > self.bound:
            self.bound, self.dual = bound, dual
