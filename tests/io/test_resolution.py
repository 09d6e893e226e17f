"""Modularity, and the resolution of a graph, against networkx and enumeration."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxbench
from relaxbench.model.clustering import list_cluster_members
from tests.small import enumerate_partitions


def compute_modularity(graph, labels, resolution):
    clusters = [set(nodes.tolist()) for nodes in list_cluster_members(np.array(labels))]
    return nx.community.modularity(graph, clusters, resolution=resolution)


@settings(max_examples=25)
@given(
    st.sampled_from([(1,), (1, 2, 7), (0.1, 2.35), (np.pi, 1 / 3)]),
    st.sampled_from([1, 0.5, 1.3]),
    st.integers(0, 10**6),
)
def test_maximum_modularity_is_found_with_weights_and_loops(weight_values, resolution, seed):
    rng, graph = np.random.default_rng(seed), nx.empty_graph(6)
    for u, v in rng.integers(6, size=(9, 2)).tolist():
        graph.add_edge(u, v, weight=float(rng.choice(weight_values)))
    instance = relaxbench.load(graph, kind="modularity", resolution=resolution)
    result = relaxbench.cluster(instance)
    max_modularity = max(
        compute_modularity(graph, labels, resolution) for labels in enumerate_partitions(6)
    )
    assert (result.measure, result.proved_optimal) == ("modularity", True)
    assert result.score == pytest.approx(
        compute_modularity(graph, result.labels, resolution), abs=1e-12
    )
    assert result.score == pytest.approx(max_modularity, abs=1e-12)
    assert result.score <= result.score_bound


def test_karate_club_modularity_matches_published_optimum(cli):
    """Brandes and others (2008), "On modularity clustering"."""
    nx.write_edgelist(nx.karate_club_graph(), "karate.txt", data=False)
    output = cli("cluster", "karate.txt", "--kind", "modularity", "--certificate", "proof").out
    assert "4 clusters, modularity 0.41978" in output
    assert "proved optimal" in cli("check", "karate.txt", "proof", "--kind", "modularity").out


def test_resolution_is_subtracted_as_a_decimal():
    weights = relaxbench.load(nx.path_graph(3), resolution=0.9).objective
    assert weights.compute_cost(np.arange(3)) == Fraction(2, 10)
    assert weights.compute_cost(np.zeros(3, int)) == Fraction(9, 10)


def test_default_weight_is_decimal_even_if_unused():
    weights = relaxbench.load([[0, 0.8], [0.8, 0]], resolution=0.3).objective
    assert weights.background == Fraction(-3, 10)


def test_resolution_of_one_half_is_cluster_editing():
    graph = nx.Graph(nx.karate_club_graph().edges)
    result = relaxbench.cluster(relaxbench.load(graph, resolution=0.5))
    assert (result.score, result.proved_optimal) == (relaxbench.cluster(graph).score / 2, True)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([[0, -1], [-1, 0]], {}, "requires nonnegative weights"),
        (np.zeros((3, 3)), {}, "without edges"),
        (np.ones((3, 3)), {"resolution": -1}, "resolution"),
        (nx.path_graph(10_001), {}, "modularity requires a dense matrix"),
    ],
)
def test_invalid_modularity_input_is_rejected(data, options, message):
    with pytest.raises(relaxbench.InputError, match=message):
        relaxbench.load(data, kind="modularity", **options)
