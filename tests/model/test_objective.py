"""Each loss against its definition by a kink and two slopes, and against brute force."""

import numpy as np
import pytest

from relaxbench.model.objective import Loss, Objective

AFFINITY, RELAXED_MATRIX = np.meshgrid(np.linspace(0, 1, 9), np.linspace(-2, 2, 161), indexing="ij")


@pytest.fixture(params=Objective)
def loss(request):
    return request.param.loss


def test_loss_equals_disagreement_on_clustering(loss):
    assert np.allclose(loss.compute_values(AFFINITY, 0 * RELAXED_MATRIX), AFFINITY)
    assert np.allclose(loss.compute_values(AFFINITY, 0 * RELAXED_MATRIX + 1), 1 - AFFINITY)


def test_overrides_match_base_class(loss):
    left_slope, right_slope = loss.compute_slopes(AFFINITY)
    assert np.all(left_slope <= right_slope) and loss.is_linear == np.array_equal(
        left_slope, right_slope
    )
    assert np.allclose(
        loss.compute_values(AFFINITY, RELAXED_MATRIX),
        Loss.compute_values(loss, AFFINITY, RELAXED_MATRIX),
    )
    assert np.allclose(loss.compute_min_values(AFFINITY), Loss.compute_min_values(loss, AFFINITY))
    for actual, expected in zip(
        loss.compute_tangent(AFFINITY, RELAXED_MATRIX),
        Loss.compute_tangent(loss, AFFINITY, RELAXED_MATRIX),
        strict=True,
    ):
        assert np.allclose(actual, expected)
    assert np.allclose(
        loss.compute_subgradient(AFFINITY, RELAXED_MATRIX),
        Loss.compute_subgradient(loss, AFFINITY, RELAXED_MATRIX),
    )


def test_flags_match_values(loss):
    kinks, (_, right_slope) = loss.compute_kinks(AFFINITY), loss.compute_slopes(AFFINITY)
    excess = loss.compute_values(AFFINITY, RELAXED_MATRIX) - loss.compute_min_values(AFFINITY)
    assert loss.is_distance == np.allclose(excess, right_slope * np.abs(RELAXED_MATRIX - kinks))
    assert loss.has_binary_kinks == np.isin(kinks, (0, 1)).all()


def test_weighted_absolute_loss_is_absolute_on_binary_data_and_linear_on_box():
    values = Objective.WEIGHTED_ABSOLUTE.loss.compute_values(AFFINITY, RELAXED_MATRIX)
    is_binary, is_in_box = AFFINITY % 1 == 0, np.abs(RELAXED_MATRIX - 0.5) <= 0.5
    assert np.allclose(values[is_binary], np.abs(AFFINITY - RELAXED_MATRIX)[is_binary])
    linear_values = RELAXED_MATRIX * (1 - 2 * AFFINITY) + AFFINITY
    assert np.allclose(values[is_in_box], linear_values[is_in_box])
    assert (values[AFFINITY == 0.5] == 0.5).all()


def test_slopes_and_kinks_are_exact_on_integers(loss):
    integers = (8 * AFFINITY).astype(int)
    for actual, expected in zip(
        (*loss.compute_slopes(integers, 8), loss.compute_kinks(integers, 8)),
        (*loss.compute_slopes(AFFINITY), loss.compute_kinks(AFFINITY)),
        strict=True,
    ):
        assert np.all(actual == 8 * expected) and np.asarray(actual).dtype.kind == "i"


def test_affinity_rounding_error_is_within_checker_tolerance(loss):
    assert (
        np.abs(np.diff(loss.compute_values(AFFINITY, RELAXED_MATRIX), axis=0))
        <= (1 + 2 * np.abs(RELAXED_MATRIX[1:])) / 8 + 1e-12
    ).all()


@pytest.mark.parametrize("start", [-1.5, 0.25, 0.5, 1.5])
def test_prox_matches_grid_minimizer(loss, start):
    prox_values = np.full(len(AFFINITY), start)
    loss.apply_prox(AFFINITY[:, 0], prox_values, 0.5)
    minimizer_indices = (
        loss.compute_values(AFFINITY, RELAXED_MATRIX) + (RELAXED_MATRIX - start) ** 2
    ).argmin(axis=1)
    assert np.allclose(prox_values, RELAXED_MATRIX[0, minimizer_indices], atol=0.013)
