"""Scores, bounds and proofs come from the weights, at any magnitude."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings

import relaxbench
from relaxbench.plugins import Rounding, register
from tests.exact import (
    compute_cost,
    compute_min_cost,
    convert_to_floats,
    draw_weight_matrices,
    draw_weight_matrix,
)
from tests.runner.sweeps import SAMPLES

pytestmark = pytest.mark.slow


def load_signed_instance(matrix):
    return relaxbench.load(convert_to_floats(matrix), kind="signed")


@settings(max_examples=120)
@given(draw_weight_matrices())
def test_scores_bounds_and_proofs_are_exact(matrix):
    instance, optimum = load_signed_instance(matrix), compute_min_cost(matrix)
    # The time limit only shortens the test. Every assertion applies to a timed-out run too.
    results = [
        relaxbench.solve(instance, relaxation=relaxation, time_limit=0.2)
        for relaxation in ("triangle-lp", "star-sdp")
    ]
    for result in [*results, relaxbench.cluster(instance)]:
        actual_cost = compute_cost(matrix, result.labels)
        assert result.score == float(actual_cost)
        assert Fraction(result.score_bound) <= optimum
        assert not result.proved_optimal or actual_cost == optimum
        check_result = relaxbench.check(instance, result.certificate)
        assert (check_result.proved_optimal, check_result.cost) == (
            result.proved_optimal,
            actual_cost,
        )


@settings(max_examples=120)
@given(draw_weight_matrices(("integers", "decimals", "keep apart", "keep together"), max_nodes=6))
def test_lattice_weights_are_proved_if_relaxation_is_tight(matrix):
    """Tightness is decided by triangle-lp, on the weights clipped to ±1000."""
    result, optimum = relaxbench.cluster(load_signed_instance(matrix)), compute_min_cost(matrix)
    assert compute_cost(matrix, result.labels) == optimum
    lp_result = relaxbench.solve(
        relaxbench.load(convert_to_floats(matrix).clip(-1e3, 1e3), kind="signed"),
        relaxation="triangle-lp",
    )
    assert result.proved_optimal or lp_result.score_bound < optimum - Fraction(1, 1000)


@pytest.mark.parametrize(
    ("edges", "frustration"),
    [
        ("x y 7\ny z 9\nx z -1e19", 7),
        ("x y 0.01\ny z 0.02\nx z -1e30", 0.01),
        ("x y 1e30\ny z 0.02\nx z -0.03", 0.02),
        ("x y 4e13\ny z 5\nx z -6", 5),
        ("x y 0.123456789123\ny z 0.7\nx z -0.5", 0.123456789123),
        ("p q -3e8\np r 2\np s 5\nq s 9\nr s 6", 7),
        ("x y 2\ny z 2\nx z -1e14\n" + "".join(f"u{i} v{i} 0\n" for i in range(60)), 2),
    ],
    ids=range(7),
)
def test_small_weights_are_exact_with_large_weights(cli, edges, frustration):
    Path("edges.txt").write_text(edges)
    result = cli("cluster", "edges.txt", "--certificate", "proof.zip", "--json").json
    assert (result["measure"], result["score"]) == ("frustration", frustration)
    assert (result["status"], result["proved_optimal"]) == ("solved", True)
    assert cli("check", "edges.txt", "proof.zip").out.endswith("proved optimal\n")


def test_solve_does_not_prove_optimality_from_rounded_affinities():
    """Rounding to A loses both attractions, so three singletons appear to cost 0."""
    register(Rounding("singletons", "", lambda matrix, affinity, rng: np.arange(len(matrix))))
    result = relaxbench.solve([[0, 7, -1e19], [7, 0, 9], [-1e19, 9, 0]], rounding="singletons")
    assert (result.score, result.proved_optimal) == (16, False)


def test_stored_proof_for_rounded_matrix_is_rejected():
    sample_directory = SAMPLES / "certificates-v1"
    with pytest.raises(relaxbench.CertificateError, match="does not prove it"):
        relaxbench.check(
            sample_directory / "absorbed.txt", sample_directory / "absorbed-cluster.zip"
        )


def test_two_decimal_correlation_matrix_is_proved():
    rng = np.random.default_rng(0)
    series = np.repeat(rng.normal(size=(4, 30)), 6, axis=0) + rng.normal(size=(24, 30))
    matrix = np.corrcoef(series).round(2)
    for result in (relaxbench.cluster(matrix), relaxbench.solve(matrix, relaxation="star-sdp")):
        assert result.proved_optimal
        assert result.score == round(result.score, 2)


def test_optimum_is_independent_of_cannot_link_weight(data_directory, tmp_path):
    source = next((data_directory / "cplib").glob("CPn35-2*"))
    (tmp_path / "huge.txt").write_text(source.read_text().replace("-9999", "-1e12"))
    result = relaxbench.cluster(tmp_path / "huge.txt")
    assert result.score == 7215 <= result.score_bound


@pytest.mark.parametrize(("kind", "n", "seed"), [("keep apart", 7, 5), ("binary fractions", 5, 3)])
def test_linear_program_stops_when_gap_is_below_round_off(kind, n, seed):
    instance = load_signed_instance(draw_weight_matrix(kind, n, seed))
    result = relaxbench.solve(instance, relaxation="triangle-lp", options={"iterations": 5000})
    assert result.iterations < 5000
