"""Each distributed task gives exactly one result, whatever the pool does."""

import os
from concurrent.futures import Future

import pytest

from relaxbench.execution.pool import LocalPool
from relaxbench.execution.sharing import distribute_tasks


def compute_square(value):
    yield
    yield
    return value**2


class FakePool(LocalPool):
    """A pool whose futures succeed immediately, fail immediately or stay pending, by `mode`."""

    def __init__(self, mode):
        super().__init__(1)
        self.mode, self.futures = mode, []

    def start_task(self, task):
        self.futures.append(future := Future())
        if self.mode == "works":
            future.set_result(task.function(*task.arguments))
        elif self.mode == "fails":
            future.set_exception(OSError(os.strerror(5)))
        return future


@pytest.mark.parametrize("mode", ["works", "fails", "hangs"])
def test_distribute_tasks_yields_one_result_per_task(mode):
    pool = FakePool(mode)
    results = filter(
        None,
        distribute_tasks(pool, compute_square, range(30), lambda task, unfinished_count: (task,)),
    )
    assert sorted(results) == [(value, value**2) for value in range(30)]
    assert pool.futures
    assert all(future.done() for future in pool.futures)


def test_tasks_run_in_order_without_workers():
    results = distribute_tasks(
        LocalPool(0), compute_square, "abc", lambda task, unfinished_count: (unfinished_count,)
    )
    assert list(filter(None, results)) == [("a", 9), ("b", 4), ("c", 1)]


def test_closing_generator_cancels_pending_tasks():
    pool = FakePool("hangs")
    results = distribute_tasks(
        pool, compute_square, range(30), lambda task, unfinished_count: (task,)
    )
    next(results)
    results.close()
    assert [future.cancelled() for future in pool.futures] == [True] * pool.capacity
