"""Formats that have a specification are parsed according to it."""

import gzip
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
from openpyxl import Workbook

from relaxbench import InputError, load
from tests.io.test_graphs import ROWS, SIGNED, get_weights
from tests.io.test_matrices import load_content

GRAPH = nx.Graph()
GRAPH.add_nodes_from("12345")
GRAPH.add_edges_from((str(u), str(v), {"value": w}) for u, v, w in ROWS)
SIGNED_FORMATS = {
    "METIS": "% a comment\n5 5 001\n2 2 3 -1\n1 2 3 4\n1 -1 2 4 4 -3\n3 -3 5 1\n4 1\n",
    "METIS with node weights": "5 5 11 2\n7 7 2 2 3 -1\n7 7 1 2 3 4\n7 7 1 -1 2 4 4 -3\n"
    "7 7 3 -3 5 1\n7 7 4 1\n",
    "DIMACS": "c a graph\np edge 5 5\nn 1 9\n" + "".join(f"e {u} {v} {w}\n" for u, v, w in ROWS),
    "GML": 'Creator "me"\n' + "\n".join(nx.generate_gml(GRAPH)),
    "GraphML": "\n".join(nx.generate_graphml(GRAPH)),
    "counts": "5 5\n" + "".join(f"{u} {v} {w}\n" for u, v, w in ROWS),
    "a lone count": "5\n" + "".join(f"{u} {v} {w}\n" for u, v, w in ROWS),
    "one percent sign": "%MatrixMarket matrix coordinate REAL symmetric\n5 5 5\n"
    + "".join(f"{v} {u} {w:+}\n" for u, v, w in ROWS),
    "KONECT, repeats added": "% sym multisigned\n1 2 1\n2 1 1\n1 3 -1\n2 3 4\n3 4 -3\n4 5 1\n",
}
DISTANCES = np.array([[0, 2, 8], [2, 0, 6], [8, 6, 0]])
PHYLIP = {
    "square": " 3\nant 0 2 8\nbee 2 0 6\ncod 8 6 0\n",
    "lower": "3\nant\nbee 2.0\ncod 8.0 6.0\n",
    "lower with its diagonal": "3\nant\t0\nbee\t2\t0\ncod\t8\t6\t0\n",
    "upper": "3\nant 2 8\nbee 6\ncod\n",
    "wrapped": "3\nant   0.0 2.0\n  8.0\nbee   2.0 0.0\n  6.0\ncod   8.0 6.0\n  0.0\n",
}
NAMED_FORMATS = SIGNED_FORMATS | PHYLIP | {"dynamic": "% sym dynamic\n1 2 +1 5\n2 3 +1 6\n"}


@pytest.mark.parametrize("name", SIGNED_FORMATS)
def test_signed_graph_is_equal_in_named_formats(tmp_path, name):
    instance = load_content(tmp_path, SIGNED_FORMATS[name])
    assert (instance.nodes, get_weights(instance)) == (tuple("12345"), SIGNED)


@pytest.mark.parametrize("name", PHYLIP)
def test_phylip_values_are_read_as_distances(tmp_path, name):
    instance = load_content(tmp_path, PHYLIP[name])
    assert instance.nodes == ("ant", "bee", "cod")
    assert (instance.affinity == 1 - DISTANCES / 8).all()


def test_strict_phylip_names_have_fixed_width(tmp_path):
    text = "3\nRed ant   0.0 2.0 8.0\nBumble bee2.0 0.0 6.0\nCod       8.0 6.0 0.0\n"
    assert load_content(tmp_path, text).nodes == ("Red ant", "Bumble bee", "Cod")


def get_edges(instance):
    pairs = np.argwhere(np.triu(instance.affinity, 1) == 1)
    return {f"{instance.nodes[u]}-{instance.nodes[v]}" for u, v in pairs}


@pytest.mark.parametrize(
    ("name", "text", "n", "edges"),
    [
        ("g.sif", "a pp b c\nb pd c\nd\n", 4, "a-b a-c b-c"),
        ("g.sif.gz", gzip.compress(b"a\tbinds to\tb\n", mtime=0), 2, "a-b"),
        ("headed.sif", "source type target\na pp b\n", 2, "a-b"),
        ("a ring in METIS", "4 4\n2 4\n1 3\n2 4\n3 1\n", 4, "1-2 2-3 3-4 1-4"),
        ("a lone node in METIS", "4 2\n3\n\n1 4\n3\n", 4, "1-3 3-4"),
        ("both directions in DIMACS", "p edge 3 1\ne 1 2\ne 2 1\n", 3, "1-2"),
        ("events", "% sym dynamic\n1 2 +1 5\n2 1 -1 9\n2 3 -1 3\n2 3 +1 2\n3 2 +1 4\n", 3, "2-3"),
        ("repeated labels", '*Vertices 3\n1 "x"\n2 "x"\n3 "y"\n*Edges\n1 3\n', 3, "1-3"),
        ("a count", "# 40\n0 1\n1 2\n2 0\n", 40, "0-1 1-2 0-2"),
        ("not CP-Lib", "4\n1 2\n2 3\n3 4\n", 4, "1-2 2-3 3-4"),
    ],
)
def test_unsigned_graphs_are_parsed(tmp_path, name, text, n, edges):
    instance = load_content(tmp_path, text, name)
    assert (instance.n, get_edges(instance)) == (n, set(edges.split()))


def test_sif_relations_are_parsed_as_signs(tmp_path):
    instance = load_content(tmp_path, "a activates b\nb inhibits c\n", "g.sif")
    assert get_weights(instance) == {(0, 1): 1, (1, 2): -1}


def test_sif_weight_is_not_read_as_node(tmp_path):
    text = "a pp b 0.5\nb pp c -2\n"
    with pytest.raises(InputError, match=re.escape('columns=["1", "3", "4"]')):
        load_content(tmp_path, text, "g.sif")
    assert get_weights(load_content(tmp_path, text, "g.sif", columns="1,3,4")) == {
        (0, 1): 0.5,
        (1, 2): -2,
    }


def test_phylip_similarities_are_parsed(tmp_path):
    instance = load_content(tmp_path, "3\nant 1 0.9 0.1\nbee 0.9 1 0.2\ncod 0.1 0.2 1\n")
    assert instance.affinity[0].tolist() == [1, 0.9, 0.1]


def test_konect_header_sets_the_kind(tmp_path):
    assert load_content(tmp_path, "% sym signed\n1 2 1\n2 3 1\n").measure == "frustration"
    assert "0 no meaning" in load_content(tmp_path, "% sym weighted\n1 2 -3\n2 3 1\n").reading


def test_graphml_applies_its_defaults(tmp_path):
    graph = nx.Graph([("a", "b", {"weight": 3.0}), ("b", "c", {})], edge_default={"weight": -2.0})
    nx.write_graphml(graph, tmp_path / "g")
    assert get_weights(load(tmp_path / "g")) == {(0, 1): 3, (1, 2): -2}


@pytest.mark.parametrize("attribute", ["value", "Weight", "strength"])
def test_only_numeric_attribute_is_weight(attribute):
    graph = nx.Graph([(u, v, {attribute: w, "note": f"{u}{v}x"}) for (u, v), w in SIGNED.items()])
    assert get_weights(load(graph)) == SIGNED


@pytest.mark.parametrize("name", ["e.npy", "e.npz", "e.mat", "e.parquet"])
def test_edge_tables_are_read_from_binary_formats(tmp_path, name):
    edge_array = np.array(ROWS, float)
    {
        "e.npy": lambda path: np.save(path, edge_array),
        "e.npz": lambda path: np.savez(path, links=edge_array),
        "e.mat": lambda path: scipy.io.savemat(path, {"links": edge_array}),
        "e.parquet": pd.DataFrame(ROWS, columns=["a", "b", "c"]).to_parquet,
    }[name](tmp_path / name)
    assert get_weights(load(tmp_path / name, format="edges")) == SIGNED


def write_workbook(path, hidden_titles=(), **sheets):
    workbook = Workbook()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden_titles else "visible"
        for row in rows:
            sheet.append(row)
    workbook.save(path)
    return path


def test_only_visible_sheet_of_data_is_read(tmp_path):
    notes = [["About"], ["Made by", "me"], ["Year", 2024], ["Place", "here"]]
    path = write_workbook(tmp_path / "b.xlsx", ["old"], about=notes, old=[[1, 0], [0, 1]], new=ROWS)
    assert get_weights(load(path)) == SIGNED
    assert load(path, table="old").n == 2
    with pytest.raises(InputError, match="did you mean new"):
        load(path, table="neu")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("dl n=3 format=edgelist1\ndata:\n1 2\n", "UCINET"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3", mtime=0), "write.csv"),
        ("(1, 2)\n(2, 3)\n", "remove the brackets"),
        ("1 ant\n2 bee\n#\n1 2\n", "Trivial Graph Format"),
        (b"\xfd7zXZ\0", "xz"),
        (
            "%%MatrixMarket matrix coordinate integer general\n2 2 1\n2 1 0.9\n",
            "an integer is expected",
        ),
        (
            "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1\n",
            "each pair once",
        ),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n2 1 -5\n", "expected 2 numbers"),
        ("p edge 3 2\ne 1 2 4\ne 2 3\n", "line 3: expected a numeric weight"),
        ("p edge 3 5\ne 1 2\n", "declares 5 edges"),
        ("p sp 3 2\na 1 2 1\na 2 3 0.5\n", 'kind="distance"'),
        ("3\nant 0 2 8\nbee 2 0\ncod 8 6 0\n", "neither 3 x 3 nor a triangle"),
        ("% sym dynamic\n1 2 7\n", "+1 or -1"),
        (
            '<!DOCTYPE a [<!ENTITY b "c">]><graphml><graph/></graphml>',
            "XML entities, which are not supported",
        ),
        ("graph [ node [ id", "not a readable GML"),
    ],
)
def test_unsupported_content_is_identified(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_content(tmp_path, content)


@pytest.mark.parametrize(
    ("text", "message"),
    [("3 1\n2\n3\n\n", "nodes 1 and 2 are inconsistent"), ("2 1\n3\n1\n", "line 2 contains '3'")],
)
def test_invalid_metis_is_rejected(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_content(tmp_path, text, format="metis")


@pytest.mark.parametrize(
    ("module", "content", "command"),
    [
        ("graph_formats", SIGNED_FORMATS["GML"], "pip install '.[networkx]'"),
        ("binary_formats", b"PAR1\0", "pip install '.[parquet]'"),
    ],
    ids=["networkx", "parquet"],
)
def test_missing_extra_error_includes_install_command(
    tmp_path, monkeypatch, module, content, command
):
    monkeypatch.setattr(f"relaxbench.io.{module}.find_spec", lambda name: None)
    with pytest.raises(InputError, match=re.escape(command)):
        load_content(tmp_path, content)
