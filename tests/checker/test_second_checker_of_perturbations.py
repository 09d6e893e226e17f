"""On limits, perturbations and ties, the checker agrees exactly with the second checker."""

import json
import zipfile
from fnmatch import filter as filter_names

import numpy as np
import pytest

import relaxbench
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from tests.checker.files import save_unchecked
from tests.checker.second_checker import perturbations as perturbation_rules
from tests.checker.second_checker.trees import BRANCH, FIXING, RejectedError, read_steps
from tests.enumerated import KINDS, build_constrained_instance
from tests.search import tuned

pytestmark = pytest.mark.slow


def run_checker(instance, path):
    actual = relaxbench.check(instance, path)
    return actual.cost, actual.cost_bound, actual.proved_optimal, actual.unique


def run_second_checker(instance, path):
    weights, constraints = instance.objective, instance.constraints
    links = constraints.together.tolist(), constraints.apart.tolist()
    matrix, default_value = weights.to_dense().stored_values.tolist(), float(weights.default_value)
    return perturbation_rules.check_certificate(
        matrix, weights.is_signed, *links, path, default_value, constraints.max_clusters
    )


def list_file_features(path):
    """Return the names of the features that the certificate at `path` uses."""
    with zipfile.ZipFile(path) as archive, np.load(path) as arrays:
        names, header = archive.namelist(), json.loads(archive.read("header.json"))
        tree_members = [name for name in filter_names(names, "*/steps") if "region" not in name]
        steps = [step for name in tree_members for step in read_steps(archive.read(name))]

        def has_nonzero(pattern):
            return any(arrays[name].any() for name in filter_names(names, pattern))

        feature_flags = {
            "branch": any(step.kind == BRANCH for step in steps),
            "fixing apart": any(step.kind == FIXING and step.lists[-1] for step in steps),
            "fixing together": any(step.kind == FIXING and step.lists[-2] for step in steps),
            "block": any(step.kind != BRANCH and step.lists[0][2] for step in steps),
            "cut": any(
                step.kind != BRANCH and step.lists[1 + 2 * step.lists[0][2]] for step in steps
            ),
            "turn": has_nonzero("*turns.npy"),
            "core": filter_names(names, "*/core0/steps"),
            "perturbed tree": filter_names(names, "tilt*/tree0/steps"),
            "perturbed packing": has_nonzero("tilt*/packing/*/multipliers.npy"),
            "exempt pair": has_nonzero("tilt*/spared.npy"),
            "several perturbations": len(header.get("tilts", [])) > 1,
            "witness": header.get("witnesses"),
        }
    return {name for name, is_used in feature_flags.items() if is_used}


def iter_search_cases():
    for index, kind in enumerate(KINDS):
        for max_clusters in (None, 2, 3):
            constraint_count, finds_ties = 3 * (index % 2), (index + (max_clusters or 0)) % 3 > 0
            yield (
                build_constrained_instance(kind, 8, index, max_clusters, constraint_count),
                PairwiseTuning(),
                finds_ties,
            )
            yield (
                build_constrained_instance(kind, 8, index + 1, max_clusters, 3 - constraint_count),
                tuned.ALL_SPARSE,
                finds_ties,
            )
            if max_clusters or kind == "sparse signs":
                yield (
                    build_constrained_instance(kind, 13, 13, max_clusters, 2),
                    tuned.WEAK,
                    max_clusters != 3,
                )
    # Small trees with three clusters seldom fix a pair.
    for kind, n, seed in (("tenths", 20, 2), ("resolution", 22, 3), ("wide", 22, 3)):
        yield build_constrained_instance(kind, n, seed, 3, 2), tuned.WEAK, False
    yield build_constrained_instance("signs", 14, 1, None, 2), tuned.WEAK, True
    yield build_constrained_instance("signs", 8, 8, None, 2), tuned.ALL_SPARSE, True
    yield build_constrained_instance("graph", 8, 8, 2, 2), tuned.SPARSE_TREES, True
    yield build_constrained_instance("floats", 5, 0, 1), PairwiseTuning(), False


@pytest.fixture(scope="module")
def solved_cases(tmp_path_factory):
    directory, cases = tmp_path_factory.mktemp("certificates"), []
    for index, (instance, tuning, ties) in enumerate(iter_search_cases()):
        certificate = tuned.run_cluster(instance, tuning, ties=ties).certificate
        save_unchecked(certificate, directory / f"{index}.zip")
        cases.append((instance, directory / f"{index}.zip"))
    return cases


def test_checkers_agree_exactly(solved_cases):
    verdicts = [run_second_checker(*case) for case in solved_cases]
    assert verdicts == [run_checker(*case) for case in solved_cases]
    assert all(verdict.proved_optimal for verdict in verdicts)
    assert {verdict.unique for verdict in verdicts} == {None, False, True}


@pytest.mark.parametrize(
    ("max_clusters", "extra_features"),
    [(None, {"several perturbations"}), (2, {"turn", "core"}), (3, {"core"})],
)
def test_solved_cases_cover_all_proof_features(solved_cases, max_clusters, extra_features):
    feature_sets = [
        list_file_features(path)
        for instance, path in solved_cases
        if instance.constraints.max_clusters == max_clusters
    ]
    tree_features = {"branch", "fixing apart", "fixing together", "block", "cut"}
    perturbation_features = {"perturbed tree", "perturbed packing", "exempt pair", "witness"}
    assert tree_features | perturbation_features | extra_features <= set().union(*feature_sets)


@pytest.mark.parametrize("options", [{}, {"max_clusters": 2}, {"ties": True, "max_clusters": 3}])
def test_checkers_agree_on_keywords_of_cluster(options, tmp_path):
    matrix = build_constrained_instance("floats", 9, 2).objective.to_dense().stored_values
    path = tmp_path / "proof.zip"
    links = {"must_link": [(1, 0), (2, 2)], "cannot_link": [(4, 3)]}
    result = relaxbench.cluster(relaxbench.load(matrix, kind="signed"), **links, **options)
    save_unchecked(result.certificate, path)
    max_clusters = options.get("max_clusters")
    instance = relaxbench.load(matrix, kind="signed", **links, max_clusters=max_clusters)
    assert run_second_checker(instance, path) == run_checker(instance, path)
    assert run_second_checker(instance, path).proved_optimal


@pytest.mark.parametrize("max_clusters", [None, 3])
def test_both_checkers_reject_different_cluster_limit(max_clusters, tmp_path):
    path = tmp_path / "proof.zip"
    save_unchecked(
        relaxbench.cluster(build_constrained_instance("signs", 5, 0, 2)).certificate, path
    )
    with pytest.raises(relaxbench.CertificateError, match="another instance"):
        run_checker(build_constrained_instance("signs", 5, 0, max_clusters), path)
    with pytest.raises(RejectedError, match="fingerprint"):
        run_second_checker(build_constrained_instance("signs", 5, 0, max_clusters), path)
