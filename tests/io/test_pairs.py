"""Constraint pairs are all loaded, and are mapped to the correct nodes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import relaxbench
from relaxbench import InputError, load

nx = pytest.importorskip("networkx")

TAGS = nx.path_graph(["#tea", "#jam", "sue", "tom"])


def load_cannot_link(tmp_path, content, graph=TAGS):
    (tmp_path / "pairs.txt").write_text(content)
    return load(graph, cannot_link=tmp_path / "pairs.txt").constraints.apart.tolist()


@pytest.mark.parametrize(
    "content",
    [
        "#tea #jam\nsue tom\n",
        "# keep these apart\n#tea\t#jam\n\nsue\ttom\n",
        ",left,right\n0,#tea,#jam\n1,sue,tom\n",
        '[["#tea", "#jam"], ["sue", "tom"]]',
        "right,left\n#tea,#jam\nsue,tom\n",
        "0,1\n#tea,#jam\nsue,tom\n",
        "id_l,id_r,date\n#tea,#jam,2020-01-01\nsue,tom,2020-01-02\n",
    ],
)
def test_row_with_node_names_is_not_parsed_as_comment(tmp_path, content):
    assert load_cannot_link(tmp_path, content) == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Sue Tom\n#tea sue\n", "line 1 names 'Sue'"),
        ("sue tom\n#tee sue\n", "line 2 names '#tee'"),
        (",tom\nsue,#tea\n", "line 1 names ''"),
        ("sue tom #tea\n", "line 1 is not a pair"),
        ("sue tom\n#tea\n", "line 2 is not a pair"),
        ("left,right,match\nsue,tom,1\nsue,#tea,0\n", "column 'match' could select the pairs"),
    ],
)
def test_ambiguous_row_is_rejected(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        load_cannot_link(tmp_path, content)


def test_integer_and_string_ids_are_distinct_nodes(tmp_path):
    graph = nx.path_graph([1, "1", 2])
    assert load(graph, must_link=[(1, 2), ("1", 2)]).constraints.together.tolist() == [
        [0, 2],
        [1, 2],
    ]
    with pytest.raises(InputError, match="'1' matches two nodes"):
        load_cannot_link(tmp_path, "1 2\n", graph)


def test_dict_with_values_is_rejected():
    with pytest.raises(InputError, match="could select a subset of the pairs"):
        load(TAGS, must_link={("sue", "tom"): True, ("sue", "#tea"): False})


def test_new_constraints_are_merged_with_existing_constraints():
    instance = load(np.ones((4, 4)), cannot_link=[(0, 1)])
    extra_constraints = {"must_link": [(1, 2)], "cannot_link": [(1, 3)]}
    assert relaxbench.cluster(instance, **extra_constraints).labels.tolist() == [0, 1, 1, 0]
    assert relaxbench.CorrelationClustering(**extra_constraints).fit_predict(instance).tolist() == [
        0,
        1,
        1,
        0,
    ]
    with pytest.raises(InputError, match="cannot link, but must link"):
        load(instance, must_link=[(0, 1)])


@given(
    st.lists(st.permutations(range(5)).map(lambda order: order[:2]), min_size=1, max_size=4),
    st.sampled_from([[4, 2, 0, 1, 3], ["#a", "b c", "%d", "=e", "f,g"]]),
)
def test_constraints_are_independent_of_format_and_order(tmp_path_factory, pairs, nodes):
    graph, directory = nx.complete_graph(nodes), tmp_path_factory.getbasetemp()
    named_pairs = [(nodes[u], nodes[v]) for u, v in pairs]
    frame = pd.DataFrame(named_pairs, columns=["left", "right"])
    frame.to_csv(directory / "indexed.csv")
    frame[::-1].to_csv(directory / "bare.tsv", sep="\t", index=False, header=False)
    sources = [
        named_pairs,
        map(set, named_pairs),
        np.array(named_pairs),
        frame,
        frame.reset_index(),
    ]
    sources += [directory / "indexed.csv", directory / "bare.tsv", nx.Graph(named_pairs).edges]
    if nodes[0] == 4:
        np.savetxt(directory / "floats.txt", named_pairs)
        sources += [directory / "floats.txt", np.array(named_pairs, float)]
    expected = relaxbench.cluster(np.ones((5, 5)), cannot_link=pairs)
    for source in sources:
        instance = load(graph, cannot_link=source)
        assert set(map(frozenset, instance.constraints.apart)) == set(map(frozenset, pairs)), source
        assert relaxbench.check(instance, expected.certificate).disagreement == expected.score
