"""An ambiguous input raises an error, and each option that the error suggests is valid."""

import ast
import re
import shlex
from pathlib import Path

import click
import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

from relaxbench import InputError, load
from relaxbench.checker.fingerprint import compute_fingerprint
from relaxbench.cli.arguments import add_input_options
from relaxbench.option_syntax import OptionSyntax, use_syntax

K_MEANS = {"kind": "k-means", "clusters": 2}
POINTS = [[0.5, 3.25], [7.5, 1.75], [1.25, 2.5], [8.75, 0.5], [0.25, 4.5], [6.5, 2.25]]
CODES = [731904, 120457, 988213, 405562, 213399, 650871]
INTEGERS = [[14, 31, 22], [52, 18, 77], [15, 29, 25], [49, 20, 71], [17, 33, 21]]
DISTANCES = squareform(pdist(np.random.default_rng(0).random((9, 2)))).round(3) / 2


def format_rows(header, rows):
    return "".join(f"{','.join(map(str, row))}\n" for row in [[header]] * bool(header) + list(rows))


def format_points(header, extra_column, index=0):
    rows = zip(POINTS, extra_column, strict=True)
    return format_rows(header, [[*row[:index], cell, *row[index:]] for row, cell in rows])


# Each case has a file, its options, the cause in the error, and a part of the reading line that
# each suggestion yields, in order.
ID_OR_COORDINATE = ["with 2 coordinates", "with 3 coordinates"]
CASES = {
    "random ids": (format_points("ref_value,a,b", CODES), K_MEANS, "an id", ID_OR_COORDINATE),
    "ids without a header": (format_points("", CODES), K_MEANS, "column 1", ID_OR_COORDINATE),
    "repeated codes": (format_points("zip,a,b", CODES[:3] * 2), K_MEANS, "zip", ID_OR_COORDINATE),
    "counter with a gap": (
        format_points("a,Kunde,b", [1, 2, 3, 5, 6, 7], 1), K_MEANS, "Kunde", ID_OR_COORDINATE,
    ),
    "ids for a kernel": (format_points("", CODES), {"kind": "points"}, "an id", ID_OR_COORDINATE),
    "ids under a numeric heading": (
        format_points("a,1,b", CODES, 1), {**K_MEANS, "header": True}, "an id", ID_OR_COORDINATE,
    ),
    "second exclusion": (
        format_points("zip,a,b", CODES[:3] * 2).replace("\n", ",9\n").replace("b,9", "b,c"),
        {**K_MEANS, "exclude": "c"}, "zip", ID_OR_COORDINATE,
    ),
    "class codes": (format_points("", [0, 1] * 3, 2), K_MEANS, "labels", ID_OR_COORDINATE),
    "fractional target": (
        format_points("a,b,target", [0.5, 1.5] * 3, 2), K_MEANS, "labels", ID_OR_COORDINATE,
    ),
    "prices": (format_points("a,b,fee", ["$3", "$4"] * 3, 2), K_MEANS, "$3", ["2 coordinates"]),
    "years": (
        format_points("town,1990,2000", "uvwxyz"), K_MEANS, "header", ["7 points", "6 points"],
    ),
    "column numbers": (format_rows("0,1,2", INTEGERS), K_MEANS, "header", ["6 points", "5 points"]),
    "count line": (format_rows("5,3", [r[:2] for r in INTEGERS]).replace("5,3", "5,2", 1), K_MEANS,
                   "count", ["6 points", "5 points"]),
    "decimal commas": (
        "Masse\n3,5\n4,25\n12,5\n", K_MEANS, "decimal", ["1 coordinate", "2 coordinates"],
    ),
    "unknown headings": ("Pupil,Buddy\nAl,Bea\nBea,Cyd\n", {}, "header", ["5 nodes", "3 nodes"]),
    "points without a kind": (
        "x,y\n1,2\n2,3\n8,9\n9,1\n", {}, "coordinates", ["edge list", "k-means", "Gaussian"],
    ),
    "distances": (format_rows("", DISTANCES), {}, "distances", ["1 - distance", "affinities"]),
    "distances with a threshold": (
        format_rows("", 9 * DISTANCES), {"threshold": 1}, "distances", ["up to", "at least"],
    ),
    "distance matrix for a cut": (
        format_rows("", DISTANCES), {"kind": "ratio-cut", "clusters": 2}, "distances", ["9 nodes"],
    ),
    **{
        f"distance column for {kind}": (
            "from,to,distance\np,q,2\nq,r,7\nr,s,2\n", {"kind": kind, **options},
            "more similar pairs", ["columns 'from', 'to';", "'to', 'distance'"],
        )
        for kind, options in [
            ("modularity", {}), ("ratio-cut", {"clusters": 2}), ("normalized-cut", {"clusters": 2}),
        ]
    },
    "two spellings": ("Al,Bea\nBea,al\n", {}, "variants of one node name", ["3 nodes"]),
    "large resolution": ("p q\nq r\n", {"resolution": 1}, "no weight is positive", ["modularity"]),
    "counts": (
        "p q 3\nq r 5\n", {}, "outside",
        ["1 - distance", "= similarity", "modularity", "signed", "nonzero pairs"],
    ),
    "computed attribute": (
        "p q {'betweenness': 0.5}\nq r {'betweenness': 0.25}\n", {"kind": "modularity"},
        "betweenness", ["an unweighted", "a weighted"],
    ),
    "points format": ("1 1:2 2:3\n0 2:5\n", {}, "LIBSVM", ["k-means", "Gaussian"]),
}  # fmt: skip


@click.command()
@add_input_options
def load_command(read):
    return read()


def load_from_command_line(*arguments):
    with use_syntax(OptionSyntax.COMMAND_LINE):
        return load_command.main(list(arguments), standalone_mode=False)


def find_python_suggestions(message):
    keyword = r'\w+=(?:\[[^]]*\]|"[^"]*"|\w+)'
    sources = re.findall(rf"{keyword}(?:, {keyword})*", message)
    calls = (ast.parse(f"f({source})", mode="eval").body for source in sources)
    return [{item.arg: ast.literal_eval(item.value) for item in call.keywords} for call in calls]


def find_command_line_suggestions(message):
    flag = r"--(?:no-)?(?:header|directed)|--(?!threshold|resolution)[\w-]+ (?:'[^']*'|[\w,-]*\w)"
    return list(map(shlex.split, re.findall(rf"(?:{flag})(?: (?:{flag}))*", message)))


@pytest.mark.parametrize("name", CASES)
def test_suggested_keywords_and_flags_load_equal_instances(tmp_path, name):
    content, options, cause, expected_readings = CASES[name]
    Path(path := str(tmp_path / "input.csv")).write_text(content)
    flags = [f"--{key}" + f"={value}" * (value is not True) for key, value in options.items()]
    with pytest.raises(InputError) as python_error:
        load(path, **options)
    with pytest.raises(InputError) as command_error:
        load_from_command_line(path, *flags)
    python_message, command_message = (
        str(error.value).removeprefix(path) for error in (python_error, command_error)
    )
    assert cause in python_message
    for keywords, suggested_flags, expected in zip(
        find_python_suggestions(python_message),
        find_command_line_suggestions(command_message),
        expected_readings,
        strict=True,
    ):
        instance = load(path, **options | keywords)
        assert expected in instance.reading
        command_instance = load_from_command_line(path, *flags, *suggested_flags)
        assert compute_fingerprint(command_instance, 3) == compute_fingerprint(instance, 3)


def test_similarities_with_zero_diagonal_are_accepted():
    similarities = np.exp(-DISTANCES) - np.eye(9)
    adjacency = nx.to_numpy_array(nx.karate_club_graph()) / 7
    for matrix in (similarities, adjacency, adjacency > 0):
        assert load(matrix).n == load(matrix, kind="normalized-cut", clusters=2).n == len(matrix)


def test_jaccard_distance_array_requires_kind():
    membership_matrix = (
        np.random.default_rng(1).random((30, 12))
        < np.repeat(np.eye(3), 4, 1).repeat(10, 0) * 0.8 + 0.1
    )
    with pytest.raises(InputError, match='kind="distance"'):
        load(squareform(pdist(membership_matrix, "jaccard")), format="matrix")


@pytest.mark.parametrize("content", ["R1,R2\nR3,R4\n", "a b\nc d\n", "ann bob yes\ncy dee yes\n"])
def test_first_row_matching_later_rows_is_parsed_as_edge(tmp_path, content):
    (tmp_path / "edges.txt").write_text(content)
    assert load(tmp_path / "edges.txt").n == 4
