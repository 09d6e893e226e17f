"""Check and time relaxations and solvers with pytest, and track them with asv.

relaxbench's tests and benchmarks use these, and so does a project from `relaxbench init`.
docs/asv.md shows how. Everything exported here is public, as are the two modules that pytest and
asv load by name, `pytest_plugin` and `asv_plugin`.
"""

from relaxbench.testing.checks import check_conformance, check_pair, names, pairs
from relaxbench.testing.tracking import plugin_benchmarks

__all__ = ["check_conformance", "check_pair", "names", "pairs", "plugin_benchmarks"]
