"""Runtime, peak memory, sparsity, ℓ1 error and gap under the objective `weighted-absolute`."""

from .common import define_benchmarks

# On a set with 0 <= K <= 1 the objective is the linear one, so only the other sets are measured.
_RELAXATIONS = ("trace-norm", "max-norm", "psd-max-norm")
_METHODS = [f"{name}/{solver}" for name in _RELAXATIONS for solver in ("admm", "scs")]
_INSTANCES = {
    "fractional": "planted:sizes=12+12+8,noise=0.4,fractional=true,seed=1",
    "partly-observed": "sbm:sizes=12+12+8,p=0.9,q=0.1,observed=0.5,seed=1",
}

Cost, Quality = define_benchmarks(dict.fromkeys(_METHODS, "weighted-absolute"), _INSTANCES)
Quality.setup_cache.__module__ = __name__  # asv keys each cache by its module
