"""The data types that the readers return, before `conversion` interprets their values."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from relaxbench.io.options import Kind, Repeats
from relaxbench.model.arrays import Integers, Matrix, Vector
from relaxbench.model.instance import Measure


class CooIndices(NamedTuple):
    """The distinct stored entries of a sparse n x n matrix, in row-major order."""

    n: int
    rows: Integers
    columns: Integers


@dataclass(eq=False)
class RawMatrix:
    """A matrix or an array of points, which `conversion` may overwrite. NaN marks an empty cell.

    A sparse matrix has `indices`. Its `values` have one more item, for all unstored entries.
    """

    values: Matrix
    description: str
    nodes: Sequence[Hashable] | None = None
    notes: list[str] = field(default_factory=list)
    is_graph: bool = False  # zeros denote absent edges
    measure: Measure | None = None  # set where the format implies signed weights
    kind: Kind | None = None  # the kind that the format implies
    indices: CooIndices | None = None
    degree_surplus: Vector | None = None  # of a directed graph: out-degree minus in-degree
    sample_weights: Vector | None = None
    used_columns: str = ""  # for the reading line; a point reader always sets it

    @property
    def n(self) -> int:
        return self.indices.n if self.indices else len(self.values)

    def find_entry(self, mask: Matrix) -> tuple[str, float]:
        """Return the location and the value of the first entry where `mask` is true."""
        index = int(mask.argmax())
        if self.indices:
            row, column = int(self.indices.rows[index]), int(self.indices.columns[index])
        else:
            row, column = divmod(index, self.values.shape[1])
        return format_entry(row, column, self.nodes), self.values.flat[index]

    def pop_diagonal(self) -> Vector:
        """Return the diagonal, and set it to zero or remove its stored entries."""
        if self.indices is None:
            diagonal = np.nan_to_num(self.values.diagonal())
            np.fill_diagonal(self.values, 0)
            return diagonal
        n, rows, columns = self.indices
        is_loop = rows == columns
        diagonal = np.bincount(rows[is_loop], np.nan_to_num(self.values[:-1][is_loop]), n)
        self.values = self.values[np.append(~is_loop, True)]
        self.indices = CooIndices(n, rows[~is_loop], columns[~is_loop])
        return diagonal

    def make_dense(self) -> None:
        """Expand a sparse matrix that stores one triangle."""
        if self.indices:
            n, rows, columns = self.indices
            dense = np.full((n, n), self.values[-1])
            dense[rows, columns] = dense[columns, rows] = self.values[:-1]
            self.values, self.indices = dense, None


@dataclass(eq=False)
class RawEdges:
    """Edges between indices into `nodes`, including any repeats, loops and reversed edges."""

    nodes: Sequence[Hashable]
    sources: Integers
    targets: Integers
    weights: Vector | None
    description: str
    notes: list[str] = field(default_factory=list)
    kind: Kind | None = None  # the kind that the format implies
    distance_evidence: str | None = None  # the evidence that `weights` are distances
    is_multigraph: bool = False  # the format sums repeated rows of one direction
    repeats: Repeats | None = None  # how the format combines all rows of a pair
    directed: bool | None = None  # None where the format does not specify it
    prefixes: tuple[str, ...] | None = None  # of the node names, under `bipartite`
    used_columns: str = ""  # for the reading line
    column_names: list[str] | None = None  # the value of `columns` that selects these edges


type RawInput = RawMatrix | RawEdges


def format_entry(row: int, column: int, nodes: Sequence[Hashable] | None = None) -> str:
    """Return the location of the entry (`row`, `column`), by `nodes` or by 1-based indices."""
    if nodes is None:
        return f"row {row + 1}, column {column + 1}"
    return f"row {quote_text(nodes[row])}, column {quote_text(nodes[column])}"


def format_edge(nodes: Sequence[Hashable], source: int, target: int) -> str:
    """Return a description of the edge between the indices `source` and `target` into `nodes`."""
    return f"the edge between {quote_text(nodes[source])} and {quote_text(nodes[target])}"


def format_count(count: int, noun: str) -> str:
    """Return `count` followed by `noun` in the singular or the plural."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quote_text(value: object) -> str:
    """Return `value` in quotes, truncated to fit a one-line message."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def format_list(items: Sequence[object], max_count: int = 8) -> str:
    """Join the first `max_count` of `items` with commas, and append the remaining count."""
    suffix = f" and {len(items) - max_count:,} more" if len(items) > max_count else ""
    return ", ".join(map(str, items[:max_count])) + suffix


def quote_list(values: Iterable[object]) -> str:
    """Return `values` as `format_list` does, each in quotes."""
    return format_list(list(map(quote_text, values)))
