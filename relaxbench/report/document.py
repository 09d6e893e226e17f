"""The document model: a report is a list of blocks.

All text is plain, and each renderer escapes it. A figure, table or section that
raises an exception becomes an `Omission`, so that the rest of the report is still written.
"""

import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from numbers import Integral, Real
from typing import Any

import numpy as np

from relaxbench.errors import format_error

_log = logging.getLogger("relaxbench.report")
_MAX_STEM_PART_LENGTH = 48


@dataclass(frozen=True)
class Heading:
    """A section heading. Level 1 is the page title."""

    text: str
    level: int = 2


@dataclass(frozen=True)
class Paragraph:
    """A paragraph of plain text."""

    text: str


class Omission(Paragraph):
    """The paragraph that replaces a failed block or section. It contains the error message."""


@dataclass(frozen=True)
class Bullets:
    """A bulleted list of plain text `items`."""

    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    """Verbatim text, such as a command."""

    text: str


@dataclass(frozen=True)
class Link:
    """A link to another report. `page` is its path without the suffix .md or .html."""

    text: str
    page: str


@dataclass(frozen=True)
class Table:
    """A DataFrame with its caption.

    `name` is the stem of its CSV and LaTeX files. A page shows the first `max_rows` rows.
    """

    name: str
    caption: str
    frame: Any
    max_rows: int = 80

    @property
    def header(self) -> list[str]:
        """The column names as text."""
        return list(map(str, self.frame.columns))

    @cached_property
    def cells(self) -> list[list[str]]:
        """The formatted values of all rows."""
        return [list(map(format_value, row)) for row in self.frame.itertuples(index=False)]

    @property
    def numeric_mask(self) -> list[bool]:
        """For each column, whether its dtype is numeric."""
        return [dtype.kind in "fiu" for dtype in self.frame.dtypes]

    @property
    def page_caption(self) -> str:
        """The caption, with the path of the CSV file if the row count exceeds `max_rows`."""
        hidden_count = len(self.frame) - self.max_rows
        footnote = f" {hidden_count:,} more rows are in tables/{self.name}.csv."
        return self.caption + footnote * (hidden_count > 0)


@dataclass(frozen=True)
class Figure:
    """A figure. `name` is the stem of its files.

    Rendering dominates a report's runtime, so `render` is called on the first access to `files`.
    """

    name: str
    caption: str
    render: Callable[[], dict[str, bytes]]

    @cached_property
    def files(self) -> dict[str, bytes]:
        """The file contents, by the suffixes "png" and "pdf"."""
        return self.render()


Block = Heading | Paragraph | Bullets | Code | Link | Table | Figure


@dataclass(frozen=True)
class Section:
    """The output of an analysis: `summary_sentences` for the summary, and `blocks` for the body."""

    summary_sentences: list[str] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)


def merge_sections(sections: Sequence[Section]) -> Section:
    """Return one section with the sentences and the blocks of `sections`, in order."""
    sentences = [sentence for section in sections for sentence in section.summary_sentences]
    return Section(sentences, [block for section in sections for block in section.blocks])


def _record_omission(description: str, error: Exception) -> Omission:
    """Log `error` for the block or section `description`, and return an `Omission` for it."""
    text = f"The report omits {description}, which failed with {format_error(error).rstrip('.')}."
    _log.warning(text)
    _log.debug("Traceback of the omission", exc_info=error)
    return Omission(text)


def isolate_block[**P](description: str) -> Callable[[Callable[P, Block]], Callable[P, Block]]:
    """Return a decorator for a block builder that converts an exception to an `Omission`.

    `description` names the block in the text of the `Omission`.
    """
    return _catch_errors(lambda error: _record_omission(description, error))


def isolate_section[**P](
    description: str,
) -> Callable[[Callable[P, Section]], Callable[P, Section]]:
    """Return a decorator for a section builder that converts an exception to an `Omission`.

    `description` names the section in the text of the `Omission`.
    """
    return _catch_errors(lambda error: Section([], [_record_omission(description, error)]))


def _catch_errors(build_fallback: Callable[[Exception], Any]) -> Callable[..., Any]:
    """Return a decorator that catches any exception and returns `build_fallback(error)`."""

    def decorate_builder(builder: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(builder)
        def call_builder(*args: Any, **kwargs: Any) -> Any:
            try:
                return builder(*args, **kwargs)
            except Exception as error:
                return build_fallback(error)

        return call_builder

    return decorate_builder


def separate_omissions(blocks: Iterable[Block]) -> tuple[list[Block], list[str]]:
    """Render the figures and tables of `blocks` into their caches.

    Returns the rendered blocks, and the text of each `Omission`. A numeric suffix is appended to a
    duplicate figure or table name.
    """
    rendered_blocks: list[Block] = []
    omissions, name_counts = [], Counter[tuple[type, str]]()
    for block in blocks:
        if isinstance(block, Figure | Table):
            name_counts[key := (type(block), block.name)] += 1
            if name_counts[key] > 1:
                block = replace(block, name=f"{block.name}-{name_counts[key]}")
            try:
                _ = block.files if isinstance(block, Figure) else block.cells
            except Exception as error:
                block = _record_omission(f"the {type(block).__name__.lower()} {block.name}", error)
        if isinstance(block, Omission):
            omissions.append(block.text)
        else:
            rendered_blocks.append(block)
    return rendered_blocks, list(dict.fromkeys(omissions))


def build_file_stem(*name_parts: str) -> str:
    """Return a lower-case, hyphenated file stem of the ASCII alphanumerics in `name_parts`."""
    text = " ".join(name_part[:_MAX_STEM_PART_LENGTH].replace("'", "") for name_part in name_parts)
    return "-".join(re.findall("[a-z0-9]+", text.lower()))


def format_value(value: object) -> str:
    """Return `value` as text: a number with three or four digits, and a dash if it is missing."""
    if value is None or (isinstance(value, Real) and math.isnan(value)):
        return "-"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        if 100 <= abs(number) < 1e9:
            decimals = 0 if number.is_integer() or abs(number) >= 1e4 else 1
            return f"{number:,.{decimals}f}"
        return f"{number:.3g}" if abs(number) >= 1e-3 or number == 0 else f"{number:.1e}"
    return " ".join(str(value).split())


def format_list(values: Iterable[object], max_items: int = 6) -> str:
    """Join `values` as in "a, b and c". Items beyond `max_items` are replaced by a count."""
    items = list(map(str, values))
    if len(items) > max_items:
        items = [*items[: max_items - 1], f"{len(items) - max_items + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
