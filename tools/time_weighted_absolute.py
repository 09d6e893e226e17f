"""Time admm against SCS on `weighted-absolute`. Run `python -m tools.time_weighted_absolute`.

Both run on one thread, one after the other, to a certified gap of 1e-4. A time is the CPU time of
`solve`, with its repair, exact check and rounding. SCS starts at each of two tolerances, and its
faster run counts. A run of SCS that reaches the time limit counts with the time that it has used,
which understates the ratio. admm's time is the median over three seeds. Every certificate is saved
and checked again.

The instances were chosen before any was timed, and no constant is fitted on them.
"""

import math
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

import relaxbench

_SPECS = (
    "sbm:sizes=4x25,p=0.9,q=0.1,observed=0.5,seed=1",
    "sbm:sizes=3x50,p=0.8,q=0.2,observed=0.3,seed=2",
    "sbm:sizes=5x40,p=0.85,q=0.15,observed=0.4,seed=3",
    "planted:sizes=4x25,noise=0.3,fractional=true,seed=1",
    "planted:sizes=70+50+30,d_max=0.3,fractional=true,seed=2",
    "planted:sizes=5x40,noise=0.4,fractional=true,seed=3",
)
_RELAXATIONS = ("trace-norm", "max-norm")
_SCS_TOLERANCES = (1e-3, 1e-4)
_TIME_LIMIT = 30
_ADMM_SEEDS = (0, 1, 2)
_WARM_UP_SPEC = "planted:sizes=3x4,noise=0.4,fractional=true"


class Timing(NamedTuple):
    """The CPU time of one run, and whether it closed the gap."""

    cpu_seconds: float
    is_solved: bool


def measure_run(instance: relaxbench.Instance, relaxation: str, **options: Any) -> Timing:
    """Return the timing of `relaxation` on `instance`. `options` are passed to `solve`."""
    start = time.process_time()
    result = relaxbench.solve(
        instance,
        relaxation=relaxation,
        objective="weighted-absolute",
        rounding="threshold",
        time_limit=_TIME_LIMIT,
        **options,
    )
    cpu_seconds = time.process_time() - start
    if result.status != "solved" or result.certificate is None:
        return Timing(cpu_seconds, False)
    with tempfile.TemporaryDirectory() as directory:
        relaxbench.save_certificate(result.certificate, path := Path(directory, "proof.zip"))
        assert relaxbench.check(instance, path).lower_bound == result.lower_bound
    return Timing(cpu_seconds, True)


def main() -> None:
    for solver in ("admm", "scs"):
        measure_run(relaxbench.load(_WARM_UP_SPEC), "max-norm", solver=solver)
    print("| Instance | n | Relaxation | admm, s | SCS, s | Ratio |\n|---|--:|---|--:|--:|--:|")
    ratios: dict[str, list[float]] = {relaxation: [] for relaxation in _RELAXATIONS}
    for spec in _SPECS:
        instance = relaxbench.load(spec)
        for relaxation in _RELAXATIONS:
            admm_timings = [
                measure_run(instance, relaxation, solver="admm", seed=seed) for seed in _ADMM_SEEDS
            ]
            admm_seconds = statistics.median(
                timing.cpu_seconds if timing.is_solved else math.inf for timing in admm_timings
            )
            scs_seconds, is_solved = min(
                measure_run(instance, relaxation, solver="scs", options={"eps": eps})
                for eps in _SCS_TOLERANCES
            )
            ratios[relaxation].append(ratio := scs_seconds / admm_seconds)
            prefix = "" if is_solved else "over "
            figures = f"{admm_seconds:.3f} | {prefix}{scs_seconds:.2f} | {prefix}{ratio:.0f}"
            print(f"| `{spec}` | {instance.n} | {relaxation} | {figures} |", flush=True)
    for relaxation, values in ratios.items():
        mean = statistics.geometric_mean(values)
        print(f"{relaxation}: geometric mean {mean:.1f}, minimum {min(values):.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
