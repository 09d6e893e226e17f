"""Regions of sparse graphs: the simplex method, and trees whose leaves are cycle cuts."""

from dataclasses import replace
from fractions import Fraction
from itertools import count

import numpy as np
import pytest
from scipy import sparse

import relaxbench
from relaxbench.checker.pairwise.packing import compute_region_bound
from relaxbench.execution.sharing import run_to_completion
from relaxbench.model.certificate import Branch, CycleLeaf, Leaf
from relaxbench.model.cuts import NO_CYCLES, Cycles, SparseCuts
from relaxbench.model.sparse_weights import SparseWeights
from relaxbench.objectives.pairwise.decomposition import decompose_instance
from relaxbench.objectives.pairwise.dense.task import ClusteringTask
from relaxbench.objectives.pairwise.sparse.region import RegionBudget, solve_region
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from tests import enumerated
from tests.search import tuned

pytestmark = pytest.mark.slow

EMPTY_LEAF = CycleLeaf(NO_CYCLES)


def build_star_chain(star_count, draw_factors=np.ones, nodes_per_star=5):
    """Return a chain of `star_count` stars, with weights multiplied by `draw_factors(size)`.

    The three leaves of a star repel each other. Each star has the optimal cost 2 and the cycle
    bound 1.5. A path connects consecutive centres, whose indices differ by `nodes_per_star`.
    """
    path = [0, *range(4, nodes_per_star + 1)]
    first_nodes = (
        np.array([0, 0, 0, 1, 1, 2, *path[:-1]]) + nodes_per_star * np.arange(star_count)[:, None]
    )
    second_nodes = (
        np.array([1, 2, 3, 2, 3, 3, *path[1:]]) + nodes_per_star * np.arange(star_count)[:, None]
    )
    weights = np.tile(
        [1, 1, 1, -3, -3, -3, *[5] * (nodes_per_star - 3)], star_count
    ) * draw_factors(first_nodes.size)
    matrix = sparse.coo_array(
        (weights, (first_nodes.ravel(), second_nodes.ravel())),
        (nodes_per_star * star_count + 1,) * 2,
    )
    return relaxbench.load(matrix + matrix.T)


def solve_instance_as_region(instance, max_nodes=1000, half_cut_rounds=0, previous_tree=None):
    """Return the weights of `instance` times 2²⁰, and the result of `solve_region` on them."""
    original_weights = SparseWeights.from_weights(instance.objective)
    constraints = instance.constraints
    weights = SparseWeights(
        original_weights.n,
        original_weights.first,
        original_weights.second,
        original_weights.stored_values * 2**20,
        is_signed=True,
    )
    task = ClusteringTask(
        weights,
        constraints,
        constraints.find_groups(original_weights.n),
        Fraction(0),
        previous_tree,
    )
    result = run_to_completion(
        solve_region,
        task,
        SparseCuts(),
        RegionBudget(1000, max_nodes, (half_cut_rounds,) * 2),
        60,
        0,
    )
    return weights, result


@pytest.mark.parametrize("half_cut_rounds", [0, 2])
@pytest.mark.parametrize("seed", range(30))
def test_region_tree_matches_enumeration_and_checker(seed, half_cut_rounds):
    instance = enumerated.build_constrained_instance("signs", 7, seed, constraint_count=seed % 3)
    weights, result = solve_instance_as_region(instance, half_cut_rounds=half_cut_rounds)
    optimum = enumerated.find_optima(instance).cost * 2**20
    checked_bound = compute_region_bound(weights, instance.constraints, result.tree.steps)
    assert optimum - 1000 <= checked_bound == result.bound <= optimum


def test_unfinished_tree_is_continued():
    instance = build_star_chain(4)
    weights, result = solve_instance_as_region(instance, max_nodes=4)
    assert not result.is_finished
    for _ in range(4):
        _, result = solve_instance_as_region(instance, max_nodes=4, previous_tree=result.tree)
    assert result.is_finished
    assert compute_region_bound(weights, instance.constraints, result.tree.steps) == result.bound
    assert result.bound == pytest.approx(8 * 2**20, abs=1000)


@pytest.mark.parametrize("seed", range(30))
def test_random_steps_never_exceed_optimum(seed):
    instance = enumerated.build_constrained_instance("sparse signs", 5, seed, constraint_count=2)
    rng = np.random.default_rng(seed)

    def draw_steps(depth):
        if depth and rng.random() < 0.8:
            branch = Branch(*sorted(rng.choice(5, 2, replace=False).tolist()))
            return [branch, *draw_steps(depth - 1), *draw_steps(depth - 1)]
        nodes = np.concatenate([rng.choice(5, size, replace=False) for size in (3, 4)])
        return [CycleLeaf(Cycles(np.array([3, 4]), nodes, 0 * nodes, rng.integers(3, size=2)))]

    bound = compute_region_bound(
        SparseWeights.from_weights(instance.objective), instance.constraints, draw_steps(6)
    )
    assert bound <= enumerated.find_optima(instance).cost


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([], "tree is incomplete"),
        ([Branch(0, 1), EMPTY_LEAF], "tree is incomplete"),
        ([EMPTY_LEAF, EMPTY_LEAF], "after its last leaf"),
        ([Branch(1, 1), EMPTY_LEAF, EMPTY_LEAF], "not on a pair"),
        ([Branch(0, 6), EMPTY_LEAF, EMPTY_LEAF], "not on a pair"),
        ([Branch(0, 1)] * 1001, "too deep"),
        ([Leaf()], "only branches and leaves of cycles"),
    ],
)
def test_malformed_region_is_rejected(steps, message):
    instance = build_star_chain(1)
    with pytest.raises(relaxbench.CertificateError, match=message):
        compute_region_bound(
            SparseWeights.from_weights(instance.objective), instance.constraints, steps
        )


def test_bound_includes_cost_of_decisions():
    instance = build_star_chain(1)
    steps = [Branch(0, 1), Branch(0, 2), EMPTY_LEAF, EMPTY_LEAF, EMPTY_LEAF]
    assert (
        compute_region_bound(
            SparseWeights.from_weights(instance.objective), instance.constraints, steps
        )
        == 0
    )
    triangle = CycleLeaf(
        Cycles(np.array([3]), np.array([1, 0, 2]), np.zeros(3, int), np.array([3]))
    )
    steps[2] = triangle
    assert (
        compute_region_bound(
            SparseWeights.from_weights(instance.objective), instance.constraints, steps
        )
        == 1
    )


@pytest.mark.parametrize("is_integral", [True, False])
def test_regions_close_gap_of_cycle_cuts(tmp_path, is_integral):
    relaxbench.solve("lemma1", relaxation="triangle-lp", solver="highs")  # sets the thread count
    rng = np.random.default_rng(0)
    instance = (
        build_star_chain(40)
        if is_integral
        else build_star_chain(40, lambda size: rng.uniform(0.9, 1.1, size))
    )
    tuning = tuned.SPARSE_TREES
    result = tuned.run_cluster(instance, tuning, time_limit=10)
    proof = result.certificate.proof
    assert (proof if is_integral else proof.perturbations[0].proof).packing.regions
    relaxbench.save_certificate(result.certificate, tmp_path / "proof.zip")
    assert relaxbench.check(instance, tmp_path / "proof.zip").proved_optimal
    assert result.score == pytest.approx(80, rel=0.1)


def test_small_component_with_cycle_gap_is_proved():
    rng = np.random.default_rng(0)
    instance = build_star_chain(16, lambda size: rng.uniform(0.9, 1.1, size), nodes_per_star=4)
    assert relaxbench.cluster(instance, time_limit=30).proved_optimal


@pytest.mark.parametrize("n", [60, 61, 400, 401])
def test_ring_is_proved_around_size_thresholds(n):
    nodes = np.arange(n)
    ring = sparse.coo_array((np.ones(n), (nodes, np.roll(nodes, 1))))
    chords = sparse.coo_array((-np.ones(n // 3), (nodes[::3][: n // 3], nodes[2::3])), (n, n))
    assert relaxbench.cluster(ring + ring.T + chords + chords.T).proved_optimal
    path = [(node, node + 1) for node in range(n - 1)]
    assert relaxbench.cluster(ring + ring.T, must_link=path).proved_optimal


def test_decomposition_classifies_long_paths_as_sparse():
    path = sparse.eye_array(300, k=1) + sparse.eye_array(300, k=-1)
    instance = relaxbench.load(sparse.block_diag([path] * 100), kind="graph")
    decomposition = decompose_instance(instance, 60, PairwiseTuning())
    assert len(decomposition.sparse) > 0.8 * instance.n


class TestModularity:
    """A ring of 60 cliques of 8. Its best clusters are pairs of cliques."""

    cliques = sparse.block_diag([sparse.coo_array(np.ones((8, 8)) - np.eye(8))] * 60)
    links = sparse.coo_array(
        (np.ones(60), (np.arange(0, 480, 8), np.arange(9, 489, 8) % 480)), (480, 480)
    )
    optimum = 57 / 58 - 1 / 30

    def test_oversized_graph_is_clustered_and_reports_missing_bound(self):
        instance = relaxbench.load(self.cliques + self.links + self.links.T, kind="modularity")
        tuning = replace(
            PairwiseTuning(), modularity_size_factor=0.1, modularity_max_stall_work=100
        )
        result = tuned.run_cluster(instance, tuning)
        assert result.score == pytest.approx(self.optimum, abs=2e-4)
        assert (result.status, result.iterations) == ("uncertified", 0)
        assert result.reason.startswith(f"the graph of {result.n:,} nodes is too large to bound")
        assert (
            tuned.run_cluster(relaxbench.load(instance, max_clusters=3), tuning).labels.max() == 2
        )

    @pytest.mark.parametrize("gap", [0, 0.2])
    def test_local_search_ends_when_gap_is_closed(self, gap):
        graph = (self.cliques + self.links + self.links.T).tocsr()[:160, :160]
        tuning = replace(PairwiseTuning(), max_branching_nodes=10, modularity_max_stall_work=np.inf)
        slice_counter = count()

        def assert_slice_limit(_):
            assert next(slice_counter) < 10_000

        instance = relaxbench.load(graph, kind="modularity")
        assert (
            tuned.run_cluster(instance, tuning, observer=assert_slice_limit, gap=gap).status
            == "solved"
        )
