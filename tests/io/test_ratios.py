"""Loading of points for k-means, and of graphs for ratio cut and normalized cut."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import relaxbench

POINTS = [[0.5, 1.0], [1.5, 2.0], [8.25, -1.0], [9.0, 3.5]]
K_MEANS = {"kind": "k-means", "clusters": 2}
NAMED = "id,x,y\n7,0.5,1\n3,1.5,2\n9,8.25,-1\n4,9,3.5\n"


@pytest.mark.parametrize(
    ("text", "columns", "expected_note"),
    [
        ("0.5 1\n1.5 2\n8.25 -1\n9 3.5", None, "4 points with 2 coordinates"),
        ("\ufeffx;y\r\n0,5;1\r\n1,5;2\r\n8,25;-1\r\n9;3,5\r\n", None, ""),
        (NAMED, None, "'id' taken as names"),
        (",0,1\n0,0.5,1\n1,1.5,2\n2,8.25,-1\n3,9,3.5", None, "columns '0', '1'"),
        ('"x" "y"\n"1" 0.5 1\n"2" 1.5 2\n"3" 8.25 -1\n"4" 9 3.5', None, "column 1 taken as names"),
        ("a,0.5,1\nb,1.5,2\nc,8.25,-1\nd,9,3.5", None, "column 1 taken as names"),
        ("x,y,Class\n0.5,1,0\n1.5,2,0\n8.25,-1,1\n9,3.5,1", None, "'Class' left out, as labels"),
        ("x,customerId,y\n0.5,5,1\n1.5,6,2\n8.25,7,-1\n9,8,3.5", None, "taken as names"),
        ("0.5,1,red\n1.5,2,red\n8.25,-1,blue\n9,3.5,blue", "1,2", ""),
        ("y,kind,x\n1,a,0.5\n2,a,1.5\n-1,,8.25\n3.5,b,9", "x,y", ""),
    ],
)
def test_only_coordinate_columns_are_read(tmp_path, text, columns, expected_note):
    (tmp_path / "points.csv").write_bytes(text.encode())
    instance = relaxbench.load(tmp_path / "points.csv", columns=columns, **K_MEANS)
    assert instance.objective.points.tolist() == POINTS
    assert expected_note in instance.reading


def test_frame_and_array_yield_equal_points():
    frame = pd.DataFrame(POINTS, list("abcd"), ["x", "y"]).assign(label=[0, 0, 1, 1])
    instance = relaxbench.load(frame, **K_MEANS)
    assert (instance.objective.points.tolist(), instance.nodes) == (POINTS, tuple("abcd"))
    assert (
        relaxbench.load(frame.to_numpy(), columns=[1, 2], **K_MEANS).objective.points.tolist()
        == POINTS
    )
    with pytest.raises(relaxbench.InputError, match="row 'c', column 'y' has no value"):
        relaxbench.load(frame.replace(-1.0, np.nan), **K_MEANS)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("1,1\n1,1\n2,2", "k-means --clusters 3", "only 2 distinct points"),
        ("x,y\n1,2\n3,\n5,6", "k-means --clusters 2", "line 3, column 'y' has no value"),
        ("x,y\n1,2\nNA,4\n5,6", "k-means --clusters 2", "line 3, column 'x' has no value"),
        ("x,y\n1,2\n3,four\n5,6\n7,8", "k-means --clusters 2", "line 3, column 2 contains 'four'"),
        ("1,2\n3,inf\n5,6", "k-means --clusters 2", "row 2, column 2 is inf, which exceeds"),
        (
            "x,y,c\n1,2,a\n3,4,a\n5,6,b",
            "k-means --clusters 2 --columns 1-3",
            "contains 'a': not a number",
        ),
        ("".join(f"{i},{i * i}.5\n" for i in range(12)), "k-means --clusters 2", "could be an id"),
        ("n,x\na,1\nb,2.5\nc,4\nTotal,7.5", "k-means --clusters 2", "is the sum of the other rows"),
        ("1,2\n3,4", "k-means", "requires --clusters"),
        ("1,2\n3,4", "k-means --clusters 0", "at least 1"),
        ("1,2\n3,4", "k-means --clusters 2 --threshold 1", "--threshold cannot be applied"),
        ("1,2\n3,4", "k-means --clusters 2 --columns z", "no column 'z'"),
        ("a b\nb c", "graph --clusters 2", "--clusters requires --kind to be one of"),
        ("a b 1\nb c -1\nc d 1", "ratio-cut --clusters 2", "'b' and 'c' has the weight -1"),
        ("a b 1\nb c 1\nc d 0", "normalized-cut --clusters 2", "'d' has the degree 0"),
        ("a b\nb c", "ratio-cut --clusters 4", "only 3 nodes"),
        ("a b\nb c", "ratio-cut --clusters 2 --resolution 1", "--resolution cannot be applied"),
    ],
)
def test_invalid_input_prints_one_line_error(cli, text, flags, message):
    Path("data.csv").write_text(text)
    result = cli("cluster", "data.csv", "--kind", *flags.split())
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert message in result.err


def test_too_many_points_are_rejected_before_sampling():
    with pytest.raises(relaxbench.InputError, match="coordinates exceed the limit"):
        relaxbench.load("balls:k=2,size=2000000,dimension=100")


@pytest.mark.parametrize(("k", "dimension"), [(4, 3), (5, 2), (3, 1)])
def test_ball_centers_have_the_requested_separation(k, dimension):
    from scipy.spatial.distance import pdist

    instance = relaxbench.load(
        f"balls:k={k},size=3000,dimension={dimension},separation=7,shuffle=true"
    )
    points, truth = instance.objective.points, instance.truth
    centres = np.array([points[truth == ball].mean(axis=0) for ball in range(k)])
    radii = np.linalg.norm(points - centres[truth], axis=1)
    assert pdist(centres).min() == pytest.approx(7, abs=0.05)
    assert (radii**2).mean() == pytest.approx(dimension / (dimension + 2), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["k-means", "normalized-cut --columns 1,2"])
def test_cluster_check_and_solve_agree_on_ratio_objective(cli, flags):
    Path("data.csv").write_text(NAMED if flags == "k-means" else "a,b\nb,c\na,c\nc,d\nd,e\n")
    input_arguments = ["data.csv", "--clusters", 2, "--kind", *flags.split()]
    result = cli(
        "cluster", *input_arguments, "--certificate", "p.zip", "--plot", "p.png", "--json"
    ).json
    assert cli("check", input_arguments[0], "p.zip", *input_arguments[1:]).out.endswith(
        "proved optimal\n"
    )
    assert cli("solve", *input_arguments, "--json").json["lower_bound"] <= result["score"]
    assert Path("p.png").stat().st_size > 0
    assert (
        cli("check", input_arguments[0], "p.zip", *input_arguments[1:], "--clusters", 3).status == 1
    )
