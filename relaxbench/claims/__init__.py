"""The paper's checkable claims, with one module per topic, and user-defined conjectures."""

from relaxbench.claims.claim import Claim
from relaxbench.registry import Registry

CLAIMS: Registry[Claim] = Registry(
    "claim",
    __name__,
    {
        "objectives-agree": "formulation:OBJECTIVES_AGREE",
        "valid-is-optimal": "formulation:VALID_IS_OPTIMAL",
        "lemma1-construction": "lemma1:LEMMA1_CONSTRUCTION",
        "lemma1-any-clustering": "lemma1:LEMMA1_ANY_CLUSTERING",
        "lemma1-least-when-balanced": "lemma1:LEMMA1_LEAST_WHEN_BALANCED",
        "theorem1": "theorem1:THEOREM1",
        "theorem1-constrained": "theorem1:THEOREM1_CONSTRAINED",
        "balanced-constant": "noise_bounds:BALANCED_CONSTANT",
        "beats-trace-guarantee": "noise_bounds:BEATS_TRACE_GUARANTEE",
        "beats-trace-unbalanced": "noise_bounds:BEATS_TRACE_UNBALANCED",
        "lemma2-inclusions": "formulation:LEMMA2_INCLUSIONS",
        "projection-bound": "tangent_space:PROJECTION_BOUND",
        "space-separation": "tangent_space:SPACE_SEPARATION",
        "two-outliers-linkage": "two_outliers:TWO_OUTLIERS_LINKAGE",
        "two-outliers-max-norm": "two_outliers:TWO_OUTLIERS_MAX_NORM",
        "two-outliers-trace-norm": "two_outliers:TWO_OUTLIERS_TRACE_NORM",
    },
)
