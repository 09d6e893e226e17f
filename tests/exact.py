"""Weights as fractions, and their optimal cost by enumeration. This uses no relaxbench code."""

import math
from fractions import Fraction
from itertools import combinations

import numpy as np
from hypothesis import strategies as st

from tests.small import enumerate_partitions


def compute_cost(weights, labels):
    pairs = combinations(range(len(weights)), 2)
    return sum(
        abs(weights[u][v]) for u, v in pairs if (weights[u][v] > 0) != (labels[u] == labels[v])
    )


def compute_min_cost(weights):
    """Return the optimal cost of `weights`. Integers are ten times faster than fractions."""
    denominator = math.lcm(*(weight.denominator for row in weights for weight in row))
    integer_weights = [[int(weight * denominator) for weight in row] for row in weights]
    return Fraction(
        min(compute_cost(integer_weights, labels) for labels in enumerate_partitions(len(weights))),
        denominator,
    )


def convert_to_floats(weights):
    return np.array(weights, dtype=float)


def _draw_decimal(rng, digit_count, exponent):
    magnitude = int(rng.integers(1, 10**digit_count)) * Fraction(10) ** int(exponent)
    return magnitude * int(rng.choice([-1, 1]))


def _draw_long_decimal(rng):
    number = rng.normal() * 10 ** rng.uniform(-6, 30)
    return _draw_long_decimal(rng) if float(f"{number:.15g}") == number else Fraction(number)


def _build_outlier_sampler(sign):
    def draw_weight(rng):
        if rng.random() < 0.2:
            return sign * abs(_draw_decimal(rng, 1, rng.integers(9, 31)))
        return _draw_decimal(rng, 2, -2)

    return draw_weight


SAMPLERS = {
    "integers": lambda rng: Fraction(int(rng.integers(-9, 10))),
    "decimals": lambda rng: _draw_decimal(rng, 3, -2),
    "keep apart": _build_outlier_sampler(-1),
    "keep together": _build_outlier_sampler(1),
    "any size": lambda rng: _draw_decimal(rng, 2, rng.integers(-6, 29)),
    "binary fractions": _draw_long_decimal,
}


def draw_weight_matrix(kind, n, seed):
    rng, weights = np.random.default_rng(seed), [[Fraction(0)] * n for _ in range(n)]
    for u, v in combinations(range(n), 2):
        weights[u][v] = weights[v][u] = SAMPLERS[kind](rng)
    return weights


def draw_weight_matrices(kinds=tuple(SAMPLERS), max_nodes=7):
    sizes = st.sampled_from(range(max_nodes, 1, -1))
    return st.builds(draw_weight_matrix, st.sampled_from(kinds), sizes, st.integers(0, 10**6))
