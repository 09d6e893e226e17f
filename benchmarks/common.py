"""The helpers of `relaxbench.testing.tracking`, loaded from this checkout.

An import would load them from the commit that asv has installed. Each commit would then be measured
by its own definitions, and the first release has none.
"""

from pathlib import Path
from runpy import run_path

_tracking = run_path(str(Path(__file__).parent.parent / "relaxbench" / "testing" / "tracking.py"))
INSTANCES = _tracking["INSTANCES"]
POINT_INSTANCES = _tracking["POINT_INSTANCES"]
define_benchmarks = _tracking["define_benchmarks"]
set_metadata = _tracking["set_metadata"]
solve_or_skip = _tracking["solve_or_skip"]
