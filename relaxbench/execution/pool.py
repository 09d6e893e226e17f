"""The executor of sweeps and searches: its interface, and its back end for this machine.

A sweep calls `map_unordered`, and waits for every task. A search calls `submit`, and never waits:
if a task fails or is slow, the search does that work itself.
"""

import pickle
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from relaxbench.errors import format_error
from relaxbench.execution.worker import Supervisor, TaskLimits

# With queued tasks, a worker does not idle while the search is busy with a node.
_SEARCH_TASKS_PER_WORKER = 3
_MAX_FAILURES = 20
# The polling interval for workers that have connected or disconnected.
MEMBERSHIP_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class Task:
    """A picklable call, its limits, and the `files` that it opens through `get_local_path`."""

    function: Callable[..., Any]
    arguments: tuple[object, ...] = ()
    limits: TaskLimits = field(default_factory=TaskLimits)
    files: tuple[str, ...] = ()

    def pickle_call(self) -> bytes:
        """Return the pickled `(function, arguments)` for `Supervisor.run_task`."""
        return pickle.dumps((self.function, self.arguments))


class WorkerPool(ABC):
    """Runs tasks in worker processes. `failures` lists the error messages of search tasks."""

    # The maximum number of pending tasks per worker in `map_unordered`.
    _map_tasks_per_worker = 1

    def __init__(self) -> None:
        self.failures: list[str] = []

    @property
    @abstractmethod
    def worker_count(self) -> int:
        """The maximum number of concurrent tasks."""

    @abstractmethod
    def start_task(self, task: Task) -> Future[Any]:
        """Queue `task`, and return its future.

        The future raises TaskError if the task fails, and InputError if the pool is unusable.
        """

    @abstractmethod
    def close(self) -> None:
        """Cancel the unfinished tasks, and kill the pool's worker processes."""

    def check_health(self) -> None:  # noqa: B027 (overriding is optional)
        """Raise InputError if the pool has a fatal error, such as a lost scheduler."""

    def map_unordered(self, tasks: Iterable[Task]) -> Iterator[tuple[int, Future[Any]]]:
        """Start `tasks` in order, and yield the index and the future of each as it finishes."""
        unstarted_tasks, is_task_iterator_exhausted = enumerate(tasks), False
        index_by_future: dict[Future[Any], int] = {}
        finished_futures: SimpleQueue[Future[Any]] = SimpleQueue()
        while True:
            self.check_health()
            free_slots = max(
                self._map_tasks_per_worker * self.worker_count - len(index_by_future), 0
            )
            batch = list(islice(unstarted_tasks, free_slots))
            is_task_iterator_exhausted |= len(batch) < free_slots
            for index, task in batch:
                index_by_future[future := self.start_task(task)] = index
                future.add_done_callback(finished_futures.put)
            if is_task_iterator_exhausted and not index_by_future:
                return
            with suppress(Empty):
                future = finished_futures.get(timeout=MEMBERSHIP_POLL_SECONDS)
                yield index_by_future.pop(future), future

    @property
    def capacity(self) -> int:
        """The maximum number of pending search tasks: 0 after `_MAX_FAILURES` failures."""
        return (
            _SEARCH_TASKS_PER_WORKER * self.worker_count
            if len(self.failures) < _MAX_FAILURES
            else 0
        )

    def submit(self, function: Callable[..., Any], *arguments: object) -> Future[Any] | None:
        """Start `function(*arguments)` without limits, and return its future.

        On an exception, append its message to `failures` and return None.
        """
        try:
            return self.start_task(Task(function, arguments))
        except Exception as error:
            self.failures.append(format_error(error))
            return None

    def get_result(self, future: Future[Any]) -> Any:
        """Return the result of the finished `future`, or append to `failures` and return None."""
        try:
            return future.result()
        except Exception as error:
            self.failures.append(format_error(error))
            return None


class LocalPool(WorkerPool):
    """Worker processes on this machine, each supervised by a thread. They start on demand."""

    def __init__(self, worker_count: int) -> None:
        super().__init__()
        self._supervisors = [Supervisor() for _ in range(worker_count)]
        self._queue: SimpleQueue[tuple[Task, Future[Any]] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._close_event = threading.Event()

    def __reduce__(self) -> Any:
        """Pickle only `worker_count`, since a sweep sends `SearchSettings.pool` to its workers."""
        return LocalPool, (self.worker_count,)

    @property
    def worker_count(self) -> int:
        return len(self._supervisors)

    def start_task(self, task: Task) -> Future[Any]:
        for supervisor in self._supervisors[len(self._threads) :]:
            thread = threading.Thread(target=self._consume_queue, args=[supervisor], daemon=True)
            thread.start()
            self._threads.append(thread)
        future: Future[Any] = Future()
        self._queue.put((task, future))
        return future

    def close(self) -> None:
        self._close_event.set()
        for supervisor in self._supervisors:
            supervisor.kill_worker()  # unblocks a thread that writes to an unresponsive worker
            self._queue.put(None)
        for thread in self._threads:
            thread.join()

    def _consume_queue(self, supervisor: Supervisor) -> None:
        while (item := self._queue.get()) and not self._close_event.is_set():
            task, future = item
            if not future.set_running_or_notify_cancel():
                continue
            try:
                pickled_call = task.pickle_call()
                pickled_result = supervisor.run_task(
                    pickled_call, task.limits, {}, self._close_event.is_set
                )
                future.set_result(pickle.loads(pickled_result))
            except Exception as error:
                future.set_exception(error)
        supervisor.kill_worker()


@contextmanager
def open_pool(worker_count: int, scheduler: str | None) -> Iterator[WorkerPool]:
    """Open a pool on the Dask cluster at `scheduler`, or else of `worker_count` local processes."""
    if scheduler is None:
        with closing(LocalPool(worker_count)) as local_pool:
            yield local_pool
        return
    from relaxbench.execution.dask_pool import DaskPool, connect_client

    with connect_client(scheduler) as client, closing(DaskPool(client, scheduler)) as dask_pool:
        yield dask_pool


def open_search_pool(jobs: int, scheduler: str | None) -> AbstractContextManager[WorkerPool]:
    """Return `open_pool(jobs - 1, scheduler)`, because the calling process also runs tasks."""
    return open_pool(jobs - 1, scheduler)
