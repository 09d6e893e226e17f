"""All accepted label formats yield the same clustering, and ambiguous labels are rejected."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import relaxbench
from relaxbench import InputError
from relaxbench.io.labels import load_labels
from relaxbench.io.writing import write_labels
from relaxbench.model.clustering import canonicalize_labels

NUMBERS, NAMES = tuple("0123"), ("oak", "elm", "#fir", "yew")


def load_label_text(tmp_path, content, nodes):
    (tmp_path / "labels.csv").write_text(content, "utf-8")
    return load_labels(tmp_path / "labels.csv", nodes).tolist()


@pytest.mark.parametrize(
    ("nodes", "content"),
    [
        (NUMBERS, "5\n5\n2\n2\n"),
        (NUMBERS, "5,5,2,2\n"),
        (NUMBERS, "label\na\na\nb\nb\n"),
        (NUMBERS, "group A\ngroup A\ngroup B\ngroup B\n"),
        (NUMBERS, "group 1\ngroup 1\ngroup 2\ngroup 2\n"),
        (NUMBERS, "node;cluster\n3;b\n0;a\n2;b\n1;a\n"),
        (NUMBERS, ",0\n0,7\n1,7\n2,8\n3,8\n"),
        (NUMBERS, "node,0\n1,0\n0,0\n2,1\n3,1\n"),
        (NUMBERS, ",node,cluster\n0,3,1\n1,0,0\n2,2,1\n3,1,0\n"),
        (NUMBERS, "1 a\n2 a\n3 b\n4 b\n"),
        (NUMBERS, "# node module flow\n2 2 0.3\n0 1 0.2\n1 1 0.2\n3 2 0.3\n"),
        (NUMBERS, "*Partition camps\n*Vertices 4\n1\n1\n2\n2\n"),
        (NUMBERS, "3.0,1.0\n0.0,0.0\n1.0,0.0\n2.0,1.0\n"),
        (NUMBERS, "2\n2.0\n3\n\uff13\n"),
        (("\xe9", *"bcd"), "e\u0301,0\nb,0\nc,1\nd,1\n"),
        (NAMES, "#fir b\nyew b\noak a\nelm a\n"),
        (NAMES, "oak New York\nelm New York\n#fir Paris\nyew Paris\n"),
        (NAMES, "Id,Label,age,modularity_class\noak,O,1,4\nelm,E,2,4\n#fir,F,1,0\nyew,Y,2,0\n"),
        (NAMES, "oak\toak\noak\telm\nyew\t#fir\nyew\tyew\n"),
        (NAMES, '"tree","group"\n"1","oak",3\n"2","elm",3\n"3","#fir",1\n"4","yew",1\n'),
        (NAMES, "oak,+\nelm,+\n#fir,-\nyew,-\n"),
    ],
)
def test_common_label_files_are_parsed(tmp_path, nodes, content):
    assert load_label_text(tmp_path, content, nodes) == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("nodes", "content", "cause"),
    [
        (NUMBERS, "0,a\n1,a\n2,b\n3,b\n4,b\n", "line 5 names '4', which is not a node"),
        (NUMBERS, "0\n0\n1\n1\n2\n", "4 labels, one per node, got 5"),
        (NUMBERS, "label\n0\n0\n1\n", "4 labels, one per node, got 3"),
        (NUMBERS, "camp\n0\n0\n1\n", "4 labels, one per node, got 3"),
        (NUMBERS, "0,a\n1,a\n2,b\nx,b\n", "line 4 names 'x'"),
        (NUMBERS, "0 1 2 3\n", "one cluster, or a label for each node"),
        (NUMBERS, "node\n3\n1\n0\n2\n", "has no label column"),
        (NUMBERS, "node,cluster\n3,\n1,\n0,\n2,\n", "which column contains the clusters"),
        (NAMES, "id,label,leiden\noak,0,0\nelm,1,0\n#fir,0,1\nyew,1,1\n", "which column"),
        (NUMBERS, "id,leiden,degree\n0,0,1\n1,1,2\n2,2,2\n3,3,1\n", "which column"),
        (NUMBERS, "[0 0 1 1]\n", "not valid JSON"),
        (NAMES, "Oak,0\nElm,0\nFir,1\nYew,1\n", "no column lists the nodes"),
        (NAMES, "oak,0\nelm,0\nyew,1\n", "'#fir' has no label"),
        (NAMES, "oak,0\nelm,0\nyew,1\n#fir,1\noak,1\n", "'oak' is listed more than once"),
        (NAMES, "n,coarse,fine\noak,0,0\nelm,0,0\n#fir,0,1\nyew,1,2\n", "which column"),
        (NAMES, "oak,EU\nelm,EU\n#fir,NA\nyew,NA\n", "could name a cluster or mark a missing"),
    ],
)
def test_mismatched_label_file_is_rejected(tmp_path, nodes, content, cause):
    with pytest.raises(InputError, match=cause):
        load_label_text(tmp_path, content, nodes)


@pytest.mark.parametrize("missing_value", [None, np.nan, pd.NA, ""])
def test_missing_label_becomes_singleton_cluster(tmp_path, missing_value):
    labels = [missing_value, 7, 7, missing_value]
    series = pd.Series(labels, NAMES)
    series.to_csv(tmp_path / "labels.csv")
    for source in (labels, series, series.to_dict(), series.reset_index(), tmp_path / "labels.csv"):
        assert load_labels(source, NAMES, "start").tolist() == [0, 1, 1, 2]


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (pd.Series([0, 0, 1, 1], ["oak", "elm", "#fir", "Yew"]), "'Yew' is not a node"),
        (pd.Series([0, 0, 1, 1], [7, 8, 9, 10]), "'oak' has no label"),
        ([{"oak", "elm"}, {"yew"}], "'#fir' has no label"),
        ([{"oak", "elm"}, {"elm", "yew", "#fir"}], "'elm' is listed more than once"),
        ([{0}, {1}, {2}, {3}], "cluster 1 names '0'"),
        ({name: {"cluster": 0, "name": name} for name in NAMES}, "several values"),
        (np.array([[0.9, 0.1], [0.9, 0.1], [0.2, 0.8], [0.3, 0.7]]), "several values"),
        (set(NAMES), "expected a clustering .* got set"),
        (7, "expected a clustering .* got int"),
    ],
)
def test_invalid_label_object_is_rejected(start, cause):
    with pytest.raises(InputError, match=cause):
        load_labels(start, NAMES, "start")


def test_singleton_cluster_column_is_selected():
    frame = pd.DataFrame({"cluster_id": NAMES, "unique_id": NAMES, "town": list("XXYY")})
    assert load_labels(frame, NAMES, "start").tolist() == [0, 1, 2, 3]


def iter_label_objects(labels, nodes, rows):
    import igraph

    groups = [[node for node, label in rows if label == cluster] for cluster in set(labels)]
    frame = pd.DataFrame(rows, columns=["who", "cluster"])
    graph = igraph.Graph(len(nodes), vertex_attrs={"name": frame.who.tolist()})
    yield from (labels, np.array(labels, float), pd.Series(dict(rows)), dict(rows))
    yield from (map(set, groups), groups, dict(zip("abcd", groups, strict=False)))
    yield from (frame, frame[["cluster", "who"]], frame.set_index("who"))
    yield from (frame.set_index("who").to_dict(), frame.groupby("cluster").who.apply(list))
    yield frame.assign(cluster_size=2, label=frame.who, town=list("XXYYXX"))
    yield {node: set(group) for group in groups for node in group}
    yield igraph.VertexClustering(graph, frame.cluster.tolist())
    if len(groups) < len(nodes):
        yield rows


def iter_label_files(labels, rows):
    frame = pd.DataFrame(rows, columns=["who", "cluster"])
    yield from ("\n".join(map(str, labels)), json.dumps(labels), json.dumps(dict(rows)))
    yield from (frame.to_csv(), frame.to_csv(sep="\t", index=False, header=False))
    yield frame[["cluster", "who"]].to_csv(sep=";", index=False)
    if len(set(labels)) > 1:
        groups = frame.groupby("cluster").who
        yield "\n".join(" ".join(map(str, group)) for _, group in groups)


@given(st.data(), st.sampled_from([range(6), range(1, 7), [3, 0, 5, 1, 4, 2], "uvwxyz"]))
def test_labels_are_independent_of_format_and_row_order(tmp_path_factory, data, nodes):
    nx = pytest.importorskip("networkx")
    nodes, path = list(nodes), tmp_path_factory.getbasetemp() / "labels.txt"
    labels = data.draw(st.lists(st.integers(0, 3), min_size=6, max_size=6))
    rows = data.draw(st.permutations(list(zip(nodes, labels, strict=True))))
    graph = nx.path_graph(nodes)
    for source in iter_label_objects(labels, nodes, rows):
        assert (
            load_labels(source, nodes, "start").tolist() == canonicalize_labels(labels).tolist()
        ), source
    for content in iter_label_files(labels, rows):
        path.write_text(content)
        assert load_labels(path, nodes).tolist() == canonicalize_labels(labels).tolist(), content
    clustering_matrix = np.equal.outer(labels, labels)
    edit_count = (np.triu(clustering_matrix != nx.to_numpy_array(graph), 1)).sum()
    assert relaxbench.cluster(graph, start=path).start_score == edit_count


def test_write_labels_escapes_formulas_and_round_trips(tmp_path):
    nodes, path = ("=1+1", "-5", "007", "@x", "a,b"), tmp_path / "labels.csv"
    write_labels(path, nodes, np.array([0, 1, 0, 2, 1]))
    assert path.read_text() == "node,cluster\n'=1+1,0\n-5,1\n007,0\n'@x,2\n\"a,b\",1\n"
    assert load_labels(path, nodes[::-1]).tolist() == [0, 1, 2, 0, 2]
