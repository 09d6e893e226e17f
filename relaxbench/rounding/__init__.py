"""Roundings convert a matrix to labels. Applied to A itself, each is a baseline."""

from relaxbench.registry import Registry
from relaxbench.rounding.rounding import Rounding

ROUNDINGS: Registry[Rounding] = Registry(
    "rounding",
    __name__,
    {
        "threshold": "combinatorial:THRESHOLD",
        "single-linkage": "geometric:SINGLE_LINKAGE",
        "k-means": "geometric:K_MEANS",
        "spectral": "geometric:SPECTRAL",
        "pivot": "combinatorial:PIVOT",
        "local-search": "combinatorial:LOCAL_SEARCH",
        "leiden": "libraries:LEIDEN",
        "ilp": "libraries:ILP",
    },
)
