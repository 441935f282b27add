"""A forecast: in the terminal, as a hubverse table and as fan charts."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epiloop.files import PathLike
from epiloop.forecasting.forecast import Forecast
from epiloop.forecasting.targets import EVERYWHERE
from epiloop.forecasting.wis import quantile_at
from epiloop.readers.series.days import date_or_day, format_day
from epiloop.views import terminal
from epiloop.views.base import View
from epiloop.views.export import save_table
from epiloop.views.readings import say_how_read

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 40
_PANELS = 60


def _title(result: Forecast) -> str:
    unit = {1: "by day", 7: "by week"}.get(round(result.period), f"by periods of {result.period:.0f} days")
    return f"{result.target} {unit}, as of {format_day(result.as_of)}"


def _with_name(result: Forecast, location: str) -> str:
    name = result._names.get(location, location)
    return location if name == location else f"{name} ({location})"


def show(result: Forecast) -> None:
    say_how_read(result.notes)
    rows = list(result.forecasts)
    if len(rows) > _ROWS and result.period == 1:
        rows = [row for row in rows if row.horizon % 7 == 6] or rows
    rows = rows[:_ROWS]
    terminal.say(f"{_title(result)}\n")
    terminal.table(
        ["location", "horizon", "period ends", "median", "2.5%", "97.5%", "P(increase)"],
        [
            (
                _with_name(result, row.location),
                row.horizon,
                format_day(row.date),
                row.estimate,
                row.low,
                row.high,
                f"{row.probability_of_increase:.0%}",
            )
            for row in rows
        ],
    )
    if len(rows) < len(result.forecasts):
        terminal.say(f"\n{len(rows)} of {len(result.forecasts):,} forecasts; --out writes them all.")
    if result.peaks:
        _show_peaks(result)
    if result.submission:
        terminal.say(f"\nThe submission is in {result.submission}")


def _show_peaks(result: Forecast) -> None:
    terminal.say("\nThe season's highest week, with 95% intervals\n")
    rows: list[tuple[str | float, ...]] = []
    for peak in result.peaks[:_PANELS]:
        weeks = (format_day(day) for day in (peak.week, peak.week_low, peak.week_high))
        size = peak.size
        location = _with_name(result, peak.location)
        rows.append((location, size.estimate, size.low, size.high, *weeks, f"{peak.probability_passed:.0%}"))
    terminal.table(["location", "size", "2.5%", "97.5%", "week ends", "2.5%", "97.5%", "passed"], rows)


def figure(result: Forecast) -> "Figure":
    from epiloop.views import style

    reports = result._reports
    quantiles = result._quantiles
    groups = list(quantiles.about.groupby("location", sort=False))
    more = f" (the first {_PANELS} of {len(groups)} locations)" * (len(groups) > _PANELS)
    groups = groups[:_PANELS]
    columns = 1 if len(groups) == 1 else 2 if len(groups) <= 6 else 3
    drawing, panels = style.wrapped_panels(len(groups), columns, 7 + 1.5 * columns, 2.6 + (columns == 1))
    drawing.suptitle(terminal.printable(_title(result) + more), x=0.01, ha="left", fontweight="bold")

    def along(days: Any) -> Any:
        return [date_or_day(day, quantiles.dated) for day in days]

    for axes, (location, rows) in zip(panels, groups, strict=True):
        past = slice(-max(3 * len(rows), 20), None)
        at = reports.locations.index(str(location))
        history = reports.values[at, past]
        axes.plot(along(reports.days[past]), history, ".-", color=style.INK, lw=0.8, ms=4, label="reported")
        if result._nowcast is not None and not np.array_equal(
            result._nowcast, reports.values, equal_nan=True
        ):
            nowcast = result._nowcast[at, past]
            axes.plot(along(reports.days[past]), nowcast, "--", color="C0", lw=1, zorder=1.5, label="nowcast")
        ends = rows["target_end_date"].to_numpy()
        values = quantiles.values[rows.index]
        if len(ends) == 1:  # a band needs a width
            ends = ends + np.array([-result.period / 3, 0])
            values = values[[0, 0]]
        for share, alpha in ((0.95, 0.18), (0.5, 0.35)):
            low, high = (quantile_at(values, 0.5 + side * share / 2) for side in (-1, 1))
            axes.fill_between(
                along(ends), low, high, color="C0", alpha=alpha, lw=0, label=f"{share:.0%} interval"
            )
        axes.plot(along(ends), quantile_at(values, 0.5), color="C0", ls="-", label="median")
        name = result._names.get(str(location), str(location))
        axes.set(title="" if location == EVERYWHERE else terminal.printable(name), ylim=(0, None))
        style.count_axis(axes)
        style.time_axis(axes, quantiles.dated)
    drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return drawing


def save_parquet(table: pd.DataFrame, path: PathLike) -> None:
    """Hubs declare `value` as double, even for counts. Only Parquet stores the type."""
    save_table(table.astype({"value": float}) if "output_type" in table else table, path)


VIEW = View(
    show,
    Forecast.to_frame,
    figure,
    writers={".parquet": lambda result, path: save_parquet(result.to_frame(), path)},
)
