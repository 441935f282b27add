"""Trajectories as a summary, a table and a file."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.engines.outbreaks import OUTCOMES
from epiloop.estimation.interval import interval_of
from epiloop.files import PathLike, atomic, check_target
from epiloop.views import ensembles, terminal
from epiloop.views.export import FIGURE_FORMATS, TABLE_FORMATS, save_figure, save_table

FORMATS = (*TABLE_FORMATS, ".nc", *FIGURE_FORMATS)


def strata(result: xr.Dataset) -> list[str]:
    return [str(name) for name in result.dims if name not in ("run", "day")]


def whole_population(result: xr.Dataset) -> xr.Dataset:
    """Each column over all groups: counts are summed, and shares and parameters are averaged by group size."""
    if not (groups := strata(result)):
        return result
    sizes = sum(column for column in result.data_vars.values() if column.attrs["role"] == "compartment")
    assert isinstance(sizes, xr.DataArray)

    def pooled(column: xr.DataArray) -> xr.DataArray:
        if groups[0] not in column.dims:
            return column
        if column.attrs["counts_people"]:
            return column.sum(groups, skipna=False, keep_attrs=True)
        return column.weighted(sizes).mean(groups, keep_attrs=True)

    return xr.Dataset({name: pooled(column) for name, column in result.data_vars.items()}, attrs=result.attrs)


def summary(result: xr.Dataset, bands: bool = True) -> dict[str, Any]:
    """The start, peak and end of each column; over several runs, their medians and their spread."""
    days, pooled, columns, intervals = result["day"].to_numpy(), whole_population(result), {}, {}
    for name, column in pooled.data_vars.items():
        values = np.atleast_2d(column.to_numpy())
        known = np.where(np.isnan(values), -np.inf, values)
        each_run = {
            "start": values[:, 0],
            "peak": known.max(axis=1),
            "peak_day": days[known.argmax(axis=1)],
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


def print_summary(result: xr.Dataset) -> None:
    found = summary(result, bands=False)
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


def as_frame(result: xr.Dataset) -> pd.DataFrame:
    """One row for each run, day and group."""
    axes = [*(name for name in ("run", "day") if name in result.dims), *strata(result)]
    frame = result.drop_vars(OUTCOMES, errors="ignore").to_dataframe(dim_order=axes).reset_index()
    if "date" in frame:
        frame.insert(axes.index("day") + 1, "date", frame.pop("date"))
    return frame


def save(result: xr.Dataset, path: PathLike) -> None:
    suffix = check_target(path, FORMATS)
    if suffix in TABLE_FORMATS:
        save_table(as_frame(result), path)
    elif suffix == ".nc":
        with atomic(path) as draft:
            result.to_netcdf(draft, engine="h5netcdf")
    else:
        from epiloop.views.plotting import plot

        save_figure(plot(result), path)
