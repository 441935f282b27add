"""Comparisons and sweeps as tables and figures."""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epiloop.experiments.datasets import whole_population
from epiloop.experiments.outcomes import MEASURES, NOTICEABLE
from epiloop.experiments.scenarios import Comparison, Sweep
from epiloop.files import PathLike, check_target
from epiloop.views import terminal
from epiloop.views.export import FIGURE_FORMATS, TABLE_FORMATS, save_figure, save_table
from epiloop.views.plotting import plot
from epiloop.views.style import count_axis, date_axis, panels

FORMATS = (*TABLE_FORMATS, *FIGURE_FORMATS)

_TITLES = dict(zip(MEASURES, ("peak", "on day", "attack rate", "deaths", "duration"), strict=True))
_PANELS = _TITLES | {"peak_day": "day of the peak", "duration": "duration in days"}
_MOST_ROWS = 60
_MOST_PANELS = 12
_COLUMNS = 3


def _measures(result: Comparison | Sweep) -> list[str]:
    return [name for name in MEASURES if result.table[name].notna().any()]


def as_json(result: Comparison | Sweep) -> dict[str, Any]:
    about = {key: getattr(result, key) for key in ("days", "runs", "seed", "watch", "notes")}
    rows = result.table.to_dict("records")
    if isinstance(result, Sweep):
        return {"model": result.model, "varied": result.varied, **about, "points": rows}
    return about | {"scenarios": rows}


def save(result: Comparison | Sweep, path: PathLike) -> None:
    if check_target(path, FORMATS) in TABLE_FORMATS:
        save_table(result.table, path)
    else:
        save_figure(plot(result), path)


def print_table(result: Comparison | Sweep) -> None:
    table = result.table
    measures = _measures(result)
    keys = result.varied if isinstance(result, Sweep) else ("scenario",)
    runs = f", median and 95% of {result.runs:,} runs" if result.runs > 1 else ""
    seed = "" if result.seed is None else f", seed {result.seed}"
    terminal.say(f"{_subject(result)}: {result.days:g} days{runs}{seed}", "bold")
    rows = [
        [
            *(row[key] if isinstance(row[key], str) else f"{row[key]:,.10g}" for key in keys),
            *(_cell(row, name) for name in measures),
        ]
        for row in table.head(_MOST_ROWS).to_dict("records")
    ]
    terminal.table((*keys, *(_TITLES[name] for name in measures)), rows, numbers_from=len(keys))
    if len(table) > _MOST_ROWS:
        terminal.say(f"… and {len(table) - _MOST_ROWS:,} more rows, which --out and --json hold.")
    unfinished = " A + marks an epidemic that is not over." * bool((table["ongoing"] >= 0.5).any())
    terminal.say("\n".join(["", *result.notes]))
    terminal.say(f"The duration is the days above {NOTICEABLE:.0%} of the peak, first to last.{unfinished}")


def _cell(row: Mapping[Any, Any], name: str) -> str:
    def text(value: float) -> str:
        is_share = name == "attack_rate" and not math.isnan(value)
        return f"{terminal.number(100 * value, 3)}%" if is_share else terminal.number(value)

    middle = text(row[name]) + "+" * (name == "duration" and row["ongoing"] >= 0.5)
    if math.isnan(row.get(f"{name}_low", math.nan)):
        return middle
    return f"{middle} ({text(row[f'{name}_low'])} to {text(row[f'{name}_high'])})"


def _subject(result: Comparison | Sweep) -> str:
    if isinstance(result, Sweep):
        return f"{result.model} over {', '.join(result.varied)}"
    return f"{len(result.table)} scenario{'s' * (len(result.table) > 1)}"


def figure(result: Comparison | Sweep) -> Figure:
    drawing = _sweep(result) if isinstance(result, Sweep) else _comparison(result)
    runs = f" (median and 95% of {result.runs:,} runs)" if result.runs > 1 else ""
    drawing.suptitle(_subject(result) + runs, x=0.01, ha="left")
    return drawing


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else max(1, min(count, _COLUMNS))
    drawing, axes = panels(max(1, -(-count // columns)), columns, width=max(4.2 * columns, 10), height=3.2)
    for unused in axes[count:]:
        unused.set_visible(False)
    return drawing, axes[:count]


def _curves(panel: Axes, title: str, curves: Mapping[str, xr.DataArray], colours: list[Any]) -> None:
    time = "date" if all("date" in curve.coords for curve in curves.values()) else "day"
    for at, (curve, colour) in enumerate(zip(curves.values(), colours, strict=True)):
        values = np.atleast_2d(curve.transpose(..., "day").to_numpy())
        low, middle, high = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
        panel.plot(curve[time].to_numpy(), middle, color=colour, linestyle=("-", "--", ":")[at // 8 % 3])
        if len(values) > 1:
            panel.fill_between(curve[time].to_numpy(), low, high, color=colour, alpha=0.15, linewidth=0)
    panel.set_title(title)
    count_axis(panel)
    if time == "date":
        date_axis(panel)
    else:
        panel.set_xlabel("day")


def _comparison(result: Comparison) -> Figure:
    """The watched value, then each column that all the scenarios have."""
    pooled = {name: whole_population(runs) for name, runs in result.trajectories.items()}
    shared = [
        str(name) for name in next(iter(pooled.values())) if all(name in each for each in pooled.values())
    ]
    shown = {result.watch: result.curves} if result.table["peak"].notna().any() else {}
    shown |= {name: {label: each[name] for label, each in pooled.items()} for name in shared}
    drawing, axes = _grid(min(len(shown), _MOST_PANELS))
    for panel, (title, curves) in zip(axes, shown.items(), strict=False):
        _curves(panel, title, curves, [f"C{at % 8}" for at in range(len(pooled))])
    if axes:
        drawing.legend(
            axes[0].get_lines(), list(pooled), loc="outside lower center", ncols=min(len(pooled), 4)
        )
    return drawing


def _sweep(result: Sweep) -> Figure:
    """Each measure against one value, or as a map over two; over more, the median of the others' points."""
    table = result.table
    measures = _measures(result)
    moving = [name for name in result.varied if table[name].nunique() > 1] or list(result.varied[:1])
    drawing, axes = _grid(len(measures) + (len(moving) == 1))
    if len(moving) == 1:
        panel = axes.pop(0)
        _curves(
            panel,
            result.watch,
            result.curves,
            list(mpl.colormaps["viridis"](np.linspace(0, 0.9, len(result.curves)))),
        )
        panel.legend(panel.get_lines(), list(result.curves), fontsize=7)
    for panel, name in zip(axes, measures, strict=True):
        panel.set(
            title=_PANELS[name] + ", median over the other values" * (len(moving) > 2), xlabel=moving[0]
        )
        if len(moving) == 1:
            _line(panel, table.sort_values(moving[0]), moving[0], name)
            continue
        cells = table.groupby([moving[1], moving[0]])[name].median().unstack()
        mesh = panel.pcolormesh(
            cells.columns, cells.index, cells.to_numpy(), shading="nearest", rasterized=True
        )
        count_axis(drawing.colorbar(mesh, ax=panel).ax)
        panel.set_ylabel(moving[1])
        panel.grid(visible=False)
    return drawing


def _line(panel: Axes, table: pd.DataFrame, along: str, name: str) -> None:
    panel.plot(table[along], table[name], marker="o" if len(table) <= 30 else "", markersize=4)
    if f"{name}_low" in table:
        panel.fill_between(table[along], table[f"{name}_low"], table[f"{name}_high"], alpha=0.15, linewidth=0)
    if name == "duration" and len(unfinished := table[table["ongoing"] >= 0.5]):
        panel.plot(unfinished[along], unfinished[name], "^", color="C1", label="not over on the last day")
        panel.legend()
    count_axis(panel)
