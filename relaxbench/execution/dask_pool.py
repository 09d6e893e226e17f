"""The back end of `WorkerPool` for a dask.distributed cluster.

Each Dask task supervises the same kind of worker process as a local pool does. So the limits are
the same, and a crashing solver does not end the Dask worker. A task's files go to the scheduler
once, and each Dask worker fetches them once from there.

Two properties of Dask determine the design:

- Any call can block on a frozen Dask worker. So threads make the calls that involve workers, and
  the caller sees only standard futures.
- A Dask worker that cannot unpickle a task exits, and the task never finishes. So nothing that Dask
  unpickles needs relaxbench.
"""

import hashlib
import logging
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple
from uuid import uuid4

from relaxbench import version
from relaxbench.errors import InputError, RelaxbenchError, format_error, format_missing_extra
from relaxbench.execution.pool import MEMBERSHIP_POLL_SECONDS, Task, WorkerPool
from relaxbench.execution.worker import IncompatibleWorkerError, Supervisor, TaskError, TaskLimits

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_TIMEOUT_SECONDS = 10
_QUERY_TIMEOUT_SECONDS = 3
# A cancelled task may continue for this interval, which is often cheaper than a new process.
_CANCEL_GRACE_SECONDS = 3
# An idle worker process is killed after this timeout, even if the client was killed.
_IDLE_TIMEOUT_SECONDS = 10
_BUILD_ATTRIBUTE = "relaxbench.version:BUILD"
_ENCRYPTED_SCHEMES = ("tls://", "wss://")

_log = logging.getLogger("relaxbench")


def connect_client(address: str) -> Client:
    """Return a client of the scheduler at `address`, or raise InputError."""
    if find_spec("distributed") is None:
        raise InputError(format_missing_extra("dask", "distributed"))
    from distributed import Client

    # Call `__new__` and `__init__` separately, so that `client` can be closed if `__init__` raises.
    # An unclosed client delays interpreter shutdown and prints a traceback.
    client = Client.__new__(Client)
    try:
        Client.__init__(client, address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except Exception as error:
        with suppress(Exception):
            client.close()
        # Dask raises TypeError if it has no SSL context.
        if isinstance(error, TypeError) and address.startswith(_ENCRYPTED_SCHEMES):
            raise InputError(
                f"{address} requires TLS certificates; set ca-file, client.cert and client.key "
                "under distributed.comm.tls in Dask's configuration"
            ) from None
        raise InputError(
            f"no Dask scheduler is reachable at {address}: {format_error(error)}"
        ) from None
    return client


class _PublishedFile(NamedTuple):
    """A file that the scheduler stores as a dataset.

    Unlike a future, a dataset outlives any Dask worker and does not affect where tasks run.
    """

    dataset: str
    digest: str


class DaskPool(WorkerPool):
    """Runs tasks on the Dask workers that have this build, including those that join later.

    The constructor raises InputError if the scheduler or a present Dask worker has another build.
    """

    # One task runs and one is queued, so that no thread idles while a result is in transit.
    _map_tasks_per_worker = 2

    def __init__(self, client: Client, address: str) -> None:
        super().__init__()
        self._client, self._address, self._id = client, address, uuid4().hex
        self._is_compatible_by_address: dict[str, bool] = {}
        self._thread_counts: dict[str, int] = {}
        self._fatal_error: InputError | None = None
        self._has_logged_no_workers = False
        self._files_in_use: dict[Future[Any], tuple[str, ...]] = {}
        self._published_files: dict[str, _PublishedFile] = {}
        self._close_event = threading.Event()
        try:
            build = client.run_on_scheduler(resolve_name, _BUILD_ATTRIBUTE)
        except Exception as error:
            build = error
        if mismatch := _describe_mismatch(f"the Dask scheduler at {address}", build):
            raise InputError(mismatch)
        self._refresh_workers()
        if self._fatal_error:
            raise self._fatal_error
        threading.Thread(target=self._watch_workers, daemon=True).start()

    @property
    def worker_count(self) -> int:
        return sum(self._thread_counts.values())

    def check_health(self) -> None:
        if self._fatal_error:
            raise self._fatal_error
        has_no_workers = not self.worker_count
        if has_no_workers and not self._has_logged_no_workers:
            _log.warning(f"waiting for a worker to join {self._address}")
        self._has_logged_no_workers = has_no_workers

    def start_task(self, task: Task) -> Future[Any]:
        future: Future[Any] = Future()
        self._files_in_use[future] = task.files
        try:
            files = {path: self._publish_file(path) for path in task.files}
            self._unpublish_unused_files()
        except Exception as error:
            raise self._translate_error(error) from None
        threading.Thread(target=self._await_task, args=(task, files, future), daemon=True).start()
        return future

    def close(self) -> None:
        self._close_event.set()
        for future in self._files_in_use:
            future.cancel()
        with suppress(Exception):  # the scheduler may be unreachable
            self._unpublish_unused_files()
            self._query_workers(self._thread_counts, _kill_pool_workers, self._id)

    def _await_task(
        self, task: Task, files: Mapping[str, _PublishedFile], future: Future[Any]
    ) -> None:
        """Run `task` with its published `files` on Dask, and set the result on `future`.

        `future` remains pending until the result arrives, so that the caller can cancel it.
        """
        build = version.BUILD

        # Dask pickles a nested function by value, so unpickling does not import relaxbench.
        def check_build_and_call(payload: bytes) -> Any:
            if (worker_build := resolve_name(_BUILD_ATTRIBUTE)) != build:
                raise ImportError(f"expected relaxbench {build}, got {worker_build}")
            function, arguments = pickle.loads(payload)
            return function(*arguments)

        addresses = list(self._thread_counts)
        with suppress(InvalidStateError):
            try:
                arguments = (self._id, task.pickle_call(), task.limits, files)
                dask_future = self._client.submit(
                    check_build_and_call,
                    pickle.dumps((_supervise_task, arguments)),
                    key=f"{task.function.__name__}-{uuid4().hex}",
                    workers=addresses or None,
                    allow_other_workers=bool(addresses),  # if all of `addresses` disconnect
                )
                future.add_done_callback(lambda _: dask_future.release())
                result = dask_future.result()
                if isinstance(result, RelaxbenchError):
                    raise result
                future.set_result(pickle.loads(result))
            except Exception as error:
                if not future.cancelled():
                    future.set_exception(self._translate_error(error))

    def _translate_error(self, error: Exception) -> Exception:
        """Return the TaskError or InputError that corresponds to an `error` from Dask."""
        from distributed import KilledWorker

        if isinstance(error, RelaxbenchError):
            return error
        if isinstance(error, KilledWorker):
            return TaskError(f"every Dask worker that ran the task died: {format_error(error)}")
        if isinstance(error, ImportError):  # a Dask worker started the task before its build check
            return IncompatibleWorkerError(_describe_mismatch("a Dask worker", error))
        with suppress(Exception):  # the exception type of a closed client varies by Dask release
            self._client.nthreads()
            return TaskError(f"the task failed on the Dask cluster: {format_error(error)}")
        return self._build_disconnect_error()

    def _build_disconnect_error(self) -> InputError:
        return InputError(
            f"lost the connection to the Dask scheduler at {self._address}; run again to resume"
        )

    def _publish_file(self, path: str) -> _PublishedFile:
        if path not in self._published_files:
            try:
                content = Path(path).read_bytes()
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}") from None
            file = _PublishedFile(f"relaxbench-{uuid4().hex}", hashlib.sha256(content).hexdigest())
            self._client.publish_dataset(content, name=file.dataset)
            self._published_files[path] = file
        return self._published_files[path]

    def _unpublish_unused_files(self) -> None:
        """Unpublish the datasets that no pending task uses. Sweep tasks are grouped by file."""
        for future in [future for future in self._files_in_use if future.done()]:
            del self._files_in_use[future]
        for path in set(self._published_files).difference(*self._files_in_use.values()):
            self._client.unpublish_dataset(self._published_files.pop(path).dataset)

    def _watch_workers(self) -> None:
        try:
            while not self._close_event.wait(MEMBERSHIP_POLL_SECONDS):
                self._refresh_workers()
        except Exception:
            self._fatal_error = self._build_disconnect_error()

    def _refresh_workers(self) -> None:
        """Check the build of each new Dask worker, and update the usable thread counts.

        A worker whose query times out is queried again in the next call.
        """
        thread_counts = self._client.nthreads()
        unchecked_addresses = sorted(thread_counts.keys() - self._is_compatible_by_address)
        builds = self._query_workers(unchecked_addresses, resolve_name, _BUILD_ATTRIBUTE)
        for address, build in builds.items():
            if isinstance(build, OSError):
                continue
            mismatch_reason = _describe_mismatch(f"the Dask worker at {address}", build)
            self._is_compatible_by_address[address] = mismatch_reason is None
            if mismatch_reason:
                self._fatal_error = self._fatal_error or IncompatibleWorkerError(mismatch_reason)
                self.failures.append(mismatch_reason)
        self._thread_counts = {
            address: thread_count
            for address, thread_count in thread_counts.items()
            if self._is_compatible_by_address.get(address)
        }

    def _query_workers(
        self, addresses: Iterable[str], function: Callable[..., Any], *arguments: object
    ) -> dict[str, Any]:
        """Return the result or error of `function(*arguments)` on each worker in `addresses`.

        A Dask worker that is disconnected or unresponsive yields an OSError.
        """
        import asyncio

        async def query_worker(address: str) -> tuple[str, Any]:
            request = self._client.run(function, *arguments, workers=[address], on_error="return")
            try:
                return address, (await asyncio.wait_for(request, _QUERY_TIMEOUT_SECONDS))[address]
            except TimeoutError as error:
                return address, error

        async def query_all_workers() -> dict[str, Any]:
            return dict(await asyncio.gather(*map(query_worker, addresses)))

        return self._client.sync(query_all_workers)


def _describe_mismatch(node: str, build: object) -> str | None:
    """Return an error message for `node`, or None if `build` equals `version.BUILD`.

    `build` is the build identifier of `node`, or the exception that the query raised.
    """
    if build == version.BUILD:
        return None
    if isinstance(build, Exception):
        reason = f"cannot import relaxbench ({format_error(build)})"
    else:
        reason = f"has relaxbench {build}"
    return f"{node} {reason}; install relaxbench {version.BUILD} and restart the process"


# The rest of this module runs on the Dask workers.

_supervisors_lock = threading.Lock()
_files_lock = threading.Lock()
# A process serves one pool only, because it caches the plug-ins that it has loaded.
_pool_ids: dict[Supervisor, str] = {}
_idle_timers: dict[Supervisor, threading.Timer] = {}


def _supervise_task(
    pool_id: str, pickled_call: bytes, limits: TaskLimits, files: Mapping[str, _PublishedFile]
) -> bytes | RelaxbenchError:
    """Run `pickled_call` within `limits` in a worker process of the pool `pool_id`.

    `files` are downloaded first. Returns the pickled result or the exception. The exception is
    not raised, because Dask would log it.
    """
    from distributed import get_worker

    dask_worker = get_worker()
    dask_task, kill_time = dask_worker.state.tasks[dask_worker.get_current_task()], math.inf

    def is_cancelled() -> bool:
        nonlocal kill_time
        if dask_task.state == "cancelled":
            kill_time = min(kill_time, time.monotonic() + _CANCEL_GRACE_SECONDS)
        return time.monotonic() > kill_time

    local_paths = {path: _fetch_file(path, file) for path, file in files.items()}
    supervisor = _acquire_supervisor(pool_id)
    try:
        return supervisor.run_task(pickled_call, limits, local_paths, is_cancelled)
    except RelaxbenchError as error:
        return error
    finally:
        _release_supervisor(supervisor)


def _acquire_supervisor(pool_id: str) -> Supervisor:
    with _supervisors_lock:
        for supervisor in _idle_timers:
            if _pool_ids[supervisor] == pool_id:
                _idle_timers.pop(supervisor).cancel()
                return supervisor
        _pool_ids[supervisor := Supervisor()] = pool_id
        return supervisor


def _release_supervisor(supervisor: Supervisor) -> None:
    def kill_worker_if_idle() -> None:
        with _supervisors_lock:
            if _idle_timers.get(supervisor) is timer:
                del _idle_timers[supervisor], _pool_ids[supervisor]
                supervisor.kill_worker()

    timer = threading.Timer(_IDLE_TIMEOUT_SECONDS, kill_worker_if_idle)
    timer.daemon = True
    with _supervisors_lock:
        _idle_timers[supervisor] = timer
    timer.start()


def _kill_pool_workers(pool_id: str) -> None:
    with _supervisors_lock:
        for supervisor, owner_id in _pool_ids.items():
            if owner_id == pool_id:
                supervisor.kill_worker()


def _fetch_file(path: str, file: _PublishedFile) -> str:
    """Return the path of this Dask worker's copy of `path`, and download `file` if needed."""
    from distributed import get_client, get_worker

    local_path = Path(get_worker().local_directory, "relaxbench", file.digest, Path(path).name)
    with _files_lock:
        if not local_path.exists():
            local_path.parent.mkdir(parents=True, exist_ok=True)
            temporary_path = local_path.parent.with_suffix(".partial")
            temporary_path.write_bytes(get_client().get_dataset(file.dataset))
            temporary_path.replace(local_path)
    return str(local_path)
