"""Malformed half cuts, contractions and regions raise CertificateError."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import relaxbench
from relaxbench import CertificateError
from relaxbench.model.certificate import Branch, CycleLeaf, Packing, Region
from relaxbench.model.cuts import NO_CYCLES
from tests.checker.files import encode_lists
from tests.checker.random_packings import build_half_cut_lists, build_half_cuts
from tests.checker.second_checker.packings import HALF_CUT_ARRAYS
from tests.checker.second_checker.trees import BRANCH, LEAF, RejectedError
from tests.checker.test_packing import (
    Problem,
    build_cut_members,
    draw_symmetric_matrix,
    write_certificate_file,
)
from tests.checker.test_perturbations_and_limits import ONE, build_certificate

# Contraction leaves five nodes, and the region contains all five.
PROBLEM = Problem(draw_symmetric_matrix(3, 6, [-2.0, 0.0, 3.0]), must_link=[(0, 5)])
BASIC_PACKING = {"unit": "1", "cap": "9", "bits": 4, "cores": []}
PACKING = BASIC_PACKING | {"halves": True, "contracts": True, "regions": 1}
STAR, CYCLE = ([0, 2, 4], [1, -1, 1]), ([0, 1, 2, 3], [0, 0, 0, 0])
VALID_LISTS = build_half_cut_lists([STAR], [CYCLE], [([0, 1, 3], 1), ([0, 1, 1], 1)])
EMPTY_LISTS = build_half_cut_lists()
EMPTY_LEAF = [[4, 0, 0], [], [], [], []]
LOCATIONS = ["packing", "region"]


def build_leaf_lists(lists):
    return [[4, 1, 0], [], [], [], [], *lists]


@pytest.fixture
def write_case(tmp_path):
    """Return a function that writes a certificate with the half cut `lists` at `location`."""

    def write_file(lists=VALID_LISTS, location="packing", members=(), **header_changes):
        packing_lists, region_lists = (
            (lists, VALID_LISTS) if location == "packing" else (VALID_LISTS, lists)
        )
        names = (f"packing/halves/{name}.npy" for name in HALF_CUT_ARRAYS)
        all_members = {
            "packing/nodes.npy": list(range(6)),
            "packing/region0/nodes.npy": list(range(5)),
            "packing/region0/steps": encode_lists(build_leaf_lists(region_lists)),
            **build_cut_members(),
            **dict(zip(names, packing_lists, strict=True)),
            **dict(members),
        }
        return write_certificate_file(
            tmp_path / "proof.zip",
            PROBLEM,
            all_members,
            **{"version": 3, "packing": PACKING} | header_changes,
        )

    return write_file


def assert_checker_rejects(path, reason=None):
    with pytest.raises(CertificateError, match=reason):
        PROBLEM.run_checker(path)


def assert_both_checkers_reject(path):
    assert_checker_rejects(path)
    with pytest.raises(RejectedError):
        PROBLEM.run_second_checker(path)


def build_lists_with_half_cuts(*half_cuts):
    return build_half_cut_lists([STAR], [CYCLE], half_cuts)


def build_rank_chain(rank):
    return build_lists_with_half_cuts(*(([index + 1, index + 1], 1) for index in range(rank)))


def build_lists_with_parent(star=None, cycle=None):
    return build_half_cut_lists([star] if star else [], [cycle] if cycle else [], [([0], 1)])


def replace_list(name, values, lists=VALID_LISTS):
    return [
        values if name == array_name else original_values
        for array_name, original_values in zip(HALF_CUT_ARRAYS, lists, strict=True)
    ]


WELL_FORMED = {
    "a later parent": VALID_LISTS,
    "no half cuts": EMPTY_LISTS,
    "parents without children": build_lists_with_half_cuts(),
    "the maximum rank": build_rank_chain(32),
    "a parent without terms": build_lists_with_parent(([1], [3])),
    "the maximum coefficient": build_lists_with_parent(([0, 1], [2**15, 2**15])),
    "a large multiplier": build_lists_with_half_cuts(([1, 1], 2**58)),
}
MALFORMED = {
    "self-reference": build_lists_with_half_cuts(([0, 2], 1)),
    "self-reference with a zero multiplier": build_lists_with_half_cuts(([0], 1), ([3], 0)),
    "cyclic dependency": build_lists_with_half_cuts(([0, 3], 1), ([1, 2], 1)),
    "no star or cycle as an ancestor": build_half_cut_lists(halves=[([0, 0], 1)]),
    "the rank is too high": build_rank_chain(33),
    "a parent is too high": build_lists_with_half_cuts(([0, 3], 1)),
    "a parent is negative": build_lists_with_half_cuts(([0, -2], 1)),
    "a parent is in range modulo 2^32": build_lists_with_half_cuts(([0, 2**32 + 1], 1)),
    "no parent": build_lists_with_half_cuts(([0, 1], 1), ([], 1)),
    "a multiplier is negative": build_lists_with_half_cuts(([0, 1], -1)),
    "a multiplier is missing": replace_list("multipliers", [1]),
    "an extra multiplier": replace_list("multipliers", [1, 1, 1]),
    "a parent is missing": replace_list("sizes", [3, 4]),
    "an extra parent": replace_list("sizes", [3, 2]),
    "a size is negative": replace_list("sizes", [7, -1]),
    "the sizes add up only in int64": [*VALID_LISTS[:6], [2**62] * 3 + [2**62 + 1], [0], [1] * 4],
    "a star's node is not a group index": build_lists_with_parent(([0, 5], [1, -1])),
    "a star's nodes descend": build_lists_with_parent(([2, 0], [1, -1])),
    "a star's node is duplicated": build_lists_with_parent(([2, 2], [1, -1])),
    "a star lacks a coefficient": build_lists_with_parent(([0, 2], [1])),
    "a cycle's node is not a group index": build_lists_with_parent(cycle=([0, 1, 5], [0, 0, 0])),
    "a cycle is too short": build_lists_with_parent(cycle=([0, 1], [0, 0])),
    "a cycle has a self-loop": build_lists_with_parent(cycle=([0, 1, 1], [0, 0, 0])),
    "a cycle turns without a limit": build_lists_with_parent(cycle=([0, 1, 2], [1, 1, 0])),
    "a cycle lacks its turns": build_lists_with_parent(cycle=([0, 1, 2], [])),
    **{f"only {name}": replace_list(name, [1], EMPTY_LISTS) for name in HALF_CUT_ARRAYS},
}
# The second checker has no limits.
OVERSIZED = {
    "a multiplier": build_lists_with_half_cuts(([1, 1], 2**63 - 1)),
    "a multiplier without terms": build_half_cut_lists([([1], [3])], [], [([0], 2**60)]),
    "a multiplier times a coefficient": build_lists_with_half_cuts(([1] * 64, 2**59)),
    "terms of both signs": build_half_cut_lists([([0, 1, 2], [1, 1, -1])], [], [([0, 0], 2**59)]),
    "the sum of many half cuts": build_lists_with_half_cuts(*[([1, 1], 2**58)] * 64),
    "a parent's coefficient": build_lists_with_parent(([0, 1], [2**15, 2**15 + 1])),
    "a parent's right side": build_lists_with_parent(([0], [2**16])),
    "a product of entries": build_lists_with_parent(([0, 1], [2**32, 2**32])),
    "the minimum int64 as an entry": build_lists_with_parent(([0, 1], [-(2**63), 1])),
    "growth from rank to rank": build_lists_with_half_cuts(
        *(([index + 1] * 16, 0) for index in range(25))
    ),
}


@pytest.mark.parametrize("location", LOCATIONS)
@pytest.mark.parametrize("case", WELL_FORMED)
def test_both_checkers_accept_half_cuts_up_to_limits(case, location, write_case):
    path = write_case(WELL_FORMED[case], location)
    assert PROBLEM.run_checker(path) == PROBLEM.run_second_checker(path)


@pytest.mark.parametrize("location", LOCATIONS)
@pytest.mark.parametrize("defect", MALFORMED)
def test_both_checkers_reject_malformed_half_cuts(defect, location, write_case):
    assert_both_checkers_reject(write_case(MALFORMED[defect], location))


@pytest.mark.parametrize("location", LOCATIONS)
@pytest.mark.parametrize("case_name", OVERSIZED)
def test_overflowing_half_cut_is_rejected(case_name, location, write_case):
    assert_checker_rejects(write_case(OVERSIZED[case_name], location), "too large")


def test_terms_of_parents_are_limited_over_all_ranks(write_case, monkeypatch):
    monkeypatch.setattr("relaxbench.checker.cuts.MAX_PARENT_TERMS", 24)
    PROBLEM.run_checker(write_case(build_rank_chain(3)))
    assert_checker_rejects(write_case(build_rank_chain(4)), "terms")


@pytest.mark.parametrize("name", HALF_CUT_ARRAYS)
def test_both_checkers_reject_array_of_invalid_shape_or_type(name, write_case):
    array = np.array(VALID_LISTS[HALF_CUT_ARRAYS.index(name)])
    reshaped_arrays = [array[:, None], array[None], np.array(array[0]), array[:0]]
    converted_arrays = [array.astype(dtype) for dtype in (float, np.uint64, np.int8, bool)]
    for invalid_member in [*reshaped_arrays, *converted_arrays, b"not an array", None]:
        assert_both_checkers_reject(write_case(replace_list(name, invalid_member)))
    assert_both_checkers_reject(write_case(replace_list(name, np.empty((0, 2), int), EMPTY_LISTS)))


@pytest.mark.parametrize("dtype", ["<i4", ">i4", ">i8"])
def test_verdict_is_independent_of_integer_width_and_byte_order(dtype, write_case):
    expected = PROBLEM.run_second_checker(write_case())
    assert (
        PROBLEM.run_checker(write_case([np.array(values, dtype) for values in VALID_LISTS]))
        == expected
    )


@pytest.mark.parametrize("index", range(len(HALF_CUT_ARRAYS)), ids=HALF_CUT_ARRAYS)
@pytest.mark.parametrize("lists", [VALID_LISTS, EMPTY_LISTS], ids=["some", "none"])
def test_float_half_cut_array_in_memory_is_rejected(index, lists):
    instance, arrays = PROBLEM.load_instance(), build_half_cuts(lists).to_arrays()
    arrays[index] = arrays[index] + 0.5
    packing = Packing(np.arange(6), ONE, 9, 0, half_cuts=build_half_cuts(lists).from_arrays(arrays))
    with pytest.raises(CertificateError, match="integers"):
        relaxbench.check(instance, build_certificate(instance, [0] * 6, packing=packing))


@pytest.mark.parametrize(
    "key", [{"halves": True}, {"halves": False}, {"contracts": True}, {"regions": 1}], ids=str
)
def test_both_checkers_reject_version_3_keys_in_version_2(key, write_case):
    path = write_case(version=3, packing=BASIC_PACKING | key)
    assert PROBLEM.run_checker(path) == PROBLEM.run_second_checker(path)
    assert_both_checkers_reject(write_case(version=2, packing=BASIC_PACKING | key))


@pytest.mark.parametrize(
    "key",
    [
        *({name: value} for name in ("halves", "contracts") for value in (1, "true", None)),
        *({"regions": value} for value in (-1, 2, True, 1.0, None)),
    ],
    ids=str,
)
def test_both_checkers_reject_malformed_key(key, write_case):
    assert_both_checkers_reject(write_case(packing=PACKING | key))


@pytest.mark.parametrize(
    "scale",
    [
        {"cap": str(2**48)},
        {"cap": str(2**52), "bits": 0},
        {"cap": "9" * 99, "unit": f"1/{10**30}"},
        {"bits": -1},
    ],
)
def test_scale_beyond_limit_is_rejected(scale, write_case):
    assert_checker_rejects(write_case(packing=PACKING | scale), "(cap|bits) .* is outside")


@pytest.mark.parametrize(
    "change", [{"unit": -ONE}, {"unit": 1.0}, {"cap": -9}, {"cap": Fraction(9)}, {"bits": 0.5}]
)
def test_malformed_scale_in_memory_is_rejected(change):
    instance = PROBLEM.load_instance()
    packing = Packing(np.arange(6), ONE, 9, 0, is_contracted=True)
    certificate = build_certificate(instance, [0] * 6, packing=replace(packing, **change))
    with pytest.raises(CertificateError):
        relaxbench.check(instance, certificate)


MALFORMED_STEPS = {
    "no steps": [],
    "a child is missing": [[BRANCH, 0, 1], *EMPTY_LEAF],
    "an extra leaf": EMPTY_LEAF * 2,
    "the half cuts are missing": build_leaf_lists([]),
    "a list of the half cuts is missing": build_leaf_lists(VALID_LISTS[:-1]),
    "the half cuts are not declared": [*EMPTY_LEAF, *VALID_LISTS],
    "a leaf is of another kind": [[LEAF, 0, 0], [], [], [], []],
    **{
        f"a branch is on {pair}": [[BRANCH, *pair], *EMPTY_LEAF * 2]
        for pair in [(1, 1), (2, 1), (-1, 2), (0, 5)]
    },
}


@pytest.mark.parametrize("defect", MALFORMED_STEPS)
def test_both_checkers_reject_malformed_steps_of_region(defect, write_case):
    assert_both_checkers_reject(
        write_case(members={"packing/region0/steps": encode_lists(MALFORMED_STEPS[defect])})
    )


@pytest.mark.parametrize("nodes", [[1, 2, 3, 4, 5], [0, 1, 2, 3, -1], [0, 1, 2, 3, 3], []], ids=str)
def test_both_checkers_reject_region_that_is_not_on_distinct_groups(nodes, write_case):
    assert_both_checkers_reject(write_case(members={"packing/region0/nodes.npy": nodes}))


def test_both_checkers_reject_core_within_region_or_with_leaf_of_cycles(write_case):
    packing = PACKING | {"cores": [{"unit": "1", "cap": "9"}]}
    dense_leaf_steps = encode_lists([[LEAF, 0, 0], [], [], [], []])
    core_members = {"packing/core0/nodes.npy": [0, 1], "packing/core0/steps": dense_leaf_steps}
    assert_both_checkers_reject(write_case(members=core_members, packing=packing))
    PROBLEM.run_checker(write_case(members=core_members, packing=packing | {"regions": 0}))
    core_members["packing/core0/steps"] = encode_lists(EMPTY_LEAF)
    assert_both_checkers_reject(write_case(members=core_members, packing=packing | {"regions": 0}))


@pytest.mark.parametrize("branches", [[Branch(0, 1)] * 1001, [Branch(0, 1.5)]], ids=len)
def test_region_that_is_too_deep_or_branches_on_float_is_rejected(branches):
    instance = PROBLEM.load_instance()
    steps = branches + [CycleLeaf(NO_CYCLES)] * (len(branches) + 1)
    packing = Packing(np.arange(6), ONE, 9, 0, regions=(Region(np.arange(3), steps),))
    with pytest.raises(CertificateError, match=r"too deep|integers"):
        relaxbench.check(instance, build_certificate(instance, [0] * 6, packing=packing))
