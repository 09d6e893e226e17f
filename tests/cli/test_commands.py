import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import relaxbench

SPEC = "planted:sizes=6+5,noise=0.1,seed=1,shuffle=true"


def test_generated_instance_is_solved_and_certificate_passes_check(cli):
    assert cli("generate", SPEC, "--out", "a.csv", "--labels", "truth.csv").status == 0
    completed = cli(
        "solve",
        "a.csv",
        "--truth",
        "truth.csv",
        "--certificate",
        "proof",
        "--save-matrix",
        "k.npy",
        "--json",
    )
    defaults = [
        completed.json[key]
        for key in ("relaxation", "objective", "solver", "rounding", "status", "exact")
    ]
    assert defaults == ["doubly-nonnegative", "linear", "admm", "single-linkage", "solved", True]
    assert completed.err == "read a.csv: matrix, 11 nodes, affinities\n"
    assert np.load("k.npy").shape == (11, 11)
    assert "proved optimal" in cli("check", SPEC, "proof").out


@pytest.mark.parametrize("name", ["a.csv", "a.npy"])
def test_generated_file_round_trips(cli, name):
    cli("generate", "digits:n=12", "--out", name)
    assert (relaxbench.load(name).affinity == relaxbench.load("digits:n=12").affinity).all()


def test_cluster_prints_summary_and_writes_files(cli):
    Path("friends.csv").write_text("source,target\nann,$bob\n$bob,cy\nann,cy\ncy,dee\n")
    completed = cli(
        "cluster", "friends.csv", "--labels", "out/labels.csv", "--plot", "out/plot.png"
    )
    assert "edits 1" in completed.out
    assert "proved optimal" in completed.out
    assert Path("out/labels.csv").read_text() == "node,cluster\nann,0\n$bob,0\ncy,0\ndee,1\n"
    with Image.open("out/plot.png") as image:
        assert image.width > 500


def test_progress_line_is_rewritten_and_erased_on_terminal(cli, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True, raising=False)
    _, *lines, erased_line, trailing_text = cli(
        "cluster", "planted:sizes=3x10,noise=0.3"
    ).err.split("\r")
    assert "bound about" in lines[-1]
    assert "\n" not in "".join(lines)
    assert (erased_line.strip(), trailing_text) == ("", "")


def test_mu_implies_absolute_objective(cli):
    result = cli("solve", SPEC, "--relaxation", "max-norm", "--mu", "0.2", "--json").json
    assert (result["objective"], result["score_bound"], result["proved_optimal"]) == (
        "absolute",
        None,
        False,
    )


def test_skipped_solve_exits_with_1(cli):
    completed = cli("solve", "planted:sizes=100", "--solver", "clarabel", "--json")
    assert (completed.status, completed.json["status"], completed.json["value"]) == (
        1,
        "skipped",
        None,
    )


def test_list_shows_supported_programs(cli):
    solvers = {solver["name"]: solver for solver in cli("list", "--json").json["solvers"]}
    assert solvers["loss-function"]["takes"] == {"max-norm": ["absolute", "weighted-absolute"]}
    assert solvers["scs"]["takes"]["trace-norm"] == [
        *("absolute", "linear", "weighted-absolute"),
        *("penalised", "penalised weighted-absolute"),
    ]
    assert "absolute, linear, weighted-absolute: triangle-lp" in cli("list").out


def test_verify_prints_json(cli):
    (claim_result,) = cli("verify", "balanced-constant", "--json").json
    assert (list(claim_result), claim_result["verdict"]) == (
        ["id", "statement", "verdict", "evidence"],
        "refuted",
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve nowhere.csv", "nowhere.csv: cannot be read"),
        ("solve .", "cannot be read"),
        ("solve lemma1 --solver sc", "did you mean scs"),
        ("solve lemma1 --objective linar", "did you mean linear"),
        ("solve lemma1 --solver highs", "supported by: admm, scs"),
        ("solve lemma1 --mu 0.1", "mu requires max-norm or trace-norm"),
        ("solve lemma1 --relaxation max-norm --mu 0.1 --objective linear", "absolute objective"),
        ("solve lemma1 --option rank=3", "unknown admm option 'rank'"),
        ("solve lemma1 --option iterations=x", "an integer"),
        ("solve lemma1 --tol 0", "tol must be at least"),
        ("solve lemma1 --tol abc", "--tol"),
        ("solve lemma1 --truth short.csv", "32 labels, one per node, got 2"),
        ("solve lemma1 --save-matrix k.txt", ".npy or .csv"),
        ("solve lemma1 --frobnicate", "No such option"),
        ("cluster lemma1 --time-limit -1", "time_limit"),
        ("cluster lemma1 --time-limit nan", "time_limit"),
        ("cluster lemma1 --seed -1", "seed"),
        ("cluster lemma1 --plot a.txt", ".png"),
        ("cluster lemma1 --labels a.xlsx", "written as CSV"),
        ("cluster lemma1 --labels short.csv/a.csv", "cannot write"),
        ("cluster short.csv --labels short.csv", "would be overwritten"),
        ("cluster short.csv --format xslx", "did you mean xlsx"),
        ("check lemma1 short.csv", "not a readable certificate"),
        ("check lemma1 nowhere", "no such file"),
        ("generate lemma1 --out a.txt", ".npy or .csv"),
        ("run quik", "did you mean quick"),
        ("run --jobs 0", "jobs"),
        ("run real", "no file matches"),
        ("report .", "no results.jsonl"),
        ("history", "asv run"),
        ("verify theorem2", "did you mean theorem1"),
        ("list --plugin nowhere.py", "cannot read the plug-in"),
    ],
)
def test_invalid_input_prints_one_line_and_exits_with_2(cli, arguments, message):
    Path("short.csv").write_text("0\n1\n")
    completed = cli(*arguments.split())
    assert (completed.status, completed.out, completed.err.count("\n")) == (2, "", 1)
    assert message in completed.err
    assert Path("short.csv").read_text() == "0\n1\n"


@pytest.mark.parametrize("arguments", ["--help", "--version", "list"])
def test_help_version_and_list_import_no_slow_packages(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "relaxbench", arguments]
    completed = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in completed.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"cvxpy", "numba", "scipy", "pandas", "matplotlib", "sklearn"}


def test_public_names_resolve_and_have_docstrings():
    assert all(getattr(relaxbench, name).__doc__ for name in relaxbench.__all__)
