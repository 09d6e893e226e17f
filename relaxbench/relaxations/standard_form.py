"""A conic program as a semidefinite program in the standard form of SDPA, CSDP and MOSEK.

    minimise c·v  where  Z = Σ vᵢFᵢ − F₀ is PSD;    maximise ⟨F₀, X⟩  where  ⟨Fᵢ, X⟩ = cᵢ, X is PSD

These two are dual to each other, and the matrices are block diagonal. A program can be written as
either. An interior-point method factorises a matrix of order len(v), so the shorter v is chosen.
Fujisawa, Kojima and Nakata (1997), "Exploiting sparsity in primal-dual interior-point methods for
semidefinite programming".
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from relaxbench.model.arrays import Integers, Vector
from relaxbench.model.conic import ConicForm, ConicProgram, ConicSolution, unpack_triangle
from relaxbench.relaxations.conic_program import build_constraint_matrix


@dataclass(frozen=True)
class BlockStructure:
    """Dense symmetric blocks of the given `orders`, and then a diagonal block.

    A matrix of this structure is packed as a vector: first the diagonal block, and then the upper
    triangle of each dense block by rows.
    """

    diagonal_size: int
    orders: tuple[int, ...]

    def compute_coordinates(self) -> Integers:
        """Return one row (block, row, column) for each entry of a packed matrix, counted from 0."""
        diagonal = np.arange(self.diagonal_size)
        blocks = [(len(self.orders), (diagonal, diagonal))]
        blocks += enumerate(map(np.triu_indices, self.orders))
        return np.concatenate([(np.full(len(i), b), i, j) for b, (i, j) in blocks], axis=1).T

    def compute_multiplicities(self) -> Vector:
        """Return the multiplicity of each entry of a packed matrix in the full matrix."""
        _, rows, columns = self.compute_coordinates().T
        return np.where(rows == columns, 1.0, 2.0)


class StandardSolution(NamedTuple):
    """A solver's v, with Z and X as packed matrices."""

    v: Vector
    Z: Vector
    X: Vector


class StandardForm(ABC):
    """A program in standard form. Its optimum times `sign` is that of the conic program.

    The sparse array `matrices` has one packed row for each Fᵢ, starting with F₀, and `costs` is c.
    With m = `split_count`, the entries 1 to m of X's diagonal block are the negative parts of m
    free variables, and the next m entries are their positive parts.
    """

    blocks: BlockStructure
    matrices: Any
    costs: Vector
    sign: int
    split_count = 0

    @abstractmethod
    def recover_solution(self, solution: StandardSolution) -> ConicSolution:
        """Return the conic program's point and multipliers for this form's `solution`."""


def build_standard_form(program: ConicProgram, has_free_variables: bool = False) -> StandardForm:
    """Return `program` in standard form, with its constant and without its weight.

    `has_free_variables` is true if the solver can merge the two parts of a split variable.
    """
    form, pivots = program.form, _find_pivots(program.form)
    if pivots is None:
        return _MinimisationForm(program)
    # Split equations violate strict feasibility in the minimisation form, so avoid that form even
    # if its v is shorter.
    has_empty_interior = form.equality_count > 0 and not has_free_variables
    if has_empty_interior or len(form.constants) - form.column_count <= form.column_count:
        return _MaximisationForm(program, pivots)
    return _MinimisationForm(program)


class _MinimisationForm(StandardForm):
    """v is x, and Z contains the slacks. The constant is the cost of an extra variable.

    An equation becomes two inequalities, and a second-order cone (t, u) the block [t uᵀ; u tI].
    """

    sign = 1

    def __init__(self, program: ConicProgram) -> None:
        form = self._form = program.form
        identity = sparse.eye_array(len(form.constants), format="csr")
        row_blocks = [-identity[: form.equality_count], identity[: form.linear_row_count]]
        row_blocks += [
            _build_arrow_matrix(identity[rows]) for rows in form.iter_second_order_rows()
        ]
        row_blocks.append(identity[form.first_semidefinite_row :])
        self._slack_embedding = sparse.vstack(row_blocks, format="csr")
        slacks = self._slack_embedding @ sparse.hstack(
            [sparse.coo_array(form.constants[:, None]), build_constraint_matrix(form)]
        )
        constant_sign = 1.0 if program.constant >= 0 else -1.0
        self.matrices = _add_constant_entry(-slacks.T, constant_sign, constant_sign)
        self.costs = np.append(program.costs, program.constant)
        orders = (*form.second_order, *form.semidefinite)
        self.blocks = BlockStructure(1 + form.equality_count + form.linear_row_count, orders)
        self.split_count = form.equality_count

    def recover_solution(self, solution: StandardSolution) -> ConicSolution:
        form, dual_matrix = self._form, solution.X
        row_multipliers = (
            self._slack_embedding.T @ (dual_matrix * self.blocks.compute_multiplicities())[1:]
        )
        psd_multipliers = dual_matrix[
            len(dual_matrix) - len(row_multipliers) + form.first_semidefinite_row :
        ]
        multipliers = np.append(row_multipliers[: form.first_semidefinite_row], psd_multipliers)
        return _build_conic_solution(form, solution.v[:-1], multipliers)


class _MaximisationForm(StandardForm):
    """X contains the slacks, after a first entry that is fixed at 1 for the constant term.

    Each variable is eliminated by its row in `pivots`, which has no other variable. Every other row
    is then an equation among the slacks.
    """

    sign = -1

    def __init__(self, program: ConicProgram, pivots: Integers) -> None:
        form = self._form = program.form
        coefficients, constants = build_constraint_matrix(form), form.constants
        identity = sparse.eye_array(len(constants), format="csr")
        # x = `_left_inverse` (`constants` − s), for the slacks s.
        self._left_inverse = (
            sparse.diags_array(1 / coefficients[pivots].diagonal()) @ identity[pivots]
        )
        non_pivots = np.setdiff1d(np.arange(len(constants)), pivots)
        equations = (identity - coefficients @ self._left_inverse).tocsr()[non_pivots]
        objective = program.costs @ self._left_inverse
        self.blocks = BlockStructure(1 + form.inequality_count, form.semidefinite)
        rows = sparse.vstack([sparse.coo_array(objective[None]), equations], format="csr")
        rows = _add_constant_entry(
            rows[:, form.equality_count :], -(program.constant + objective @ constants), 1.0
        )
        self.matrices = rows @ sparse.diags_array(1 / self.blocks.compute_multiplicities())
        self.costs = np.append(equations @ constants, 1.0)

    def recover_solution(self, solution: StandardSolution) -> ConicSolution:
        form = self._form
        slacks = np.append(np.zeros(form.equality_count), solution.X[1:])
        point = self._left_inverse @ (form.constants - slacks)
        return _build_conic_solution(
            form, point, np.append(solution.v[: form.equality_count], solution.Z[1:])
        )


def _add_constant_entry(matrices: Any, first_value: float, last_value: float) -> Any:
    """Return `matrices` with a new first entry and a new last matrix.

    That entry is `first_value` in F₀, `last_value` in the new matrix, and 0 in all others.
    """
    column = sparse.coo_array(([first_value], ([0], [0])), shape=(matrices.shape[0], 1))
    corner = sparse.coo_array([[last_value]])
    return sparse.block_array([[column, matrices], [corner, None]], format="csr")


def _find_pivots(form: ConicForm) -> Integers | None:
    """Return, for each variable of `form`, the last cone row that contains only that variable.

    Return None if some variable has no such row, or if `form` has a second-order cone.
    """
    is_singleton = np.bincount(form.rows, form.values != 0, len(form.constants)) == 1
    is_candidate = is_singleton[form.rows] & (form.rows >= form.equality_count) & (form.values != 0)
    pivots = np.full(form.column_count, -1)
    np.maximum.at(pivots, form.columns[is_candidate], form.rows[is_candidate])
    return None if form.second_order or (pivots < 0).any() else pivots


def _build_arrow_matrix(rows: Any) -> Any:
    """Return the upper triangle of [t uᵀ; u tI], from the sparse `rows` that give t and u."""
    i, j = np.triu_indices(rows.shape[0])
    is_nonzero = (i == 0) | (i == j)
    return sparse.diags_array(is_nonzero.astype(float)) @ rows[np.where(i == j, 0, j)]


def _build_conic_solution(form: ConicForm, point: Vector, multipliers: Vector) -> ConicSolution:
    """Return the solution with `point` and `multipliers`, which has one entry per row of `form`."""
    cones = form.iter_semidefinite_rows()
    matrices = tuple(unpack_triangle(multipliers[rows], order) for rows, order in cones)
    return ConicSolution(point, multipliers[: form.first_semidefinite_row], matrices)
