"""One look for every figure."""

import math
import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FixedFormatter, FixedLocator, FuncFormatter, NullFormatter

from epiloop.views.light_axis import lighten_axes

# The Okabe-Ito colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#333333", "#999999")
INK = "#222222"
_VECTOR_DPI = 72
_NARROW_INCHES = 4.4
_NARROW_LETTERS = 38

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "grid.color": "#e8e8e8",
    "font.size": 10,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "savefig.dpi": 130,
    "svg.hashsalt": "epiloop",
    "text.parse_math": False,  # a $ in a user's name is text
}


def styled(fixed_titles: bool = False) -> AbstractContextManager[None]:
    """Draw and save inside this, so that the caller's Matplotlib settings stay as they are.

    `fixed_titles` is quicker, and suits axes that have nothing above them.
    """
    return mpl.rc_context(STYLE | {"axes.titley": 1.0} if fixed_titles else STYLE)


def pin_colours(figure: Figure) -> Figure:
    """A line looks up a colour such as "C1" only when it is drawn, which may be outside `styled`."""
    # Searching the whole figure would place its ticks, and so fail on dates that saving refuses by name.
    legends = filter(None, [*figure.legends, *(axes.get_legend() for axes in figure.axes)])
    lines = [line for axes in figure.axes for line in axes.lines]
    for line in [*lines, *(line for legend in legends for line in legend.findobj(Line2D))]:
        line.set_color(to_rgba(line.get_color()))
    return figure


def fix_layout(figure: Figure, kind: str) -> None:
    """For a figure that is saved once, as `kind`. Matplotlib would draw it twice, and find its ticks a dozen times."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    # Text is fitted to pixels in a PNG, and has its exact size in SVG and PDF.
    (FigureCanvasAgg if kind == "png" else FigureCanvasSVG)(figure)
    figure.set_dpi(STYLE["savefig.dpi"] if kind == "png" else _VECTOR_DPI)
    for axes in figure.axes:
        for spine in axes.spines.values():
            spine.set_in_layout(False)
        if isinstance(dates := axes.xaxis.get_major_formatter(), ConciseDateFormatter):
            ticks = axes.xaxis.get_majorticklocs().tolist()
            labels = FixedFormatter(dates.format_ticks(ticks))  # type: ignore[no-untyped-call]
            labels.set_offset_string(dates.get_offset())  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(FixedLocator(ticks))
            axes.xaxis.set_major_formatter(labels)
        lighten_axes(axes)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)


def panels(
    rows: int = 1, columns: int = 1, width: float = 9, height: float = 3.4
) -> tuple[Figure, list[Axes]]:
    """A figure outside pyplot's global state, and its axes row by row. `height` is that of one row."""
    figure = Figure(figsize=(width, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def wrapped_panels(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """`count` panels, in as many rows as they need."""
    figure, axes = panels(max(1, math.ceil(count / columns)), columns, width, height)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def narrowed(figure: Figure) -> Figure:
    """Lay the figure out again for a phone, in one column, so that its text keeps its size."""
    grid = figure.add_gridspec(len(figure.axes), 1)
    for row, axes in enumerate(figure.axes):
        axes.set_subplotspec(grid[row])
        axes.set_title(textwrap.fill(axes.get_title("left"), _NARROW_LETTERS))
        if isinstance(dates := axes.xaxis.get_major_locator(), AutoDateLocator):
            dates.maxticks = dict.fromkeys(dates.maxticks, 6)
    for title in figure.texts:
        title.set_text(textwrap.fill(title.get_text(), _NARROW_LETTERS))
    for legend in list(figure.legends):
        legend.remove()
        texts = [each.get_text() for each in legend.get_texts()]
        handles = [each or Artist() for each in legend.legend_handles]
        figure.legend(handles, texts, loc="outside lower center", ncols=2)
    figure.set_size_inches(_NARROW_INCHES, 2.1 * len(figure.axes) + 1.2)
    return figure


def date_axis(axes: Axes) -> None:
    ticks = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(ticks)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(ticks))  # type: ignore[no-untyped-call]


def time_axis(axes: Axes, dated: bool) -> None:
    if dated:
        date_axis(axes)
    else:
        axes.set_xlabel("day")


def log_axis(axes: Axes) -> None:
    """A logarithmic x axis in plain numbers, since Matplotlib's own labels are mathematics."""
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def count_axis(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))


def line_legend(axes: Axes, texts: Sequence[str]) -> None:
    """For the lines of `axes`. Many words would cover them, so those go below."""
    # Given outright, because Matplotlib hides labels that start with an underscore.
    if sum(map(len, texts)) < 70:
        axes.legend(axes.get_lines(), texts, ncols=1 + len(texts) // 7)
    else:
        axes.legend(
            axes.get_lines(), texts, ncols=2, fontsize=8.5, loc="upper center", bbox_to_anchor=(0.5, -0.2)
        )
