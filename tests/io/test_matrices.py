import gzip
import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from relaxbench import InputError, load

AFFINITY = np.array(
    [[1, 0.9, 0.2, 0], [0.9, 1, 0.25, 0.1], [0.2, 0.25, 1, 0.75], [0, 0.1, 0.75, 1]]
)
NAMES = ("007", "NA", "Zoë", "a b")
FRAME = pd.DataFrame(AFFINITY, NAMES, NAMES)
MATRIX_CSV = FRAME.to_csv(lineterminator="\n")


def load_content(tmp_path, content, name="m.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return load(tmp_path / name, **options)


LABELED_MATRICES = {
    "clean": MATRIX_CSV,
    "byte-order mark": MATRIX_CSV.encode("utf-8-sig"),
    "UTF-16": MATRIX_CSV.encode("utf-16"),
    "UTF-16 without a mark": MATRIX_CSV.encode("utf-16-le"),
    "Windows-1252": MATRIX_CSV.encode("cp1252"),
    "CRLF": MATRIX_CSV.replace("\n", "\r\n"),
    "CR": MATRIX_CSV.replace("\n", "\r"),
    "semicolons and decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(decimal=","),
    "tabs": FRAME.to_csv(sep="\t"),
    "tabs and decimal commas": FRAME.to_csv(sep="\t", decimal=","),
    "a declared separator": "sep=;\n" + FRAME.to_csv(sep=";"),
    "blank lines": "\n" + MATRIX_CSV.replace("\n", "\n\n") + ",,,,\n",
    "a title": "Similarities of four things\n" + MATRIX_CSV,
    "a padded title": "Similarities,,,,\n,,,,\n" + MATRIX_CSV,
    "a title with a comma": "Similarities, spring 2020\n" + MATRIX_CSV,
    "a comment": "# made today\n" + MATRIX_CSV,
    "trailing separators": MATRIX_CSV.replace("\n", ",\n"),
    "spaces": MATRIX_CSV.replace(",", " , "),
    "all quoted": FRAME.to_csv(quoting=1),
    "a named corner": FRAME.to_csv(index_label="id"),
    "no corner, as R writes": FRAME.to_csv(sep=" ", index_label=False, quoting=2),
    "column names only": FRAME.to_csv(index=False),
    "row names only": FRAME.to_csv(header=False),
    "columns in another order": FRAME.iloc[:, [2, 0, 3, 1]].to_csv(),
    "lower triangle": FRAME.where(np.tri(4, dtype=bool)).to_csv(),
    "upper triangle": FRAME.where(np.tri(4, dtype=bool).T).to_csv(),
    "lower triangle, no diagonal": FRAME.where(np.tri(4, k=-1, dtype=bool)).to_csv(),
    "upper triangle, no diagonal": FRAME.where(~np.tri(4, dtype=bool)).to_csv(),
    "an empty diagonal": FRAME.mask(np.eye(4, dtype=bool)).to_csv(),
    "triangle of NA": FRAME.where(np.tri(4, dtype=bool)).to_csv(na_rep="NA"),
    "gzip": gzip.compress(MATRIX_CSV.encode()),
}


@pytest.mark.parametrize("variant", LABELED_MATRICES)
def test_labeled_matrix_variants_are_parsed(tmp_path, variant):
    instance = load_content(tmp_path, LABELED_MATRICES[variant], "M.CSV")
    assert instance.nodes == NAMES
    assert (instance.affinity == AFFINITY).all()


def format_rows(rows, separator=" "):
    return "".join(separator.join(f"{value:g}" for value in row) + "\n" for row in rows)


UNLABELED_MATRICES = {
    "commas": format_rows(AFFINITY, ","),
    "white space": format_rows(AFFINITY, "   "),
    "white space and decimal commas": format_rows(AFFINITY).replace(".", ","),
    "a title": "My little matrix\n" + format_rows(AFFINITY),
    "an empty first column": "," + format_rows(AFFINITY, ",").replace("\n", "\n,"),
    "ragged lower triangle": format_rows(row[: i + 1] for i, row in enumerate(AFFINITY)),
    "ragged upper triangle": format_rows(row[i:] for i, row in enumerate(AFFINITY)),
    "ragged, no diagonal": format_rows(row[:i] for i, row in enumerate(AFFINITY)),
    "pandas' numbers": pd.DataFrame(AFFINITY).to_csv(),
    "pandas' column numbers": pd.DataFrame(AFFINITY).to_csv(index=False),
    "pandas' row numbers": pd.DataFrame(AFFINITY).to_csv(header=False),
    "ids over the columns": "101,102,103,104\n" + format_rows(AFFINITY, ","),
    "ids before the rows": pd.DataFrame(AFFINITY, range(101, 105)).to_csv(header=False),
    "percentages": format_rows(100 * AFFINITY, "%,").replace("\n", "%\n"),
}


@pytest.mark.parametrize("variant", UNLABELED_MATRICES)
def test_unlabeled_matrix_variants_are_parsed(tmp_path, variant):
    assert load_content(tmp_path, UNLABELED_MATRICES[variant]).affinity == pytest.approx(
        AFFINITY, abs=1e-15
    )


WRITERS = {
    "m.npy": lambda path: np.save(path, AFFINITY),
    "m.npz": lambda path: np.savez_compressed(path, similarity=AFFINITY, ids=np.arange(4)),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(AFFINITY)),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, AFFINITY),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(AFFINITY)),
    "m.mat": lambda path: scipy.io.savemat(
        path, {"A": AFFINITY, "k": 2, "note": "x"}, do_compression=True
    ),
    "sparse.mat": lambda path: scipy.io.savemat(
        path, {"Problem": {"A": scipy.sparse.csc_array(AFFINITY)}}
    ),
    "m.parquet": FRAME.to_parquet,
    "m.xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats_are_loaded(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert (load(tmp_path / name).affinity == AFFINITY).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing\n", "no data"),
        ("1,0.5,0.2\n0.5,1,0.1\n", "not square: got 2 rows and 3 columns"),
        ("1,0,1,0\n0,1,0,1\n1,0,1,0\n", "not square"),
        ("1,0.5,0\n0.5,1\n0,0.2,1\n", "line 2 has 2 numbers, expected 3"),
        (
            "1,0.9,0\n0.1,1,0\n0,0,1\n",
            "not symmetric: row 1, column 2 is 0.9 but row 2, column 1 is 0.1",
        ),
        ("1,0.5,0\n0.5,1,nan\n0,nan,1\n", "row 2, column 3 is empty or NaN"),
        ("1,0.5,0\n0.5,nan,0\n0,0,1\n", "row 2, column 2 is empty or NaN"),
        ("1,inf,0\ninf,1,0\n0,0,1\n", "row 1, column 2 is infinite"),
        ("1,0.5,0\n0.5,1,abc\n0,0.5,1\n", "line 2, column 3 contains 'abc'"),
        ("1,abc\n0.5,1\n", "line 1, column 2 contains 'abc'"),
        ("abc,0.5,0\n0.5,1,0\n0,0,1\n", "line 1, column 1 contains 'abc'"),
        ("0,3.5,9\n3.5,0,4\n9,4,0\n", 'kind="distance"'),
        (",a,a\na,1,0\na,0,1\n", "two nodes are named 'a'"),
        (",b,a,x\na,1,0,0\nb,0,1,0\nc,0,0,1\n", "the row 'c' has no column"),
        ("1 2 1\n2 3 1\n1 3 -1\n", 'format="matrix" or format="edges"'),
        ("0,1\n1,0\n", "format="),
        ('0,"1,200",0\n"1,200",0,0\n0,0,0\n', "thousands or decimals"),
        ("a;b;1.200\nb;c;-300\nc;d;2.500\n", "thousands or decimals"),
        ("[[1, 0], [0, 1]]", "JSON"),
        ("101,1,1,0\n102,1,1,0\n103,0,0,1\n", "format="),
        ("nan,0.9,0.2,0\n0.9,1,0.3,0.1\n0.2,0.3,1,0.7\n0,0.1,0.7,1\n", "row 1, column 1 is empty"),
        (",0.9,0.2\n0.9,1,0.3\n0.2,0.3,1\n", "row 1, column 1 is empty"),
        ("nan,1,0\n1,1,0\n0,0,1\n", "row 1, column 1 is empty"),
        ("source,target,weight\nid,id,kg\na,b,-1\nb,c,1\n", "line 2, column 3 contains 'kg'"),
        ("Zoë,b\n".encode() + b"b,Zo\xeb\n", "not valid utf-8"),
        (b"MATLAB 7.3 MAT-file" + bytes(600), "-v7"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "neither text nor"),
    ],
)
def test_invalid_matrix_file_error_reports_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)) as error:
        load_content(tmp_path, content)
    assert "m.csv" in str(error.value)
    assert "\n" not in str(error.value)


def test_format_resolves_ambiguity(tmp_path):
    assert load_content(tmp_path, "1 2 1\n2 3 1\n1 3 -1\n", format="edges").measure == "frustration"
    assert load_content(tmp_path, "0,1\n1,0\n", format="matrix").affinity.min() == 1
    assert load_content(tmp_path, "1,0\n0,1\n").affinity.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("invalid_cell", ["nan", "abc", "NA"])
@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("sizes", ["1+1", "1+2", "2+2", "3+2"])
def test_invalid_cell_is_rejected_at_any_index(tmp_path, sizes, fractional, invalid_cell):
    affinity = load(f"planted:sizes={sizes},noise=0.1,fractional={fractional}").affinity
    assert load_content(tmp_path, format_rows(affinity, ",")).affinity == pytest.approx(
        affinity, abs=1e-6
    )
    for index in np.ndindex(affinity.shape):
        invalid_matrix = affinity.copy()
        invalid_matrix[index] = np.inf
        with pytest.raises(InputError):
            load_content(tmp_path, format_rows(invalid_matrix, ",").replace("inf", invalid_cell))


def test_reading_line_lists_changes():
    assert "diagonal set to 1" in load(AFFINITY - np.eye(4)).reading
    perturbed_matrix = AFFINITY + 1e-9 * np.tri(4, k=-1)
    assert "asymmetry" in load(perturbed_matrix).reading
    assert load(np.triu(AFFINITY), symmetrize=True).affinity == pytest.approx(AFFINITY)
    assert load([[1, 0.8], [0.4, 1]], symmetrize=True).affinity[0, 1] == pytest.approx(0.6)
    assert load(np.where(AFFINITY == 0, -1e-17, AFFINITY)).measure == "disagreement"


def test_kind_selects_value_conversion():
    distances = np.array([[0, 2, 8], [2, 0, 6], [8, 6, 0]])
    upper_indices = np.triu_indices(3, 1)
    assert load(distances, kind="distance").affinity[upper_indices].tolist() == [0.75, 0, 0.25]
    assert load(distances, kind="similarity").affinity[upper_indices].tolist() == [0.25, 1, 0.75]
    assert load(distances, kind="distance", threshold=6).affinity[upper_indices].tolist() == [
        1,
        0,
        1,
    ]
    assert load(distances, kind="similarity", threshold=6).affinity[upper_indices].tolist() == [
        0,
        1,
        1,
    ]
    assert load(distances - 5).affinity[upper_indices].tolist() == [1 / 8, 7 / 8, 5 / 8]


@pytest.mark.parametrize("header", ["name,x,y\n", "name,2019,2020\n", ""])
def test_points_are_converted_to_affinities(tmp_path, header):
    instance = load_content(tmp_path, header + "p,0,0\nq,3,4\nr,6,8\n", kind="points", threshold=5)
    assert instance.nodes == ("p", "q", "r")
    assert instance.affinity[0].tolist() == pytest.approx([1, 1 / 2, 1 / 16])


def test_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "m.npy", AFFINITY.astype(object))
    with pytest.raises(InputError, match="never loaded"):
        load(tmp_path / "m.npy")
