"""Runtime, peak memory, ℓ1 error and gap of the relaxations of k-means."""

from .common import POINT_INSTANCES, define_benchmarks

_SOLVERS = ("admm", "scs", "clarabel")
_METHODS = [f"{name}/{solver}" for name in ("ky-fan", "peng-wei") for solver in _SOLVERS]
_OBJECTIVES = dict.fromkeys([*_METHODS, "peng-wei-cuts/admm"], "linear")

Cost, Quality = define_benchmarks(_OBJECTIVES, POINT_INSTANCES)
Quality.setup_cache.__module__ = __name__  # asv keys each cache by its module
