"""Runtime, peak memory, sparsity, ℓ1 error and gap of each relaxation and solver."""

from .common import INSTANCES, define_benchmarks

_CONVEX = ("trace-norm", "trace-norm-box", "max-norm", "psd-max-norm", "doubly-nonnegative")
_METHODS = [
    *(f"{relaxation}/{solver}" for relaxation in _CONVEX for solver in ("admm", "scs", "clarabel")),
    *("max-norm/factorization", "max-norm/loss-function", "max-norm/dual-decomposition"),
    *("psd-max-norm/factorization", "completely-positive/factorization"),
    *("triangle-lp/highs", "triangle-sdp/admm", "star-sdp/admm", "partition-sdp/admm"),
    "completely-positive/copositive",
]
# proximal takes the linear objective only. On these binary instances the two agree.
_OBJECTIVES = dict.fromkeys(_METHODS, "absolute")
_OBJECTIVES |= dict.fromkeys(("cycle-lp/proximal", "star-lp/proximal"), "linear")

Cost, Quality = define_benchmarks(_OBJECTIVES, INSTANCES)
Quality.setup_cache.__module__ = __name__  # asv keys each cache by its module
