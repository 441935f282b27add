"""The season's highest week: its size and its date, from the reports so far and from sample trajectories."""

import datetime
from dataclasses import dataclass

import numpy as np

from epiloop.errors import InputError
from epiloop.forecasting import rounds
from epiloop.forecasting.members import weekdays
from epiloop.forecasting.members.base import ewma
from epiloop.forecasting.seasons.curves import SeasonPrior, continue_season, week_of_year
from epiloop.interval import Interval
from epiloop.readers.parsing.cells import Floats
from epiloop.readers.series.days import DateOrDay, date_or_day

_TRAJECTORIES = 1000
_WEEKS_FORECAST = 4  # after these, the season's curve takes over from the ensemble
_MEDIAN_AND_ENDS = np.array([0.5, 0.025, 0.975])
_SEASON = 52  # weeks
_WEEKS_TO_FIND_A_TROUGH = 26


@dataclass(frozen=True)
class SeasonPeak:
    """The highest week of one location's season, which runs from `season_start` to `season_end`.

    Weeks are dated by their last day. `week` is the median, with a 95% prediction interval.
    """

    location: str
    size: Interval
    week: DateOrDay
    week_low: DateOrDay
    week_high: DateOrDay
    probability_passed: float
    season_start: DateOrDay
    season_end: DateOrDay


@dataclass(frozen=True, eq=False)
class PeakDraws:
    """The `sizes` and `days` of the highest of the weeks that end on the days in `season`."""

    location: str
    season: Floats
    sizes: Floats
    days: Floats

    def summary(self, last_report: float, dated: bool) -> SeasonPeak:
        days = [*np.quantile(self.days, _MEDIAN_AND_ENDS, method="inverted_cdf"), *self.season[[0, -1]]]
        week, low, high, start, end = (date_or_day(day, dated) for day in days)
        size = Interval(*self.quantiles(_MEDIAN_AND_ENDS).tolist())
        passed = float(np.mean(self.days <= last_report))
        return SeasonPeak(self.location, size, week, low, high, passed, start, end)

    def quantiles(self, levels: Floats) -> Floats:
        """Of the size. Each is one of the draws, so that counts stay whole."""
        return np.asarray(np.quantile(self.sizes, levels, method="inverted_cdf"))

    def probabilities(self) -> Floats:
        return probabilities(np.searchsorted(self.season, self.days), len(self.season))


def probabilities(categories: np.ndarray, count: int) -> Floats:
    """Of each category, from draws. One more draw is shared among them all, so that none is ruled out."""
    return np.asarray((np.bincount(categories, minlength=count) + 1 / count) / (len(categories) + 1))


def draw_peaks(
    task: rounds.RoundTask,
    rows: list[int],
    prior: SeasonPrior | None,
    seed: int,
    season: Floats | None = None,
) -> list[PeakDraws]:
    """For these rows of the panel. Without the days of a `season`, it is the year from the location's last trough."""
    panel = task.panel
    calendar = panel.calendar
    if calendar.period not in (1, 7):
        raise InputError(
            "F003", f"the season's peak needs daily or weekly reports, not every {calendar.period:g} days"
        )
    if task.seasonal is False:
        raise InputError(
            "U001", "this disease has no season, so there is no season's peak", hint="Leave out --peak."
        )
    history = task.nowcast
    ahead = rounds.predict_periods(task, 0, round(7 * _WEEKS_FORECAST / calendar.period)).samples(
        _TRAJECTORIES, seed
    )
    if calendar.period == 1:
        # A week's value is the total of its days or, for a level such as beds occupied, their mean.
        days = 7 if panel.kind == "prevalence" or panel.is_signal else 1
        history = weekdays.totals(history) / days
        ahead = ahead.reshape(*ahead.shape[:2], -1, 7).sum(axis=-1) / days
    week = week_of_year(datetime.date.fromordinal(int(calendar.anchor)) if calendar.dated else None)
    random = np.random.default_rng(seed)
    found = []
    for row in rows:
        values = np.where(history[row] >= 0, history[row], np.nan)
        weeks = (
            _present_season(values)
            if season is None
            else np.round((season - calendar.anchor) / 7).astype(int)
        )
        first_weeks = ahead[:, row, : 0 if np.isnan(ahead[:, row]).any() else None]
        future = continue_season(values, first_weeks, max(weeks[-1], 1), random, prior, week, panel.whole)
        past = np.tile(np.append(np.full(max(-weeks[0], 0), np.nan), values), (len(future), 1))
        past[:, -1] *= random.lognormal(0, task.revision_sd[row], len(past))
        if task.revisions is not None and task.revisions.any():
            # One level for all the earlier weeks, since a correction seldom touches just one.
            earlier = task.revisions[1 : past.shape[1]][::-1]
            levels = random.integers(earlier.shape[1], size=len(past))
            past[:, -1 - len(earlier) : -1] *= np.exp(earlier.T[levels])
        past = past.round() if panel.whole else past
        paths = np.nan_to_num(np.hstack([past, future])[:, weeks + past.shape[1] - 1])
        # In a random order, so that tied weeks share the peak.
        order = random.permuted(np.tile(np.arange(len(weeks)), (len(paths), 1)), axis=1)
        highest = order[np.arange(len(paths)), np.take_along_axis(paths, order, axis=1).argmax(axis=1)]
        ends = calendar.anchor + 7.0 * weeks
        found.append(PeakDraws(panel.locations[row], ends, paths.max(axis=1), ends[highest]))
    return found


def _present_season(values: Floats) -> np.ndarray:
    """Its weeks, numbered from the last report's. It begins at the lowest level of the last year."""
    recent = values[1 - _SEASON + _WEEKS_FORECAST :]
    first = int(np.argmax(~np.isnan(recent)))
    if len(recent) - first >= _WEEKS_TO_FIND_A_TROUGH:
        first += int(np.argmin(ewma(recent[None], 3)[0, first:]))
    return np.arange(_SEASON) + first + 1 - len(recent)
