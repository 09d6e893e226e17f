"""Half cuts, must-links, jobs and resuming on sparse graphs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import relaxbench
from relaxbench.clock import Clock
from relaxbench.objectives.pairwise.perturbation import PerturbationSearch
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from relaxbench.search.settings import SearchSettings
from tests import enumerated
from tests.execution.test_sharing import FakePool
from tests.search import tuned
from tests.search.proofs import check_saved_certificate
from tests.search.test_regions import build_star_chain
from tests.search.test_sparse import build_pentagons

pytestmark = pytest.mark.slow


def build_path(n):
    return sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1)


def build_random_signs(n, degree, seed):
    rng = np.random.default_rng(seed)
    upper_triangle = np.triu(rng.choice([-1, 1], (n, n)) * (rng.random((n, n)) < degree / n), 1)
    return sparse.csr_array(upper_triangle + upper_triangle.T)


def test_half_cuts_close_odd_ring_without_tree():
    ring = build_path(41) + sparse.eye_array(41, k=40) + sparse.eye_array(41, k=-40)
    instance = relaxbench.load(sparse.block_diag([ring] * 20))
    result = tuned.run_cluster(instance, tuned.ALL_SPARSE)
    assert (result.score, result.tree_nodes) == (21 * 20, 1)
    assert not result.certificate.proof.packing.cores
    assert check_saved_certificate(instance, result).proved_optimal


def test_linear_program_bound_excludes_half_cuts():
    result = relaxbench.solve(
        build_pentagons(300), relaxation="star-lp", solver="proximal", time_limit=3
    )
    assert result.score_bound <= 2.5 * 300


class TestMustLinks:
    @pytest.mark.parametrize("n", [400, 401, 3000, 3001, 20_000])
    def test_forced_clustering_is_proved_around_size_thresholds(self, n):
        instance = relaxbench.load(build_path(n), must_link=[(v, v + 1) for v in range(n - 1)])
        result = relaxbench.cluster(instance)
        assert result.score == n * (n - 1) // 2 - (n - 1)
        assert check_saved_certificate(instance, result).proved_optimal

    def test_contracted_background_weight_scales_with_group_sizes(self):
        """A chain of groups of 4, each fully connected to the next. Every second link is cut."""
        blocks = sparse.kron(build_path(1001), np.ones((4, 4)))
        must_link_pairs = [(v, v + 1) for v in range(4004) if v % 4 < 3]
        instance = relaxbench.load(blocks, must_link=must_link_pairs)
        result = relaxbench.cluster(instance)
        assert result.certificate.proof.packing.is_contracted
        assert result.unique is None
        assert result.score == 6 * 1001 + 16 * 500
        assert check_saved_certificate(instance, result).proved_optimal

    @pytest.mark.parametrize("tuning", [tuned.ALL_SPARSE, tuned.SPARSE_TREES])
    @pytest.mark.parametrize("kind", enumerated.KINDS)
    @pytest.mark.parametrize("seed", range(6))
    def test_optimum_matches_enumeration(self, kind, seed, tuning):
        rng = np.random.default_rng(seed)
        order = rng.permutation(8).tolist()
        pairs = {"must_link": [order[:2], order[1:3], order[3:5]], "cannot_link": [order[4:6]]}
        instance = relaxbench.load(enumerated.build_constrained_instance(kind, 8, seed), **pairs)
        check_result = relaxbench.check(instance, tuned.run_cluster(instance, tuning).certificate)
        assert check_result.cost == check_result.cost_bound == enumerated.find_optima(instance).cost


class TestJobs:
    @pytest.mark.parametrize("behavior", ["works", "fails", "hangs"])
    @pytest.mark.parametrize("kind", ["regions", "cores", "dense components"])
    def test_proof_is_independent_of_worker_behavior(self, kind, behavior):
        source, tuning = {
            "regions": (build_star_chain(12), tuned.SPARSE_TREES),
            "cores": (build_pentagons(12), tuned.SPARSE_TREES),
            "dense components": (
                sparse.block_diag([build_random_signs(15, 10, seed) for seed in range(6)]),
                PairwiseTuning(),
            ),
        }[kind]
        instance, pool = relaxbench.load(source), FakePool(behavior)
        result = tuned.run_cluster(instance, tuning, pool=pool)
        assert pool.futures
        assert check_saved_certificate(instance, result).proved_optimal
        assert result.score == tuned.run_cluster(instance, tuning).score

    def test_worker_processes_solve_sparse_components(self):
        blocks = [build_random_signs(70, 3, seed) for seed in range(20)]
        instance = relaxbench.load(sparse.block_diag(blocks))
        result = tuned.run_cluster(instance, tuned.SPARSE_TREES, jobs=2)
        assert result.certificate.proof.packing.regions
        assert result.reason is None
        assert check_saved_certificate(instance, result).proved_optimal


def test_region_trees_continue_after_resume(tmp_path):
    block = sparse.coo_array(build_star_chain(5).objective.to_dense().stored_values)
    instance = relaxbench.load(sparse.block_diag([block] * 3))
    tuning = replace(tuned.SPARSE_TREES, region_tree_nodes=12, max_branching_nodes=0)

    result, bounds = None, []
    while not (result and result.proved_optimal) and len(bounds) < 10:
        resume_path = tmp_path / "proof.zip" if result else None
        result = tuned.run_cluster(
            instance, tuning, observer=tuned.raise_interrupt_after_branch, resume=resume_path
        )
        bounds.append(check_saved_certificate(instance, result, tmp_path).cost_bound)
    assert result.proved_optimal
    assert len(bounds) > 1
    assert bounds == sorted(bounds)


def test_perturbation_search_yields_between_candidates():
    """Each star has three optima, so the initial descent on perturbed weights finds a witness."""
    instance, witness_counts = build_star_chain(30), []
    labels = relaxbench.cluster(instance).labels
    search = PerturbationSearch(instance.objective, instance.constraints, labels, SearchSettings())
    for _ in search.run_slices(Clock()):
        witness_counts.append(len(search.witnesses))
    assert set(witness_counts) == set(range(len(search.witnesses) + 1)) != {0}
