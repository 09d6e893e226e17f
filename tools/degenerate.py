"""Small and degenerate problems, on which a first-order method is most likely to stall.

`python -m tools.degenerate 2000` solves that many with admm, over every supported program
whose gap can close, and lists those that end uncertified or need over 10,000 iterations.
"""

import sys
from collections.abc import Callable

import numpy as np

import relaxbench
from relaxbench.pipeline.relax import list_programs
from relaxbench.solvers import SOLVERS

_SLOW_ITERATIONS = 10_000
_MAX_NODES = 24

Rng = np.random.Generator


def _generate_planted(rng: Rng, n: int) -> np.ndarray:
    labels = rng.integers(3, size=n)
    return np.abs((labels[:, None] == labels) - 1.0 * (rng.random((n, n)) < 0.08))


def _generate_duplicate_nodes(rng: Rng, n: int) -> np.ndarray:
    original_nodes, upper_triangle = (
        rng.integers(1 + n // 2, size=n),
        np.triu(rng.integers(2, size=(n, n)), 1),
    )
    return (upper_triangle + upper_triangle.T + np.eye(n))[np.ix_(original_nodes, original_nodes)]


def _generate_circulant(rng: Rng, n: int) -> np.ndarray:
    offsets = np.abs(np.arange(n)[:, None] - np.arange(n))
    return rng.integers(2, size=n)[np.minimum(offsets, n - offsets)]


def _generate_star(rng: Rng, n: int) -> np.ndarray:
    return np.repeat(np.arange(n)[:, None] < rng.integers(1, 3), n, axis=1)


def _generate_wide_weights(rng: Rng, n: int) -> np.ndarray:
    return 0.5 + rng.choice([-0.5, 0.5], (n, n)) * 10 ** rng.uniform(-4, 0, (n, n))


_FAMILIES: dict[str, Callable[[Rng, int], np.ndarray]] = {
    "binary": lambda rng, n: rng.integers(2, size=(n, n)),
    "sparse": lambda rng, n: rng.random((n, n)) < 0.15,
    "fractional": lambda rng, n: rng.random((n, n)),
    "mostly neutral": lambda rng, n: rng.choice([0, 0.5, 1], (n, n), p=[0.15, 0.7, 0.15]),
    "constant": lambda rng, n: np.full((n, n), rng.choice([0, 0.3, 0.5, 0.9, 1])),
    "planted": _generate_planted,
    "with copies": _generate_duplicate_nodes,
    "circulant": _generate_circulant,
    "star": _generate_star,
    "wide weights": _generate_wide_weights,
}
# Where only clusterings are known to be feasible, the gap is the relaxation's and not the solver's.
_PROGRAMS = [
    program
    for program in list_programs()
    if SOLVERS["admm"].takes(program)
    and not program.relaxation.normalized
    and program.relaxation.constraints is None
    and not program.relaxation.has_heuristic_separation
]


def solve_random_problem(seed: int) -> tuple[str, relaxbench.Result]:
    """Solve the random problem number `seed`, and return its family's name and the result."""
    rng, program = np.random.default_rng(seed), _PROGRAMS[seed % len(_PROGRAMS)]
    family, n = str(rng.choice(list(_FAMILIES))), int(rng.integers(1, _MAX_NODES + 1))
    upper_triangle = np.triu(_FAMILIES[family](rng, n).astype(float), 1)
    return family, relaxbench.solve(
        relaxbench.load(upper_triangle + upper_triangle.T + np.eye(n), kind="affinity"),
        relaxation=program.relaxation.name,
        objective=program.objective,
        mu=program.mu and float(rng.choice([0.02, 0.1, 0.3, 0.7])),
        solver="admm",
        options={"iterations": 3 * _SLOW_ITERATIONS},
    )


def main(problem_count: int) -> None:
    """Solve `problem_count` problems, and print those that are unsolved or slow."""
    iterations, failure_count = [], 0
    for seed in range(problem_count):
        family, result = solve_random_problem(seed)
        iterations.append(result.iterations or 0)
        if result.status != "solved" or iterations[-1] > _SLOW_ITERATIONS:
            failure_count += 1
            program = f"{result.relaxation}, {result.objective}, mu={result.mu}"
            outcome = f"{result.status} after {result.iterations}, {result.reason}"
            print(f"seed {seed}: {family}, n = {result.n}, {program}: {outcome}", flush=True)
    print(f"{failure_count} of {problem_count} unsolved or slow, over {len(_PROGRAMS)} programs")
    print(f"iterations: median {np.median(iterations):.0f}, max {max(iterations)}")


if __name__ == "__main__":
    main(int(sys.argv[1]))
