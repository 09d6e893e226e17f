"""The checker agrees on parts with a second one that was written from the documentation alone."""

import io

import numpy as np
import pytest

import relaxbench
from relaxbench.plugins import Box, CutFamily, Inequality, Relaxation, Spectral, register
from tests.checker.files import SAMPLES, save_unchecked, write_members
from tests.checker.second_checker import parts as part_rules
from tests.checker.second_checker.parts import RELAXATIONS
from tests.checker.second_checker.trees import RejectedError
from tests.checker.test_packing import draw_symmetric_matrix
from tests.checker.test_second_checker import (
    DECIMALS,
    REJECTIONS,
    call_ignoring_errors,
)
from tests.checker.test_second_checker import Case as TreeCase

pytestmark = pytest.mark.slow

NO_CLAIMS = {"lower_bound": -1e9, "proved_optimal": False}
CLAW = [[0, 1, 1, 1], [1, 0, -1, -1], [1, -1, 0, -1], [1, -1, -1, 0]]
VALUE_SETS = {
    "binary": ([0.0, 1.0], False),
    "affinities": ([0.1, 0.15, 0.85, 0.9], False),
    "integers": ([-5.0, -3.0, 0.0, 2.0, 6.0], True),
    "decimals": (DECIMALS, True),
    "thirds": ([-1 / 30, -0.01, 0.01, 1 / 30], True),
}


class Case(TreeCase):
    def run_checker(self):
        return relaxbench.check(self.load_instance(), self.path)

    def run_second_checker(self):
        return part_rules.check_certificate(self.matrix.tolist(), *self[1:])

    def read_array(self, name):
        return np.load(io.BytesIO(self.read_members()[f"{name}.npy"]))

    def rewrite_members(self, directory, arrays=None, **claims):
        changes = {f"{name}.npy": array for name, array in (arrays or {}).items()}
        path = directory / f"changed{len(list(directory.iterdir()))}.zip"
        return self._replace(path=write_members(path, self.read_members() | changes, **claims))


def solve_case(directory, matrix, is_signed, **options):
    matrix = matrix.copy()
    np.fill_diagonal(matrix, 0 if is_signed else 1)
    case = Case(matrix, is_signed, [], [], directory / "proof.zip")
    result = relaxbench.solve(case.load_instance(), seed=0, **options)
    save_unchecked(result.certificate, case.path)
    return case


def solve_random_case(directory, value_set, node_count=8, **options):
    values, is_signed = VALUE_SETS[value_set]
    return solve_case(directory, draw_symmetric_matrix(0, node_count, values), is_signed, **options)


def assert_checkers_agree(case, result=None):
    result, second_verdict = result or case.run_checker(), case.run_second_checker()
    assert result.lower_bound <= second_verdict.lower_bound
    assert result.lower_bound == pytest.approx(
        float(second_verdict.lower_bound), rel=1e-9, abs=1e-9
    )
    assert result.disagreement == pytest.approx(float(second_verdict.disagreement), rel=1e-12)
    assert (result.proved_optimal, result.bounded, result.bounds_clusterings) == second_verdict[2:]
    return second_verdict


def assert_both_checkers_reject(case, reason):
    with pytest.raises(REJECTIONS):
        case.run_checker()
    with pytest.raises(RejectedError, match=reason):
        case.run_second_checker()


def load_stored_case(source, certificate):
    """Return the Case for `certificate`, parsing `source` without relaxbench's readers."""
    if source.suffix == ".csv":
        matrix = np.loadtxt(source, delimiter=",")
        return Case(matrix, matrix.min() < 0, [], [], certificate)
    rows = [line.split() for line in source.read_text(encoding="utf-8").splitlines()]
    names = list(dict.fromkeys(name for row in rows for name in row[:2]))
    is_signed = len(rows[0]) == 3
    matrix = np.eye(len(names)) * (not is_signed)
    for row in rows:
        u, v = map(names.index, row[:2])
        matrix[u, v] = matrix[v, u] = float(row[2]) if is_signed else 1
    return Case(matrix, is_signed, [], [], certificate)


@pytest.fixture
def case_with_cuts():
    return load_stored_case(
        SAMPLES / "0767ce7/signs.csv", SAMPLES / "0767ce7/signs-partition-sdp.zip"
    )


@pytest.fixture
def case_with_inequality():
    return load_stored_case(
        SAMPLES / "0767ce7/signs.csv", SAMPLES / "0767ce7/signs-own-inequality.zip"
    )


@pytest.fixture
def case_with_components():
    directory = SAMPLES / "certificates-v1"
    return load_stored_case(directory / "components.txt", directory / "components-cluster.zip")


@pytest.fixture
def penalised_case():
    directory = SAMPLES / "certificates-v1"
    return load_stored_case(directory / "affinities.csv", directory / "affinities-trace-norm.zip")


@pytest.mark.parametrize("objective", ["linear", "absolute"])
@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_checkers_agree_on_every_relaxation(tmp_path, relaxation, objective):
    # With an explicit solver, a linear program's proof is a part and not a packing.
    options = {"solver": "highs"} if relaxation.endswith("-lp") else {}
    for value_set in VALUE_SETS:
        case = solve_random_case(
            tmp_path, value_set, relaxation=relaxation, objective=objective, tol=1e-3, **options
        )
        assert assert_checkers_agree(case).bounded == "relaxation"


@pytest.mark.parametrize("mu", [0.02, 0.3, 0.9])
@pytest.mark.parametrize("relaxation", ["max-norm", "trace-norm"])
def test_checkers_agree_with_penalty(tmp_path, relaxation, mu):
    for value_set in ("binary", "decimals"):
        case = solve_random_case(
            tmp_path, value_set, relaxation=relaxation, objective="absolute", mu=mu, tol=1e-3
        )
        assert not assert_checkers_agree(case).bounds_clusterings
        for other_mu in (mu / 2, (1 + mu) / 2):
            assert_checkers_agree(case.rewrite_members(tmp_path, mu=other_mu, **NO_CLAIMS))


@pytest.mark.parametrize("value_set", VALUE_SETS)
def test_checkers_agree_on_optimality_for_exact_weights(tmp_path, value_set):
    case = solve_random_case(tmp_path, value_set, relaxation="partition-sdp")
    assert assert_checkers_agree(case).proved_optimal == (value_set != "thirds")


def test_checkers_agree_on_several_components(case_with_components):
    assert len(case_with_components.read_header()["parts"]) > 1
    assert assert_checkers_agree(case_with_components)[2:4] == (True, "clusterings")


def test_checkers_agree_on_fewer_parts(case_with_components, tmp_path):
    for part_count in range(3):
        parts = case_with_components.read_header()["parts"][:part_count]
        truncated_case = case_with_components.rewrite_members(tmp_path, parts=parts, **NO_CLAIMS)
        assert assert_checkers_agree(truncated_case)[2:4] == (False, "clusterings")


@pytest.mark.parametrize("spectral", [Spectral.NONE, Spectral.PSD])
def test_checkers_agree_on_user_defined_inequalities(tmp_path, spectral):
    claws = CutFamily("claw", [Inequality(np.array(CLAW), 1)])
    register(Relaxation("claws", "triangles and claws", spectral, Box.UNIT, ("triangle", claws)))
    case = solve_random_case(tmp_path, "binary", node_count=12, relaxation="claws", tol=1e-3)
    assert any("coefficients" in group for group in case.read_header()["parts"][0]["cuts"])
    assert_checkers_agree(case)


def test_checkers_agree_on_lemma_1():
    matrix = np.array(relaxbench.load("lemma1").affinity)
    for name in ("cluster", "max-norm"):
        assert_checkers_agree(Case(matrix, False, [], [], SAMPLES / f"certificate-v1-{name}.zip"))


@pytest.mark.parametrize(
    ("source", "pattern"),
    [
        ("certificates-v1/affinities.csv", "certificates-v1/affinities-*.zip"),
        ("certificates-v1/affinities.csv", "certificates-v2/affinities-star-sdp.zip"),
        ("certificates-v1/components.txt", "certificates-v1/components-*.zip"),
        ("certificates-v1/decimals.txt", "certificates-v1/decimals-*.zip"),
        ("certificates-v1/signed.txt", "certificates-v1/signed-*.zip"),
        ("0767ce7/signs.csv", "0767ce7/signs-partition-sdp.zip"),
        ("0767ce7/signs.csv", "0767ce7/signs-own-inequality.zip"),
    ],
)
def test_checkers_agree_on_stored_certificates(source, pattern):
    paths = sorted(SAMPLES.glob(pattern))
    assert paths
    for path in paths:
        assert_checkers_agree(load_stored_case(SAMPLES / source, path))


@pytest.mark.parametrize(
    ("source", "options", "certificate"),
    [
        ("multicut.txt", {"repeats": "mean"}, "multicut-cluster.zip"),
        ("multicut.txt", {"repeats": "mean"}, "multicut-triangle-sdp.zip"),
        ("two-way.csv", {"kind": "modularity", "repeats": "mean"}, "two-way-modularity.zip"),
        ("repeated.csv", {"kind": "modularity", "repeats": "mean"}, "repeated-modularity.zip"),
        ("sbm:p=0.9,q=0.1,seed=0,sizes=5+4", {}, "store/certificates/3817697f44fbd8cb53b8.zip"),
        (
            "store/edges.csv",
            {"columns": "from,to,strength", "kind": "graph", "resolution": 0.25},
            "store/certificates/a241c2d31d7d665fdb63.zip",
        ),
    ],
)
def test_checkers_agree_on_stored_certificates_of_other_input(source, options, certificate):
    # These weights are exact in A, and version 1 digests only A, so A can replace the input.
    instance = relaxbench.load(source if ":" in source else SAMPLES / "0767ce7" / source, **options)
    case = Case(np.array(instance.affinity), False, [], [], SAMPLES / "0767ce7" / certificate)
    assert_checkers_agree(case, relaxbench.check(instance, case.path))


def test_both_checkers_reject_optimality_claim_for_rounded_weights(tmp_path):
    directory = SAMPLES / "certificates-v1"
    case = load_stored_case(directory / "absorbed.txt", directory / "absorbed-cluster.zip")
    assert_both_checkers_reject(case, "without a proof")
    assert_checkers_agree(case.rewrite_members(tmp_path, proved_optimal=False))


def test_both_checkers_reject_false_claims(case_with_cuts, penalised_case, tmp_path):
    header = case_with_cuts.read_header()
    assert_checkers_agree(case_with_cuts.rewrite_members(tmp_path))
    for case, claim, reason in [
        (case_with_cuts, {"lower_bound": header["lower_bound"] + 1e-8}, "exceeds"),
        (case_with_cuts, {"lower_bound": -float("inf")}, "not finite"),
        (case_with_cuts, {"disagreement": header["disagreement"] - 1e-6}, "not that of the labels"),
        (case_with_cuts, {"fingerprint": "0" * 64}, "fingerprint"),
        (case_with_cuts, {"parts": [], "lower_bound": 0}, "without a proof"),
        (penalised_case, {"proved_optimal": True}, "without a proof"),
    ]:
        assert_both_checkers_reject(case.rewrite_members(tmp_path, **claim), reason)
    assert_both_checkers_reject(case_with_cuts._replace(cannot_link=[(0, 13)]), "version 2")


def test_both_checkers_reject_proof_for_another_program(case_with_cuts, penalised_case, tmp_path):
    one_factor = [penalised_case.read_header()["parts"][0] | {"factors": 1}]
    for case, change, reason in [
        (case_with_cuts, {"relaxation": "star-sdp"}, "lacks a family"),
        (case_with_cuts, {"relaxation": "completely-positive"}, "lacks a family"),
        (case_with_cuts, {"relaxation": "star-lp"}, "number of factors"),
        (case_with_cuts, {"relaxation": "unheard-of"}, "unknown"),
        (case_with_cuts, {"objective": "absolute", "mu": 0.5}, "no penalty"),
        (penalised_case, {"objective": "linear"}, "no penalty"),
        (penalised_case, {"relaxation": "trace-norm-box"}, "no penalty"),
        (penalised_case, {"mu": 1.0}, "between"),
        (penalised_case, {"parts": []}, "one part"),
        (penalised_case, {"parts": one_factor}, "number of factors"),
    ]:
        assert_both_checkers_reject(case.rewrite_members(tmp_path, **change, **NO_CLAIMS), reason)


def test_both_checkers_reject_forged_members(case_with_cuts, case_with_components, tmp_path):
    nodes_member, multipliers_member = "part0/cuts0/nodes", "part0/cuts0/multipliers"
    triangles, factor = (
        case_with_cuts.read_array(nodes_member),
        case_with_cuts.read_array("part0/factor0"),
    )
    overlapping_nodes = case_with_components.read_array("part1/nodes")
    overlapping_nodes[0] = case_with_components.read_array("part0/nodes")[0]
    for case, arrays, reason in [
        (
            case_with_cuts,
            {multipliers_member: -case_with_cuts.read_array(multipliers_member)},
            "negative",
        ),
        (case_with_cuts, {nodes_member: triangles[:, [0, 1, 1]]}, "twice"),
        (case_with_cuts, {nodes_member: triangles - len(factor)}, "out of range"),
        (case_with_cuts, {nodes_member: triangles[:, :2]}, "shape"),
        (case_with_cuts, {"part0/factor0": factor[1:]}, "shape"),
        (case_with_cuts, {"part0/factor0": factor / 2}, "int32"),
        (case_with_components, {"part1/nodes": overlapping_nodes}, "twice"),
    ]:
        assert_both_checkers_reject(case.rewrite_members(tmp_path, arrays, **NO_CLAIMS), reason)


def test_both_checkers_reject_forged_inequality(case_with_inequality, tmp_path):
    for change, reason in [
        ({"limit": 0}, "violates"),
        ({"coefficients": np.abs(CLAW).tolist()}, "violates"),
        ({"coefficients": np.triu(CLAW).tolist()}, "symmetric"),
        ({"remark": ""}, "unknown"),
    ]:
        parts = case_with_inequality.read_header()["parts"]
        parts[0]["cuts"][1] |= change
        assert_both_checkers_reject(
            case_with_inequality.rewrite_members(tmp_path, parts=parts, **NO_CLAIMS), reason
        )
    assert_both_checkers_reject(
        case_with_inequality.rewrite_members(tmp_path, relaxation="triangle-lp"),
        "explicit inequalities",
    )
    ball = {"spectral": "TRACE_BALL", "box": "UNIT"}
    assert_both_checkers_reject(
        case_with_inequality.rewrite_members(tmp_path, set=ball, **NO_CLAIMS), "no cuts"
    )


def test_checkers_agree_on_corrupted_members(
    case_with_cuts, case_with_inequality, case_with_components, penalised_case, tmp_path
):
    # The claims are removed, so a corrupted proof that is well formed is accepted.
    rng = np.random.default_rng(0)
    acceptance_flags = []
    for case in [case_with_cuts, case_with_inequality, case_with_components, penalised_case] * 15:
        name = rng.choice([name[:-4] for name in case.read_members() if name.startswith("part")])
        array = case.read_array(name).astype(np.int64)
        if array.size:
            step_size = 1 if name.endswith("nodes") else 2**23
            array.flat[rng.integers(array.size)] += step_size * rng.choice([-2, -1, 1, 2])
        corrupted_case = case.rewrite_members(tmp_path, {name: array}, **NO_CLAIMS)
        acceptance_flags.append(
            call_ignoring_errors(corrupted_case.run_second_checker, RejectedError) is not None
        )
        if acceptance_flags[-1]:
            assert_checkers_agree(corrupted_case)
        else:
            assert_both_checkers_reject(corrupted_case, None)
    assert 10 <= sum(acceptance_flags) <= len(acceptance_flags) - 10
