"""Renderers of a document: Markdown, HTML, LaTeX and terminal text.

pandas' renderers would still need the escaping here. Its Markdown writer escapes nothing, and its
LaTeX writer does not escape <, >, |, [ and *.
"""

import html
import math
import re
from base64 import b64encode
from collections.abc import Sequence
from urllib.parse import quote

from relaxbench.report.document import Block, Bullets, Code, Figure, Heading, Link, Paragraph, Table

_MARKDOWN_SYNTAX = re.compile(
    r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|^[#+-]|(?<=^\d)[.)](?= )|:(?=//)|(?<=www)\.|@"
)
_LATEX_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    # In braces, so that they are not parsed as arguments of a preceding line break.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)
_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; margin: 0; }
main { max-width: 68rem; margin: 0 auto; padding: 1rem 1rem 4rem; overflow-wrap: anywhere; }
h1, h2, h3 { line-height: 1.2; }
h1 + h2 { margin-top: 1rem; }
h2 { margin-top: 2.2rem; padding-bottom: .25rem; border-bottom: 1px solid #ddd; }
p, li, figcaption { max-width: 52rem; }
li { margin: .35rem 0; }
a { color: #0b5c9e; }
pre { background: #f4f4f2; padding: .7rem; overflow-x: auto; font-size: .85rem; }
figure { margin: 1.5rem 0; }
figcaption, .caption { color: #555; font-size: .9rem; }
.wide { overflow-x: auto; }
img { display: block; width: 100%; max-width: 52rem; height: auto; }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; text-align: left; vertical-align: top; overflow-wrap: normal; }
th { border-bottom: 2px solid #444; vertical-align: bottom; }
td { white-space: nowrap; }
td.long { white-space: normal; min-width: 20rem; }
.number { text-align: right; }
tbody tr:nth-child(even) { background: #f6f6f4; }
"""
# The command prints two more lines, with the path of the report.
_TERMINAL_LINES, _TERMINAL_WIDTH = 43, 100
# A header, three rows, the count of the other rows, and an empty line.
_MIN_TABLE_LINES = 6


def render_markdown(blocks: Sequence[Block]) -> str:
    """Return `blocks` as Markdown that links to the PNG files in figures/."""
    return "\n\n".join(map(_render_markdown_block, blocks)) + "\n"


def _escape_markdown(text: str) -> str:
    text = " ".join(text.split())
    return text if text == "-" else html.escape(_MARKDOWN_SYNTAX.sub(r"\\\g<0>", text), quote=False)


def _render_markdown_block(block: Block) -> str:
    match block:
        case Heading(text, level):
            return f"{'#' * level} {_escape_markdown(text)}"
        case Paragraph(text):
            return _escape_markdown(text)
        case Bullets(items):
            return "\n".join(f"- {_escape_markdown(item)}" for item in items)
        case Code(text):
            fence = "`" * max([3, *(len(backticks) + 1 for backticks in re.findall("`+", text))])
            return f"{fence}\n{text}\n{fence}"
        case Link(text, page):
            return f"[{_escape_markdown(text)}]({quote(page)}.md)"
        case Figure(name, caption):
            return f"![{name}](figures/{name}.png)\n\n{_escape_markdown(caption)}"
        case Table():
            rules = ["--:" if is_numeric else ":--" for is_numeric in block.numeric_mask]
            header, *rows = (
                map(_escape_markdown, row) for row in [block.header, *block.cells[: block.max_rows]]
            )
            lines = (f"| {' | '.join(row)} |" for row in [header, rules, *rows])
            return _escape_markdown(block.page_caption) + "\n\n" + "\n".join(lines)


def render_html(title: str, blocks: Sequence[Block]) -> str:
    """Return `blocks` as one HTML page with `title`, with embedded figures and no script."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_CSS}</style>"
    )
    body = "\n".join(map(_render_html_block, blocks))
    page = f"<head>{head}</head>\n<body><main>\n{body}\n</main></body>"
    return f'<!doctype html>\n<html lang="en">{page}</html>\n'


def _render_element(tag: str, text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{tag}{attribute}>{html.escape(text)}</{tag}>"


def _render_html_block(block: Block) -> str:
    match block:
        case Heading(text, level):
            return _render_element(f"h{level}", text)
        case Paragraph(text):
            return _render_element("p", text)
        case Bullets(items):
            return f"<ul>{''.join(_render_element('li', item) for item in items)}</ul>"
        case Code(text):
            return _render_element("pre", text)
        case Link(text, page):
            return f'<p><a href="{quote(page)}.html">{html.escape(text)}</a></p>'
        case Figure(name, caption):
            png = b64encode(block.files["png"]).decode()
            image = f'<img alt="{html.escape(name)}" src="data:image/png;base64,{png}">'
            return f"<figure>{image}{_render_element('figcaption', caption)}</figure>"
        case Table():
            mask, rows = block.numeric_mask, block.cells[: block.max_rows]
            head = _render_html_row("th", block.header, mask)
            body = "\n".join(_render_html_row("td", row, mask) for row in rows)
            table = f"<table><thead>{head}</thead><tbody>\n{body}\n</tbody></table>"
            # On a narrow screen the div scrolls horizontally, and the page does not.
            return _render_element("p", block.page_caption, "caption") + (
                f'<div class="wide">{table}</div>'
            )


def _render_html_row(tag: str, cells: Sequence[str], numeric_mask: Sequence[bool]) -> str:
    elements = (
        _render_element(tag, text, "number" if is_numeric else "long" * (len(text) > 60))
        for text, is_numeric in zip(cells, numeric_mask, strict=True)
    )
    return f"<tr>{''.join(elements)}</tr>"


def render_latex(table: Table) -> str:
    """Return all rows of `table` as a booktabs tabular, with their text escaped."""
    header, *rows = (
        " & ".join(" ".join(cell.split()).translate(_LATEX_ESCAPES) for cell in row) + r" \\"
        for row in [table.header, *table.cells]
    )
    alignment = "".join("r" if is_numeric else "l" for is_numeric in table.numeric_mask)
    body = [r"\toprule", header, r"\midrule", *rows, r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *body, r"\end{tabular}", ""])


def render_terminal_summary(tables: Sequence[Table], sentences: Sequence[str]) -> str:
    """Return `tables` and then `sentences` as terminal text, limited to _TERMINAL_LINES lines.

    Long tables are truncated. If all `tables` are nonempty and exceed the line limit, the last
    table is omitted. `sentences` are never truncated.
    """
    available_line_count = _TERMINAL_LINES - sum(
        max(1, math.ceil(len(sentence) / _TERMINAL_WIDTH)) for sentence in sentences
    )
    nonempty_tables = [table for table in tables if len(table.frame)]
    table_heights = [len(table.frame) + 2 for table in nonempty_tables]
    if tables and len(nonempty_tables) == len(tables) and sum(table_heights) > available_line_count:
        del nonempty_tables[-1], table_heights[-1]
    lines: list[str] = []
    for index, table in enumerate(nonempty_tables):
        reserved_line_count = min(sum(table_heights[index + 1 :]), available_line_count // 2)
        max_lines = min(
            max(available_line_count - reserved_line_count, _MIN_TABLE_LINES), available_line_count
        )
        if max_lines >= min(_MIN_TABLE_LINES, table_heights[index]):
            lines += (table_lines := _render_text_table(table, max_lines))
            available_line_count -= len(table_lines)
    return "\n".join([*lines, *sentences])


def _render_text_table(table: Table, max_lines: int) -> list[str]:
    """Return at most `max_lines` aligned lines of `table`, the last of which is empty."""
    cells = table.cells if len(table.cells) + 2 <= max_lines else table.cells[: max_lines - 3]
    rows = [table.header, *cells]
    first_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join(
            [first_cell.ljust(first_width), *map(str.rjust, remaining_cells, widths, strict=True)]
        )
        for first_cell, *remaining_cells in rows
    ]
    if hidden_count := len(table.cells) - len(cells):
        lines.append(f"and {hidden_count:,} more, in the report")
    return [*lines, ""]
