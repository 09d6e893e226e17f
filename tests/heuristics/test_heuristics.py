import sys
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxbench
from relaxbench.heuristics.dense_search import merge_clusters_to_limit
from relaxbench.heuristics.sparse_search import SparseSearch, recombine_clusterings
from relaxbench.model.clustering import canonicalize_labels, compute_l1_distance
from relaxbench.model.graph import Graph
from relaxbench.model.sparse_weights import SparseWeights
from relaxbench.pipeline.baseline import BaselineMethod
from relaxbench.pipeline.execute import execute_method
from tests.small import draw_instances


@pytest.mark.parametrize("seed", range(5))
def test_greedy_merging_matches_brute_force(seed):
    half_affinity = np.random.default_rng(seed).random((9, 9)) / 2
    affinity, expected_labels = half_affinity + half_affinity.T, np.arange(9)
    for max_clusters in range(8, 0, -1):
        merged_clusterings = (
            np.where(expected_labels == source, target, expected_labels)
            for source, target in combinations(range(max_clusters + 1), 2)
        )
        expected_labels = canonicalize_labels(
            min(merged_clusterings, key=lambda labels: compute_l1_distance(affinity, labels))
        )
        assert (
            merge_clusters_to_limit(np.arange(9), affinity, max_clusters).tolist()
            == expected_labels.tolist()
        )


@settings(max_examples=100)
@given(draw_instances(kinds=("binary", "sparse signed"), max_nodes=12), st.integers(0, 10**6))
def test_recombination_is_no_worse_than_either_parent(instance, seed):
    graph = Graph.from_weights(SparseWeights.from_weights(instance.objective))
    old_labels = np.random.default_rng(seed).integers(5, size=graph.n)
    new_labels = np.where(np.arange(graph.n) % 3, old_labels, old_labels[::-1])
    costs = [
        instance.objective.compute_cost(labels)
        for labels in (old_labels, new_labels, recombine_clusterings(graph, old_labels, new_labels))
    ]
    assert costs[2] <= min(costs[:2])
    assert graph.compute_cost(old_labels) == costs[0]


def build_ring_of_cliques(clique_count, **constraints):
    """Return a modularity instance: a ring of `clique_count` cliques of six nodes."""
    edges = np.kron(np.eye(clique_count), 1 - np.eye(6))
    first_nodes = 6 * np.arange(clique_count)
    edges[first_nodes, np.roll(first_nodes, 1) + 1] = edges[
        np.roll(first_nodes, 1) + 1, first_nodes
    ] = 1
    return relaxbench.load(edges, kind="modularity", **constraints)


def run_core_group_search(instance, initial_labels, other_labels):
    constraints = instance.constraints
    graph = Graph.from_modularity(instance).apply_constraints(constraints)
    search = SparseSearch(graph, constraints, initial_labels, np.random.default_rng(0))
    list(search.search_core_groups(other_labels))
    return search.incumbent.labels


def test_core_group_search_recovers_cliques():
    cliques = np.arange(120) // 6
    labels = run_core_group_search(build_ring_of_cliques(20), cliques // 5, cliques % 5)
    assert ((labels[:, None] == labels) == (cliques[:, None] == cliques)).all()


def test_core_group_search_satisfies_constraints():
    instance = build_ring_of_cliques(20, must_link=[(0, 47)], cannot_link=[(6, 7)], max_clusters=3)
    initial_labels, other_labels = np.zeros(120, int), np.arange(120) % 3
    initial_labels[7], other_labels[47] = 1, 0
    labels = run_core_group_search(instance, initial_labels, other_labels)
    assert (labels[0] == labels[47], labels[6] == labels[7], len(set(labels))) == (True, False, 3)
    assert instance.objective.compute_cost(labels) < min(
        map(instance.objective.compute_cost, (initial_labels, other_labels))
    )


@pytest.mark.parametrize(
    "spec", ["sbm:sizes=3x20,p=0.9,q=0.05", "sbm:sizes=3x3500,p=1,q=0,observed=0.005"]
)
def test_leiden_recovers_dense_and_sparse_block_models(spec):
    result = execute_method(relaxbench.load(spec), BaselineMethod.from_names("leiden"))
    assert (result.status, result.exact_rounded) == ("uncertified", True)


def test_leiden_without_igraph_is_skipped_with_install_hint(monkeypatch):
    monkeypatch.setitem(sys.modules, "igraph", None)
    result = execute_method(relaxbench.load("lemma1"), BaselineMethod.from_names("leiden"))
    assert (result.status, "pip install" in result.reason) == ("skipped", True)


def test_leiden_finds_maximum_modularity():
    """The expected score is the published maximum modularity of the karate club graph."""
    network = pytest.importorskip("igraph").Graph.Famous("Zachary")
    instance = relaxbench.load(network, kind="modularity")
    result = execute_method(instance, BaselineMethod.from_names("leiden", {"seconds": 0.2}))
    assert result.score == pytest.approx(0.419790, abs=1e-6)


def test_baseline_preserves_edge_directions(monkeypatch):
    arcs = np.zeros((40, 40))
    arcs[np.arange(1, 40), np.arange(1, 40) // 3] = 1
    graph_calls = []
    monkeypatch.setattr(
        Graph, "from_modularity", lambda instance: graph_calls.append(instance.name)
    )
    for directed, matrix in ((True, arcs), (False, arcs + arcs.T)):
        instance = relaxbench.load(matrix, kind="modularity", directed=directed)
        assert instance.objective.edges.listed_count == 39
        assert (
            execute_method(instance, BaselineMethod.from_names("leiden", {"seconds": 0.05})).score
            > 0
        )
        assert len(graph_calls) == (not directed)
