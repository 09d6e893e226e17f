"""Each rounding against a planted clustering, SciPy or enumeration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import cut_tree, linkage

import relaxbench
from relaxbench.heuristics.dense_search import LocalSearch
from relaxbench.model.clustering import canonicalize_labels
from relaxbench.options import fill_defaults
from relaxbench.rounding import ROUNDINGS
from tests.small import build_random_instance, compute_disagreement, compute_optimum, draw_instances


def apply_rounding(name, matrix, affinity, seed=0, **options):
    rounding = ROUNDINGS[name]
    return canonicalize_labels(
        rounding.apply(
            matrix,
            affinity,
            np.random.default_rng(seed),
            **fill_defaults(rounding.options, options),
        )
    )


@pytest.mark.parametrize("name", ROUNDINGS.list_names())
@pytest.mark.parametrize("sizes", ["9+6+4", "1", "5"])
def test_noisy_clustering_matrix_is_recovered(name, sizes):
    instance = relaxbench.load(f"planted:sizes={sizes},noise=0.05,fractional=true,shuffle=true")
    assert (
        apply_rounding(name, instance.affinity, instance.affinity).tolist()
        == instance.truth.tolist()
    )


@given(st.integers(2, 25), st.integers(0, 10**6))
def test_single_linkage_selects_best_scipy_level(n, seed):
    relaxed_matrix, affinity = (
        build_random_instance("fractional", n, seed + offset).affinity for offset in (0, 1)
    )
    levels = cut_tree(linkage(relaxed_matrix, "single")).T
    min_cost = min(compute_disagreement(affinity, labels) for labels in levels)
    assert compute_disagreement(
        affinity, apply_rounding("single-linkage", relaxed_matrix, affinity)
    ) == pytest.approx(min_cost)


@pytest.mark.parametrize("name", ["local-search", "ilp"])
@given(instance=draw_instances(max_nodes=8))
def test_rounding_finds_optimum_of_small_instances(name, instance):
    affinity = instance.affinity
    assert compute_disagreement(
        affinity, apply_rounding(name, affinity, affinity)
    ) == pytest.approx(compute_optimum(affinity))


def test_local_search_escapes_node_move_local_optimum():
    instance = relaxbench.load("planted:sizes=12")
    two_cluster_matrix = relaxbench.load("planted:sizes=6+6").affinity
    affinity = np.maximum(two_cluster_matrix, 0.6)
    moved_labels = np.r_[1, [0] * 5, [1] * 6]
    assert compute_disagreement(affinity, moved_labels) > compute_disagreement(
        affinity, np.repeat([0, 1], 6)
    )
    assert (
        apply_rounding("local-search", two_cluster_matrix, affinity).tolist()
        == instance.truth.tolist()
    )


@pytest.mark.parametrize("name", ["k-means", "spectral"])
def test_clusters_option_sets_cluster_count(name):
    affinity = relaxbench.load("planted:sizes=4x120,noise=0.1").affinity
    assert np.bincount(apply_rounding(name, affinity, affinity, clusters=4)).tolist() == [120] * 4


@pytest.mark.parametrize("seed", range(20))
def test_local_search_terminates_despite_rounding_errors(seed):
    rng = np.random.default_rng(seed)
    upper_triangle = np.triu(rng.choice([-200.3, -0.7, 1e-15, 3e-15], (8, 8)), 1)
    labels = LocalSearch((upper_triangle + upper_triangle.T + 1) / 2).improve_labels(
        np.zeros(8, int), rng, effort=1e4
    )
    assert (upper_triangle[np.equal.outer(labels, labels)] >= 0).all()
