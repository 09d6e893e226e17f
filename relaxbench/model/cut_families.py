"""Families of linear inequalities that every clustering matrix satisfies: built-in or custom."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relaxbench.errors import InputError, build_unknown_name_error
from relaxbench.model.arrays import Integers, Matrix

# Proving an inequality requires 3^m steps on m nodes.
MAX_INEQUALITY_NODES = 12
MAX_INEQUALITIES = 1000  # per relaxation
MAX_COEFFICIENT = 10_000


class BuiltInFamily(NamedTuple):
    """The cuts bᵀKb >= Σb in which b is −1 on some *centres* and +1 on some *leaves*.

    `centres` and `leaves` are the minimum and the maximum count of each. `separator` names the
    cut separation function, as "module:function" in `relaxbench.relaxations.separation`.

    These are the 2-partition inequalities of Grötschel and Wakabayashi (1990), "Facets of the
    clique partitioning polytope".
    """

    centres: tuple[int, float]
    leaves: tuple[int, float]
    separator: str

    def has_shape(self, centre_counts: Any, leaf_counts: Any) -> Any:
        """Return, per cut, whether its `centre_counts` and `leaf_counts` are within the ranges."""
        has_centres = (self.centres[0] <= centre_counts) & (centre_counts <= self.centres[1])
        return has_centres & (self.leaves[0] <= leaf_counts) & (leaf_counts <= self.leaves[1])


BUILT_IN_FAMILIES = {
    "triangle": BuiltInFamily((1, 1), (2, 2), "two_partition:separate_triangles"),
    "star": BuiltInFamily((1, 1), (2, math.inf), "two_partition:separate_stars"),
    "2-partition": BuiltInFamily(
        (2, math.inf), (1, math.inf), "two_partition:separate_two_partitions"
    ),
}


@dataclass(frozen=True, init=False)
class Inequality:
    """Σ_{i<j} C[i, j] K[v_i, v_j] <= limit, for any distinct nodes v.

    Parameters
    ----------
    coefficients : array of shape (m, m)
        C, a symmetric matrix of integers on 2 to 12 nodes. Its diagonal is 0.
    limit : int
    """

    coefficients: tuple[tuple[int, ...], ...]
    limit: int

    def __init__(self, coefficients: ArrayLike, limit: int) -> None:
        coefficient_matrix = _validate_coefficients(coefficients)
        if not (isinstance(limit, Real) and abs(limit) < 2**31 and limit == int(limit)):
            raise InputError(f"an inequality's limit must be an integer below 2**31, not {limit!r}")
        vars(self).update(
            coefficients=tuple(map(tuple, coefficient_matrix.tolist())), limit=int(limit)
        )

    @property
    def size(self) -> int:
        """The number of nodes that the inequality involves."""
        return len(self.coefficients)

    def get_terms(self) -> tuple[Integers, Integers, Integers]:
        """Return the rows, columns and values of the nonzero coefficients above the diagonal."""
        matrix = np.array(self.coefficients)
        rows, columns = np.nonzero(np.triu(matrix))
        return rows, columns, matrix[rows, columns]


def _validate_coefficients(coefficients: ArrayLike) -> Integers:
    """Return the `coefficients` of an Inequality as an integer matrix, or raise InputError."""
    message_prefix = "an inequality's coefficients"
    try:
        matrix = np.array(coefficients, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{message_prefix} must be a matrix of numbers ({error})") from None
    if (
        matrix.ndim != 2
        or matrix.shape[0] != matrix.shape[1]
        or not 2 <= len(matrix) <= MAX_INEQUALITY_NODES
    ):
        expected_shape = f"a square matrix on 2 to {MAX_INEQUALITY_NODES} nodes"
        raise InputError(f"{message_prefix} must be {expected_shape}, not of shape {matrix.shape}")
    if len(
        invalid_values := matrix[(np.rint(matrix) != matrix) | (np.abs(matrix) > MAX_COEFFICIENT)]
    ):
        raise InputError(
            f"{message_prefix} must be integers of magnitude at most {MAX_COEFFICIENT:,}, "
            f"not {invalid_values[0]:g}; rescale the inequality"
        )
    if len(asymmetric_pairs := np.argwhere(matrix != matrix.T)):
        i, j = asymmetric_pairs[0]
        raise InputError(
            f"{message_prefix} must be symmetric, but C[{i}, {j}] = {matrix[i, j]:g} and "
            f"C[{j}, {i}] = {matrix[j, i]:g}; pass C + C.T for a triangular C"
        )
    if matrix.diagonal().any():
        raise InputError(
            f"{message_prefix} must have a zero diagonal, not {matrix.diagonal().tolist()}"
        )
    if not matrix.any():
        raise InputError(f"{message_prefix} are all 0; at least one must be nonzero")
    return matrix.astype(np.int64)


@dataclass(frozen=True)
class CutFamily:
    """Inequalities that a relaxation adds wherever they are violated.

    Parameters
    ----------
    name : str
    inequalities : list of Inequality
        `register` proves each valid, or shows a clustering that violates it.
    separate : function, optional
        A custom separator. Given K, it returns candidate placements, each a pair of an inequality
        and its nodes. By default a local search finds the violated placements.
    """

    name: str
    inequalities: Sequence[Inequality] = ()
    separate: Callable[[Matrix], Iterable[tuple[Inequality, Sequence[int]]]] | None = None

    def __post_init__(self) -> None:
        argument: Any = self.inequalities
        inequalities = tuple(argument) if isinstance(argument, Iterable) else (argument,)
        for inequality in inequalities:
            if not isinstance(inequality, Inequality):
                raise InputError(
                    f"cut family {self.name}: inequalities must be a list of Inequality, but one "
                    f"item has type {type(inequality).__name__}"
                )
        if not inequalities and self.name not in BUILT_IN_FAMILIES:
            raise build_unknown_name_error("family of cuts", self.name, BUILT_IN_FAMILIES)
        if inequalities and self.name in BUILT_IN_FAMILIES:
            raise InputError(f"name={self.name!r} is reserved for a built-in family")
        object.__setattr__(self, "inequalities", inequalities)

    @property
    def has_exact_separator(self) -> bool:
        """Whether separation is exact, so that it can verify that no cut is violated."""
        return self.name == "triangle"
