import gzip
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import relaxbench
from relaxbench import InputError, load
from tests.io.test_matrices import load_content

SIGNED = {(0, 1): 2, (0, 2): -1, (1, 2): 4, (2, 3): -3, (3, 4): 1}
ROWS = [(u + 1, v + 1, w) for (u, v), w in SIGNED.items()]
PLAIN = "".join(f"{u} {v} {w}\n" for u, v, w in ROWS)


def get_weights(instance):
    weight_matrix = np.triu((2 * instance.affinity - 1) * instance.objective.scale, 1)
    return {(u, v): weight_matrix[u, v] for u, v in np.argwhere(weight_matrix).tolist()}


EDGE_LISTS = {
    "plain": PLAIN,
    "KONECT": "% sym signed\n% 5 5 5\n" + PLAIN,
    "SNAP": "# Signed graph\n# FromNodeId\tToNodeId\tSign\n" + PLAIN.replace(" ", "\t"),
    "a header and a time": "source,target,weight,time\n"
    + PLAIN.replace(" ", ",").replace("\n", ",1400000000\n"),
    "an unusual header": "who;whom;trust\n" + PLAIN.replace(" ", ";"),
    "the weight first": "Weight,Source,Target\n" + "".join(f"{w},{u},{v}\n" for u, v, w in ROWS),
    "pandas' index": pd.DataFrame(ROWS, columns=["source", "target", "weight"]).to_csv(),
    "a title": "Trust among five\n\nfrom,to,sign\n" + PLAIN.replace(" ", ","),
    "both directions": PLAIN + "".join(f"{v} {u} {w}\n" for u, v, w in ROWS),
    "networkx": "".join(f"{u} {v} {{'weight': {w}}}\n" for u, v, w in ROWS),
    "UTF-16, gzipped": gzip.compress(PLAIN.encode("utf-16")),
    "Pajek": "*Vertices 5\n*Edges\n" + PLAIN,
    "CP-Lib": "5\r\n2 -1 0 0\r\n4 0 0\r\n-3 0\r\n1\r\n",
    "Matrix Market": "%%MatrixMarket matrix coordinate integer symmetric\n5 5 5\n"
    + "".join(f"{v} {u} {w}\n" for u, v, w in ROWS),
}


@pytest.mark.parametrize("variant", EDGE_LISTS)
def test_signed_graph_is_equal_in_all_formats(tmp_path, variant):
    instance = load_content(tmp_path, EDGE_LISTS[variant], "graph")
    assert instance.nodes == tuple("12345")
    assert get_weights(instance) == SIGNED


def test_scores_use_file_measure(tmp_path):
    results = {
        name: relaxbench.cluster(load_content(tmp_path, EDGE_LISTS[name]))
        for name in ("plain", "CP-Lib")
    }
    assert (results["plain"].measure, results["plain"].score) == ("frustration", 1)
    assert (results["CP-Lib"].measure, results["CP-Lib"].score) == ("weight", 6)
    path_result = relaxbench.cluster(load_content(tmp_path, "c a path\np cep 4 2\n1 2\n2 3\n"))
    assert (path_result.n, path_result.measure, path_result.score, path_result.disagreement) == (
        4,
        "edits",
        1,
        2,
    )


def test_node_names_are_preserved(tmp_path):
    instance = load_content(tmp_path, "007,NA\nNA,Zoë\nZoë,7\n#tag,7\n")
    assert instance.nodes == ("007", "NA", "Zoë", "7", "#tag")
    assert instance.measure == "edits"
    pajek = load_content(tmp_path, '*Vertices 3\n1 "a b"\n2 "007" 0.1 0.2\n*Arcslist\n1 2 3\n')
    assert pajek.nodes == ("a b", "007", "3")
    assert pajek.affinity[0].tolist() == [1, 1, 1]


def test_reading_line_lists_changes(tmp_path):
    instance = load_content(tmp_path, "a,b,1\nb,a,-3\nc,c,1\nb,c,2\n")
    assert get_weights(instance) == {(0, 1): -1, (1, 2): 2}
    assert "1 loop dropped" in instance.reading
    assert "two directions averaged for 1 pair" in instance.reading


def test_integer_ids_are_node_names_and_count_comment_adds_isolated_nodes(tmp_path):
    assert load_content(tmp_path, "1 1000000000000\n5 1\n1 7\n").nodes == (
        "1",
        "5",
        "7",
        "1000000000000",
    )
    assert load_content(tmp_path, "# 5\n0 1\n1 2\n0 2\n").nodes == tuple("01234")
    assert load_content(tmp_path, "0 1\n1 2\n0 2\n").affinity.min() == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,1\nb,c,x\nc,d,1\n", "line 2, column 3 contains 'x'"),
        ("a,b,1\nb,c\nc,d,1\n", "line 2 has no weight"),
        ("a,b\nb,c\nc\nc,d\nd,e\n", "line 3 does not name two nodes"),
        ("a,b,3\nb,c,7\n", 'kind="similarity"'),
        ("source,target\n", "no edge"),
        ("p cep 3 2\n1 2\n", "declares 2 edges"),
        ("p cep 3 1\n1 4\n", "line 2"),
        ("p cep 3 1\n0 2\n", "line 2"),
        ("4\n1 2 3\n4 5\n", "expected 6 weights"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3"),
    ],
)
def test_invalid_graph_file_error_reports_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_content(tmp_path, content)


def test_python_objects_are_loaded():
    graph = nx.Graph([(u, v, {"weight": w}) for (u, v), w in SIGNED.items()])
    frame = nx.to_pandas_adjacency(graph)
    sources = (
        graph,
        frame,
        frame.iloc[:, ::-1],
        scipy.sparse.csr_array(frame.to_numpy()),
        nx.to_pandas_edgelist(graph),
        frame.to_numpy().tolist(),
    )
    assert [get_weights(load(source)) for source in sources] == [SIGNED] * len(sources)
    assert load(nx.grid_2d_graph(2, 2)).nodes == ((0, 0), (0, 1), (1, 0), (1, 1))


def test_input_array_is_not_modified():
    matrix = np.zeros((3, 3))
    load(matrix)
    assert not matrix.any()
    assert matrix.flags.writeable


@pytest.mark.parametrize(
    "source",
    [None, 3, [], [[1, 2], [3]], [["a"]], np.eye(2) * 1j, np.ones((2, 2, 2)), nx.Graph()],
    ids=lambda source: type(source).__name__,
)
def test_invalid_objects_are_rejected(source):
    with pytest.raises(InputError):
        load(source)


@pytest.mark.parametrize(
    ("name", "n", "score"),
    [
        ("out.ucidata-gama", 16, 2),
        ("cloister.txt", 18, 25),
        ("karate.mtx", 34, 50),
        ("Bechtoldt.csv", 17, None),
        ("Harman74.cor.csv", 24, None),
        ("soc-sign-bitcoinalpha.csv", 3783, None),
    ],
)
def test_published_files_are_loaded(data_directory, name, n, score):
    instance = load(data_directory / "files" / name)
    assert instance.n == n
    if score is not None:
        result = relaxbench.cluster(instance)
        assert (result.score, result.proved_optimal) == (score, True)


CHAIN = {(0, 1): 2, (1, 2): -1, (2, 3): 1}
NAMED_CHAINS = {
    "several attributes": "a b {'weight': 2, 'c': 1}\nb c {'c': 2, 'weight': -1}\nc d {}\n",
    "signs as attributes": "a,b,{'sign': 2}\nb,c,{'sign': -1}\nc,d,{'sign': 1}\n",
    "R's write.table": '"V1" "V2" "V3"\n"1" "a" "b" 2\n"2" "b" "c" -1\n"3" "c" "d" 1\n',
    "R's write.csv": '"","V1","V2","V3"\n"1","a","b",2\n"2","b","c",-1\n"3","c","d",1\n',
    "pandas' column numbers": "0,1,2\na,b,2\nb,c,-1\nc,d,1\n",
    "a count before the weight": "source,target,count,weight\na,b,1,2\nb,c,1,-1\nc,d,1,1\n",
    "a p-value first": "source,target,p_value,correlation\na,b,0.1,2\nb,c,0.1,-1\nc,d,0.1,1\n",
    "an id column": "id,x,y,weight\n1,a,b,2\n2,b,c,-1\n3,c,d,1\n",
    "the weight first": "weight,x,y\n2,a,b\n-1,b,c\n1,c,d\n",
    "a numeric label": "source,target,label\na,b,2\nb,c,-1\nc,d,1\n",
}


@pytest.mark.parametrize("variant", NAMED_CHAINS)
def test_edge_columns_are_inferred(tmp_path, variant):
    instance = load_content(tmp_path, NAMED_CHAINS[variant])
    assert (instance.nodes, get_weights(instance)) == (tuple("abcd"), CHAIN)


@pytest.mark.parametrize(
    ("content", "nodes"),
    [
        ("a,b\nb,c\n", "abc"),
        ("person1,person2\na,b\nb,c\n", "abc"),
        (",0,1\n0,a,b\n1,b,c\n", "abc"),
        ("a,b,True\nb,c,True\na,c,False\n", "abc"),
        ("source,target\n1,2.0\n2,3.0\n", "123"),
        ("# 2024\n1 2\n2 3\n2 1\n3 2\n", "123"),
    ],
)
def test_path_graph_is_read(tmp_path, content, nodes):
    instance = load_content(tmp_path, content)
    assert (instance.nodes, instance.affinity[0].tolist()) == (tuple(nodes), [1, 1, 0])


def test_reading_line_reports_names_that_differ_in_case(tmp_path):
    assert (
        "kept apart, such as 'ann'"
        in load_content(tmp_path, "Ann,bob\nbob,ann\n", format="edges").reading
    )


def test_edge_list_is_read_from_tuples():
    assert get_weights(load([(u, v, w) for (u, v), w in CHAIN.items()], format="edges")) == CHAIN


def test_long_format_frame_adds_no_extra_nodes(tmp_path):
    matrix_frame = pd.DataFrame(
        [[1, 0.9, 0.1], [0.9, 1, 0.2], [0.1, 0.2, 1]], list("abc"), list("abc")
    )
    long_frame = matrix_frame.stack().reset_index()
    instances = [
        load(long_frame),
        load(long_frame.set_axis(["x", "y", 7], axis=1), format="edges"),
        load_content(tmp_path, long_frame.to_csv(index=False)),
        load_content(tmp_path, long_frame.to_csv()),
    ]
    for instance in instances:
        assert instance.nodes == ("a", "b", "c")
        assert np.array_equal(instance.affinity, matrix_frame)


@pytest.mark.parametrize("header", ["user,friend", "Person A,Person B", "follower_id,followee_id"])
def test_conventional_headings_are_not_nodes(tmp_path, header):
    assert load_content(tmp_path, f"{header}\nann,bob\nbob,cy\n").nodes == ("ann", "bob", "cy")


def test_heading_repeated_in_data_rows_is_read_as_node(tmp_path):
    assert load_content(tmp_path, "parent,child\nchild,toy\n").nodes == ("parent", "child", "toy")


def test_distance_column_requires_explicit_kind(tmp_path):
    text = "from,to,distance\na,b,0.1\nb,c,0.8\n"
    for options in ({}, {"threshold": 0.5}):
        with pytest.raises(InputError, match='kind="distance"') as error:
            load_content(tmp_path, text, **options)
        assert "be passed to load" in error.value.__notes__[0]
    assert load_content(tmp_path, text, kind="distance").affinity[0, 1] == 0.875


@pytest.mark.parametrize("count_line", ["5", "# 5"])
def test_networkx_count_line_adds_isolated_nodes(count_line, tmp_path):
    path = tmp_path / "graph.edgelist"
    path.write_text(count_line + "\n0 1 {'weight': 2}\n1 3 {'weight': -1}\n")
    instance = relaxbench.load(path)
    assert (instance.n, instance.affinity[0, 1], instance.affinity[1, 3]) == (5, 1, 0.25)


@pytest.mark.parametrize(
    ("name", "message"),
    [("labels.txt", "nodes adds isolated nodes"), ("labels.npy", "one per node, got 4")],
)
def test_label_count_mismatch_is_reported(name, message, tmp_path):
    save_labels = np.save if name.endswith(".npy") else np.savetxt
    save_labels(tmp_path / name, [0, 0, 1, 1])
    with pytest.raises(relaxbench.InputError, match=message):
        relaxbench.cluster(np.eye(3), start=tmp_path / name)


def test_year_comment_is_not_a_node_count(tmp_path):
    path = tmp_path / "graph.edgelist"
    path.write_text("# 2024\n0 1 {'weight': 2}\n1 2 {'weight': -1}\n")
    assert relaxbench.load(path).n == 3


def test_text_labels_are_read_regardless_of_suffix(tmp_path):
    (tmp_path / "labels.mat").write_text("0\n0\n1\n")
    assert relaxbench.cluster(np.eye(3), start=tmp_path / "labels.mat").start_score == 2
