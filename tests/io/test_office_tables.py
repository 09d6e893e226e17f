"""Tables exported from spreadsheets, with numeric ids, sign words and numbers within names."""

import pytest

import relaxbench
from relaxbench import InputError

K_MEANS = {"kind": "k-means", "clusters": 2}


def write_csv(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def write_point_table(directory, heading):
    rows = [(101 + i, "ab"[i % 2], i % 3, i * i) for i in range(12)]
    return write_csv(directory / "customers.csv", f"{heading},Name,x,y", rows)


def test_id_column_names_points_when_names_repeat(tmp_path):
    instance = relaxbench.load(write_point_table(tmp_path, "Customer No"), **K_MEANS)
    assert instance.nodes[:2] == ("101", "102")
    assert "2 coordinates" in instance.reading and "column 'Name' left out" in instance.reading


def test_row_counter_is_not_a_coordinate(tmp_path):
    path = write_point_table(tmp_path, "Kunde")
    with pytest.raises(InputError, match="column 'Kunde' counts the rows"):
        relaxbench.load(path, **K_MEANS)
    instance = relaxbench.load(path, **K_MEANS, columns=["x", "y"])
    assert instance.nodes[:2] == ("101", "102")
    instance = relaxbench.load(path, **K_MEANS, exclude="Kunde")
    assert instance.nodes[:2] == ("0", "1")
    start = write_csv(
        tmp_path / "start.csv", "Kunde,segment", [(101 + i, i % 2) for i in range(12)]
    )
    with pytest.raises(InputError, match="no column lists the nodes, which are '0' to '11'"):
        relaxbench.cluster(instance, start=start)


def test_known_sign_words_are_parsed_and_unknown_ones_rejected(tmp_path):
    def write_relations(positive_word, negative_word):
        rows = [
            ("a", "b", positive_word),
            ("b", "c", negative_word),
            ("c", "d", positive_word),
            ("a", "d", negative_word),
        ]
        return write_csv(tmp_path / "council.csv", "source,target,Relation", rows)

    instance = relaxbench.load(write_relations("ally", "rival"))
    assert relaxbench.cluster(instance).labels.tolist() == [0, 0, 1, 1]
    assert "pairs that are not listed are neutral" in instance.reading
    with pytest.raises(
        InputError, match=r"if so, convert its values to plain numbers.*; if not, specify"
    ):
        relaxbench.load(write_relations("warm", "cold"))


def test_unknown_node_error_cites_its_row(tmp_path):
    graph_path = write_csv(
        tmp_path / "graph.csv", "source,target", [("001", "002"), ("002", "003")]
    )
    must_link_path = write_csv(tmp_path / "same.csv", "record_a,record_b", [(1, 2), ("002", "003")])
    with pytest.raises(InputError, match="line 2 names '1', which is not a node"):
        relaxbench.load(graph_path, must_link=must_link_path)


def test_sweep_reports_reading_notes(tmp_path):
    graph_path = write_csv(
        tmp_path / "team.csv", "source,target", [("a", "b"), ("b", "c"), ("a", "a")]
    )
    suite = {"instances": [{"files": str(graph_path)}], "methods": [{"rounding": "pivot"}]}
    rows = relaxbench.run(suite, out=tmp_path / "out")
    report = (tmp_path / "out" / "report.md").read_text("utf-8")
    assert "1 loop dropped" in rows.reading[0]
    assert "The reader has a note on 1 file" in report and "How the files were read" in report


@pytest.mark.parametrize("name", ["Studio {} Ltd", "Firm {} v1", "Suite {} 12", "Jan {} 2020"])
def test_comma_separator_is_inferred_for_names_with_numbers(tmp_path, name):
    records = [(f"R{i}", name.format(i)) for i in range(1, 5)]
    graph_path = write_csv(tmp_path / "graph.csv", "source,target", [("R1", "R2"), ("R2", "R3")])
    node_list_instance = relaxbench.load(
        graph_path, nodes=write_csv(tmp_path / "records.csv", "id,name", records)
    )
    assert node_list_instance.nodes == ("R1", "R2", "R3", "R4")
    edge_list_instance = relaxbench.load(
        write_csv(tmp_path / "pairs.csv", "source,target", records)
    )
    assert edge_list_instance.nodes == tuple(cell for row in records for cell in row)


def test_comma_separator_is_inferred_without_header(tmp_path):
    path = write_csv(tmp_path / "pairs.csv", "ann,Studio 54 Ltd", [("ann", "Pier 39 Inc")])
    assert relaxbench.load(path).nodes == ("ann", "Studio 54 Ltd", "Pier 39 Inc")


@pytest.mark.parametrize("row", ["{} 3 0,5", "{} 3 0,5 seen", "Doe,{} 3 0.5"])
def test_space_separator_is_inferred_if_cells_contain_commas(tmp_path, row):
    path = tmp_path / "pairs.txt"
    path.write_text(f"{row.format(1)}\n{row.format(2)}\n")
    instance = relaxbench.load(path, columns=[1, 2, 3])
    assert instance.n == 3 and (instance.affinity == 0.5).sum() == 4


def write_signed_edges(directory, headings, signs):
    positive_sign, negative_sign = signs
    rows = [
        ("a", "b", 3, 1907, positive_sign),
        ("b", "c", 2, 1902, positive_sign),
        ("a", "c", 5, 1909, negative_sign),
    ]
    return write_csv(directory / "treaties.csv", "source,target,{},year,{}".format(*headings), rows)


@pytest.mark.parametrize(
    ("headings", "signs"),
    [(("strength", "relation"), ("ally", "enemy")), (("Tie Intensity", "sign"), (1, -1))],
)
def test_magnitude_is_multiplied_by_sign(tmp_path, headings, signs):
    assert relaxbench.cluster(write_signed_edges(tmp_path, headings, signs)).score == 2


def test_suggested_columns_include_the_sign(tmp_path):
    path = write_signed_edges(tmp_path, ("pacts", "relation"), ("ally", "enemy"))
    with pytest.raises(InputError, match=r"its sign, as in .*source.*target.*pacts.*relation"):
        relaxbench.load(path)
    instance = relaxbench.load(path, columns=["source", "target", "pacts", "relation"])
    assert relaxbench.cluster(instance).score == 2


@pytest.mark.parametrize("signs", [(2, -2), ("yes", "no"), ("warm", "cold")])
def test_sign_column_is_validated(tmp_path, signs):
    with pytest.raises(
        InputError, match="column 'relation' is specified as the sign, but contains"
    ):
        relaxbench.load(
            write_signed_edges(tmp_path, ("pacts", "relation"), signs), columns=[1, 2, 3, 5]
        )


def test_check_error_lists_missing_k_means_options(tmp_path):
    points = [[0.0, 1.5], [0.5, 2.0], [9.0, 1.0], [8.5, 0.5]]
    certificate = relaxbench.cluster(relaxbench.load(points, **K_MEANS)).certificate
    with pytest.raises(InputError, match=r"not square.*k-means"):
        relaxbench.check(points, certificate)
    with pytest.raises(relaxbench.CertificateError, match=r"options kind and clusters"):
        relaxbench.check(relaxbench.load(points, kind="points"), certificate)
