"""The claim `valid-is-optimal` rechecks every bound, cost and matrix in its evidence."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import relaxbench
from relaxbench.claims.formulation import RelaxationSolution, evaluate_valid_optima
from relaxbench.model.certificate import PartsProof

SPEC = "planted:sizes=3+2"
PLANTED = np.array([0, 0, 0, 1, 1])
SINGLETONS = np.arange(5)


@cache
def build_solution():
    result = relaxbench.solve(SPEC, relaxation="max-norm", objective="absolute")
    return RelaxationSolution(
        SPEC, (PLANTED[:, None] == PLANTED) * 1.0, result.certificate, PLANTED
    )


def replace_certificate(**changes):
    return build_solution()._replace(certificate=replace(build_solution().certificate, **changes))


def build_singleton_solution():
    """Return a suboptimal clustering matrix, with a valid certificate that does not prove it."""
    suboptimal_solution = replace_certificate(
        labels=SINGLETONS, disagreement=8.0, proved_optimal=False
    )
    return suboptimal_solution._replace(matrix=np.eye(5))


def test_duplicate_optimum_counts_once():
    result = evaluate_valid_optima([build_singleton_solution(), build_solution(), build_solution()])
    assert result.verdict == "supported"
    assert result.details == {"cases": 1, "counterexamples": []}


@pytest.mark.parametrize(("error", "case_count"), [(0.009, 1), (0.01, 0), (-0.02, 0)])
def test_matrix_must_match_clustering_matrix(error, case_count):
    matrix = build_solution().matrix.copy()
    matrix[0, 4] = error
    assert (
        evaluate_valid_optima([build_solution()._replace(matrix=matrix)]).details["cases"]
        == case_count
    )


def test_unverifiable_solutions_are_ignored():
    for solution in [
        build_singleton_solution(),
        replace_certificate(lower_bound=1.0),
        replace_certificate(proof=PartsProof()),
        build_solution()._replace(spec="planted:sizes=2+3"),
        build_solution()._replace(oracle_labels=SINGLETONS),
    ]:
        assert evaluate_valid_optima([solution]).verdict == "inconclusive"


def test_unsound_checker_is_detected(monkeypatch):
    monkeypatch.setattr("relaxbench.claims.formulation.is_proved_optimal", lambda *_: True)
    result = evaluate_valid_optima([build_singleton_solution()])
    assert result.verdict == "refuted"
    assert result.details == {"cases": 1, "counterexamples": [f"max-norm on {SPEC}"]}
