"""Generated training instances for tuning admm's constants. None appears in a report.

Each family models a property of real data: duplicate nodes, weights of very different magnitudes, a
smooth kernel, or many unobserved pairs.
"""

from collections.abc import Callable, Iterator

import numpy as np

import relaxbench

Rng = np.random.Generator


def _generate_distances(rng: Rng, n: int, dimensions: int, duplicate_fraction: float) -> np.ndarray:
    """Return the distances of `n` Gaussian mixture points, of which `duplicate_fraction` repeat."""
    centers = rng.normal(size=(8, dimensions))
    points = centers[rng.choice(8, n, p=rng.dirichlet(np.ones(8)))]
    points += 0.6 * rng.normal(size=points.shape)
    points = points[
        np.where(rng.random(n) < duplicate_fraction, rng.integers(n // 8, size=n), np.arange(n))
    ]
    return np.linalg.norm(points[:, None] - points, axis=2)


def _generate_threshold_graph(rng: Rng, n: int) -> np.ndarray:
    distances = _generate_distances(rng, n, int(rng.choice([3, 10])), rng.choice([0, 0.5]))
    return 1.0 * (distances <= np.quantile(distances, rng.choice([0.08, 0.25, 0.5])))


def _generate_smooth_kernel(rng: Rng, n: int) -> np.ndarray:
    distances = _generate_distances(rng, n, 20, 0)
    return 2.0 ** -((distances / np.quantile(distances, 0.2)) ** 2)


def _generate_votes(rng: Rng, n: int) -> np.ndarray:
    """Return agreements minus disagreements of `n` items on categorical attributes from `rng`."""
    prototypes = rng.integers(3, size=(4, int(rng.choice([4, 12]))))[rng.integers(4, size=n)]
    votes = np.where(
        rng.random(prototypes.shape) < 0.3, rng.integers(3, size=prototypes.shape), prototypes
    )
    return (2.0 * (votes[:, None] == votes) - 1).sum(axis=2)


def _generate_uneven_weights(rng: Rng, n: int) -> np.ndarray:
    """Return modularity weights of an `n`-node heavy-tailed graph from `rng`, with outliers."""
    propensities, groups = 1 + rng.pareto(2, n), rng.integers(6, size=n)
    probabilities = (
        np.outer(propensities, propensities) * np.where(groups[:, None] == groups, 5, 0.4) / n
    )
    edges = np.triu(rng.random((n, n)) < probabilities, 1)
    degrees = (edges | edges.T).sum(axis=1)
    upper_triangle = np.triu(degrees.sum() * edges - np.outer(degrees, degrees), 1)
    upper_triangle = np.where(
        np.triu(rng.random((n, n)) < rng.choice([0, 0.02]), 1), -1e5, upper_triangle
    )
    return upper_triangle + upper_triangle.T


def _generate_bipartite(rng: Rng, n: int) -> np.ndarray:
    """Return the weights of a signed bipartite graph with `n` nodes, sampled from `rng`."""
    groups, is_left_side = rng.integers(7, size=n), rng.random(n) < 0.4
    signs = np.where(rng.random((n, n)) < np.where(groups[:, None] == groups, 0.6, 0.05), 1.0, -1)
    upper_triangle = np.triu(signs * (is_left_side[:, None] != is_left_side), 1)
    return upper_triangle + upper_triangle.T


def _generate_planted(rng: Rng, n: int) -> np.ndarray:
    noise, fractional = rng.choice([0.17, 0.3, 0.39]), str(rng.random() < 0.3).lower()
    spec = f"planted:sizes=5x{n // 5},noise={noise},fractional={fractional},seed={rng.integers(99)}"
    return relaxbench.load(spec).affinity


FAMILIES: dict[str, Callable[[Rng, int], np.ndarray]] = {
    "threshold graph": _generate_threshold_graph,
    "smooth kernel": _generate_smooth_kernel,
    "votes": _generate_votes,
    "uneven weights": _generate_uneven_weights,
    "two sides": _generate_bipartite,
    "planted": _generate_planted,
}
# Threshold graphs vary most, so they are sampled more often.
_FAMILY_ORDER = ("threshold graph", "threshold graph", *FAMILIES)


def generate_training_instances(
    instance_count: int, seed: int, sizes: tuple[int, int] = (80, 220)
) -> Iterator[tuple[str, relaxbench.Instance]]:
    """Yield `instance_count` pairs (family, instance), with node counts in the range `sizes`."""
    for index in range(instance_count):
        rng = np.random.default_rng([seed, index])
        family = _FAMILY_ORDER[index % len(_FAMILY_ORDER)]
        yield family, relaxbench.load(FAMILIES[family](rng, int(rng.integers(*sizes))))
