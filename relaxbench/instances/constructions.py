"""Deterministic instances: the paper's two examples, and counterexamples to its Theorem 1."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from relaxbench.errors import InputError
from relaxbench.instances.generator import (
    GeneratedData,
    Generator,
    count_nodes_from_sizes,
    parse_sizes,
)
from relaxbench.model.arrays import Labels, Matrix
from relaxbench.model.clustering import (
    build_clustering_matrix,
    build_comembership_matrix,
    canonicalize_labels,
)
from relaxbench.options import Option

_CLIQUE_SIZE, _REMOVED_EDGE_COUNT = 18, 4
NODE_A, _NODE_B = 0, _CLIQUE_SIZE


def build_lemma1_instance(sizes: Sequence[int], gamma: float) -> tuple[Matrix, Labels, Labels]:
    """Return A, the planted labels and the alternative labels of Lemma 1's construction.

    Each cluster C_i of `sizes` has three cliques: a_i and b_i of γ|C_i| nodes each, and the
    remainder c_i, which is adjacent to both. a_i and b_i are not adjacent, and the union of the a_i
    is a clique, so that D_max = γ = `gamma`. The alternative clusters are that union, and each b_i
    ∪ c_i.
    """
    clique_sizes = _compute_clique_sizes(sizes, gamma)
    truth = np.repeat(np.arange(len(sizes)), sizes)
    index_in_cluster = np.concatenate([np.arange(size) for size in sizes])
    is_in_clique_a = index_in_cluster < clique_sizes[truth]
    is_in_clique_b = ~is_in_clique_a & (index_in_cluster < 2 * clique_sizes[truth])
    affinity = build_clustering_matrix(truth)
    affinity[np.ix_(is_in_clique_a, is_in_clique_b)] = affinity[
        np.ix_(is_in_clique_b, is_in_clique_a)
    ] = 0
    affinity[np.ix_(is_in_clique_a, is_in_clique_a)] = 1
    return affinity, truth, canonicalize_labels(np.where(is_in_clique_a, -1, truth))


def _compute_clique_sizes(sizes: Sequence[int], gamma: float) -> np.ndarray:
    """Return `gamma` times each of `sizes`. Raise InputError if a product is not an integer."""
    clique_sizes = np.array(sizes) * gamma
    # Four decimal places identify a fraction such as 2/9.
    if (np.abs(clique_sizes - np.rint(clique_sizes)) <= 5e-5 * np.array(sizes)).all():
        integer_sizes = np.rint(clique_sizes).astype(int)
        ratios = set(map(Fraction, integer_sizes.tolist(), sizes, strict=True))
        if len(ratios) == 1:
            return integer_sizes
    divisor = math.gcd(*sizes)
    numerators = {math.floor(gamma * divisor), math.ceil(gamma * divisor)}
    gamma_suggestions = [
        f"gamma={Fraction(numerator, divisor)}"
        for numerator in sorted(numerators)
        if 0 < 2 * numerator <= divisor
    ]
    nearest_gamma = Fraction(gamma).limit_denominator(100)
    step = nearest_gamma.denominator
    valid_sizes = "+".join(str(step * max(1, round(size / step))) for size in sizes)
    suggestions = " or ".join([*gamma_suggestions, f"sizes={valid_sizes},gamma={nearest_gamma}"])
    raise InputError(f"gamma={gamma:g} times each size must be an integer; try {suggestions}")


def generate_lemma1(
    rng: np.random.Generator, sizes: str, gamma: float, truth: str
) -> GeneratedData:
    """Return Lemma 1's construction. `truth` selects the planted or the alternative labels."""
    affinity, planted, alternative = build_lemma1_instance(parse_sizes(sizes), gamma)
    return GeneratedData(affinity, planted if truth == "planted" else alternative)


LEMMA1 = Generator(
    "lemma1",
    "the paper's Lemma 1 construction, with D_max = gamma",
    generate_lemma1,
    {
        "sizes": Option(str, "8+8+8+8"),
        "gamma": Option(float, 0.25, minimum=0, maximum=0.5),
        "truth": Option(str, "planted", choices=("planted", "alternative")),
    },
    node_count=count_nodes_from_sizes,
)


def generate_rook(rng: np.random.Generator | None, k: int, size: int) -> GeneratedData:
    """Return `k` cliques of `size` nodes (i, t), with an edge between each (i, t) and (j, t).

    D_max is 1/`size`. Theorem 1 fails on this family.
    """
    labels, index_in_cluster = np.divmod(np.arange(k * size), size)
    return GeneratedData(
        (build_comembership_matrix(labels) | build_comembership_matrix(index_in_cluster)).astype(
            float
        ),
        labels,
    )


def generate_paired(rng: np.random.Generator | None, k: int, size: int) -> GeneratedData:
    """Return `generate_rook(rng, k, size)` without the edges between (i, 2s) and (i, 2s + 1).

    D_max is 1/`size`. Theorem 1 fails on this family.
    """
    _count_paired_nodes({"k": k, "size": size})
    generated = generate_rook(rng, k, size)
    nodes = np.arange(k * size)
    generated.affinity[nodes, nodes ^ 1] = 0
    return generated


def _count_rook_nodes(parameters: Mapping[str, Any]) -> int:
    return parameters["k"] * parameters["size"]


def _count_paired_nodes(parameters: Mapping[str, Any]) -> int:
    if parameters["size"] % 2:
        raise InputError(f"size must be even, not {parameters['size']}")
    return _count_rook_nodes(parameters)


_ROOK_PARAMETERS = {"k": Option(int, 2, minimum=1), "size": Option(int, 6, minimum=1)}
ROOK = Generator(
    "rook",
    "k clusters, joined position by position",
    generate_rook,
    _ROOK_PARAMETERS,
    _count_rook_nodes,
)
PAIRED = Generator(
    "paired",
    "rook, minus a matching in each cluster",
    generate_paired,
    _ROOK_PARAMETERS,
    _count_paired_nodes,
)


def generate_two_outliers(
    rng: np.random.Generator, overlap_a: int, overlap_b: int, adjacent: bool
) -> GeneratedData:
    """Return the paper's example of two cliques of 18 nodes, with one outlier each.

    Outlier A has 4 intracluster edges removed and 11 intercluster edges added; B has 4 and 7.
    `overlap_a` and `overlap_b` count an outlier's added neighbors that are removed neighbors of the
    other outlier. `adjacent` adds the edge (A, B). The paper does not specify these parameters, so
    there are 50 variants. Single linkage fails for the defaults, as the paper states.
    """
    truth = np.repeat([0, 1], _CLIQUE_SIZE)
    affinity = build_clustering_matrix(truth)
    for node, other_outlier, added_count, overlap in (
        (NODE_A, _NODE_B, 11, overlap_a),
        (_NODE_B, NODE_A, 7, overlap_b),
    ):
        first_added_node = other_outlier + 1 + _REMOVED_EDGE_COUNT - overlap
        removed_neighbors = slice(node + 1, node + 1 + _REMOVED_EDGE_COUNT)
        added_neighbors = slice(first_added_node, first_added_node + added_count - adjacent)
        affinity[node, removed_neighbors] = affinity[removed_neighbors, node] = 0
        affinity[node, added_neighbors] = affinity[added_neighbors, node] = 1
        affinity[node, other_outlier] = adjacent
    return GeneratedData(affinity, truth)


_OVERLAP_OPTION = Option(int, 0, minimum=0, maximum=_REMOVED_EDGE_COUNT)
TWO_OUTLIERS = Generator(
    "two-outliers",
    "the paper's two cliques with two outliers",
    generate_two_outliers,
    {"overlap_a": _OVERLAP_OPTION, "overlap_b": _OVERLAP_OPTION, "adjacent": Option(bool, False)},
)
