"""The base class of the dense and sparse components of the search on pair weights."""

from abc import abstractmethod
from collections.abc import Iterable
from fractions import Fraction

from relaxbench.checker.aggregation import ComponentBounds
from relaxbench.heuristics.incumbent import Incumbent
from relaxbench.model.arrays import Integers, Labels
from relaxbench.model.certificate import Packing, Tree
from relaxbench.model.constraints import Constraints
from relaxbench.model.gap import GapRule
from relaxbench.model.weights import Weights
from relaxbench.objectives.pairwise.tuning import PairwiseTuning
from relaxbench.prover.pairwise import Quantization
from relaxbench.search.component import Component
from relaxbench.search.settings import SearchSettings


class PairwiseComponent(Component[PairwiseTuning]):
    """The `weights` and `constraints` among some nodes. `initial_labels` must be feasible.

    Relative gaps are measured from `zero_score_cost`, the cost at which the score is 0.
    """

    is_equal_cost_accepted = False
    """Whether a clustering of equal cost replaces the incumbent."""

    def __init__(
        self,
        weights: Weights,
        constraints: Constraints,
        zero_score_cost: Fraction,
        settings: SearchSettings[PairwiseTuning],
        initial_labels: Labels,
    ) -> None:
        incumbent = Incumbent(
            weights.compute_cost, initial_labels, constraints, self.is_equal_cost_accepted
        )
        super().__init__(incumbent, settings)
        self.weights = weights
        self.constraints = constraints
        self.zero_score_cost = zero_score_cost

    def build_gap_rule(self, quantization: Quantization) -> GapRule:
        """Return the `GapRule` for this component's settings, in the units of `quantization`."""
        tol = max(self.settings.gap, 0.0 if quantization.is_provable else self.settings.tol)
        return GapRule(tol, step=1, offset=self.zero_score_cost / quantization.unit)

    @abstractmethod
    def restore_proof(self, proof: Tree | Packing) -> None:
        """Restore the bound state from `proof`, if this component supports its type."""

    @abstractmethod
    def build_proof(self, nodes: Integers) -> ComponentBounds:
        """Return the best verified proof, with node indices mapped to `nodes`."""

    @property
    @abstractmethod
    def is_provable(self) -> bool:
        """Whether the quantization of the weights allows the search to reach a gap of 0."""


def combine_proofs(proofs: Iterable[ComponentBounds]) -> ComponentBounds:
    """Return the union of `proofs` on disjoint nodes. At most one may contain a packing."""
    proofs = list(proofs)
    return ComponentBounds(
        [tree for proof in proofs for tree in proof.trees],
        next((proof.packing for proof in proofs if proof.packing), None),
        [perturbation for proof in proofs for perturbation in proof.perturbations],
    )
