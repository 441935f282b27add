"""An engine's columns as a labelled dataset, and that as one population or one table."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from epiloop.errors import warn
from epiloop.experiments.dataset_template import DatasetTemplate
from epiloop.experiments.outbreak_sizes import OUTCOMES
from epiloop.model.definition import Model, Stratum
from epiloop.model.dimensions import summed_axes
from epiloop.model.expressions.tree import Floats, Name
from epiloop.model.labels import label, labels_of
from epiloop.model.units import counts_people

# The quantiles that bands of runs are given at.
QUANTILE_LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def warn_of_gaps(model: Model, columns: Mapping[str, Floats], times: Floats) -> None:
    for name in model.reported_outputs:
        if not math.isfinite(columns[name].sum()):
            gaps = times[~np.isfinite(columns[name].swapaxes(0, 1).reshape(len(times), -1)).all(axis=1)]
            if len(gaps):
                more = f" and {len(gaps) - 1} more" if len(gaps) > 1 else ""
                warn(f'output "{name}" is not a finite number on day {gaps[0]:g}{more}')


def as_dataset(
    model: Model, engine: str, columns: Mapping[str, Floats], times: Floats, runs: int | None
) -> xr.Dataset:
    # The labels of the last dataset are kept, since the next usually has the same.
    key = (engine, times.tobytes(), runs, [(name, column.ndim) for name, column in columns.items()])
    kept, template = model.derived.get("dataset template", (None, None))
    if kept != key:
        template = DatasetTemplate(_labels(model, engine, columns, times, runs))
        model.derived["dataset template"] = key, template
    result: xr.Dataset = template.filled(columns)
    return result


def _shared_index(values: NDArray[Any]) -> "pd.Index[Any]":
    """Before version 3, pandas lets a caller write into an index's values."""
    own = values.copy()
    own.flags.writeable = False
    index: pd.Index[Any] = pd.Index(own, copy=False)
    return index


def _labels(
    model: Model, engine: str, columns: Mapping[str, Floats], times: Floats, runs: int | None
) -> xr.Dataset:
    """The dataset with zeros that take no memory."""
    whole_days = bool((times == np.round(times)).all())
    coordinates: dict[str, object] = {} if runs is None else {"run": _shared_index(np.arange(runs))}
    coordinates["day"] = _shared_index(times.astype(np.int64) if whole_days else times)
    if model.start:
        seconds = np.round(times * 86_400).astype("timedelta64[s]")
        coordinates["date"] = ("day", np.datetime64(model.start, "s") + seconds)
    coordinates |= {stratum.name: list(stratum.groups) for stratum in model.strata}
    variables = {}
    labels = labels_of(model)
    compartments = set(model.compartments)
    not_people = {*model.not_people, *model.species}
    for name, column in columns.items():
        strata = [stratum.name for stratum in model.strata] if column.ndim == 3 else []
        shaped = np.broadcast_to(0.0, (*column.shape[:2], *model.shape[: len(strata)]))
        role = "compartment" if name in compartments else "output" if name in model.outputs else "driven"
        axes = ("run", "day", *strata)
        dims = axes[1:] if runs is None else axes
        data = shaped[0] if runs is None else shaped
        about: dict[str, object] = {"role": role, "counts_people": int(counts_people(model, name))}
        about |= {"not_people": 1} if name in not_people else {}
        if (words := label(labels, name)) != name:
            about["long_name"] = words  # as in the CF conventions
        variables[name] = xr.Variable(dims, data, about, fastpath=True)
    attributes = {"model": model.name, "engine": engine, "format": 1}
    return xr.Dataset(variables, coordinates, attributes)


def _columns(result: xr.Dataset) -> dict[str, xr.Variable]:
    """As bare variables, since to take one column from a dataset xarray looks at all of them."""
    variables = result.variables
    return {str(name): variables[name] for name in result.data_vars}


def with_own_strata(model: Model, result: xr.Dataset) -> xr.Dataset:
    """Each column by just the strata that it differs by: I.a and I.b as I by strain, and sum(I, age) without ages.

    A share has no sum, so its parts stay beside its value for everyone.
    """
    summed = model.cached(
        "summed axes", lambda: {name: summed_axes(model, Name(name)) for name in model.outputs}
    )
    if not (model.expansion or any(summed.values())):
        return result
    columns = {
        name: column.isel(
            {model.strata[axis].name: 0 for axis in summed.get(name, ())}, missing_dims="ignore"
        )
        for name, column in _columns(result).items()
    }
    if model.expansion is None:
        return result.assign(columns)
    declared = model.expansion.declared
    for name, parts in model.expansion.parts.items():
        if name in columns and parts.keys() <= columns.keys() and counts_people(model, name):
            own = [each for each in declared.strata if each.name in next(iter(parts.values()))]
            role = "compartment" if name in declared.compartments else "output"
            attributes = columns[next(iter(parts))].attrs | {"role": role, "counts_people": 1}
            if "long_name" in attributes:
                attributes["long_name"] = label(labels_of(model), name)
            joined = _joined([columns.pop(part) for part in parts], own)
            joined.attrs = attributes
            order = [each.name for each in declared.strata if each.name in joined.dims]
            columns[name] = joined.transpose(..., *order)
    first = {name: columns[name] for name in declared.compartments if name in columns}
    written = {each.name: list(each.groups) for each in model.expansion.strata}
    axes = result.coords.to_dataset().assign_coords(written)
    labelled = {name: axes.assign({name: column})[name] for name, column in (first | columns).items()}
    return xr.Dataset(labelled, attrs=result.attrs)


def _joined(parts: Sequence[xr.Variable], by: Sequence[Stratum]) -> xr.Variable:
    """With a dimension for each stratum, of which the last varies fastest among the parts."""
    sizes = {axis: size for part in parts for axis, size in part.sizes.items()}
    spread = [part.set_dims(sizes).values for part in parts]  # type: ignore[no-untyped-call]
    values = np.stack(spread, axis=-1)
    sizes |= {each.name: len(each.groups) for each in by}
    return xr.Variable(tuple(sizes), values.reshape(*sizes.values()))


def column_labels(result: xr.Dataset) -> dict[str, str]:
    return {
        name: each.attrs["long_name"] for name, each in _columns(result).items() if "long_name" in each.attrs
    }


def strata(result: xr.Dataset | xr.DataArray) -> list[str]:
    return [str(name) for name in result.dims if name not in ("run", "day")]


def whole_population(result: xr.Dataset, keep: Collection[str] = ()) -> xr.Dataset:
    """Each column over all groups: counts are summed, and shares and parameters are averaged by group size.

    The strata in `keep` are not pooled.
    """
    if not (groups := [name for name in strata(result) if name not in keep]):
        return result
    columns = _columns(result)
    compartments = [
        column
        for column in columns.values()
        if column.attrs.get("role") == "compartment" and "not_people" not in column.attrs
    ]
    # Some strata may divide only some of the compartments.
    partial = {name for name in strata(result) if any(name not in column.dims for column in compartments)}
    sizes = sum(column.sum([name for name in column.dims if name in partial]) for column in compartments)

    def pooled(column: xr.Variable) -> xr.Variable:
        if not (own := [name for name in groups if name in column.dims]):
            return column
        if column.attrs["counts_people"]:
            return column.sum(own, skipna=False, keep_attrs=True)
        weighted = xr.DataArray(column).weighted(xr.DataArray(sizes))
        return weighted.mean([name for name in groups if name not in partial], keep_attrs=True).variable

    whole = xr.Dataset({name: pooled(column) for name, column in columns.items()}, attrs=result.attrs)
    return whole.assign_coords(
        {name: each for name, each in result.coords.items() if set(each.dims) <= set(whole.dims)}
    )


def as_frame(result: xr.Dataset) -> pd.DataFrame:
    """One row for each run, day and group.

    Where strata divide only some columns, a column has rows of its own with no label for the others, so that to add
    up the rows counts no one twice.
    """
    first = ("draw", "run", "day") if "runs_per_draw" in result.attrs else ("run", "day")
    times = [name for name in first if name in result.dims]
    groups = tuple(name for name in strata(result) if name not in first)
    axes = [*times, *groups]
    result = result.drop_vars(OUTCOMES, errors="ignore")
    by_strata: dict[tuple[str, ...], list[str]] = {}
    columns = _columns(result)
    for name, column in columns.items():
        by_strata.setdefault(tuple(each for each in groups if each in column.dims), []).append(name)
    has_whole_compartments = any(
        columns[name].attrs.get("role") == "compartment" for name in by_strata.get((), ())
    )
    if len(by_strata) < 2 or (by_strata.keys() == {(), groups} and not has_whole_compartments):
        frame = result.to_dataframe(dim_order=axes).reset_index()
    else:
        parts = (
            result[names].to_dataframe(dim_order=[*times, *own]).reset_index()
            for own, names in by_strata.items()
        )
        frame = pd.concat(parts).sort_values(times, kind="stable", ignore_index=True)
        frame = frame.fillna(dict.fromkeys(groups, ""))
        frame = frame[[*axes, *(name for name in ("date", *result.data_vars) if name in frame)]]
    if "date" in frame:
        frame.insert(axes.index("day") + 1, "date", frame.pop("date"))
    return frame
