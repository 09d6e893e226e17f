"""Files from earlier releases can be read, with unchanged semantics."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest

import relaxbench

SAMPLES = Path(__file__).parent.parent / "samples"
VERSION_1 = SAMPLES / "certificates-v1"
RELEASE_0767CE7 = SAMPLES / "0767ce7"
RELEASE_4AAFBDD = SAMPLES / "4aafbdd"
CONSTRAINT_FLAGS = ["--max-clusters", 2, "--cannot-link", RELEASE_4AAFBDD / "apart.txt"]
CANNOT_LINK_NEIGHBORS = {1: (6, 9, 10), 2: (4, 5, 9, 11), 5: (7,), 11: (6, 8)}
CONSTRAINTS = {
    "must_link": [(1, 3), (3, 4)],
    "cannot_link": [(u, v) for u, nodes in CANNOT_LINK_NEIGHBORS.items() for v in nodes],
}
STORES = {
    "aa6b134": (SAMPLES / "store-v1", ["solved"] * 3 + ["uncertified"] * 2),
    "0767ce7": (RELEASE_0767CE7 / "store", ["solved"] * 6),
    "4aafbdd": (RELEASE_4AAFBDD / "store", ["solved"] * 5),
}


def read_header(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))


@pytest.mark.parametrize(
    ("source", "certificate"),
    [
        ("lemma1", SAMPLES / "certificate-v1-cluster.zip"),
        ("lemma1", SAMPLES / "certificate-v1-max-norm.zip"),
        (VERSION_1 / "components.txt", VERSION_1 / "components-cluster.zip"),
        (VERSION_1 / "signed.txt", VERSION_1 / "signed-cluster.zip"),
        (VERSION_1 / "signed.txt", VERSION_1 / "signed-triangle-lp.zip"),
        (VERSION_1 / "decimals.txt", VERSION_1 / "decimals-cluster.zip"),
        (VERSION_1 / "decimals.txt", VERSION_1 / "decimals-psd-max-norm.zip"),
        (VERSION_1 / "affinities.csv", VERSION_1 / "affinities-cluster.zip"),
        (VERSION_1 / "affinities.csv", VERSION_1 / "affinities-trace-norm.zip"),
        (VERSION_1 / "affinities.csv", VERSION_1 / "affinities-max-norm.zip"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_version_1_certificate_passes_check(source, certificate):
    header, check_result = read_header(certificate), relaxbench.check(source, certificate)
    assert header["version"] == 1
    assert header["lower_bound"] <= check_result.lower_bound
    assert check_result.lower_bound == pytest.approx(header["lower_bound"], rel=1e-12)
    assert check_result.disagreement == pytest.approx(header["disagreement"], rel=1e-12)
    assert check_result.proved_optimal >= header["proved_optimal"]


@pytest.fixture(params=STORES)
def store(request, tmp_path):
    """Return a copy of a release's store directory, and the expected statuses of its cells."""
    directory, statuses = STORES[request.param]
    return shutil.copytree(directory, tmp_path / "store"), statuses


def test_store_loads_every_value(store):
    directory, statuses = store
    frame = relaxbench.load_results(directory).set_index("key", drop=False)
    lines = (directory / "results.jsonl").read_text(encoding="utf-8").splitlines()
    assert len(frame) == len(lines) == len(statuses)
    for row in map(json.loads, lines):
        stored_values = {name: value for name, value in row.items() if value is not None}
        assert {name: frame.loc[row["key"], name] for name in stored_values} == stored_values


def test_report_builds_from_store(cli, store):
    directory, statuses = store
    assert f"Of {len(statuses)} cells" in cli("report", directory).out


@pytest.mark.extended
def test_suite_resumes_old_store(store):
    directory, statuses = store
    old_content = (directory / "results.jsonl").read_bytes()
    assert sorted(relaxbench.run(directory / "suite.toml", out=directory).status) == statuses
    assert (directory / "results.jsonl").read_bytes().startswith(old_content)


@pytest.mark.parametrize(
    ("source", "flags", "certificate"),
    [
        (
            "two-way.csv",
            ["--kind", "modularity", "--no-directed", "--repeats", "mean"],
            "two-way-modularity.zip",
        ),
        ("repeated.csv", ["--kind", "modularity", "--repeats", "mean"], "repeated-modularity.zip"),
        ("multicut.txt", ["--repeats", "mean"], "multicut-cluster.zip"),
        ("multicut.txt", ["--repeats", "mean"], "multicut-triangle-sdp.zip"),
        ("ring.txt", [], "ring-cycle-lp.zip"),
        ("signs.csv", [], "signs-partition-sdp.zip"),
        ("signs.csv", [], "signs-own-inequality.zip"),
        ("signs.csv", [], "signs-balanced-sdp.zip"),
    ],
)
def test_certificate_of_0767ce7_passes_check(cli, source, flags, certificate):
    header = read_header(RELEASE_0767CE7 / certificate)
    check_result = cli(
        "check", RELEASE_0767CE7 / source, RELEASE_0767CE7 / certificate, *flags, "--json"
    ).json
    assert check_result["valid"]
    for claim in ("lower_bound", "disagreement", "proved_optimal", "relaxation"):
        assert check_result[claim] == header[claim]


@pytest.mark.parametrize(
    ("source", "certificate"),
    [("decimals.txt", "decimals-cluster.zip"), ("affinities.csv", "affinities-star-sdp.zip")],
)
def test_version_2_certificate_passes_check(source, certificate):
    path = SAMPLES / "certificates-v2" / certificate
    assert read_header(path)["version"] == 2
    assert relaxbench.check(VERSION_1 / source, path).proved_optimal


def test_constrained_tree_passes_check():
    directory, pairs = SAMPLES / "certificates-v2", {"must_link": [(0, 1)], "cannot_link": [(1, 2)]}
    check_result = relaxbench.check(
        directory / "signs.csv", directory / "signs-branching.zip", **pairs
    )
    assert (check_result.cost, check_result.proved_optimal) == (69, True)


def test_packing_with_core_passes_check():
    directory = SAMPLES / "certificates-v2"
    assert read_header(directory / "pentagons-packing.zip")["packing"]["cores"]
    check_result = relaxbench.check(
        directory / "pentagons.txt", directory / "pentagons-packing.zip"
    )
    assert (check_result.cost, check_result.cost_bound, check_result.proved_optimal) == (6, 6, True)


def test_conic_certificate_passes_check():
    path = SAMPLES / "certificates-v2" / "affinities-k-sdp.zip"
    check_result = relaxbench.check(VERSION_1 / "affinities.csv", path)
    assert check_result.lower_bound == pytest.approx(3.3, rel=1e-6)


@pytest.mark.parametrize(
    ("source", "load_options", "certificate"),
    [
        ("square.csv", {"kind": "k-means", "clusters": 3}, "square-cluster.zip"),
        ("graph.txt", {"kind": "normalized-cut", "clusters": 2}, "graph-ky-fan.zip"),
        ("camps.txt", {"kind": "signed", "max_clusters": 2}, "camps-ties.zip"),
        ("odds.txt", {"kind": "signed"}, "odds-tilt.zip"),
        ("linked.csv", {"kind": "signed", **CONSTRAINTS}, "linked-half-cuts.zip"),
    ],
)
def test_version_3_certificate_passes_check(source, load_options, certificate):
    directory = SAMPLES / "certificates-v3"
    header = read_header(directory / certificate)
    check_result = relaxbench.check(
        relaxbench.load(directory / source, **load_options), directory / certificate
    )
    assert header["version"] == 3
    assert (check_result.lower_bound, check_result.proved_optimal) == (
        header["lower_bound"],
        header["proved_optimal"],
    )


def test_stored_packing_has_half_cuts_and_contraction():
    packing = read_header(SAMPLES / "certificates-v3" / "linked-half-cuts.zip")["packing"]
    assert packing["halves"] and packing["contracts"]


@pytest.mark.parametrize(
    ("source", "flags", "certificate"),
    [
        ("points.csv", ["--kind", "k-means", "--clusters", 3], "points-cluster.zip"),
        ("points.csv", ["--kind", "k-means", "--clusters", 3], "points-peng-wei.zip"),
        ("graph.csv", ["--kind", "normalized-cut", "--clusters", 3], "graph-normalized-cut.zip"),
        ("graph.csv", ["--kind", "modularity"], "graph-modularity.zip"),
        ("odds.csv", [], "odds-cluster.zip"),
        ("signed.csv", CONSTRAINT_FLAGS, "signed-camps.zip"),
        ("signed.csv", [], "signed-max-norm.zip"),
        ("signed.csv", [], "signed-k-sdp.zip"),
    ],
)
def test_certificate_of_4aafbdd_passes_check(cli, source, flags, certificate):
    header = read_header(RELEASE_4AAFBDD / certificate)
    check_result = cli(
        "check", RELEASE_4AAFBDD / source, RELEASE_4AAFBDD / certificate, *flags, "--json"
    ).json
    assert check_result["valid"]
    assert header["lower_bound"] <= check_result["lower_bound"]
    assert check_result["lower_bound"] == pytest.approx(header["lower_bound"], rel=1e-8)
    assert check_result["disagreement"] == pytest.approx(header["disagreement"], rel=1e-12)
    assert check_result["proved_optimal"] == header["proved_optimal"]
