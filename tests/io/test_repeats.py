"""Repeated edges and edge directions are counted as in networkx and igraph."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import relaxbench
from relaxbench import InputError, load

nx = pytest.importorskip("networkx")
igraph = pytest.importorskip("igraph")

NODES = st.integers(0, 5)
EDGES = st.lists(st.tuples(NODES, NODES, st.sampled_from([1, 2, 0.1, 0.2, 1 / 3])), min_size=1)


def compute_modularity(instance, label_by_node):
    labels = np.array([label_by_node[int(node)] for node in instance.nodes])
    return instance.convert_to_score(instance.objective.compute_cost(labels))


def iter_graph_sources(graph, directory):
    """Yield `graph` in each lossless format, with its load options. Files are in `directory`."""
    directed_options = {"directed": True} if graph.is_directed() else {}
    nx.write_gml(graph, directory / "graph.gml")
    nx.write_graphml(graph, directory / "graph.graphml")
    nx.write_pajek(graph, directory / "graph.net")
    nx.to_pandas_edgelist(graph).to_csv(directory / "edges.csv", index=False)
    yield from ((directory / name, {}) for name in ("graph.gml", "graph.graphml", "graph.net"))
    yield from ((graph, {}), (igraph.Graph.from_networkx(graph), {}))
    yield directory / "edges.csv", directed_options
    edge_type = "Directed" if directed_options else "Undirected"
    yield nx.to_pandas_edgelist(graph).assign(Type=edge_type), {}
    yield nx.to_scipy_sparse_array(graph, range(6)) if len(graph) == 6 else graph, directed_options


@pytest.mark.parametrize("graph_class", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@given(EDGES, st.lists(st.integers(0, 2), min_size=6, max_size=6), st.sampled_from([1, 0.7]))
def test_modularity_matches_networkx(tmp_path_factory, graph_class, edges, labels, resolution):
    graph = graph_class()
    graph.add_weighted_edges_from((u, v, float(weight)) for u, v, weight in edges)
    groups = [{node for node in graph if labels[node] == label} for label in set(labels)]
    expected = nx.community.modularity(graph, filter(None, groups), resolution=resolution)
    for source, options in iter_graph_sources(graph, tmp_path_factory.getbasetemp()):
        instance = load(source, kind="modularity", resolution=resolution, **options)
        assert compute_modularity(instance, labels) == pytest.approx(expected, abs=1e-12), source


@pytest.mark.parametrize("directed", [False, True])
def test_optimal_modularity_matches_igraph(directed):
    edges = np.random.default_rng(0).integers(9, size=(30, 2)).tolist()
    graph = igraph.Graph(edges, directed=directed)
    result = relaxbench.cluster(load(graph, kind="modularity"))
    assert result.proved_optimal
    assert result.score == pytest.approx(graph.modularity(result.labels.tolist()))
    assert result.score >= graph.community_leiden("modularity").modularity - 1e-12


@pytest.mark.parametrize(
    ("heading", "options", "weight"),
    [
        ("", {}, Fraction("0.15")),
        ("", {"repeats": "sum"}, Fraction("0.3")),
        ("", {"format": "multicut"}, Fraction("0.3")),
        ("MULTICUT\n", {}, Fraction("0.3")),
        ("MULTICUT\n", {"repeats": "mean"}, Fraction("0.15")),
    ],
)
def test_repeats_are_summed_for_multicut_format_or_repeats_option(
    tmp_path, heading, options, weight
):
    (tmp_path / "cut.txt").write_text(f"{heading}0 1 0.1\n1 0 0.2\n1 2 5\n0 2 -3\n2 3 1\n")
    result = relaxbench.cluster(load(tmp_path / "cut.txt", **options))
    assert result.score == pytest.approx(float(weight), rel=1e-15)
    assert result.proved_optimal or weight == Fraction("0.15")


def test_reading_line_reports_dropped_directions():
    graph = nx.DiGraph([(0, 1), (1, 2)])
    assert "directions dropped" in load(graph).reading
    undirected_instance = load(graph, kind="modularity", directed=False)
    assert "directions dropped" in undirected_instance.reading
    assert compute_modularity(undirected_instance, [0, 0, 1]) == -0.125
    assert compute_modularity(load(graph, kind="modularity"), [0, 0, 1]) == 0


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (nx.path_graph(3), {"kind": "modularity", "directed": True}, "the graph is undirected"),
        (nx.DiGraph([(0, 1)]), {"directed": True}, "edge directions are supported only with"),
        (np.eye(3), {"repeats": "sum"}, "repeats applies only to edge lists"),
        (np.tri(3), {"kind": "modularity"}, "directed=True reads a directed graph"),
    ],
)
def test_inapplicable_option_is_rejected(source, options, cause):
    with pytest.raises(InputError, match=cause):
        load(source, **options)


def test_certificate_for_other_load_options_is_rejected(tmp_path):
    path = tmp_path / "repeated.txt"
    path.write_text("MULTICUT\n" + "0 1 2\n" * 3 + "1 2 3\n0 2 -4\n")
    generator = "planted:sizes=3x3,noise=0.2"
    for source, certified_options, check_options in (
        (path, {"repeats": "mean"}, {}),
        (generator, {}, {"resolution": 0.1}),
    ):
        certificate = relaxbench.cluster(load(source, **certified_options)).certificate
        assert relaxbench.check(load(source, **certified_options), certificate).proved_optimal
        with pytest.raises(relaxbench.CertificateError):
            relaxbench.check(load(source, **check_options), certificate)
