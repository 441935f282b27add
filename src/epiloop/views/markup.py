"""A terminal's report as HTML, for a notebook or a page. Users' text is escaped."""

import html
from collections.abc import Iterable, Sequence

from epiloop.views.terminal import Cell, TextLine, TextTable, cell_text, printable


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _row(tag: str, cells: Sequence[Cell], table: TextTable) -> str:
    sides = ("right" if table.is_numeric(at) else "left" for at in range(len(cells)))
    elements = (
        f'<{tag} style="text-align:{side}">{html.escape(cell_text(cell))}</{tag}>'
        for side, cell in zip(sides, cells, strict=True)
    )
    return f"<tr>{''.join(elements)}</tr>"


def element(part: TextLine | TextTable) -> str:
    if isinstance(part, TextTable):
        body = "".join(_row("td", cells, part) for cells in part.rows)
        return f"<table>{_row('th', part.headings, part)}{body}</table>"
    text = _escaped(part.text.strip("\n"))
    if part.style == "bold":
        text = f"<b>{text}</b>"
    return f'<p style="white-space:pre-wrap;margin:.4em 0">{text}</p>' if text else ""


def report(parts: Iterable[TextLine | TextTable]) -> str:
    # The classes stop a notebook's MathJax from reading dollar signs in users' text as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(element, parts))}</div>'
