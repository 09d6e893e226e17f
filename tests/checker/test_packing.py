"""On packings, the two checkers agree exactly, and never exceed the optimum."""

import json
import math
from fractions import Fraction
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest

import relaxbench
from tests.checker.files import encode_lists, read_header, save_unchecked, write_members
from tests.checker.second_checker import certificates as certificate_rules
from tests.checker.second_checker import perturbations as perturbation_rules
from tests.checker.second_checker.trees import (
    BRANCH,
    LEAF,
    RejectedError,
    Subproblem,
    apply_decisions,
    iter_pairs,
    restrict_pairs,
)
from tests.search import tuned
from tests.small import enumerate_partitions

pytestmark = pytest.mark.slow

REJECTIONS = (relaxbench.CertificateError, relaxbench.InputError)
LINKS = {"must_link": [(1, 0), (2, 5), (3, 3)], "cannot_link": [(3, 4), (6, 0)]}
EDGES = [0.0, 0.0, 1.0]
SIGNS = [-1.0, 0.0, 1.0]
DECIMALS = [-1.1, -0.7, 0.0, 0.0, 0.4, 0.9]
THIRDS = [-1 / 3, -0.25, 0.0, 0.25, 1 / 3]
WIDE = [-1e30, -3.0, 0.0, 2.0, 3.0, 1e30]
AFFINITIES = [0.0, 0.0, 0.15, 0.5, 0.85, 1.0]
TUNINGS = (tuned.ALL_SPARSE, tuned.SPARSE_TREES)


class Problem(NamedTuple):
    matrix: np.ndarray
    kind: str = "signed"
    resolution: float = 0.0
    must_link: tuple = ()
    cannot_link: tuple = ()

    def load_instance(self):
        matrix = self.matrix + np.eye(len(self.matrix)) * (self.kind == "affinity")
        options = {"must_link": list(self.must_link), "cannot_link": list(self.cannot_link)}
        if self.resolution:
            options["resolution"] = self.resolution
        return relaxbench.load(matrix, kind=self.kind, **options)

    def list_shifted_entries(self):
        """Return `matrix` minus `resolution` as lists, rounded to the exact decimal difference."""
        matrix = np.round(self.matrix - self.resolution, 12) if self.resolution else self.matrix
        return matrix.tolist()

    def is_signed(self):
        return self.kind == "signed" or self.resolution > 0

    def run_checker(self, path):
        actual = relaxbench.check(self.load_instance(), path)
        return actual.cost, actual.cost_bound, actual.proved_optimal

    def run_second_checker(self, path):
        arguments = (self.list_shifted_entries(), self.is_signed())
        links = (self.must_link, self.cannot_link)
        actual = perturbation_rules.check_certificate(*arguments, *links, path, -self.resolution)
        return certificate_rules.Verdict(*actual[:3])


def draw_symmetric_matrix(seed, node_count, values):
    upper_triangle = np.triu(
        np.random.default_rng(seed).choice(values, (node_count, node_count)), 1
    )
    return upper_triangle + upper_triangle.T


def build_pentagons(pentagon_count):
    cycle_adjacency = np.roll(np.eye(5), 1, axis=0)
    return np.kron(np.eye(pentagon_count), cycle_adjacency + cycle_adjacency.T)


def count_cuts(path, family):
    with np.load(path) as archive:
        return len(archive[f"packing/{family}/sizes"])


@pytest.fixture(scope="module")
def solved_cases(tmp_path_factory):
    problems = [
        Problem(build_pentagons(3), "affinity"),
        Problem(build_pentagons(3), "affinity", **LINKS),
        Problem(draw_symmetric_matrix(1, 10, EDGES), "affinity", resolution=0.3),
        Problem(np.kron(np.eye(2), 1 - np.eye(3)), "affinity", must_link=[(0, 1)]),
        Problem(draw_symmetric_matrix(0, 12, EDGES), "affinity", **LINKS),
        Problem(draw_symmetric_matrix(0, 10, AFFINITIES), "affinity"),
        Problem(draw_symmetric_matrix(0, 12, SIGNS)),
        Problem(draw_symmetric_matrix(0, 24, [*SIGNS, *[0.0] * 10]), **LINKS),
        Problem(draw_symmetric_matrix(0, 10, DECIMALS), **LINKS),
        Problem(draw_symmetric_matrix(1, 10, DECIMALS), resolution=0.3, **LINKS),
        Problem(draw_symmetric_matrix(0, 8, THIRDS)),
        Problem(draw_symmetric_matrix(0, 8, WIDE)),
    ]
    directory = tmp_path_factory.mktemp("certificates")
    cases = []
    for index, (problem, tuning) in enumerate(product(problems, TUNINGS)):
        result = tuned.run_cluster(problem.load_instance(), tuning)
        save_unchecked(result.certificate, path := directory / f"{index}.zip")
        cases.append((problem, path))
    return cases


def test_checkers_agree_on_solver_certificates(solved_cases):
    for problem, path in solved_cases:
        assert problem.run_checker(path) == problem.run_second_checker(path)


def test_solver_certificates_have_every_type_of_proof(solved_cases):
    packing_cases = [
        (problem, path) for problem, path in solved_cases if "packing" in read_header(path)
    ]
    assert any(read_header(path)["packing"]["cores"] for _, path in packing_cases)
    assert any(count_cuts(path, "stars") for _, path in packing_cases)
    assert any(count_cuts(path, "cycles") for _, path in packing_cases)
    assert any(problem.resolution and problem.must_link for problem, _ in packing_cases)
    headers = [read_header(path) for _, path in solved_cases]
    assert any(not header["trees"] and "packing" not in header for header in headers)


@cache
def list_clusterings(node_count):
    return np.array(list(enumerate_partitions(node_count)))


def find_optimum(problem, weights):
    """Return the optimal cost and labels for `weights` under the constraints of `problem`."""
    labels = list_clusterings(len(problem.matrix))
    for pairs, is_joined in ((problem.must_link, True), (problem.cannot_link, False)):
        for u, v in pairs:
            labels = labels[(labels[:, u] == labels[:, v]) == is_joined]
    denominator = math.lcm(*(weight.denominator for weight in weights.values()))
    costs = np.zeros(len(labels), object)
    for (u, v), weight in weights.items():
        costs[(labels[:, u] == labels[:, v]) == (weight < 0)] += int(abs(weight) * denominator)
    return Fraction(costs.min(), denominator), labels[costs.argmin()]


def build_full_tree(problem):
    """Return the step lists of a tree that branches on every pair of `problem`."""
    pair = next((pair for pair in problem.weights if pair not in problem.apart), None)
    if pair is None:
        return [[LEAF, 0, 0], [], [], [], []]
    children = apply_decisions(problem, [pair], []), apply_decisions(problem, [], [pair])
    return [[BRANCH, *pair], *build_full_tree(children[0]), *build_full_tree(children[1])]


def build_tree_members(directory, stored_nodes, nodes, problem):
    """Return the members under `directory` of a full tree on `nodes`, saved as `stored_nodes`."""
    root = Subproblem(len(nodes), dict.fromkeys(iter_pairs(len(nodes)), 0), set(), 0)
    root = apply_decisions(
        root, restrict_pairs(nodes, problem.must_link), restrict_pairs(nodes, problem.cannot_link)
    )
    steps = encode_lists(build_full_tree(root))
    return {f"{directory}/nodes.npy": stored_nodes, f"{directory}/steps": steps}


def build_cut_members(stars=(), cycles=()):
    """Return the archive members for a packing's `stars` and `cycles`.

    A star is (multiplier, nodes, coefficients), and a cycle is (multiplier, nodes).
    """
    members = {
        "packing/stars/coefficients.npy": [
            coefficient for *_, coefficients in stars for coefficient in coefficients
        ]
    }
    for family, cuts in (("stars", stars), ("cycles", cycles)):
        members[f"packing/{family}/multipliers.npy"] = [cut[0] for cut in cuts]
        members[f"packing/{family}/sizes.npy"] = [len(cut[1]) for cut in cuts]
        members[f"packing/{family}/nodes.npy"] = [u for cut in cuts for u in cut[1]]
    return members


def write_certificate_file(path, problem, members, **header_changes):
    """Write a certificate for `problem` to `path`, with `members` and optimal labels.

    The header claims a trivial bound, unless `header_changes` overrides it. Return `path`.
    """
    entries, is_signed, default_value = (
        problem.list_shifted_entries(),
        problem.is_signed(),
        -problem.resolution,
    )
    weights, background = certificate_rules.compute_exact_weights(entries, is_signed, default_value)
    cost, labels = find_optimum(problem, weights)
    links = problem.must_link, problem.cannot_link
    header = {
        "format": "relaxbench-certificate",
        "version": 2,
        "fingerprint": certificate_rules.compute_fingerprint(
            entries, default_value, background, *links
        ),
        "relaxation": "partition-sdp",
        "objective": "linear",
        "mu": None,
        "lower_bound": -1.0,
        "disagreement": float(
            certificate_rules.convert_to_disagreement(cost, len(entries), weights, is_signed)
        ),
        "proved_optimal": False,
        "parts": [],
        "trees": [],
    }
    base_members = {"header.json": json.dumps(header | header_changes), "labels.npy": labels}
    return write_members(path, base_members | members)


def draw_problem(rng):
    """Return a random problem from `rng`, and a packing unit that is valid for its weights."""
    node_count = int(rng.integers(4, 8))
    values, kind, resolution, units = [
        (EDGES, "affinity", 0.0, ["1", "1/16", "3/8"]),
        (EDGES, "affinity", 0.3, ["1/10", "1/5"]),
        (AFFINITIES, "affinity", 0.0, ["1/10", "1/2"]),
        (SIGNS, "signed", 0.0, ["1", "1/16", "3/8"]),
        (DECIMALS, "signed", 0.0, ["1/10", "3/10"]),
        (DECIMALS, "signed", 0.25, ["1/20", "3/100"]),
        (THIRDS, "signed", 0.0, ["1/64", "3/32"]),
        (WIDE, "signed", 0.0, ["1", "2"]),
    ][rng.integers(8)]
    # The constraints are drawn from one clustering, so that they are feasible.
    labels = rng.integers(3, size=node_count)
    pairs = rng.integers(node_count, size=(rng.choice([0, 3, 6]), 2)).tolist()
    must_link = [(u, v) for u, v in pairs if labels[u] == labels[v]]
    cannot_link = [(u, v) for u, v in pairs if labels[u] != labels[v]]
    problem = Problem(
        draw_symmetric_matrix(rng, node_count, values), kind, resolution, must_link, cannot_link
    )
    return problem, Fraction(rng.choice(units))


def draw_cuts(rng, node_count, max_magnitude):
    stars, cycles = [], []
    for _ in range(rng.integers(4)):
        nodes = sorted(rng.permutation(node_count)[: rng.integers(1, node_count + 1)])
        coefficients = rng.choice([-2, -1, -1, 0, 1, 1, 1, 2, 3], len(nodes))
        stars.append((rng.integers(max_magnitude // 4 + 1), nodes, coefficients))
    for _ in range(rng.integers(4)):
        walk = np.cumsum(rng.integers(1, node_count, rng.integers(3, 9))) % node_count
        if walk[0] != walk[-1]:
            cycles.append((rng.integers(max_magnitude + 1), walk))
    return build_cut_members(stars, cycles)


def write_random_certificate(rng, problem, unit, path):
    order = rng.permutation(len(problem.matrix)).tolist()
    packing_size = max(len(order) - rng.choice([0, 0, 1, 3]), 3)
    nodes, tree_nodes = order[:packing_size], order[packing_size:]
    cap = math.ceil(rng.choice([Fraction(1, 2), 1, 1]) / unit)
    bits = int(rng.choice([0, 3, 10, 40]))
    cap *= 3 if problem.is_signed() and rng.random() < 0.5 else 1
    members = {"packing/nodes.npy": nodes} | draw_cuts(
        rng, packing_size, int(2**bits / unit / 8) + 1
    )

    positions, end_indices = (
        rng.permutation(packing_size).tolist(),
        [[], [5], [5], [3, 7]][rng.integers(4)],
    )
    cores = []
    for start, end in zip([0, *end_indices], end_indices, strict=False):
        if core_nodes := positions[start:end]:
            directory = f"packing/core{len(cores)}"
            members |= build_tree_members(
                directory, core_nodes, [nodes[index] for index in core_nodes], problem
            )
            core_unit = rng.choice(["1", "3/2", str(2**bits)])
            cores.append({"unit": core_unit, "cap": str(rng.choice([5, 100]) * 2**bits)})
    packing = {"unit": str(unit), "cap": str(cap), "bits": bits, "cores": cores}
    trees = []
    if tree_nodes and rng.random() < 0.7:
        members |= build_tree_members("tree0", tree_nodes, tree_nodes, problem)
        trees.append({"unit": "1/10", "cap": "30"})
    return write_certificate_file(path, problem, members, packing=packing, trees=trees)


@pytest.mark.parametrize(("seeds", "batch_size"), [(range(100), 2**20), (range(100, 200), 4)])
def test_random_packings_agree_and_stay_below_optimum(seeds, batch_size, tmp_path, monkeypatch):
    monkeypatch.setattr("relaxbench.checker.pairwise.packing._TERMS_PER_BATCH", batch_size)
    verdicts = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        problem, unit = draw_problem(rng)
        path = write_random_certificate(rng, problem, unit, tmp_path / "proof.zip")
        verdict = problem.run_second_checker(path)
        assert problem.run_checker(path) == verdict, seed
        # The labels come from enumeration, so their cost is the optimum.
        assert verdict.cost_bound <= verdict.cost, seed
        verdicts.append(verdict)
    assert sum(0 < verdict.cost_bound < verdict.cost for verdict in verdicts) >= 25
    assert any(0 < verdict.cost_bound == verdict.cost for verdict in verdicts)


PENTAGON = Problem(build_pentagons(1), "affinity")
PATHS = [(1, [u, (u + 1) % 5, (u + 2) % 5]) for u in range(5)]
HALF_UNIT_PACKING = {"unit": "1", "cap": "1", "bits": 1, "cores": []}


@pytest.mark.parametrize(
    ("relaxation", "expected_bound"),
    [("triangle-lp", 5), ("cycle-lp", 5), ("star-lp", 5), ("partition-sdp", 6)],
)
def test_linear_program_bound_is_not_rounded_up(relaxation, expected_bound, tmp_path):
    """Half of each path of two edges gives the fractional bound 2.5, and so the bound 3."""
    members = {"packing/nodes.npy": [0, 1, 2, 3, 4]} | build_cut_members(cycles=PATHS)
    header_changes = {"packing": HALF_UNIT_PACKING, "relaxation": relaxation}
    path = write_certificate_file(
        tmp_path / "proof.zip", PENTAGON, members, lower_bound=expected_bound, **header_changes
    )
    assert PENTAGON.run_checker(path) == PENTAGON.run_second_checker(path) == (3, 3, True)
    write_certificate_file(
        path, PENTAGON, members, lower_bound=expected_bound + 1e-9, **header_changes
    )
    assert_both_checkers_reject(PENTAGON, path)


@pytest.mark.parametrize(("resolution", "bound"), [(0.0, Fraction(1)), (0.3, Fraction(3, 10))])
def test_unlisted_must_link_pair_adds_fixed_cost(resolution, bound, tmp_path):
    problem = PENTAGON._replace(resolution=resolution, must_link=[(0, 2)])
    members = {"packing/nodes.npy": [4, 2, 0]} | build_cut_members()
    packing = HALF_UNIT_PACKING | {"unit": str(bound)}
    path = write_certificate_file(tmp_path / "proof.zip", problem, members, packing=packing)
    assert problem.run_checker(path) == problem.run_second_checker(path)
    assert problem.run_second_checker(path).cost_bound == bound


def test_empty_proof_has_bound_zero(tmp_path):
    path = write_certificate_file(tmp_path / "proof.zip", PENTAGON, {})
    assert PENTAGON.run_checker(path) == PENTAGON.run_second_checker(path) == (3, 0, False)
    assert_both_checkers_reject(
        PENTAGON, write_certificate_file(path, PENTAGON, {}, proved_optimal=True)
    )


# A sound certificate with a tree, a star, a cycle and two cores, which the tests below corrupt.
BASE_PROBLEM = Problem(draw_symmetric_matrix(3, 7, [-2.0, 0.0, 3.0]))
SCALE = {"unit": "1", "cap": "50"}
PACKING = {"unit": "1", "cap": "3", "bits": 4, "cores": [SCALE, SCALE]}
STAR, CYCLE = (1, [0, 2, 4], [1, -1, 1]), (1, [0, 1, 2, 3])
MEMBERS = {
    "packing/nodes.npy": [4, 3, 2, 1, 0],
    **build_cut_members([STAR], [CYCLE]),
    **build_tree_members("packing/core0", [0, 1, 2], [4, 3, 2], BASE_PROBLEM),
    **build_tree_members("packing/core1", [3, 4], [1, 0], BASE_PROBLEM),
    **build_tree_members("tree0", [5, 6], [5, 6], BASE_PROBLEM),
}
ARRAYS = [name for name in MEMBERS if name.startswith("packing") and name.endswith(".npy")]


def write_modified_certificate(directory, members=None, **header_changes):
    header_changes = {"packing": PACKING, "trees": [SCALE]} | header_changes
    return write_certificate_file(
        directory / "proof.zip", BASE_PROBLEM, MEMBERS | (members or {}), **header_changes
    )


def assert_both_checkers_reject(problem, path):
    with pytest.raises(REJECTIONS):
        problem.run_checker(path)
    with pytest.raises(RejectedError):
        problem.run_second_checker(path)


def test_unmodified_certificate_is_accepted(tmp_path):
    assert BASE_PROBLEM.run_checker(
        write_modified_certificate(tmp_path)
    ) == BASE_PROBLEM.run_second_checker(write_modified_certificate(tmp_path))


MALFORMED = {
    "a star's multiplier is negative": build_cut_members([(-1, *STAR[1:])]),
    "a cycle's multiplier is negative": build_cut_members(cycles=[(-1, CYCLE[1])]),
    "a star's node is too high": build_cut_members([(1, [0, 2, 5], STAR[2])]),
    "a star's node is negative": build_cut_members([(1, [-1, 2, 4], STAR[2])]),
    "a star's node is in range modulo 2^32": build_cut_members([(1, [0, 2, 2**32 + 4], STAR[2])]),
    "a star's node is duplicated": build_cut_members([(1, [0, 2, 2], STAR[2])]),
    "a star's nodes descend": build_cut_members([(1, [4, 2, 0], STAR[2])]),
    "a star is empty": build_cut_members([STAR, (1, [], [])]),
    "a star lacks a coefficient": build_cut_members([(1, STAR[1], [1, -1])]),
    "a cycle's node is too high": build_cut_members(cycles=[(1, [0, 1, 5])]),
    "a cycle's node is negative": build_cut_members(cycles=[(1, [0, 1, -1])]),
    "a cycle's node is in range modulo 2^32": build_cut_members(cycles=[(1, [0, 1, 2**32 + 2])]),
    "a step goes from a node to itself": build_cut_members(cycles=[(1, [0, 1, 1, 2])]),
    "a closing step goes from a node to itself": build_cut_members(cycles=[(1, [0, 1, 0])]),
    "a cycle has two nodes": build_cut_members(cycles=[(1, [0, 1])]),
    "a cycle has one node": build_cut_members(cycles=[(1, [0])]),
    "a cycle is empty": build_cut_members(cycles=[CYCLE, (1, [])]),
    "the packing's node is too high": {"packing/nodes.npy": [7, 3, 2, 1, 0]},
    "the packing's node is negative": {"packing/nodes.npy": [-3, 3, 2, 1, 0]},
    "the packing's node is duplicated": {"packing/nodes.npy": [3, 3, 2, 1, 0]},
    "the packing overlaps a tree": {"packing/nodes.npy": [5, 3, 2, 1, 0]},
    "the cores overlap": {"packing/core1/nodes.npy": [2, 4]},
    "a core's node is too high": {"packing/core1/nodes.npy": [3, 5]},
    "a core's node is negative": {"packing/core1/nodes.npy": [3, -1]},
    "a core's node is duplicated": {"packing/core1/nodes.npy": [3, 3]},
    "a core has no steps": {"packing/core1/steps": b""},
    "a core has too many steps": {"packing/core1/steps": MEMBERS["packing/core1/steps"] * 2},
    "a core's steps are missing": {"packing/core1/steps": None},
}


@pytest.mark.parametrize("defect", MALFORMED)
def test_both_checkers_reject_malformed_members(defect, tmp_path):
    assert_both_checkers_reject(
        BASE_PROBLEM, write_modified_certificate(tmp_path, MALFORMED[defect])
    )


@pytest.mark.parametrize("family", ["stars", "cycles"])
def test_both_checkers_reject_inconsistent_cut_sizes(family, tmp_path):
    [cut_size] = MEMBERS[f"packing/{family}/sizes.npy"]
    overflowing_sizes = [2**62, 2**62, 2**62, 2**62 + cut_size]
    for sizes in (
        [cut_size - 1],
        [cut_size + 1],
        [cut_size + 1, -1],
        [2**32 + cut_size],
        overflowing_sizes,
    ):
        members = {"sizes": sizes, "multipliers": [1] * len(sizes)}
        members = {f"packing/{family}/{name}.npy": values for name, values in members.items()}
        assert_both_checkers_reject(BASE_PROBLEM, write_modified_certificate(tmp_path, members))


@pytest.mark.parametrize("name", ARRAYS)
def test_both_checkers_reject_array_of_invalid_shape_or_type(name, tmp_path):
    array = np.array(MEMBERS[name])
    reshaped_arrays = [array[:, None], array[None], np.array(array[0]), array[:0]]
    converted_arrays = [array.astype(dtype) for dtype in (float, np.uint64, np.int8, bool)]
    for invalid_member in [*reshaped_arrays, *converted_arrays, b"not an array", None]:
        assert_both_checkers_reject(
            BASE_PROBLEM, write_modified_certificate(tmp_path, {name: invalid_member})
        )


@pytest.mark.parametrize(
    "header_changes",
    [
        *({"packing": PACKING | {"bits": bits}} for bits in (-1, 1.5, "4", True, None)),
        *({"packing": PACKING | {"unit": unit}} for unit in ("0", "-1", "1/0", "")),
        *({"packing": PACKING | {"cap": cap}} for cap in ("0", "-1", "1/2")),
        *({"packing": PACKING | {"cores": cores}} for cores in (2, None, {}, [1], [SCALE] * 3)),
        *({"packing": {name: PACKING[name] for name in PACKING if name != key}} for key in PACKING),
        {"packing": PACKING | {"remark": ""}},
        {"packing": PACKING | {"cores": [SCALE, SCALE | {"bits": 0}]}},
        {"packing": PACKING | {"cores": [SCALE, SCALE | {"unit": "-1"}]}},
        {"packing": [PACKING]},
        {"remark": ""},
        {"mu": 0.5},
        {"version": 1},
        {"proved_optimal": True},
    ],
    ids=str,
)
def test_both_checkers_reject_malformed_header(header_changes, tmp_path):
    assert_both_checkers_reject(
        BASE_PROBLEM, write_modified_certificate(tmp_path, **header_changes)
    )


def test_both_checkers_reject_parts_combined_with_packing(tmp_path):
    parts = [{"exponent": 0, "factors": 0, "cuts": []}]
    path = write_modified_certificate(tmp_path, {"part0/nodes.npy": [5, 6]}, parts=parts, trees=[])
    assert_both_checkers_reject(BASE_PROBLEM, path)


@pytest.mark.parametrize(
    "scale", [{"bits": 51}, {"bits": 64}, {"bits": 10**30}, {"cap": str(2**48)}, {"cap": "9" * 99}]
)
def test_scale_beyond_limit_is_rejected(scale, tmp_path):
    with pytest.raises(REJECTIONS):
        BASE_PROBLEM.run_checker(write_modified_certificate(tmp_path, packing=PACKING | scale))


OVERFLOW_CASES = {
    "a star's multiplier": build_cut_members([(2**63 - 1, *STAR[1:])]),
    "a cycle's multiplier": build_cut_members(cycles=[(2**63 - 1, CYCLE[1])]),
    "the sum of many stars": build_cut_members([(2**58, *STAR[1:])] * 64),
    "the sum of many cycles": build_cut_members(cycles=[(2**58, CYCLE[1])] * 64),
    "the sum of a cycle's repeated steps": build_cut_members(cycles=[(2**58, [0, 1] * 32 + [2])]),
    "a product of coefficients": build_cut_members([(1, [0, 1], [2**32, 2**32])]),
    "the minimum int64 as a coefficient": build_cut_members([(1, [0, 1], [-(2**63), 1])]),
}


@pytest.mark.parametrize("case_name", OVERFLOW_CASES)
def test_load_that_would_overflow_is_rejected(case_name, tmp_path):
    with pytest.raises(REJECTIONS):
        BASE_PROBLEM.run_checker(write_modified_certificate(tmp_path, OVERFLOW_CASES[case_name]))
