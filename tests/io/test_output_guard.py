"""No output destroys an input, another output, an unrelated file or a stronger certificate."""

import os
import shutil
import stat
import subprocess
import sys
import threading
import zipfile
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import relaxbench
from relaxbench import InputError
from relaxbench.cli import progress
from relaxbench.io.output_formats import read_certificate_header
from relaxbench.io.writing import write_labels, write_matrix
from relaxbench.pipeline import certificate_saving
from relaxbench.report.cluster_plot import save_cluster_plot
from relaxbench.report.document import Paragraph, Table
from relaxbench.report.publish import publish_report

SAMPLES = Path(__file__).parent.parent / "samples"
EDGES = "source,target,weight\na,b,3\nb,c,2\na,c,-1\nc,d,4\nd,e,-2\n"
LABELS = "node,cluster\na,0\nb,0\nc,0\nd,0\ne,1\n"
SUITE = '[[instances]]\ngenerator = "rook"\n[[methods]]\nrounding = "threshold"\n'
LINEAR_PROGRAM = "export graph.csv --relaxation triangle-lp --out"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and resource limits")


@pytest.fixture(autouse=True)
def input_files(cli):
    Path("graph.csv").write_text(EDGES)
    Path("suite.toml").write_text(SUITE)


@pytest.fixture(scope="module")
def optimal_certificate():
    """Return a certificate of lemma1 that proves optimality."""
    return relaxbench.cluster("lemma1").certificate


@pytest.fixture(scope="module")
def weak_certificate():
    """Return a valid certificate of lemma1 from a run with `time_limit` 1e-6."""
    certificate = relaxbench.cluster("lemma1", time_limit=1e-6).certificate
    assert not certificate.proved_optimal
    return certificate


def read_files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_rejected(cli, command, message):
    """Assert that `command` fails with `message` before loading input, and modifies no file."""
    files = read_files()
    result = cli(*command.split())
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert read_files() == files


@contextmanager
def limit_file_size(max_bytes):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (max_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@posix_only
@pytest.mark.parametrize("create_link", [os.symlink, os.link])
@pytest.mark.parametrize(
    "command",
    [
        "cluster input.csv",
        "cluster graph.csv --start input.csv",
        "cluster graph.csv --nodes input.csv",
        "cluster graph.csv --must-link input.csv",
        "cluster graph.csv --cannot-link input.csv",
        "cluster graph.csv --resume input.csv",
    ],
)
def test_link_to_input_is_rejected(cli, command, create_link):
    Path("input.csv").write_text(LABELS)  # in the format of the output
    create_link("input.csv", "link.csv")
    assert_rejected(cli, f"{command} --labels link.csv", "is also the input input.csv")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("cluster graph.csv --plugin empty.py --certificate empty.py", "also the input"),
        ("solve graph.csv --truth labels.csv --trace labels.csv", "also the input"),
        ("solve matrix.csv --save-matrix missing/../matrix.csv", "also the input"),
        ("cluster graph.csv --labels new.csv --review ./new.csv", "output of --labels"),
        ("cluster graph.csv --labels new --review new/review.csv", "not a directory"),
        ("generate lemma1 --out new.csv --labels new.csv", "output of --out"),
    ],
)
def test_path_with_two_roles_is_rejected(cli, command, message):
    Path("empty.py").touch()
    Path("labels.csv").write_text(LABELS)
    Path("matrix.csv").write_text("1,0\n0,1\n")
    assert_rejected(cli, command, message)


def test_python_review_does_not_overwrite_inputs(monkeypatch):
    relaxbench.cluster("graph.csv", review="review.csv")
    files, instance = read_files(), relaxbench.load("graph.csv")
    with pytest.raises(InputError, match=r"input review\.csv"):
        relaxbench.cluster(instance, start="review.csv", review="review.csv")
    with monkeypatch.context() as patch:
        graph_path = Path("graph.csv").absolute()
        patch.chdir("..")
        with pytest.raises(InputError, match="is also the input"):
            relaxbench.cluster(instance, review=graph_path)
    assert read_files() == files


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("cluster graph.csv --certificate", "table.csv"),
        ("cluster graph.csv --certificate", "archive.zip"),
        ("cluster graph.csv --labels", "table.csv"),
        ("cluster graph.csv --labels", "missing/../table.csv"),
        ("cluster graph.csv --review", "labels.csv"),
        ("cluster graph.csv --plot", "photo.png"),
        ("cluster graph.csv --plot", "photo.jpg"),
        ("cluster graph.csv --plot", "photo.pdf"),
        ("solve graph.csv --trace", "table.csv"),
        ("solve graph.csv --save-matrix", "points.npy"),
        ("solve graph.csv --save-matrix", "numbers.csv"),
        ("generate lemma1 --out", "numbers.csv"),
        ("generate lemma1 --out", "graph.csv"),
        ("generate lemma1 --out new.csv --labels", "table.csv"),
        (LINEAR_PROGRAM, "notes.mps"),
    ],
)
def test_unrelated_file_is_rejected(cli, command, name):
    Path("table.csv").write_text("name,salary\nann,10\n")
    Path("labels.csv").write_text(LABELS)
    Path("numbers.csv").write_text("5.1,3.5\n4.9,3.0\n")
    Path("notes.mps").write_text("notes\n")
    np.save("points.npy", np.ones((3, 2)))
    with zipfile.ZipFile("archive.zip", "w") as archive:
        archive.writestr("labels.npy", "")
    for suffix in ("png", "jpg", "pdf"):
        Image.new("RGB", (4, 4)).save(f"photo.{suffix}")
    assert_rejected(cli, f"{command} {name}", "the existing file is not")


def test_file_created_after_validation_is_preserved(optimal_certificate):
    with pytest.raises(InputError, match="not a certificate"):
        relaxbench.save_certificate(optimal_certificate, "graph.csv")
    with pytest.raises(InputError, match="not a CSV file of labels"):
        write_labels(Path("graph.csv"), ["a"], np.array([0]))
    assert Path("graph.csv").read_text() == EDGES


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(
            ("run suite.toml", name)
            for name in ("report.md", "report.html", "results.csv", "results.jsonl", "suite.json")
        ),
        ("report store", "report.md"),
        ("report store", "results.csv"),
        ("verify balanced-constant", "claims.md"),
        ("history", "report.md"),
    ],
)
def test_unrelated_file_in_output_directory_is_rejected(cli, command, name):
    shutil.copytree(SAMPLES / "store-v1", "store")
    Path("out").mkdir()
    Path("out", name).write_text("# My notes on relaxbench")
    assert_rejected(cli, f"{command} --out out", name)


def test_unrelated_table_is_preserved_and_report_tables_are_replaced():
    frame = relaxbench.cluster("graph.csv").to_frame()
    blocks = [Paragraph("Text."), Table("sizes", "Sizes.", frame)]
    Path("tables").mkdir()
    Path("tables/sizes.csv").write_text("mine\n")
    files = read_files()
    with pytest.raises(InputError, match=r"sizes\.csv"):
        publish_report("Title", blocks, Path())
    assert read_files() == files
    Path("tables/sizes.csv").unlink()
    publish_report("Title", blocks, Path())
    for deleted_paths in (["tables/sizes.tex"], ["report.md", "report.html"]):
        for name in deleted_paths:
            Path(name).unlink()
        publish_report("Title", blocks, Path())
        assert all(map(os.path.exists, deleted_paths))


def test_report_without_signature_is_replaced():
    command = "relaxbench run quick"
    Path("report.md").write_text(f"# Old\n\n## How this was made\n\n```\n{command}\n```\n")
    Path("report.html").write_text(
        f"<h1>Old</h1>\n<h2>How this was made</h2>\n<pre>{command}</pre>"
    )
    publish_report("New", [], Path())
    assert Path("report.md").read_text().startswith("# New")


@posix_only
@pytest.mark.parametrize(
    "command",
    [
        "cluster graph.csv --certificate out/proof --labels out/labels --review out/review",
        "solve graph.csv --certificate out/proof --save-matrix out/k.npy --trace out/trace.csv",
        "solve graph.csv --save-matrix out/k.csv",
        "generate balls --out out/points.csv --labels out/labels.csv",
        "generate sbm:sizes=4x600,p=0.9,q=0.1,observed=0.001 --out out/edges.csv",
        f"{LINEAR_PROGRAM} out/program.mps",
        f"{LINEAR_PROGRAM} out/program.dat-s",
    ],
)
def test_rerun_replaces_outputs_and_preserves_their_mode(cli, command):
    assert cli(*command.split()).status == 0
    inodes = {path: path.stat().st_ino for path in Path("out").iterdir()}
    for path in inodes:
        path.chmod(0o600)
    assert cli(*command.split()).status == 0
    assert set(Path("out").iterdir()) == set(inodes)
    for path, inode in inodes.items():
        assert path.stat().st_ino != inode
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


@posix_only
@pytest.mark.parametrize("suffix", ["png", "svg", "pdf", "jpg"])
def test_plot_is_replaced_only_by_complete_plot(suffix):
    instance, path = relaxbench.load("graph.csv"), Path(f"plot.{suffix}")
    result = relaxbench.cluster(instance)
    save_cluster_plot(instance, result, path)
    files = read_files()
    with limit_file_size(path.stat().st_size - 200), pytest.raises(InputError, match="too large"):
        save_cluster_plot(instance, result, path)
    assert read_files() == files


@posix_only
@pytest.mark.parametrize("name", ["matrix.npy", "matrix.csv", "proof.zip"])
def test_short_write_raises_and_preserves_old_file(name, optimal_certificate):
    def write_output():
        if name == "proof.zip":
            relaxbench.save_certificate(optimal_certificate, name)
        else:
            write_matrix(Path(name), np.eye(9))

    write_output()
    files = read_files()
    with limit_file_size(len(files[Path(name)]) - 1), pytest.raises(InputError, match="too large"):
        write_output()
    assert read_files() == files


@posix_only
def test_symbolic_link_and_device_are_written_through(cli):
    Path("link.csv").symlink_to("target.csv")
    devices = ("--review", os.devnull, "--certificate", os.devnull)
    assert cli("cluster", "graph.csv", "--labels", "link.csv", *devices).status == 0
    assert Path("link.csv").is_symlink()
    assert Path("target.csv").read_text() == LABELS


def test_redirected_standard_output_is_not_replaced():
    command = [sys.executable, "-m", "relaxbench", "generate", "lemma1", "--out", "log.csv"]
    with Path("log.csv").open("w") as log:
        process = subprocess.run(command, stdout=log, stderr=subprocess.PIPE, text=True)
    assert process.returncode == 2
    assert "also standard output" in process.stderr


@pytest.mark.parametrize(
    "command",
    [
        "cluster lemma1 --time-limit 1e-6",
        "solve lemma1 --relaxation max-norm --objective absolute",
        "solve lemma1 --relaxation max-norm --mu 0.2",
    ],
)
def test_command_preserves_stronger_certificate(cli, optimal_certificate, command):
    relaxbench.save_certificate(optimal_certificate, "proof.zip")
    files = read_files()
    result = cli(*command.split(), "--certificate", "proof.zip")
    assert (result.status, read_files()) == (0, files)
    assert "kept proof.zip" in result.err


def test_save_certificate_preserves_stronger_certificate(
    optimal_certificate, weak_certificate, caplog
):
    certificates = (weak_certificate, optimal_certificate, weak_certificate)
    assert [relaxbench.save_certificate(certificate, "c.zip") for certificate in certificates] == [
        True,
        True,
        False,
    ]
    assert "kept c.zip" in caplog.text
    assert relaxbench.check("lemma1", "c.zip").proved_optimal


@pytest.mark.parametrize(
    ("old_claims", "new_claims", "is_written"),
    [
        ({}, {}, True),
        ({}, {"lower_bound": 9.0}, False),
        ({}, {"disagreement": 71.0}, False),
        ({}, {"lower_bound": 9.0, "fingerprint": "other"}, True),
        ({}, {"lower_bound": 9.0, "relaxation": "trace-norm"}, False),
        ({}, {"lower_bound": 11.0, "relaxation": "trace-norm"}, True),
        ({}, {"lower_bound": 11.0, "mu": 0.5}, False),
        ({"mu": 0.5}, {"lower_bound": 9.0}, True),
        ({"mu": 0.5}, {"lower_bound": 9.0, "mu": 0.5}, False),
        ({"mu": 0.5}, {"lower_bound": 9.0, "mu": 0.25}, True),
        ({"proved_optimal": True}, {"lower_bound": 11.0}, False),
    ],
)
def test_save_certificate_overwrites_only_if_claims_are_not_weaker(
    weak_certificate, old_claims, new_claims, is_written
):
    base_certificate = replace(weak_certificate, lower_bound=10.0, disagreement=70.0)
    relaxbench.save_certificate(replace(base_certificate, **old_claims), "c.zip")
    assert (
        relaxbench.save_certificate(replace(base_certificate, **new_claims), "c.zip") == is_written
    )
    assert read_certificate_header(Path("c.zip"))["lower_bound"] == (
        new_claims.get("lower_bound", 10) if is_written else 10
    )


def test_certificate_with_uniqueness_proof_is_preserved(cli):
    cli("cluster", "graph.csv", "--ties", "--certificate", "proof.zip")
    assert "kept proof.zip" in cli("cluster", "graph.csv", "--certificate", "proof.zip").err
    assert relaxbench.check("graph.csv", "proof.zip").unique


def test_stronger_version_1_certificate_is_preserved(cli, weak_certificate):
    shutil.copyfile(SAMPLES / "certificate-v1-cluster.zip", "proof.zip")
    files = read_files()
    assert not relaxbench.save_certificate(weak_certificate, "proof.zip")
    cli("cluster", "lemma1", "--time-limit", "1e-6", "--certificate", "proof.zip")
    assert read_files() == files
    cli("cluster", "graph.csv", "--certificate", "proof.zip")
    assert relaxbench.check("graph.csv", "proof.zip").proved_optimal


def test_invalid_or_truncated_certificate_is_replaced(cli, optimal_certificate, weak_certificate):
    relaxbench.save_certificate(replace(optimal_certificate, lower_bound=1e9), "forged.zip")
    cli("cluster", "lemma1", "--certificate", "forged.zip")
    assert relaxbench.check("lemma1", "forged.zip").proved_optimal
    Path("truncated.zip").write_bytes(Path("forged.zip").read_bytes()[:200])
    assert relaxbench.save_certificate(weak_certificate, "truncated.zip")


def test_checkpoint_preserves_stronger_certificate(
    optimal_certificate, weak_certificate, monkeypatch, capsys
):
    monkeypatch.setattr(progress, "_FIRST_CHECKPOINT_SECONDS", 0)
    search = SimpleNamespace(
        seconds_to_certify=0,
        certify_incumbent=lambda: SimpleNamespace(certificate=weak_certificate),
    )
    instance, paths = relaxbench.load("lemma1"), (Path("proof.zip"), Path("labels.csv"))
    progress.CheckpointWriter(instance, *paths, 0).save_if_due(search)
    assert all(path.exists() for path in paths)
    relaxbench.save_certificate(optimal_certificate, "proof.zip")
    write_labels(paths[1], instance.nodes, optimal_certificate.labels)
    files = read_files()
    progress.CheckpointWriter(instance, *paths, 0).save_if_due(search)
    assert read_files() == files
    assert "kept proof.zip" in capsys.readouterr().err


def test_concurrent_weaker_save_does_not_overwrite_stronger_certificate(
    optimal_certificate, weak_certificate, monkeypatch
):
    """The stronger save starts after the weaker one has compared, and before it has written."""
    write_certificate = certificate_saving.write_certificate
    thread = threading.Thread(
        target=relaxbench.save_certificate, args=(optimal_certificate, "proof.zip")
    )

    def write_after_concurrent_save(certificate, file):
        if certificate is weak_certificate:
            thread.start()
            thread.join(timeout=0.5)
        write_certificate(certificate, file)

    monkeypatch.setattr(certificate_saving, "write_certificate", write_after_concurrent_save)
    relaxbench.save_certificate(weak_certificate, "proof.zip")
    thread.join()
    assert relaxbench.check("lemma1", "proof.zip").proved_optimal
