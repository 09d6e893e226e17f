"""Combinatorial roundings: thresholding, pivoting, and local search from a pivoting."""

import numpy as np

from relaxbench.heuristics.dense_search import LocalSearch, cluster_by_pivoting
from relaxbench.heuristics.ratio_search import RatioLocalSearch
from relaxbench.model.arrays import Labels, Matrix
from relaxbench.model.clustering import compute_l1_distance, find_dense_components
from relaxbench.model.ratio import RatioObjective
from relaxbench.options import Option
from relaxbench.rounding.rounding import Rounding

# Work is counted in accesses of matrix entries. These limits are for `effort` = 1.
_WORK_PER_ENTRY = 4000
_MAX_WORK = 5e8
_FAILED_RESTARTS_PER_CLUSTER = 10


def round_by_threshold(matrix: Matrix, affinity: Matrix, rng: np.random.Generator) -> Labels:
    """Return the connected components of the pairs whose entry in `matrix` exceeds 1/2."""
    return find_dense_components(matrix)


THRESHOLD = Rounding("threshold", "components of the entries above 1/2", round_by_threshold)


def round_by_pivoting(
    matrix: Matrix, affinity: Matrix, rng: np.random.Generator, tries: int
) -> Labels:
    """Run Pivot `tries` times on `matrix`. Return the labels of minimum cost for `affinity`.

    The runs alternate between thresholded and randomised pivoting.
    """
    candidates = (
        cluster_by_pivoting(matrix, rng, use_threshold=attempt % 2 == 0) for attempt in range(tries)
    )
    return min(candidates, key=lambda labels: compute_l1_distance(affinity, labels))


PIVOT = Rounding(
    "pivot",
    "the best of several random pivotings",
    round_by_pivoting,
    {"tries": Option(int, 10, minimum=1)},
)


def round_by_local_search(
    matrix: Matrix, affinity: Matrix, rng: np.random.Generator, effort: float
) -> Labels:
    """Return a pivoting of `matrix`, improved for `affinity` by iterated local search.

    `effort` scales the work limit.
    """
    initial_labels = cluster_by_pivoting(matrix, rng, use_threshold=True)
    max_work = effort * min(_WORK_PER_ENTRY * affinity.size, _MAX_WORK)
    return LocalSearch(affinity).improve_labels(initial_labels, rng, max_work)


def round_ratio_by_local_search(
    ratio: RatioObjective, relaxed_matrix: Matrix | None, rng: np.random.Generator
) -> Labels:
    """Return the best local optimum of `ratio`, initialized from `relaxed_matrix` unless None."""
    search = RatioLocalSearch.from_objective(ratio, np.arange(ratio.n), rng)
    if relaxed_matrix is not None:
        search.round_embedding(relaxed_matrix / np.abs(relaxed_matrix).max())
    while search.labels is None or (
        search.failed_restart_count < _FAILED_RESTARTS_PER_CLUSTER * ratio.cluster_count
        and search.work < _MAX_WORK
    ):
        search.run_restart()
    return search.labels


LOCAL_SEARCH = Rounding(
    "local-search",
    "node moves, merges and splits, with perturbation",
    round_by_local_search,
    {"effort": Option(float, 1.0, minimum=0, maximum=1e6)},
    ("numba",),
    on_ratio=round_ratio_by_local_search,
)
