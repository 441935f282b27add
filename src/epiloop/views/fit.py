"""A fit as a table, a figure and a file."""

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epiloop.estimation.fitting import Fit
from epiloop.files import PathLike, check_target
from epiloop.model.expression import Floats
from epiloop.views import terminal
from epiloop.views.export import FIGURE_FORMATS, TABLE_FORMATS, save_figure, save_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (*TABLE_FORMATS, *FIGURE_FORMATS)


def on_calendar(origin: datetime.date | None, days: Floats) -> Any:
    return (
        days
        if origin is None
        else np.datetime64(origin, "s") + np.round(days * 86_400).astype("timedelta64[s]")
    )


def show(fit: Fit) -> None:
    terminal.say(f"{fit.model}: {fit.loss_name} fit to {fit.observations:,} observations", "bold")
    for reading in fit.readings:
        terminal.say(reading)
    rows = [
        (name, *(terminal.number(x, 6) for x in (v.estimate, v.low, v.high)))
        for name, v in fit.parameters.items()
    ]
    terminal.table(("", "estimate", "95% from", "to"), rows)
    measure = "Sum of squares" if fit.loss_name == "least-squares" else "Negative log-likelihood"
    terminal.say(f"{measure} {fit.loss:.6g}, reached from {fit.starts_agreeing} of {fit.starts} starts.")
    for name, dispersion in fit.dispersion.items():
        terminal.say(f"Variance of {name}: mean + {dispersion:.3g} × mean².")


def figure(fit: Fit) -> "Figure":
    from epiloop.views.style import INK, count_axis, date_axis, panels

    drawing, axes = panels(len(fit._series), width=8, height=3.6)
    for panel, (series, means) in zip(axes, fit._series, strict=True):
        time = on_calendar(fit._origin, series.ends)
        panel.plot(time, means, label="fit")
        panel.plot(time, series.values, "o", color=INK, markersize=3.5, label="reported")
        panel.set(
            title=f"{series.name} against {series.column}",
            ylabel="new in each period" if series.is_count else "number",
        )
        panel.legend()
        count_axis(panel)
        if fit._origin:
            date_axis(panel)
        else:
            panel.set_xlabel("day")
    return drawing


def save(fit: Fit, path: PathLike) -> None:
    if check_target(path, FORMATS) in FIGURE_FORMATS:
        from epiloop.views.plotting import plot

        save_figure(plot(fit), path)
    else:
        rows = [(name, each.estimate, each.low, each.high) for name, each in fit.parameters.items()]
        save_table(pd.DataFrame(rows, columns=["parameter", "estimate", "low", "high"]), path)
