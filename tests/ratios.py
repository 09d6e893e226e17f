"""k-means, ratio cut and normalized cut from their definitions, in fractions."""

from fractions import Fraction

import numpy as np
from hypothesis import strategies as st

import relaxbench
from relaxbench.model.clustering import enumerate_clusterings


def convert_to_fractions(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, float))


def compute_sum_of_squares(points, labels, weights=None):
    points = convert_to_fractions(points)
    weights = convert_to_fractions(np.ones(len(points)) if weights is None else weights)
    total = 0
    for cluster in set(labels.tolist()):
        members, mass = points[labels == cluster], weights[labels == cluster]
        total += mass @ ((members - mass @ members / mass.sum()) ** 2).sum(axis=1)
    return total


def compute_cut(graph, labels, kind):
    graph, total = convert_to_fractions(graph), 0
    for cluster in set(labels.tolist()):
        is_member = labels == cluster
        mass = graph[is_member].sum() if kind == "normalized-cut" else int(is_member.sum())
        total += Fraction(graph[is_member][:, ~is_member].sum()) / mass
    return total


def compute_cost(kind, data, labels):
    return (
        compute_sum_of_squares(data, labels)
        if kind == "k-means"
        else compute_cut(data, labels, kind)
    )


def list_feasible_clusterings(n, k, must_link=(), cannot_link=()):
    """Return all `k`-clusterings of `n` nodes that satisfy `must_link` and `cannot_link`."""
    return [
        labels
        for labels in enumerate_clusterings(n)
        if labels.max() == k - 1
        and all(labels[u] == labels[v] for u, v in must_link)
        and all(labels[u] != labels[v] for u, v in cannot_link)
    ]


def generate_data(kind, n, style, rng):
    """Return `n` random points if `kind` is "k-means", and otherwise a graph on `n` nodes.

    `style` is "random", "ties" (duplicate values) or "wild" (a wide dynamic range).
    """
    if kind == "k-means":
        shape = n, rng.integers(1, 4)
        return {
            "random": rng.standard_normal(shape),
            "ties": rng.integers(3, size=shape).astype(float),
            "wild": 1e9 + rng.standard_normal(shape) + 1e4 * rng.integers(2, size=(n, 1)),
        }[style]
    weights = {
        "random": rng.random((n, n)),
        "ties": np.ones((n, n)),
        "wild": 10 ** rng.uniform(-3, 3, (n, n)) * 1e-20,
    }[style]
    edges = np.triu(weights * ((rng.random((n, n)) < 0.4) | np.eye(n, k=1, dtype=bool)), 1)
    return edges + edges.T


@st.composite
def draw_small_problems(draw, kind):
    """Draw data of `kind`, a feasible cluster count, and feasible constraints."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n, style = rng.integers(3, 8), draw(st.sampled_from(["random", "ties", "wild"]))
    data = generate_data(kind, n, style, rng)
    cluster_count = int(min(rng.integers(2, 5), len(np.unique(data, axis=0))))
    labels = rng.permutation(n) % cluster_count
    pairs = [
        tuple(rng.choice(n, 2, replace=False).tolist()) for _ in range(draw(st.integers(0, 3)))
    ]
    constraints = {
        "must_link": [(u, v) for u, v in pairs if labels[u] == labels[v]],
        "cannot_link": [(u, v) for u, v in pairs if labels[u] != labels[v]],
    }
    return data, cluster_count, constraints


def load_instance(kind, data, k, **constraints):
    return relaxbench.load(data, kind=kind, clusters=k, **constraints)
