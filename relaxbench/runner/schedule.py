"""Run the cells of a suite that are missing from a store, and save the files that they produce."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from relaxbench.execution.pool import open_pool
from relaxbench.io.certificates.reading import load_certificate
from relaxbench.io.writing import open_atomic, write_labels
from relaxbench.model.result import Status
from relaxbench.runner.cell import Cell, CellResult, Row
from relaxbench.runner.job import Job, load_source, read_cell_result
from relaxbench.runner.known_values import is_better_than_known
from relaxbench.runner.reference import ReferenceTracker
from relaxbench.runner.store import EXAMPLE_FILE, Store
from relaxbench.runner.suite import Suite

RECORDS_DIRECTORY = "records"


@dataclass(frozen=True)
class RunOptions:
    """The options of `run` that do not affect a row."""

    jobs: int = 1
    scheduler: str | None = None
    plugins: tuple[str, ...] = ()
    retry_failed: bool = False
    progress: bool = False


def find_missing_cells(suite: Suite, rows: Mapping[str, Row], retry_failed: bool) -> list[Cell]:
    """Return the cells of `suite` that have no row in `rows`.

    If `retry_failed`, the cells whose row has no solution are included.
    """
    return [
        cell
        for cell in suite.cells
        if cell.key not in rows or (retry_failed and not rows[cell.key].has_solution)
    ]


def find_skipped_cells(suite: Suite, rows: Mapping[str, Row], retry_failed: bool) -> list[Cell]:
    """Return the cells of `suite` that have the status skipped in `rows` and are retried.

    A licence or a package may have been installed, which only the worker can detect. Cells whose
    solver does not support the program are excluded, since the key includes the solver's code. If
    `retry_failed`, the list is empty, because `find_missing_cells` returns all skipped cells.
    """
    if retry_failed:
        return []
    skipped_keys = {key for key, row in rows.items() if row.columns["status"] == Status.SKIPPED}
    return [
        cell
        for cell in suite.cells
        if cell.key in skipped_keys and not cell.method.get_mismatch_reason()
    ]


def run_missing_cells(suite: Suite, store: Store, directory: Path, options: RunOptions) -> None:
    """Run the missing and skipped cells of `suite` under `options`.

    Rows are appended to `store`, and files are written to `directory`.
    """
    missing_cells = find_missing_cells(suite, store.rows, options.retry_failed)
    skipped_cells = find_skipped_cells(suite, store.rows, options.retry_failed)
    skipped_keys = {cell.key for cell in skipped_cells}
    pending_keys = skipped_keys | {cell.key for cell in missing_cells}
    # In the suite's order, the cells of an instance are contiguous.
    pending_cells = [cell for cell in suite.cells if cell.key in pending_keys]
    if not pending_cells:
        return
    tracker = ReferenceTracker(suite.cells, store.rows, pending_cells)
    example_cell = _select_example_cell(suite)
    tasks = (
        Job(cell, options.plugins, cell is example_cell).build_task() for cell in tracker.schedule
    )
    # The pool opens first, so that no progress bar precedes an error from a Dask cluster.
    with (
        open_pool(options.jobs, options.scheduler) as pool,
        _open_progress_bar(suite, len(pending_cells), options.progress) as progress_bar,
    ):
        for index, future in pool.map_unordered(tasks):
            finished_cell = tracker.schedule[index]
            completed_cells = tracker.add_result(
                finished_cell, read_cell_result(finished_cell, future)
            )
            for cell, cell_result, reference in completed_cells:
                if cell.key not in skipped_keys or cell_result.result.status is not Status.SKIPPED:
                    _save_cell_files(cell, cell_result, directory)
                    store.append_row(cell.build_row(cell_result, reference))
                progress_bar.update()


def save_records(suite: Suite, rows: Mapping[str, Row], directory: Path) -> None:
    """Save the labels of each cell of `suite` whose score in `rows` improves on a known value.

    The labels are read from the certificates in `directory`, and written to its
    `RECORDS_DIRECTORY`.
    """
    for cell in suite.cells:
        row, certificate_path = rows[cell.key], directory / cell.certificate_path
        known_value = suite.known_values.get(cell.source.name)
        if known_value and is_better_than_known(row, known_value) and certificate_path.is_file():
            instance = load_source(cell.source, cell.limits.max_nodes)
            labels = load_certificate(certificate_path, instance.n).labels
            name = f"{Path(cell.source.name).name}-{row.columns['score']:.12g}.csv"
            write_labels(directory / RECORDS_DIRECTORY / name, instance.nodes, labels)


def _open_progress_bar(suite: Suite, pending_count: int, is_visible: bool) -> tqdm:
    return tqdm(
        desc=suite.name,
        total=len(suite.cells),
        initial=len(suite.cells) - pending_count,
        unit="cell",
        smoothing=0,
        disable=not is_visible,
        mininterval=0.5,
    )


def _save_cell_files(cell: Cell, cell_result: CellResult, directory: Path) -> None:
    """Write the example matrices and certificate in `cell_result` of `cell` to `directory`."""
    if cell_result.example is not None:
        with open_atomic(directory / EXAMPLE_FILE) as file:
            np.savez_compressed(file, matrices=cell_result.example, key=cell.key)
    if cell_result.certificate:
        with open_atomic(directory / cell.certificate_path) as file:
            file.write(cell_result.certificate)


def _select_example_cell(suite: Suite) -> Cell | None:
    """Return the cell of `suite` for the example plot, or None if no cell has a solver.

    Among the m cells of the first method that has a solver, this is the cell at index m // 3.
    """
    solver_cells = [cell for cell in suite.cells if "solver" in cell.method.choices]
    candidates = [cell for cell in solver_cells if cell.method == solver_cells[0].method]
    return candidates[len(candidates) // 3] if candidates else None
