"""Delimited text as a `Table`: finds the separator, the comments, the title and the decimal mark.

`csv` splits the rows. `numpy.loadtxt` parses a regular table into columns, many times faster.
Neither needs pandas, whose import takes longer than reading a typical file.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import batched, compress, islice
from typing import Any

import numpy as np

from relaxbench.errors import InputError
from relaxbench.io.content import Text
from relaxbench.io.raw import format_count, quote_text
from relaxbench.io.table import (
    AMBIGUOUS_NUMBER,
    CHUNK_SIZE,
    GROUPED_NUMBER,
    PLAIN_INTEGER,
    Column,
    Table,
    create_encoder,
    get_cell,
    is_counter,
    is_number,
    is_plain_number,
    is_text,
)

_QUOTED_CELL = re.compile(r'"(?<![^\s,;|]")[^"]*(?:""[^"]*)*"')
# NumPy would read the names 007 and +7 as the integer 7. Two patterns search faster than one.
_NONCANONICAL_INTEGERS = re.compile(r"0(?<![\w.]0)(?<![eE][-+]0)\d"), re.compile(r"\+(?<![eE]\+)")
_MAX_TITLE_ROWS = 10


def read_table(text: Text, separator: str | None = None) -> Table:
    """Return the rows of `text` without comments and titles. `separator` is inferred if None."""
    return trim_table(split_table(text, separator=separator))


def split_table(
    text: Text, is_node: Callable[[str], bool] = lambda cell: False, separator: str | None = None
) -> Table:
    """Return the rows of `text` except comments. `separator` is inferred if None.

    A line whose first cell satisfies `is_node` is not a comment.
    """
    lines = text.split_lines()
    first_index = next((index for index, line in enumerate(lines) if line.strip()), 0)
    if declaration := re.fullmatch(r' *"?sep=([^"])"? *', lines[first_index]):
        separator, lines[first_index] = declaration[1], ""
    separator = separator or _infer_separator(lines)
    has_quotes = '"' in text.body and _join_quoted_lines(lines, separator)
    split = partial(split_line, separator=separator, has_quotes=has_quotes)
    comment_indices, is_row = _find_comments(lines, separator, split, is_node)
    comments = [lines[index].strip() for index in comment_indices if not is_row[:index].any()]
    table = Table(
        list(compress(lines, is_row.tolist())),
        np.flatnonzero(is_row).astype(np.int32) + 1,
        split,
        partial(_parse_columns, separator, has_quotes),
        decimal_mark="," if separator == ";" else ".",
        comments=comments,
        notes=list(text.notes),
    )
    return _collapse_tabs(table) if separator == "\t" and "\t\t" in text.body else table


def split_line(line: str, separator: str | None = None, has_quotes: bool = True) -> list[str]:
    """Return the stripped cells of `line`. A `separator` of None means white space."""
    if not (has_quotes and '"' in line):
        return list(map(str.strip, line.split(separator))) if separator else line.split()
    try:
        source = (
            line
            if separator
            else re.sub(r'("[^"]*")|\t', lambda match: match[1] or " ", line.strip())
        )
        cells = next(csv.reader([source], delimiter=separator or " ", skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise InputError(f"the row {quote_text(line)} cannot be split: {error}") from None
    return list(map(str.strip, cells))


def _infer_separator(lines: list[str]) -> str | None:
    """Return the first separator that occurs in all or most `lines`, or None for white space."""
    rows = (line for line in lines if line.strip() and not line.lstrip().startswith(("# ", "% ")))
    unquoted_lines = _QUOTED_CELL.sub("x", "\n".join(islice(rows, 100))).split("\n")
    sample = [line[:2000].strip(" ") for line in unquoted_lines[-80:]]
    frequencies = {mark: sum(mark in line for line in sample) / len(sample) for mark in "\t;,|"}
    candidates = [mark for mark, frequency in frequencies.items() if frequency == 1]
    space_counts = {line.count(" ") for line in sample[1:]}
    if not candidates and (
        len(space_counts) != 1 or min(space_counts) < 2 or frequencies["\t"] >= 0.5
    ):
        candidates = [mark for mark, frequency in frequencies.items() if frequency >= 0.5]
    separator = next(iter(candidates), None)
    return None if separator == "," and _has_commas_within_cells(sample) else separator


def _has_commas_within_cells(lines: list[str]) -> bool:
    """Return whether the commas in `lines` are parts of cells, and not separators.

    For example, True for `a 1 0,5` and `Smith,J 1 0.5`, and False for `7,Studio 54 Ltd` or if the
    header is `id,name`.
    """
    rows = [line.split() for line in lines]
    if any(len(row) == 1 and "," in row[0] and not is_number(row[0]) for row in rows):
        return False
    return all(
        len(row) > 1
        and is_number(row[-2])
        and not any(cell.endswith(",") for cell in row[:-1])
        and (is_number(row[-1]) or all(is_number(cell) for cell in row if "," in cell))
        for row in rows[-2:]
    )


def _join_quoted_lines(lines: list[str], separator: str | None) -> bool:
    """Join the `lines` of each multi-line record, padding with "" to preserve line numbers.

    Return whether quotes delimit cells. If `separator` is None or a tab, an unclosed quote is a
    literal character; otherwise it raises InputError.
    """
    if not any(line.count('"') % 2 for line in lines):
        return True
    start, spans = 0, []

    def iter_lines() -> Iterator[str]:
        for index, line in enumerate([*lines, ""]):
            yield "" if index == start and line.startswith(("# ", "% ")) else line

    reader = csv.reader(iter_lines(), delimiter=separator or " ", skipinitialspace=True)
    try:
        for _ in reader:
            if reader.line_num > start + 1:
                spans.append((start, reader.line_num))
            start = reader.line_num
    except csv.Error:
        spans.append((start, len(lines) + 1))
    if spans and spans[-1][1] > len(lines):
        if separator in (None, "\t"):
            return False
        raise InputError(
            f"line {spans[-1][0] + 1} opens a quote that is never closed; add the closing quote"
        )
    for span_start, span_end in spans:
        lines[span_start:span_end] = [
            "\n".join(lines[span_start:span_end]),
            *[""] * (span_end - span_start - 1),
        ]
    return True


def _find_comments(
    lines: list[str],
    separator: str | None,
    split: Callable[[str], list[str]],
    is_node: Callable[[str], bool],
) -> tuple[list[int], np.ndarray]:
    """Return the indices of the comments in `lines`, and a mask of the data rows.

    A line that starts with # or % is a data row if its numeric columns match those of the last
    unprefixed row, or if its first cell satisfies `is_node`.
    """
    is_row, prefixed_indices = np.ones(len(lines), bool), []
    for index in [i for i, line in enumerate(lines) if line[:1] in ' \t\xa0\f"#%,;|`']:
        has_comment_prefix = lines[index].lstrip().startswith(("#", "%"))
        is_row[index] = not has_comment_prefix and bool(
            lines[index].strip(f' \t\xa0\f"{separator or ""}')
        )
        is_row[index] &= not lines[index].startswith("```")  # a code fence
        prefixed_indices += [index] * has_comment_prefix
    if not prefixed_indices:
        return [], is_row
    unprefixed_indices = np.flatnonzero(is_row)
    number_mask = (
        list(map(is_number, split(lines[unprefixed_indices[-1]]))) if is_row.any() else None
    )

    @cache
    def collect_names() -> set[str]:
        return {cell for i in unprefixed_indices for cell in split(lines[i])[:2] if is_text(cell)}

    def is_data_line(index: int) -> bool:
        line = lines[index].strip()
        if is_node(line.split(separator, 1)[0].strip()):
            return True
        has_space_after_prefix, cells = line[1:2] in " \t#%", split(line)
        if separator and not has_space_after_prefix:
            return separator in line
        if number_mask is None:
            return not has_space_after_prefix and all(
                re.match(r"#[^\W\d]", cell) for cell in cells[:2]
            )
        if list(map(is_number, cells)) != number_mask:
            return False
        is_before_first_row = index < unprefixed_indices[0]
        if separator is None and has_space_after_prefix:  # the token # or % of a word vector
            return len(cells) > 2 and all(number_mask[1:])
        if separator is None:  # a hashtag node, unless the line is a leading comment
            if line[0] != "#" or not is_before_first_row:
                return line[0] == "#"
            names = {cell for i in unprefixed_indices for cell in split(lines[i])[:2]}
            has_hashtags = prefixed_indices[-1] > unprefixed_indices[0] or any(
                n[:1] == "#" for n in names
            )
            is_adjacent = index == unprefixed_indices[0] - 1
            return not names.isdisjoint(cells[:2]) or (has_hashtags and is_adjacent)
        if len(cells) < 2 or cells[0][1:].strip() in collect_names():  # a disabled row
            return False
        return cells[1] in collect_names() or (any(number_mask) and not is_before_first_row)

    is_row[[index for index in prefixed_indices if is_data_line(index)]] = True
    return [index for index in prefixed_indices[:100] if not is_row[index]], is_row


def _collapse_tabs(table: Table) -> Table:
    """Return `table` with repeated tabs merged, if merging equalizes the row lengths."""
    if len({line.strip("\t").count("\t") for line in table.records}) < 2:
        return table
    lines = [re.sub("\t+", "\t", line) for line in table.records]
    has_equal_tab_counts = len({line.count("\t") for line in table.records}) == 1
    if has_equal_tab_counts or len({line.rstrip("\t").count("\t") for line in lines}) > 1:
        return table
    return replace(table, records=lines, notes=[*table.notes, "repeated tabs taken as one"])


def _parse_columns(separator: str | None, has_quotes: bool, table: Table) -> list[Column] | None:
    """Parse `table` with NumPy, using the dtypes of `table.sample`. Return None on a mismatch."""
    rows = [table.split_record(table.records[0]), *table.sample]
    allows_integers = True
    for chunk in map("\n".join, batched(table.records, CHUNK_SIZE, strict=False)):
        if has_quotes and (f'{separator} "' in chunk or re.search(r'^ +"', chunk, re.MULTILINE)):
            return None  # unlike csv, NumPy does not skip the spaces before a quote
        allows_integers &= not any(pattern.search(chunk) for pattern in _NONCANONICAL_INTEGERS)
    dtypes, encoders = [], {}
    for index in range(len(rows[0])):
        cells = [get_cell(row, index) for row in rows]
        is_integer = all(map(PLAIN_INTEGER.fullmatch, cells))
        is_float = not is_integer and table.decimal_mark == "." and all(map(is_plain_number, cells))
        if not (is_float or (is_integer and allows_integers)):
            encoders[index] = create_encoder()
        dtypes.append((str(index), "i4" if index in encoders else "f8" if is_float else "i8"))
    converters: Any = {index: encoder.__getitem__ for index, encoder in encoders.items()}
    try:
        array = np.loadtxt(
            table.records, dtypes, comments=None, delimiter=separator,
            converters=converters or None, ndmin=1, quotechar='"' if has_quotes else None,
        )  # fmt: skip
    except ValueError, TypeError:
        return None
    columns = [Column(table, index, array[name]) for index, (name, _) in enumerate(dtypes)]
    for index, encoder in encoders.items():
        stripped_encoder = create_encoder()
        codes = np.array([stripped_encoder[cell.strip()] for cell in encoder], np.int32)
        columns[index] = Column(table, index, codes[columns[index].data], list(stripped_encoder))
    return columns if len(array) == len(table) else None


def trim_table(table: Table) -> Table:
    """Remove title rows and empty leading columns from `table`, and infer its decimal mark."""
    if not len(table):
        raise InputError("the file contains no data, only comments or empty rows")
    title_count = 0
    while title_count < _MAX_TITLE_ROWS and len(table) > 1 and _has_title(table):
        table, title_count = table.skip_rows(1), title_count + 1
    if title_count:
        table.notes.append(f"{format_count(title_count, 'title line')} skipped")
    rows = [table[0], *table.sample]
    empty_column_count = min(
        next((index for index, cell in enumerate(row) if cell), 0) for row in rows
    )
    if (
        empty_column_count
        and len(table) > 1
        and not any(any(row[:empty_column_count]) for row in table)
    ):
        split = table.split_record
        table = replace(
            table, split_record=lambda line: split(line)[empty_column_count:], parse_columns=None
        )
    decimal_mark, thousands_mark = _infer_number_separators(rows, table.decimal_mark)
    if (decimal_mark, thousands_mark) == (table.decimal_mark, ""):
        return table
    return replace(table, decimal_mark=decimal_mark, thousands_mark=thousands_mark)


def _infer_number_separators(rows: list[list[str]], default_mark: str) -> tuple[str, str]:
    """Return the decimal and thousands separators in `rows`; `default_mark` is the fallback."""
    cells = [cell for row in rows for cell in row]
    if default_mark == "." and not any("," in cell for cell in cells):
        return ".", ""
    decimal_marks, ambiguous_marks = set(), set()
    for cell in (cell.replace("−", "-").rstrip("% ") for cell in filter(is_number, cells)):
        if match := AMBIGUOUS_NUMBER.fullmatch(cell):
            ambiguous_marks.add(match[1])
        elif (grouped_match := GROUPED_NUMBER.fullmatch(cell)) and not grouped_match[3]:
            return (".", ",") if grouped_match[1] else (",", ".")
        else:
            decimal_marks.update(set(cell) & {".", ","})
    if "," in decimal_marks or (default_mark == "," and "," in ambiguous_marks):
        return ",", ""
    if "." in decimal_marks:
        return ".", ","
    return ("" if default_mark == "," and ambiguous_marks else "."), ""


def _has_title(table: Table) -> bool:
    """Return whether the first row of `table` is a title: text that is not data or a header."""
    first_row, second_row, last_row = table[0], table[1], table[-1]
    if not _is_first_row_irregular(table):
        return False
    # If its cell types match `second_row` or `last_row`, `first_row` is a truncated record.
    for row, number_mask in ((last_row, [False, False, True]), (second_row, [False, True])):
        if all(
            list(map(is_number, cells[: len(number_mask)])) == number_mask
            for cells in (first_row, row)
        ):
            return False
    text_cells = set(filter(is_text, first_row))
    if len(text_cells) < 2:
        return True
    names = text_cells.intersection(name for row in table.skip_rows(1) for name in row[:2])
    return not (
        len(names) > 1 and (2 * len(names) > len(text_cells) or names >= set(first_row[:2]))
    )


def _is_first_row_irregular(table: Table) -> bool:
    """Return whether row 0 of `table` differs in length or cell types from a header or record."""
    first_row, second_row, last_row = table[0], table[1], table[-1]
    cells = [cell for cell in first_row if cell]
    if not cells or not is_text(cells[0]) or max(map(len, table.sample)) < 2:
        return False
    if len(cells) == 1:  # the first row of a strict lower triangle contains only its name
        is_triangle = (
            len(second_row) == 2 and len(last_row) == len(table) > 2 and is_number(second_row[1])
        )
        return not is_triangle and not (len(table) == 2 and len(first_row) == len(second_row))
    if (
        first_row[0]
        and "" in first_row
        and all(map(is_text, cells + second_row))
        and any(map(is_number, last_row))
    ):
        return True  # `first_row` contains column group names, and `second_row` is the header
    if len(table.split_record(table.records[1])) == len(first_row) > len(second_row):
        return False  # `first_row` is a header, and `second_row` has trailing empty cells
    if len(cells) > 2 and 2 * sum(map(is_number, cells)) >= len(cells):
        return False
    if not any(map(is_number, second_row)) and is_number(last_row[-1]) and len(second_row) > 1:
        return len(second_row) != len(first_row) and not (
            is_number(cells[-1]) and len(first_row) > len(second_row)
        )
    width, row_count = Counter(map(len, table.sample)).most_common(1)[0]
    if 2 * row_count <= len(table.sample) or len(first_row) == width:
        return False
    if len(first_row) == width - 1:  # a header that omits the row-name column, unless square
        is_square = len(table) - 1 == width and all(map(is_number, last_row))
        return is_square and not is_counter([row[0] for row in table.skip_rows(1)], 1)
    return len(first_row) < width or not (is_number(cells[-1]) and is_number(last_row[-1]))
