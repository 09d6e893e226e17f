"""Read a file of any supported format, which is inferred mainly from the content."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from relaxbench.errors import InputError
from relaxbench.io import binary_formats as binary
from relaxbench.io import graph_formats as graphs
from relaxbench.io import matrix_formats as matrices
from relaxbench.io.content import Text, decode_text, read_bytes
from relaxbench.io.delimited import read_table, trim_table
from relaxbench.io.edge_tables import read_edges
from relaxbench.io.matrix_tables import is_edge_list, read_matrix
from relaxbench.io.objects import read_frame
from relaxbench.io.options import LoadOptions, format_options, format_point_kinds
from relaxbench.io.point_tables import read_points
from relaxbench.io.raw import RawInput
from relaxbench.io.table import Table


class _TextFormat(NamedTuple):
    """`signature` is a predicate, or a pattern to search for in the start of the text."""

    name: str
    signature: str | Callable[[Text], bool]
    read: Callable[[Text, LoadOptions], RawInput]
    has_columns: bool = False


_POINT_FORMATS = ("arff", "tsplib", "libsvm")
_DIMACS_PROBLEM = r"(?m)^[ \t]*p[ \t]+(edges?|col|clq|sp|tw)[ \t]+[0-9]+[ \t]+[0-9]+[ \t]*$"
_TSPLIB_KEYWORD = r"(?m)^[ \t]*(NODE_COORD_SECTION|EDGE_WEIGHT_SECTION)[ \t:]*$"
_LIBSVM_START = (
    r"\A(\s*#.*\n)*+(\s*[-+\d.eE]+[ \t]*\n)*+\s*[-+\d.,eE]+( qid:\d+)?"
    r"([ \t]+\d+:[-+\d.eE]+)++[ \t]*(#|\n|\S*\Z)"
)
# Tested in this order. A text that matches none is a table.
_TEXT_FORMATS = (
    _TextFormat("mtx", matrices.MATRIX_MARKET_BANNER, matrices.read_matrix_market),
    _TextFormat("arff", r"(?i)\A(\s*%.*\n)*+\s*@relation\s", matrices.read_arff),
    _TextFormat("tsplib", _TSPLIB_KEYWORD, matrices.read_tsplib),
    _TextFormat("libsvm", _LIBSVM_START, matrices.read_libsvm),
    _TextFormat("edges", graphs.NETWORKX_START, graphs.read_networkx_edges, True),
    _TextFormat("edges", rf"\A{graphs.KONECT_HEADER}", graphs.read_konect, True),
    _TextFormat("multicut", r"\A\s*MULTICUT[ \t]*\n", graphs.read_multicut, True),
    _TextFormat(
        "graphml", rf"(?s)\A\s*(?=<).{{0,4096}}?{graphs.XML_TAG}graphml", graphs.read_graphml, True
    ),
    _TextFormat("gml", graphs.GML_START, graphs.read_gml, True),
    _TextFormat("pace", r"(?m)^[ \t]*p[ \t]+cep\b", graphs.read_dimacs),
    _TextFormat("dimacs", _DIMACS_PROBLEM, graphs.read_dimacs),
    _TextFormat("pajek", graphs.PAJEK_VERTICES, graphs.read_pajek),
    _TextFormat("phylip", matrices.is_phylip, matrices.read_phylip),
    _TextFormat("cplib", matrices.is_cplib, matrices.read_cplib),
    _TextFormat("metis", graphs.is_metis, graphs.read_metis),
    _TextFormat("sif", lambda text: False, graphs.read_sif),  # only its suffix identifies it
)
_ARRAY_READERS = {"npy": binary.read_npy, "npz": binary.read_npz, "mat": binary.read_matlab}

# Formats that are recognised but not read, each with its remedy.
_UNSUPPORTED_BINARY = {
    rb"\xd0\xcf\x11\xe0": ".xls workbooks are not supported; save the file as .xlsx or .csv",
    rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]": "R's .rda and .rds are not supported; in R, use write.csv",
    rb"\xfd7zXZ|BZh[1-9]1AY": "xz and bzip2 are not supported; unpack the file, or use write.csv",
    rb"MATLAB 7\.3": "MATLAB 7.3 is not supported; in MATLAB, run save('file.mat', 'A', '-v7')",
    rb"\x89HDF": "HDF5 is not supported; save the matrix as .npy or .csv",
}
_UNSUPPORTED_TEXT = {
    r"(?i)\s*dl[\s,]+(n[rcm]?\s*=|n\s+\d|format\b)": (
        "UCINET's DL is not supported; in UCINET, export a Pajek file or a spreadsheet"
    ),
    r'\s*(\[\s*[\[{]|\{\s*"|<\?xml|<gexf|(strict )?(di)?graph\b[^,;\n]*\{)': (
        "JSON, GEXF and DOT are not supported; save an edge list, a matrix or GraphML"
    ),
    r"\s*[(\[][^\n()\[\],]+,[^\n()\[\]]+[)\]],?\n": (
        "printed tuples and lists are not supported; remove the brackets and the quotes"
    ),
    r"(# \S+\n(([^\s#,;]+|[^\s#\d]\S* [-+.\de]+)\n)++(# \S+\n(?=#))*){2,}+(# \S+\n)*\s*\Z": (
        "LGL's adjacency lists are not supported; save one pair per line"
    ),
    r"([0-9]+ [^\W\d].*\n)++#\n[0-9]+ [0-9]+\b": (
        "the Trivial Graph Format is not supported; delete all lines through the #"
    ),
}


def read_file(path: Path, options: LoadOptions) -> RawInput:
    """Read the file at `path`, in `options.format` or else in the format of its content."""
    content, suffix = read_bytes(path), Path(path.name.lower().removesuffix(".gz")).suffix
    for signature, message in _UNSUPPORTED_BINARY.items():
        if re.match(signature, content):
            raise InputError(message)
    is_format_inferred = options.format in (None, "matrix", "edges")
    format_name = (
        binary.detect_binary_format(content, suffix) if is_format_inferred else options.format
    )
    if options.table is not None and format_name not in ("npz", "mat", "xlsx"):
        option = format_options(table=None)
        raise InputError(
            f"{option} applies only to workbooks, .mat files and .npz files; omit the option"
        )
    if format_name == "xlsx":
        options.reject_options(("encoding",), "a workbook")
        return _convert_table(trim_table(binary.read_sheet(content, options.table)), options)
    if format_name in (*_ARRAY_READERS, "parquet"):
        options.reject_options(("encoding", "header"), f"the format {format_name}")
        if format_name != "parquet":
            return _ARRAY_READERS[str(format_name)](content, options)
        raw_input = read_frame(binary.read_parquet(content), options)
        return replace(raw_input, description=f"Parquet {raw_input.description}")
    text = decode_text(content, options.encoding)
    del content
    if suffix == ".sif" and options.format is None and not options.columns:
        format_name = "sif"
    for candidate in _TEXT_FORMATS:
        if candidate.name == format_name or (
            format_name is None and _has_format(candidate, text, options)
        ):
            return _read_text_format(candidate, text, options)
    for pattern, message in _UNSUPPORTED_TEXT.items():
        if options.format is None and re.match(pattern, text.body):
            raise InputError(message)
    table = read_table(text, _select_separator(text, options))
    del text
    return _convert_table(table, options)


def _has_format(candidate: _TextFormat, text: Text, options: LoadOptions) -> bool:
    is_eligible = not options.has_point_kind or candidate.name in ("mtx", *_POINT_FORMATS)
    if not is_eligible or options.format not in (None, candidate.name):
        return False
    signature = candidate.signature
    return signature(text) if callable(signature) else bool(re.search(signature, text.body[:65536]))


def _read_text_format(text_format: _TextFormat, text: Text, options: LoadOptions) -> RawInput:
    format_name = text_format.name
    options.reject_options(("header",), f"the format {format_name}")
    if format_name in _POINT_FORMATS and not options.has_point_kind:
        raise InputError(f"{format_name.upper()} files contain points; pass {format_point_kinds()}")
    if options.columns and not (text_format.has_columns or options.has_point_kind):
        raise InputError(
            f"a {format_name} file has no columns for {format_options(columns=None)}; omit the "
            "option"
        )
    return text_format.read(text, options)


def _select_separator(text: Text, options: LoadOptions) -> str | None:
    """Return ";" if `text` is one column with decimal commas; raise InputError if ambiguous."""
    pattern = r"\s*[^\W\d][^\n,;\t]*\n(?=[^,]*,)(-?\d+(,\d+)?(\n+|\Z))++\Z"
    if not options.has_point_kind or not re.match(pattern, text.body):
        return None
    if options.header is None:
        raise InputError(
            "the first line has one cell, so each comma could be a decimal mark or a separator; "
            f"pass {format_options(header=True)} if the line is the heading of one column, or "
            f"{format_options(header=False)} if the line is the title of a two-column table"
        )
    return ";" if options.header else None


def _convert_table(table: Table, options: LoadOptions) -> RawInput:
    if options.has_point_kind:
        return read_points(table, options)
    is_edge_format_allowed = options.format != "matrix"
    if options.has_edge_kind or (is_edge_format_allowed and is_edge_list(table, options.header)):
        return read_edges(table, options)
    return read_matrix(table, options)
