"""Tables and sentences for a terminal. Users' text is never read as markup or as control codes."""

import math
import re
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_PIPE_WIDTH = 160


def printable(text: str) -> str:
    return _CONTROL.sub(lambda found: f"\\x{ord(found.group()):02x}", text)


def number(value: float, digits: int = 4) -> str:
    """A number for a person: whole with separators when large, else to a few significant digits."""
    if math.isnan(value):
        return "–"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def _console() -> Console:
    return Console(highlight=False, width=None if sys.stdout.isatty() else _PIPE_WIDTH)


def say(text: str = "", style: str = "") -> None:
    _console().print(Text(printable(text), style=style), soft_wrap=True)


def table(
    headings: Sequence[str], rows: Iterable[Sequence[str | float]], numbers_from: float = math.inf
) -> None:
    """Print rows under headings. Columns that hold numbers, and all from `numbers_from` on, are aligned right."""
    listed = list(rows)
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for at, heading in enumerate(headings):
        numeric = at >= numbers_from or any(not isinstance(row[at], str) for row in listed)
        grid.add_column(Text(printable(heading)), justify="right" if numeric else "left", overflow="fold")
    for row in listed:
        grid.add_row(*(Text(printable(cell) if isinstance(cell, str) else number(cell)) for cell in row))
    _console().print(grid)
