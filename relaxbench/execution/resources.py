"""The thread counts of numerical libraries, and the peak memory of this process."""

import ctypes
import re
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

SINGLE_THREAD_ENVIRONMENT = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "RAYON", "NUMBA")},
    "VECLIB_MAXIMUM_THREADS": "1",
}
# For smaller matrices, NumPy's and SciPy's thread pools have more overhead than speedup.
_MIN_THREADED_ORDER = 1000


def limit_blas_threads(n: int) -> AbstractContextManager[Any]:
    """Return a context that limits BLAS to one thread if the matrix order `n` is small.

    The threshold is `_MIN_THREADED_ORDER`.
    """
    if n >= _MIN_THREADED_ORDER:
        return nullcontext()
    return _get_thread_controller().limit(limits=1, user_api="blas")


@cache
def _get_thread_controller() -> Any:
    import scipy.linalg  # noqa: F401 (loads SciPy's bundled BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class PeakMemory:
    """Measures the peak resident memory above its level at construction. Linux only.

    The kernel records one peak per process. `reset` clears it, which is acceptable only in
    a worker process. Otherwise the increase is known only if it sets a new peak.
    """

    def __init__(self, reset: bool) -> None:
        if reset:
            # The allocator would reuse cached free memory, which would hide the increase.
            with suppress(OSError, AttributeError, TypeError):
                ctypes.CDLL(None).malloc_trim(0)
            with suppress(OSError):
                Path("/proc/self/clear_refs").write_text("5")
        self._initial_memory = _read_resident_memory()

    def get_increase(self) -> int | None:
        """Return the peak memory above the initial level in bytes, or None if it is unknown."""
        initial_memory, current_memory = self._initial_memory, _read_resident_memory()
        if initial_memory is None or current_memory is None:
            return None
        is_peak_measurable = (
            current_memory.peak > initial_memory.peak
            or initial_memory.peak - initial_memory.current < 2**20
        )
        return max(current_memory.peak - initial_memory.current, 0) if is_peak_measurable else None


class _ResidentBytes(NamedTuple):
    current: int
    peak: int


def _read_resident_memory() -> _ResidentBytes | None:
    try:
        status = Path("/proc/self/status").read_bytes()
    except OSError:
        return None
    kilobytes = dict(re.findall(rb"Vm(RSS|HWM):\s*(\d+) kB", status))
    if len(kilobytes) < 2:
        return None
    return _ResidentBytes(int(kilobytes[b"RSS"]) * 1024, int(kilobytes[b"HWM"]) * 1024)
