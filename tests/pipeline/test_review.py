"""The review table, compared with an enumeration of all single moves."""

import csv
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxbench
from relaxbench.heuristics.best_moves import NEW_CLUSTER, NO_MOVE, find_best_moves
from relaxbench.model.clustering import canonicalize_labels
from tests import enumerated, ratios
from tests.small import enumerate_partitions


def enumerate_move_costs(instance, labels, node):
    """Return the cost of each feasible move of the must-link group of `node`, by target cluster."""
    groups, weights = instance.constraints.find_groups(instance.n), {}
    if not instance.objective.cluster_count:
        weights = {
            pair: weight
            for pair, weight in enumerated.compute_exact_weights(instance).items()
            if weight
        }
    costs = {}
    for target in {*labels.tolist(), NEW_CLUSTER} - {labels[node]}:
        moved_labels = canonicalize_labels(np.where(groups == groups[node], target, labels))
        changes_weighted_pair = any(
            (moved_labels[u] == moved_labels[v]) != (labels[u] == labels[v]) for u, v in weights
        )
        if instance.is_feasible(moved_labels) and (
            changes_weighted_pair or (instance.objective.cluster_count and target != NEW_CLUSTER)
        ):
            cost_change = instance.objective.compute_cost(
                moved_labels
            ) - instance.objective.compute_cost(labels)
            costs[target] = float(cost_change * instance.score_per_cost)
    return costs


def assert_moves_are_optimal(instance, partition_index):
    feasible_labels = [
        partition
        for partition in map(np.array, enumerate_partitions(instance.n))
        if instance.is_feasible(partition)
    ]
    labels = feasible_labels[partition_index % len(feasible_labels)]
    for node, (target, cost) in enumerate(zip(*find_best_moves(instance, labels), strict=True)):
        if costs := enumerate_move_costs(instance, labels, node):
            assert cost == costs[target] == pytest.approx(min(costs.values()), abs=1e-12)
        else:
            assert (target, math.isnan(cost)) == (NO_MOVE, True)


@settings(max_examples=120)
@given(enumerated.draw_constrained_instances(limits=(None, None, 1, 2, 3)), st.integers(0, 10**6))
def test_best_moves_on_pair_weights_match_enumeration(instance, partition_index):
    assert_moves_are_optimal(instance, partition_index)


@pytest.mark.parametrize("kind", ["k-means", "ratio-cut", "normalized-cut"])
@pytest.mark.parametrize("links", [{}, {"must_link": [(0, 1)], "cannot_link": [(2, 3)]}])
@pytest.mark.parametrize("seed", range(4))
def test_best_moves_on_ratio_objective_match_enumeration(kind, links, seed):
    data = np.random.default_rng(seed).random((6, 6))
    data = data + 1e6 if kind == "k-means" else data + data.T
    assert_moves_are_optimal(ratios.load_instance(kind, data, 2 + seed % 2, **links), 7 * seed + 3)


def test_csv_is_sorted_by_cost_and_escapes_formulas(tmp_path):
    (tmp_path / "pairs.csv").write_text("u,v,w\na,b,2\nb,=c,2\na,=c,-5\nd,e,0.3\nf,g,-0.1\nh,a,0\n")
    relaxbench.cluster(tmp_path / "pairs.csv", review=tmp_path / "review.csv", ties=True)
    with (tmp_path / "review.csv").open() as file:
        rows = [(row["node"], row["cost"], row["tie"]) for row in csv.DictReader(file)]
    assert rows[0] == ("b", "0.0", "yes")
    assert {(node, tie) for node, _, tie in rows[1:3]} == {("a", "yes"), ("'=c", "yes")}
    assert [row[:2] for row in rows[3:]] == [
        *(("f", "0.1"), ("g", "0.1"), ("d", "0.3"), ("e", "0.3"), ("h", ""))
    ]
    with pytest.raises(relaxbench.InputError, match="would be overwritten"):
        relaxbench.cluster(tmp_path / "pairs.csv", review=tmp_path / "pairs.csv")


def test_dataframe_equals_csv(tmp_path):
    weights = [[0, 2, -5, 0, 0], [2, 0, 2, 0, 0], [-5, 2, 0, 0.5, 0], [0, 0, 0.5, 0, 0], [0] * 5]
    assert relaxbench.cluster(weights).review is None
    review_table = relaxbench.cluster(weights, review=True).review
    relaxbench.cluster(weights, review=tmp_path / "review.csv")
    csv_table = pd.read_csv(tmp_path / "review.csv", dtype={"node": str, "next_best": str})
    assert list(review_table) == list(csv_table)
    assert review_table.node.map(str).tolist() == csv_table.node.tolist()
    assert [str(target) for target in review_table.next_best] == csv_table.next_best.fillna(
        "None"
    ).tolist()
    assert review_table.tie.tolist() == (csv_table.tie == "yes").tolist()
    pd.testing.assert_frame_equal(
        review_table[["cluster", "cost"]], csv_table[["cluster", "cost"]], check_dtype=False
    )


def test_review_does_not_build_dense_matrix():
    instance = relaxbench.load("sbm:sizes=2x6000,p=1,q=0,observed=0.00005")
    assert len(relaxbench.cluster(instance, review=True, time_limit=0.1).review) == 12_000
