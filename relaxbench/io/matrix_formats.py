"""The text formats of matrices and of points that have a specification."""

import io
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from relaxbench.errors import InputError, convert_read_errors
from relaxbench.io.content import LINE_LENGTH_LIMIT, Text
from relaxbench.io.delimited import split_line
from relaxbench.io.objects import build_typed_table, check_shape, read_numbers
from relaxbench.io.options import Kind, LoadOptions, Repeats
from relaxbench.io.point_tables import read_points
from relaxbench.io.raw import RawEdges, RawInput, RawMatrix, quote_list, quote_text
from relaxbench.io.table import Table, is_plain_number
from relaxbench.model.instance import Measure, build_node_names
from relaxbench.model.limits import check_node_count

# Network Repository writes the banner with one percent sign.
MATRIX_MARKET_BANNER = r"(?i)\A\s*%%?[ \t]?matrixmarket\b"
_COUNT_LINE = re.compile(r"\s*([0-9]{1,30})[ \t]*(?:\n\s*|$)")
# CP-Lib may encode a cannot-link pair as the weight -1e12.
_CPLIB_WEIGHT = re.compile(r"[-+]?[0-9]{1,100}([eE]\+?[0-9]{1,2})?")
_PHYLIP_NAME_WIDTH = 10
# The columns that row i of a PHYLIP matrix of size n contains.
_PHYLIP_LAYOUTS: tuple[Callable[[int, int], range], ...] = (
    lambda i, n: range(n),
    lambda i, n: range(i + 1),
    lambda i, n: range(i),
    lambda i, n: range(i, n),
    lambda i, n: range(i + 1, n),
)


def _read_node_count(text: Text, format_name: str, options: LoadOptions) -> int:
    if (match := _COUNT_LINE.match(text.body)) is None:
        raise InputError(
            f"the first line of a {format_name} file must contain only the number of nodes, "
            f"got {quote_text(text.body.lstrip().partition('\n')[0])}"
        )
    check_node_count(int(match[1]), options.max_nodes)
    return int(match[1])


def is_cplib(text: Text) -> bool:
    """Return whether `text` is a CP-Lib file: a node count followed by integer weights."""
    if (match := _COUNT_LINE.match(text.body)) is None or (n := int(match[1])) < 2:
        return False
    body_prefix = text.body[match.end() : match.end() + 4096]
    # An edge list has `rows` of a constant length 2 or 3 that start with node numbers.
    rows = [line.split() for line in body_prefix.split("\n")[:-1] if line.strip()]
    cells = (cell for row in rows for cell in row[:2])
    has_node_numbers = all(cell.isdecimal() and len(cell) < 19 and int(cell) <= n for cell in cells)
    is_edge_list = len(rows) > 2 and set(map(len, rows)) in ({2}, {3}) and has_node_numbers
    return bool(re.fullmatch(r"[-+0-9eE\s]*", body_prefix[:64])) and not is_edge_list


def read_cplib(text: Text, options: LoadOptions) -> RawMatrix:
    """Return the matrix in CP-Lib `text`: n, then the strict upper triangle in row-major order."""
    n, lines = _read_node_count(text, "CP-Lib", options), text.enumerate_lines()[1:]
    table, rows = Table(lines, [line_number for line_number, _ in lines]), [np.empty(0)]
    for index, (line_number, line) in enumerate(lines):
        cells = line.split()
        if invalid_cell := next(
            (cell for cell in cells if not _CPLIB_WEIGHT.fullmatch(cell)), None
        ):
            raise InputError(
                f"line {line_number} contains {quote_text(invalid_cell)}; expected an integer"
            )
        rows.append(table.parse_row(index, cells))
    if (weight_count := sum(map(len, rows))) != (expected_count := n * (n - 1) // 2):
        raise InputError(
            f"expected {expected_count:,} weights for a CP-Lib file of {n} nodes, got "
            f"{weight_count:,}"
        )
    weight_matrix = np.zeros((n, n))
    weight_matrix[~np.tri(n, dtype=bool)] = np.concatenate(rows)
    return RawMatrix(
        weight_matrix + weight_matrix.T,
        "CP-Lib file",
        build_node_names(n, 1),
        measure=Measure.WEIGHT,
    )


def is_phylip(text: Text) -> bool:
    """Return whether `text` is a PHYLIP matrix: a node count followed by named rows."""
    if (match := _COUNT_LINE.match(text.body)) is None or int(match[1]) < 2:
        return False
    first_line = text.body[match.end() : match.end() + LINE_LENGTH_LIMIT].partition("\n")[0]
    cells, last_cells = first_line.split(), text.body[-4096:].rstrip().rpartition("\n")[2].split()
    if not cells or is_plain_number(cells[0]):
        return (
            len(cells) == int(match[1]) + 1 > 3 and "." in first_line and not cells[1].strip("0.")
        )
    is_edge_list = all(
        len(row) in (2, 3) and not is_plain_number(row[1]) for row in (cells, last_cells)
    )
    return (
        all(map(is_plain_number, first_line[_PHYLIP_NAME_WIDTH:].split()[1:])) and not is_edge_list
    )


def read_phylip(text: Text, options: LoadOptions) -> RawMatrix:
    """Return the square or triangular matrix in PHYLIP `text`: n, then one named row per node.

    A row may span several lines. In the strict form the name field is 10 characters wide.
    """
    n = _read_node_count(text, "PHYLIP", options)
    lines = [line for line in text.split_lines() if line.strip()][1:]
    has_numeric_names = bool(lines) and is_plain_number(lines[0].split()[0])
    records: list[str] = []
    for line in lines:
        is_continuation_candidate = (
            records and len(lines) != n and (line[0].isspace() or not has_numeric_names)
        )
        if is_continuation_candidate and is_plain_number(line.split()[0]):
            records[-1] += f" {line}"
        else:
            records.append(line)
    if len(records) != n:
        raise InputError(f"expected {n} rows for a PHYLIP file of {n} nodes, got {len(records):,}")
    for width in (0, _PHYLIP_NAME_WIDTH):
        rows = [
            [record[:width].strip(), *record[width:].split()] if width else record.split()
            for record in records
        ]
        lengths = [len(row) - 1 for row in rows]
        layouts = (
            layout for layout in _PHYLIP_LAYOUTS if lengths == [len(layout(i, n)) for i in range(n)]
        )
        layout = next(layouts, None)
        if layout and all(is_plain_number(cell) for row in rows for cell in row[1:]):
            values = np.where(np.eye(n), 0, np.nan)
            for index, row in enumerate(rows):
                values[index, layout(index, n)] = np.array(row[1:], float)
            values = np.where(np.isnan(values), values.T, values)
            # If the diagonal of `values` has no zero, the entries are similarities.
            kind = None if values.diagonal().all() else Kind.DISTANCE
            return RawMatrix(values, "PHYLIP matrix", [row[0] for row in rows], kind=kind)
    raise InputError(f"the PHYLIP distance matrix is neither {n} x {n} nor a triangle of numbers")


def read_matrix_market(text: Text, options: LoadOptions) -> RawInput:
    """Return the matrix or edges in Matrix Market `text`, after validating sizes and entries."""
    from scipy.io import mminfo, mmread

    banner, *lines = (" ".join(line.split()) for _, line in text.enumerate_lines())
    lines = [re.sub(r"(^| )\+", r"\1", line) for line in lines if not line.startswith("%")]
    banner = re.sub(MATRIX_MARKET_BANNER, "%%MatrixMarket", banner.lower())
    content = "\n".join([banner, *lines, ""]).encode()
    with convert_read_errors("Matrix Market file"):
        _check_entries(lines[:1], None, is_integer=True)
        row_count, column_count, entry_count, layout, field, symmetry = mminfo(io.BytesIO(content))
        is_sparse, is_general = layout == "coordinate", symmetry == "general"
        check_shape((row_count, column_count), options, is_sparse)
        if field not in ("pattern", "integer", "real", "double"):
            raise InputError(f"the file contains {field} values, not real numbers")
        _check_entries(lines[1:], (field != "pattern") + 2 * is_sparse, field == "integer")
        if (entry_count if is_sparse else row_count * (column_count - 1) // 2) > len(lines) - 1:
            raise InputError(f"the header declares {entry_count:,} entries, got {len(lines) - 1:,}")
        if not is_general and row_count != column_count:
            raise InputError(f"a {symmetry} matrix cannot be {row_count} x {column_count}")
        matrix = mmread(io.BytesIO(content), spmatrix=False)
    nodes, notes = build_node_names(row_count, 1), []
    if field == "pattern" and not options.has_point_kind:
        is_stored = (matrix.row >= matrix.col) | is_general
        pairs = matrix.row[is_stored], matrix.col[is_stored]
        directed = None if is_general else False
        return RawEdges(nodes, *pairs, None, "Matrix Market pattern", directed=directed)
    if is_sparse and matrix.tocsr().nnz < matrix.nnz:
        # SciPy mirrors each entry, which doubles the values if both triangles are stored.
        if not is_general:
            raise InputError(
                f"a {symmetry} file must list each pair once; specify general in its banner"
            )
        is_unthresholded_modularity = options.kind == Kind.MODULARITY and options.threshold is None
        default_repeats = (
            Repeats.SUM if is_unthresholded_modularity or options.has_point_kind else Repeats.MEAN
        )
        options = replace(options, repeats=options.repeats or default_repeats)
        action = "added up" if options.repeats == Repeats.SUM else "averaged"
        notes.append(f"repeated entries {action}")
    raw_matrix = read_numbers(matrix, options)
    return replace(raw_matrix, description="Matrix Market file", nodes=nodes, notes=notes)


def _check_entries(lines: list[str], cell_count: int | None, is_integer: bool) -> None:
    """Raise InputError unless each of `lines` has `cell_count` plain numbers (any count if None).

    Indices must be integers, as must all cells if `is_integer`. SciPy ignores the text after an
    unparsable character, so it would read 0,5 as 0.
    """
    for line in lines:
        cells = line.split()
        if not all(map(is_plain_number, cells)):
            raise InputError(
                f"the line {quote_text(line)} contains values other than plain numbers"
            )
        if cell_count not in (None, len(cells)):
            raise InputError(f"expected {cell_count} numbers in an entry, got {quote_text(line)}")
        integer_cells = cells if is_integer else cells[:2] if len(cells) > 1 else []
        if not all(cell.lstrip("-").isdigit() for cell in integer_cells):
            raise InputError(
                f"the line {quote_text(line)} has a decimal where an integer is expected"
            )


def read_arff(text: Text, options: LoadOptions) -> RawMatrix:
    """Return the points in the ARFF file `text`. Only numeric attributes are coordinates."""
    from scipy.io.arff import loadarff

    with convert_read_errors("ARFF file"):
        data, metadata = loadarff(io.StringIO(text.body))
    types = dict(zip(metadata.names(), metadata.types(), strict=True))
    # Non-numeric attributes become empty columns, which preserves the column numbers.
    arrays = [
        data[name] if types[name] == "numeric" else np.full(len(data), np.nan) for name in types
    ]
    raw_matrix = read_points(
        build_typed_table(arrays, range(1, len(data) + 1)), options, list(types)
    )
    notes = [note for note in raw_matrix.notes if not note.endswith("as empty")]
    if ignored_names := [name for name in types if types[name] != "numeric"]:
        notes.append(f"attributes that are not numeric left out: {quote_list(ignored_names)}")
    nodes = raw_matrix.nodes and [str(node).removesuffix(".0") for node in raw_matrix.nodes]
    return replace(raw_matrix, description="ARFF file", notes=notes, nodes=nodes)


def read_tsplib(text: Text, options: LoadOptions) -> RawMatrix:
    """Return the points in the NODE_COORD_SECTION of the TSPLIB file `text`."""
    lines = text.enumerate_lines()
    starts = (i for i, (_, line) in enumerate(lines, 1) if line.startswith("NODE_COORD_SECTION"))
    start = next(starts, 0)
    end = next((i for i in range(start, len(lines)) if lines[i][1][0].isalpha()), len(lines))
    if not start or start == end:
        raise InputError(
            "a TSPLIB file requires a NODE_COORD_SECTION; explicit weights are not supported"
        )
    dimension = re.search(r"(?m)^\s*DIMENSION\s*:?\s*([0-9]{1,18})", text.body)
    if dimension and int(dimension[1]) != end - start:
        raise InputError(
            f"the TSPLIB DIMENSION is {dimension[1]}, but the file has {end - start:,} nodes"
        )
    line_numbers, records = zip(*lines[start:end], strict=True)
    options = replace(options, id_column=options.id_column or "1")
    raw_matrix = read_points(
        Table(records, line_numbers, split_line), options, [], infer_roles=False
    )
    if re.search(r"(?m)^\s*EDGE_WEIGHT_TYPE\s*:?\s*GEO", text.body):
        raw_matrix.notes.append("latitudes and longitudes taken as planar coordinates")
    return replace(raw_matrix, description="TSPLIB file")


def read_libsvm(text: Text, options: LoadOptions) -> RawMatrix:
    """Return the points in LIBSVM `text`, rows of `label index:value ...`, without the labels."""
    from sklearn.datasets import load_svmlight_file

    with convert_read_errors("LIBSVM file"):
        matrix = load_svmlight_file(io.BytesIO(text.body.encode()), multilabel=True)[0]
    raw_matrix = read_numbers(matrix, options)
    return replace(raw_matrix, description="LIBSVM file", notes=["labels left out"])
