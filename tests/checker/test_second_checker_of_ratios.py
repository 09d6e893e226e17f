"""The checker agrees with a second one for ratio trees, written from the documentation alone."""

import json
from fractions import Fraction

import numpy as np
import pytest

import relaxbench
from tests import ratios
from tests.checker.files import read_members, save_unchecked, write_members
from tests.checker.second_checker import ratios as ratio_rules
from tests.checker.second_checker.trees import BRANCH, RejectedError
from tests.search import tuned
from tests.search.test_ratios import BRANCHING, KINDS, SUBSET_BOUNDS

pytestmark = pytest.mark.slow

LINKS = {"must_link": [(1, 0), (5, 2), (0, 1)], "cannot_link": [(2, 3), (6, 4)]}
DUPLICATE_POINTS = np.array([[0.0], [3], [-0.0], [3], [7], [3], [0], [8], [7]])
# The checker rounds a graph's weights down, which can slightly raise a leaf's bound.
# docs/certificates.md allows this margin for it. On points the exact bound is never the lower one.
GRAPH_ROUNDING_MARGIN = Fraction(1, 2**30)


def draw_data(kind, style="random", n=8, seed=0):
    return ratios.generate_data(kind, n, style, np.random.default_rng(seed))


def build_instances(kind, input_matrix, cluster_count, **links):
    """Return each checker's instance for `input_matrix` and `cluster_count`."""
    measure = ratio_rules.POINTS if kind == "k-means" else kind
    return ratios.load_instance(kind, input_matrix, cluster_count, **links), ratio_rules.Instance(
        measure, input_matrix, cluster_count, **links
    )


def assert_checkers_agree(instances, result, certificate_path):
    save_unchecked(result.certificate, certificate_path)
    check_result = relaxbench.check(instances[0], certificate_path)
    second_verdict = ratio_rules.check_certificate(instances[1], certificate_path)
    assert (check_result.cost, check_result.proved_optimal) == (
        second_verdict.cost,
        second_verdict.proved_optimal,
    )
    margin = 0 if instances[1].measure == ratio_rules.POINTS else GRAPH_ROUNDING_MARGIN
    assert (
        -margin * check_result.cost_bound
        <= second_verdict.cost_bound - check_result.cost_bound
        <= check_result.cost / 10**4
    )
    return second_verdict


@pytest.fixture
def certificate_path(tmp_path):
    return tmp_path / "proof.zip"


@pytest.mark.parametrize("links", [{}, LINKS], ids=["free", "linked"])
@pytest.mark.parametrize("style", ["random", "ties", "wild"])
@pytest.mark.parametrize("kind", KINDS)
def test_both_checkers_prove_optimum(kind, style, links, certificate_path):
    instances = build_instances(kind, draw_data(kind, style), 3, **links)
    assert assert_checkers_agree(
        instances, relaxbench.cluster(instances[0]), certificate_path
    ).proved_optimal


@pytest.mark.parametrize("relaxation", ratio_rules.RELAXATIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_both_checkers_agree_on_relaxation_bound(kind, relaxation, certificate_path):
    instances = build_instances(kind, draw_data(kind), 3)
    result = relaxbench.solve(instances[0], relaxation=relaxation)
    assert assert_checkers_agree(instances, result, certificate_path).cost_bound > 0


def test_both_checkers_accept_claim_where_rounding_graph_raises_bound(certificate_path):
    bound_increases = []
    for seed in range(8):
        instances = build_instances("ratio-cut", draw_data("ratio-cut", "wild", seed=seed), 3)
        second_verdict = assert_checkers_agree(
            instances, relaxbench.solve(instances[0], relaxation="ky-fan"), certificate_path
        )
        bound_increases.append(
            relaxbench.check(instances[0], certificate_path).cost_bound - second_verdict.cost_bound
        )
    assert max(bound_increases) > 0


@pytest.mark.parametrize("kind", KINDS)
def test_both_checkers_accept_tree_with_branches(kind, certificate_path):
    points = np.random.default_rng(1).standard_normal((12, 6))
    instances = build_instances(
        kind, points if kind == "k-means" else draw_data(kind, n=12), 3, **LINKS
    )
    assert assert_checkers_agree(
        instances, tuned.run_cluster(instances[0], BRANCHING), certificate_path
    ).proved_optimal
    assert BRANCH in {
        step.kind for step in ratio_rules.read_steps(read_members(certificate_path)["ratio0/steps"])
    }


@pytest.mark.parametrize("links", [{}, LINKS], ids=["free", "linked"])
def test_both_checkers_sum_subset_bounds(links, certificate_path):
    instances = build_instances("k-means", draw_data("k-means", n=14), 2, **links)
    result = tuned.run_cluster(instances[0], SUBSET_BOUNDS, gap=0.9)
    assert assert_checkers_agree(instances, result, certificate_path).cost_bound > 0
    assert "ratio1/steps" in read_members(certificate_path)


@pytest.mark.parametrize("links", [{}, LINKS, {"must_link": [(3, 3)]}], ids=str)
def test_both_checkers_merge_same_duplicates(links, certificate_path):
    instances = build_instances("k-means", DUPLICATE_POINTS, 3, **links)
    assert assert_checkers_agree(
        instances, relaxbench.cluster(instances[0]), certificate_path
    ).proved_optimal
    assert json.loads(read_members(certificate_path)["header.json"])["ratio"] == [
        {"merges_twins": True}
    ]


@pytest.mark.parametrize("cluster_count", [1, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_both_checkers_prove_single_feasible_clustering_optimal(
    kind, cluster_count, certificate_path
):
    instances = build_instances(kind, draw_data(kind, n=4), cluster_count)
    assert assert_checkers_agree(
        instances, relaxbench.cluster(instances[0]), certificate_path
    ).proved_optimal


@pytest.mark.parametrize(
    "claim",
    [
        {"lower_bound": 1e3},
        {"disagreement": 0.0},
        {"proved_optimal": True},
        {"fingerprint": "0" * 64},
        {"relaxation": "triangle-sdp"},
        {"objective": "absolute"},
        {"mu": 0.5},
        {"version": 2},
        {"ratio": []},
        {"ratio": [{"merges_twins": True}]},
    ],
    ids=str,
)
def test_both_checkers_reject_false_claim(claim, certificate_path):
    instances = build_instances("ratio-cut", draw_data("ratio-cut"), 3)
    assert_checkers_agree(
        instances, relaxbench.solve(instances[0], relaxation="ky-fan"), certificate_path
    )
    write_members(certificate_path, read_members(certificate_path), **claim)
    with pytest.raises((relaxbench.CertificateError, relaxbench.InputError)):
        relaxbench.check(instances[0], certificate_path)
    with pytest.raises(RejectedError):
        ratio_rules.check_certificate(instances[1], certificate_path)
