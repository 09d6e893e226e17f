"""Write a document into a directory: two pages, the figures, and each table as CSV and LaTeX."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from relaxbench.io import output_formats
from relaxbench.io.output_formats import LATEX_TABLE, PLOT, REPORT_PAGE, RESULTS_TABLE, OutputFormat
from relaxbench.io.output_guard import Output, has_format, validate_outputs
from relaxbench.io.writing import write_bytes, write_csv, write_text
from relaxbench.report.document import Block, Figure, Heading, Table
from relaxbench.report.rendering import render_html, render_latex, render_markdown

_PAGE_STEMS = ("report", "claims")
_PAGE_SUFFIXES = (".md", ".html")


def list_report_outputs(
    directory: Path, stem: str = "report", has_results_table: bool = False
) -> Iterator[Output]:
    """Yield the pages named `stem` in `directory`, and results.csv if `has_results_table`."""
    for suffix in _PAGE_SUFFIXES:
        yield Output("out", directory / f"{stem}{suffix}", REPORT_PAGE)
    if has_results_table:
        yield Output("out", directory / "results.csv", RESULTS_TABLE)


def publish_report(
    title: str, blocks: Sequence[Block], directory: Path, stem: str = "report"
) -> None:
    """Write `blocks` under `title` into `directory`, as the pages `stem`.md and `stem`.html.

    Nothing is written if a page, a figure or a table would replace an unrelated file.
    """
    blocks = [Heading(title, 1), *blocks]
    figures = {
        directory / "figures" / f"{block.name}.{suffix}": content
        for block in blocks
        if isinstance(block, Figure)
        for suffix, content in block.files.items()
    }
    tables = {
        directory / "tables" / f"{block.name}.csv": block
        for block in blocks
        if isinstance(block, Table)
    }
    figure_format = _build_attachment_format(directory, ".pdf", PLOT)
    table_format = _build_attachment_format(directory, ".tex", LATEX_TABLE)
    validate_outputs(
        [
            *list_report_outputs(directory, stem),
            *(Output("out", path, figure_format) for path in figures),
            *(Output("out", path, table_format) for path in tables),
            *(Output("out", path.with_suffix(".tex"), table_format) for path in tables),
        ]
    )
    # Write the PDF or LaTeX file first: the format check of its PNG or CSV sibling depends on it.
    for path, content in sorted(figures.items()):
        write_bytes(path, content)
    for path, table in tables.items():
        write_text(path.with_suffix(".tex"), render_latex(table))
        write_frame(path, table.frame, None)
    markdown = f"{render_markdown(blocks)}\n{output_formats.MARKDOWN_SIGNATURE}"
    html = render_html(title, blocks) + output_formats.HTML_SIGNATURE
    write_text(directory / f"{stem}.md", markdown, REPORT_PAGE)
    write_text(directory / f"{stem}.html", html, REPORT_PAGE)


def _build_attachment_format(
    directory: Path, sibling_suffix: str, sibling_format: OutputFormat
) -> OutputFormat:
    """Return the format of the figure or table files in `directory`, which have no signature.

    A path matches if `directory` contains a report page, or if the path with `sibling_suffix` has
    `sibling_format`.
    """
    pages = (directory / f"{stem}{suffix}" for stem in _PAGE_STEMS for suffix in _PAGE_SUFFIXES)
    has_report = any(has_format(page, REPORT_PAGE) for page in pages)
    return OutputFormat(
        sibling_format.description,
        lambda path: has_report or has_format(path.with_suffix(sibling_suffix), sibling_format),
    )


def write_frame(path: Path, frame: Any, output_format: OutputFormat | None = RESULTS_TABLE) -> None:
    """Write the DataFrame `frame` to `path` as CSV, with missing values empty and dicts as JSON.

    An existing file must have `output_format`, unless that is None.
    """
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    cells = ([json.dumps(cell) if isinstance(cell, dict) else cell for cell in row] for row in rows)
    write_csv(path, [list(map(str, frame.columns)), *cells], output_format)
