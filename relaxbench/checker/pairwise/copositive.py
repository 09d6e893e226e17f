"""The rules of a tree which proves that an integer matrix B is copositive: xᵀBx >= 0 for x >= 0.

Suppose that some nonzero x >= 0 has xᵀBx <= 0, and let S be a minimal support of such an x. The
tree branches on whether an index is in S, and each leaf contradicts its ancestors' decisions. With
I the indices that are included in S, these facts follow from the minimality of S:

* No d on S with entries of both signs has dᵀBd <= 0. One of ±d would not increase xᵀBx, and would
  lead to a smaller support.
* If S = I, some x > 0 on I has Bx <= 0 there. So no w >= 0 on I has Bw > 0 there.
* If S ⊋ I, minimising over the entries in I gives an x with (Bx)[I] = 0. So xᵀBx = xᵀ(B + T + Tᵀ)x
  for every T = U·B[I, :], and that is positive if B + T + Tᵀ − GGᵀ is positive entrywise.

Cottle, Habetler and Lemke (1970), "On classes of copositive matrices", describe minimal supports.
"""

from typing import NamedTuple

import numpy as np

from relaxbench.checker.integers import (
    MAX_EXPONENT,
    compute_exact_gram,
    require_distinct_nodes,
    require_in_range,
    require_integers,
    require_small_magnitude,
)
from relaxbench.checker.tree import pop_pending_subproblem, require_complete_tree
from relaxbench.errors import CertificateError
from relaxbench.model.arrays import Integers
from relaxbench.model.certificate import CopositiveProof, SupportBranch, SupportLeaf

# Every entry of B is below this in magnitude.
ENTRY_LIMIT = 2**30


class Support(NamedTuple):
    """The indices `included` in S, in branching order, and the ascending `free` ones."""

    included: Integers
    free: Integers

    @classmethod
    def from_size(cls, n: int) -> Support:
        """Return the root, at which all `n` indices are free."""
        return cls(np.arange(0), np.arange(n))

    @property
    def n(self) -> int:
        """The number of indices that are not excluded."""
        return len(self.included) + len(self.free)

    @property
    def indices(self) -> Integers:
        """The indices that are not excluded: the included ones, and then the free ones."""
        return np.concatenate([self.included, self.free])


def compute_copositive_matrix(proof: CopositiveProof, n: int) -> Integers:
    """Return the n x n matrix of `proof`; raise CertificateError unless its tree proves it."""
    matrix, shifts = proof.matrix, proof.shifts
    require_integers(matrix, shifts)
    if matrix.shape != (n, n) or shifts.shape != (n,):
        raise CertificateError(
            f"a copositive matrix and its shifts must have the shapes {(n, n)} and {(n,)}, "
            f"not {matrix.shape} and {shifts.shape}"
        )
    if (asymmetric_pairs := np.argwhere(matrix != matrix.T)).size:
        raise CertificateError(
            f"the copositive matrix is not symmetric at {asymmetric_pairs[0].tolist()}"
        )
    for shift in (shifts.min(), shifts.max()):
        require_in_range("a copositive matrix's shift", int(shift), 0, MAX_EXPONENT)
    magnitudes, entry_shifts = np.abs(matrix.astype(float)), np.add.outer(shifts, shifts)
    require_small_magnitude("a copositive matrix's entries", magnitudes.max(), ENTRY_LIMIT)
    require_small_magnitude("the shifted entries", np.ldexp(magnitudes, entry_shifts).max())
    matrix, pending = matrix.astype(np.int64), [Support.from_size(n)]
    for step in proof.steps:
        support = pop_pending_subproblem(pending)
        if isinstance(step, SupportBranch):
            pending += reversed(split_support(matrix, support, step))
        elif not isinstance(step, SupportLeaf):
            raise CertificateError(f"a copositivity tree cannot have a {type(step).__name__} step")
        elif not is_leaf_valid(matrix, support, step):
            raise CertificateError(
                f"a copositivity leaf with the included indices {support.included.tolist()} "
                "has an entry that is not positive"
            )
    require_complete_tree(pending)
    return matrix << entry_shifts


def split_support(
    matrix: Integers, support: Support, branch: SupportBranch
) -> tuple[Support, Support]:
    """Return the children of `support` that include and that exclude `branch.index`.

    Raise CertificateError unless each direction of `branch` is valid for its excluded index.
    """
    index, excluded = branch.index, branch.excluded
    require_integers(index, excluded, branch.directions)
    if excluded.ndim != 1 or branch.directions.shape != (len(excluded), len(support.included) + 2):
        raise CertificateError(
            "a branch's directions or excluded indices have the wrong shape: expected "
            f"{(excluded.size, len(support.included) + 2)} and {(excluded.size,)}, "
            f"got {branch.directions.shape} and {excluded.shape}"
        )
    require_in_range("a branch's index", index, 0, len(matrix) - 1)
    require_distinct_nodes("a branch", decided_indices := np.append(excluded, index), len(matrix))
    if not (is_free := np.isin(decided_indices, support.free)).all():
        raise CertificateError(
            f"the branch index {decided_indices[~is_free][0]} is not free in its subproblem"
        )
    included = np.append(support.included, index)
    if not (is_valid := find_valid_directions(matrix, included, excluded, branch.directions)).all():
        raise CertificateError(
            f"the direction d for the index {excluded[~is_valid][0]} must have entries of both "
            "signs and dᵀBd <= 0"
        )
    return (
        Support(included, np.setdiff1d(support.free, decided_indices, assume_unique=True)),
        Support(support.included, support.free[support.free != index]),
    )


def find_valid_directions(
    matrix: Integers, included: Integers, candidates: Integers, directions: Integers
) -> np.ndarray:
    """Return the mask of the `directions` d that have both signs and dᵀBd <= 0, for B = `matrix`.

    Each row has an entry for each of `included`, and then one for its index in `candidates`.
    """
    _require_exact_products("a branch's directions", directions)
    full_directions = np.zeros((len(candidates), len(matrix)), np.int64)
    full_directions[:, included] = directions[:, :-1]
    rows = np.arange(len(candidates))
    full_directions[rows, candidates] = directions[:, -1]
    products = np.column_stack(
        [full_directions @ matrix[:, included], (full_directions * matrix[candidates]).sum(axis=1)]
    )
    quadratic_forms = (products.astype(object) * directions.astype(object)).sum(axis=1)
    return (quadratic_forms <= 0) & (directions > 0).any(axis=1) & (directions < 0).any(axis=1)


def is_leaf_valid(matrix: Integers, support: Support, leaf: SupportLeaf) -> bool:
    """Return whether `leaf` contradicts `support` for B = `matrix`.

    Validity requires w >= 0 with B[I, I]·w > 0 and, if an index is free,
    2^shift·B + T + Tᵀ − GGᵀ > 0.
    """
    weights, multipliers, indices = leaf.weights, leaf.multipliers, support.indices
    included_count = len(support.included)
    require_integers(weights, multipliers, leaf.factor)
    require_in_range("a copositivity leaf's shift", leaf.shift, 0, MAX_EXPONENT)
    if weights.shape != (included_count,) or multipliers.shape != (len(indices), included_count):
        raise CertificateError(
            f"a leaf's weights and multipliers have the wrong shapes: expected {(included_count,)} "
            f"and {(len(indices), included_count)}, got {weights.shape} and {multipliers.shape}"
        )
    _require_exact_products("a leaf's weights", weights[None])
    _require_exact_products("a leaf's multipliers", multipliers)
    gram = compute_exact_gram(leaf.factor, len(indices))
    block = matrix[np.ix_(indices, indices)]
    included_rows = block[:included_count]
    if (weights < 0).any() or (included_rows[:, :included_count] @ weights <= 0).any():
        return False
    products = multipliers @ included_rows
    return not len(support.free) or bool(
        ((block << leaf.shift) + products + products.T > gram).all()
    )


def _require_exact_products(name: str, rows: Integers) -> None:
    """Raise CertificateError unless products of `rows` with columns of B stay below 2⁶¹."""
    max_row_sum = np.abs(rows.astype(float)).sum(axis=1).max(initial=0)
    require_small_magnitude(name, max_row_sum, 2 * ENTRY_LIMIT)
