"""Export a program for other solvers: in SDPA's sparse format, or a linear one as free MPS.

All scaling is by powers of two, so it is exact. Every number is written with all its digits.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np

from relaxbench.errors import InputError, UncertifiableError
from relaxbench.io.output_formats import PROGRAM
from relaxbench.io.writing import open_atomic
from relaxbench.model.conic import ConicForm, ConicProgram
from relaxbench.model.ratio_problem import AnyProblem
from relaxbench.relaxations.conic_program import build_conic_program, build_constraint_matrix
from relaxbench.relaxations.standard_form import StandardForm, build_standard_form

# There are about n³/2 triangle inequalities, and the largest files take about a gigabyte.
_MAX_NODES_WITH_CUTS, _MAX_NODES = 200, 2000
_ENTRIES_PER_WRITE = 100_000
# By default SDPA starts at X = Z = 100·I. It reports infeasibility if the solution is much larger,
# and unboundedness at an objective beyond ±1e5. Its tolerances are absolute below 1.
_SDPA_MIN_COST, _SDPA_MAX_COST, _SDPA_MAX_OBJECTIVE = 2**-7, 2**4, 5e4
# MPS readers such as HiGHS drop coefficients up to 1e-9, and read 1e20 or more as infinity.
_MPS_ZERO, _MPS_INFINITY = 1e-9, 1e20


def export_problem(problem: AnyProblem, path: Path) -> float:
    """Write `problem` to `path` atomically, as MPS for the suffix .mps and otherwise for SDPA.

    Return the factor by which the file's optimum must be multiplied to give the problem's.
    """
    name = problem.relaxation.name
    max_nodes = _MAX_NODES_WITH_CUTS if problem.relaxation.cuts else _MAX_NODES
    if problem.n > max_nodes:
        raise InputError(
            f"cannot export {name}: expected at most {max_nodes:,} nodes, got {problem.n:,}"
        )
    try:
        program = build_conic_program(problem)
    except UncertifiableError as error:
        raise InputError(f"cannot export {name}: {error}") from None
    program = replace(program, form=_equilibrate_linear_rows(program.form))
    program = _scale_objective(program, program.weight)
    if path.suffix.lower() == ".mps":
        if mps_error := _find_mps_error(program):
            raise InputError(f"cannot export to {path}: {name} {mps_error}; use the suffix .dat-s")
        with open_atomic(path, PROGRAM) as file:
            file.writelines(map(str.encode, _format_mps(program)))
        return 1.0
    scale = _choose_sdpa_scale(program)
    form = build_standard_form(_scale_objective(program, 1 / scale))
    with open_atomic(path, PROGRAM) as file:
        write_sdpa(form, file, f"The relaxation's optimum is {_format_factor(form.sign * scale)}")
    return form.sign * scale


def describe_optimum(factor: float) -> str:
    """Return the sentence that explains `factor`, the result of `export_problem`, to a user."""
    return f"the relaxation's optimum is {_format_factor(factor)}"


def _format_factor(factor: float) -> str:
    """Return `factor` as a phrase such as "minus 1024 times that of the file"."""
    sign = "minus " if factor < 0 else ""
    magnitude = "" if abs(factor) == 1 else f"{abs(factor):.17g} times "
    return f"{sign}{magnitude}that of the file"


def _scale_objective(program: ConicProgram, factor: float) -> ConicProgram:
    """Return `program` with its costs and its constant multiplied by `factor`, and weight 1."""
    costs, constant = factor * program.costs, factor * program.constant
    return replace(program, costs=costs, constant=constant, weight=1.0)


def _equilibrate_linear_rows(form: ConicForm) -> ConicForm:
    """Return `form` with each linear row scaled so that its largest coefficient is in [1, 2)."""
    row_norms = np.zeros(len(form.constants))
    np.maximum.at(row_norms, form.rows, np.abs(form.values))
    row_norms = np.where(row_norms > 0, row_norms, np.abs(form.constants))
    exponents = 1 - np.frexp(row_norms)[1]
    exponents[form.linear_row_count :] = 0
    values = np.ldexp(form.values, exponents[form.rows])
    return replace(form, values=values, constants=np.ldexp(form.constants, exponents))


def _choose_sdpa_scale(program: ConicProgram) -> float:
    """Return the power of two that scales the objective of `program` into SDPA's default range.

    The result is 1 if the objective is already in that range.
    """
    max_cost = np.abs(program.costs).max(initial=0)
    # This bounds the objective where the variables are in [−1, 1].
    max_objective = np.abs(program.costs).sum() + abs(program.constant)
    is_in_range = max_cost == 0 or _SDPA_MIN_COST <= max_cost <= _SDPA_MAX_COST
    if is_in_range and max_objective <= _SDPA_MAX_OBJECTIVE:
        return 1.0
    return math.ldexp(1, math.frexp(max(max_cost, max_objective / _SDPA_MAX_OBJECTIVE))[1])


def write_sdpa(form: StandardForm, file: IO[bytes], comment: str) -> None:
    """Write `form` to `file` in SDPA's sparse format, with `comment` as the first line.

    The diagonal block comes last, as LoRADS requires.
    """
    orders = (*form.blocks.orders, -form.blocks.diagonal_size)
    header = (
        f"* {comment}.",
        len(form.costs),
        len(orders),
        " ".join(map(str, orders)),
        " ".join(map(repr, form.costs.tolist())),
    )
    file.write("".join(f"{line}\n" for line in header).encode())
    form.matrices.eliminate_zeros()
    entries = form.matrices.tocoo()
    indices = np.column_stack([entries.row, form.blocks.compute_coordinates()[entries.col] + 1])
    entry_order = np.lexsort((entries.col, indices[:, 1], entries.row))
    for start in range(0, len(indices), _ENTRIES_PER_WRITE):
        chunk = entry_order[start : start + _ENTRIES_PER_WRITE]
        rows = zip(indices[chunk].tolist(), entries.data[chunk].tolist(), strict=True)
        file.write(
            "".join(
                f"{matrix} {block} {i} {j} {value!r}\n" for (matrix, block, i, j), value in rows
            ).encode()
        )


def _find_mps_error(program: ConicProgram) -> str | None:
    """Return the error text if MPS cannot represent the equilibrated `program`, or None."""
    form = program.form
    if form.linear_row_count < len(form.constants):
        return "is not a linear program"
    min_coefficient = np.abs(form.values[form.values != 0]).min(initial=1)
    if min_coefficient <= _MPS_ZERO:
        return (
            f"has the coefficient {min_coefficient:.1e} in a row scaled to 1, and MPS readers drop "
            f"coefficients up to {_MPS_ZERO:.0e}"
        )
    max_value = np.abs(np.r_[form.constants, program.costs, program.constant]).max()
    if max_value >= _MPS_INFINITY:
        return (
            f"has the cost or right-hand side {max_value:.1e}, and MPS readers treat "
            f"{_MPS_INFINITY:.0e} or more as infinity"
        )
    return None


def _format_mps(program: ConicProgram) -> Iterator[str]:
    """Yield the lines of the linear `program` in free MPS format.

    The constant is the cost of an extra variable fixed at 1, because readers differ on the sign of
    an objective offset. HiGHS's writer is not used, because it ignores write errors and rounds.
    """
    form, coefficients = program.form, build_constraint_matrix(program.form).tocsc()
    yield "NAME relaxbench FREE\nROWS\n N Obj\n"
    yield from (
        f" {'E' if row < form.equality_count else 'L'} r{row}\n"
        for row in range(form.linear_row_count)
    )
    yield "COLUMNS\n"
    for column, (start, stop) in enumerate(pairwise(coefficients.indptr.tolist())):
        yield f" c{column} Obj {float(program.costs[column])!r}\n"
        entries = zip(
            coefficients.indices[start:stop].tolist(),
            coefficients.data[start:stop].tolist(),
            strict=True,
        )
        yield from (f" c{column} r{row} {value!r}\n" for row, value in entries)
    yield f" c{form.column_count} Obj {float(program.constant)!r}\nRHS\n"
    constants = enumerate(form.constants.tolist())
    yield from (f" RHS r{row} {value!r}\n" for row, value in constants if value)
    yield "BOUNDS\n"
    yield from (f" FR BOUND c{column}\n" for column in range(form.column_count))
    yield f" FX BOUND c{form.column_count} 1\nENDATA\n"
