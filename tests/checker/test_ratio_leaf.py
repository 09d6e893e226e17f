"""No ratio leaf's bound exceeds the exact formula, or the optimum."""

import io
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

import relaxbench
from relaxbench.checker.ratio.tree import (
    build_ratio_root,
    compute_ratio_leaf_bound,
    compute_ratio_tree_bound,
)
from relaxbench.errors import CertificateError, InputError
from relaxbench.io.certificates.steps import decode_steps, encode_step
from relaxbench.model.certificate import Branch, Leaf, RatioLeaf, RatioProof, RatioTree
from relaxbench.model.constraints import Constraints
from relaxbench.model.cuts import Hypermetrics
from relaxbench.model.ratio import SumOfSquares
from relaxbench.model.ratio_subproblem import RatioSubproblem
from tests import ratios
from tests.checker.second_checker import ratios as ratio_rules

pytestmark = pytest.mark.slow

KINDS = ["k-means", "ratio-cut", "normalized-cut"]
LINKS = {"must_link": [(0, 3), (3, 5)], "cannot_link": [(1, 2), (0, 4)]}
EXTREMES = [-(2**63), 2**63 - 1, -(2**62), 2**62, -(2**58), 2**58, 2**57, 2**30 - 1, -(2**29)]
LINE = np.array([[0.0], [1], [8], [9]])
PATH = np.eye(4, k=1) + np.eye(4, k=-1)


class Case(NamedTuple):
    """One subproblem in the representation of each checker, with its optimum and a tight leaf."""

    subproblem: RatioSubproblem
    exact_subproblem: ratio_rules.Subproblem
    optimum: Fraction
    leaf: RatioLeaf
    is_ky_fan: bool

    def compute_bounds(self, leaf):
        """Return the checker's and the exact bound of `leaf`, after asserting their validity."""
        checker_bound = compute_ratio_leaf_bound(self.subproblem, leaf, not self.is_ky_fan)
        ((_, lists),) = ratio_rules.read_steps(encode_step(leaf))
        cluster_count = self.subproblem.objective.cluster_count
        upper_limit = exact_bound = ratio_rules.compute_leaf_bound(
            self.exact_subproblem, cluster_count, lists, self.is_ky_fan
        )
        if self.exact_subproblem.is_graph and checker_bound > exact_bound:
            upper_limit = ratio_rules.compute_leaf_bound(
                self.round_weights_down(leaf.shift), cluster_count, lists, self.is_ky_fan
            )
        assert checker_bound <= upper_limit and max(checker_bound, exact_bound) <= self.optimum
        return checker_bound, exact_bound

    def round_weights_down(self, shift):
        """Return the exact subproblem with its weights rounded down to multiples of 2^`shift`."""
        quantized_weights = self.subproblem.quantize_pairwise_matrix(
            shift, 2**58 // self.exact_subproblem.size
        )
        rounded_weights = quantized_weights.astype(object) * Fraction(2) ** shift
        assert (rounded_weights <= self.exact_subproblem.pairwise_matrix).all()
        return self.exact_subproblem._replace(pairwise_matrix=rounded_weights)


def build_leaf(n, **fields):
    empty_factor = np.zeros((n, 0), int)
    return replace(RatioLeaf(0, 0, empty_factor, empty_factor, 0, np.zeros(n, int)), **fields)


def build_cuts(rows, multipliers):
    return Hypermetrics.from_rows(np.array(rows), np.array(multipliers))


def build_root(instance):
    return build_ratio_root(instance.objective, instance.constraints, np.arange(instance.n), False)


@cache
def build_case(kind, style, program):
    """Return the Case for random data of `kind` and `style`, with a solver's leaf.

    `program` is a relaxation name, or "linked" for a search under the constraints LINKS.
    """
    n, links = (7, LINKS) if program == "linked" else (6, {})
    input_matrix = ratios.generate_data(kind, n, style, np.random.default_rng(2))
    instance = ratios.load_instance(kind, input_matrix, 3, **links)
    result = (
        relaxbench.cluster(instance) if links else relaxbench.solve(instance, relaxation=program)
    )
    (tree,) = result.certificate.proof.trees
    (leaf,) = tree.steps
    second_instance = ratio_rules.Instance(
        ratio_rules.POINTS if kind == "k-means" else kind, input_matrix, 3, **links
    )
    exact_subproblem = ratio_rules.build_root(
        second_instance, list(range(n)), tree.has_merged_duplicates
    )
    clusterings = ratios.list_feasible_clusterings(
        exact_subproblem.size, 3, cannot_link=exact_subproblem.apart
    )
    optimum = min(
        ratio_rules.compute_cost(exact_subproblem, labels.tolist()) for labels in clusterings
    )
    root = build_ratio_root(
        instance.objective, instance.constraints, tree.nodes, tree.has_merged_duplicates
    )
    return Case(root, exact_subproblem, optimum, leaf, program == "ky-fan")


@pytest.fixture(
    params=[
        (kind, style, program)
        for kind in KINDS
        for style, program in [
            ("random", "ky-fan"),
            ("wild", "peng-wei"),
            ("random", "peng-wei-cuts"),
            ("random", "linked"),
            ("ties", "linked"),
            ("wild", "linked"),
        ]
    ],
    ids=" ".join,
)
def case(request):
    return build_case(*request.param)


def coarsen_leaf(leaf, half_bits, mass_bits):
    """Return `leaf` in coarser units, which increases the effect of rounding.

    The factors lose `half_bits` bits, and the trace and row multipliers lose `mass_bits` bits.
    """
    return replace(
        leaf,
        shift=leaf.shift + 2 * half_bits,
        mass_shift=leaf.mass_shift + mass_bits,
        lower_factor=leaf.lower_factor >> half_bits,
        upper_factor=leaf.upper_factor >> half_bits,
        cuts=leaf.cuts._replace(multipliers=leaf.cuts.multipliers >> 2 * half_bits),
        trace_multiplier=leaf.trace_multiplier >> mass_bits,
        row_multipliers=leaf.row_multipliers >> mass_bits,
        perturbation=leaf.perturbation >> mass_bits,
    )


def add_noise(case, rng, strength):
    """Return `case.leaf` in coarser units, with relative noise `strength` on random fields."""
    n, leaf = case.subproblem.n, case.leaf
    leaf = coarsen_leaf(leaf, int(rng.integers(12)), int(rng.integers(24)))
    factor_noise = float(max(np.abs(leaf.lower_factor).max(initial=0), 2**6)) * strength
    mass_noise = float(max(abs(leaf.trace_multiplier), 1)) * strength

    def draw_noise(amplitude, *shape):
        return np.rint(amplitude * rng.uniform(-1, 1, shape)).astype(int)

    vectors = rng.integers(-2, 3, (3, n))
    vectors[:, rng.integers(n)] = 1
    changes = {
        "lower_factor": np.tril(draw_noise(factor_noise, n, n))
        + (leaf.lower_factor if leaf.lower_factor.size else 0),
        "upper_factor": np.hstack([leaf.upper_factor[:, : n - 1], draw_noise(factor_noise, n, 1)]),
        "cuts": build_cuts(vectors, abs(draw_noise(factor_noise**2, 3))),
        "trace_multiplier": leaf.trace_multiplier + int(draw_noise(mass_noise)),
        "row_multipliers": leaf.row_multipliers + draw_noise(mass_noise / n, n),
        "perturbation": 0 if case.is_ky_fan else abs(int(draw_noise(mass_noise))),
    }
    leaf = replace(leaf, **{name: value for name, value in changes.items() if rng.random() < 0.5})
    if not len(leaf.reference) or rng.random() < 0.5:
        leaf = replace(leaf, reference=rng.permutation(n) % 3 * 7 - 9)
    return leaf


def test_solver_leaf_rounding_error_is_small(case):
    checker_bound, exact_bound = case.compute_bounds(case.leaf)
    assert checker_bound >= exact_bound * (1 - Fraction(1, 10**4)) > 0


def test_noisy_leaf_is_valid(case):
    rng = np.random.default_rng(0)
    leaves = [add_noise(case, rng, strength) for strength in [1e-5, 1e-3, 0.03] * 10]
    assert sum(case.compute_bounds(leaf)[0] > 0 for leaf in leaves) >= 3


def test_random_leaf_is_valid(case):
    # A bound of 0 is trivially valid, so leaves are drawn until enough have a positive one.
    rng, positive_count = np.random.default_rng(1), 0
    for strength in np.geomspace(0.3, 0.003, 400):
        leaf = add_noise(case, rng, strength)
        shifts = leaf.shift + int(rng.integers(-1, 2)), leaf.mass_shift + int(rng.integers(-1, 2))
        positive_count += (
            case.compute_bounds(replace(leaf, shift=shifts[0], mass_shift=shifts[1]))[0] > 0
        )
        if positive_count == 3:
            return
    pytest.fail(f"only {positive_count} of 400 random leaves have a positive bound")


def set_extreme_value(leaf, field, value):
    if field in ("trace_multiplier", "perturbation"):
        return replace(leaf, **{field: value})
    column = np.zeros((len(leaf.row_multipliers), 1), int)
    column[-2:] = value
    if field in ("coefficients", "multipliers"):
        cuts = build_cuts(-np.sign(column.T) * np.sign(value), [1])
        return replace(leaf, cuts=cuts._replace(**{field: getattr(cuts, field) * 0 + value}))
    factor = np.tril(column * (np.arange(len(column)) == 0))
    return replace(leaf, **{field: column.ravel() if field == "row_multipliers" else factor})


@pytest.mark.parametrize("program", ["ky-fan", "linked"])
@pytest.mark.parametrize("kind", KINDS)
def test_extreme_integers_are_rejected_or_valid(kind, program):
    case = build_case(kind, "random", program)
    leaf = replace(case.leaf, mass_shift=case.leaf.shift)
    fields = ["trace_multiplier", "row_multipliers", "perturbation", "lower_factor", "upper_factor"]
    leaves = [
        set_extreme_value(leaf, field, value)
        for field in [*fields, "coefficients", "multipliers"]
        for value in EXTREMES
    ]
    leaves += [replace(leaf, shift=shift) for shift in (-2200, -1074, -200, 200, 2200)]
    leaves += [replace(leaf, mass_shift=shift) for shift in (-2200, 2200)]
    for extreme_leaf in leaves:
        try:
            case.compute_bounds(extreme_leaf)
        except CertificateError:
            continue


@pytest.mark.parametrize("is_ky_fan", [False, True])
def test_small_integers_are_rounded_conservatively(is_ky_fan):
    """On a simplex or a clique, a leaf with small integer multipliers is nearly tight."""
    rng, positive_count = np.random.default_rng(2), 0
    for kind, input_matrix, trace_multiplier, row_multiplier in [
        ("k-means", 10 * np.eye(4), -100, 50),
        ("k-means", 10.04 * np.eye(4), -100, 50),
        ("ratio-cut", 50 * (1 - np.eye(4)), 200, -25),
        ("ratio-cut", 50.9 * (1 - np.eye(4)), 200, -25),
    ]:
        second_instance = ratio_rules.Instance(
            ratio_rules.POINTS if kind == "k-means" else kind, input_matrix, 2
        )
        exact_subproblem = ratio_rules.build_full_subproblem(second_instance)
        root = build_root(ratios.load_instance(kind, input_matrix, 2))
        case = Case(
            root,
            exact_subproblem,
            ratio_rules.compute_cost(exact_subproblem, [0, 0, 1, 1]),
            None,
            is_ky_fan,
        )
        for _ in range(40):
            fraction_bits = int(rng.integers(3))
            leaf = build_leaf(
                4,
                shift=-2 * fraction_bits,
                trace_multiplier=trace_multiplier + int(rng.integers(-2, 3)),
                row_multipliers=row_multiplier + rng.integers(-1, 2, 4) * rng.integers(2),
                upper_factor=rng.integers(-2, 3, (4, 1)) * rng.integers(2),
            )
            positive_count += case.compute_bounds(leaf)[0] > 0
    assert positive_count > 150


def test_minimum_int64_is_multiplied_exactly():
    """No clustering into two clusters separates three points, so any leaf bound is valid."""
    apart = Constraints(apart=np.array([[0, 1], [0, 2], [1, 2]]))
    root = build_ratio_root(SumOfSquares(LINE, 2), apart, np.arange(3), False)
    assert compute_ratio_leaf_bound(root, build_leaf(3, trace_multiplier=-(2**63))) == 2**63


def test_ratio_leaf_bound_spans_row_blocks():
    n, cluster_count = 200, 2
    root = build_root(ratios.load_instance("ratio-cut", 2.5 * (1 - np.eye(n)), cluster_count))
    leaf = build_leaf(n, shift=-20, mass_shift=-20, trace_multiplier=500 << 20)
    leaf = replace(leaf, row_multipliers=np.full(n, -5 << 18))
    assert 499 < compute_ratio_leaf_bound(root, leaf) <= 500


@pytest.mark.parametrize("scale", [1.0, 1e-161])
def test_integer_costs_do_not_exceed_exact_costs(scale):
    points = scale * np.random.default_rng(3).standard_normal((8, 3))
    root = RatioSubproblem.from_objective(SumOfSquares(points, 2))
    exact_costs = ratio_rules.build_full_subproblem(
        ratio_rules.Instance(ratio_rules.POINTS, points, 2)
    ).pairwise_matrix
    for shift in (-1100, -54, -3, 0):
        quantized_costs = root.quantize_pairwise_matrix(shift, 2**58).astype(object)
        assert (
            (quantized_costs >= 0) & (quantized_costs * Fraction(2) ** shift <= exact_costs)
        ).all()


def test_laplacian_of_clipped_weights_does_not_overflow():
    root = build_root(ratios.load_instance("ratio-cut", 1 - np.eye(41), 2))
    divisor = 2**58 // 41 // 2
    leaf = build_leaf(41, shift=-70, mass_shift=-70, trace_multiplier=82 * divisor)
    actual = compute_ratio_leaf_bound(root, replace(leaf, row_multipliers=np.full(41, -divisor)))
    assert actual == pytest.approx(2.0**-12)


def test_bound_on_k_nodes_is_cost_of_only_clustering():
    instance = ratios.load_instance("k-means", LINE, 2, must_link=[(0, 1), (2, 3)])
    assert compute_ratio_leaf_bound(build_root(instance), build_leaf(2, trace_multiplier=99)) == 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"shift": 2201}, "shift -?2201 is outside"),
        ({"mass_shift": -2201}, "shift -?2201 is outside"),
        ({"trace_multiplier": np.int64(1)}, "signed integers, not int64"),
        ({"row_multipliers": np.zeros(4)}, "signed integers"),
        ({"row_multipliers": np.ones(1, int)}, "row multipliers must have shape"),
        ({"row_multipliers": np.ones((4, 1), int)}, "row multipliers must have shape"),
        ({"lower_factor": np.ones((1, 1), int)}, "must have 4 rows"),
        ({"upper_factor": np.ones((1, 1), int)}, "must have 4 rows"),
        ({"upper_factor": np.ones((4, 5), int)}, "must have 4 rows"),
        ({"lower_factor": np.full((4, 1), 2**30)}, "too large"),
        ({"upper_factor": np.full((4, 1), -(2**63))}, "too large"),
        ({"cuts": build_cuts([[1, -1, 0, 0]], [-1])}, "negative multiplier"),
        ({"cuts": build_cuts([[1, -1, 0, 0]], [2**60])}, "too large"),
        ({"cuts": build_cuts([[1, 0, 0, 0, 1]], [1])}, "node index 4"),
        ({"perturbation": -1, "reference": np.arange(4) % 2}, "perturbation -1 is outside"),
        (
            {"perturbation": 2**58 + 1, "reference": np.arange(4) % 2},
            "perturbation 288230376151711745",
        ),
        ({"perturbation": 1}, "needs a reference"),
        ({"perturbation": 1, "reference": np.zeros(4, int)}, "needs a reference"),
        ({"perturbation": 1, "reference": np.arange(4) % 3}, "needs a reference"),
        ({"perturbation": 1, "reference": np.arange(5) % 2}, "needs a reference"),
    ],
)
def test_malformed_leaf_is_rejected(fields, message):
    with pytest.raises(CertificateError, match=message):
        compute_ratio_leaf_bound(
            build_root(ratios.load_instance("k-means", LINE, 2)), build_leaf(4, **fields)
        )


@pytest.mark.parametrize(
    ("scale", "fields", "message"),
    [
        (1, {"perturbation": 1, "reference": np.arange(4) % 2}, "needs a relaxation with Z >= 0"),
        (1, {"shift": -55}, "is too small"),
        (2.0**-450, {"shift": -900}, "is too small"),
    ],
)
def test_leaf_that_needs_nonnegative_entries_is_rejected_for_ky_fan(scale, fields, message):
    root = RatioSubproblem.from_objective(SumOfSquares(scale * LINE, 2))
    with pytest.raises(CertificateError, match=message):
        compute_ratio_leaf_bound(root, build_leaf(4, **fields), is_nonnegative=False)


@pytest.mark.parametrize(
    ("kind", "nodes", "has_merged_duplicates", "steps", "message"),
    [
        ("ratio-cut", [0, 1, 2], False, [build_leaf(3)], "all 4 nodes"),
        ("ratio-cut", [1, 0, 2, 3], False, [build_leaf(4)], "all 4 nodes"),
        ("ratio-cut", [0, 1, 2, 3], True, [build_leaf(4)], "all 4 nodes"),
        ("k-means", [0], False, [build_leaf(1)], "fewer nodes"),
        ("k-means", [0, 1, 2], False, [Leaf(0, (), build_leaf(3).cuts)], "a Leaf step"),
        ("k-means", [0, 1, 2], False, [Branch(0, 1), build_leaf(2)], "tree is incomplete"),
        ("k-means", [0, 1, 2], False, [build_leaf(3), build_leaf(3)], "after its last leaf"),
        ("k-means", [0, 1, 2], False, [Branch(1, 3)], "undecided pair"),
    ],
)
def test_malformed_tree_is_rejected(kind, nodes, has_merged_duplicates, steps, message):
    ratio = ratios.load_instance(kind, LINE if kind == "k-means" else PATH, 2).objective
    with pytest.raises(CertificateError, match=message):
        compute_ratio_tree_bound(
            ratio, Constraints(), RatioTree(np.array(nodes), has_merged_duplicates, steps)
        )


def test_tree_bound_is_minimum_of_leaves():
    tree = RatioTree(np.arange(3), False, [Branch(0, 2), build_leaf(2), build_leaf(3)])
    assert compute_ratio_tree_bound(SumOfSquares(LINE, 2), Constraints(), tree) == 0


def test_tree_too_large_for_matrix_is_rejected():
    with pytest.raises(CertificateError, match="too large"):
        build_ratio_root(SumOfSquares(LINE, 2, dense_limit=3), Constraints(), np.arange(4), False)


@pytest.mark.parametrize(
    "fields",
    [
        {"row_multipliers": np.zeros(0, int)},
        {"lower_factor": np.ones((4, 2), int)},
        {"upper_factor": np.ones((3, 1), int)},
    ],
)
def test_inconsistent_list_lengths_are_rejected(fields):
    with pytest.raises(CertificateError, match=r"lengths .* are inconsistent"):
        list(decode_steps(io.BytesIO(encode_step(build_leaf(4, **fields))), 4))


def check_trees(instance, *trees, **claims):
    """Return the CheckResult for `trees` on `instance`, with optimal labels and `claims`."""
    claims = {"lower_bound": 0.0, "proved_optimal": False, "proof": RatioProof(trees)} | claims
    return relaxbench.check(instance, replace(relaxbench.cluster(instance).certificate, **claims))


def build_full_tree(*steps, n=4, has_merged_duplicates=False):
    return RatioTree(np.arange(n), has_merged_duplicates, list(steps))


@pytest.mark.parametrize(
    ("trees", "claims", "message"),
    [
        ([build_full_tree(build_leaf(4))] * 2, {}, "disjoint"),
        ([], {"labels": np.arange(4), "disagreement": 0.0}, "exactly 2 clusters"),
        ([], {"proved_optimal": True}, "does not prove it"),
        ([], {"relaxation": "triangle-sdp"}, "does not support the"),
        (
            [build_full_tree(build_leaf(4, perturbation=1, reference=np.arange(4) % 2))],
            {"relaxation": "ky-fan"},
            "needs a relaxation with Z >= 0",
        ),
    ],
)
def test_invalid_ratio_certificate_is_rejected(trees, claims, message):
    with pytest.raises(CertificateError, match=message):
        check_trees(ratios.load_instance("k-means", LINE, 2), *trees, **claims)


@pytest.mark.parametrize(
    ("tree", "links", "bounded"),
    [
        (build_full_tree(build_leaf(4)), {}, "relaxation"),
        (build_full_tree(build_leaf(4)), {"cannot_link": [(0, 1)]}, "clusterings"),
        (build_full_tree(build_leaf(3), n=3), {}, "clusterings"),
        (build_full_tree(build_leaf(4), has_merged_duplicates=True), {}, "clusterings"),
        (build_full_tree(Branch(0, 1), build_leaf(3), build_leaf(4)), {}, "clusterings"),
        (
            build_full_tree(build_leaf(4, perturbation=1, reference=np.arange(4) % 2)),
            {},
            "clusterings",
        ),
        (build_full_tree(build_leaf(4, cuts=build_cuts([[-1, 1, 1, 0]], [1]))), {}, "clusterings"),
    ],
)
def test_only_unconstrained_single_leaf_bounds_relaxation(tree, links, bounded):
    instance = ratios.load_instance("k-means", LINE, 2, **links)
    assert check_trees(instance, tree, relaxation="peng-wei").bounded == bounded


def test_cut_outside_relaxation_bounds_only_clusterings():
    tree = build_full_tree(build_leaf(4, cuts=build_cuts([[3, -2, 2, -1]], [1])))
    actual = check_trees(ratios.load_instance("k-means", LINE, 2), tree, relaxation="peng-wei-cuts")
    assert actual.bounded == "clusterings"


def test_summation_order_cannot_raise_leaf_bound():
    """The weight between two groups has a different summation order in each matrix triangle."""
    graph = np.zeros((6, 6))
    graph[:2, 2:5], graph[4, 5] = [[0.5, 0.9, 0.4], [0.1, 0.2, 0.2]], 1e-30
    links = {"must_link": [(0, 1), (2, 3), (3, 4)], "cannot_link": [(0, 5), (2, 5)]}
    root = build_root(ratios.load_instance("ratio-cut", graph + graph.T, 2, **links))
    cuts = build_cuts([[1, -1, 0], [-1, 1, 0]], [41433116571808435] * 2)
    leaf = build_leaf(
        3, shift=-55, mass_shift=-62, row_multipliers=np.array([-860, 0, 0]), cuts=cuts
    )
    assert compute_ratio_leaf_bound(root, leaf) <= root.compute_cost(np.array([0, 0, 1]))


@pytest.mark.parametrize(("distance", "mass"), [(1e99, 1.7e-162), (3.6e-162, 1e30)])
def test_masses_do_not_magnify_underflow(distance, mass):
    points, masses = np.array([[0.0], [distance], [1.0]]), np.full(3, mass)
    exact_cost = ratio_rules.build_full_subproblem(
        ratio_rules.Instance(ratio_rules.POINTS, points, 2, weights=masses)
    ).pairwise_matrix[0, 1]
    shift = exact_cost.numerator.bit_length() - exact_cost.denominator.bit_length() - 20
    try:
        quantized_costs = RatioSubproblem.from_objective(
            SumOfSquares(points, 2, masses)
        ).quantize_pairwise_matrix(shift, 2**58)
    except InputError:
        return
    assert int(quantized_costs[0, 1]) * Fraction(2) ** shift <= exact_cost
