"""`backtest`: the forecasts that would have been made on past dates, and their scores."""

import math
from collections import Counter
from collections.abc import Iterator
from numbers import Real
from typing import Unpack

import numpy as np

from epiloop import progress
from epiloop.errors import InputError
from epiloop.experiments.dask import Scheduler, distribute, on_scheduler
from epiloop.forecasting import rounds
from epiloop.forecasting.archive import Archive, archive_of, open_archive, read_reports
from epiloop.forecasting.hubverse import Quantiles, concatenate_quantiles
from epiloop.forecasting.scoring import Backtest, final_reports, summarise
from epiloop.forecasting.wis import LEVELS
from epiloop.model.diseases.disease import DiseaseLike, load_disease
from epiloop.readers.options import ReadOptions, Source, TableOptions
from epiloop.readers.parsing.cells import Floats, count_of
from epiloop.readers.series import hubs
from epiloop.readers.series.days import DateOrDay, date_or_day, format_day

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
    first: str | DateOrDay | None = None,
    last: str | DateOrDay | None = None,
    every: float = 7,
    truth: Source | None = None,
    horizons: int | None = None,
    by: str | None = None,
    target: str | None = None,
    disease: DiseaseLike | None = None,
    scheduler: Scheduler = None,
    **options: Unpack[TableOptions],
) -> Backtest:
    """Repeat `forecast` as of past dates, and score it: a rolling-origin evaluation.

    The dates are those of the file's vintages, or else the ends of its periods.

    Parameters
    ----------
    source : path, URL, DataFrame or Series
        The surveillance data.
    column : str, optional
        The column of values, or "rows" to count the rows of a line list. The default is the obvious one.
    first, last : date, str or float, optional
        The first and the last forecast date. Without `first`, the last 52 dates are taken.
    every : float
        The least number of days between forecast dates.
    truth : path, URL, DataFrame or Series, optional
        The reports to score against. The default is the latest vintage of `source`.
    horizons : int, optional
        The number of periods to forecast: by default 4 and at most 12, or 28 and 84 for daily data.
    by : str, optional
        The column of locations. The default is "location", if there is one.
    target : str, optional
        Selects the rows, in a file with a column of targets, and names the series in the output.
    disease : str, path or dict, optional
        One of `diseases`, or a disease file. It says whether to expect a yearly season.
    scheduler : str or Dask client, optional
        Runs the rounds on a Dask cluster, as for `simulate`.
    **options
        The reading options: see `epiloop.readers.options.TableOptions`.

    Returns
    -------
    Backtest
        The weighted interval score and the coverage, overall and by group, and the forecasts.

    References
    ----------
    Bracher, Ray, Gneiting and Reich (2021). Evaluating epidemic forecasts in an interval format. PLOS
    Computational Biology 17(2), e1008618.

    Examples
    --------
    >>> import pandas as pd
    >>> weeks = pd.date_range("2024-01-06", periods=8, freq="7D")
    >>> reports = pd.DataFrame({"date": weeks, "new_cases": [40, 52, 47, 61, 58, 70, 66, 75]})
    >>> past = epiloop.backtest(reports, first="2024-02-10", horizons=1)
    >>> [str(date) for date in past.as_of]
    ['2024-02-10', '2024-02-17']
    """
    seasonal = None if disease is None else load_disease(disease).seasonal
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
        _run_round, None, plan_rounds(archive, days, horizons, target, skipped, seasonal)
    ):
        skipped.update(code for code, _ in found.skipped.values())
        # Dates within one period would give the same targets twice, so the first stands.
        starts = found.forecasts.about["reference_date"]
        if len(starts) and not (issued and issued[-1].about["reference_date"].iloc[0] == starts.iloc[0]):
            issued.append(found.forecasts)
            baselines.append(baseline)
            dates.append(date_or_day(as_of, archive.dated))
    if not issued:
        code = skipped.most_common(1)[0][0]
        raise InputError(code, f"no date could be forecast: {_SKIPPED[code]}")

    quantiles = concatenate_quantiles(issued)
    observed, notes = final_reports(quantiles, final)
    notes += [
        f"Skipped a location on a date {count_of(n, 'time')}: {_SKIPPED[code]}."
        for code, n in sorted(skipped.items())
    ]
    if not archive.is_versioned:
        notes.append("The file has no versions, so later revisions may flatter the scores.")
    scores = summarise(quantiles, observed, np.vstack(baselines), notes)
    return Backtest(**vars(scores), as_of=tuple(dates), vintages=archive.is_versioned, _quantiles=quantiles)


def _run_round(_: None, task: rounds.RoundTask) -> tuple[float, rounds.Round, Floats]:
    issued = rounds.run(task)
    ends = issued.forecasts.about["target_end_date"].to_numpy()[: task.horizons]  # the same for each location
    baselines = [
        rounds.baseline_quantiles(task.panel, task.panel.locations[at], ends, task.as_of)
        for at in issued.kept
    ]
    return task.as_of, issued, np.vstack([np.empty((0, len(LEVELS))), *baselines])


def plan_rounds(
    archive: Archive,
    days: list[float],
    horizons: int | None,
    target: str | None,
    skipped: Counter[str],
    seasonal: bool | None = None,
) -> Iterator[rounds.RoundTask]:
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
            yield rounds.prepare_round(archive, day, horizons, target, seasonal)


def _quantity(kind: str, period: float) -> tuple[str, float]:
    return kind, 30 if 28 <= period <= 31 else period


def _as_of_days(archive: Archive, first: object, last: object, every: float) -> list[float]:
    if not (isinstance(every, Real) and 0 < every < math.inf):
        raise InputError("U001", f"--every takes a number of days above 0, not {every}")
    start = -math.inf if first is None else archive.day("--first", first)
    stop = math.inf if last is None else archive.day("--last", last)
    offered = archive.version_days if archive.is_versioned else archive.known().days[:-1]
    if not len(offered):
        raise InputError("F002", "too few points: there is only one period")
    inside = offered[(offered >= start) & (offered <= stop)].tolist()
    if not inside:
        span = " to ".join(format_day(date_or_day(day, archive.dated)) for day in offered[[0, -1]])
        raise InputError("U001", f"no date lies between --first and --last: the file offers {span}")
    days: list[float] = []
    for day in inside[::-1] if first is None else inside:
        if not days or abs(day - days[-1]) >= every:
            days.append(day)
    return days[:_ROUNDS][::-1] if first is None else days
