"""A plug-in's inequality is proved, separated, used and checked."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxbench
from relaxbench import CertificateError, InputError
from relaxbench.checker.cuts import find_violating_clustering
from relaxbench.model.certificate import PartsProof
from relaxbench.plugins import (
    Box,
    CutFamily,
    Dual,
    Inequality,
    Relaxation,
    Solution,
    Solver,
    Spectral,
    register,
)
from relaxbench.relaxations import RELAXATIONS
from relaxbench.solvers import SOLVERS
from tests.small import enumerate_partitions

WHEEL = np.zeros((6, 6), int)
WHEEL[0, 1:] = 1
WHEEL[[1, 2, 3, 4, 5], [2, 3, 4, 5, 1]] = -1
WHEEL += WHEEL.T


def build_wheel_instance(seed):
    """Return an instance, permuted by `seed`, and the nodes of its wheel.

    The instance has frustration 3 and triangle bound 2.5.
    """
    labels = np.repeat(np.arange(4), 6)
    weights = -np.ones((30, 30))
    weights[:6, :6], weights[6:, 6:] = WHEEL, 2 * np.equal.outer(labels, labels) - 1
    order = np.random.default_rng(seed).permutation(30)
    return relaxbench.load(weights[np.ix_(order, order)]), np.argsort(order)[:6]


def register_wheels(spectral=Spectral.NONE, scale=1, limit=2, **family_options):
    family = CutFamily("wheel", [Inequality(scale * WHEEL, scale * limit)], **family_options)
    return register(Relaxation("wheels", "", spectral, Box.UNIT, cuts=("triangle", family)))


@settings(max_examples=40)
@given(st.integers(2, 7), st.integers(0, 10**6))
def test_smallest_valid_limit_is_maximum_left_side(node_count, seed):
    upper_triangle = np.triu(
        np.random.default_rng(seed).integers(-4, 5, (node_count, node_count)), 1
    )
    upper_triangle[0, 1] = upper_triangle[0, 1] or 1
    max_left_side = max(
        (upper_triangle * np.equal.outer(labels, labels)).sum()
        for labels in enumerate_partitions(node_count)
    )
    assert (
        find_violating_clustering(Inequality(upper_triangle + upper_triangle.T, max_left_side))
        is None
    )
    clusters = find_violating_clustering(
        Inequality(upper_triangle + upper_triangle.T, max_left_side - 1)
    )
    assert sorted(node for cluster in clusters for node in cluster) == list(range(node_count))
    assert (
        sum(upper_triangle[np.ix_(cluster, cluster)].sum() for cluster in clusters) == max_left_side
    )


def test_validity_is_decided_on_twelve_nodes():
    star = -np.ones((12, 12), int) + np.eye(12, dtype=int)
    star[0, 1:] = star[1:, 0] = 1
    assert find_violating_clustering(Inequality(star, 1)) is None


@pytest.mark.parametrize("scale", [1, 300])
@pytest.mark.parametrize("spectral", [Spectral.NONE, Spectral.PSD], ids=["highs", "admm"])
@pytest.mark.parametrize("seed", range(3))
def test_wheel_closes_gap_of_triangle_relaxation(spectral, seed, scale, tmp_path):
    instance, _ = build_wheel_instance(seed)
    triangle_relaxation = "triangle-lp" if spectral is Spectral.NONE else "triangle-sdp"
    assert relaxbench.solve(instance, relaxation=triangle_relaxation).score_bound < 2.8
    register_wheels(spectral, scale)
    result = relaxbench.solve(instance, relaxation="wheels", rounding="local-search")
    assert (result.status, result.score, result.bounds_clusterings) == ("solved", 3, True)
    assert 3 - 1e-3 < result.score_bound <= 3
    relaxbench.save_certificate(result.certificate, tmp_path / "proof")
    RELAXATIONS._added.clear()
    check_result = relaxbench.check(instance, tmp_path / "proof")
    assert (check_result.lower_bound, check_result.proved_optimal) == (result.lower_bound, True)


def test_invalid_limit_is_rejected_with_counterexample():
    with pytest.raises(InputError, match=r"clustering \{0, .* has the value 2, above the limit 1"):
        register_wheels(limit=1)
    assert "wheels" not in RELAXATIONS.list_names()


def test_custom_separator_output_is_validated():
    instance, nodes = build_wheel_instance(0)
    register_wheels(
        separate=lambda matrix: [(Inequality(WHEEL, 2), nodes), (Inequality(WHEEL, 2), range(6))]
    )
    assert relaxbench.solve(instance, relaxation="wheels").score_bound == pytest.approx(3)
    RELAXATIONS._added.clear()
    register_wheels(separate=lambda matrix: [(Inequality(WHEEL, 2), [0, 0, 1, 2, 3, 4])])
    assert "distinct nodes" in relaxbench.solve(instance, relaxation="wheels").reason


@pytest.mark.parametrize(
    ("modify_cuts", "reason"),
    [
        (lambda cuts: cuts._replace(inequality=Inequality(WHEEL, 1)), "is not valid"),
        (lambda cuts: cuts._replace(inequality=Inequality(WHEEL[:3, :3], 1)), "does not match"),
    ],
)
def test_checker_validates_stored_inequality(modify_cuts, reason, tmp_path):
    instance, _ = build_wheel_instance(0)
    register_wheels()
    certificate = relaxbench.solve(instance, relaxation="wheels").certificate
    (part,) = certificate.proof.parts
    changed_part = replace(part, placements=tuple(map(modify_cuts, part.placements)))
    relaxbench.save_certificate(
        replace(certificate, proof=PartsProof((changed_part,))), tmp_path / "p"
    )
    with pytest.raises(CertificateError, match="not declared in the cut family 'wheel'"):
        relaxbench.check(instance, tmp_path / "p")
    RELAXATIONS._added.clear()
    with pytest.raises(CertificateError, match=reason):
        relaxbench.check(instance, tmp_path / "p")


def test_wheel_cuts_are_rejected_for_triangle_lp():
    instance, _ = build_wheel_instance(0)
    register_wheels()
    certificate = relaxbench.solve(instance, relaxation="wheels").certificate
    with pytest.raises(CertificateError, match="family 'wheel' of triangle-lp"):
        relaxbench.check(instance, replace(certificate, relaxation="triangle-lp"))


@pytest.mark.parametrize(
    ("build_declaration", "message"),
    [
        (lambda: Inequality(np.triu(WHEEL), 2), "symmetric"),
        (lambda: Inequality(WHEEL / 2, 1), "integers"),
        (lambda: Inequality(WHEEL, 2.5), "not 2.5"),
        (lambda: Inequality(1 - np.eye(13), 99), "2 to 12 nodes"),
        (lambda: CutFamily("triangle", [Inequality(WHEEL, 2)]), "built-in family"),
        (lambda: CutFamily("wheel", [WHEEL]), "list of Inequality"),
        (lambda: Relaxation("r", "", box=Box.UNIT, cuts=("triangel",)), "did you mean triangle"),
    ],
)
def test_invalid_declaration_is_rejected(build_declaration, message):
    with pytest.raises(InputError, match=message):
        build_declaration()


@pytest.mark.parametrize("sign", [1, -1], ids=["valid", "negated"])
def test_plugin_solver_is_certified_by_cut_multipliers(sign):
    def solve_with_admm(problem, settings):
        options = {"iterations": 5000}
        for solution in SOLVERS["admm"].generate_solutions(
            problem, replace(settings, options=options)
        ):
            groups = solution.dual.cuts[0].iter_shape_groups()
            cuts = [
                ("triangle", nodes.tolist(), (sign * multipliers).tolist())
                for _, nodes, multipliers in groups
            ]
            yield Solution(solution.matrix, dual=Dual(solution.dual.matrix, cuts=cuts))

    register(
        Solver(
            "mine", "", solve_with_admm, lambda program: program.relaxation.name == "triangle-sdp"
        )
    )
    result = relaxbench.solve("lemma1:sizes=4+4+4", relaxation="triangle-sdp", solver="mine")
    assert (result.status == "solved") == (sign > 0)
    assert (
        relaxbench.check("lemma1:sizes=4+4+4", result.certificate).lower_bound == result.lower_bound
    )
