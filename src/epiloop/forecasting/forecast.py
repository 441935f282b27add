"""`forecast`: quantiles for the coming periods, for every location in a file."""

import math
from dataclasses import dataclass, field, replace
from typing import Unpack

import numpy as np
import pandas as pd

from epiloop.arguments import require
from epiloop.errors import InputError
from epiloop.experiments.groups import merged_notes
from epiloop.files import PathLike
from epiloop.forecasting import outputs, rounds, targets
from epiloop.forecasting.archive import open_archive
from epiloop.forecasting.hubs import matching
from epiloop.forecasting.hubs.config import read_hub
from epiloop.forecasting.hubs.submission import Submission
from epiloop.forecasting.hubs.writing import check_model_id, submission_path, write_submission
from epiloop.forecasting.hubverse import Quantiles
from epiloop.forecasting.panel import Panel, per_block
from epiloop.forecasting.peaks import SeasonPeak, draw_peaks
from epiloop.forecasting.revisions import revision_quantiles
from epiloop.forecasting.seasons.curves import SeasonPrior
from epiloop.forecasting.wis import quantile_at
from epiloop.interval import Interval
from epiloop.model.diseases.disease import DiseaseLike, load_disease
from epiloop.readers.options import ReadOptions, Source, TableOptions
from epiloop.readers.parsing.cells import Floats, count_of, quoted
from epiloop.readers.series.days import DateOrDay, date_or_day, format_day
from epiloop.readers.series.read import warn_of
from epiloop.result import Result

_SHORT_HISTORY = 10
_MOST_SAMPLES = 10_000
_MOST_SAMPLE_ROWS = 20_000_000


@dataclass(frozen=True)
class PredictionInterval(Interval):
    """The median and the 95% prediction interval for one location and period."""

    location: str
    horizon: int
    date: DateOrDay  # the period's last day
    probability_of_increase: float = math.nan  # over the latest value, or the latest on that weekday


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result, view="forecast"):
    """Probabilistic forecasts for each location. `to_frame()` gives all their quantiles.

    Attributes
    ----------
    target : str
        What is forecast.
    as_of : date or float
        The forecast date, or day number.
    period : float
        The days that each forecast covers.
    forecasts : tuple of PredictionInterval
        The median and the 95% prediction interval for each `location`, `horizon` and `date`, and the
        `probability_of_increase` over the latest value.
    skipped : dict
        The locations without a forecast, and why.
    notes : tuple of str
        Caveats on the data and the forecasts.
    peaks : tuple of SeasonPeak
        With `peak`: for each `location`, the `size` and the `week` of its season's highest week, and the
        `probability_passed` that this is over.
    submission : str or None
        With `hub`: the path of the file that was written.
    """

    target: str
    as_of: DateOrDay
    period: float
    forecasts: tuple[PredictionInterval, ...]
    skipped: dict[str, str]
    notes: tuple[str, ...]
    _quantiles: Quantiles = field(repr=False)
    _reports: Panel = field(repr=False)
    peaks: tuple[SeasonPeak, ...] = ()
    submission: str | None = None
    _more_rows: tuple[pd.DataFrame, ...] = field(default=(), repr=False)
    _nowcast: Floats | None = field(default=None, repr=False)  # of the values of `_reports`
    _names: dict[str, str] = field(default_factory=dict, repr=False)  # of locations that are codes

    def to_frame(self) -> pd.DataFrame:
        """All 23 quantiles, and the other output types that were asked for, in hubverse columns."""
        return outputs.joined([self._quantiles.to_frame(), *self._more_rows])

    def __repr__(self) -> str:
        rows = pd.DataFrame(self.forecasts).set_index(["location", "horizon", "date"]).to_string(max_rows=30)
        return f"{self.target} as of {format_day(self.as_of)}: median and 95% interval\n{rows}"


def forecast(
    source: Source,
    column: str | None = None,
    *,
    as_of: str | DateOrDay | None = None,
    horizons: int | None = None,
    by: str | None = None,
    target: str | None = None,
    disease: DiseaseLike | None = None,
    samples: int = 0,
    increase: bool = False,
    peak: bool = False,
    seed: int = 0,
    hub: PathLike | None = None,
    model_id: str = "epiloop-ensemble",
    **options: Unpack[TableOptions],
) -> Forecast:
    """Forecast a column for each location, using nothing dated or published after `as_of`.

    The forecast is an ensemble of pretrained quantile regression neural networks and a damped local linear trend, each
    corrected by its errors on the file's own past. With revision data, the latest reports are nowcast first.

    Parameters
    ----------
    source : path, URL, DataFrame or Series
        The surveillance data.
    column : str, optional
        The column of values, or "rows" to count the rows of a line list. The default is the obvious one.
    as_of : date, str or float, optional
        The forecast date, or day number; by default that of the last report or vintage. Horizon 0 is the first
        period that ends after it.
    horizons : int, optional
        The number of periods to forecast: by default 4 and at most 12, or 28 and 84 for daily data.
    by : str, optional
        The column of locations. The default is "location", if there is one.
    target : str, optional
        Selects the rows, in a file with a column of targets, and names the series in the output.
    disease : str, path or dict, optional
        One of `diseases`, or a disease file. It says whether to expect a yearly season.
    samples : int
        The number of sample trajectories to add to the table.
    increase : bool
        Adds the probability of an increase to the table, as pmf rows.
    peak : bool
        Also forecasts the size and the week of the season's peak.
    seed : int
        Of the samples and the peaks. Quantiles by horizon do not depend on it.
    hub : path, optional
        The folder of a forecast hub. A submission that meets its `hub-config/tasks.json` is written there.
    model_id : str
        The submission's team and model, joined by a hyphen.
    **options
        The reading options: see `epiloop.readers.options.TableOptions`.

    Returns
    -------
    Forecast
        23 predictive quantiles for each location and horizon.

    References
    ----------
    Cannon (2011). Quantile regression neural networks: implementation in R and application to precipitation
    downscaling. Computers & Geosciences 37, 1277-1284.

    Gardner and McKenzie (1985). Forecasting trends in time series. Management Science 31(10), 1237-1246.

    Magill (1965). Optimal adaptive estimation of sampled stochastic processes. IEEE Transactions on Automatic
    Control 10(4), 434-439.

    Examples
    --------
    >>> import pandas as pd
    >>> weeks = pd.date_range("2024-01-06", periods=8, freq="7D")
    >>> reports = pd.DataFrame({"date": weeks, "new_cases": [40, 52, 47, 61, 58, 70, 66, 75]})
    >>> result = epiloop.forecast(reports, horizons=2)
    >>> [str(each.date) for each in result.forecasts]
    ['2024-03-02', '2024-03-09']
    """
    require("samples", samples, 0, _MOST_SAMPLES, whole=True)
    require("seed", seed, 0, whole=True)
    check_model_id(model_id)
    known_disease = None if disease is None else load_disease(disease)
    seasonal = known_disease.seasonal if known_disease else None
    config = None if hub is None else read_hub(hub)
    reading: ReadOptions = {**options, "target": None}  # the archive chooses it
    archive = open_archive(source, column, by, reading, target)
    if as_of is None:
        last_report = archive.known(with_notes=False).calendar.anchor
        day = float(archive.version_days.max(initial=last_report))
    else:
        day = archive.day("--as-of", as_of)
    panel = archive.known(day)
    task = rounds.prepare_round(archive, day, horizons, target, seasonal)
    if peak or config:
        task = replace(task, revisions=revision_quantiles(archive.series_of_panel(day).values()))
    issued = rounds.run(task)
    result = replace(_result(task, issued, panel), _names=archive.location_names)
    prior = SeasonPrior.of(known_disease) if known_disease and seasonal else None
    if samples:
        if samples * len(result.forecasts) > _MOST_SAMPLE_ROWS:
            raise InputError("U001", f"{samples:,} samples would give more than {_MOST_SAMPLE_ROWS:,} rows")
        result = _with_rows(result, outputs.sample_rows(issued, int(samples), int(seed)))
    if increase:
        result = _with_rows(
            result, outputs.increase_rows(issued.forecasts, outputs.probability_of_increase(task, issued))
        )
    if peak:
        draws = draw_peaks(task, issued.kept, prior, int(seed))
        result = _with_rows(result, outputs.peak_rows(issued.forecasts, draws))
        result = replace(
            result, peaks=tuple(each.summary(panel.calendar.anchor, archive.dated) for each in draws)
        )
    if config:
        hub_round = matching.round_for(config, day, panel.calendar)
        mains = matching.main_target(hub_round, target or archive.target, panel.calendar.period)
        path = submission_path(config, hub_round, model_id)
        submission = Submission(
            config, hub_round, mains, task, issued.kept, options.get("where"), prior, int(samples), int(seed)
        )
        write_submission(submission.build(), path, config, hub_round)
        result = replace(
            result, submission=str(path), notes=(*result.notes, *dict.fromkeys(submission.notes))
        )
    warn_of(result.notes)
    return result


def _with_rows(result: Forecast, rows: pd.DataFrame) -> Forecast:
    return replace(result, _more_rows=(*result._more_rows, rows))


def _result(task: rounds.RoundTask, issued: rounds.Round, panel: Panel) -> Forecast:
    """`panel` is the task's, with the readers' notes."""
    quantiles = issued.forecasts
    if not len(quantiles.values):
        location, (code, reason) = next(iter(issued.skipped.items()))
        hint = f"The column is read as {panel.kind}; --kind changes that." * (panel.kind == "cumulative")
        raise InputError(
            code, reason if location == targets.EVERYWHERE else f"{location}: {reason}", hint=hint
        )
    skipped = {location: reason for location, (_, reason) in issued.skipped.items()}
    notes = [*panel.notes, *_caveats(task, set(skipped))]
    notes += [f"No forecast for {location}: {reason}." for location, reason in skipped.items()]
    about = quantiles.about
    intervals = map(
        PredictionInterval,
        *(quantile_at(quantiles.values, level).tolist() for level in (0.5, 0.025, 0.975)),
        about["location"],
        about["horizon"],
        [date_or_day(day, quantiles.dated) for day in about["target_end_date"]],
        outputs.probability_of_increase(task, issued).tolist(),
    )
    moment = date_or_day(task.as_of, quantiles.dated)
    period = panel.calendar.period
    return Forecast(
        task.target,
        moment,
        period,
        tuple(intervals),
        skipped,
        tuple(notes),
        quantiles,
        panel,
        _nowcast=task.nowcast,
    )


def _caveats(task: rounds.RoundTask, skipped: set[str]) -> list[str]:
    panel = task.panel
    calendar = panel.calendar
    notes = []
    if panel.kind == "cumulative":
        notes.append("The column is read as a running total, so its increases are forecast.")
    if panel.kind == "cumulative" and targets.names_totals(task.target):
        notes.append(
            f"The forecasts are labelled {quoted(task.target)}, but are of new counts and not of totals."
        )
    if targets.periods_differ(targets.stated_period(task.target), calendar.period):
        notes.append(
            f"The target {quoted(task.target)} names another period than that of the forecasts, "
            f"which is {count_of(round(calendar.period), 'day')}."
        )
    block = per_block(calendar.period)
    due = calendar.last_by(task.as_of)
    by_location: dict[str, list[str]] = {}
    for location, row in zip(panel.locations, panel.values, strict=True):
        if location in skipped:
            continue
        known = np.flatnonzero(~np.isnan(row))
        found = by_location[location] = []
        if known[-1] < len(row) - 1 + due:
            found.append(
                f"The last report is that of {format_day(date_or_day(panel.days[known[-1]], calendar.dated))}."
            )
        if len(known) < _SHORT_HISTORY * block:
            found.append(
                "The history is short, so the intervals rest on other epidemics more than on this one."
            )
        if note := task.truncation_notes.get(location):
            found.append(note)
    return notes + merged_notes(by_location)
