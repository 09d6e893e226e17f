"""The binary formats: NumPy, MATLAB, IDX, Excel and Parquet. Nothing is unpickled.

Each reader checks the declared sizes before it unpacks the data.
"""

import io
import json
import math
import subprocess
import sys
import zipfile
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np

from relaxbench.errors import (
    InputError,
    UnavailableError,
    build_unknown_name_error,
    convert_read_errors,
    format_missing_extra,
    prefix_errors,
)
from relaxbench.execution.processes import build_child_command
from relaxbench.io.content import (
    CELL_LIMIT,
    FILE_LIMIT,
    LINE_LIMIT,
    UNPACKED_LIMIT,
    check_archive,
    check_unpacked_size,
    read_bytes,
)
from relaxbench.io.headings import has_endpoint_headings
from relaxbench.io.objects import check_shape, read_array, read_numbers
from relaxbench.io.options import LoadOptions, format_options
from relaxbench.io.raw import RawInput, quote_list, quote_text
from relaxbench.io.table import Table, format_cell, is_number
from relaxbench.option_syntax import OptionSyntax, get_current_syntax, use_syntax

_SHEET_ROW_LIMIT, _SHEET_CELL_LIMIT = 1_048_576, 20_000_000


def detect_binary_format(content: bytes, suffix: str) -> str | None:
    """Return the name of the binary format of `content`, or None if it may be text."""
    if content.startswith(b"\x93NUMPY"):
        return "npy"
    if content.startswith(b"PAR1") and b"\0" in content:
        return "parquet"
    if content.startswith(b"PK\x03\x04"):
        return "xlsx" if b"xl/workbook" in content else "npz"
    has_matlab_header = content.startswith(b"MATLAB ") and (
        suffix == ".mat" or b"MAT-file" in content[:30]
    )
    return "mat" if has_matlab_header or (suffix == ".mat" and b"\0" in content[:20]) else None


def read_npy_shape(file: IO[bytes], size: int) -> tuple[int, ...]:
    """Return the shape in the .npy header of `file`, and rewind `file`.

    Raise InputError if the array is pickled or larger than `size`, the file size in bytes.
    """
    is_version_1 = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"the array of dtype {dtype} contains pickled Python objects, which are never loaded; "
            "save a numeric array"
        )
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise InputError(
            f"the header declares the shape {shape}, but the file has only {size:,} bytes"
        )
    file.seek(0)
    return shape


def read_npy(content: bytes, options: LoadOptions) -> RawInput:
    with convert_read_errors(".npy file"):
        check_shape(read_npy_shape(file := io.BytesIO(content), len(content)), options)
        return read_array(np.load(file), options)


def read_npz(content: bytes, options: LoadOptions) -> RawInput:
    """Return one array of the NumPy archive `content`, or its SciPy sparse matrix."""
    with convert_read_errors(".npz file"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_archive(archive, 8 * options.max_nodes**2 + 2**20)
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if "header.json" in members:
            raise InputError(
                "the file is a certificate, not an instance: the archive contains header.json; "
                "pass the instance to check before the certificate"
            )
        shapes = {
            name: read_npy_shape(archive.open(member), member.file_size)
            for name, member in members.items()
        }
        arrays = np.load(io.BytesIO(content))
        if {"format", "shape", "data"} <= set(members):
            from scipy.sparse import load_npz

            check_shape(tuple(arrays["shape"].tolist()), options, is_sparse=True)
            matrix = load_npz(io.BytesIO(content))
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)  # compiled code has no bounds checks
            return read_numbers(matrix, options)
        check_shape(shapes[name := _select_array_name(shapes, options)], options)
        return replace(read_array(arrays[name], options), description=f"array {quote_text(name)}")


def _select_array_name(shapes: dict[str, tuple[int, ...]], options: LoadOptions) -> str:
    """Return `options.table`, or else the only name in `shapes` whose shape `options` accept."""
    if options.table is not None:
        if options.table not in shapes:
            raise build_unknown_name_error("variable", options.table, shapes)
        return options.table
    matrix_names = [name for name, shape in shapes.items() if len(shape) == 2]
    names = [name for name in matrix_names if min(shapes[name]) > 1] or matrix_names
    if options.has_point_kind:
        names = names or [name for name, shape in shapes.items() if len(shape) == 1]
        names.sort(key=lambda name: -shapes[name][0])
    elif not options.has_edge_kind:
        names = [name for name in names if len(set(shapes[name])) == 1] or names
    if not names:
        raise InputError(
            "expected a two-dimensional numeric array in the file, got the shapes "
            f"{list(shapes.values())[:8]}"
        )
    if len(names) > 1:
        example = format_options(table=names[0])
        raise InputError(
            f"the file contains the arrays {quote_list(names)}; select one, as in {example}"
        )
    return names[0]


def read_matlab(content: bytes, options: LoadOptions) -> RawInput:
    """Return the array in the .mat file `content`.

    A child process parses the file, because corrupt `content` can crash SciPy's reader.
    """
    option_names = "format", "kind", "columns", "table", "max_nodes"
    option_values = {name: getattr(options, name) for name in option_names}
    command = build_child_command(__name__, json.dumps(option_values), get_current_syntax().name)
    child = subprocess.run(command, input=content, capture_output=True, check=False)
    if child.returncode == 2:
        raise InputError(child.stdout.decode())
    if child.returncode:
        raise InputError(
            f"not a readable MATLAB file (parser exit status {child.returncode}); save the "
            "variable with -v7, or as .csv"
        )
    raw_matrix = read_npz(child.stdout, replace(options, table=None))
    return replace(raw_matrix, description=f"MATLAB {raw_matrix.description}")


def main(options_json: str, syntax: str) -> None:
    """Convert the .mat file on stdin to a .npz file on stdout, as the child of `read_matlab`."""
    from scipy.io import loadmat, whosmat
    from scipy.sparse import issparse, save_npz

    content, options = sys.stdin.buffer.read(), LoadOptions(**json.loads(options_json))
    non_numeric_types = ("char", "cell", "struct", "object", "function", "opaque", "unknown")
    try:
        with use_syntax(OptionSyntax[syntax]), convert_read_errors("MATLAB file"):
            variables = whosmat(io.BytesIO(content))
            shapes = {
                name: shape for name, shape, kind in variables if kind not in non_numeric_types
            }
            # The SuiteSparse collection wraps its matrix in a struct.
            is_suitesparse_struct = not shapes and any(
                name == "Problem" for name, _, _ in variables
            )
            name = "Problem" if is_suitesparse_struct else _select_array_name(shapes, options)
            if not is_suitesparse_struct:
                check_shape(shapes[name], options, (name, shapes[name], "sparse") in variables)
            matrix = loadmat(io.BytesIO(content), variable_names=[name], spmatrix=False)[name]
            matrix, archive = matrix["A"][0, 0] if is_suitesparse_struct else matrix, io.BytesIO()
            if issparse(matrix):
                save_npz(archive, matrix, compressed=False)
            else:
                np.savez(archive, allow_pickle=False, **{name.replace("file", "File"): matrix})
        sys.stdout.buffer.write(archive.getvalue())
    except InputError as error:
        sys.stdout.buffer.write(str(error).encode())
        sys.exit(2)


def read_idx(path: Path) -> np.ndarray:
    """Return the array of unsigned bytes in the IDX file `path`, the format of MNIST."""
    with prefix_errors(path):
        content = read_bytes(path)
        if content[:3] != b"\0\0\x08" or len(content) < 8 or not 1 <= content[3] <= 4:
            raise InputError(
                f"not an IDX file of unsigned bytes: the header is {content[:4].hex()}"
            )
        start = 4 + 4 * content[3]
        shape = [int.from_bytes(content[offset : offset + 4]) for offset in range(4, start, 4)]
        if math.prod(shape) != len(content) - start or 0 in shape:
            raise InputError(
                f"the header declares the shape {shape}, which does not match the file size of "
                f"{len(content):,} bytes"
            )
        return np.frombuffer(content, np.uint8, offset=start).reshape(shape)


def read_sheet(content: bytes, sheet_name: str | None = None) -> Table:
    """Return the sheet `sheet_name` of the workbook `content`; by default, its only data sheet."""
    with convert_read_errors(".xlsx workbook"):
        check_archive(zipfile.ZipFile(io.BytesIO(content)), UNPACKED_LIMIT)
        from openpyxl import load_workbook

        sheets = load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
        visible_sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        selected_sheets = (
            [sheet for sheet in sheets if sheet.title == sheet_name]
            if sheet_name
            else visible_sheets
        )
        if sheet_name and not selected_sheets:
            raise build_unknown_name_error("sheet", sheet_name, [sheet.title for sheet in sheets])
        table_by_title = {
            sheet.title: table for sheet in selected_sheets if len(table := _convert_sheet(sheet))
        }
    if not table_by_title:
        raise InputError(
            f"the sheet is empty: {quote_text(sheet_name)} has no values"
            if sheet_name
            else "the workbook is empty: no visible sheet has values"
        )
    titles = [title for title, table in table_by_title.items() if _has_data(table)] or list(
        table_by_title
    )
    if len(titles) > 1:
        raise InputError(
            f"the sheets {quote_list(titles)} could each contain the data; "
            f"select one, as in {format_options(table=titles[0])}"
        )
    if len(sheets) > 1:
        table_by_title[titles[0]].notes.append(f"only the sheet {quote_text(titles[0])} was read")
    return table_by_title[titles[0]]


def _convert_sheet(sheet: Any) -> Table:
    sheet.reset_dimensions()  # the declared dimensions may be incorrect
    rows, row_numbers, cell_count = [], [], 0
    for row_number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cell_count += len(row)
        if row_number > _SHEET_ROW_LIMIT or cell_count > _SHEET_CELL_LIMIT:
            raise InputError(
                f"sheet {quote_text(sheet.title)} exceeds the limit of {_SHEET_ROW_LIMIT:,} rows "
                f"or {_SHEET_CELL_LIMIT:,} cells: got {cell_count:,} cells up to row {row_number:,}"
            )
        if any(cells := [format_cell(value).strip() for value in row]):
            rows.append(cells)
            row_numbers.append(row_number)
    return Table(rows, row_numbers, row_noun="row")


def _has_data(table: Table) -> bool:
    """Return whether `table` has numeric rows, endpoint headings or overlapping name columns."""
    rows = [cells for row in (table[0], *table.sample) if len(cells := list(filter(None, row))) > 1]
    numeric_count = sum(any(map(is_number, row)) for row in rows)
    is_numeric = 2 * numeric_count >= max(len(rows), 3)
    has_overlap = not {row[0] for row in rows}.isdisjoint(row[1] for row in rows)
    return has_overlap or is_numeric or any(map(has_endpoint_headings, rows))


def read_parquet(content: bytes) -> Any:
    """Return the DataFrame in the Parquet file `content`."""
    if find_spec("pyarrow") is None:
        raise UnavailableError(
            f"the input is a Parquet file, and {format_missing_extra('parquet', 'pyarrow')}"
        )
    import pandas as pd
    from pyarrow.parquet import read_metadata

    with convert_read_errors("Parquet file"):
        metadata = read_metadata(io.BytesIO(content))
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        indices, row_count = range(metadata.num_columns), sum(group.num_rows for group in groups)
        cell_count = sum(group.column(index).num_values for group in groups for index in indices)
        if row_count > LINE_LIMIT or cell_count > CELL_LIMIT + row_count:
            raise InputError(
                f"the table exceeds the limit of {LINE_LIMIT:,} rows or {CELL_LIMIT:,} cells: "
                f"got {row_count:,} rows and {cell_count:,} cells"
            )
        check_unpacked_size(sum(group.total_byte_size for group in groups), FILE_LIMIT)
        # Strings stay dictionary-encoded: a copy in each row could exceed FILE_LIMIT.
        columns = map(metadata.schema.column, indices)
        string_columns = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
        return pd.read_parquet(io.BytesIO(content), read_dictionary=string_columns)
