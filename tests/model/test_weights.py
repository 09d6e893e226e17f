import hashlib
import math
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relaxbench.model.exact import compute_exact_float_sum, round_down_to_float, round_up_to_float
from relaxbench.model.instance import Measure
from relaxbench.model.numerals import DecimalPrecision
from relaxbench.model.printing import format_bound, format_quality, format_score_bound
from relaxbench.model.sparse_weights import SparseWeights
from relaxbench.model.weights import DenseWeights
from tests.exact import compute_cost, convert_to_floats, draw_weight_matrices


def hash_weights(weights):
    weights.update_fingerprint(digest := hashlib.sha256())
    return digest.hexdigest()


SEEDS = st.integers(0, 10**6)


@given(st.lists(st.floats(-1e100, 1e100), max_size=30))
def test_exact_float_sum_matches_fractions(values):
    assert compute_exact_float_sum(np.array(values)) == sum(map(Fraction, values))


@given(st.fractions())
def test_directed_rounding_brackets_number(number):
    lower_bound, upper_bound = round_down_to_float(number), round_up_to_float(number)
    assert lower_bound <= number <= upper_bound <= math.nextafter(lower_bound, math.inf)


@pytest.mark.parametrize(
    ("values", "decimal_places"),
    [
        ([1, -3, 2.5], None),
        ([0.37, 2.5], 2),
        ([0.01, -1e30], 2),
        ([5, -1e30], 0),
        ([0.1, 2.0**70], 1),
        ([0.1, 1 / 3], None),
        ([1e-15], 15),
        ([1e-16], None),
        ([1234567890.12, 0.000001], None),
    ],
)
def test_short_decimals_are_recognised(values, decimal_places):
    assert DecimalPrecision.from_blocks([np.array(values, float)]).decimal_places == decimal_places
    assert (
        DecimalPrecision.from_blocks(np.array(values, float)[:, None]).decimal_places
        == decimal_places
    )


def test_large_integers_are_summed_exactly_with_decimals():
    assert (
        DecimalPrecision(1).compute_exact_sum(np.array([0.1, 2.0**70, 1e30]))
        == Fraction(1, 10) + 2**70 + 10**30
    )


def build_random_weights(n, seed, is_decimal):
    """Return random `DenseWeights` on `n` nodes, and the same weights as fractions."""
    rng = np.random.default_rng(seed)
    upper_triangle = np.triu(
        rng.integers(0, 101, (n, n)) / 100 if is_decimal else rng.random((n, n)) ** 40, 1
    )
    affinity = upper_triangle + upper_triangle.T + np.eye(n)
    exact_matrix = [
        [2 * Fraction(str(entry) if is_decimal else entry) - 1 for entry in row]
        for row in affinity.tolist()
    ]
    return DenseWeights(affinity, is_signed=False), exact_matrix


ANY_WEIGHTS = st.one_of(
    draw_weight_matrices().map(
        lambda exact_matrix: (
            DenseWeights(convert_to_floats(exact_matrix), is_signed=True),
            exact_matrix,
        )
    ),
    st.builds(build_random_weights, st.integers(3, 7), SEEDS, st.booleans()),
)


@settings(max_examples=150)
@given(ANY_WEIGHTS, SEEDS)
def test_weights_agree_with_fractions(weights_and_fractions, seed):
    (weights, exact_matrix), rng = weights_and_fractions, np.random.default_rng(seed)
    labels = rng.integers(0, 3, weights.n)
    pairs = list(combinations(range(weights.n), 2))
    magnitudes = [abs(exact_matrix[u][v]) for u, v in pairs]
    assert weights.compute_cost(labels) == compute_cost(exact_matrix, labels)
    assert (weights.total_magnitude, weights.max_magnitude) == (sum(magnitudes), max(magnitudes))
    float_disagreement = np.abs(weights.affinity - np.equal.outer(labels, labels)).sum()
    assert weights.convert_to_disagreement(weights.compute_cost(labels)) == pytest.approx(
        float_disagreement
    )
    magnitude_limit = magnitudes[seed % len(magnitudes)] or Fraction(1)
    if step := weights.compute_cost_step(magnitude_limit):
        multiples = [magnitude / step for magnitude in magnitudes if magnitude <= magnitude_limit]
        assert math.gcd(*(int(multiple) for multiple in multiples)) == 1
        assert all(multiple.denominator == 1 for multiple in multiples)
    for unit in (
        weights.compute_grid_unit(magnitude_limit) * 2**20,
        step or magnitude_limit / 7,
        magnitude_limit / 3,
    ):
        cap = math.ceil(magnitude_limit / unit)
        quantized_matrix = weights.build_integer_matrix(unit, cap)
        expected = [max(-cap, min(int(exact_matrix[u][v] / unit), cap)) for u, v in pairs]
        assert [quantized_matrix[u, v] for u, v in pairs] == expected


@given(ANY_WEIGHTS, SEEDS)
def test_sparse_weights_match_dense_weights(weights_and_fractions, seed):
    rng, n, is_signed = (
        np.random.default_rng(seed),
        weights_and_fractions[0].n,
        weights_and_fractions[0].is_signed,
    )
    first_nodes, second_nodes = np.nonzero(np.triu(rng.random((n, n)) < 0.5, 1))
    sparse_weights = SparseWeights(
        n,
        first_nodes,
        second_nodes,
        weights_and_fractions[0].stored_values[first_nodes, second_nodes],
        is_signed,
    )
    dense_weights = DenseWeights(sparse_weights.to_dense().stored_values, is_signed)
    labels, nodes = rng.integers(0, 3, n), rng.permutation(n)[:-1]
    for get_property in (
        hash_weights,
        lambda weights: (
            weights.compute_cost(labels),
            weights.total_magnitude,
            weights.max_magnitude,
            weights.compute_cost_step(),
            weights.scale,
        ),
        lambda weights: hash_weights(weights.restrict_to(nodes)),
    ):
        assert get_property(sparse_weights) == get_property(dense_weights)


def test_blockwise_iteration_covers_all_pairs():
    upper_triangle = np.triu(np.random.default_rng(0).integers(-500, 500, (300, 300)), 1)
    weights = DenseWeights((upper_triangle + upper_triangle.T) / 100, is_signed=True)
    assert weights.total_magnitude == Fraction(int(np.abs(upper_triangle).sum()), 100)
    assert weights.compute_cost_step() == Fraction(1, 100)
    assert sum(len(pair_values) for _, _, pair_values in weights.iter_pairs()) == np.count_nonzero(
        upper_triangle
    )


@pytest.mark.parametrize(
    ("bound", "sense", "text"),
    [
        (246913577.99, 1, "246913577"),
        (0.99999999999, 1, "0.99999999"),
        (7215.00000001, -1, "7215.0001"),
        (-1.000000001, 1, "-1.0000001"),
        (1.2345678912345678e30, 1, "1.23456789123456e+30"),
    ],
)
def test_printed_bound_is_rounded_away_from_optimum(bound, sense, text):
    assert format_bound(bound, sense, digits=8) == text


def test_bound_equal_to_decimal_score_prints_as_score():
    assert (
        format_score_bound(round_down_to_float(Fraction(1, 10)), 0.1, Measure.FRUSTRATION) == "0.1"
    )


def test_unproved_result_prints_nonzero_gap():
    assert format_quality(False, 1e30, 1e30) == "at most 1.41e-14% from optimal"
