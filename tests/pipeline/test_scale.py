"""`solved` and `gap` are scale-invariant, and the labels are retained if the bound fails."""

import numpy as np
import pytest

import relaxbench
from tests import ratios

POINTS = np.array([[0, 0], [1, 2], [5, 1], [9, 0], [11, 1], [10, 3]], float)
GRAPH = ratios.generate_data("ratio-cut", 6, "random", np.random.default_rng(0))
DATA = {"k-means": POINTS, "ratio-cut": GRAPH, "normalized-cut": GRAPH}


def compute_optimum(kind, data, k):
    return min(
        ratios.compute_cost(kind, data, labels)
        for labels in ratios.list_feasible_clusterings(len(data), k)
    )


@pytest.mark.parametrize("exponent", [-320, -30, 320])
@pytest.mark.parametrize("kind", DATA)
def test_cluster_proves_optimum_at_any_scale(kind, exponent):
    data = np.ldexp(DATA[kind], exponent)
    instance = relaxbench.load(data, kind=kind, clusters=2)
    result = relaxbench.cluster(instance)
    assert result.score == float(compute_optimum(kind, data, 2))
    assert relaxbench.check(instance, result.certificate).proved_optimal


@pytest.mark.parametrize("exponent", [-320, 320])
@pytest.mark.parametrize("solver", ["admm", "clarabel"])
@pytest.mark.parametrize("relaxation", ["ky-fan", "peng-wei"])
@pytest.mark.parametrize(
    ("kind", "degree"), [("k-means", 2), ("ratio-cut", 1), ("normalized-cut", 0)]
)
def test_solve_bound_scales_with_data(kind, degree, relaxation, solver, exponent):
    expected, actual = (
        relaxbench.solve(
            relaxbench.load(np.ldexp(DATA[kind], shift), kind=kind, clusters=2),
            relaxation=relaxation,
            solver=solver,
        )
        for shift in (0, exponent)
    )
    assert (expected.status, actual.status) == ("solved", "solved")
    unscaled_bound = np.ldexp(actual.lower_bound, -degree * exponent)
    assert unscaled_bound == pytest.approx(expected.lower_bound, rel=2e-4)


@pytest.mark.parametrize("relaxation", ["ky-fan", "peng-wei", "peng-wei-cuts"])
def test_k_means_gap_is_accurate_with_outlier(relaxation):
    points = np.vstack([np.random.default_rng(0).normal(size=(12, 4)), [[1e8, 0, 0, 0]]])
    instance = relaxbench.load(points, kind="k-means", clusters=3)
    result = relaxbench.solve(instance, relaxation=relaxation, time_limit=2)
    assert result.gap == pytest.approx(1 - result.lower_bound / result.value, abs=1e-12)
    assert (result.status == "solved") == (result.gap <= result.tol)


def test_solved_bound_is_accurate_with_large_pair_weight():
    weights = np.triu(np.random.default_rng(0).choice([-1.0, 1.0], (8, 8)), 1)
    weights[0, 1] = -1e9
    instance = relaxbench.load(weights + weights.T, kind="signed")
    result = relaxbench.solve(instance, options={"iterations": 300})
    reference = relaxbench.solve(relaxbench.load(np.maximum(weights + weights.T, -50)))
    is_accurate = result.score_bound >= reference.score_bound * (1 - 1e-3)
    assert result.status != "solved" or is_accurate


@pytest.mark.parametrize("points", [POINTS, np.outer(np.arange(7), [1, 2, 3, 4]) ** 1.0])
def test_zero_spectral_optimum_is_solved(points):
    result = relaxbench.solve(
        relaxbench.load(points, kind="k-means", clusters=3), relaxation="ky-fan"
    )
    assert (result.status, result.value, result.lower_bound, result.gap) == ("solved", 0, 0, 0)


@pytest.mark.parametrize("kind", ["ratio-cut", "normalized-cut"])
def test_one_cluster_is_solved_exactly(kind):
    for seed in range(10):
        weights = np.triu(10 ** np.random.default_rng(seed).uniform(-9, 9, (6, 6)), 1)
        result = relaxbench.solve(relaxbench.load(weights + weights.T, kind=kind, clusters=1))
        assert (result.status, result.value, result.lower_bound) == ("solved", 0, 0)


@pytest.mark.parametrize("seed", range(3))
def test_wide_range_of_degrees_is_proved_by_branching(seed):
    weights = np.diag(10 ** np.random.default_rng(seed).uniform(-30, 30, 4), 1)
    weights += weights.T
    result = relaxbench.cluster(relaxbench.load(weights, kind="normalized-cut", clusters=3))
    assert result.proved_optimal
    assert result.score == float(compute_optimum("normalized-cut", weights, 3))


def test_unequal_sample_weights_are_proved_by_branching():
    points, weights = np.array([[0.0, 0], [1, 3], [40, 20]]), np.array([3e6, 1e6, 1])
    model = relaxbench.CertifiedKMeans(2).fit(points, sample_weight=weights)
    expected = min(
        ratios.compute_sum_of_squares(points, labels, weights)
        for labels in ratios.list_feasible_clusterings(3, 2)
    )
    assert model.proved_optimal_
    assert model.inertia_ == pytest.approx(float(expected))


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("planted:sizes=3x8,noise=0.3,fractional=true", {}),
        ("planted:sizes=3x8,noise=0.3", {"kind": "modularity"}),
        ("balls:k=3,size=10,separation=1", {}),
    ],
)
def test_cluster_gap_is_relative_to_score(source, options):
    result = relaxbench.cluster(relaxbench.load(source, **options), gap=0.3)
    assert result.gap == pytest.approx(abs(result.score - result.score_bound) / result.score)
    assert 0 < result.gap <= 0.3


@pytest.mark.parametrize("source", ["planted:sizes=3x6,noise=0.2", "balls:k=3,size=6,separation=1"])
@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("injected")])
def test_failed_bound_retains_clustering(source, error, monkeypatch):
    expected = relaxbench.cluster(source)

    def raise_error(*arguments):
        raise error

    monkeypatch.setattr(
        "relaxbench.objectives.pairwise.dense.stages.PairwiseRootSolver.run_round", raise_error
    )
    monkeypatch.setattr(
        "relaxbench.objectives.ratio.bounding.SubproblemBounder.run_round", raise_error
    )
    result = relaxbench.cluster(source)
    assert (result.status, result.score) == ("uncertified", expected.score)
    assert result.reason.startswith("the bound failed")
    assert not relaxbench.check(source, result.certificate).proved_optimal
