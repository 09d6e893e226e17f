"""Tables of points: their options, their formats, and their non-coordinate columns."""

import inspect
import tracemalloc
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.preprocessing import StandardScaler

import relaxbench
from relaxbench import InputError, load
from relaxbench.checker.fingerprint import compute_fingerprint
from relaxbench.io.labels import load_labels, load_start_labels
from relaxbench.io.options import LoadOptions
from relaxbench.runner.job import load_source
from relaxbench.runner.suite import read_suite
from tests.io.test_questions import CODES, K_MEANS, POINTS, format_points, format_rows

FRAME = pd.DataFrame(POINTS, columns=["a", "b"])
SPACED = format_rows("", POINTS).replace(",", " ")
NAMED = format_points("", ["to", "#", "be", "%", '"', "or"]).replace(",", " ")
TSPLIB = "NAME : t\nDIMENSION : 6\nNODE_COORD_SECTION\n" + format_points("", range(1, 7))
ARFF = "@relation r\n@attribute a real\n@attribute b numeric\n@attribute c {1,2}\n@data\n"
FILES = {
    "id heading with a symbol": format_points("ID#,a,b", CODES),
    "header in a comment": "# id a b\n" + format_points("", CODES).replace(",", " "),
    "fractions under an id heading": format_rows("no,index", POINTS),
    "labels as words": format_points("a,b,species", "pq" * 3, 2),
    "other text": format_points("a,town,b", "pq" * 3, 1),
    "names last": format_points("", "uvwxyz", 2),
    "count line": "6 2\n" + SPACED,
    "word2vec": "6 2\n" + NAMED,
    "GloVe": NAMED,
    "repeated tabs": SPACED.replace(" ", "\t").replace("\t1.75", "\t\t1.75"),
    "printed vectors": FRAME.apply(list, axis=1).to_csv(),
    "ARFF": ARFF + format_points("", [1, 2] * 3, 2),
    "TSPLIB": TSPLIB.replace(",", " ") + "EOF\n",
    "LIBSVM": "".join(f"+1 1:{a} 2:{b}\n" for a, b in POINTS),
}


@pytest.fixture
def load_text(tmp_path):
    def load_content(content, encode_as="utf-8", **options):
        (tmp_path / "points.txt").write_text(content, encode_as)
        return load(tmp_path / "points.txt", **K_MEANS | options)

    return load_content


@pytest.mark.parametrize("name", FILES)
def test_coordinates_are_parsed_for_k_means_and_kernel(load_text, name):
    assert load_text(FILES[name]).objective.points.tolist() == POINTS
    kernel = load_text(FILES[name], kind="points", clusters=None)
    assert (kernel.affinity == load(POINTS, kind="points").affinity).all()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("?,2.5\n" + format_rows("", POINTS), "line 1, column 1 has no value"),
        (format_rows("a,b\ncm,kg", POINTS), "line 2, 'cm kg', contains no numeric cell"),
        (format_points("", "uvwxyz") + "Mean,4.1,2.5", "is the mean"),
        (format_points("", "uvwxyz") + "Mittel,4.125,2.458", "is the mean"),
        (format_rows("", POINTS) + "24.75,14.75", "is the sum"),
        ("t\n9007199254740993\n9007199254740994\n5\n", r"above 2\*\*53"),
        ('a,b\n"1,200",3\n"4,500",6\n', "thousands or decimals"),
        ('name,a\n"open,1\nshut,2\n', "line 2 opens a quote"),
        ("a,b\n1.5,2\n3,4,5\n6,7\n", "line 3 has 3 columns"),
        (TSPLIB.replace(": 6", ": 7"), "DIMENSION is 7"),
    ],
)
def test_invalid_row_is_reported(load_text, content, cause):
    with pytest.raises(InputError, match=cause):
        load_text(content)


@pytest.mark.parametrize("container_type", [np.array, pd.Series, list])
def test_large_integers_in_memory_are_exact_or_rejected(container_type):
    assert (
        load(container_type([2**60, 2**61, 0]), **K_MEANS).objective.points[:, 0].tolist()[0]
        == 2**60
    )
    with pytest.raises(InputError, match=r"above 2\*\*53"):
        load(container_type([2**60, 2**60 + 1, 0]), **K_MEANS)


@pytest.mark.parametrize("row", ['"1,200.5",2', "1.200,5;2", "1\xa0200,5;2", '"1,200",2.5'])
def test_thousands_mark_is_inferred_from_other_numbers(load_text, row):
    other_row = "3;4" if ";" in row else "3,4"
    assert int(load_text(f"{row}\n{other_row}\n").objective.points[0, 0]) == 1200


def test_columns_are_selected_by_range_exclusion_and_id(load_text):
    content = format_points("code,a,b", CODES)
    for options in ({"columns": "2-3"}, {"columns": ["2-"]}, {"id_column": 1}):
        instance = load_text(content, **options)
        assert (instance.objective.points.tolist(), instance.nodes) == (
            POINTS,
            tuple(map(str, CODES)),
        )
        assert "from columns 'a', 'b'" in instance.reading
    assert load_text(content, exclude="code").nodes == tuple("012345")
    array = np.c_[POINTS, CODES]
    assert load(array, exclude=3, **K_MEANS).objective.points.tolist() == POINTS
    with pytest.raises(InputError, match="line 5 has a missing or repeated id"):
        load_text(format_points("code,a,b", CODES[:3] * 2), id_column="code")


def test_frame_ids_retain_their_type():
    assert load(FRAME.assign(id=CODES), **K_MEANS).nodes == tuple(CODES)


def test_vectors_are_read_from_a_column_and_from_archives(tmp_path):
    frame = pd.DataFrame({"id": list("uvwxyz"), "embedding": list(np.array(POINTS))})
    frame.to_parquet(tmp_path / "p.parquet")
    np.savez(tmp_path / "p.npz", centers=np.eye(2), X=POINTS)
    for source in (frame, frame.embedding, tmp_path / "p.parquet"):
        assert load(source, **K_MEANS).objective.points.tolist() == POINTS
    with pytest.raises(InputError, match='table="X"'):
        load(tmp_path / "p.npz", **K_MEANS)


def test_standardize_equals_standard_scaler():
    points, weights = np.c_[POINTS, np.ones(6)], [1, 2, 0, 4, 1, 1]
    scaler = StandardScaler().fit(points, sample_weight=weights)
    instance = load(points, standardize=True, sample_weight=weights, **K_MEANS)
    assert instance.objective.points == pytest.approx(np.delete(scaler.transform(points), 2, 0))


def test_weighted_instance_matches_estimator_instance(load_text):
    weights = [2, 0, 1, 3.5, 1, 1]
    model = relaxbench.CertifiedKMeans(2, random_state=0).fit(POINTS, sample_weight=weights)
    file_instance = load_text(format_points("w,a,b", weights), sample_weight="w")
    for instance in (load(POINTS, sample_weight=weights, **K_MEANS), file_instance):
        assert relaxbench.check(instance, model.result_.certificate).proved_optimal
    assert file_instance.nodes == tuple("02345")
    for invalid_weights in ([1] * 5, [-1] + [1] * 5, [0] * 6, [np.nan] * 6):
        with pytest.raises(InputError, match="sample_weight"):
            load(POINTS, sample_weight=invalid_weights, **K_MEANS)


def test_weighted_kernel_cost_equals_cost_of_repeated_points():
    weights, options = [2, 1, 3, 1, 1, 2], {"kind": "points", "threshold": 3}
    weighted_instance = load(POINTS, sample_weight=weights, **options)
    repeated_instance = load(np.repeat(POINTS, weights, axis=0), **options)
    for labels in np.random.default_rng(0).integers(3, size=(5, 6)):
        expected = repeated_instance.objective.compute_cost(labels.repeat(weights))
        assert float(weighted_instance.objective.compute_cost(labels)) == pytest.approx(
            float(expected)
        )


@pytest.mark.parametrize("kind", [K_MEANS, {"kind": "points"}])
def test_limit_is_checked_before_sparse_points_become_dense(kind):
    tracemalloc.start()
    with pytest.raises(InputError, match="coordinates exceed the limit"):
        load(scipy.sparse.eye_array(200, 2**20, format="csr"), **kind)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 10**8


@pytest.mark.parametrize(
    ("name", "encoding", "option"),
    [
        ("Пётр", "cp1251", None),
        ("Zoë", "cp1252", None),
        ("°C µm €", "utf-8", None),
        ("東京", "shift-jis", "shift-jis"),
    ],
)
def test_node_names_are_decoded_without_loss(load_text, name, encoding, option):
    assert load_text(f"{name},1.5\nb,2.5\n", encoding, encoding=option).nodes == (name, "b")


@pytest.mark.parametrize("option", [{"standardize": True}, {"exclude": 1}, {"header": True}])
def test_inapplicable_option_is_rejected(option):
    with pytest.raises(InputError, match=f"{next(iter(option))} cannot be applied"):
        load(np.eye(3), **option)


def test_load_and_suites_accept_declared_options(tmp_path):
    parameters = inspect.signature(load).parameters
    defaults = {
        name: parameter.default for name, parameter in parameters.items() if name != "source"
    }
    assert defaults == {field.name: field.default for field in fields(LoadOptions)}
    (tmp_path / "p.csv").write_text(format_points("code,a,b", CODES))
    keys = 'kind = "k-means"\nclusters = 2\nexclude = ["code"]\nstandardize = true\nheader = true'
    suite = f'[[instances]]\nfiles = "p.csv"\n{keys}\n[[methods]]\nrounding = "k-means"\n'
    (tmp_path / "suite.toml").write_text(suite)
    (cell,) = read_suite(tmp_path / "suite.toml", None).cells
    expected = load(POINTS, standardize=True, **K_MEANS)
    assert compute_fingerprint(load_source(cell.source, 100), 3) == compute_fingerprint(expected, 3)


def test_noise_label_is_unassigned(tmp_path):
    instance, labels = load(POINTS, **K_MEANS), [0, 1, -1, -1, 0, 1]
    FRAME.assign(cluster=labels).to_csv(tmp_path / "start.csv", index=False)
    FRAME.assign(cluster=labels).to_excel(tmp_path / "start.xlsx")
    for source in (labels, np.array(labels), tmp_path / "start.csv", tmp_path / "start.xlsx"):
        assert load_labels(source, instance.nodes).tolist() == [0, 1, 2, 3, 0, 1]
        assert load_start_labels(source, instance).tolist() == [0, 1] * 3
    assert load_labels([-1, 1] * 3, instance.nodes).tolist() == [0, 1] * 3
    with pytest.raises(InputError, match="'2' has the label -1"):
        load_start_labels(labels, load(np.eye(6), max_clusters=2))
