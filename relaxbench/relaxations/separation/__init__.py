"""Cut separation: given a matrix, find valid inequalities that it violates.

    two_partition   triangles (exact), stars and 2-partitions (tabu search)
    custom          a plug-in's inequalities (local search)
    max_clusters    inequalities that hold for at most k clusters
    normalized      stars on the matrix Z of a ratio objective

`model.cut_families.BUILT_IN_FAMILIES` names the separator of each built-in family. It is called as
`separator(K, max_cuts, min_violation, seed)`, and returns an int8 array with the vector b of one
violated cut in each row.
"""

from collections.abc import Callable
from functools import cache
from pkgutil import resolve_name
from typing import Any

import numpy as np

from relaxbench.checker.cuts import HypermetricTerms
from relaxbench.model.arrays import Integers, Matrix, Vector
from relaxbench.model.cut_families import BUILT_IN_FAMILIES, MAX_INEQUALITY_NODES, CutFamily
from relaxbench.model.cuts import Hypermetrics, Placements
from relaxbench.model.problem import Program
from relaxbench.relaxations.separation.custom import separate_custom_cuts
from relaxbench.relaxations.separation.two_partition import compute_max_triangle_violations


def separate_cuts(
    family: CutFamily, matrix: Matrix, max_cuts: int, min_violation: float, seed: int
) -> tuple[Integers, list[Placements]]:
    """Return about `max_cuts` cuts of `family` that `matrix` violates by over `min_violation`.

    Cuts of a built-in family are the rows b of the first result, and those of a custom family are
    the placements of the second. `seed` seeds the heuristics.
    """
    if family.inequalities:
        placements = separate_custom_cuts(family, matrix, max_cuts, min_violation, seed)
        return np.empty((0, len(matrix)), np.int8), placements
    return _get_separator(family.name)(matrix, max_cuts, min_violation, seed), []


@cache
def _get_separator(family_name: str) -> Callable[[Matrix, int, float, int], Integers]:
    return resolve_name(f"{__name__}.{BUILT_IN_FAMILIES[family_name].separator}")


def compile_separators(program: Program) -> None:
    """Compile the kernels that the cuts of `program` need, for separation and for the repair."""
    for family in program.relaxation.cuts:
        if family.separate is None:
            separate_cuts(family, np.full((MAX_INEQUALITY_NODES,) * 2, 0.5), 5, 0.0, 0)
    if program.relaxation.cuts:
        compute_max_triangle_violations(np.eye(3))


def build_cut_matrix(cuts: Hypermetrics | Placements, n: int) -> tuple[Any, Vector]:
    """Return a sparse matrix R and a vector h such that `cuts` are Rx <= h.

    x contains the entries above the diagonal of the `n` x `n` matrix K, by rows.
    """
    from scipy import sparse

    cut_count = len(cuts.multipliers)
    if isinstance(cuts, Placements):
        i, j, coefficients = cuts.inequality.get_terms()
        u, v = cuts.nodes[:, i].ravel(), cuts.nodes[:, j].ravel()
        values, row_lengths = np.tile(coefficients, cut_count), np.full(cut_count, len(i))
        limits = np.full(cut_count, float(cuts.inequality.limit))
    else:
        terms = HypermetricTerms(cuts._replace(multipliers=np.ones(cut_count, int)), n)
        u, v, products = terms.expand_entries(np.arange(len(cuts.nodes)))
        values, row_lengths = -products, cuts.sizes * (cuts.sizes - 1) // 2
        cut_coefficients = cuts.coefficients.astype(float)
        limits = np.bincount(
            cuts.cut_indices, cut_coefficients * (cut_coefficients - 1) / 2, cut_count
        )
    low, high = np.minimum(u, v), np.maximum(u, v)
    columns = low * (2 * n - low - 1) // 2 + high - low - 1
    csr_data = (values.astype(float), columns, np.append(0, row_lengths.cumsum()))
    return sparse.csr_array(csr_data, shape=(cut_count, n * (n - 1) // 2)), limits
