"""Runtime, peak memory, sparsity, ℓ1 error and gap of `psd-max-norm` with the linear objective."""

from .common import INSTANCES, define_benchmarks

_METHODS = ("psd-max-norm/coordinate-descent", "psd-max-norm/admm")
_INSTANCES = {**INSTANCES, "large": "planted:sizes=10x50,noise=0.3,seed=1"}

Cost, Quality = define_benchmarks(dict.fromkeys(_METHODS, "linear"), _INSTANCES)
Quality.setup_cache.__module__ = __name__  # asv keys each cache by its module
