"""The loaded instance has the ids and weights of its source, with all options applied."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import relaxbench
from relaxbench import InputError, load
from relaxbench.runner.job import load_source
from relaxbench.runner.suite import read_suite

nx = pytest.importorskip("networkx")

BASKETS = "shop_id,good_id\n1,1\n1,2\n2,2\n"
LINKS = "unique_id_l,unique_id_r,file_l,file_r,match_probability\n1,2,A,B,0.9\n2,3,A,B,0.8\n"
GRAPHML = """<x:graphml xmlns:x="http://graphml.graphdrawing.org/xmlns">
<x:key id="weight" attr.type="double"><x:default> -2 </x:default></x:key>
<x:key id="b" for="node" attr.name="old" attr.type="boolean"/>
<x:graph edgedefault="undirected"><x:node id="p"><x:data key="b"> true
</x:data></x:node><x:node id="q"/><x:node id="r"/><x:edge source="p" target="q"/>
<x:edge source="q" target="r"><x:data key="weight">3</x:data></x:edge></x:graph></x:graphml>"""
GML = 'graph [ node [ id 1 label "1e5" ] node [ id 2 label "q" ] edge [ source 1 target 2 %s ] ]'
PAJEK = '*Vertices 3\n1 "p"\n2 "q"\n3 "r"\n'


@pytest.fixture
def load_content(tmp_path):
    def load_file(content, **options):
        (tmp_path / "input.txt").write_text(content)
        return load(tmp_path / "input.txt", **options)

    return load_file


def get_pair_values(instance):
    """Return the value of each nonzero pair of `instance`, keyed by "u v"."""
    affinity, names = instance.affinity, instance.nodes
    pair_values = (
        (2 * affinity - 1) * instance.objective.scale
        if instance.measure == "frustration"
        else affinity
    )
    return {
        f"{names[u]} {names[v]}": pair_values[u, v] for u, v in np.argwhere(np.triu(pair_values, 1))
    }


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (GRAPHML, {"p q": -2, "q r": 3}),
        (GML % "weight 4e-03", {"1e5 q": 0.004}),
        (GML % "edge_index -7", {"1e5 q": 1}),
        (f"*Network n\n*Description d\n{PAJEK}*Links\n1 2 0.5\n", {"p q": 0.5}),
        (f"{PAJEK}*Edges\n1 3 c Blue\n*Partition x\n*Vertices 3\n1\n1\n2\n", {"p r": 1}),
        ("*Vertices 3 1\n*Matrix\n0 1\n", {"1 3": 1}),
        ("% bip unweighted\n1 1\n1 2\n", {"source:1 target:1": 1, "source:1 target:2": 1}),
    ],
)
def test_format_is_read_as_specified(load_content, content, expected):
    assert get_pair_values(load_content(content)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (BASKETS, "'shop_id' and 'good_id' could be separate id sets; pass bipartite=True"),
        ("user,song,plays\n7,9,1\n9,3,1\n7,3,1\n8,3,1\n", "could be separate id sets"),
        (LINKS, "different values in columns 'file_l' and 'file_r'"),
        ("source,target,SUID\np,q,71\nq,r,75\n", "'SUID' could be the weight or an edge id"),
        ("from,to,no\np,q,5\nq,r,6\nr,s,7\ns,t,8\n", "could be the weight or an edge id"),
        (f"{PAJEK}*Edges\n1 2 NaN\n", "line 6 has 'NaN', which is not a numeric weight"),
        (f"{PAJEK}*Edges\n1 2\n{PAJEK}", "line 7 starts a second network"),
        (f"{PAJEK}*Arcs :1\n1 2\n*Arcs :2\n2 3\n", "line 7 starts a second relation"),
        ("4 17\n0 1\n1 2\n2 3\n", "could be an edge or could count the nodes"),
        ("# p\nq\nr\n# q\nr\n", "LGL"),
    ],
)
def test_ambiguous_file_is_rejected(load_content, content, cause):
    with pytest.raises(InputError, match=cause):
        load_content(content)


def test_bipartite_option_separates_id_sets(load_content):
    assert load_content(BASKETS, bipartite=True).nodes == (
        "shop_id:1",
        "good_id:1",
        "good_id:2",
        "shop_id:2",
    )
    assert load_content(BASKETS, bipartite=False).nodes == ("1", "2")
    assert load_content(LINKS, bipartite=True).nodes == ("A:1", "B:2", "A:2", "B:3")
    three_files = f"{LINKS}2,1,B,C,0.7\n"
    assert load_content(three_files, bipartite=True).nodes == ("A:1", "B:2", "A:2", "B:3", "C:1")
    assert load_content("ann tea\nbob tea\n", bipartite=True).nodes == ("ann", "tea", "bob")


@pytest.mark.parametrize(
    "node_list",
    [
        "lone one\nq\np\n",
        "id\nlone one\nq\np\n",
        "0\nlone one\nq\np\n",
        "age,name\n3,lone one\n4,q\n4,p\n",
    ],
)
def test_nodes_option_adds_isolated_nodes(load_content, tmp_path, node_list):
    (tmp_path / "nodes.csv").write_text(node_list)
    instance = load_content("p q 0.9\n", nodes=tmp_path / "nodes.csv")
    assert (instance.nodes, get_pair_values(instance)) == (("lone one", "q", "p"), {"q p": 0.9})
    assert "pairs that are not listed repel" in instance.reading
    assert load_content("p q 0.9\n", nodes=[7]).nodes == ("p", "q", "7")
    assert load_content("1 2 0.9\n2 3 0.1\n", nodes=np.arange(1.0, 5)).nodes == tuple("1234")
    with pytest.raises(InputError, match=r"the name at index \d+ is missing"):
        load_content("p q 0.9\n", nodes=pd.Series(["p", None]))
    with pytest.raises(InputError, match="could be in either set of ids"):
        load_content(BASKETS, bipartite=True, nodes=[3])


def test_edge_index_attribute_is_not_a_weight():
    igraph = pytest.importorskip("igraph")
    graph = igraph.Graph([(0, 1), (1, 2)], vertex_attrs={"name": list("pqr")})
    assert get_pair_values(load(graph)) == get_pair_values(
        load(graph.to_networkx(vertex_attr_hashable="name"))
    )
    assert get_pair_values(load(graph)) == {"p q": 1, "q r": 1}


@pytest.mark.parametrize("sparse_format", ["coo", "csr", "csc", "lil"])
def test_stored_zero_is_a_distance(sparse_format):
    distances = sparse.coo_array(([0.0, 8, 4], ([0, 2, 1], [1, 0, 2])), (3, 3)).asformat(
        sparse_format
    )
    assert get_pair_values(load(distances, kind="distance")) == {"0 1": 1, "1 2": 0.5}
    thresholded_instance = load(distances, kind="distance", threshold=5, symmetrize=True)
    assert get_pair_values(thresholded_instance) == {"0 1": 1, "1 2": 1}


def test_condensed_and_square_distances_are_equivalent():
    condensed_distances = pdist([[0], [1], [5], [7]])
    square_instance = load(squareform(condensed_distances), kind="distance")
    assert get_pair_values(load(condensed_distances, kind="distance")) == get_pair_values(
        square_instance
    )
    with pytest.raises(InputError, match="pdist"):
        load(condensed_distances)


def test_string_column_names_are_matched_to_integer_index():
    frame = pd.DataFrame([[0.3, 1, 0], [0, 0, 1], [1, 0.3, 0]], columns=["2", "0", "1"])
    assert get_pair_values(load(frame)) == {"0 2": 0.3}


def test_lazy_dask_frame_is_rejected():
    dask_dataframe = pytest.importorskip("dask.dataframe")
    with pytest.raises(InputError, match="compute"):
        load(dask_dataframe.from_pandas(pd.DataFrame({"source": [1], "target": [2]})))


def test_load_options_apply_equally_to_generator_and_file(cli):
    spec = "sbm:sizes=5+5,seed=2"
    cli("generate", spec, "--out", "graph.csv")
    graph = nx.from_numpy_array(load(spec).affinity - np.eye(10))
    for source in (spec, "graph.csv"):
        result = cli("cluster", source, "--kind", "modularity", "--resolution", 1.5, "--json").json
        groups = [
            np.flatnonzero(np.equal(result["labels"], label)) for label in set(result["labels"])
        ]
        assert result["score"] == pytest.approx(
            nx.community.modularity(graph, groups, resolution=1.5)
        )
    assert load("planted:fractional=true", threshold=0.5).measure == "edits"


@pytest.mark.parametrize(
    "option", [{"format": "edges"}, {"nodes": ["x"]}, {"bipartite": True}, {"repeats": "sum"}]
)
def test_edge_list_option_is_rejected_for_generator_and_instance(option):
    for source in ("lemma1", load("lemma1")):
        with pytest.raises(InputError, match=f"{next(iter(option))} cannot be applied"):
            load(source, **option)


def test_instance_accepts_only_original_load_options():
    instance = load(np.ones((3, 3)), threshold=0.5)
    assert load(instance, threshold=0.5) is instance
    for option in ({"threshold": 0.6}, {"kind": "modularity"}, {"resolution": 1}, {"max_nodes": 2}):
        with pytest.raises(InputError, match=next(iter(option))):
            load(instance, **option)


def test_suite_expands_kind_and_resolution_lists(tmp_path):
    (tmp_path / "edges.txt").write_text("p q\nq r\n")
    (tmp_path / "nodes.txt").write_text("s\n")
    grid = 'kind = ["graph", "modularity"]\nresolution = [0.5, 0.75]\n'
    sources = ('generator = "planted"\n', 'files = "edges.txt"\nnodes = "nodes.txt"\n')
    tables = "".join(f"[[instances]]\n{source}{grid}" for source in sources)
    (tmp_path / "suite.toml").write_text(f'{tables}[[methods]]\nrounding = "pivot"\n')
    cells = read_suite(tmp_path / "suite.toml", None).cells
    assert len({cell.source.name for cell in cells}) == len({cell.key for cell in cells}) == 8
    for cell in cells:
        instance, parameters = load_source(cell.source, 100), cell.source.parameters
        assert (instance.measure == "modularity") == (parameters["kind"] == "modularity")
        assert f"resolution {parameters['resolution']:g}" in instance.reading
        assert instance.n == (30 if cell.source.generator else 4)


@pytest.mark.parametrize("clusters", [2, 3])
def test_rounding_of_k_sdp_has_at_most_k_clusters(clusters):
    result = relaxbench.solve(np.eye(5), relaxation="k-sdp", options={"clusters": clusters})
    assert result.labels.max() + 1 == clusters
