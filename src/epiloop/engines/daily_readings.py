"""Runs that are read each day however seldom they report, so that no wave falls between two reports."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epiloop.engines.request import Request
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats
from epiloop.model.units import counts_flows

# Beyond these, a run is read every few days.
_MOST_DAYS = 20_000
_MOST_VALUES = 50_000_000
_ROUNDING = 1e-9


def with_daily_times(request: Request) -> Request:
    """The request with whole days among its times. Under a fixed step they are whole steps."""
    times = request.times
    step = request.options.get("step", 1.0)
    # The most whole steps that fit in a day, or one step if it is longer.
    spacing = step * max(math.floor(1 / step + _ROUNDING), 1)
    most = min(_MOST_DAYS, _MOST_VALUES * len(times) / max(request.values_per_run, 1))
    spacing *= max(math.ceil(times[-1] / spacing / most), 1)
    if np.diff(times).max(initial=0.0) <= spacing + _ROUNDING:
        return request
    days = np.round(np.arange(math.ceil(times[-1] / spacing - _ROUNDING)) * spacing, 12)
    next_report = times[np.searchsorted(times, days - _ROUNDING)]
    # A day that differs from a report only by rounding is that report.
    merged = np.union1d(times, days[next_report > days + _ROUNDING])
    return replace(request, times=merged, reported=np.isin(merged, times))


def is_incidence(model: Model, name: str) -> bool:
    """Whether a column is an incidence: it counts flows, and so has a value only at a report."""
    return name in model.outputs and counts_flows(model, name)


def at_reports(request: Request, columns: Mapping[str, Floats]) -> dict[str, Floats]:
    """Of columns over run and the request's times, the part that was asked for."""
    if request.reported is None:
        return dict(columns)
    return {name: column.compress(request.reported, axis=1) for name, column in columns.items()}
