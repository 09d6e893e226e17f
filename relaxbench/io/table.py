"""The table type for text, workbooks, Parquet, DataFrames and arrays, and its typed columns."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import batched, count, filterfalse, zip_longest
from typing import Any

import numpy as np

from relaxbench.errors import InputError
from relaxbench.io.raw import format_list, quote_list, quote_text
from relaxbench.model.arrays import Integers, Matrix, Vector, factorize_keys
from relaxbench.model.numerals import SHORT_DIGITS
from relaxbench.option_syntax import format_option

MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null", "none", "-", ".", "?"})
MAX_EXACT_INTEGER = 2**53
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# A number such as 1,200 or 1.200, whose mark may separate decimals or thousands.
AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
GROUPED_NUMBER = re.compile(
    r"[-+−]?[1-9]\d{0,2}(?:(,\d{3})+(?:\.\d+|,\d{3})|(\.\d{3})+,\d+"
    r"|([\xa0\u202f]\d{3})+(?:[.,]\d+)?)"
)
_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)? ?%?", re.ASCII)
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")
_COLUMN_RANGE = re.compile(r"([0-9]{1,9})(-([0-9]{0,9}))?")
# 1/2 is the affinity of a pair that was not observed.
_CONSTANTS = {"true": 1.0, "false": 0.0, "1/2": 0.5, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_SAMPLE_SIZE = 60
CHUNK_SIZE = 20_000


def is_number(cell: str) -> bool:
    """Return whether `cell` is a number in any supported notation."""
    return bool(_NUMBER.fullmatch(cell) or GROUPED_NUMBER.fullmatch(cell)) or cell == "1/2"


def is_plain_number(cell: str) -> bool:
    """Return whether `cell` is a decimal number that `float` parses."""
    return _PLAIN_NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _DATE.match(cell) is not None


def is_text(cell: str) -> bool:
    """Return whether `cell` is neither a number, a Boolean nor a missing value."""
    lowercase_cell = cell.lower()
    return not (
        is_number(cell) or lowercase_cell.lstrip("+-") in MISSING or lowercase_cell in _CONSTANTS
    )


def is_mostly_text(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_text, cells)) > len(cells)


def is_counter(cells: Sequence[str], start: int) -> bool:
    """Return whether `cells` are `start`, `start` + 1 and so on."""
    return list(cells) == list(map(str, range(start, start + len(cells))))


def get_cell(row: Sequence[str], index: int) -> str:
    """Return cell `index` of `row`, or "" if `index` is out of range."""
    return row[index] if index < len(row) else ""


def drop_missing_cells(cells: Collection[str]) -> list[str]:
    """Return the `cells` that are not missing. If `cells` contains "+", "-" is a sign."""
    missing = MISSING - {"-"} if "+" in cells else MISSING
    return [cell for cell in cells if cell.lower() not in missing]


def format_cell(value: object) -> str:
    """Return `value` as cell text without loss of precision; None and NaN become empty."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else repr(float(value))
    return "" if value is None else str(value)


def check_exact_integers(cells: Iterable[str], location: str) -> None:
    """Raise InputError if float64 would round one of the integers among `cells`."""
    for cell in cells:
        digits = cell.lstrip("+-")
        has_many_digits = (
            digits.isdecimal() and SHORT_DIGITS < len(digits.strip("0")) <= len(digits) < 300
        )
        if has_many_digits and int(digits) != int(float(digits)):
            raise InputError(
                f"{location} contains {quote_text(cell)}, an integer above 2**53 that float64 "
                "would round; subtract a common offset, or use a larger unit"
            )


@dataclass(frozen=True)
class Table:
    """Rows of cells. `split_record` splits a record on demand, to limit memory use.

    `parse_columns` is a faster column parser, which returns None for an irregular table.
    """

    records: Sequence[Any]
    row_labels: Any  # each record's line number, or its label in a DataFrame
    split_record: Callable[[Any], list[str]] = list
    parse_columns: Callable[[Table], list[Column] | None] | None = None
    row_noun: str = "line"
    is_typed: bool = False  # its cells were Python values, whose types the ids retain
    decimal_mark: str = "."  # empty if the decimal separator cannot be inferred
    thousands_mark: str = ""
    comments: Sequence[str] = ()  # the comment lines before the first row
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: int) -> list[str]:
        """Return the cells of row `index`, without trailing empty ones."""
        cells = self.split_record(self.records[index])
        while cells and not cells[-1]:
            cells.pop()
        return cells or [""]

    def __iter__(self) -> Iterator[list[str]]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def sample(self) -> list[list[str]]:
        """Evenly spaced rows in reverse order, without the first row, which may be a header."""
        return [self[i] for i in range(len(self) - 1, 0, -max(1, len(self) // _SAMPLE_SIZE))]

    @property
    def width(self) -> int:
        """The largest number of cells in the first row and in `sample`."""
        return max(map(len, [self[0], *self.sample]))

    def skip_rows(self, row_count: int) -> Table:
        """Return the table without its first `row_count` rows."""
        if not row_count:
            return self
        rows = slice(row_count, None)
        return replace(self, records=self.records[rows], row_labels=self.row_labels[rows])

    def format_row(self, index: int) -> str:
        """Return the location of row `index` for a message, such as "line 3"."""
        label = self.row_labels[index]
        return f"{self.row_noun} {quote_text(label) if isinstance(label, str) else label}"

    def quote_row(self, index: int) -> str:
        """Return the location and the cells of row `index` for a message."""
        return f"{self.format_row(index)}, {quote_text(' '.join(self[index]))}"

    def parse_number(self, cell: str) -> float:
        """Return the number in `cell`, or NaN if it is missing. Raise ValueError if non-numeric."""
        if (lowercase_cell := cell.lower()) in MISSING or lowercase_cell in _CONSTANTS:
            return _CONSTANTS.get(lowercase_cell, np.nan)
        if not is_number(cell):
            raise ValueError("not a number")
        digits = cell.replace("−", "-").rstrip("% ")
        if grouped_match := GROUPED_NUMBER.fullmatch(digits):
            digits = digits.replace(next(filter(None, grouped_match.groups()))[0], "")
        elif (match := AMBIGUOUS_NUMBER.fullmatch(digits)) and match[1] != self.decimal_mark:
            if match[1] != self.thousands_mark:
                raise ValueError(f"the character {match[1]!r} could mark thousands or decimals")
            digits = digits.replace(match[1], "")
        return float(digits.replace(",", ".")) / (100 if cell.endswith("%") else 1)

    def parse_number_or_nan(self, cell: str) -> float:
        """Return the number in `cell`, or else NaN."""
        with suppress(ValueError):
            return self.parse_number(cell)
        return np.nan

    def parse_cell(self, row_index: int, column_index: int, cell: str) -> float:
        """Return the number in `cell`. An InputError cites `row_index` and `column_index`."""
        try:
            return self.parse_number(cell)
        except ValueError as error:
            location = f"{self.format_row(row_index)}, column {column_index + 1}"
            raise InputError(f"{location} contains {quote_text(cell)}: {error}") from None

    def parse_row(self, row_index: int, cells: list[str], first_column: int = 0) -> Vector:
        """Return `cells`, which start at `first_column` of row `row_index`, as numbers."""
        values = None
        if self.decimal_mark == ".":
            with suppress(ValueError):
                values = np.array(cells, dtype=float)
        if values is None:
            indexed_cells = enumerate(cells, first_column)
            values = np.array([self.parse_cell(row_index, *item) for item in indexed_cells])
        if (np.abs(values) >= MAX_EXACT_INTEGER).any():
            check_exact_integers(cells, self.format_row(row_index))
        return values

    def build_columns(self, header: Sequence[str] = (), min_count: int = 0) -> list[Column]:
        """Return the columns, named by `header`. Short rows are padded with empty cells."""
        columns = (self.parse_columns and self.parse_columns(self)) or self._encode_columns()
        min_count = max(min_count, len(header))
        while len(columns) > min_count and columns[-1].has_only_empty_cells:
            columns.pop()
        for index in range(len(columns), min_count):
            columns.append(Column(self, index, np.zeros(len(self), np.int32), [""]))
        for column, heading in zip(columns, header, strict=False):
            column.heading = heading
        return columns

    def _encode_columns(self) -> list[Column]:
        encoders: list[defaultdict[str, int]] = []
        chunks: list[list[Integers]] = []
        row_count = 0
        for rows in batched(map(self.split_record, self.records), CHUNK_SIZE, strict=False):
            for _ in range(len(encoders), max(map(len, rows))):
                encoders.append(create_encoder())
                chunks.append([np.full(row_count, encoders[-1][""], np.int32)] if row_count else [])
            transposed = zip_longest(*rows, fillvalue="")
            for encoder, codes, cells in zip_longest(encoders, chunks, transposed):
                cells = cells or [""] * len(rows)
                codes.append(np.fromiter(map(encoder.__getitem__, cells), np.int32))
            row_count += len(rows)
        return [
            Column(self, index, np.concatenate(codes), list(encoder))
            for index, (encoder, codes) in enumerate(zip(encoders, chunks, strict=True))
        ]


def create_encoder() -> defaultdict[Any, int]:
    """Return a dict that numbers its keys from 0, in order of first lookup."""
    return defaultdict(count().__next__)


def factorize_in_order(keys: Integers) -> tuple[Integers, Integers]:
    """Return the distinct `keys` in order of appearance, and each key's index among them."""
    distinct_keys, inverse = factorize_keys(keys)
    first_indices = np.full(len(distinct_keys), len(keys))
    np.minimum.at(first_indices, inverse, np.arange(len(keys)))
    order = np.argsort(first_indices)
    return distinct_keys[order], np.argsort(order).astype(np.int32)[inverse]


@dataclass(eq=False)
class Column:
    """A column of `table`. `data` contains its numbers, or else codes into its `categories`."""

    table: Table
    index: int
    data: Vector
    categories: list[str] | None = None
    heading: str | None = None
    objects: list[Any] | None = None  # the Python value of each category
    vectors: Any = None  # each row's vector, if the cells are vectors

    @classmethod
    def from_objects(cls, table: Table, index: int, values: Iterable[Any]) -> Column:
        """Build a column from Python `values`, which are compared by their text."""
        encoder, objects = create_encoder(), list[Any]()
        codes = []
        for value in values:
            codes.append(encoder[format_cell(value)])
            if len(objects) < len(encoder):
                objects.append(value.item() if isinstance(value, np.number | np.str_) else value)
        return cls(table, index, np.array(codes, np.int32), list(encoder), objects=objects)

    def __str__(self) -> str:
        return quote_text(self.heading) if self.heading else str(self.index + 1)

    @cached_property
    def _encoding(self) -> tuple[list[str], Integers]:
        if self.categories is not None:
            return self.categories, self.data
        if self.integer_values is not None:
            distinct_values, codes = factorize_in_order(self.integer_values)
            return list(map(str, distinct_values.tolist())), codes
        # Floats are read again as text, because the names 1.1 and 1.10 differ.
        encoder = create_encoder()
        cell_codes = [encoder[get_cell(row, self.index)] for row in self.table]
        return list(encoder), np.array(cell_codes, np.int32)

    @property
    def values(self) -> list[str]:
        """The distinct cells, in order of appearance."""
        return self._encoding[0]

    @property
    def codes(self) -> Integers:
        """For each row, the index of its cell in `values`."""
        return self._encoding[1]

    @property
    def python_values(self) -> list[Any]:
        """`values` with their original types, if the table has types."""
        if self.table.is_typed and self.categories is None:
            return self.data[np.unique(self.codes, return_index=True)[1]].tolist()
        return self.objects or self.values

    @property
    def cells(self) -> list[str]:
        return list(map(self.values.__getitem__, self.codes.tolist()))

    @cached_property
    def present_values(self) -> list[str]:
        """The distinct cells that are not missing."""
        return drop_missing_cells(self.values)

    @cached_property
    def text_values(self) -> list[str]:
        """The distinct cells that are neither missing nor numbers."""
        return list(filterfalse(is_number, self.present_values)) if self.categories else []

    @cached_property
    def numeric_values(self) -> Vector:
        """Each row's number, with NaN for any other cell."""
        if self.categories is None:
            return np.asarray(self.data, float)
        if self.table.decimal_mark == "." and not self.text_values:
            with suppress(ValueError):
                return np.array(self.categories, float)[self.data]
        return np.array(list(map(self.table.parse_number_or_nan, self.categories)))[self.data]

    @cached_property
    def integer_values(self) -> Integers | None:
        """Each row's integer, if all cells are integers without leading zeros."""
        if self.categories is None:
            return self.data.astype(np.int64, copy=False) if self.data.dtype.kind == "i" else None
        is_integer = all(map(PLAIN_INTEGER.fullmatch, self.categories))
        return np.array(list(map(int, self.categories)))[self.data] if is_integer else None

    @cached_property
    def distinct_count(self) -> int:
        if self.categories is not None:
            return len(self.categories)
        return int(np.count_nonzero(np.diff(np.sort(self.data)))) + 1

    @property
    def is_distinct(self) -> bool:
        return self.distinct_count == len(self.data)

    @property
    def has_only_empty_cells(self) -> bool:
        return self.categories == [""]

    @cached_property
    def is_empty(self) -> bool:
        """Whether all cells are missing."""
        return not self.present_values if self.categories else bool(np.isnan(self.data).all())

    @property
    def has_numbers(self) -> bool:
        return (
            len(self.text_values) < len(self.present_values)
            if self.categories
            else not self.is_empty
        )

    @property
    def is_numeric(self) -> bool:
        """Whether at least half of the distinct cells that are not missing are numbers."""
        return self.has_numbers and (
            not self.text_values or 2 * len(self.text_values) <= len(self.present_values)
        )

    @cached_property
    def has_fractions(self) -> bool:
        is_integer_array = self.categories is None and self.integer_values is not None
        return not is_integer_array and bool(
            (np.floor(self.numeric_values) < self.numeric_values).any()
        )

    @cached_property
    def is_row_counter(self) -> bool:
        """Whether the cells are 0, 1, 2 and so on, or 1, 2, 3 and so on."""
        values = self.integer_values
        return values is not None and values[0] in (0, 1) and (np.diff(values) == 1).all()

    def has_common_values(self, other: Column) -> bool:
        if self.integer_values is not None and other.integer_values is not None:
            return bool(np.isin(self.integer_values, other.integer_values).any())
        return not set(self.present_values).isdisjoint(other.present_values)

    def find_row(self, cell: str) -> int:
        """Return the index of the first row that contains `cell`."""
        return int(np.argmax(self.codes == self.values.index(cell)))

    def parse_numbers(self) -> Matrix:
        """Return `numeric_values`. Raise InputError for a cell that is non-numeric or inexact."""
        values = self.numeric_values
        if self.categories:
            for code in np.unique(self.data[np.isnan(values)]).tolist():
                if (cell := self.categories[code]).lower() not in MISSING:
                    self.table.parse_cell(self.find_row(cell), self.index, cell)
        if np.fmax.reduce(np.abs(values)) >= MAX_EXACT_INTEGER:
            check_exact_integers(self.values, f"column {self}")
        return values


def select_columns(
    columns: list[Column], names: Sequence[str], option: str, prefer_numbers: bool = False
) -> list[Column]:
    """Return the columns that `names`, the value of `option`, select by heading, number or range.

    A heading takes precedence over a number, unless `prefer_numbers` is set and all are numbers.
    """
    columns_by_heading = defaultdict(list)
    if not (
        prefer_numbers and all(name.isdecimal() and 0 < int(name) <= len(columns) for name in names)
    ):
        for column in columns:
            columns_by_heading[column.heading].append(column)
    selected_columns: list[Column] = []
    for name in names:
        matches, bounds = columns_by_heading[name], _COLUMN_RANGE.fullmatch(name)
        is_ambiguous = len(matches) > 1
        if bounds and not matches:
            first_number = int(bounds[1])
            last_number = int(bounds[3] or len(columns)) if bounds[2] else first_number
            matches = (
                columns[first_number - 1 : last_number]
                if 0 < first_number <= last_number <= len(columns)
                else []
            )
        if is_ambiguous or not matches:
            quantifier = "more than one" if is_ambiguous else "no"
            raise InputError(
                f"{format_option(option)}: the table has {quantifier} column {quote_text(name)}; "
                f"{describe_columns(columns)}"
            )
        selected_columns += matches
    if len(set(selected_columns)) < len(selected_columns):
        raise InputError(f"{format_option(option)} names one column twice: {quote_list(names)}")
    return selected_columns


def format_column_names(selected: Sequence[Column], columns: list[Column]) -> list[str]:
    """Return the names by which `select_columns` finds `selected` among `columns`."""
    headings = [column.heading for column in columns]
    names = [column.heading or "" for column in selected]
    if len(names) <= 6 and all(
        name == name.strip() != "" and "," not in name and not name.isdigit()
        and headings.count(name) == 1 for name in names
    ):  # fmt: skip
        return names
    number_ranges: list[list[int]] = []
    for number in (column.index + 1 for column in selected):
        if len(names) > 4 and number_ranges and number_ranges[-1][1] == number - 1:
            number_ranges[-1][1] = number
        else:
            number_ranges.append([number, number])
    used_headings = set(headings)  # a number that is also a heading is written as a range
    return [
        f"{start}" if start == end and str(start) not in used_headings else f"{start}-{end}"
        for start, end in number_ranges
    ]


def describe_columns(columns: list[Column]) -> str:
    """Return a description of `columns`: each number with its heading, or else its first cell."""
    first_row = columns[0].table[0]
    items = [
        f"{column.index + 1} {quote_text(column.heading or get_cell(first_row, column.index))}"
        for column in columns
    ]
    verb = "are" if any(column.heading for column in columns) else "start with"
    return f"the columns {verb} {format_list(items, 12)}"
