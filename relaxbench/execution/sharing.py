"""Distribute independent tasks between this process and a pool, without waiting for the pool."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

from relaxbench.execution.pool import WorkerPool

type Resumable[Result] = Generator[None, None, Result]
"""A computation that yields after each time slice, and returns a result."""


def distribute_tasks[Result, Task](
    pool: WorkerPool,
    function: Callable[..., Resumable[Result]],
    tasks: Iterable[Task],
    build_arguments: Callable[[Task, int], tuple[Any, ...]],
) -> Generator[tuple[Task, Result] | None]:
    """Run `function` for each of `tasks`, roughly in order, in this process and on `pool`.

    Yields each task with its result, and None between time slices. When a task starts,
    `build_arguments(task, unfinished_count)` returns `function`'s arguments. Instead of waiting
    for a worker, this process cancels that worker's task and runs it itself.
    """
    queue: deque[Task] = deque(tasks)
    in_flight: dict[Future[Result], Task] = {}

    def poll_pool(unfinished_count: int) -> Iterator[tuple[Task, Result]]:
        for future in [future for future in in_flight if future.done()]:
            task = in_flight.pop(future)
            if (result := pool.get_result(future)) is None:
                queue.appendleft(task)
            else:
                yield task, result
        while queue and len(in_flight) < pool.capacity:
            arguments = build_arguments(queue[0], unfinished_count)
            if (submitted := pool.submit(run_to_completion, function, *arguments)) is None:
                break
            in_flight[submitted] = queue.popleft()

    try:
        while unfinished_count := len(queue) + len(in_flight):
            if not queue:
                last_future, task = in_flight.popitem()
                last_future.cancel()
                queue.append(task)
            task = queue.popleft()
            computation = function(*build_arguments(task, unfinished_count))
            while True:
                yield from poll_pool(1 + len(queue) + len(in_flight))
                yield None
                try:
                    next(computation)
                except StopIteration as stop:
                    yield task, stop.value
                    break
            yield from poll_pool(len(queue) + len(in_flight))
    finally:
        for future in in_flight:
            future.cancel()


def run_to_completion[Result](
    function: Callable[..., Resumable[Result]], *arguments: object
) -> Any:
    """Run every time slice of `function(*arguments)`, and return its result."""
    computation = function(*arguments)
    while True:
        try:
            next(computation)
        except StopIteration as stop:
            return stop.value
