"""The claims about the objectives, Lemma 2 and the appendix, on small inputs."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag

from relaxbench.claims.claim import SearchBudget
from relaxbench.claims.formulation import (
    EntryPair,
    Separator,
    build_separators,
    evaluate_inclusions,
    evaluate_objectives_agree,
    list_entry_pairs,
)
from relaxbench.claims.tangent_space import (
    ProjectionCase,
    compute_intersection_dimension,
    evaluate_projection_bound,
    evaluate_space_separation,
)
from relaxbench.model.objective import Objective
from relaxbench.model.problem import Problem
from relaxbench.relaxations import RELAXATIONS
from tests.claims.builders import build_case

CORNERS = [EntryPair(*corner) for corner in product((0, 1), repeat=2)]


def test_entry_losses_match_solver_objectives():
    for entry in list_entry_pairs(SearchBudget()):
        affinity, matrix = (
            np.array([[float(entry.affinity_entry)]]),
            np.array([[float(entry.matrix_entry)]]),
        )
        for objective in (Objective.ABSOLUTE, Objective.LINEAR):  # those of the paper
            problem = Problem(RELAXATIONS["max-norm"], objective, affinity=affinity)
            assert problem.evaluate_matrix(matrix) == getattr(entry, f"{objective.value}_loss")


def test_points_outside_unit_square_are_ignored():
    boundary_points = [EntryPair(0, 0.1), EntryPair(0.1, 1), EntryPair(0.1, 1)]
    interior_points = [EntryPair(0.25, 0.5)]
    exterior_points = [EntryPair(1, 1.5), EntryPair(1.5, 1), EntryPair(0, -0.5), EntryPair(-0.5, 0)]
    result = evaluate_objectives_agree(
        CORNERS + boundary_points + interior_points + exterior_points
    )
    assert result.verdict == "proved"
    assert result.details == {"entries": 6, "differing_elsewhere": 1}
    assert "differ at 1 of the 1 inner points" in result.argument[0]


@pytest.mark.parametrize("corner", CORNERS)
def test_objective_agreement_requires_all_corners(corner):
    remaining_corners = [entry for entry in CORNERS if entry != corner]
    assert (
        evaluate_objectives_agree([*remaining_corners, EntryPair(0, 0.5)]).verdict == "inconclusive"
    )


@pytest.mark.parametrize("linear_loss", [0, 1])
def test_incorrect_objective_is_detected(monkeypatch, linear_loss):
    monkeypatch.setattr(EntryPair, "linear_loss", linear_loss)
    result = evaluate_objectives_agree(CORNERS)
    assert result.verdict == "refuted"
    assert result.summary == f"they differ at A = 0, K = {1 - linear_loss}"
    assert result.details["differing_elsewhere"] == 0


def evaluate_separator(name, matrix, envelope=None):
    separator = Separator(np.array(matrix), np.array(matrix if envelope is None else envelope))
    return evaluate_inclusions(build_separators(SearchBudget()) | {name: separator})


def build_cycle_matrix(n, weight):
    cyclic_shift = np.roll(np.eye(n), 1, axis=0)
    return np.eye(n) + weight * (cyclic_shift + cyclic_shift.T)


@pytest.mark.parametrize(
    ("name", "matrix", "envelope"),
    [
        ("doubly nonnegative", build_cycle_matrix(5, 0.5625) / 2, None),
        ("PSD max-norm", [[0.5, -0.25], [-0.25, 0.5]], None),
        ("max-norm", [[-0.5]], [[0.75]]),
        ("trace-norm", [[-1.5, 0], [0, 0]], [[1.75, 0], [0, 0]]),
    ],
)
def test_alternative_separators_are_accepted(name, matrix, envelope):
    result = evaluate_separator(name, matrix, envelope)
    assert result.verdict == "proved"
    assert result.details["separators"][name][0][0] == str(Fraction(matrix[0][0]))
    assert f"{name}: the matrix with first row ({Fraction(matrix[0][0])}" in " ".join(
        result.argument
    )


@pytest.mark.parametrize(
    ("name", "matrix", "envelope"),
    [
        (
            "doubly nonnegative",
            build_cycle_matrix(5, 0.5),
            None,
        ),  # completely positive, by its edges
        ("doubly nonnegative", build_cycle_matrix(5, 0.25), None),
        ("doubly nonnegative", np.ones((3, 3)), None),  # completely positive, with a triangle
        ("doubly nonnegative", build_cycle_matrix(5, 0.75), None),  # not PSD
        ("doubly nonnegative", 1.5 * build_cycle_matrix(5, 0.5625), None),
        ("doubly nonnegative", build_cycle_matrix(5, 0.5625) - np.diag([0, 0, 0, 0, 2]), None),
        (
            "doubly nonnegative",
            block_diag(build_cycle_matrix(5, 0.5625), (2 * np.eye(2) - 1) / 16),
            None,
        ),
        ("PSD max-norm", np.eye(2), None),
        ("PSD max-norm", np.ones((2, 2)), None),
        ("max-norm", [[-0.5], [-0.5]], np.eye(2)),
        ("max-norm", -np.ones((2, 3)), np.eye(2)),
        ("PSD max-norm", [[1.5, -0.25], [-0.25, 0.25]], None),
        ("PSD max-norm", [[0, -1], [-1, 0]], np.eye(2)),
        ("PSD max-norm", [[1, -1], [-1, 1]], np.zeros((2, 2))),
        ("max-norm", [[-1.5, 0], [0, 0]], [[1.5, 0], [0, 0]]),
        ("max-norm", [[-1, 0], [0, 0]], [[0.5, 0], [0, 0]]),  # W + K is not PSD
        ("max-norm", [[1, 0], [0, -0.5]], np.eye(2) / 2),  # W − K is not PSD
        ("max-norm", -np.ones((2, 2)), [[1]]),
        ("trace-norm", np.eye(2), None),
        ("trace-norm", np.eye(2) / 2, None),
        ("trace-norm", [[2.5, 0], [0, 0]], None),
        ("trace-norm", [[3, 0], [0, 0]], np.eye(2)),
        ("trace-norm", np.full((2, 2), 2), [[2]]),
        ("trace-norm", [[2], [2]], None),
        ("trace-norm", [[2, 2, 2], [2, 2, 2]], None),
    ],
)
def test_invalid_separators_are_rejected(name, matrix, envelope):
    result = evaluate_separator(name, matrix, envelope)
    assert result.verdict == "inconclusive"
    assert result.summary == f"the matrix for {name} does not separate it"


def test_missing_separator_is_inconclusive_and_extra_is_ignored():
    assert evaluate_inclusions({}).verdict == "inconclusive"
    assert len(evaluate_separator("another", [[5]]).details["separators"]) == 4


def build_matching_case(size, scale=1.0):
    """Return a matching between two clusters. P_T(M)[0, size] is 2/size + (size − 4)/size²."""
    pairs = [(index, size + (index + 1) % size) for index in range(size)]
    perturbation = np.zeros((2 * size, 2 * size))
    for u, v in pairs:
        perturbation[u, v] = perturbation[v, u] = scale if u == 0 or v == size else -scale
    return ProjectionCase(build_case([size, size], *pairs), perturbation)


@pytest.mark.parametrize("scale", [1, -3])
def test_projection_exceeds_bound_on_clusters_of_five(scale):
    result = evaluate_projection_bound(build_matching_case(5, scale))
    assert result.verdict == "refuted"
    assert result.details == {
        "projection": pytest.approx(11 / 25 * abs(scale)),
        "stated_bound": pytest.approx(2 / 5 * abs(scale)),
    }
    assert f"‖M‖∞ = {abs(scale)}," in result.argument[0]
    assert result.witnesses[0].matrices["P_T(M)"][0, 5] == pytest.approx(11 / 25 * scale)


@pytest.mark.parametrize(("signs", "expected"), [(np.sign, 1 / 2), (np.abs, 1 / 4)])
def test_projection_within_bound_is_inconclusive(signs, expected):
    case, perturbation = build_matching_case(4)
    result = evaluate_projection_bound(ProjectionCase(case, signs(perturbation)))
    assert result.verdict == "inconclusive"
    assert result.details == {"projection": expected, "stated_bound": 1 / 2}


def test_support_includes_intracluster_noise():
    case = build_case([4], (0, 1))
    result = evaluate_projection_bound(ProjectionCase(case, case.affinity - 1))
    assert result.details == {"projection": 1 / 4 + 1 / 4 - 2 / 16, "stated_bound": 1 / 2}


def test_invalid_projection_case_is_inconclusive():
    case, perturbation = build_matching_case(5)
    fractional_case = case._replace(affinity=np.where(perturbation, 0.125, case.affinity))
    intracluster_support = perturbation + np.eye(10)
    intercluster_support = perturbation + np.eye(10, k=5) + np.eye(10, k=-5)
    invalid_matrices = [
        np.triu(perturbation),
        intracluster_support,
        intercluster_support,
        perturbation[1:, 1:],
        np.pad(perturbation, 1),
    ]
    for invalid_case in [
        ProjectionCase(fractional_case, perturbation),
        *(ProjectionCase(case, matrix) for matrix in invalid_matrices),
    ]:
        result = evaluate_projection_bound(invalid_case)
        assert (result.verdict, result.details) == ("inconclusive", {})


@pytest.mark.parametrize(
    ("case", "dimension"),
    [
        # In a block, it is one less than the number of components of the noise-free pairs.
        (build_case([3, 2]), 0),
        (build_case([3, 2], (0, 3)), 0),
        (build_case([3, 2], (0, 3), (0, 4)), 1),
        (build_case([2, 3], (0, 4), (1, 4)), 1),
        (build_case([2, 2], (0, 2), (1, 3)), 1),
        (build_case([3], (0, 1), (0, 2), (1, 2)), 2),
        (build_case([2, 2], (0, 1), (0, 2), (0, 3), (1, 2), (1, 3)), 4),
    ],
)
def test_intersection_dimension_matches_component_count(case, dimension):
    assert compute_intersection_dimension(case) == dimension


def test_separation_counts_only_binary_instances_below_one_half():
    admissible_specs = ["rook:k=2,size=3", "rook:k=2,size=3", "planted:sizes=2+2"]
    inadmissible_specs = [
        "rook:k=2,size=2",
        "planted:sizes=2+2,noise=1",
        "planted:sizes=2+2,noise=0.1,fractional=true",
    ]
    result = evaluate_space_separation(admissible_specs + inadmissible_specs)
    assert result.verdict == "supported"
    assert result.details == {"cases": 2, "counterexamples": []}
    assert result.argument[0].startswith("D_max runs from 0 to 1/3,")
    assert evaluate_space_separation(inadmissible_specs).verdict == "inconclusive"


def test_separation_argument_reports_computed_dimensions(monkeypatch):
    monkeypatch.setattr(
        "relaxbench.claims.tangent_space.compute_intersection_dimension",
        lambda case: len(case.labels) == 6,
    )
    result = evaluate_space_separation([f"rook:k=2,size={size}" for size in (3, 4, 5, 6)])
    assert result.summary == "it fails for rook:k=2,size=3"
    assert "It is 0 in 3 of the 4 instances" in result.argument[0]
