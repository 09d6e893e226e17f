"""A worker process that runs one task at a time, and its supervisor, which enforces the limits.

Both back ends of `WorkerPool` run every task in such a process. The supervisor handles tasks and
results as pickled bytes, so a Dask worker never imports a solver.
"""

import math
import os
import pickle
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from types import MappingProxyType
from typing import Any, NamedTuple

from relaxbench import version
from relaxbench.errors import InputError, RelaxbenchError, format_error
from relaxbench.execution.processes import PythonChild, connect_to_parent, describe_exit_status
from relaxbench.execution.resources import SINGLE_THREAD_ENVIRONMENT

_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class TaskLimits:
    """The limits at which the worker's process group is killed.

    `timeout` is in seconds, and applies until the task calls `begin_phase`. `memory_mb` limits the
    resident MiB of the worker and its descendants.
    """

    timeout: float = math.inf
    memory_mb: float | None = None


class AbortReason(Enum):
    TIME_LIMIT = auto()
    MEMORY_LIMIT = auto()
    WORKER_DIED = auto()
    CANCELLED = auto()


class TaskError(RelaxbenchError):
    """A task raised an exception, or returned no result for another reason."""


@dataclass(eq=False)
class TaskAbortedError(TaskError):
    """The worker ended during a task. `context` and `seconds` are those of its last phase."""

    message: str
    abort_reason: AbortReason
    context: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0

    def __str__(self) -> str:
        return self.message


class IncompatibleWorkerError(InputError):
    """A worker has another build of relaxbench, or cannot import it."""


class _Phase(NamedTuple):
    timeout: float
    context: Mapping[str, Any]
    peak_bytes: int = 0


class Supervisor:
    """Owns one worker process, which starts with the first task and again after it has ended."""

    def __init__(self) -> None:
        self._child: PythonChild | None = None

    def run_task(
        self,
        pickled_call: bytes,
        limits: TaskLimits,
        local_paths: Mapping[str, str],
        is_cancelled: Callable[[], bool],
    ) -> bytes:
        """Run a pickled `(function, arguments)` within `limits`, and return the pickled result.

        `get_local_path` looks paths up in `local_paths`. The worker is killed as soon as
        `is_cancelled()` is true. Raises TaskError or IncompatibleWorkerError.
        """
        if (child := self._child) is None or child.popen.poll() is not None:
            self.kill_worker()
            child = self._child = PythonChild(__name__, _build_worker_environment())
        child.send_message((pickled_call, local_paths))
        phase, start_time = _Phase(limits.timeout, {}), time.monotonic()

        def abort_task(abort_reason: AbortReason, error_message: str) -> TaskAbortedError:
            seconds = time.monotonic() - start_time
            child.kill()
            return TaskAbortedError(error_message, abort_reason, phase.context, seconds)

        while True:
            try:
                message = child.receive_message(_POLL_SECONDS)
            except EOFError:
                error_message = f"the worker {describe_exit_status(child.popen.returncode)}"
                raise abort_task(AbortReason.WORKER_DIED, error_message) from None
            match message:
                case bytes():
                    return message
                case Exception():
                    raise message
                case _Phase():
                    phase, start_time = message, time.monotonic()
                case str(build) if build != version.BUILD:
                    child.kill()
                    raise IncompatibleWorkerError(
                        f"relaxbench changed on disk from build {version.BUILD} to {build} "
                        "before a worker started; restart the program"
                    )
            if is_cancelled():
                raise abort_task(AbortReason.CANCELLED, "the task was cancelled")
            if time.monotonic() - start_time > phase.timeout:
                raise abort_task(AbortReason.TIME_LIMIT, f"killed after {phase.timeout:g} s")
            if (memory_mb := limits.memory_mb) and (
                max(child.get_resident_bytes(), phase.peak_bytes) > memory_mb * 2**20
            ):
                raise abort_task(AbortReason.MEMORY_LIMIT, f"killed above {memory_mb:g} MB")

    def kill_worker(self) -> None:
        """Kill the worker and its descendants. Thread-safe."""
        if child := self._child:
            child.kill()


def _build_worker_environment() -> dict[str, str]:
    """Return this process's environment, without variables that differ under Dask.

    Dask's nanny sets the hash seed and MALLOC_TRIM_THRESHOLD_. That threshold makes glibc release
    freed memory immediately, which adds a solver-dependent overhead to the timings.
    """
    inherited_variables = {
        key: value for key, value in os.environ.items() if not key.startswith("MALLOC_")
    }
    return inherited_variables | SINGLE_THREAD_ENVIRONMENT | {"PYTHONHASHSEED": "0"}


# The rest of this module runs in the worker process.


class _WorkerState:
    send_message: Callable[[object], None]
    local_paths: Mapping[str, str] = MappingProxyType({})


def begin_phase(timeout: float, context: Mapping[str, Any], peak_bytes: int = 0) -> None:
    """In a task, restart the supervisor's timer with a new `timeout` in seconds.

    `context` contains built-in values, and is attached to any TaskAbortedError in this phase.
    `peak_bytes` is a peak that the task has measured, and that polling may have missed.
    """
    _WorkerState.send_message(_Phase(timeout, context, peak_bytes))


def get_local_path(path: str) -> str:
    """In a task, return the local path of the file that the caller passed as `path`."""
    return _WorkerState.local_paths.get(path, path)


def main() -> None:
    """Send `version.BUILD`, then reply to each task with a pickled result or an error."""
    with connect_to_parent() as (requests, send_message):
        _WorkerState.send_message = send_message
        send_message(version.BUILD)
        for pickled_call, _WorkerState.local_paths in requests:
            send_message(_evaluate_call(pickled_call))


def _evaluate_call(pickled_call: bytes) -> bytes | Exception:
    try:
        try:
            function, arguments = pickle.loads(pickled_call)
        except ImportError as error:
            return IncompatibleWorkerError(
                f"a worker cannot import relaxbench ({format_error(error)}); "
                "install relaxbench and its dependencies on that machine"
            )
        return pickle.dumps(function(*arguments))
    except Exception as error:
        return TaskError(format_error(error))
