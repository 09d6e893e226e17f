"""Names and tables that refer to known nodes: the list of all nodes, and constraint pairs.

The known nodes resolve ambiguous tables: a row that names nodes is data, and the node column is
the column that contains them.
"""

import io
import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NoReturn
from unicodedata import normalize

import numpy as np

from relaxbench.errors import InputError, convert_read_errors, prefix_errors
from relaxbench.io import binary_formats
from relaxbench.io.content import Text, decode_text, read_bytes
from relaxbench.io.delimited import split_table
from relaxbench.io.edge_columns import is_index, is_metadata
from relaxbench.io.headings import (
    NODE_HEADING,
    Role,
    get_role,
    has_endpoint_headings,
    is_heading_match,
    is_heading_pair,
)
from relaxbench.io.raw import RawEdges, format_count, quote_text
from relaxbench.io.table import (
    MAX_EXACT_INTEGER,
    Column,
    Table,
    describe_columns,
    format_cell,
    get_cell,
    is_counter,
    is_plain_number,
    is_text,
)
from relaxbench.io.writing import escape_formula
from relaxbench.model.arrays import Integers
from relaxbench.model.constraints import Constraints
from relaxbench.model.instance import Instance
from relaxbench.option_syntax import format_option

UNKNOWN, _AMBIGUOUS = -1, -2
_MAX_PREAMBLE_ROWS = 10


class NodeIndex:
    """Finds the index of one of `nodes`, by its value or by its text in a file."""

    def __init__(self, nodes: Sequence[Hashable]) -> None:
        self.nodes = nodes
        self._by_value = {node: index for index, node in enumerate(nodes)}
        self._by_text: dict[str, int] = {}
        for index, text in enumerate(map(str, nodes)):
            self._by_text[text] = _AMBIGUOUS if text in self._by_text else index

    def __len__(self) -> int:
        return len(self.nodes)

    def __contains__(self, name: object) -> bool:
        return self.find_node(name) != UNKNOWN

    def find_node(self, name: object) -> int:
        """Return the index of the node that the Python value `name` refers to, or UNKNOWN."""
        try:
            return self._by_value[name]
        except KeyError, TypeError:
            return self.find_cell(format_cell(name))

    def find_cell(self, cell: str) -> int:
        """Return the index of the node in `cell`, in either Unicode form, or UNKNOWN."""
        if (index := self._by_text.get(cell, UNKNOWN)) == UNKNOWN:
            spellings = (normalize(form, normalize_cell(cell)) for form in ("NFC", "NFD"))
            index = next(
                (self._by_text[spelling] for spelling in spellings if spelling in self._by_text),
                UNKNOWN,
            )
        if index == _AMBIGUOUS:
            raise InputError(f"{quote_text(cell)} matches two nodes whose names have the same text")
        return index

    def require_node(self, name: object, location: str) -> int:
        """Return the index of the node `name`, or raise an InputError that cites `location`."""
        if (index := self.find_node(name)) == UNKNOWN:
            raise InputError(f"{location} names {quote_text(name)}, which is not a node")
        return index

    def split_text(self, text: Text) -> Table:
        """Return the rows of `text`. A line that starts with a node name is never a comment."""
        return split_table(text, lambda cell: self.find_cell(cell) != UNKNOWN)


def normalize_cell(cell: str) -> str:
    """Return `cell` without its formula escape, or as an integer if it is an integral float.

    For example, 2.0 becomes 2, and 007 is unchanged.
    """
    if escape_formula(cell[1:]) == cell:
        return cell[1:]
    is_float = is_plain_number(cell) and not cell.lstrip("+-").isdigit()
    is_integer = is_float and float(cell).is_integer() and abs(float(cell)) < MAX_EXACT_INTEGER
    return str(int(float(cell))) if is_integer else cell


@contextmanager
def open_source(source: Any, name: str, encoding: str | None) -> Iterator[Any]:
    """Yield the content of `source` if it is a path, or else `source` itself.

    Files are decoded with `encoding`. Errors are prefixed with the path, or else with `name`.
    """
    is_path = isinstance(source, str | os.PathLike)
    with prefix_errors(source if is_path else name):
        yield _read_auxiliary_file(Path(source), encoding) if is_path else source


def _read_auxiliary_file(path: Path, encoding: str | None) -> Any:
    """Return the labels, pairs or nodes in `path` as Text, Table, DataFrame, array or JSON."""
    content = read_bytes(path)
    match binary_formats.detect_binary_format(content, path.suffix.lower()):
        case "xlsx":
            return binary_formats.read_sheet(content)
        case "parquet":
            return binary_formats.read_parquet(content)
        case "npy":
            with convert_read_errors(".npy file"):
                binary_formats.read_npy_shape(file := io.BytesIO(content), len(content))
                return np.load(file)
        case "npz" | "mat":
            raise InputError(
                ".npz and .mat archives are not supported for labels, pairs or nodes; save one "
                "array as .npy or as text"
            )
    if not content.removeprefix(b"\xef\xbb\xbf").strip():
        return []
    text = decode_text(content, encoding)
    return text if (parsed := text.parse_json()) is None else parsed


@dataclass(frozen=True)
class NodeTable:
    """The columns of a table's `body`, and for each the `node_indices` of its cells, or UNKNOWN."""

    preamble_count: int  # the rows of the header and of any titles
    body: Table
    columns: list[Column]
    node_indices: dict[Column, Integers]

    @classmethod
    def from_table(cls, table: Table, nodes: NodeIndex) -> NodeTable:
        """Build a NodeTable from the nonempty `table`, from the first row with one of `nodes`."""
        has_numeric_ids = len(table) > 1 and is_plain_number(table[-1][0])

        def is_data_row(row: list[str]) -> bool:
            is_heading = has_numeric_ids and (not row[0] or is_text(row[0])) and row[0] not in nodes
            return not is_heading and any(nodes.find_cell(cell) != UNKNOWN for cell in row)

        leading_rows = islice(table, _MAX_PREAMBLE_ROWS + 1)
        preamble_count = next(
            (index for index, row in enumerate(leading_rows) if is_data_row(row)), 0
        )
        body, header = (
            table.skip_rows(preamble_count),
            table[preamble_count - 1] if preamble_count else [],
        )
        if header and len(header) == len(body[0]) - 1 and body[0][0].isdigit():
            header = ["", *header]  # R omits the heading of the row-number column
        columns = body.build_columns(header, min_count=2)
        indices = {
            column: np.array(list(map(nodes.find_cell, column.values)))[column.codes]
            for column in columns
        }
        return cls(preamble_count, body, columns, indices)

    def count_nodes(self) -> dict[Column, int]:
        """Return the number of distinct nodes in each column."""
        return {
            column: len(set(indices.tolist()) - {UNKNOWN})
            for column, indices in self.node_indices.items()
        }


def convert_frame_to_rows(frame: Any) -> Table:
    """Return the rows of the DataFrame `frame`, including its index unless that is the default."""
    frame = frame if has_default_index(frame) else frame.reset_index(allow_duplicates=True)
    # The default integer column labels of pandas could be parsed as node names.
    header = [name if isinstance(name, str) else "" for name in frame.columns]
    rows = [header, *frame.astype(object).where(frame.notna(), None).itertuples(index=False)]
    return Table(rows, range(len(rows)), lambda row: list(map(format_cell, row)), row_noun="row")


def has_default_index(data: Any) -> bool:
    """Return whether the Series or DataFrame `data` has the unnamed index 0, 1, 2 and so on."""
    index = data.index
    return (getattr(index, "start", None), getattr(index, "step", None), index.name) == (0, 1, None)


def add_listed_nodes(edges: RawEdges, source: Any, encoding: str | None) -> RawEdges:
    """Return `edges` with the nodes in `source`, a list or a file in `encoding`, added.

    If `source` lists all nodes, it determines their order.
    """
    known_nodes, notes = NodeIndex(edges.nodes), list(edges.notes)
    with open_source(source, format_option("nodes"), encoding) as content:
        if hasattr(content, "itertuples"):
            if content is source:
                raise InputError("expected the DataFrame's column of nodes, got a DataFrame")
            content = convert_frame_to_rows(content)  # a Parquet file
        names = _read_node_list(content, known_nodes, notes)
        # New nodes are converted to the type of the existing nodes.
        types = set(map(type, edges.nodes))
        if types <= {str, int} and all(str(node).isdigit() for node in edges.nodes):
            names = [normalize_cell(str(name)) for name in names]
            names = [int(name) if types == {int} and name.isdecimal() else name for name in names]
        elif types == {str}:
            names = list(map(str, names))
        listed_nodes = [
            name if (i := known_nodes.find_node(name)) == UNKNOWN else edges.nodes[i]
            for name in names
        ]
        added_nodes = list(dict.fromkeys(name for name in names if name not in known_nodes))
        for name in added_nodes:
            if edges.prefixes and not str(name).startswith(edges.prefixes):
                example = quote_text(f"{edges.prefixes[0]}{name}")
                raise InputError(
                    f"{quote_text(name)} could be in either set of ids; write the name as {example}"
                )
    nodes = list(dict.fromkeys(listed_nodes))
    nodes = (
        nodes if len(nodes) == len(known_nodes) + len(added_nodes) else [*edges.nodes, *added_nodes]
    )
    if added_nodes:
        count_text = format_count(len(added_nodes), "node")
        notes.append(f"{count_text} without a pair added, such as {quote_text(added_nodes[0])}")
    new_indices = {node: index for index, node in enumerate(nodes)}
    mapping = np.array([new_indices[node] for node in edges.nodes], np.intp)
    sources, targets = mapping[edges.sources], mapping[edges.targets]
    return replace(edges, nodes=nodes, sources=sources, targets=targets, notes=notes)


def _read_node_list(source: Any, known_nodes: NodeIndex, notes: list[str]) -> list[Any]:
    if not isinstance(source, Text | Table):
        try:
            set(names := source.tolist() if hasattr(source, "tolist") else list(source))
        except TypeError:
            raise InputError(
                f"the value must be a list of the nodes' names or a path, "
                f"got {type(source).__name__}"
            ) from None
        for index, name in enumerate(names):
            if name is None or str(name) in ("nan", "<NA>"):
                raise InputError(
                    f"the name at index {index} is missing ({name}); remove that entry"
                )
        return names
    table = known_nodes.split_text(source) if isinstance(source, Text) else source
    if not len(table):
        raise InputError("the file contains no nodes, only comments or empty rows")
    names = [row[0] for row in table]
    if max(map(len, table)) > 1:
        names = [str(record).strip() for record in table.records]  # a name may contain a separator
        if not any(name in known_nodes for name in names):
            return _read_node_column(table, known_nodes)
    if _is_node_heading(names[0], names[1:], known_nodes):
        notes.append(f"{quote_text(names.pop(0))} taken as the heading of the list of nodes")
    return names


def _is_node_heading(first_cell: str, other_cells: list[str], known_nodes: NodeIndex) -> bool:
    if first_cell in known_nodes or not is_text(first_cell):  # pandas' heading of a Series
        return (
            first_cell == "0" and first_cell not in known_nodes and all(map(is_text, other_cells))
        )
    has_node_heading = is_heading_match(
        f"{NODE_HEADING}|(node|vertex|protein|gene|item|id)s?", first_cell
    )
    are_other_cells_numeric = bool(other_cells) and all(map(is_plain_number, other_cells))
    return has_node_heading or get_role(first_cell) is Role.ID or are_other_cells_numeric


def _read_node_column(rows: Table, known_nodes: NodeIndex) -> list[str]:
    """Return the cells, without a header, of the column of `rows` with the most `known_nodes`."""
    table = NodeTable.from_table(rows, known_nodes)
    node_counts = table.count_nodes()
    node_columns = [
        column for column, count in node_counts.items() if 0 < count == max(node_counts.values())
    ]
    node_columns = [column for column in node_columns if not is_index(column)] or node_columns
    node_columns = [column for column in node_columns if column.is_distinct] or node_columns
    if len({frozenset(column.values) for column in node_columns}) != 1:
        column_description = describe_columns(table.columns)
        raise InputError(
            f"cannot infer which column contains the nodes; {column_description}; write one node "
            "per line"
        )
    # The rows that precede the first known node are records, unless row 0 is a header.
    cells = [get_cell(row, node_columns[0].index) for row in rows]
    has_text_heading_for_numbers = any(
        is_text(first_cell) and is_plain_number(last_cell)
        for first_cell, last_cell in zip(rows[0], rows[-1], strict=False)
    )
    is_header = (
        not rows[0][0]
        or has_text_heading_for_numbers
        or _is_node_heading(cells[0], cells[1:], known_nodes)
    )
    if table.preamble_count and not is_header:
        raise InputError(
            f"{rows.format_row(0)} could be a header or a record; use 'id' as the heading of the "
            "node column"
        )
    return list(filter(None, cells[bool(table.preamble_count) :]))


def add_constraints(
    instance: Instance, must_link: Any, cannot_link: Any, names: Sequence[Hashable] | None = None
) -> Instance:
    """Return `instance` with the pairs of `must_link` and `cannot_link` added to its constraints.

    Each is a path, a collection of pairs, or None. The pairs refer to `names` or `instance.nodes`.
    """
    if must_link is None and cannot_link is None:
        return instance
    nodes = NodeIndex(instance.nodes if names is None else names)
    encoding = instance.load_options.get("encoding")
    new_constraints = Constraints(
        _read_pairs("must_link", must_link, nodes, encoding),
        _read_pairs("cannot_link", cannot_link, nodes, encoding),
    )
    constraints = instance.constraints.add_pairs(new_constraints)
    groups = constraints.find_groups(len(nodes))
    for source, target in constraints.apart.tolist():
        if groups[source] == groups[target]:
            indices = _find_path(constraints.together, source, target, len(nodes))
            path = [quote_text(nodes.nodes[index]) for index in indices]
            path[10:-10] = ["..."] * (len(path) > 20)
            reason = f"must link through {' - '.join(path)}" if source != target else "are one node"
            raise InputError(f"{path[0]} and {path[-1]} cannot link, but {reason}")
    return replace(instance, constraints=constraints)


def _find_path(pairs: Integers, source: int, target: int, n: int) -> list[int]:
    """Return a shortest path from `source` to `target` along `pairs` of `n` nodes."""
    from scipy.sparse import csgraph, csr_array

    graph = csr_array((np.ones(len(pairs)), tuple(pairs.T)), (n, n))
    successors, path = csgraph.breadth_first_order(graph, target, directed=False)[1], [source]
    while path[-1] != target:
        path.append(int(successors[path[-1]]))
    return path


def _read_pairs(option: str, source: Any, nodes: NodeIndex, encoding: str | None) -> Integers:
    with open_source(source, format_option(option), encoding) as content:
        if hasattr(content, "itertuples"):
            has_two_columns = content.shape[1] == 2
            content = (
                content.itertuples(index=False)
                if has_two_columns
                else convert_frame_to_rows(content)
            )
        content = nodes.split_text(content) if isinstance(content, Text) else content
        if isinstance(content, Table):
            return _read_pair_table(content, nodes)
        if isinstance(content, dict) and not all(value in (1, None) for value in content.values()):
            raise InputError(
                "the dict has values other than True, which could select a subset of the pairs; "
                "pass a list of the selected pairs"
            )
        pairs = []
        try:
            for pair_number, pair in enumerate(() if content is None else content, 1):
                if isinstance(pair, str) or len(names := list(pair)) != 2:
                    raise InputError(f"pair {pair_number} is not a pair of nodes, got {pair!r:.40}")
                pairs.append([nodes.require_node(name, f"pair {pair_number}") for name in names])
        except TypeError:
            raise InputError(
                f"the value must be a list of pairs of nodes or a path, got {source!r:.40}"
            ) from None
        return np.array(pairs, np.int64).reshape(-1, 2)


def _read_pair_table(rows: Table, nodes: NodeIndex) -> Integers:
    """Return the pairs in `rows` as indices into `nodes`.

    Raise InputError if a row is not a pair, or if another column could select the pairs.
    """
    has_header = len(rows) > 0 and _has_pair_header(rows, nodes)
    if len(rows) == has_header:
        return np.empty((0, 2), np.int64)
    table = NodeTable.from_table(rows, nodes)
    if table.preamble_count > has_header:
        _reject_pair_row(rows, int(has_header), nodes)
    columns = [column for column in table.columns if not is_index(column)]
    columns = columns if len(columns) > 1 else table.columns
    is_unknown = {column: table.node_indices[column] == UNKNOWN for column in columns}
    if len(endpoints := [column for column in columns if not is_unknown[column].any()]) != 2:
        source_mask, target_mask, *_ = sorted(is_unknown.values(), key=np.count_nonzero)
        _reject_pair_row(table.body, int((source_mask | target_mask).argmax()), nodes)
    for column in columns:
        if column not in endpoints and not column.is_empty and not is_metadata(column):
            location = table.body.format_row(column.find_row(column.present_values[0]))
            raise InputError(
                f"{location} is not a pair of nodes: column {column} could select the pairs; "
                "delete the unselected rows and all columns except the two node columns"
            )
    return np.column_stack([table.node_indices[column] for column in endpoints])


def _reject_pair_row(rows: Table, index: int, nodes: NodeIndex) -> NoReturn:
    cells, location = rows[index], rows.format_row(index)
    for cell in cells if len(cells) == 2 else ():
        nodes.require_node(cell, location)
    raise InputError(
        f"{location} is not a pair of nodes: the row has {format_count(len(cells), 'cell')}"
    )


def _has_pair_header(rows: Table, nodes: NodeIndex) -> bool:
    """Return whether the first of `rows` has conventional headings and none of `nodes`."""
    first_row = rows[0]
    if not first_row[0]:  # the header of an index column, or a pair with a missing node
        return len(first_row) > 2
    if len(first_row) < 2 or any(cell in nodes for cell in first_row):
        return False
    is_numeric = not any(is_text(cell) for row in rows.sample for cell in row)
    if rows.sample and (all(map(is_text, first_row)) if is_numeric else is_counter(first_row, 0)):
        return True
    is_paired = any(
        is_heading_pair(heading, next_heading) or is_heading_pair(next_heading, heading)
        for heading, next_heading in pairwise(first_row)
    )
    node_heading_count = sum(is_heading_match(NODE_HEADING, cell) for cell in first_row)
    return has_endpoint_headings(first_row) or is_paired or node_heading_count > 1
