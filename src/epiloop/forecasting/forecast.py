"""`forecast`: quantiles for the coming periods, for every location in a file."""

import math
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
import pandas as pd

from epiloop.errors import InputError, warn
from epiloop.forecasting import rounds, targets
from epiloop.forecasting.archive import EVERYWHERE, open_archive
from epiloop.forecasting.hubverse import Quantiles
from epiloop.forecasting.panel import Panel, When, spelled, when
from epiloop.forecasting.wis import quantile_at
from epiloop.interval import Interval
from epiloop.readers.options import ReadOptions, Source, TableOptions
from epiloop.readers.parsing.cells import count_of, quoted, some
from epiloop.result import Result

_SHORT_HISTORY = 10


@dataclass(frozen=True)
class Prospect(Interval):
    """The median and the 95% interval for one location and period."""

    location: str
    horizon: int
    date: When  # the period's last day


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result, view="forecast"):
    target: str
    as_of: When
    period: float  # in days
    forecasts: tuple[Prospect, ...]
    skipped: dict[str, str]  # locations without a forecast, and why
    notes: tuple[str, ...]
    _quantiles: Quantiles = field(repr=False)
    _reports: Panel = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """All 23 quantiles, in hubverse columns."""
        return self._quantiles.to_frame()

    def __repr__(self) -> str:
        rows = pd.DataFrame(self.forecasts).set_index(["location", "horizon", "date"]).to_string(max_rows=30)
        return f"{self.target} as of {spelled(self.as_of)}: median and 95% interval\n{rows}"


def forecast(
    source: Source,
    column: str | None = None,
    *,
    as_of: str | When | None = None,
    horizons: int | None = None,
    by: str | None = None,
    target: str | None = None,
    **options: Unpack[TableOptions],
) -> Forecast:
    """Forecast a column for each location, using nothing dated or published after `as_of`.

    Horizon 0 is the first period that ends after `as_of`, which defaults to the last report. `horizons` counts the
    periods: 4, or 28 for daily data. `by` names the column of locations. `target` selects rows in a file with a
    column of targets, and names the series in the output.
    """
    reading: ReadOptions = {**options, "target": None}  # the archive chooses it
    archive = open_archive(source, column, by, reading, target)
    if as_of is None:
        day = archive.known().calendar.anchor
        task = rounds.prepare_round(archive, float(archive.version_days.max(initial=day)), horizons, target)
    else:
        task = rounds.prepare_round(archive, archive.day("--as-of", as_of), horizons, target)
    issued = rounds.run(task)
    panel = task.panel
    quantiles = issued.forecasts
    if not len(quantiles.values):
        location, (code, reason) = next(iter(issued.refusals.items()))
        hint = f"The column is read as {panel.kind}; --kind changes that." * (panel.kind == "cumulative")
        raise InputError(code, reason if location == EVERYWHERE else f"{location}: {reason}", hint=hint)
    skipped = {location: reason for location, (_, reason) in issued.refusals.items()}
    notes = [*panel.notes, *_cautions(task, set(skipped))]
    notes += [f"No forecast for {location}: {reason}." for location, reason in skipped.items()]
    for note in notes:
        warn(note)
    about = quantiles.about
    prospects = map(
        Prospect,
        *(quantile_at(quantiles.values, level).tolist() for level in (0.5, 0.025, 0.975)),
        about["location"],
        about["horizon"],
        [when(day, archive.dated) for day in about["target_end_date"]],
    )
    moment = when(task.as_of, archive.dated)
    period = panel.calendar.period
    return Forecast(task.target, moment, period, tuple(prospects), skipped, tuple(notes), quantiles, panel)


def _cautions(task: rounds.Task, skipped: set[str]) -> list[str]:
    panel = task.panel
    calendar = task.panel.calendar
    notes = ["The column is read as a running total, so its increases are forecast."] * (
        panel.kind == "cumulative"
    )
    if panel.kind == "cumulative" and targets.names_totals(task.target):
        notes.append(
            f"The forecasts are labelled {quoted(task.target)}, but are of new counts and not of totals."
        )
    if targets.periods_differ(targets.stated_period(task.target), calendar.period):
        notes.append(
            f"The target {quoted(task.target)} names another period than that of the forecasts, "
            f"which is {count_of(round(calendar.period), 'day')}."
        )
    per_block = 7 if calendar.period == 1 else 1
    due = calendar.last_by(task.as_of)
    concerned: dict[str, list[str]] = {}
    for location, row, completed in zip(panel.locations, panel.values, task.completed, strict=True):
        if location in skipped:
            continue
        known = np.flatnonzero(~np.isnan(row))
        found = []
        if known[-1] < len(row) - 1 + due:
            found.append(
                f"The last report is that of {spelled(when(panel.days[known[-1]], calendar.dated))}."
            )
        if len(known) < _SHORT_HISTORY * per_block:
            found.append(
                "The history is short, so the intervals rest on other epidemics more than on this one."
            )
        last = np.nansum(row[-per_block:])
        before = np.nansum(row[-2 * per_block : -per_block])
        if before >= 50 and last < before / 5 and not math.isnan(row[-1]):
            found.append(
                "The latest reports fall very steeply. If they are incomplete, use an earlier --as-of."
            )
        if row[-1] > 0 and abs(completed[-1] / row[-1] - 1) > 0.01:
            found.append("The latest reports are adjusted for the revisions that earlier versions had.")
        for note in found:
            concerned.setdefault(note, []).append(location)
    everywhere = len(panel.locations) - len(skipped)
    return notes + [
        note if len(at) == everywhere else f"{some(at)}: {note}" for note, at in concerned.items()
    ]
