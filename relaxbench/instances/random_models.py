"""Random generators: planted clusters, the stochastic block model and the stochastic ball model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.errors import InputError
from relaxbench.instances.generator import (
    SIZES,
    GeneratedData,
    Generator,
    build_block_labels,
    count_nodes_from_sizes,
)
from relaxbench.io.raw import Kind, RawEdges
from relaxbench.model.arrays import Integers, Labels, Matrix, iter_upper_tiles
from relaxbench.model.clustering import count_intracluster_pairs
from relaxbench.model.instance import build_node_names
from relaxbench.model.limits import NODE_LIMIT, check_edge_count, check_point_count
from relaxbench.options import Option

_DEFAULT_P, _DEFAULT_Q = 0.8, 0.1
# An instance is sampled sparsely above this node count and below this fraction of listed pairs.
_MAX_DENSE_NODES = 2000
_MIN_DENSE_FRACTION = 0.25

# Probabilities within a cluster and between clusters.
_Rates = tuple[float, float]


def generate_planted(
    rng: np.random.Generator, sizes: str, noise: float | None, d_max: float | None, fractional: bool
) -> GeneratedData:
    """Return planted clusters with noise: A = |K* − E| for a symmetric E with entries in [0, 1].

    * `noise=p`, binary: each pair is flipped with probability p.
    * `noise=p`, `fractional`: each entry of E is uniform with mean p, on the widest such interval.
    * `d_max=d`: pairs are visited in random order, and each is assigned an error (1, or uniform on
      [0, 1] if `fractional`) unless a node's disagreement ratio with a cluster would exceed d.
    """
    if noise is not None and d_max is not None:
        raise InputError(f"pass either noise={noise:g} or d_max={d_max:g}, not both")
    truth = build_block_labels(sizes)
    if d_max is None:
        affinity = _draw_independent_errors(rng, len(truth), noise or 0.0, fractional)
    else:
        affinity = np.zeros((len(truth), len(truth)))
        budgets = np.tile(d_max * np.bincount(truth) + 1e-9, (len(truth), 1))
        _add_bounded_errors(
            affinity, truth, budgets, _draw_pair_order(rng, len(truth)), fractional, rng
        )
    cluster_ends = np.cumsum(np.bincount(truth))
    for start, end in zip([0, *cluster_ends[:-1]], cluster_ends, strict=True):
        np.subtract(1, affinity[start:end, start:end], out=affinity[start:end, start:end])
    return GeneratedData(affinity, truth)


def _draw_independent_errors(
    rng: np.random.Generator, n: int, mean: float, fractional: bool
) -> Matrix:
    """Return a symmetric n x n matrix with a zero diagonal and i.i.d. entries with mean `mean`."""
    errors = np.empty((n, n))
    half_width = min(mean, 1 - mean)
    for rows, columns in iter_upper_tiles(n):
        draws = rng.random(errors[rows, columns].shape)
        tile = mean + half_width * (2 * draws - 1) if fractional else (draws < mean).astype(float)
        if rows == columns:
            tile = np.triu(tile, 1) + np.triu(tile, 1).T
        errors[rows, columns], errors[columns, rows] = tile, tile.T
    return errors


def _draw_pair_order(rng: np.random.Generator, n: int) -> Integers:
    """Return the flat indices above the diagonal of an n x n matrix, in random order."""
    pairs = np.flatnonzero(~np.tri(n, dtype=bool))
    rng.shuffle(pairs)
    return pairs


@compiled
def _add_bounded_errors(
    errors: Matrix,
    truth: Labels,
    budgets: Matrix,
    pairs: Integers,
    fractional: bool,
    rng: np.random.Generator,
) -> None:
    """Set `errors` at each of `pairs` that `budgets[node, cluster]` allows, in place."""
    for pair in pairs:
        u, v = divmod(pair, len(errors))
        error = rng.random() if fractional else 1.0
        if error <= budgets[u, truth[v]] and error <= budgets[v, truth[u]]:
            budgets[u, truth[v]] -= error
            budgets[v, truth[u]] -= error
            errors[u, v] = errors[v, u] = error


PLANTED = Generator(
    "planted",
    "clusters of given sizes, with independent or D_max-bounded noise",
    generate_planted,
    {
        "sizes": SIZES,
        "noise": Option(float, minimum=0, maximum=1),
        "d_max": Option(float, minimum=0, maximum=1),
        "fractional": Option(bool, False),
    },
    node_count=count_nodes_from_sizes,
)


def generate_sbm(
    rng: np.random.Generator,
    sizes: str,
    p: float | None,
    q: float | None,
    observed: float,
    observed_across: float | None,
    a: float | None,
    b: float | None,
) -> GeneratedData:
    """Return a stochastic block model in which only the fraction `observed` of pairs is known.

    A pair is an edge with probability `p` within a cluster and `q` between clusters. An unobserved
    pair has the affinity 1/2. `observed_across` overrides `observed` between clusters. `a` and `b`
    define p = a log n / n and q = b log n / n, the scale of exact recovery.

    A large instance is sampled as a sparse edge list. If it is partially observed, its edges
    and observed non-edges have the weights 1 and −1, which yields the same affinities.

    Holland, Laskey and Leinhardt (1983), "Stochastic blockmodels: first steps".
    """
    truth = build_block_labels(sizes)
    n = len(truth)
    intracluster_probability = _resolve_probability("p", p, "a", a, n, _DEFAULT_P)
    intercluster_probability = _resolve_probability("q", q, "b", b, n, _DEFAULT_Q)
    observed_across = observed if observed_across is None else observed_across
    edge_rates, observation_rates = (
        (intracluster_probability, intercluster_probability),
        (observed, observed_across),
    )
    listed_rates = observation_rates if min(observation_rates) < 1 else edge_rates
    listed_fraction = (
        listed_rates[1]
        + (listed_rates[0] - listed_rates[1]) * 2 * count_intracluster_pairs(truth) / n**2
    )
    if n > NODE_LIMIT or (n > _MAX_DENSE_NODES and listed_fraction < _MIN_DENSE_FRACTION):
        return GeneratedData(_sample_sparse_sbm(rng, truth, edge_rates, observation_rates), truth)
    affinity = np.empty((n, n))
    for rows, columns in iter_upper_tiles(n):
        is_same_cluster = truth[rows, None] == truth[columns]
        edges = rng.random(is_same_cluster.shape) < np.where(is_same_cluster, *edge_rates)
        tile = np.where(
            rng.random(is_same_cluster.shape) < np.where(is_same_cluster, *observation_rates),
            edges,
            0.5,
        )
        if rows == columns:
            tile = np.triu(tile, 1) + np.triu(tile, 1).T + np.eye(len(tile))
        affinity[rows, columns], affinity[columns, rows] = tile, tile.T
    return GeneratedData(affinity, truth)


def _sample_sparse_sbm(
    rng: np.random.Generator, truth: Labels, edge_rates: _Rates, observation_rates: _Rates
) -> RawEdges:
    """Sample the edge list of a block model with the consecutive clusters `truth`.

    The pairs (u, v) with v > u form two ranges of v: within u's cluster, and in later clusters.
    """
    n, is_signed = len(truth), min(observation_rates) < 1
    nodes, cluster_ends = np.arange(n), np.bincount(truth).cumsum()[truth]
    rates = observation_rates if is_signed else edge_rates
    ranges = list(
        zip(
            (nodes + 1, cluster_ends), (cluster_ends, np.full(n, n)), rates, edge_rates, strict=True
        )
    )
    expected_counts = [rate * (stop - start).sum() for start, stop, rate, _ in ranges]
    check_edge_count(round(sum(expected_counts)))
    samples = []
    for start, stop, rate, edge_rate in ranges:
        offsets = np.append(0, (stop - start).cumsum())
        pair_indices = rng.choice(
            offsets[-1], rng.binomial(offsets[-1], rate), replace=False, shuffle=False
        )
        sources = np.searchsorted(offsets, np.sort(pair_indices), side="right") - 1
        signs = (
            np.where(rng.random(len(sources)) < edge_rate, 1.0, -1.0)
            if is_signed
            else np.ones(len(sources))
        )
        samples.append((sources, start[sources] + np.sort(pair_indices) - offsets[sources], signs))
    sources, targets, weights = map(np.concatenate, zip(*samples, strict=True))
    return RawEdges(
        build_node_names(n),
        sources,
        targets,
        weights,
        "graph",
        kind=Kind.SIGNED if is_signed else None,
    )


def _resolve_probability(
    name: str,
    value: float | None,
    scaled_name: str,
    scaled_value: float | None,
    n: int,
    default: float,
) -> float:
    """Return the probability `value`, or `scaled_value` · log n / n, or `default` if both are None.

    `name` and `scaled_name` are the two parameters' names, for error messages.
    """
    if scaled_value is None:
        return default if value is None else value
    if value is not None:
        raise InputError(
            f"pass either {name}={value:g} or {scaled_name}={scaled_value:g}, not both"
        )
    if scaled_value * math.log(n) > n:
        raise InputError(
            f"{scaled_name}={scaled_value:g} makes {name} greater than 1 for n={n}; "
            f"the maximum {scaled_name} is n / log n = {n / math.log(n):g}"
        )
    return scaled_value * math.log(n) / n


SBM = Generator(
    "sbm",
    "the stochastic block model, with a fraction of the pairs observed",
    generate_sbm,
    {
        "sizes": SIZES,
        "p": Option(float, minimum=0, maximum=1),
        "q": Option(float, minimum=0, maximum=1),
        "observed": Option(float, 1.0, minimum=0, maximum=1),
        "observed_across": Option(float, minimum=0, maximum=1),
        "a": Option(float, minimum=0),
        "b": Option(float, minimum=0),
    },
    node_count=count_nodes_from_sizes,
    stays_sparse=True,
)


def generate_balls(
    rng: np.random.Generator, k: int, size: int, dimension: int, separation: float
) -> GeneratedData:
    """Return `size` uniform points in each of `k` unit balls: the stochastic ball model.

    The nearest two centers are `separation` apart. Nellore and Ward (2015), "Recovery guarantees
    for exemplar-based clustering"; Awasthi and others (2015), "Relax, no need to round: integrality
    of clustering formulations".
    """
    truth, points = np.repeat(np.arange(k), size), rng.standard_normal((k * size, dimension))
    radii = rng.random(len(points)) ** (1 / dimension)
    points *= (radii / np.linalg.norm(points, axis=1))[:, None]
    points += separation * _build_centers(k, dimension)[truth]
    return GeneratedData(points, truth)


def _build_centers(k: int, dimension: int) -> Matrix:
    """Return `k` vertices of a unit simplex, or of a unit grid if `k` > `dimension` + 1."""
    if k > dimension + 1:
        side = next(side for side in range(2, k + 1) if side**dimension >= k)
        digits = [[index // side**axis % side for axis in range(dimension)] for index in range(k)]
        return np.array(digits, float)
    centers = np.zeros((k, dimension))
    for vertex in range(1, k):
        centers[vertex] = centers[:vertex].mean(axis=0)
        centers[vertex, vertex - 1] = math.sqrt((vertex + 1) / (2 * vertex))
    return centers


def _count_ball_points(parameters: Mapping[str, Any]) -> int:
    """Return the point count for `parameters`, or raise InputError if it exceeds the limit."""
    check_point_count(
        n := parameters["k"] * parameters["size"], parameters["dimension"], NODE_LIMIT
    )
    return n


BALLS = Generator(
    "balls",
    "points for k-means, drawn from k unit balls",
    generate_balls,
    {
        "k": Option(int, 3, minimum=1, maximum=10_000),
        "size": Option(int, 20, minimum=1),
        "dimension": Option(int, 2, minimum=1, maximum=100_000),
        "separation": Option(float, 3.0, minimum=0, maximum=1e12),
    },
    _count_ball_points,
    gives_points=True,
)
