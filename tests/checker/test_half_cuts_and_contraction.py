"""On half cuts, contraction and regions, the two checkers agree, and never exceed the optimum."""

from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import relaxbench
from relaxbench.checker.cuts import expand_half_cuts
from relaxbench.checker.pairwise.packing import IntegerWeights, compute_residual
from relaxbench.execution.sharing import run_to_completion
from relaxbench.model.certificate import Branch, CycleLeaf, Packing, Region, Tree
from relaxbench.model.cuts import NO_CYCLES, Cycles, HalfCuts, SparseCuts
from relaxbench.model.sparse_weights import SparseWeights
from relaxbench.objectives.pairwise.dense.task import ClusteringTask
from relaxbench.objectives.pairwise.sparse.region import RegionBudget, solve_region
from tests.checker.files import save_unchecked
from tests.checker.random_packings import (
    PackingGenerator,
    build_half_cut_lists,
    build_half_cuts,
    convert_to_arrays,
    find_optimal_labels,
    list_feasible_clusterings,
)
from tests.checker.second_checker import packings as rules
from tests.checker.test_packing import build_pentagons
from tests.checker.test_perturbations_and_limits import (
    ONE,
    build_certificate,
    build_exhaustive_steps,
    build_signed_instance,
    build_unweighted_root,
)
from tests.checker.test_second_checker_of_perturbations import run_checker, run_second_checker
from tests.enumerated import build_constrained_instance
from tests.search import tuned


@pytest.fixture
def assert_checkers_agree(tmp_path):
    """Return a function that asserts equal verdicts, and returns the cost and the bound."""

    def compare_checkers(instance, certificate):
        save_unchecked(certificate, path := tmp_path / "proof.zip")
        actual = run_checker(instance, path)
        assert actual == run_second_checker(instance, path)
        return actual[:2]

    return compare_checkers


def list_proof_features(instance, proof):
    """Return the names of the features that the packing of `proof` uses."""
    packing = proof.packing or proof.perturbations[0].proof.packing
    half_cuts, leaves = (
        packing.half_cuts,
        [step for region in packing.regions for step in region.steps],
    )
    is_contracted = (
        packing.is_contracted
        and instance.constraints.find_groups(instance.n).max() < instance.n - 1
    )
    feature_flags = {
        "half cut": half_cuts.multipliers.any(),
        "higher rank": (half_cuts.multipliers[half_cuts.compute_ranks() > 1]).any(),
        "parent with turns": half_cuts.cycles.turns.any() and half_cuts.multipliers.any(),
        "half cut in a region": any(
            isinstance(leaf, CycleLeaf) and leaf.half_cuts.multipliers.any() for leaf in leaves
        ),
        "contracted half cut": is_contracted and half_cuts.multipliers.any(),
        "contracted core": is_contracted and packing.cores,
        "contracted region": is_contracted and packing.regions,
        "contracted background": is_contracted and instance.objective.background,
        "contracted cannot-link": is_contracted and len(instance.constraints.apart),
        "contracted perturbation": is_contracted and proof.perturbations,
    }
    return {name for name, is_used in feature_flags.items() if is_used}


def test_checkers_agree_on_solver_certificates(assert_checkers_agree):
    seen_features = set()
    for parameters, tuning in [
        (("signs", 12, 1, None, 12), tuned.ALL_SPARSE),
        (("signs", 12, 1, None, 12), tuned.SPARSE_TREES),
        (("floats", 14, 2, None, 12), tuned.ALL_SPARSE),
        (("floats", 10, 0, 3, 3), tuned.ALL_SPARSE),
        (("resolution", 12, 1, None, 12), tuned.ALL_SPARSE),
        *((("signs", 10, seed, 3, 6), tuned.SPARSE_TREES) for seed in range(4)),
    ]:
        instance = build_constrained_instance(*parameters)
        certificate = tuned.run_cluster(instance, tuning).certificate
        cost, bound = assert_checkers_agree(instance, certificate)
        assert float(bound) == pytest.approx(float(cost), rel=1e-3)
        seen_features |= list_proof_features(instance, certificate.proof)
    contracted_features = {
        f"contracted {feature}" for feature in ("half cut", "core", "region", "background")
    }
    assert seen_features >= contracted_features | {"higher rank"}


def test_checkers_agree_on_solver_region_with_half_cuts(assert_checkers_agree):
    instance, bits = build_constrained_instance("signs", 10, 3, constraint_count=2), 20
    sparse_weights, constraints = (
        SparseWeights.from_weights(instance.objective),
        instance.constraints,
    )
    weights = SparseWeights(
        sparse_weights.n,
        sparse_weights.first,
        sparse_weights.second,
        sparse_weights.stored_values * 2**bits,
        is_signed=True,
    )
    task = ClusteringTask(
        weights, constraints, constraints.find_groups(sparse_weights.n), Fraction(0)
    )
    solution = run_to_completion(
        solve_region, task, SparseCuts(), RegionBudget(1000, 100, (2, 2)), 60, 0
    )
    packing = Packing(np.arange(sparse_weights.n), ONE, 1, bits, regions=(solution.tree,))
    certificate = build_certificate(instance, solution.labels, packing=packing)
    assert "half cut in a region" in list_proof_features(instance, certificate.proof)
    cost, bound = assert_checkers_agree(instance, certificate)
    assert cost == bound


def test_solver_cores_on_contracted_background_prove_optimum(assert_checkers_agree):
    covered_count = 0
    for seed in range(8):
        instance = build_constrained_instance("graph", 12, seed, 2, 5)
        certificate = tuned.run_cluster(instance, tuned.SPARSE_TREES).certificate
        cost, bound = assert_checkers_agree(instance, certificate)
        assert cost == bound, seed
        if certificate.proof.packing:
            covered_count += {"contracted core", "contracted background"} <= list_proof_features(
                instance, certificate.proof
            )
    assert covered_count >= 2


@pytest.mark.parametrize(("seeds", "batch_size"), [(range(90), 2**16), (range(90, 150), 4)])
def test_random_packings_agree_and_stay_below_optimum(
    seeds, batch_size, assert_checkers_agree, monkeypatch
):
    monkeypatch.setattr("relaxbench.checker.pairwise.packing._TERMS_PER_BATCH", batch_size)
    seen_features, tight_count = Counter(), 0
    for seed in seeds:
        generator = PackingGenerator(seed)
        labels = find_optimal_labels(instance := generator.draw_instance())
        certificate = build_certificate(instance, labels, **generator.draw_proof(instance, labels))
        optimum, bound = assert_checkers_agree(instance, certificate)
        assert bound <= optimum, seed
        seen_features.update(list_proof_features(instance, certificate.proof) if bound else ())
        tight_count += 0 < optimum <= bound * Fraction(11, 10)
    assert len(seen_features) == 10
    assert min(seen_features.values()) >= 3
    assert tight_count >= 3


@pytest.mark.parametrize("max_clusters", [None, 2, 3])
def test_random_half_cuts_match_second_checker_and_are_valid(max_clusters):
    n, labels = 6, list_feasible_clusterings(6, [], [], max_clusters)
    clustering_matrices = (labels[:, :, None] == labels[:, None]).reshape(len(labels), n * n)
    for seed in range(60):
        lists = PackingGenerator(seed).draw_half_cuts(n, max_clusters)
        actual = expand_half_cuts(build_half_cuts(lists), n, max_clusters)
        for index, (_, cut) in enumerate(rules.build_half_cuts(lists, n, max_clusters)):
            _, keys, coefficients, [rhs] = actual.select_rows(np.array([index]))
            terms = {
                divmod(key, n): coefficient
                for key, coefficient in zip(keys.tolist(), coefficients.tolist(), strict=True)
            }
            assert (terms, rhs) == (cut.terms, cut.rhs), seed
            assert (clustering_matrices[:, keys] @ coefficients).max() <= rhs, seed


# The five paths of two edges on a pentagon. Half their sum has the right side 2.5.
PATHS = [([u, (u + 1) % 5, (u + 2) % 5], [0, 0, 0]) for u in range(5)]


@pytest.mark.parametrize("is_in_region", [False, True])
def test_half_cut_proves_pentagon_optimum_for_clusterings_only(is_in_region):
    instance, nodes = relaxbench.load(build_pentagons(1), kind="graph"), np.arange(5)
    half_cuts = build_half_cuts(build_half_cut_lists(cycles=PATHS, halves=[(range(5), 1)]))
    region = Region(nodes, [CycleLeaf(NO_CYCLES, half_cuts)])
    proof = {"regions": (region,)} if is_in_region else {"half_cuts": half_cuts}
    certificate = build_certificate(
        instance, [0, 0, 1, 1, 2], packing=Packing(nodes, ONE, 1, 0, **proof)
    )
    actual = relaxbench.check(instance, replace(certificate, relaxation="star-lp"))
    assert (actual.lower_bound, actual.proved_optimal, actual.bounded) == (6, True, "clusterings")


def test_negative_right_side_is_rounded_down(assert_checkers_agree):
    """Two clusters join a pair of any three nodes. That cut times 3, halved, has the rhs −2."""
    instance = build_signed_instance(3, {(0, 1): -2, (1, 2): -2, (0, 2): -2}, max_clusters=2)
    half_cuts = build_half_cuts(
        build_half_cut_lists(cycles=[([0, 1, 2], [1, 1, 0])], halves=[([0, 0, 0], 1)])
    )
    packing = Packing(np.arange(3), ONE, 2, 0, half_cuts=half_cuts)
    assert assert_checkers_agree(
        instance, build_certificate(instance, [0, 0, 1], packing=packing)
    ) == (
        2,
        2,
    )


def test_core_sums_background_weights_between_contracted_groups(assert_checkers_agree):
    """Node 2 attracts the group {0, 1} and node 3. Node 3 repels both nodes of that group."""
    weight_matrix = np.zeros((4, 4))
    weight_matrix[2, [0, 1, 3]] = weight_matrix[[0, 1, 3], 2] = weight_matrix[0, 1] = weight_matrix[
        1, 0
    ] = 9
    instance = relaxbench.load(weight_matrix, kind="signed", resolution=1, must_link=[(0, 1)])
    core = Tree(
        np.arange(3),
        ONE,
        99,
        build_exhaustive_steps(build_unweighted_root([0, 1, 2], ([], [], None))),
    )
    packing = Packing(np.arange(4), ONE, 99, 0, cores=(core,))
    certificate = build_certificate(instance, [0] * 4, packing=replace(packing, is_contracted=True))
    assert assert_checkers_agree(instance, certificate) == (2, 2)


@pytest.mark.parametrize("kind", ["signed", "graph"])
def test_contraction_is_exact_when_sums_exceed_int64(kind, assert_checkers_agree):
    """Two groups of 72 nodes cannot link, and the second has no listed pair with the last node."""
    group_size, cap = 72, 2**52 - 1
    group_indices = np.arange(2 * group_size + 2) // group_size + (
        np.arange(2 * group_size + 2) > 2 * group_size
    )
    weight_matrix = np.ones((len(group_indices), len(group_indices))) - np.eye(len(group_indices))
    weight_matrix[:group_size, :group_size] = weight_matrix[group_size:-2, -1] = weight_matrix[
        -1, group_size:-2
    ] = 0
    weight_matrix = (
        2 * weight_matrix - 1 + np.eye(len(group_indices)) if kind == "signed" else weight_matrix
    )
    must_link_pairs = [
        (u, u + 1)
        for u in range(len(group_indices) - 1)
        if group_indices[u] == group_indices[u + 1]
    ]
    instance = relaxbench.load(
        weight_matrix, kind=kind, must_link=must_link_pairs, cannot_link=[(0, group_size)]
    )
    core = Tree(
        np.array([1, 2, 3]),
        ONE,
        cap,
        build_exhaustive_steps(build_unweighted_root([1, 2, 3], ([], [], None))),
    )
    unit, nodes = Fraction(1, 2**51), np.arange(len(group_indices))
    packing = Packing(nodes, unit, cap, 0, cores=(core,), is_contracted=True)
    cost, bound = assert_checkers_agree(
        instance, build_certificate(instance, group_indices % 2, packing=packing)
    )
    # The first group's internal pairs, the clipped weight between the groups, and one core pair.
    assert bound == group_size * (group_size - 1) // 2 + cap * unit + 1 < cost


def test_fixed_costs_of_many_groups_are_summed_exactly():
    """Each group's fixed cost fits int64, and their sum does not."""
    group_size, n = 32, 160
    must_link_pairs = [(u, u + 1) for u in range(n) if (u + 1) % group_size]
    instance = relaxbench.load(np.eye(n) - 1, kind="signed", must_link=must_link_pairs)
    packing = Packing(np.arange(n), Fraction(1, 2**52 - 1), 2**52 - 1, 0, is_contracted=True)
    certificate = build_certificate(instance, np.arange(n) // group_size, packing=packing)
    assert relaxbench.check(instance, certificate).cost_bound == n * (group_size - 1) // 2


OVERFLOW_CASES = {
    "right sides": build_half_cut_lists([([0], [2])], [], [([0] * 64, 2**59)]),
    "pair costs": build_half_cut_lists(
        [([u, 17], [1, 1]) for u in range(17)], [], [([u, u], 2**59) for u in range(17)]
    ),
}


@pytest.mark.parametrize("case_name", OVERFLOW_CASES)
def test_large_negative_sum_does_not_overflow(case_name, assert_checkers_agree):
    instance = build_signed_instance(18, {(0, 1): -1}, must_link=[(0, 1)])
    packing = Packing(
        np.arange(18), ONE, 1, 0, half_cuts=build_half_cuts(OVERFLOW_CASES[case_name])
    )
    assert assert_checkers_agree(
        instance, build_certificate(instance, [0] * 18, packing=packing)
    ) == (
        1,
        0,
    )


def test_residual_is_clipped_to_exact_float_range():
    instance = build_signed_instance(3, {(0, 1): 1})
    integer_weights = IntegerWeights.from_sparse_weights(
        SparseWeights.from_weights(instance.objective), instance.constraints
    )
    cuts = SparseCuts(
        half_cuts=build_half_cuts(build_half_cut_lists([], PATHS[:1], [([0, 0], 2**58 - 1)]))
    )
    residual_weights = compute_residual(integer_weights, cuts, cores=[np.arange(3)]).restrict_to(
        np.arange(3)
    )
    assert residual_weights.stored_values.tolist() == [-(2**52), 2**52, -(2**52)]


def test_int32_nodes_give_correct_pair_keys():
    n = 10**5
    u, v, w = n - 3, n - 2, n - 1
    lists = build_half_cut_lists([([u, w], [1, 1])], [([u, v, w], [0, 0, 0])], [([0, 1, 1, 0], 1)])
    actual = expand_half_cuts(
        HalfCuts.from_arrays([np.array(values, np.int32) for values in lists]), n, None
    )
    assert actual.keys.tolist() == [u * n + v, u * n + w, v * n + w]
    assert actual.coefficients.tolist() == [1, -2, 1]


def test_cut_uses_clipped_weight_of_large_groups(assert_checkers_agree):
    """The total weight of the 72² unlisted pairs between the groups exceeds int64."""
    group_size, cap, unit = 72, 2**52 - 1, Fraction(1, 2**51)
    group_indices = np.arange(2 * group_size + 1) // group_size
    weight_matrix = 1.0 * (group_indices[:, None] == group_indices) - np.eye(len(group_indices))
    weight_matrix[-1, :-1] = weight_matrix[:-1, -1] = 1
    must_link_pairs = [
        (u, u + 1) for u in range(2 * group_size) if group_indices[u] == group_indices[u + 1]
    ]
    instance = relaxbench.load(weight_matrix, kind="graph", must_link=must_link_pairs)
    cycles = Cycles(*convert_to_arrays([[3], [0, 2, 1], [0, 0, 0], [cap + 5]]))
    packing = Packing(
        np.arange(len(group_indices)), unit, cap, 0, cycles=cycles, is_contracted=True
    )
    actual = assert_checkers_agree(
        instance, build_certificate(instance, group_indices % 2, packing=packing)
    )
    assert actual == (group_size, (cap - 10) * unit)


def test_region_bound_is_nonnegative_minimum_of_leaves(assert_checkers_agree):
    instance = build_signed_instance(
        5, {(0, 1): 5, (1, 2): 4, (0, 2): -6, (3, 4): -1}, must_link=[(3, 4)]
    )

    def compute_bound(*steps):
        packing = Packing(np.arange(5), ONE, 9, 0, regions=(Region(np.arange(3), steps),))
        return assert_checkers_agree(
            instance, build_certificate(instance, [0, 0, 1, 2, 2], packing=packing)
        )[1]

    def build_leaf(multiplier):
        return CycleLeaf(Cycles(*convert_to_arrays([[3], [0, 1, 2], [0, 0, 0], [multiplier]])))

    assert compute_bound(build_leaf(99)) == 1
    assert compute_bound(Branch(0, 1), build_leaf(3), build_leaf(0)) == 1 + 3
    assert compute_bound(Branch(0, 1), build_leaf(0), build_leaf(3)) == 1
    assert compute_bound(Branch(0, 1), build_leaf(4), build_leaf(0)) == 1 + 4
    # A pair that is both must-link and cannot-link has the minimum cost of an unconstrained pair.
    assert (
        compute_bound(Branch(0, 1), Branch(0, 1), build_leaf(4), build_leaf(2), build_leaf(0))
        == 1 + 2
    )
    assert (
        compute_bound(Branch(0, 2), Branch(0, 2), build_leaf(0), build_leaf(2), build_leaf(4))
        == 1 + 2
    )
