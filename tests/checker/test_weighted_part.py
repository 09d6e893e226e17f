"""The bound of a part under `weighted-absolute`, against the manual's rule in exact fractions."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import relaxbench
from relaxbench.checker.pairwise.part import compute_part_bound
from relaxbench.model.certificate import Part
from relaxbench.model.problem import Program
from relaxbench.model.relaxation import Box, Spectral
from relaxbench.relaxations import RELAXATIONS

PROGRAMS = [
    Program(RELAXATIONS[name], "weighted-absolute", mu)
    for name, mu in (
        *(("trace-norm", None), ("trace-norm", 0.25), ("trace-norm-box", None)),
        *(("max-norm", None), ("max-norm", 0.25), ("psd-max-norm", None)),
        ("doubly-nonnegative", None),
    )
]


def compute_reference_bound(affinity, part, program):
    """Return the bound of `part` for the unrounded `affinity`, and whether B >= F."""
    n, relaxation = len(affinity), program.relaxation
    A = np.vectorize(Fraction)(affinity)
    grams = [
        (factor @ factor.T).astype(object) * Fraction(1, 4**part.exponent)
        for factor in part.factors
    ]
    M = grams[0] - sum(grams[1:])
    weights, offset = np.abs(1 - 2 * A), np.minimum(A, 1 - A).sum()
    slope = np.maximum(np.minimum(M, weights), -weights)
    bound, excess = offset - slope[affinity > 0.5].sum(), M - slope
    if relaxation.box is not Box.NONE:
        bound, excess = bound - np.maximum(excess, int(relaxation.box.low) * excess).sum(), 0
    row_sums = (np.abs(sum(grams)) + np.abs(excess)).sum(axis=1)
    norms = {Spectral.TRACE_BALL: n * row_sums.max(), Spectral.MAX_NORM_BALL: row_sums.sum()}
    norm = norms.get(relaxation.spectral, 0)
    if program.mu is None:
        return bound - norm, True
    loss_weight = (1 - Fraction(program.mu)) / n**2
    scale = min(1, Fraction(program.mu) / (loss_weight * norm)) if norm else 1
    return loss_weight * (offset + scale * (bound - offset)), bound >= offset


def generate_cases(program, values):
    """Yield affinities with entries from `values`, each with a random part in units of 1/16."""
    rng = np.random.default_rng(0)
    for _ in range(40):
        upper_triangle = np.triu(rng.choice(values, (4, 4)), 1)
        factor_count = 1 + program.relaxation.spectral.is_ball
        factors = tuple(rng.integers(-3, 4, (factor_count, 4, 2)))
        yield upper_triangle + upper_triangle.T + np.eye(4), Part(np.arange(4), 2, factors)


@pytest.mark.parametrize("program", PROGRAMS)
def test_bound_is_exact_for_affinities_on_grid(program):
    for affinity, part in generate_cases(program, np.arange(17) / 16):
        expected, _ = compute_reference_bound(affinity, part, program)
        assert compute_part_bound(affinity, part, program) == expected


@pytest.mark.parametrize("program", PROGRAMS)
def test_rounding_never_raises_bound(program):
    # 0.51 and 0.56 are rounded down to 1/2, which moves their kink from 1 to 0.
    for affinity, part in generate_cases(program, [0.06, 0.49, 0.5, 0.51, 0.56, 0.99]):
        expected, is_comparable = compute_reference_bound(affinity, part, program)
        assert compute_part_bound(affinity, part, program) <= expected or not is_comparable


def test_rounding_error_enters_dual_norm():
    # A is rounded to the identity. M is −1 at entry (0, 0), so B = 1, F = 0 and N = 1 + 2n².
    affinity = np.array([[1, 0.3], [0.3, 1]])
    part = Part(np.arange(2), 0, (np.zeros((2, 0), int), np.array([[1], [0]])))
    program = Program(RELAXATIONS["max-norm"], "weighted-absolute")
    assert compute_part_bound(affinity, part, program) == 1 - 9 - 12
    loss_weight, scale = Fraction(1, 8), Fraction(4, 9)
    assert compute_part_bound(affinity, part, replace(program, mu=0.5)) == loss_weight * (
        scale - 12
    )


@pytest.mark.parametrize("relaxation", ["max-norm", "doubly-nonnegative", "k-sdp"])
def test_objective_requires_version_4(relaxation):
    spec = "planted:sizes=3+3,noise=0.3,fractional=true"
    certificates = {
        objective: relaxbench.solve(spec, relaxation=relaxation, objective=objective).certificate
        for objective in ("absolute", "weighted-absolute")
    }
    relaxbench.check(spec, certificates["weighted-absolute"])
    relaxbench.check(spec, replace(certificates["absolute"], version=3))
    with pytest.raises(relaxbench.CertificateError, match="requires format version 4"):
        relaxbench.check(spec, replace(certificates["weighted-absolute"], version=3))
