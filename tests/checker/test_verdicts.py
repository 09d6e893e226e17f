"""`check` reports the scope of a bound, and reports a corrupted file as invalid."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import relaxbench
from relaxbench.model.certificate import Packing, TreesProof
from relaxbench.model.cuts import Hypermetrics
from tests.checker.files import read_members, write_members

# A centre with three neighbours. It needs 2 edits, of which triangles prove 1.5.
CLAW = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])
STAR = Hypermetrics.from_rows(np.array([[-1, 1, 1, 1]]), np.array([1]))


def test_tree_bound_scope_is_clusterings_for_any_relaxation():
    tree = relaxbench.cluster(CLAW, cannot_link=[(1, 2)]).certificate
    actual = relaxbench.check(CLAW, replace(tree, relaxation="triangle-lp"), cannot_link=[(1, 2)])
    optimum = relaxbench.solve(CLAW, relaxation="triangle-lp")
    assert (actual.bounded, actual.lower_bound, round(optimum.value, 2)) == ("clusterings", 4, 3)
    assert relaxbench.check(CLAW, optimum.certificate).bounded == "relaxation"


@pytest.mark.parametrize(
    ("relaxation", "objective", "bounded"),
    [
        ("star-lp", "linear", "relaxation"),
        ("star-lp", "absolute", "clusterings"),
        ("triangle-lp", "linear", "clusterings"),
        ("star-sdp", "linear", "clusterings"),
    ],
)
def test_packing_bound_scope_depends_on_relaxation_and_objective(relaxation, objective, bounded):
    certificate = replace(
        relaxbench.cluster(CLAW).certificate,
        proof=TreesProof(packing=Packing(np.arange(4), Fraction(1), 1, 0, STAR)),
        relaxation=relaxation,
        objective=objective,
    )
    actual = relaxbench.check(CLAW, certificate)
    assert (actual.lower_bound, actual.bounded) == (4, bounded)


def test_check_reports_options_of_conic_proof(cli):
    cli("solve", "rook", "--relaxation", "k-sdp", "--option", "clusters=3", "--certificate", "p")
    actual = cli("check", "rook", "p", "--json").json
    assert (actual["bounded"], actual["options"]) == ("relaxation", {"clusters": 3})
    assert "with clusters=3" in cli("check", "rook", "p").out


@pytest.mark.parametrize("member", ["header.json", "labels.npy", "part0/nodes.npy"])
def test_missing_archive_member_is_reported_as_invalid(cli, member):
    cli("solve", "rook", "--certificate", "original")
    write_members("corrupted", read_members("original") | {member: None})
    completed = cli("check", "rook", "corrupted", "--json")
    assert (completed.status, completed.json["valid"], completed.json["bounded"]) == (
        2,
        False,
        None,
    )
    assert member in completed.json["reason"]
    with pytest.raises(relaxbench.CertificateError) as error_info:
        relaxbench.check("rook", "corrupted")
    assert isinstance(error_info.value, relaxbench.InputError)


@pytest.mark.parametrize(
    "header_changes", [{"trees": [{}]}, {"packing": {}}, {"conic": {}}], ids=str
)
def test_mixed_proof_types_are_rejected(cli, header_changes):
    cli("solve", "rook", "--certificate", "parts")
    write_members("mixed", read_members("parts"), **header_changes)
    with pytest.raises(relaxbench.CertificateError, match="mixes types of proof"):
        relaxbench.check("rook", "mixed")
