"""--start, --must-link, --cannot-link and --resume, on the command line."""

from pathlib import Path

import pytest

import relaxbench
from relaxbench import CorrelationClustering, InputError


@pytest.fixture(autouse=True)
def write_edge_file(cli):
    Path("g.csv").write_text("a,b,3\nb,c,2\na,c,-1\nc,d,4\nd,e,-2\n")


def run_cluster(cli, *flags):
    return cli("cluster", "g.csv", "--json", *flags).json


def test_start_is_scored_and_improved(cli):
    Path("start.csv").write_text("node,cluster\ne,x\nd,x\nc,x\nb,y\na,y\n")
    result = run_cluster(cli, "--start", "start.csv")
    assert (result["start_score"], result["score"]) == (4, 1)
    assert "3 from optimal" in cli("cluster", "g.csv", "--start", "start.csv").out


@pytest.mark.parametrize("text", ["a,c\n", "\ufeffsource;target\r\nc;a\r\n", "# apart\na c\na c"])
def test_check_requires_same_constraints(cli, text):
    Path("apart.txt").write_bytes(text.encode())
    Path("together.txt").write_text("d e\n")
    flags = ("--cannot-link", "apart.txt", "--must-link", "together.txt")
    result = run_cluster(cli, *flags, "--certificate", "proof.zip")
    assert (result["score"], result["proved_optimal"]) == (4, True)
    assert "proved optimal" in cli("check", "g.csv", "proof.zip", *flags).out
    assert "other constraints" in cli("check", "g.csv", "proof.zip", *flags[:2]).err


@pytest.mark.parametrize(
    ("must_link_text", "cannot_link_text", "message"),
    [
        (
            "a,b\nc,b\nc,d\n",
            "d,a\n",
            "'d' and 'a' cannot link, but must link through 'd' - 'c' - 'b' - 'a'",
        ),
        ("a,b\nc,z\n", "", "together.txt: line 2 names 'z', which is not a node"),
        ("", "a,b,c\n", "apart.txt: line 1 is not a pair of nodes"),
    ],
)
def test_invalid_constraints_are_reported(cli, must_link_text, cannot_link_text, message):
    Path("together.txt").write_text(must_link_text)
    Path("apart.txt").write_text(cannot_link_text)
    flags = ("--must-link", "together.txt", "--cannot-link", "apart.txt")
    assert message in cli("cluster", "g.csv", *flags).err


def test_solve_rejects_constraints(cli):
    Path("apart.txt").write_text("a,b\n")
    assert "only cluster enforces" in cli("solve", "g.csv", "--cannot-link", "apart.txt").err


def test_start_must_satisfy_constraints():
    with pytest.raises(InputError, match="joins 'a' and 'b', violating cannot-link"):
        relaxbench.cluster("g.csv", start=[0] * 5, cannot_link=[("a", "b")])


def test_resume_file_is_valid_as_certificate_but_not_as_labels(cli):
    run_cluster(cli, "--certificate", "proof.csv")
    assert run_cluster(cli, "--resume", "proof.csv", "--certificate", "proof.csv")["proved_optimal"]
    assert (
        "is also the input"
        in cli("cluster", "g.csv", "--resume", "proof.csv", "--labels", "proof.csv").err
    )


def test_estimator_applies_constraints():
    points, model = [[0], [1], [8], [9]], CorrelationClustering(bandwidth=2, cannot_link=[(0, 1)])
    assert model.fit_predict(points).tolist() == [0, 1, 2, 2]
    assert model.fit_predict(points, cannot_link=[(2, 3)]).tolist() == [0, 0, 1, 2]


def test_summary_has_one_score_and_one_bound(cli, tmp_path):
    (tmp_path / "cut.txt").write_text("MULTICUT\n0 1 2\n1 2 3\n0 2 -4\n")
    lines = cli("cluster", "cut.txt", "--ties").out.splitlines()
    assert "clustering  2 clusters, frustration 2, energy -2" in lines
    assert "ties        the optimum is unique" in lines
    assert not [line for line in lines if "gap" in line or "bound" in line]
    summary = cli("cluster", "planted:sizes=3x20,noise=0.4", "--gap", "0.2").out
    assert (summary.count("bound"), summary.count("% from optimal")) == (1, 1)
