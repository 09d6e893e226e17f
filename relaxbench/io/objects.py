"""Python objects as input: arrays, DataFrames, sparse matrices, and graphs of networkx and igraph.

They are recognised by their attributes, so that none of their libraries has to be imported.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from relaxbench.errors import InputError
from relaxbench.io.content import CELL_LIMIT, COLUMN_LIMIT, LINE_LIMIT
from relaxbench.io.edge_columns import (
    build_columns_error,
    find_weight,
    has_negatives,
    select_edge_columns,
)
from relaxbench.io.edge_tables import assign_weights, read_edges
from relaxbench.io.headings import (
    MAGNITUDE_HEADING,
    Role,
    get_role,
    has_endpoint_headings,
    is_heading_match,
)
from relaxbench.io.matrix_tables import has_node_columns, match_columns
from relaxbench.io.options import Kind, LoadOptions, Repeats, format_options, format_point_kinds
from relaxbench.io.point_tables import check_points_shape, read_points
from relaxbench.io.raw import (
    CooIndices,
    RawEdges,
    RawInput,
    RawMatrix,
    format_count,
    format_entry,
    quote_text,
)
from relaxbench.io.table import (
    MAX_EXACT_INTEGER,
    Column,
    Table,
    check_exact_integers,
    format_cell,
    is_text,
)
from relaxbench.model.arrays import factorize_keys
from relaxbench.model.limits import check_edge_count, check_node_count

# A matrix with a larger fraction of stored entries uses less memory when it is dense.
_MIN_DENSE_FRACTION = 0.25


def read_object(source: Any, options: LoadOptions) -> RawInput:
    """Read `source`, which is an array, a DataFrame, a Series, a sparse matrix or a graph."""
    options.reject_options(("table", "encoding", "header"), "an object in memory")
    if options.format not in (None, "matrix", "edges"):
        raise InputError(
            f"{format_options(format=options.format)} applies only to files; omit the option"
        )
    if hasattr(source, "compute") and hasattr(source, "npartitions") and hasattr(source, "index"):
        raise InputError("the source is a lazy Dask frame; pass source.compute()")
    is_networkx = hasattr(source, "is_directed") and hasattr(source, "edges")
    if is_networkx or hasattr(source, "get_edgelist"):
        return read_graph(source, options)
    is_series = hasattr(source, "to_frame")
    if is_series and (options.has_point_kind or getattr(source.index, "nlevels", 0) == 2):
        source = source.to_frame()
    if hasattr(source, "columns") and hasattr(source, "index"):
        return read_frame(source, options)
    if not isinstance(source, list | tuple) and np.ndim(source) == 0:
        raise InputError(f"a {type(source).__name__} is not a matrix, a graph or a path")
    return read_array(source, options)


def build_typed_table(arrays: Iterable[Any], row_labels: Sequence[Any]) -> Table:
    """Return a table whose columns are `arrays`: NumPy arrays, Series or lists."""
    columns: list[Column] = []

    def format_row(index: int) -> list[str]:
        return [
            column.categories[column.data[index]]
            if column.categories
            else format_cell(column.data[index])
            for column in columns
        ]

    table = Table(
        range(len(row_labels)), row_labels, format_row, lambda _: list(columns), "row", True
    )
    for index, array in enumerate(arrays):
        dtype = getattr(array, "dtype", None)
        # Iterating over a categorical Series would copy its text into each row.
        first_value = getattr(array, "iloc", array)[0] if len(array) else None
        dtype_kind = dtype.kind if isinstance(dtype, np.dtype) else None
        if dtype_kind in ("i", "f") or (dtype_kind == "u" and np.can_cast(array.dtype, np.int64)):
            columns.append(
                Column(table, index, np.asarray(array, float if dtype_kind == "f" else np.int64))
            )
        elif isinstance(first_value, list | np.ndarray):
            codes = np.zeros(len(table), np.int32)
            columns.append(Column(table, index, codes, ["[vector]"], vectors=list(array)))
        elif hasattr(array, "factorize") and dtype != np.dtype(object):
            codes, distinct_values = array.factorize(use_na_sentinel=False)
            values = [
                None if is_missing else value
                for value, is_missing in zip(distinct_values, distinct_values.isna(), strict=True)
            ]
            column = Column.from_objects(table, index, values)
            columns.append(replace(column, data=column.data[codes]))
        else:
            cells = array.where(array.notna(), None) if hasattr(array, "notna") else array
            columns.append(Column.from_objects(table, index, cells))
    return table


def check_shape(shape: tuple[int, ...], options: LoadOptions, is_sparse: bool = False) -> None:
    """Raise InputError if `shape` is invalid under `options`. Call this before allocating."""
    if 0 in shape:
        raise InputError(f"the matrix is empty: got the shape {shape}")
    if len(shape) == 1 and options.has_point_kind:
        shape = (shape[0], 1)
    elif len(shape) == 1 and not options.has_edge_kind:
        n = (1 + math.isqrt(1 + 8 * shape[0])) // 2
        if math.comb(n, 2) == shape[0] and options.kind is None:
            raise InputError(
                f"expected a matrix with 2 dimensions, but the array has the shape {shape}; if "
                f"the array is condensed, as by pdist, pass {format_options(kind='distance')}"
            )
        shape = (n, n) if math.comb(n, 2) == shape[0] else shape
    if len(shape) != 2:
        raise InputError(
            f"expected a matrix with 2 dimensions, but the array has the shape {shape}"
        )
    row_count, column_count = shape
    if options.has_point_kind:
        check_points_shape(row_count, column_count, options)
    elif options.has_edge_kind and not is_sparse:
        is_too_large = row_count > LINE_LIMIT or math.prod(shape) > CELL_LIMIT
        if is_too_large or not 2 <= column_count <= COLUMN_LIMIT:
            raise InputError(
                f"expected an edge list with 2 to {COLUMN_LIMIT:,} columns and at most "
                f"{LINE_LIMIT:,} rows and {CELL_LIMIT:,} cells, got the shape {shape}"
            )
    elif row_count != column_count:
        raise InputError(
            f"the matrix is not square: got {format_count(row_count, 'row')} and "
            f"{format_count(column_count, 'column')}; for points pass {format_point_kinds()}, "
            f"and for an edge list {format_options(format='edges')}"
        )
    else:
        check_node_count(row_count, options.max_sparse_nodes if is_sparse else options.max_nodes)


def read_array(source: Any, options: LoadOptions) -> RawInput:
    """Return the array-like `source` as edges if `options.has_edge_kind`, or else as a matrix."""
    if hasattr(source, "toarray") or not options.has_edge_kind:
        return read_numbers(source, options)
    if isinstance(source, np.ndarray):
        check_shape(source.shape, options)
        arrays: Iterable[Any] = np.asarray(source).T
    else:
        rows = [row if isinstance(row, list | tuple | np.ndarray) else [row] for row in source]
        arrays = zip_longest(*rows)
    return read_edges(build_typed_table(arrays, range(1, len(source) + 1)), options, header=[])


def read_numbers(source: Any, options: LoadOptions) -> RawMatrix:
    """Return a float64 copy of the dense or sparse array `source`."""
    if is_sparse := hasattr(source, "toarray"):
        check_shape(source.shape, options, is_sparse=True)
        if not options.has_point_kind and source.dtype.kind in "biuf":
            return _read_sparse_matrix(source, options)
        source = source.toarray()
    try:
        array = np.asanyarray(source)
    except ValueError:
        raise InputError("the matrix is not square: the rows differ in length") from None
    check_shape(array.shape, options)
    if array.dtype.kind not in "biufOUS":
        raise InputError(f"the matrix has the dtype {array.dtype}; expected real numbers")
    if array.dtype == object and array.ndim == 1 and np.ndim(array[0]) == 1:
        return read_numbers(array.tolist(), options)
    try:
        values = np.array(array, dtype=float, order="C", copy=None if is_sparse else True)
    except ValueError, TypeError, OverflowError:
        for (row, column), entry in np.ndenumerate(np.atleast_2d(array)):
            try:
                float(entry)
            except ValueError, TypeError, OverflowError:
                location = format_entry(row, column)
                raise InputError(f"{location} contains {quote_text(entry)}: not a number") from None
        raise InputError(f"the matrix of dtype {array.dtype} contains non-numeric values") from None
    if array.dtype.kind != "f":
        large_entries = np.asarray(array)[np.abs(values) >= MAX_EXACT_INTEGER]
        check_exact_integers(map(str, large_entries), "the array")
    if np.ma.is_masked(array):
        values[np.ma.getmask(array)] = np.nan
    if values.ndim == 1 and options.has_point_kind:
        return RawMatrix(values[:, None], "vector")
    if values.ndim == 1:
        from scipy.spatial.distance import squareform

        return RawMatrix(squareform(values), "condensed matrix")
    return RawMatrix(values, "sparse matrix" if is_sparse else "matrix", is_graph=is_sparse)


def _read_sparse_matrix(source: Any, options: LoadOptions) -> RawMatrix:
    """Return the sparse array `source` as a RawMatrix. A stored zero is a valid distance.

    Repeated entries are summed, or averaged if `options.repeats` is MEAN.
    """
    n, should_average_repeats = source.shape[0], options.repeats == Repeats.MEAN
    if source.dtype.kind in "iu":
        stored_entries = source.tocoo().data
        large_entries = stored_entries[np.abs(stored_entries, dtype=float) >= MAX_EXACT_INTEGER]
        check_exact_integers(map(str, large_entries), "the matrix")
    requires_sparse_storage = should_average_repeats or options.kind == Kind.DISTANCE
    if n > options.max_nodes:
        check_edge_count(source.nnz // 2)
    elif source.nnz > _MIN_DENSE_FRACTION * n * n and not requires_sparse_storage:
        return RawMatrix(source.toarray().astype(float, order="C"), "sparse matrix", is_graph=True)
    entries = source.tocsr(copy=True)
    entries.sum_duplicates()
    if source.format == "bsr":  # its blocks are padded with zeros
        entries.eliminate_zeros()
    entries = entries.tocoo()
    values = np.append(entries.data.astype(float), 0)
    if should_average_repeats and entries.nnz < source.nnz:
        stored_entries = source.tocoo()
        keys, inverse = factorize_keys(stored_entries.row.astype(np.int64) * n + stored_entries.col)
        entry_keys = entries.row.astype(np.int64) * n + entries.col
        values[:-1] /= np.bincount(inverse)[np.searchsorted(keys, entry_keys)]
    indices = CooIndices(n, entries.row, entries.col)
    return RawMatrix(values, "sparse matrix", is_graph=True, indices=indices)


def _convert_frame(frame: Any) -> tuple[Table, list[str]]:
    """Return the table and the header of `frame`. Default column numbers are omitted."""
    has_default_columns = list(frame.columns) == list(range(frame.shape[1]))
    table = build_typed_table((series for _, series in frame.items()), frame.index)
    return table, [] if has_default_columns else list(map(str, frame.columns))


def read_frame(frame: Any, options: LoadOptions) -> RawInput:
    """Return the DataFrame `frame` as points, an edge list or a matrix, according to `options`."""
    if options.has_point_kind:
        check_shape(frame.shape, options)
        table, header = _convert_frame(frame)
        return read_points(table, options, header, frame.index.tolist())
    if options.format != "matrix":
        frame = _move_nodes_from_index(frame, options)
        is_square = len(frame) == frame.shape[1] and set(frame.index) == set(frame.columns)
        if options.has_edge_kind or (not is_square and _has_edges(frame)):
            table, header = _convert_frame(frame)
            return read_edges(table, options, header)
    rows, columns = list(frame.index), list(frame.columns)
    has_default_index = rows == list(range(len(rows)))
    names = frame.iloc[:, 0].tolist() if len(columns) > 1 else [0]
    if has_default_index and all(isinstance(name, str) and is_text(name) for name in names):
        frame, rows, columns, has_default_index = frame.iloc[:, 1:], names, columns[1:], False
    values, notes = frame.to_numpy(), list[str]()
    has_mismatched_names = set(map(str, rows)) != set(map(str, columns))
    if has_default_index and len(rows) == len(columns) and has_mismatched_names:
        rows = columns
    elif rows:
        values = match_columns(values, rows, columns, notes)
    return replace(read_numbers(values, options), nodes=rows, notes=notes)


def _move_nodes_from_index(frame: Any, options: LoadOptions) -> Any:
    """Return `frame` with any endpoints in its index moved to columns.

    `stack`, `groupby` and `set_index` store one endpoint or both in the index.
    """
    index = frame.index
    if index.nlevels > 2 or (len(frame) == len(frame.columns) > 1 and not options.has_edge_kind):
        return frame
    if index.nlevels == 2:
        if None in index.names or len(set(index.names)) < 2 or not options.columns:
            frame = frame.rename_axis(["source", "target"])
        return frame.reset_index(allow_duplicates=True)
    if index.name is None or set(index) <= set(frame.columns):
        return frame
    reset_frame = frame.reset_index(allow_duplicates=True)
    return reset_frame if options.columns or _has_edges(reset_frame) else frame


def _has_edges(frame: Any) -> bool:
    header = list(map(str, frame.columns))
    if has_endpoint_headings(header) or frame.empty:
        return has_endpoint_headings(header)
    rows = [list(map(format_cell, row)) for row in frame.head(60).to_numpy(object)]
    has_names = all(len(row) > 1 and is_text(row[0]) and is_text(row[1]) for row in rows)
    return has_names or has_node_columns(header, rows, len(frame))


def read_graph(graph: Any, options: LoadOptions) -> RawEdges:
    """Return the edges of `graph`, from networkx or igraph. Unnamed vertices use their indices."""
    is_igraph = hasattr(graph, "get_edgelist")
    check_node_count(graph.vcount() if is_igraph else len(graph), options.max_sparse_nodes)
    if is_igraph:
        nodes, pairs = get_igraph_names(graph) or range(graph.vcount()), graph.get_edgelist()
        attributes = (
            [edge.attributes() for edge in graph.es]
            if graph.edge_attributes()
            else [{}] * len(pairs)
        )
    else:
        nodes, indices = list(graph), {node: index for index, node in enumerate(graph)}
        pairs = [(indices[u], indices[v]) for u, v in graph.edges()]
        attributes = [data for _, _, data in graph.edges(data=True)]
    sources, targets = np.array(pairs, int).reshape(-1, 2).T
    edges = RawEdges(nodes, sources, targets, None, "graph", directed=graph.is_directed())
    assign_attribute_weights(edges, attributes, options)
    return edges


def get_igraph_names(graph: Any) -> Sequence[Hashable] | None:
    """Return the vertex names of `graph`, which `from_networkx` stores as `_nx_name`."""
    attributes = [name for name in ("name", "_nx_name") if name in graph.vertex_attributes()]
    return graph.vs[attributes[0]] if attributes else None


def assign_attribute_weights(
    edges: RawEdges, attributes: Sequence[Mapping[Hashable, Any]], options: LoadOptions
) -> None:
    """Set the weights of `edges` from their `attributes`. A missing weight is 1, as in networkx."""
    names = list(dict.fromkeys(name for mapping in attributes for name in mapping))
    if not attributes or not (names or options.columns):
        return
    values = ([format_cell(mapping.get(name)) for mapping in attributes] for name in names)
    table = build_typed_table(
        [edges.sources, edges.targets, *values], range(1, len(attributes) + 1)
    )
    columns = table.build_columns(["source", "target", *map(str, names)])
    if options.columns:
        roles = select_edge_columns(columns, options.columns)
        if set(roles[:2]) != set(columns[:2]):
            raise InputError(
                "for a graph, the node columns are source and target; "
                f"got columns {options.columns}"
            )
    else:
        roles = find_weight(columns, (columns[0], columns[1]))
        # An attribute with an unknown role may be a computed statistic, such as betweenness.
        weight = roles.weight
        has_unknown_role = weight and weight.is_numeric and get_role(weight.heading) is Role.UNKNOWN
        is_magnitude = weight and is_heading_match(MAGNITUDE_HEADING, weight.heading)
        if weight and has_unknown_role and not (has_negatives(weight) or is_magnitude):
            unweighted_option = format_options(columns=["source", "target"])
            reason = (
                f"the attribute {weight} could be the weight (if not, pass {unweighted_option})"
            )
            raise build_columns_error(reason, columns, roles, condition="if so, ")
    for column in filter(None, roles[2:]):
        if column.has_numbers and column.categories:
            column.numeric_values = np.where(np.array(column.cells) == "", 1, column.numeric_values)
    assign_weights(edges, columns, roles)
