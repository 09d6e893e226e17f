"""A cell's key changes with everything that can change its numbers, and with nothing else."""

from dataclasses import replace
from importlib import metadata
from types import SimpleNamespace

import pytest

from relaxbench import version
from relaxbench.pipeline.baseline import BaselineMethod
from relaxbench.pipeline.cluster import BranchAndBoundMethod
from relaxbench.registry import Registry
from relaxbench.runner import provenance
from relaxbench.runner.cell import InputFile, Row, Source
from relaxbench.runner.known_values import find_contradictions
from relaxbench.runner.suite import read_suite
from tests.runner.sweeps import format_methods, write_suite

FILE = '[[instances]]\nfiles = "m.csv"\n'
BASE_SUITE = FILE + format_methods("admm")


def read_cell(directory, text=BASE_SUITE):
    (directory / "m.csv").write_text("1,0.6\n0.6,1\n")
    (cell,) = read_suite(write_suite(directory, text)).cells
    return cell


@pytest.mark.parametrize(
    "text",
    [
        "seeds = [1]\n" + FILE + format_methods("admm"),
        "memory_limit_mb = 900\n" + FILE + format_methods("admm"),
        "time_limit = 9\n" + FILE + format_methods("admm"),
        FILE + 'kind = "signed"\n' + format_methods("admm"),
        FILE + format_methods("scs"),
        FILE + format_methods("admm") + "options = { iterations = 9 }",
        FILE + format_methods("admm") + "profile = true",
        FILE + format_methods("admm") + "certificate = true",
    ],
    ids=["seed", "memory", "time", "reading", "solver", "option", "profile", "certificate"],
)
def test_key_depends_on_setting(tmp_path, text):
    assert read_cell(tmp_path, text).key != read_cell(tmp_path).key


def test_key_ignores_names_and_grace(tmp_path):
    labelled_suite = (
        "grace = 1\n" + FILE + 'family = "f"\n' + format_methods("admm") + 'label = "mine"'
    )
    assert read_cell(tmp_path, labelled_suite).key == read_cell(tmp_path).key


def test_key_depends_on_source_code(tmp_path, monkeypatch):
    original_key = read_cell(tmp_path).key
    monkeypatch.setattr(version, "compute_syntax_digest", lambda package: "edited")
    assert read_cell(tmp_path).key != original_key


def compute_digests(directory):
    """Return the source digest and syntax digest of `directory`, without in-memory caches."""
    version._read_sources.cache_clear()
    functions = version.compute_source_digest, version.compute_syntax_digest
    return [function.__wrapped__(directory) for function in functions]


@pytest.mark.parametrize(
    ("path", "source", "expected_changes"),
    [
        ("compiled.py", "x = 2", [True, True]),
        ("solvers/admm/tuning.py", "x = 2", [True, True]),
        ("runner/job.py", '"""A docstring."""\nx = (1)  # a comment', [True, False]),
        ("report/build.py", "x = 2", [False, False]),
    ],
)
def test_digests_change_only_for_relevant_edits(tmp_path, path, source, expected_changes):
    (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / path).write_text("x = 1")
    original_digests = compute_digests(tmp_path)
    assert compute_digests(tmp_path) == original_digests
    (tmp_path / path).write_text(source)
    edited_digests = compute_digests(tmp_path)
    assert [
        original != edited
        for original, edited in zip(original_digests, edited_digests, strict=True)
    ] == expected_changes


def test_key_ignores_directory_of_file(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    cell = read_cell(tmp_path)
    assert read_cell(tmp_path / "elsewhere").key == cell.key
    assert replace(cell, source=replace(cell.source, name="other.csv")).key != cell.key


@pytest.mark.parametrize(
    ("measure", "score", "bound", "expected_field"),
    [
        ("weight", 90, 110, None),
        ("weight", 90, 99, "bound"),
        ("weight", 101, 110, "score"),
        ("edits", 110, 90, None),
        ("edits", 110, 101, "bound"),
        ("edits", 99, 90, "score"),
    ],
)
def test_known_value_is_compared_in_direction_of_measure(measure, score, bound, expected_field):
    row = {"instance": "x", "relaxation": "r", "measure": measure}
    known_values = {"x": {"best_known": 100, "proven": True}}
    actual = find_contradictions([Row(row | {"score": score, "score_bound": bound})], known_values)
    assert [text.split()[3] for text in actual] == [expected_field] * bool(expected_field)


def test_source_identity_depends_on_digest_generator_and_parameters():
    def build_file_source(digest):
        return Source("a.csv", None, {}, files={"": InputFile("a.csv", digest)})

    sources = [
        build_file_source("1"),
        build_file_source("2"),
        Source("x", "planted", {}, {"seed": 0}),
        Source("x", "planted", {}, {"seed": 1}),
        Source("x", "sbm", {}, {"seed": 0}),
    ]
    assert len({source.identity for source in sources}) == len(sources)


def test_versions_include_plugins_of_method_and_generator(monkeypatch):
    monkeypatch.setattr(Registry, "get_plugin", lambda registry, name: SimpleNamespace(version="7"))
    actual = provenance.get_versions(BranchAndBoundMethod(), "planted")
    entry_names = ("admm", "partition-sdp", "local-search", "planted")
    assert [actual[f"plug-in {name}"] for name in entry_names] == ["7"] * 4
    assert "cvxpy" not in actual


def test_versions_include_libraries_of_search_and_generator():
    assert provenance.get_versions(BranchAndBoundMethod(), "planted")[
        "highspy"
    ] == metadata.version("highspy")
    versions = provenance.get_versions(BaselineMethod.from_names("pivot", {}), "digits")
    assert versions["scikit-learn"] == metadata.version("scikit-learn")
