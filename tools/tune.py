"""Measure the effect of admm's constants on its time. Run `python -m tools.tune SOLVES`.

Each solve takes a training instance, and randomly increases, decreases or keeps every constant. One
regression of the log time then estimates all effects. If both effects of a constant are within the
standard error, it does not matter in this range.

The mean does not show how close a value is to instability. So change a constant of the factor step
by only part of the suggested amount, and then run tools/degenerate.py.
"""

import sys

import numpy as np

import relaxbench
from relaxbench.solvers.admm.tuning import FACTOR, LOW_RANK, POLISHING, STEP_SIZES
from tools.practice import generate_training_instances

_PROGRAMS = (("doubly-nonnegative", "linear"), ("max-norm", "absolute"))
_INSTANCE_COUNT = 48
# Each constant with its scale factor, which is smallest for those that can cause oscillation.
_CONSTANTS = [
    (tuning, name, getattr(tuning, name), factor)
    for tuning, factor, names in (
        (STEP_SIZES, 1.2, "multiplier_step"),
        (STEP_SIZES, 1.6, "initial_rho dual_step primal_ratio progress_timeout_offset"),
        (FACTOR, 1.05, "momentum"),
        (FACTOR, 1.2, "curvature_psd curvature_ball"),
        (FACTOR, 1.6, "max_step initial_rank_per_root spare_columns uniform_curvature"),
        (LOW_RANK, 1.2, "curvature_scale"),
        (LOW_RANK, 1.6, "interval short_interval proximal_weight"),
        (LOW_RANK, 2.5, "interval_growth averaging_rate spare_cost min_repair_fraction"),
        (POLISHING, 1.6, "min_iterations max_primal_gap batch_size"),
        (POLISHING, 2.5, "dual_gain_rate primal_rho dual_rho initial_max_excess"),
    )
    for name in names.split()
]
_EXPONENTS, _PROBABILITIES = (-1, 0, 1), (0.2, 0.6, 0.2)
# A solve that exceeds this limit counts as twice the limit.
_TIME_LIMIT = 2.0


def _measure_log_time(
    instance: relaxbench.Instance, program: tuple[str, str], exponents: np.ndarray
) -> float:
    for (tuning, name, value, factor), exponent in zip(_CONSTANTS, exponents.tolist(), strict=True):
        scaled_value = value * factor**exponent
        is_integer = type(tuning).__annotations__[name] is int
        vars(tuning)[name] = round(scaled_value) if is_integer else scaled_value
    relaxation, objective = program
    result = relaxbench.solve(
        instance, relaxation=relaxation, objective=objective, time_limit=_TIME_LIMIT
    )
    return float(np.log(result.seconds if result.status == "solved" else 2 * _TIME_LIMIT))


def main(solve_count: int) -> None:
    instances = [instance for _, instance in generate_training_instances(_INSTANCE_COUNT, seed=1)]
    problems = [(instance, program) for instance in instances for program in _PROGRAMS]
    if solve_count < (min_solve_count := 2 * (len(problems) + 2 * len(_CONSTANTS))):
        sys.exit(
            f"SOLVES={solve_count} is too small: the regression needs at least {min_solve_count}"
        )
    exponents = np.random.default_rng(0).choice(
        _EXPONENTS, (solve_count, len(_CONSTANTS)), p=_PROBABILITIES
    )
    problem_indices = np.arange(solve_count) % len(problems)
    log_times = [
        _measure_log_time(*problems[index], row)
        for index, row in zip(problem_indices, exponents, strict=True)
    ]
    design_matrix = np.hstack(
        [exponents < 0, exponents > 0, np.eye(len(problems))[problem_indices]]
    )
    effects = np.linalg.lstsq(design_matrix, log_times, rcond=None)[0]
    standard_error = np.std(log_times - design_matrix @ effects) * np.sqrt(
        np.linalg.pinv(design_matrix.T @ design_matrix)[0, 0]
    )
    print(f"The change in time if a constant moves. One standard error is {standard_error:.1%}.")
    decrease_effects, increase_effects = np.expm1(effects[: 2 * len(_CONSTANTS)]).reshape(2, -1)
    for index in np.argsort(np.minimum(decrease_effects, increase_effects)):
        _, name, value, factor = _CONSTANTS[index]
        print(
            f"{name:20} {value:<8g} /{factor}: {decrease_effects[index]:+6.1%}  "
            f"x{factor}: {increase_effects[index]:+6.1%}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]))
