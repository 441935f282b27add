"""The reports that an assessment fits, and the whole history of its first series."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epiloop.errors import InputError
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats
from epiloop.model.units import counts_people
from epiloop.observation.series import Observations, ObservedSeries, observables

WEEK = 7
# The days of data that are fitted.
WINDOW = 91
FEWEST_DAYS = 13
FEWEST_REPORTS = 4
FEWEST_PEOPLE = 20
# Between counts of this size, a true zero is too improbable.
_NEVER_ZERO = 30
# A report that is less complete than this says too little of its eventual value.
_LEAST_COMPLETE = 0.3
# Reports are regular if this share of the recent ones has the usual spacing.
_REGULAR = 0.8
# A spike differs from the median of five weeks by this factor, and by so many people.
_SPIKE = 4
_FEWEST_IN_SPIKE = 15
_MEANINGS = {
    "cases": "case|positiv",
    "admissions": "admi(ss|t)|hospitali[sz]|inc .*hosp",
    "deaths": "death|deced|fatalit",
    "H": "bed|census|in.?hospital|^hosp$",
}


def not_cases(model: Model, names: Sequence[str]) -> str | None:
    """What the first of `names` that tells says is counted, if that is not cases and the model has it."""
    found = (
        meaning for name in names for meaning, words in _MEANINGS.items() if re.search(words, name, re.I)
    )
    meaning = next(found, "cases")
    return meaning if meaning != "cases" and meaning in observables(model) else None


def without_spikes(data: Observations) -> Observations:
    """Less single weekly counts far from their neighbours, as from a backlog or a week with no return.

    Among a dozen values, one such would pass for great noise in all, and hide the trend (masking).
    """
    from scipy.ndimage import median_filter  # slow to import

    series = []
    notes = list(data.notes)
    for each in data.series:
        usual = median_filter(each.eventual, 5, mode="nearest")
        ratio = (np.maximum(each.eventual, 0) + 1) / (np.maximum(usual, 0) + 1)
        is_far = (np.abs(np.log(ratio)) > math.log(_SPIKE)) & (
            np.abs(each.eventual - usual) > _FEWEST_IN_SPIKE
        )
        is_far &= (each.ends - each.starts >= WEEK) & (each.ends > last_day(data) - WINDOW)
        series.append(each.subset(~is_far))
        if dates := [data.when(day) for day in each.ends[is_far]]:
            notes.append(
                f"{each.column}: counts far from their neighbours are left out of the fit ({', '.join(dates)})."
            )
    return replace(data, series=tuple(series), notes=tuple(notes))


def from_first_case(data: Observations) -> Observations:
    """Zeros before an outbreak was introduced, or noticed, say nothing of its growth. Enough are kept for a fit."""
    series = []
    for each in data.series:
        latest_start = min(each.starts[-FEWEST_REPORTS:][0], each.ends[-1] - 4 * WEEK)
        series.append(each.subset((np.cumsum(each.values) > 0) | (each.starts >= latest_start)))
    return replace(data, series=tuple(series))


def known_by(data: Observations, day: float) -> Observations:
    series = (each if each.ends[-1] <= day else each.subset(each.ends <= day) for each in data.series)
    return replace(data, series=tuple(series))


def last_day(data: Observations) -> float:
    return float(max(each.ends.max(initial=-np.inf) for each in data.series))


def fewest_people(series: ObservedSeries) -> float:
    """The fewest people that could give the series."""
    return float(series.values.sum() if series.is_count else series.values.max())


def _trusted(series: ObservedSeries) -> ObservedSeries:
    """Without last reports that look truncated, so that no verdict of decline rests on them."""
    return series.subset(np.arange(len(series.values)) < len(series.values) - series.suspect)


def _without_silent_days(series: ObservedSeries) -> ObservedSeries:
    """Among large counts a zero is a day with no report, whose cases come with the next."""
    reported = series.values > 0
    # For each gap between positive counts, the smaller of its two neighbours.
    around = np.minimum(np.r_[np.inf, series.values[reported]], np.r_[series.values[reported], np.inf])
    silent = (series.values == 0) & (around[np.cumsum(reported)] >= _NEVER_ZERO)
    if not series.is_count or silent.sum() < 3 or not reported.any():
        return series
    starts = series.starts.copy()
    for at in np.flatnonzero(silent[:-1] & (series.ends[:-1] == series.starts[1:])):
        starts[at + 1] = starts[at]
    return replace(series, starts=starts).subset(~silent)


def _unbatched(series: ObservedSeries) -> ObservedSeries:
    """Each batch covers the days since the one before, up to two weeks. The last zeros may just await the next."""
    is_batch = series.values != 0
    ends = series.ends[is_batch]
    starts = np.maximum(np.r_[series.starts[is_batch][:1], ends[:-1]], ends - 2 * WEEK)
    following = np.minimum(np.searchsorted(ends, series.ends), len(ends) - 1)
    is_covered = (series.ends > starts[following]) & (series.ends < ends[following])
    is_waiting = (series.ends > ends[-1]) & (series.ends[-1] - ends[-1] < np.median((ends - starts)[-8:]))
    spread = replace(series, starts=np.where(is_batch, starts[following], series.starts))
    return spread.subset(~is_covered & ~is_waiting)


def usable(model: Model, data: Observations, fewest: float = FEWEST_PEOPLE) -> Observations:
    """The latest stretch of the data, less negative corrections. Whatever is left out is noted."""
    series = []
    notes = list(data.notes)
    now = last_day(data)
    for whole in data.series:
        if not counts_people(model, whole.name):
            raise InputError("E001", f'assess needs counts of people, and "{whole.name}" is not one')
        trusted = _trusted(whole)
        each = _without_silent_days(trusted)
        if silent := int((np.setdiff1d(trusted.ends, each.ends) > now - WINDOW).sum()):
            notes.append(
                f"{each.column}: {silent} zeros among large counts are taken as days with no report."
            )
        recent = each.starts >= now - WINDOW
        if negative := [data.when(day) for day in each.ends[recent & (each.values < 0)]]:
            notes.append(f"{each.column}: negative values are left out of the fit ({', '.join(negative)}).")
        kept = each.subset(recent & (each.values >= 0))
        series.append(kept)
        if len(kept.values) < FEWEST_REPORTS or kept.ends[-1] - kept.starts[0] < FEWEST_DAYS:
            message = f'"{each.column}" has {len(kept.values)} usable reports in the last {WINDOW} days'
            raise InputError(
                "E003", message, hint=f"It takes {FEWEST_REPORTS} or more, over two weeks or more."
            )
        if whole.ends[-1] < now - WEEK:
            notes.append(
                f"{each.column}: its last report is of {data.when(whole.ends[-1])}, before the others end."
            )
    most = max(map(fewest_people, series))
    if most < fewest:
        message = f"the reports of the last {WINDOW} days count {most:g} people, too few to show a trend"
        hint = "With --disease, a small outbreak or a quiet season can be assessed." * (
            fewest == FEWEST_PEOPLE
        )
        raise InputError("E003", message, hint=hint)
    return replace(data, series=tuple(series), notes=tuple(notes))


@dataclass(frozen=True, eq=False)
class SeriesHistory:
    """All of one `series` up to the day `now`, with its late reports completed."""

    series: ObservedSeries
    now: float

    @cached_property
    def period(self) -> float:
        """The days between reports. Those that are irregular, or come in batches, are taken by the week."""
        gaps = np.diff(self.series.ends[-FEWEST_DAYS * 2 :])
        usual = float(np.median(gaps)) if gaps.size else WEEK
        is_regular = gaps.size and np.mean(gaps == usual) >= _REGULAR
        return usual if is_regular and usual >= 1 and not self.comes_in_batches else WEEK

    @cached_property
    def comes_in_batches(self) -> bool:
        """Whether zeros are common, beyond weekends and far beyond a Poisson distribution."""
        recent = np.trim_zeros(self.series.values[self.series.ends > self.now - 8 * WEEK])
        if not (
            self.series.is_count and recent.size and self.series.ends[-1] - self.series.starts[-1] < WEEK
        ):
            return False
        zeros = float(np.mean(recent == 0))
        return zeros > max(1 / 3, math.exp(-np.maximum(recent, 0).mean()) + 0.25)

    @cached_property
    def weekly(self) -> Floats:
        return self.every(WEEK)

    def every(self, period: float) -> Floats:
        """A value for each period up to `now`, or NaN. A count is spread evenly over the days that it covers."""
        series = _trusted(self.series)
        if series.completeness is not None:
            series = series.subset(series.completeness >= _LEAST_COMPLETE)
        if not series.values.size:
            return np.full(1, np.nan)
        if self.comes_in_batches:
            series = _unbatched(series)
        edges = self.now - period * np.arange(np.ceil((self.now - series.starts[0]) / period), -1, -1)
        if not series.is_count:
            after = np.searchsorted(series.ends, edges - period / 2)
            is_near = after < np.searchsorted(series.ends, edges + period / 2, side="right")
            return np.where(is_near, np.interp(edges, series.ends, series.eventual), np.nan)

        def within(amounts: Floats) -> Floats:
            totals = np.cumsum(amounts)
            knots = np.c_[series.starts, series.ends].ravel()
            return np.diff(np.interp(edges, knots, np.c_[totals - amounts, totals].ravel()))

        counts = within(series.eventual)
        covered = within(series.ends - series.starts) / period
        return np.where(
            (covered >= 0.5) & (counts > -1e-9), np.abs(counts) / np.maximum(covered, 0.5), np.nan
        )

    def by_week(self) -> ObservedSeries:
        """The weeks that have a value."""
        ends = self.now + WEEK * np.arange(1.0 - len(self.weekly), 1, dtype=float)
        return self.on(ends, WEEK, np.round(self.weekly)).subset(~np.isnan(self.weekly))

    def ahead(self, days: float) -> ObservedSeries:
        """The coming reports within `days`, and at least one."""
        last = self.series.ends[-1]
        last += self.period * np.ceil((self.now - last) / self.period)
        count = max((self.now + days - last) // self.period, 1)
        return self.on(last + self.period * np.arange(1, count + 1), self.period)

    def on(self, ends: Floats, period: float, values: Floats | None = None) -> ObservedSeries:
        """This series for other periods."""
        own = self.series
        starts = ends - period * own.is_count
        return ObservedSeries(
            own.name, own.column, own.is_count, starts, ends, ends * 0 if values is None else values
        )
