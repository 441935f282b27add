"""`score`: the weighted interval score and the coverage of quantile forecasts, alone and against a baseline."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from epiloop.errors import InputError
from epiloop.forecasting import rounds, targets
from epiloop.forecasting.archive import Archive, archive_of, read_reports
from epiloop.forecasting.forecast import Forecast
from epiloop.forecasting.hubverse import KEYS, Quantiles, read_quantiles
from epiloop.forecasting.panel import Panel
from epiloop.forecasting.wis import covered, interval_scores
from epiloop.readers.options import ReadOptions, Source, TableOptions
from epiloop.readers.parsing import column_names as names
from epiloop.readers.parsing.cells import Floats, Indices, abridged, count_of, normalized, quoted
from epiloop.readers.series.days import DateOrDay, date_or_day, format_day, ordinal_counts
from epiloop.readers.series.kinds import period_tolerance
from epiloop.readers.series.read import warn_of
from epiloop.result import Result

_INSTANT = 1e-6  # days


@dataclass(frozen=True)
class Score:
    """Mean scores of a set of forecasts.

    Attributes
    ----------
    forecasts : int
        The number of forecasts that were scored.
    wis : float
        The weighted interval score, in the unit of the data. Lower is better.
    dispersion, overprediction, underprediction : float
        Its three components.
    log_wis : float
        The weighted interval score of log(1 + x).
    relative_wis, relative_log_wis : float
        The total score over the baseline's, on the forecasts that both made. Below 1 beats the baseline.
    coverage_50, coverage_95 : float
        The share of reports inside the central 50% and 95% prediction intervals.
    """

    forecasts: int
    wis: float
    dispersion: float
    overprediction: float
    underprediction: float
    log_wis: float
    relative_wis: float
    relative_log_wis: float
    coverage_50: float
    coverage_95: float


@dataclass(frozen=True, eq=False, repr=False)
class Scores(Score, Result, view="scores"):
    """The `Score` of all forecasts together, whose attributes it has, and by group.

    Attributes
    ----------
    by_horizon, by_location : dict
        The `Score` of each horizon, and of each location.
    notes : tuple of str
        What was assumed or left out.
    """

    by_horizon: dict[int, Score]
    by_location: dict[str, Score]
    notes: tuple[str, ...]
    _each: pd.DataFrame = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """One row for each forecast that was scored."""
        return self._each.copy()

    def __repr__(self) -> str:
        groups = {"all": self, **{f"horizon {horizon}": found for horizon, found in self.by_horizon.items()}}
        rows = {
            name: {key: getattr(found, key) for key in Score.__annotations__}
            for name, found in groups.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").round(3).to_string()


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Scores):
    """Forecasts made on past dates. It has the attributes of `Scores` too.

    Attributes
    ----------
    as_of : tuple of date or of float
        The forecast dates.
    vintages : bool
        Whether each forecast saw the data as they were published at the time.
    """

    as_of: tuple[DateOrDay, ...]
    vintages: bool
    _quantiles: Quantiles = field(repr=False)

    def quantiles(self) -> pd.DataFrame:
        """Every forecast, in hubverse columns."""
        return self._quantiles.to_frame()


def score(
    forecasts: Source | Forecast | Backtest,
    truth: Source,
    column: str | None = None,
    *,
    baseline: Source | Forecast | Backtest | None = None,
    by: str | None = None,
    target: str | None = None,
    **options: Unpack[TableOptions],
) -> Scores:
    """Score quantile forecasts by the weighted interval score and by coverage.

    Parameters
    ----------
    forecasts : path, URL, DataFrame, Forecast or Backtest
        The forecasts. A table must have the hubverse columns.
    truth : path, URL, DataFrame or Series
        The reports to score against. The reading options apply to these.
    column : str, optional
        The column of values in `truth`. The default is the obvious one.
    baseline : path, URL, DataFrame, Forecast or Backtest, optional
        The forecasts to compare with. The default is a random walk from the last report before the reference date.
    by : str, optional
        The column of locations in `truth`. The default is "location", if there is one.
    target : str, optional
        Selects one target in the forecasts, the baseline and the reports.
    **options
        The reading options: see `epiloop.readers.options.TableOptions`.

    Returns
    -------
    Scores
        The mean scores, overall, by horizon and by location.

    References
    ----------
    Bracher, Ray, Gneiting and Reich (2021). Evaluating epidemic forecasts in an interval format. PLOS
    Computational Biology 17(2), e1008618.

    Examples
    --------
    >>> import pandas as pd
    >>> weeks = pd.date_range("2024-01-06", periods=8, freq="7D")
    >>> reports = pd.DataFrame({"date": weeks, "new_cases": [40, 52, 47, 61, 58, 70, 66, 75]})
    >>> issued = epiloop.forecast(reports, as_of="2024-02-10", horizons=2)
    >>> epiloop.score(issued, reports).forecasts
    2
    """
    reading: ReadOptions = {**options, "target": None}  # the archive chooses it
    if not isinstance(target, str | None):
        raise InputError("U001", "a target is named by text")
    quantiles, notes = _quantiles(forecasts, target, targets.in_filters(reading))
    table = read_reports(truth, column, by, reading)
    if targets.is_named(quantiles.target, column):
        if target is not None and normalized(target) != normalized(quantiles.target):
            raise InputError("F006", f"the forecasts are of {quoted(quantiles.target)}, not {quoted(target)}")
        target = quantiles.target
    elif target is not None and not targets.is_named(target, column):
        target = None
    # Forecasts that are labelled by a column of the reports came from a file without targets.
    wanted = None if target and names.matches(target, table.names) else target
    archive = archive_of(table, column, by, targets.with_strata(table, reading, quantiles.strata), wanted)
    observed, more = final_reports(quantiles, archive)
    if targets.names_totals(quantiles.target) and not options.get("kind"):
        _check_not_totals(quantiles, archive, observed)
    source = archive.target or (archive.column if wanted is None else None)
    if (
        target
        and source
        and normalized(target) != normalized(source)
        and targets.is_named(target, archive.column)
    ):
        more.append(f"Forecasts of {quoted(target)} are scored against reports of {quoted(source)}.")
    if baseline is None:
        baseline_quantiles = _flat_from_truth(quantiles, archive)
    else:
        other, _ = _quantiles(baseline, None, target or archive.target or "")
        _check_baseline(quantiles, other, archive, target)
        baseline_quantiles = _matched(quantiles, other)
    return summarise(quantiles, observed, baseline_quantiles, notes + more)


def _quantiles(
    source: Source | Forecast | Backtest, target: str | None, preferred: str = ""
) -> tuple[Quantiles, list[str]]:
    if isinstance(source, Forecast | Backtest):
        return source._quantiles, []
    return read_quantiles(source, target, preferred)


def _check_not_totals(quantiles: Quantiles, archive: Archive, increases: Floats) -> None:
    """Refuse to score forecasts of a running total against its increases.

    The target cannot tell, since `forecast` labels the increases of a running total with that total's name.
    """
    if archive.known().kind != "cumulative":
        return
    totals, _ = final_reports(quantiles, replace(archive, options={**archive.options, "kind": "prevalence"}))
    medians = np.log1p(np.maximum(np.median(quantiles.values, axis=1), 0))
    # On the scale of logarithms, how much nearer each median is to the total than to the increase.
    nearer = np.abs(medians - np.log1p(increases)) - np.abs(medians - np.log1p(totals))
    if np.nansum(nearer) > 0:
        message = f"the forecasts of {quoted(quantiles.target)} look like running totals, not like new counts"
        hint = "Give --kind prevalence to score them against the totals, or --kind cumulative against the increases."
        raise InputError("F007", message, hint=hint)


def _check_baseline(quantiles: Quantiles, baseline: Quantiles, archive: Archive, target: str | None) -> None:
    """Refuse a baseline that forecasts something else than the forecasts do, or than the reports hold."""
    known = [name for name in (target, archive.target) if name and targets.is_named(name, archive.column)]
    if (
        known
        and targets.is_named(baseline.target, archive.column)
        and not names.matches(baseline.target, known)
    ):
        message = f"the baseline is of {quoted(baseline.target)}, but the forecasts of {quoted(known[0])}"
        raise InputError("F007", message, hint="A baseline must forecast the same target.")
    for name in sorted(quantiles.strata.keys() & baseline.strata.keys()):
        own = quantiles.strata[name]
        other = baseline.strata[name]
        # Only labels that the reports have too are strata; others, such as the model's name, may differ.
        if normalized(own) != normalized(other) and names.matches(name, archive.selection.table.names):
            message = f"the baseline is for the {name} {quoted(other)}, but the forecasts for {quoted(own)}"
            raise InputError("F007", message)
    reports = archive.known()
    is_count = reports.kind != "prevalence" or targets.names_incidence(quantiles.target)
    period = reports.calendar.period if math.isnan(quantiles.period) else quantiles.period
    if is_count and targets.periods_differ(baseline.period, period):
        message = f"each forecast of the baseline covers {baseline.period:g} days, but the others {period:g}"
        raise InputError("F007", message)


def final_reports(quantiles: Quantiles, archive: Archive) -> tuple[Floats, list[str]]:
    """What was finally reported for each forecast's period; NaN where no report covers exactly that."""
    about = quantiles.about
    found, notes = archive.series()
    if quantiles.dated != archive.dated:
        raise InputError("F007", "of the forecasts and the reports, one has dates and the other day numbers")
    pairs = targets.paired_locations(quantiles.locations, list(found))
    if not pairs:
        offered = abridged(list(found)) or "nowhere"
        message = f"the forecasts are for {abridged(quantiles.locations)}, but the reports for {offered}"
        raise InputError("F007", message, hint="--by names the reports' column of locations.")
    period = quantiles.period
    observed = np.full(len(about), np.nan)
    rows_of = about.groupby("location").indices
    wanted_ends = about["target_end_date"].to_numpy()
    for location, counterpart in pairs.items():
        series = found[counterpart]
        rows = rows_of[location]
        # A count of people in hospital has no period, but a column's name alone does not make "inc" such a count.
        has_period = series.kind != "prevalence" or (
            targets.names_incidence(quantiles.target) and series.kind_guessed
        )
        if has_period and targets.periods_differ(period, series.period):
            message = f"each forecast covers {period:g} days, but each report {series.period:g}"
            hint = "--repair weekdays sums days into weeks that end on --until." * (series.period == 1)
            raise InputError("F007", message, hint=hint)
        starts, ends, counts = ordinal_counts(series)
        exact = (np.abs(ends - starts - series.period) <= period_tolerance(series.period)) | (
            series.kind == "prevalence"
        )
        observed[rows] = pd.Series(counts[exact], ends[exact]).reindex(wanted_ends[rows])
    messages = list(notes)
    if any(series.kind == "cumulative" for series in found.values()):
        messages.append(
            "The reports are read as running totals, so forecasts are scored against their increases."
            + " If the forecasts are of the totals, give --kind prevalence."
            * targets.names_totals(quantiles.target)
        )
    if math.isnan(period) and series.kind != "prevalence":
        messages.append(
            "Neither the horizons nor the target tell the period of the forecasts, so it is taken to be that "
            f"of the reports: {count_of(round(series.period), 'day')}."
        )
    if negative := int((observed < 0).sum()):
        messages.append(f"Left out {count_of(negative, 'forecast')} whose report is a negative correction.")
    if lacking := int(np.isnan(observed).sum()):
        messages.append(f"Left out {count_of(lacking, 'forecast')} with no report for the period.")
    return np.where(observed < 0, np.nan, observed), messages


def _flat_from_truth(quantiles: Quantiles, archive: Archive) -> Floats:
    """The built-in baseline for each forecast, from the reports before its reference date."""
    about = quantiles.about
    final = archive.known()
    pairs = targets.paired_locations(quantiles.locations, list(final.locations))
    # The baseline must be of the quantity that is scored, whatever the early reports look like.
    archive = replace(archive, options={**archive.options, "kind": final.kind})
    found = np.full(quantiles.values.shape, np.nan)
    # A nowcast's baseline starts before its own period, and so apart from the forecasts of its round.
    for start, in_round in about.groupby(np.minimum(about["reference_date"], about["target_end_date"])):
        as_of = float(np.asarray(start)) - _INSTANT
        panel = _reports_by(archive, final, as_of)
        for location, rows in in_round.groupby("location"):
            ends = rows["target_end_date"].to_numpy()
            found[rows.index] = rounds.baseline_quantiles(
                panel, pairs.get(str(location), ""), ends, as_of, quantiles.levels
            )
    return found


def _reports_by(archive: Archive, final: Panel, as_of: float) -> Panel:
    """The reports as they stood on `as_of`, or `final` where that has the same earlier values or none is older."""
    calendar = final.calendar
    # Revisions, repairs and the filling of gaps in a running total carry later knowledge backwards.
    fills_gaps = final.kind == "cumulative" or archive.options.get("covers") == "gap"
    if not archive.is_versioned and not fills_gaps and not archive.options.get("repair"):
        return final
    last_end = float(calendar.ends(np.array([float(calendar.last_by(as_of))]))[0])
    # Days that are summed into weeks up to `as_of` would give other weeks than those that are scored.
    for day in (as_of, last_end):
        then = archive.known_if_any(day)
        if then and not targets.periods_differ(then.calendar.period, calendar.period):
            anchor = np.array([then.calendar.anchor])
            if abs(calendar.ends(calendar.nearest(anchor)) - anchor)[0] <= 3 * calendar.monthly + _INSTANT:
                return then
    return final


def _matched(quantiles: Quantiles, baseline: Quantiles) -> Floats:
    """The baseline's forecast for each forecast; NaN where it has none."""
    if not np.isin(quantiles.levels, baseline.levels).all():
        raise InputError("F007", "the baseline lacks some of the forecasts' quantile levels")
    pairs = targets.paired_locations(quantiles.locations, baseline.locations)
    wanted = quantiles.about.assign(
        location=quantiles.about["location"].map(lambda name: pairs.get(name, ""))
    )
    at = pd.MultiIndex.from_frame(baseline.about[KEYS]).get_indexer(pd.MultiIndex.from_frame(wanted[KEYS]))
    if (at < 0).all():
        raise InputError(
            "F007", "the baseline shares no reference date, location and period with the forecasts"
        )
    return np.where(
        at[:, None] < 0, np.nan, baseline.values[at][:, np.isin(baseline.levels, quantiles.levels)]
    )


def summarise(quantiles: Quantiles, observed: Floats, baseline: Floats, notes: list[str]) -> Scores:
    """`baseline` holds quantiles like the forecasts', and NaN where there are none."""
    known = ~np.isnan(observed)
    levels = quantiles.levels
    if not known.any():
        first = format_day(date_or_day(quantiles.about["target_end_date"].min(), quantiles.dated))
        raise InputError("F007", f"no forecast has a report to be scored against; the first is for {first}")
    values = quantiles.values[known]
    truth = observed[known]
    baseline = baseline[known]

    def on_logs(found: Floats) -> Floats:
        return interval_scores(np.log1p(np.maximum(found, 0)), np.log1p(truth), levels).wis

    about = quantiles.about[known].reset_index(drop=True)
    each = about.assign(
        **{
            name: [date_or_day(day, quantiles.dated) for day in about[name]]
            for name in KEYS
            if name != "location"
        },
        observed=truth,
        **asdict(interval_scores(values, truth, levels)),
        log_wis=on_logs(values),
        baseline_wis=interval_scores(baseline, truth, levels).wis,
        baseline_log_wis=on_logs(baseline),
        coverage_50=covered(values, truth, 0.5, levels),
        coverage_95=covered(values, truth, 0.95, levels),
    )
    if alone := int(each["baseline_wis"].isna().sum()):
        notes = [*notes, f"The relative scores leave out {count_of(alone, 'forecast')} without a baseline."]
    warn_of(notes)
    columns = {str(name): each[name].to_numpy(float) for name in each.select_dtypes(["number", "bool"])}

    def by(name: str) -> dict[Any, Score]:
        return {
            key: _mean(columns, np.asarray(rows)) for key, rows in sorted(each.groupby(name).indices.items())
        }

    return Scores(
        **vars(_mean(columns, np.arange(len(each)))),
        by_horizon={int(horizon): score for horizon, score in by("horizon").items()},
        by_location={str(location): score for location, score in by("location").items()},
        notes=tuple(notes),
        _each=each,
    )


def _mean(columns: dict[str, Floats], rows: Indices) -> Score:
    found = {}
    for name in Score.__annotations__.keys() & columns:
        known = columns[name][rows]
        known = known[~np.isnan(known)]
        found[name] = float(known.mean()) if len(known) else math.nan
    paired = rows[~np.isnan(columns["baseline_wis"][rows])]
    for name in ("wis", "log_wis"):
        reference = float(np.nansum(columns[f"baseline_{name}"][paired]))
        total = float(np.nansum(columns[name][paired]))
        found[f"relative_{name}"] = total / reference if reference else math.nan
    return Score(len(rows), **found)
