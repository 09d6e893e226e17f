"""Only the current format version is written, and an older proof can be certified again."""

import io
import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import relaxbench
from relaxbench.io.certificates.reading import load_certificate
from relaxbench.io.certificates.writing import write_certificate
from relaxbench.model.certificate import PartsProof
from relaxbench.model.objective import Objective
from relaxbench.model.problem import Program
from relaxbench.prover.certificates import recertify_proof
from relaxbench.relaxations import RELAXATIONS
from tests.checker.files import SAMPLES

PROGRAM = Program(RELAXATIONS["partition-sdp"], Objective.LINEAR)


def load_sample(source, name, **options):
    instance = relaxbench.load(SAMPLES / source, **options)
    return instance, load_certificate(SAMPLES / name, instance.n)


def check_saved_certificate(instance, certificate, path):
    """Return the check result for the saved `certificate`, which must have version 4."""
    relaxbench.save_certificate(certificate, path)
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("header.json"))["version"] == 4
    return relaxbench.check(instance, path)


@pytest.mark.parametrize("method", [relaxbench.cluster, relaxbench.solve])
def test_new_certificates_are_written_as_version_4(method, tmp_path):
    certificate = method("lemma1").certificate
    result = check_saved_certificate("lemma1", certificate, tmp_path / "proof.zip")
    assert result.lower_bound == certificate.lower_bound > 0


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("certificates-v1/components.txt", "certificates-v1/components-cluster.zip"),
        ("certificates-v1/decimals.txt", "certificates-v1/decimals-cluster.zip"),
        ("certificates-v2/pentagons.txt", "certificates-v2/pentagons-packing.zip"),
    ],
)
def test_old_certificate_is_written_only_after_recertification(source, name, tmp_path):
    instance, stored_certificate = load_sample(source, name)
    with pytest.raises(relaxbench.InputError, match=f"version is {stored_certificate.version}"):
        write_certificate(stored_certificate, io.BytesIO())
    certificate = recertify_proof(
        instance, PROGRAM, stored_certificate.proof, stored_certificate.labels
    ).certificate
    result = check_saved_certificate(instance, certificate, tmp_path / "proof.zip")
    assert result == relaxbench.check(instance, stored_certificate)


def test_recertified_empty_proof_passes_check(tmp_path):
    # The float matrix A has a higher trivial bound here than the exact decimal weights have.
    instance = relaxbench.load(np.array([[1, 0.1], [0.1, 1]]), kind="affinity")
    certified = recertify_proof(instance, PROGRAM, PartsProof(), np.arange(2))
    assert check_saved_certificate(
        instance, certified.certificate, tmp_path / "proof.zip"
    ).proved_optimal


def test_recertification_drops_witness_with_different_cost():
    instance = relaxbench.load(np.array([[0, 4, -8], [4, 0, 4], [-8, 4, 0]]), kind="signed")
    certificate = relaxbench.cluster(instance, ties=True).certificate
    witnesses = (*certificate.proof.witnesses, np.arange(3))
    proof = replace(certificate.proof, witnesses=witnesses)
    recertified = recertify_proof(instance, PROGRAM, proof, certificate.labels).certificate
    assert len(recertified.proof.witnesses) == len(witnesses) - 1
    assert relaxbench.check(instance, recertified).unique is False
