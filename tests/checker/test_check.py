import io
import json
import subprocess
import sys
import zipfile
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import relaxbench
from relaxbench import CertificateError
from relaxbench.checker.integers import compute_exact_dot, compute_exact_gram
from relaxbench.checker.pairwise.part import compute_part_bound
from relaxbench.io.certificates.writing import write_certificate
from relaxbench.model.certificate import Part, PartsProof
from relaxbench.model.cut_families import BUILT_IN_FAMILIES
from relaxbench.model.cuts import NO_CUTS, Hypermetrics
from relaxbench.model.exact import compute_exact_sum
from relaxbench.model.problem import Problem
from relaxbench.relaxations.separation import build_cut_matrix
from tests.checker.files import SAMPLES, read_members, save_unchecked, write_members
from tests.small import draw_instances, enumerate_partitions, list_pairwise_programs

NON_CONIC_PROGRAMS = [
    program for program in list_pairwise_programs() if program.relaxation.constraints is None
]
INSTANCE = relaxbench.load("lemma1")


@pytest.fixture(scope="module")
def valid_certificate():
    return relaxbench.solve(INSTANCE, relaxation="star-sdp").certificate


@given(st.integers(0, 10**6), st.sampled_from([5, 24, 28]))
def test_exact_int64_arithmetic_matches_python_integers(seed, bits):
    rng = np.random.default_rng(seed)
    factor, (left_vector, right_vector) = (
        rng.integers(-(2**bits), 2**bits, (6, 6)),
        rng.integers(-(2**61), 2**61, (2, 50)),
    )
    assert (
        compute_exact_gram(factor).tolist()
        == (factor.astype(object) @ factor.T.astype(object)).tolist()
    )
    assert compute_exact_sum(left_vector) == left_vector.astype(object).sum()
    assert compute_exact_dot(left_vector, right_vector) == left_vector.astype(
        object
    ) @ right_vector.astype(object)


@pytest.mark.parametrize(
    "program",
    NON_CONIC_PROGRAMS,
    ids=lambda program: f"{program.relaxation.name}-{program.objective}-{program.mu}",
)
@given(draw_instances(max_nodes=5), st.integers(0, 10**6))
def test_any_multipliers_give_valid_bound(program, instance, seed):
    rng, n, spectral = np.random.default_rng(seed), instance.n, program.relaxation.spectral
    factor_count = 2 if spectral.is_ball else int(spectral.name == "PSD")
    factors = tuple(rng.integers(-3, 4, (n, rng.integers(n + 1))) for _ in range(factor_count))
    triples = np.array([rng.permutation(max(n, 3))[:3] for _ in range(3)])
    triangles = Hypermetrics.from_group(1, triples, rng.integers(0, 20, 3))
    cuts = triangles if program.relaxation.cuts and n >= 3 else NO_CUTS
    bound = compute_part_bound(instance.affinity, Part(np.arange(n), 2, factors, cuts), program)
    problem = Problem.from_program(program, instance.affinity)
    assert (
        bound
        <= min(
            problem.evaluate_matrix(np.equal.outer(labels, labels), 1)
            for labels in enumerate_partitions(n)
        )
        + 1e-12
    )


@pytest.mark.parametrize("family", BUILT_IN_FAMILIES.values(), ids=BUILT_IN_FAMILIES)
def test_accepted_cut_shapes_are_valid_for_all_clusterings(family):
    shapes = [(centres, node_count) for node_count in range(8) for centres in range(-1, 9)]
    accepted_shapes = [
        (centres, n) for centres, n in shapes if family.has_shape(centres, n - centres)
    ]
    assert accepted_shapes
    for centres, n in accepted_shapes:
        rows, limits = build_cut_matrix(
            Hypermetrics.from_group(centres, np.arange(n)[None], np.ones(1)), n
        )
        labels, (first_nodes, second_nodes) = (
            np.array(list(enumerate_partitions(n))),
            np.triu_indices(n, 1),
        )
        assert (
            (rows @ (labels[:, first_nodes] == labels[:, second_nodes]).T).max()
            <= limits[0]
            == centres
        )


def replace_part(valid_certificate, **changes):
    return replace(
        valid_certificate, proof=PartsProof((replace(valid_certificate.proof.parts[0], **changes),))
    )


def add_cut_group(valid_certificate, family, centres, nodes, multiplier=1):
    """Return the archive members of `valid_certificate`, with an additional cut on `nodes`."""
    write_certificate(valid_certificate, file := io.BytesIO())
    members = read_members(file)
    header = json.loads(members["header.json"])
    groups = header["parts"][0]["cuts"]
    for name, array in (("nodes", [nodes]), ("multipliers", [multiplier])):
        np.save(content := io.BytesIO(), np.array(array))
        members[f"part0/cuts{len(groups)}/{name}.npy"] = content.getvalue()
    groups.append({"family": family, "centres": centres})
    return members | {"header.json": json.dumps(header)}


def save_forgery(forgery, path):
    """Write `forgery`, a certificate or a dict of archive members, to `path`."""
    if isinstance(forgery, dict):
        write_members(path, forgery)
    else:
        save_unchecked(forgery, path)


FORGERIES = {
    "claims a lower bound": lambda certificate: replace(
        certificate, lower_bound=np.nextafter(certificate.lower_bound, 99)
    ),
    "claims a disagreement": lambda certificate: replace(
        certificate, labels=np.zeros_like(certificate.labels)
    ),
    "does not prove it": lambda certificate: replace(
        certificate, labels=INSTANCE.truth, disagreement=80.0
    ),
    "squared row norms are too large": lambda certificate: replace_part(
        certificate, factors=(np.full((32, 32), 2**62),)
    ),
    "cut multipliers are too large": lambda certificate: add_cut_group(
        certificate, "triangle", 1, [0, 1, 2], 2**63 - 1
    ),
    "exponent 40": lambda certificate: replace_part(certificate, exponent=40),
    "32 rows": lambda certificate: replace_part(certificate, factors=(np.ones((3, 3), int),)),
    "2 factors": lambda certificate: replace_part(
        certificate, factors=certificate.proof.parts[0].factors * 2
    ),
    "no 'star' cut of 4 nodes with 2": lambda certificate: add_cut_group(
        certificate, "star", 2, [0, 1, 2, 3]
    ),
    "no 'triangle' cut of 4": lambda certificate: add_cut_group(
        certificate, "triangle", 1, [0, 1, 2, 3]
    ),
    "outside the families of star-sdp": lambda certificate: add_cut_group(
        certificate, "2-partition", 2, [0, 1, 2, 3, 4]
    ),
    "outside the families of completely-positive": lambda certificate: replace(
        certificate, relaxation="completely-positive"
    ),
    "distinct nodes": lambda certificate: add_cut_group(certificate, "star", 1, [0, 1, 2, 1]),
    "node index -1": lambda certificate: add_cut_group(certificate, "triangle", 1, [0, 1, -1]),
    "negative multiplier": lambda certificate: add_cut_group(
        certificate, "triangle", 1, [0, 1, 2], -1
    ),
    "size 4000": lambda certificate: add_cut_group(certificate, "star", 1, list(range(4000))),
    "disjoint": lambda certificate: replace(
        certificate, proof=PartsProof(certificate.proof.parts * 2)
    ),
    "unknown relaxation": lambda certificate: replace(certificate, relaxation="magic"),
}


@pytest.mark.parametrize("reason", FORGERIES)
def test_forgery_is_rejected(valid_certificate, reason, cli):
    save_forgery(FORGERIES[reason](valid_certificate), "forged")
    completed = cli("check", "lemma1", "forged", "--json")
    assert (completed.status, completed.json["valid"]) == (1, False)
    assert reason in completed.err


def test_valid_certificate_is_accepted(valid_certificate, cli):
    save_unchecked(valid_certificate, "proof")
    actual = cli("check", "lemma1", "proof", "--json").json
    assert actual == {
        "valid": True,
        "lower_bound": valid_certificate.lower_bound,
        "disagreement": 64,
        "proved_optimal": True,
        "bounds_clusterings": True,
        "bounded": "relaxation",
        "unique": None,
        "options": {},
        "relaxation": "star-sdp",
        "objective": "linear",
        "mu": None,
        "reading": "",
        "reason": None,
    }


@pytest.mark.parametrize(
    "other_source", ["lemma1:gamma=3/8", "lemma1:sizes=4+4", "lemma1:shuffle=true"]
)
def test_certificate_of_different_instance_is_rejected(valid_certificate, other_source):
    with pytest.raises(CertificateError, match="another instance"):
        relaxbench.check(other_source, valid_certificate)


def test_part_that_omits_conflict_proves_zero():
    affinity = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    split_certificate = replace(
        relaxbench.cluster(affinity).certificate, proof=PartsProof((Part(np.array([0, 1]), 0),))
    )
    with pytest.raises(CertificateError, match=r"proves 0\.0"):
        relaxbench.check(affinity, split_certificate)


def test_float_factor_in_memory_is_rejected(valid_certificate):
    with pytest.raises(CertificateError, match="integers"):
        relaxbench.check(
            INSTANCE, replace_part(valid_certificate, factors=(np.full((32, 1), 0.9),))
        )


def test_part_bound_is_valid_for_off_grid_affinities():
    """Rounding 0.9 down to 3/4 raises the pair's join cost from 1/10 to 1/4."""
    affinity = np.array([[1, 0.9], [0.9, 1]])
    for program in NON_CONIC_PROGRAMS:
        if program.mu is None:
            assert compute_part_bound(affinity, Part(np.arange(2), 1), program) <= 2 * (
                1 - Fraction(0.9)
            )


@pytest.mark.parametrize(("name", "bound"), [("max-norm", 58.66), ("cluster", 62.0)])
def test_version_1_certificate_is_accepted(name, bound):
    assert relaxbench.check("lemma1", SAMPLES / f"certificate-v1-{name}.zip").lower_bound > bound


def test_unknown_version_is_reported(tmp_path):
    with zipfile.ZipFile(tmp_path / "proof", "w") as archive:
        archive.writestr(
            "header.json", json.dumps({"format": "relaxbench-certificate", "version": 5})
        )
    with pytest.raises(relaxbench.InputError, match="format version 5"):
        relaxbench.check("lemma1", tmp_path / "proof")


def test_checking_imports_no_solver():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "relaxbench",
        "check",
        "lemma1",
        SAMPLES / "certificate-v1-cluster.zip",
    ]
    completed = subprocess.run(command, capture_output=True, text=True, check=True)
    imported_modules = {line.rpartition("|")[2].strip() for line in completed.stderr.splitlines()}
    assert "relaxbench.checker.pairwise.part" in imported_modules
    assert not imported_modules & {
        "relaxbench.solvers",
        "cvxpy",
        "scs",
        "clarabel",
        "highspy",
        "numba",
        "scipy",
    }


def test_penalised_certificate_cannot_be_split():
    """The loss weight depends on a part's size, so part bounds do not sum to a valid bound."""
    certificate = relaxbench.solve(INSTANCE, relaxation="max-norm", mu=0.1).certificate
    for parts in ((Part(np.arange(16), 0), Part(np.arange(16, 32), 0)), (Part(np.arange(31), 0),)):
        with pytest.raises(CertificateError, match="cannot be split"):
            relaxbench.check(
                INSTANCE, replace(certificate, proof=PartsProof(parts), lower_bound=-1.0)
            )


@pytest.mark.parametrize("max_entry", [2**10, 2**26])
def test_gram_of_factor_with_zero_columns_is_exact_across_blocks(max_entry):
    dense_factor = np.random.default_rng(0).integers(-max_entry, max_entry, (210, 205))
    irregular_factor = np.tril(dense_factor)
    irregular_factor[64:128], irregular_factor[5, -1] = 0, 1
    for factor in (dense_factor, np.tril(dense_factor), irregular_factor):
        assert np.array_equal(compute_exact_gram(factor), factor @ factor.T)


@pytest.mark.parametrize("column_count", [1, 4, 2**20])
def test_gram_is_exact_near_magnitude_limit(column_count):
    max_entry = int(0.999 * 2**30 / column_count**0.5)
    factor = max_entry - np.random.default_rng(0).integers(0, 2**10, (3, column_count))
    assert np.array_equal(compute_exact_gram(factor), factor @ factor.T)
