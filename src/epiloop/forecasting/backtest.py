"""`backtest`: the forecasts that would have been made on past dates, and their scores."""

import math
from collections import Counter
from collections.abc import Iterator
from numbers import Real
from typing import Any, Unpack

import numpy as np

from epiloop import progress
from epiloop.errors import InputError
from epiloop.experiments.dask import Scheduler, distribute, on_scheduler
from epiloop.forecasting import rounds
from epiloop.forecasting.archive import (
    Archive,
    archive_of,
    open_archive,
    read_reports,
)
from epiloop.forecasting.hubverse import Quantiles, joined
from epiloop.forecasting.panel import When, spelled, when
from epiloop.forecasting.scoring import Backtest, outcomes, summarise
from epiloop.readers.options import ReadOptions, Source, TableOptions
from epiloop.readers.parsing.cells import count_of
from epiloop.readers.series import hubs

_ROUNDS = 52
_SKIPPED = {
    "D015": "the reports so far might have been incidence or cumulative (--kind says which)",
    "F001": "the counts were all zeros",
    "F002": "there were too few points",
    "F003": "the reports so far suggested another period or kind (--kind fixes the kind)",
    "F005": "the last report was too old",
}


@on_scheduler
def backtest(
    source: Source,
    column: str | None = None,
    *,
    first: str | When | None = None,
    last: str | When | None = None,
    every: float = 7,
    truth: Source | None = None,
    horizons: int | None = None,
    by: str | None = None,
    target: str | None = None,
    scheduler: Scheduler = None,
    **options: Unpack[TableOptions],
) -> Backtest:
    """Repeat `forecast` as of past dates from `first` to `last`, at least `every` days apart, and score it.

    The dates are those of the file's versions, or else the ends of its periods; without `first`, the last 52.
    `truth` holds the reports to score against; the default is the file's own latest version.
    """
    reading: ReadOptions = {**options, "target": None}  # the archive chooses it
    archive = open_archive(source, column, by, reading, target)
    final = archive
    if truth is not None:
        table = read_reports(truth, column or archive.column, by, reading)
        observed_column = column or hubs.value_column(table) or archive.column
        final = archive_of(table, observed_column, by, reading, archive.target or target)
    days = _as_of_days(archive, first, last, every)
    skipped: Counter[str] = Counter()
    issued: list[Quantiles] = []
    baselines = []
    dates = []
    for as_of, found, baseline in distribute(
        _play, None, plan_rounds(archive, days, horizons, target, skipped)
    ):
        skipped.update(code for code, _ in found.refusals.values())
        # Dates within one period would give the same targets twice, so the first stands.
        starts = found.forecasts.about["reference_date"]
        if len(starts) and not (issued and issued[-1].about["reference_date"].iloc[0] == starts.iloc[0]):
            issued.append(found.forecasts)
            baselines.append(baseline)
            dates.append(when(as_of, archive.dated))
    if not issued:
        code = skipped.most_common(1)[0][0]
        raise InputError(code, f"no date could be forecast: {_SKIPPED[code]}")

    quantiles = joined(issued)
    observed, notes = outcomes(quantiles, final)
    notes += [
        f"Skipped a location on a date {count_of(n, 'time')}: {_SKIPPED[code]}."
        for code, n in sorted(skipped.items())
    ]
    if archive.selection.versions is None:
        notes.append("The file has no versions, so later revisions may flatter the scores.")
    scores = summarise(quantiles, observed, np.vstack(baselines), notes)
    return Backtest(
        **vars(scores),
        as_of=tuple(dates),
        vintages=archive.selection.versions is not None,
        _quantiles=quantiles,
    )


def _play(_: None, task: rounds.Task) -> tuple[float, Any, Any]:
    return task.as_of, *rounds.run_with_baseline(task)


def plan_rounds(
    archive: Archive, days: list[float], horizons: int | None, target: str | None, skipped: Counter[str]
) -> Iterator[rounds.Task]:
    """Independent tasks, one a day. Those that cannot be made are counted in `skipped`, by error code."""
    final = archive.known()
    rounds.horizon_count(horizons, final.calendar.period)
    for done, day in enumerate(days):
        progress.report("backtest", done, len(days))
        try:
            then = archive.panel(day)
        except InputError as error:
            if error.code != "D015":
                raise
            skipped[error.code] += len(final.locations)
            continue
        if then is None:
            skipped["F002"] += len(final.locations)
        # Early growth can pass for a running total; a forecast of another quantity cannot be scored.
        elif _quantity(then.kind, then.calendar.period) != _quantity(final.kind, final.calendar.period):
            skipped["F002" if then.values.shape[1] < 4 else "F003"] += len(then.locations)
        else:
            yield rounds.prepare_round(archive, day, horizons, target)


def _quantity(kind: str, period: float) -> tuple[str, float]:
    return kind, 30 if 28 <= period <= 31 else period


def _as_of_days(archive: Archive, first: object, last: object, every: float) -> list[float]:
    if not (isinstance(every, Real) and 0 < every < math.inf):
        raise InputError("U001", f"--every takes a number of days above 0, not {every}")
    start = -math.inf if first is None else archive.day("--first", first)
    stop = math.inf if last is None else archive.day("--last", last)
    offered = archive.version_days if archive.selection.versions is not None else archive.known().days[:-1]
    if not len(offered):
        raise InputError("F002", "too few points: there is only one period")
    inside = offered[(offered >= start) & (offered <= stop)].tolist()
    if not inside:
        span = " to ".join(spelled(when(day, archive.dated)) for day in offered[[0, -1]])
        raise InputError("U001", f"no date lies between --first and --last: the file offers {span}")
    days: list[float] = []
    for day in inside[::-1] if first is None else inside:
        if not days or abs(day - days[-1]) >= every:
            days.append(day)
    return days[:_ROUNDS][::-1] if first is None else days
