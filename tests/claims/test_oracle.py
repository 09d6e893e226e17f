from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given

import relaxbench
from relaxbench.claims.exact_arithmetic import (
    compute_exact_disagreement,
    compute_rank,
    is_psd,
    to_fractions,
)
from relaxbench.claims.oracle import solve_by_enumeration, solve_integer_program
from relaxbench.model.clustering import enumerate_clusterings
from tests.small import compute_disagreement, compute_optimum, draw_instances


def test_clustering_count_equals_bell_number():
    expected = [1, 2, 5, 15, 52, 203, 877, 4140, 21147, 115975]
    assert [len(enumerate_clusterings(n)) for n in range(1, 11)] == expected


@given(draw_instances(max_nodes=8))
def test_oracles_match_brute_force(instance):
    affinity = instance.affinity
    for oracle in (solve_by_enumeration, solve_integer_program):
        assert compute_disagreement(affinity, oracle(affinity)) == pytest.approx(
            compute_optimum(affinity)
        )
        assert float(compute_exact_disagreement(affinity, oracle(affinity))) == pytest.approx(
            compute_optimum(affinity)
        )


@pytest.mark.extended
def test_karate_club_optimum_is_50_edits():
    import networkx as nx

    affinity = relaxbench.load(nx.karate_club_graph(), kind="graph").affinity
    assert compute_disagreement(affinity, solve_integer_program(affinity)) == 2 * 50


@pytest.mark.parametrize(("name", "expected"), [("workers", 964), ("cetacea", 967), ("micro", 966)])
def test_integer_program_matches_published_optima(data_directory, name, expected):
    instance = relaxbench.load(data_directory / "cplib" / f"{name}.txt")
    assert (
        instance.convert_disagreement_to_score(
            compute_disagreement(instance.affinity, solve_integer_program(instance.affinity))
        )
        == expected
    )


def test_psd_test_and_rank_are_exact():
    singular_matrix = to_fractions([[1, 1, 0], [1, 1, 0], [0, 0, 0]])
    assert is_psd(singular_matrix)
    assert compute_rank(singular_matrix) == 1
    assert not is_psd(singular_matrix - Fraction(1, 10**30) * to_fractions(np.eye(3)))
    assert not is_psd(to_fractions([[0, 1], [1, 5]]))
