"""The claims about Theorem 1's bound on D_max, on small inputs."""

import math
from fractions import Fraction

import pytest

from relaxbench.claims.noise_bounds import (
    evaluate_balanced_advantage,
    evaluate_balanced_constant,
    evaluate_unbalanced_advantage,
)
from tests.claims.builders import build_case

BALANCED_BOUND = (7 - math.sqrt(17)) / 16


def evaluate_bracket(low, high):
    return evaluate_balanced_constant((Fraction(low), Fraction(high)))


@pytest.mark.parametrize("bracket", [("0.9", "0.95"), ("0.1", "0.15"), ("0.18", "0.179")])
def test_bracket_excluding_bound_is_inconclusive(bracket):
    result = evaluate_bracket(*bracket)
    assert (result.verdict, result.details) == ("inconclusive", {})


@pytest.mark.parametrize("low", ["0.1", "0.1789", "0.17899"])
def test_bracket_must_exclude_values_that_truncate_to_the_constant(low):
    assert evaluate_bracket(low, "0.18").verdict == "inconclusive"


def test_wide_bracket_is_reported_as_interval():
    result = evaluate_bracket("0.179", "0.3")
    assert result.verdict == "refuted"
    assert result.summary == "the bound lies between 0.179000000 and 0.300000000"
    assert result.details == {"admitted": 0.179, "refused": 0.3, "printed": 0.1789}
    assert "swapped" not in result.argument[0]
    assert "between" in evaluate_bracket("0.1798", "0.17986").summary


def test_narrow_bracket_is_rounded_outwards():
    result = evaluate_bracket("0.1797999999", "0.17980589841")
    assert result.summary == f"the bound is {BALANCED_BOUND:.4f}"
    assert "D = 0.179799999 meets it and D = 0.179805899 does not" in result.argument[0]


def test_trace_norm_bound_is_larger_only_for_one_cluster():
    result = evaluate_balanced_advantage([5, 1, 2, 2, 3, 0, -1])
    assert result.verdict == "refuted"
    assert result.summary == "it fails at k = 1, and holds for 3 other k"
    assert result.details == {"failing_k": [1], "cases": 4}
    assert "exclude D_max = 1/4," in result.argument[0]
    assert f"the bound there is {BALANCED_BOUND:.4f}" in result.argument[0]
    assert evaluate_balanced_advantage([2, 3]).summary == "no counterexample in 2 values of k"
    assert evaluate_balanced_advantage([0]).verdict == "inconclusive"


def test_equal_clusters_are_checked_at_one_over_4k(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "relaxbench.claims.noise_bounds.is_admissible", lambda *args: calls.append(args)
    )
    evaluate_balanced_advantage([3])
    ((sizes, noise),) = calls
    assert (len(sizes), len(set(sizes)), noise) == (3, 1, Fraction(1, 12))
    assert min(sizes) > 0


@pytest.mark.parametrize("size", [4, 5])
def test_instance_between_guarantees_refutes_claim(size):
    admissible_case = build_case([6], (0, 1))
    result = evaluate_unbalanced_advantage([admissible_case, build_case([size], (0, 1))])
    assert result.verdict == "refuted"
    assert result.details == {
        "sizes": [size],
        "d_max": f"1/{size}",
        "theorem1": pytest.approx(BALANCED_BOUND),
        "trace_norm": 0.25,
    }


def test_instances_outside_the_interval_are_inconclusive():
    fractional_case = build_case([4])
    fractional_case.affinity[0, 1] = fractional_case.affinity[1, 0] = 0.125
    result = evaluate_unbalanced_advantage(
        [build_case([3], (0, 1)), build_case([6], (0, 1)), fractional_case]
    )
    assert result.verdict == "inconclusive"
    assert result.summary.startswith("none of 2 instances")
