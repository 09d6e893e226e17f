"""A table that pandas writes, with any separator and quoting, is read back as the same instance."""

import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from relaxbench import load
from relaxbench.checker.fingerprint import compute_fingerprint

STEMS = ["ann", "Zoë", "b c", "d,e", "f;g", 'say "h"', "two\nlines", "i\tj", "k|l", "O'Neil", "東"]


def create_frame(layout, stems, rng):
    """Return a random frame in `layout`, its load options, the expected instance and its names."""
    n = int(rng.integers(6, 14))
    names = [f"{stem}{index}" for index, stem in enumerate(rng.choice(stems, n))]
    values = rng.normal(size=(n, n)) * 10.0 ** rng.integers(-3, 4)
    if layout == "points":
        options = {"kind": "k-means", "clusters": 2}
        frame = pd.DataFrame(values[:, :3], pd.Index(names, name="id"), ["a", "b", "c"])
        return frame, options, load(values[:, :3], **options), names
    values = values + values.T
    expected = load(values)
    if layout == "matrix":
        return pd.DataFrame(values, names, names), {}, expected, names
    rows = [(names[u], names[v], values[u, v]) for u in range(n) for v in range(u + 1, n)]
    return pd.DataFrame(rows, columns=["source", "target", "weight"]), {}, expected, names


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
@pytest.mark.parametrize("separator", ",;\t| ")
@pytest.mark.parametrize("layout", ["points", "matrix", "edges"])
@settings(max_examples=6, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_written_table_is_read_back(tmp_path_factory, layout, separator, quoting, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "table.csv"
    # Between spaces, an unquoted tab is a separator too.
    is_tab_ambiguous = separator == " " and quoting == csv.QUOTE_MINIMAL
    stems = [stem for stem in STEMS if not (is_tab_ambiguous and "\t" in stem)]
    frame, options, expected, names = create_frame(layout, stems, rng)
    frame.to_csv(
        path,
        sep=separator,
        quoting=quoting,
        index=layout != "edges" or rng.random() < 0.5,
        decimal=rng.choice([".", ","]) if separator == ";" else ".",
        encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"]),
    )
    for source in (path, frame):
        instance = load(source, **options)
        assert instance.nodes == tuple(names)
        assert compute_fingerprint(instance, 3) == compute_fingerprint(expected, 3)


def test_integer_ids_retain_type_and_fingerprint(tmp_path):
    frame = pd.DataFrame({"source": [30, 10, 20], "target": [10, 20, 30], "weight": [1, -2, 3]})
    frame.to_csv(tmp_path / "edges.csv", index=False)
    file_instance = load(tmp_path / "edges.csv")
    assert load(frame).nodes == load(frame.to_numpy(), format="edges").nodes == (10, 20, 30)
    assert load(frame, nodes=[40]).nodes == (10, 20, 30, 40)
    assert file_instance.nodes == load(frame.astype(str)).nodes == ("10", "20", "30")
    assert compute_fingerprint(load(frame), 3) == compute_fingerprint(file_instance, 3)
    assert file_instance.input_paths == ((tmp_path / "edges.csv").resolve(),)


@pytest.mark.parametrize(
    ("content", "expected_nodes"),
    [
        ("from,to,w\np,q,1\n% salt,q,-2\n# of legs,p,3\n", ("p", "q", "% salt", "# of legs")),
        ("from,to,w\np,q,1\n# p,r,-2\n# a remark, with, commas\nq,r,-1\n", ("p", "q", "r")),
        ("```csv\nGroup,,More\nfrom,to,w\n\xe9,p,1\nq,e\u0301,-1\n```\n", ("e\u0301", "p", "q")),
        ("q,p,name\n0.5,1,p\n1,0.5,q\n", ("p", "q")),
        ("from,to\n1.1,1.10\n1.10,2.5\n", ("1.1", "1.10", "2.5")),
        ("*Vertices 2\n# names\n1 p\n2 q\n*Edges\n# ties\n1 2\n", ("p", "q")),
    ],
)
def test_comments_and_names_are_distinguished(tmp_path, content, expected_nodes):
    (tmp_path / "edges.txt").write_text(content, "utf-8")
    assert load(tmp_path / "edges.txt").nodes == expected_nodes


@pytest.mark.parametrize(("repeats", "expected"), [(None, 0.375), ("sum", 0.75)])
def test_matrix_market_repeats_are_averaged(tmp_path, repeats, expected):
    entries = "1 2 0.5\n1 2 0.25\n2 1 0.5\n2 1 0.25\n"
    (tmp_path / "m").write_text(f"%%MatrixMarket matrix coordinate real general\n2 2 4\n{entries}")
    assert load(tmp_path / "m", repeats=repeats).affinity[0, 1] == expected
