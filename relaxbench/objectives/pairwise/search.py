"""The search on pair weights.

First each component is solved on integers near its weights. Then perturbation searches follow: on
arbitrary floats for a proof, and on all components for their ties.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from relaxbench.checker.aggregation import ComponentBounds
from relaxbench.clock import Clock
from relaxbench.model.arrays import Integers, Labels
from relaxbench.model.certificate import TreesProof
from relaxbench.model.gap import GapRule
from relaxbench.model.instance import Instance
from relaxbench.objectives.pairwise.component import PairwiseComponent, combine_proofs
from relaxbench.objectives.pairwise.perturbation import PerturbationSearch
from relaxbench.objectives.pairwise.scheduler import PairwiseScheduler
from relaxbench.objectives.pairwise.tuning import SEARCH_PROGRAM, PairwiseTuning
from relaxbench.prover.certificates import CheckedCertificate, certify_trees, recertify_proof
from relaxbench.search.driver import Search
from relaxbench.search.scheduler import Progress, interleave_tasks
from relaxbench.search.settings import FLOAT_GAP_TOLERANCE, SearchSettings


class _Perturbation(NamedTuple):
    """A perturbation search, and the node sets on which its weights occur."""

    search: PerturbationSearch
    node_sets: list[Integers]


class PairwiseSearch(Search[PairwiseTuning]):
    """The search on `instance`, from the feasible clustering `initial_labels`."""

    _scheduler: PairwiseScheduler

    def __init__(
        self,
        instance: Instance,
        settings: SearchSettings[PairwiseTuning],
        clock: Clock,
        initial_labels: Labels,
    ) -> None:
        scheduler = PairwiseScheduler(instance, settings, clock, initial_labels)
        super().__init__(instance, scheduler, settings, clock)
        # The key None denotes the scheduler's trivial nodes.
        self._perturbations: dict[PairwiseComponent | None, _Perturbation] = {}

    def compute_progress(self) -> Progress:
        progress = super().compute_progress()
        if self._instance.constraints.max_clusters == 1:
            cost = self._instance.objective.compute_cost(self._scheduler.assemble_labels())
            return progress._replace(cost=cost, bound=cost)
        searches = [perturbation.search for perturbation in self._perturbations.values()]
        return progress._replace(
            iterations=progress.iterations + sum(search.iterations for search in searches),
            tree_node_count=progress.tree_node_count
            + sum(search.child_node_count for search in searches),
        )

    def certify_incumbent(self) -> CheckedCertificate:
        instance, perturbations = self._instance, self._perturbations.values()
        witness_count = max(
            (len(perturbation.search.witnesses) for perturbation in perturbations), default=0
        )
        labels, *witnesses = map(self._assemble_clustering, range(1 + witness_count))
        current_certificate = certify_trees(
            instance, SEARCH_PROGRAM, self._assemble_proof(), labels, witnesses
        )
        if (resumed_certificate := self._resumed_certificate) is None or self._is_proof_complete(
            current_certificate
        ):
            return current_certificate
        if current_certificate.check_result.cost >= instance.objective.compute_cost(
            resumed_certificate.labels
        ):
            labels = resumed_certificate.labels
        stored_certificate = recertify_proof(
            instance, SEARCH_PROGRAM, resumed_certificate.proof, labels
        )
        return max(current_certificate, stored_certificate, key=_rank_certificate)

    def describe_stall(self) -> str:
        if not self._settings.branching:
            return "the bound stalled, and branching is disabled"
        max_size = self._settings.tuning.max_branching_nodes
        return f"the bound stalled, and branching supports at most {max_size} nodes"

    def describe_missing_bound(self) -> str | None:
        if self._scheduler.has_heuristic_only_component:
            return (
                f"the graph of {self._instance.n:,} nodes is too large to bound within the time "
                "limit, so only the local search was run"
            )
        return None

    def describe_unresolved_ties(self) -> str:
        complete_perturbations = (
            perturbation
            for perturbation in self._perturbations.values()
            if perturbation.search.has_complete_ties
        )
        node_count = self._instance.n - sum(
            len(nodes)
            for perturbation in complete_perturbations
            for nodes in perturbation.node_sets
        )
        return f"the ties among {node_count:,} node{'s' * (node_count != 1)} are undetermined"

    def _initialize_components(self, known_clusterings: Sequence[Labels]) -> None:
        self._scheduler.initialize_components(known_clusterings, self._resumed_proof)

    def _certify_without_solver(self) -> CheckedCertificate:
        labels = self._assemble_clustering(0)
        return certify_trees(self._instance, SEARCH_PROGRAM, ComponentBounds(), labels)

    def _run_slices(self) -> Iterator[None]:
        # Components cannot resume from a perturbation proof, so a complete proof is reused.
        if self._resumed_proof.perturbations and self._is_proof_complete(self.certify_incumbent()):
            return
        yield from super()._run_slices()
        self._perturbations = self._build_perturbations()
        searches = [perturbation.search for perturbation in self._perturbations.values()]
        yield from interleave_tasks([search.run_slices(self._clock) for search in searches])

    @property
    def _is_provable(self) -> bool:
        return all(component.is_provable for component in self._scheduler.components)

    @property
    def _resumed_proof(self) -> TreesProof:
        proof = self._resumed_certificate.proof if self._resumed_certificate else None
        return proof if isinstance(proof, TreesProof) else TreesProof()

    def _assemble_clustering(self, index: int) -> Labels:
        """Return the incumbent if `index` is 0, and otherwise the witness `index - 1`.

        A component with fewer than `index` witnesses contributes its incumbent.
        """
        overrides = []
        for search, node_sets in self._perturbations.values():
            witness = search.witnesses[index - 1 : index] if index else []
            overrides += [(nodes, witness[0] if witness else search.labels) for nodes in node_sets]
        return self._scheduler.assemble_labels(overrides)

    def _assemble_proof(self) -> ComponentBounds:
        """Return all components' proofs. A perturbation proof replaces the unperturbed proof."""
        proofs, replaced_components = [], []
        for component, (search, node_sets) in self._perturbations.items():
            component_proofs = [
                proof for nodes in node_sets if (proof := search.build_proof(nodes)) is not None
            ]
            if component_proofs:
                proofs += component_proofs
                replaced_components.append(component)
        return combine_proofs(
            [*proofs, self._scheduler.assemble_proof(excluded_components=replaced_components)]
        )

    def _build_perturbations(self) -> dict[PairwiseComponent | None, _Perturbation]:
        """Return the perturbation searches by component, or {} if any component's gap is open."""
        instance, settings, scheduler = self._instance, self._settings, self._scheduler
        if settings.gap or self._clock.remaining == 0 or (self._is_provable and not settings.ties):
            return {}
        perturbations: dict[PairwiseComponent | None, _Perturbation] = {}
        for group in scheduler.groups:
            component = group.component
            proof = component.build_proof(np.arange(component.weights.n))
            cost, bound = component.incumbent.cost, proof.total
            tol = 0.0 if component.is_provable else 2 * FLOAT_GAP_TOLERANCE
            if not GapRule(tol, offset=component.zero_score_cost).is_closed(cost, bound):
                return {}
            if settings.ties or bound < cost:
                labels, packing = component.incumbent.labels, proof.build_proof().packing
                weights, constraints = component.weights, component.constraints
                search = PerturbationSearch(weights, constraints, labels, settings, packing)
                perturbations[component] = _Perturbation(search, group.node_sets)
        has_multiple_clusterings = instance.constraints.max_clusters != 1
        if settings.ties and has_multiple_clusterings and len(nodes := scheduler.trivial_nodes):
            weights = instance.objective.restrict_to(nodes)
            labels = scheduler.assemble_labels()[nodes]
            search = PerturbationSearch(
                weights, instance.constraints.restrict_to(nodes), labels, settings
            )
            perturbations[None] = _Perturbation(search, [nodes])
        return perturbations


def _rank_certificate(certificate: CheckedCertificate) -> tuple[Fraction, bool, bool]:
    """Return a sort key: the bound, then whether the ties and the uniqueness are determined."""
    result = certificate.check_result
    has_complete_ties = bool(result.ties and result.ties.is_complete)
    return result.cost_bound or Fraction(0), has_complete_ties, result.unique is not None
