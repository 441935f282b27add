"""Trajectories as a summary, a table and a file."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.files import PathLike, atomic, check_target
from epiloop.views import terminal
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


def summary(result: xr.Dataset) -> dict[str, Any]:
    """The start, peak and end of each column; over several runs, their medians."""
    days, columns = result["day"].to_numpy(), {}
    for name, column in whole_population(result).data_vars.items():
        values = np.atleast_2d(column.to_numpy())
        known = np.where(np.isnan(values), -np.inf, values)
        each_run = {
            "start": values[:, 0],
            "peak": known.max(axis=1),
            "peak_day": days[known.argmax(axis=1)],
            "final": values[:, -1],
        }
        columns[name] = {key: float(np.median(found)) for key, found in each_run.items()}
    about = {key: result.attrs[key] for key in ("model", "engine")}
    return about | {"days": days[-1], "runs": result.sizes.get("run", 1), "columns": columns}


def print_summary(result: xr.Dataset) -> None:
    found = summary(result)
    runs = f", median of {found['runs']:,} runs" if found["runs"] > 1 else ""
    groups = ", all groups together" if strata(result) else ""
    terminal.say(
        f"{found['model']}: {found['days']:g} days on the {found['engine']} engine{runs}{groups}", "bold"
    )
    rows = [(name, *column.values()) for name, column in found["columns"].items()]
    terminal.table(("", "day 0", "peak", "on day", f"day {found['days']:g}"), rows)


def as_frame(result: xr.Dataset) -> pd.DataFrame:
    """One row for each run, day and group."""
    axes = [*(name for name in ("run", "day") if name in result.dims), *strata(result)]
    frame = result.to_dataframe(dim_order=axes).reset_index()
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
