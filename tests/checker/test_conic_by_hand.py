"""Conic forms small enough for closed-form bounds. x = (K[0, 1], K[0, 0], K[1, 1])."""

import numpy as np
import pytest

from relaxbench import CertificateError
from relaxbench.checker.conic import _add_directed, compute_conic_bound, compute_implied_bounds
from relaxbench.model.certificate import ConicProof
from relaxbench.model.conic import ConicForm
from relaxbench.model.objective import Objective


def build_form(matrix, constants, equality_count=0, second_order=(), semidefinite=()):
    """Return the form {x: b − Ax in the cones}, for A = `matrix` and b = `constants`.

    Rows outside the equality, `second_order` and `semidefinite` cones are nonnegative.
    """
    A, b = np.array(matrix, float), np.array(constants, float)
    nonnegative_count = (
        len(b)
        - equality_count
        - sum(second_order)
        - sum(order * (order + 1) // 2 for order in semidefinite)
    )
    cones = (equality_count, nonnegative_count, second_order, semidefinite)
    return ConicForm(2, *np.nonzero(A), A[A != 0], b, *cones, (("K", A.shape[1]),))


# The diagonal is 1/2, and 1/4 <= K[0, 1] <= 3/4. The last two rows enforce |K[0, 1]| <= 1.
BOX = build_form(
    [[0, 1, 0], [0, 0, 1], [-4, 0, 0], [4, 0, 0], [0, 0, 0], [-1, 0, 0]],
    [0.5, 0.5, -1, 3, 1, 0],
    equality_count=2,
    second_order=(2,),
)


def compute_bound(affinity, multipliers=(0,) * 6, objective=Objective.LINEAR, form=BOX):
    affinity_matrix = np.array([[1, affinity], [affinity, 1.0]])
    return compute_conic_bound(
        affinity_matrix, ConicProof(0, np.array(multipliers), ()), objective, form
    )


@pytest.mark.parametrize(
    ("affinity", "linear", "absolute"), [(0, 1.5, 1.5), (1, 1.5, 1.5), (0.375, 1.875, 1)]
)
def test_zero_multipliers_give_interval_bound(affinity, linear, absolute):
    for objective, expected in ((Objective.LINEAR, linear), (Objective.ABSOLUTE, absolute)):
        assert expected - 1e-9 < compute_bound(affinity, objective=objective) <= expected


@pytest.mark.parametrize(("affinity", "expected"), [(0.375, 0.5), (0.5, 1), (0.75, 0)])
def test_weighted_absolute_has_minimum_at_binary_kink(affinity, expected):
    # K[0, 1] ranges over [−1, 2], which contains both kinks, and the diagonal is 1.
    rows = [[0, 1, 0], [0, 0, 1], [-1, 0, 0], [1, 0, 0]]
    form = build_form(rows, [1, 1, 1, 2], equality_count=2)
    # The multiplier 1/4 on K[0, 1] >= −1 adds −(K[0, 1] + 1)/4.
    proof = ConicProof(1, np.array([0, 0, affinity != 0.5, 0]), ())
    affinity_matrix = np.array([[1, affinity], [affinity, 1.0]])
    bound = compute_conic_bound(affinity_matrix, proof, Objective.WEIGHTED_ABSOLUTE, form)
    assert expected - 1e-9 < bound <= expected


@pytest.mark.parametrize(
    "multipliers", [(0, 0, -1, 0, 0, 0), (0, 0, 0, 0, 1, 2), (0, 0, 0, 0, -1, 0)]
)
def test_multipliers_outside_dual_cone_are_rejected(multipliers):
    with pytest.raises(CertificateError, match="dual cone"):
        compute_bound(0, multipliers)


def test_multipliers_on_dual_cone_boundary_are_accepted():
    assert compute_bound(0, (-3, 0, 0, 0, 1, -1)) == pytest.approx(0.75)


def test_variable_without_bound_is_rejected():
    half_open = build_form([[0, 1, 0], [0, 0, 1], [-1, 0, 0]], [1, 1, 0], equality_count=2)
    with pytest.raises(CertificateError, match=r"variable 0 .* unbounded"):
        compute_bound(0, (0, 0, 0), form=half_open)


INF = np.inf
INTERVALS = {
    "a chain of equations": (
        build_form([[-2, 1, 0], [0, 3, 1], [1, 0, 0], [-1, 0, 0]], [1, 0, 2, -1], equality_count=2),
        [(1, 2), (3, 5), (-15, -9)],
    ),
    "a sum with a half-open interval": (
        build_form([[2, 3, 4], [-1, 0, 0], [0, -1, 0], [0, 1, 0]], [20, -1, -2, 5]),
        [(1, INF), (2, 5), (-INF, 3)],
    ),
    "a norm": (
        build_form(
            [[0, 1, 0], [0, -2, 0], [-1, 0, 0], [0, 0, -4]], [3, 0, 0, 0], second_order=(3,)
        ),
        [(-6, 6), (0, 3), (-1.5, 1.5)],
    ),
    "a semidefinite matrix": (
        build_form(
            [[0, 1, 0], [0, 0, 1], [0, -1, 0], [-1, 0, 0], [0, 0, -1]],
            [2, 5, 0, 0, 0],
            semidefinite=(2,),
        ),
        [(-5, 5), (0, 2), (0, 5)],
    ),
}


@pytest.mark.parametrize("name", INTERVALS)
def test_intervals_are_tight_and_rounded_outwards(name):
    form, expected_intervals = INTERVALS[name]
    (lower_bounds, upper_bounds), (expected_lower, expected_upper) = (
        compute_implied_bounds(form),
        np.transpose(expected_intervals),
    )
    assert (lower_bounds <= expected_lower).all()
    assert (upper_bounds >= expected_upper).all()
    assert [*lower_bounds, *upper_bounds] == pytest.approx(
        [*expected_lower, *expected_upper], abs=1e-9
    )


def test_add_directed_rounds_outwards_unless_operand_is_zero():
    left_operand, right_operand = np.array([1, 1, 0.0]), np.array([1e-30, 0, 1])
    assert _add_directed(left_operand, right_operand, 1).tolist() == [np.nextafter(1, 2), 1, 1]
