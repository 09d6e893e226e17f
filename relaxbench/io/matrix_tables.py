"""Decide whether a table is a matrix or an edge list, and read a matrix or one triangle of it."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from relaxbench.errors import InputError
from relaxbench.io.edge_columns import find_paired_columns, has_node_values
from relaxbench.io.headings import NUMERIC_ROLES, Role, get_role, has_endpoint_headings
from relaxbench.io.options import LoadOptions, format_options
from relaxbench.io.raw import RawMatrix, format_count, quote_list, quote_text
from relaxbench.io.table import Table, get_cell, is_counter, is_mostly_text, is_number, is_text
from relaxbench.model.arrays import Matrix, Vector
from relaxbench.model.limits import check_node_count

_MAX_EDGE_LIST_WIDTH, _MAX_WIDTH_WITH_HEADER = 5, 50


def is_edge_list(table: Table, has_header: bool | None) -> bool:
    """Return whether `table` lists edges. Raise InputError if it could also be a matrix."""
    first_row, sample = table[0], table.sample
    rows = (
        sample
        if sample and (has_header or not all(map(is_number, first_row)))
        else [first_row, *sample]
    )
    pairs, width = [row[:2] for row in rows], table.width
    if _has_row_names_in_header(table):
        return False
    if 2 * sum(len(pair) == 2 and is_text(pair[1]) for pair in pairs) > len(pairs):
        return True  # a matrix has no names in its second column
    if any(re.match(r"#.*FromNodeId", comment) for comment in table.comments):
        return True
    layout, row_names = _infer_layout(table, has_header), {row[0] for row in sample}
    has_row_names = row_names <= set(first_row) or not (
        first_row[0] or any(map(is_number, row_names))
    )
    if all(layout) and has_row_names:
        return False
    # Single-letter headings such as u and v could also be the column names of a square matrix.
    if has_endpoint_headings(first_row) and (
        len(first_row[0]) != 1 or len(first_row) != len(table) - 1
    ):
        return True
    is_count_line = all(map(str.isdigit, first_row)) and len(first_row) < width <= 3 < len(table)
    if is_count_line and len(set(map(len, sample))) == 1:
        return True
    has_text_header = sample and width == len(first_row) and is_mostly_text(first_row)
    if has_text_header and has_node_columns(first_row, sample, len(table) - 1):
        return True
    names = [cell for pair in pairs for cell in pair]
    has_valid_names = all(name.isdigit() or name == "NA" or is_text(name) for name in names)
    if len(names) < 2 * len(pairs) or not has_valid_names:
        has_edge_list_shape = len(table) > width + 2 and width <= _MAX_EDGE_LIST_WIDTH
        return has_edge_list_shape and 0 < 4 * (2 * len(pairs) - len(names)) <= len(pairs)
    # The first two columns could be nodes or entries, so the shape determines the format.
    choices = f"{format_options(format='matrix')} or {format_options(format='edges')}"
    ambiguity_message = f"the table could be a matrix or an edge list; pass {choices}"
    if len(table) - layout[0] == width - layout[1]:
        # As an edge list, a 0/1 table repeats one edge; this is plausible only if row 0 is `0 1`.
        is_binary = {cell for row in rows for cell in row} <= {"0", "1"} and rows[0] != ["0", "1"]
        if is_binary or width > _MAX_EDGE_LIST_WIDTH or any(u == v for u, v in pairs):
            return False
        # If `layout` has numeric names, the table is a matrix only if its values are symmetric.
        if not any(layout) or not all(is_number(cell) for row in table for cell in row):
            raise InputError(ambiguity_message)
        values = read_matrix(table, LoadOptions(header=has_header)).values
        if np.array_equal(values, values.T) and len(set(values.diagonal())) == 1:
            raise InputError(ambiguity_message)
    is_triangle = len(set(map(len, rows))) == len(rows) > 2
    is_binary = len(pairs) > 1 and set(filter(is_number, names)) <= {"0", "1"}
    if not (is_triangle or is_binary) and width > _MAX_EDGE_LIST_WIDTH:
        raise InputError(
            f"the table is not square: got {len(table):,} rows and {width:,} columns; pass "
            f"{format_options(format='edges')} for an edge list, or "
            f"{format_options(kind='k-means', clusters=2)} for points"
        )
    return not (is_triangle or is_binary)


def has_node_columns(header: list[str], rows: list[list[str]], row_count: int) -> bool:
    """Return whether a table with `header` and `row_count` rows has two node columns.

    `rows` is a sample of the table.
    """
    if len(header) > _MAX_WIDTH_WITH_HEADER:
        return False
    columns = Table(rows, range(len(rows))).build_columns(header)
    eligible_columns = list(filter(has_node_values, columns))
    id_count = sum(get_role(column.heading) is Role.ID for column in eligible_columns)
    is_paired = bool(find_paired_columns(columns)) or id_count > 1
    if len(header) - row_count in (0, 1) and all(column.is_numeric for column in columns[1:]):
        return is_paired and any(get_role(heading) in NUMERIC_ROLES for heading in header)
    overlaps = (
        column.has_common_values(other_column)
        for column, other_column in combinations(eligible_columns, 2)
        if len(column.values) > 2
    )
    has_few_node_columns = row_count > len(header) and len(eligible_columns) <= _MAX_EDGE_LIST_WIDTH
    return is_paired or (has_few_node_columns and any(overlaps))


def _infer_layout(table: Table, has_header: bool | None) -> tuple[bool, bool]:
    """Return whether `table` has column names, and whether it has row names.

    Unless None, `has_header` is the first result. Numeric cells are read as names only if the
    matrix is otherwise not square.
    """
    first_row, sample = table[0], table.sample
    if not sample:
        return False, len(first_row) == 2 and is_text(first_row[0])
    width, row_names = max(map(len, sample)), [row[0] for row in sample]
    if has_header is not None:
        has_extra_column = width == len(table) + 1 - has_header
        return has_header, has_extra_column or is_mostly_text(row_names)
    first_heading, *names = first_row
    # Unless `names` are ids or text, `first_row` is a data row with an invalid first cell.
    has_ids = _is_id_list(names) and (len(names) > 2 or not first_heading)
    is_header_candidate = not is_number(first_heading) and (has_ids or any(map(is_text, names)))
    is_distinct = len(set(names)) == len(names) and len(set(row_names)) == len(row_names)
    if is_header_candidate and is_distinct and set(row_names) <= set(names) - {""}:
        return True, True
    if width > 1 and is_mostly_text(row_names):
        return is_mostly_text(names), True
    has_extra_row = len(first_row) == len(table) - 1 and (
        _is_id_list(first_row) or any(map(is_text, first_row))
    )
    if is_mostly_text(first_row) or has_extra_row:
        return True, not first_heading or (width == len(table) and all(row_names))
    return False, width == len(table) + 1 and _is_id_list([row[0] for row in table])


def _is_id_list(cells: list[str]) -> bool:
    """Return whether `cells` are distinct integers, except for the lists [1] and [1, 0]."""
    is_integer = all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)
    return is_integer and (is_counter(cells, 0) or not set(cells) <= {"0", "1"})


def _has_row_names_in_header(table: Table) -> bool:
    """Return whether the first row of `table` has each row name as a numeric column's heading."""
    header, sample = table[0], table.sample
    names = {row[0] for row in sample}
    if len(names) < max(len(sample), 2) or not names <= set(header[1:]):
        return False
    indices = [index for index, name in enumerate(header) if index and name in names]
    has_text = any(is_text(get_cell(row, index)) for row in sample for index in indices)
    return any(map(is_text, names)) and not has_text


def read_matrix(table: Table, options: LoadOptions) -> RawMatrix:
    """Read `table` as a matrix, with or without row and column names, full or one triangle."""
    notes, split = list(table.notes), table.split_record
    if table.sample and all(is_text(row[-1]) and row[-1] in table[0][:-1] for row in table.sample):
        # The names of the rows are in the last column.
        table = replace(table, split_record=lambda line: split(line)[-1:] + split(line)[:-1])
    if len(table[0]) > len(table) and _has_row_names_in_header(table):
        table = _drop_text_columns(table, notes)
    has_header, has_names = _infer_layout(table, options.header)
    body = table.skip_rows(has_header)
    check_node_count(len(body), options.max_nodes)
    names, rows = [], []
    for index, cells in enumerate(body):
        if len(cells) > options.max_nodes + 100:
            raise InputError(
                f"{body.format_row(index)} has {len(cells):,} entries, so the matrix is not square"
            )
        names.append(cells[0])
        rows.append(body.parse_row(index, cells[has_names:], has_names))
    header = table[0] if has_header else []
    if header and has_names:
        # Unlike most programs, R omits the heading of the row-name column.
        has_row_name_heading = len(header) > max(len(names), *map(len, rows))
        if (
            not header[0]
            or has_row_name_heading
            or (header[0] not in names and header[1:] == names)
        ):
            header = header[1:]
        if triangle := _complete_named_triangle(names, header, rows):
            notes.append("a triangle without its diagonal")
            header, rows = triangle
            names = header
    values = _stack_rows(body, rows, len(header), has_names, notes)
    if header and len(header) != values.shape[1]:
        raise InputError(
            f"the header has {len(header)} columns, but the matrix has {values.shape[1]}"
        )
    if header and has_names:
        values = match_columns(values, names, header, notes)
    return RawMatrix(values, "matrix", names if has_names else header or None, notes)


def _drop_text_columns(table: Table, notes: list[str]) -> Table:
    """Return `table` without text columns that match no row name, and list them in `notes`."""
    header, body, split = table[0], table.skip_rows(1), table.split_record
    names = {row[0] for row in body}
    unmatched_indices = [index for index, name in enumerate(header) if index and name not in names]
    dropped_indices = {
        index for row in body for index in unmatched_indices if is_text(get_cell(row, index))
    }
    if dropped_indices:
        notes.append(
            "columns of text left out: "
            f"{quote_list(header[index] for index in sorted(dropped_indices))}"
        )
    return replace(
        table,
        split_record=lambda line: [
            cell for index, cell in enumerate(split(line)) if index not in dropped_indices
        ],
    )


def _complete_named_triangle(
    names: list[str], header: list[str], rows: list[Vector]
) -> tuple[list[str], list[Vector]] | None:
    """Return the names and rows of the full matrix, if `rows` are a strict triangle printed by R.

    In that layout, `names` and `header` each omit one node. Return None for any other layout.
    """
    sizes, n = [int(np.isfinite(row).sum()) for row in rows], len(names) + 1
    if len(rows) > 2 and set(sizes) == {0, len(rows) - sizes.count(0)} and sizes.count(0) < n - 2:
        raise InputError(
            f"the row and column of {quote_text(names[sizes.index(0)])} are empty, as for a "
            "constant in a correlation matrix; delete the row and the column"
        )
    is_lower, is_upper = header[1:] == names[:-1], header[:-1] == names[1:]
    are_names_offset = len({*names, *header}) == n > 2 and (is_lower or is_upper)
    if not are_names_offset or sorted(sizes) != list(range(1, n)):
        return None
    values = np.full((n, n), np.nan)
    for index, (row, size) in enumerate(zip(rows, sizes, strict=True)):
        span = slice(size) if is_lower else slice(n - size, n)
        values[index + is_lower, span] = row[np.isfinite(row)]
    return [header[0], *names] if is_lower else [*names, header[-1]], list(values)


def _stack_rows(
    body: Table, rows: list[Vector], header_width: int, has_names: bool, notes: list[str]
) -> Matrix:
    """Return `rows` as one array, with NaN in an omitted triangle."""
    row_count, lengths = len(rows), list(map(len, rows))
    are_lengths_increasing = lengths == list(range(1, row_count + 1))
    if (
        row_count > 1
        and not has_names
        and (are_lengths_increasing or lengths == list(range(row_count, 0, -1)))
    ):
        diagonal = {row[-1 if are_lengths_increasing else 0] for row in rows}
        has_diagonal = header_width == row_count if header_width else diagonal in ({0}, {1})
        if not has_diagonal and (row_count > 2 or header_width or are_lengths_increasing):
            notes.append("a triangle without its diagonal")
            rows = [np.empty(0), *rows] if are_lengths_increasing else [*rows, np.empty(0)]
            row_count, lengths = row_count + 1, list(map(len, rows))
    width, length_differences = max(header_width, *lengths), set(np.diff(lengths).tolist())
    is_triangle = (
        length_differences in ({1}, {-1}) and min(lengths) <= 1 and max(lengths) >= row_count - 1
    )
    # With an empty diagonal the last row is short, and in an upper triangle it is empty.
    has_short_last_row = (
        set(lengths[:-1]) == {row_count}
        and lengths[-1] in (0, row_count - 1)
        and np.isnan(rows[0][0])
    )
    if not is_triangle and not has_short_last_row and set(lengths) != {width}:
        expected_length = header_width or max(set(lengths), key=lengths.count)
        index = next(index for index, length in enumerate(lengths) if length != expected_length)
        count_text = format_count(lengths[index], "number")
        location = body.format_row(min(index, len(body) - 1))
        raise InputError(f"{location} has {count_text}, expected {expected_length}")
    values = np.full((row_count, max(width, row_count) if is_triangle else width), np.nan)
    for target, row in zip(values, rows, strict=True):
        start = len(target) - len(row) if is_triangle and length_differences == {-1} else 0
        target[start : start + len(row)] = row
    if is_triangle and row_count == 2:
        values[0, 1] = values[1, 0] = np.fmax(values[0, 1], values[1, 0])
    return values


def match_columns(
    values: Matrix, rows: Sequence[Hashable], columns: Sequence[Hashable], notes: list[str]
) -> Matrix:
    """Return `values` with its columns, named `columns`, in the order of the row names `rows`."""
    row_names, column_names = list(map(str, rows)), list(map(str, columns))
    if row_names == column_names or len(set(row_names)) < len(rows):
        return values
    indices = {name: index for index, name in enumerate(column_names)}
    # R prefixes column names: with "X" before a digit, or with "cov." for a list element.
    prefixes = [
        name.removesuffix(row_names[0]) for name in column_names if name.endswith(row_names[0])
    ]
    for prefix in sorted(prefixes, key=len):
        if len(indices) == len(columns) and all(prefix + name in indices for name in row_names):
            order = [indices[prefix + name] for name in row_names]
            if unmatched_indices := sorted(set(indices.values()) - set(order)):
                headings = quote_list(column_names[index] for index in unmatched_indices)
                notes.append(f"columns without a row left out: {headings}")
            if order != sorted(order):
                notes.append("columns matched to rows by name")
            return values[:, order]
    if len(rows) == len(columns):
        if any(indices.get(name, index) != index for index, name in enumerate(row_names)):
            unmatched_name = next((name for name in row_names if name not in indices), row_names[0])
            raise InputError(f"the row {quote_text(unmatched_name)} has no column of that name")
        notes.append("column names differ from row names, so columns were taken in order")
    return values
