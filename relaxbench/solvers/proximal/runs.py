"""The runs of proximal: `MatrixRun` returns a matrix, and `GraphRun` a clustering."""

from abc import abstractmethod

import numpy as np

from relaxbench.clock import Clock
from relaxbench.heuristics.dense_search import DenseSearch
from relaxbench.heuristics.sparse_search import SparseSearch
from relaxbench.model.arrays import Labels, Matrix, Vector
from relaxbench.model.clustering import build_clustering_matrix
from relaxbench.model.constraints import Constraints
from relaxbench.model.gap import GapRule
from relaxbench.model.graph import Graph
from relaxbench.model.problem import Problem
from relaxbench.model.solution import Point, Solution
from relaxbench.model.sparse_problem import SparseProblem
from relaxbench.solvers.driver import Run
from relaxbench.solvers.proximal.method import ProximalMethod
from relaxbench.solvers.proximal.tuning import TUNING
from relaxbench.solvers.solver import Settings
from relaxbench.solvers.termination import (
    STALL_REASON,
    GapController,
    StallCriterion,
    StallDetector,
)

# Added to every edge length, because SciPy treats an edge of length 0 as absent.
_MIN_EDGE_LENGTH = 1e-300


class MatrixRun(Run):
    """The run for a problem that is small enough for a dense solution matrix.

    A round iterates the method, and builds a matrix and a clustering from x. With stars, only
    clusterings are known to be feasible. Without stars, the matrix is feasible too.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        rng, has_stars = np.random.default_rng(settings.seed), problem.relaxation.has_stars
        self._problem = problem
        self._has_stars = has_stars
        self._search = DenseSearch.from_affinity(problem.affinity, rng)
        graph = Graph.from_matrix(2 * problem.affinity - 1, has_repelling_background=has_stars)
        self._method = ProximalMethod(graph, self._search.incumbent.labels, has_stars, rng)
        self._matrix = self._point = build_clustering_matrix(self._search.incumbent.labels)
        self._remaining_gap = np.inf
        criterion = TUNING.stall_criterion if has_stars else TUNING.matrix_stall_criterion
        rule = problem.build_gap_rule(settings.tol)
        self._controller = GapController(rule, TUNING.gap_schedule, criterion)

    @property
    def iterations(self) -> int:
        return self._method.iterations

    @property
    def is_converged(self) -> bool:
        return self._remaining_gap <= 0

    def run_round(self, clock: Clock, max_iterations: int) -> None:
        problem, method, incumbent = self._problem, self._method, self._search.incumbent
        iteration_limit = method.iterations + max_iterations
        for _ in range(
            method.round_count, int(TUNING.evaluation_interval_growth * method.round_count) + 1
        ):
            method.run_round(incumbent.labels, clock, iteration_limit - method.iterations)
            if clock.remaining == 0 or method.iterations >= iteration_limit:
                break
        self._matrix = _compute_metric_closure(method)
        self._search.round_matrix(self._matrix, effort=0)
        points = [build_clustering_matrix(incumbent.labels), self._point]
        self._point = min(
            points if self._has_stars else [*points, self._matrix], key=problem.evaluate_matrix
        )
        target = self._controller.compute_target(problem.evaluate_matrix(self._point))
        self._remaining_gap = target - problem.offset - 2 * method.best_multipliers.estimate
        if self._controller.stall_detector.has_stalled(method.round_count, self._remaining_gap):
            self.termination_reason = STALL_REASON

    def tighten_target(self) -> None:
        self.termination_reason = self._controller.tighten_target()

    def build_solution(self) -> Solution:
        """Return a solution whose matrix is the best feasible point.

        If the relaxation has stars and the gap is open, the matrix is the iterate instead.
        """
        matrix = self._matrix if self._has_stars and not self.is_converged else self._point
        labels = self._search.incumbent.labels
        return Solution(
            matrix, Point(self._point), self._method.best_multipliers.build_dual(), labels
        )


def _compute_metric_closure(method: ProximalMethod) -> Matrix:
    """Return the smallest matrix >= `method.edge_values` that satisfies all triangle cuts.

    Only attracting edges are considered. 1 minus a feasible matrix is a metric, so the result is 1
    minus the shortest-path distance.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    graph = method.graph
    is_support_edge = (graph.weights > 0) & (method.edge_values > 0)
    end_nodes = graph.first[is_support_edge], graph.second[is_support_edge]
    lengths = csr_array(
        (1 - method.edge_values[is_support_edge] + _MIN_EDGE_LENGTH, end_nodes),
        shape=(graph.n, graph.n),
    )
    distances = dijkstra(lengths, directed=False, limit=1)
    return np.maximum(1 - distances, 0)


class BoundAndSearch(Run):
    """Alternates rounds of the linear program with local search, to close a gap from both sides.

    A round of this run is one round of the program, or one step of the search. Work is allocated
    in proportion to their recent improvements. It is counted in arcs and not in seconds, so runs
    are reproducible. Costs are in the units of the method's graph, and a subclass defines `target`.
    """

    def __init__(
        self, method: ProximalMethod, search: SparseSearch, stall_criterion: StallCriterion
    ) -> None:
        self.method = method
        self.search = search
        self.reset_progress(stall_criterion)

    def reset_progress(self, stall_criterion: StallCriterion) -> None:
        """Reset the progress history and use `stall_criterion`, so a stalled run can continue."""
        self.termination_reason = None
        self._stall_detector = StallDetector(stall_criterion)
        self._history = [(self.method.best_step_estimate, self.cost)]
        self._pending_search_work = 0.0
        self._remaining_gap = np.inf

    @property
    def iterations(self) -> int:
        return self.method.iterations

    @property
    def labels(self) -> Labels:
        """The best clustering."""
        return self.search.incumbent.labels

    @property
    def cost(self) -> float:
        """The cost of the best clustering."""
        return self.search.incumbent.cost

    @property
    def bound(self) -> float:
        """An estimate of the program's best bound."""
        return self.method.best_multipliers.estimate

    @property
    def edge_values(self) -> Vector:
        """The program's variable values on the edges of the search's graph."""
        return self.method.edge_values

    @property
    @abstractmethod
    def target(self) -> float:
        """The bound that would close the gap."""

    @property
    def is_converged(self) -> bool:
        return self._remaining_gap <= 0

    def run_round(self, clock: Clock, max_iterations: int) -> None:
        self._remaining_gap = np.inf
        if self._pending_search_work > 0:
            self._pending_search_work -= self.search.run_step()
            return
        previous_work = self.method.work
        self.method.run_round(self.labels, clock, max_iterations)
        self._history.append((self.method.best_step_estimate, self.cost))
        self._remaining_gap = self.target - self.bound
        if self._stall_detector.has_stalled(len(self._history) - 1, abs(self._remaining_gap)):
            self.termination_reason = STALL_REASON
        else:
            fraction = self._compute_search_fraction()
            round_work = self.method.work - previous_work
            self._pending_search_work += round_work * fraction / (1 - fraction)
            self.search.guide = self.edge_values

    def build_solution(self) -> Solution:
        return Solution(None, dual=self.method.best_multipliers.build_dual(), labels=self.labels)

    def _compute_search_fraction(self) -> float:
        """Return the local search's fraction of the gap reduction in the last half of the rounds.

        The result is clipped to [`min_search_fraction`, `max_search_fraction`] of TUNING.
        """
        previous_bound, previous_cost = self._history[len(self._history) // 2]
        bound_gain = self.method.best_step_estimate - previous_bound
        cost_gain = previous_cost - self.cost
        fraction = cost_gain / ((cost_gain + bound_gain) or 1)
        return float(np.clip(fraction, TUNING.min_search_fraction, TUNING.max_search_fraction))


class GraphRun(BoundAndSearch):
    """The run of `solve` on a graph that is too large for a matrix. Its point is a clustering."""

    def __init__(self, problem: SparseProblem, settings: Settings) -> None:
        rng, graph = np.random.default_rng(settings.seed), problem.graph
        search = SparseSearch(graph, Constraints(), np.arange(graph.n), rng)
        search.descend_from_labels(search.incumbent.labels)
        for _ in search.find_initial_clustering():
            if settings.clock.remaining == 0 or not search.incumbent.cost:
                break
        method = ProximalMethod(graph, search.incumbent.labels, problem.relaxation.has_stars, rng)
        super().__init__(method, search, TUNING.stall_criterion)
        rule = GapRule(settings.tol)
        self._controller = GapController(rule, TUNING.gap_schedule, TUNING.stall_criterion)
        self._stall_detector = self._controller.stall_detector

    @property
    def target(self) -> float:
        return self._controller.compute_target(self.cost)

    def tighten_target(self) -> None:
        self.termination_reason = self._controller.tighten_target()
