"""Trajectories as a summary, a table and a file."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from epiloop.engines.daily_readings import is_incidence
from epiloop.experiments.datasets import as_frame, strata, whole_population
from epiloop.interval import interval_of
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats
from epiloop.views import terminal
from epiloop.views.base import View
from epiloop.views.export import save_dataset
from epiloop.views.simulation import ensembles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from epiloop.experiments.stream import Streamed


def daily_peaks(model: Model, reports: xr.Dataset, each_day: xr.Dataset) -> dict[str, Floats]:
    """The peak and its day, by run, of the columns that may peak between two reports."""
    if each_day is reports:
        return {}
    columns = whole_population(each_day).data_vars
    return {
        str(name): _peak(column) for name, column in columns.items() if not is_incidence(model, str(name))
    }


def _peak(column: xr.DataArray) -> Floats:
    values = np.atleast_2d(column.values)
    known = np.where(np.isnan(values), -np.inf, values)
    return np.column_stack([known.max(axis=1), column["day"].values[known.argmax(axis=1)]])


def summary(
    result: xr.Dataset, bands: bool = True, peaks: Mapping[str, Floats] | None = None
) -> dict[str, Any]:
    """The start, peak and end of each column; over several runs, their medians and their spread."""
    days = result["day"].values
    pooled = whole_population(result)
    columns = {}
    intervals = {}
    for name, column in pooled.data_vars.items():
        values = np.atleast_2d(column.values)
        peak = peaks[str(name)] if peaks and name in peaks else _peak(column)
        each_run = {
            "start": values[:, 0],
            "peak": peak[:, 0],
            "peak_day": peak[:, 1],
            "final": values[:, -1],
        }
        columns[name] = {key: float(np.median(found)) for key, found in each_run.items()}
        with np.errstate(invalid="ignore"):
            intervals[name] = {key: interval_of(found) for key, found in each_run.items()}
    about = {key: result.attrs[key] for key in ("model", "engine", "seed") if key in result.attrs}
    about |= {"days": days[-1], "runs": result.sizes.get("run", 1), "columns": columns}
    if about["runs"] > 1:
        about |= {"intervals": intervals} | ({"bands": ensembles.bands(pooled)} if bands else {})
    return about | ({"outbreak": ensembles.outbreaks(result)} if ensembles.has_outbreaks(result) else {})


def print_summary(result: xr.Dataset, peaks: Mapping[str, Floats] | None = None) -> None:
    found = summary(result, bands=False, peaks=peaks)
    runs = f", median of {found['runs']:,} runs" if found["runs"] > 1 else ""
    groups = ", all groups together" if strata(result) else ""
    seed = f", seed {found['seed']}" if "seed" in found else ""
    title = f"{found['model']}: {found['days']:g} days on the {found['engine']} engine"
    terminal.say(title + runs + groups + seed, "bold")
    headings = ["", "day 0", "peak", "on day", f"day {found['days']:g}"]
    rows = [[name, *column.values()] for name, column in found["columns"].items()]
    for at, key in ((5, "final"), (3, "peak")) if "intervals" in found else ():
        headings.insert(at, "95% of runs")
        for row in rows:
            row.insert(at, ensembles.span(found["intervals"][row[0]][key]))
    terminal.table(headings, rows, numbers_from=1)
    if "outbreak" in found:
        ensembles.print_outbreaks(found["outbreak"])


def print_streamed(written: "Streamed") -> None:
    seed = "" if written.seed is None else f", seed {written.seed}"
    terminal.say(f"Wrote {written.rows:,} rows of {written.runs:,} runs to {written.file}{seed}.")
    if written.resumed:
        terminal.say(f"{written.resumed:,} of {written.chunks:,} chunks were already done.")


def figure(result: xr.Dataset) -> "Figure":
    from epiloop.views.simulation import curves

    return curves.figure(result)


VIEW = View(print_summary, as_frame, figure, summary, writers={".nc": save_dataset})
