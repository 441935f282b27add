"""Right truncation: the latest values of a series are incomplete, since some of their reports are still to come.

With revision data, `right_truncation` estimates how incomplete they are, and nowcasts them. Without,
`suspect_truncation` says whether they look it.
"""

import math
from dataclasses import dataclass

import numpy as np

from epiloop.observation.nowcasting.completeness import Completeness, estimate_completeness, open_lags
from epiloop.observation.nowcasting.errors import Predictive, predictive
from epiloop.observation.nowcasting.trend import predict_eventual
from epiloop.observation.nowcasting.triangle import LARGE_COUNT, Triangle, periods_back, reporting_triangle
from epiloop.readers.parsing.cells import Floats, Indices, count_of
from epiloop.readers.series.kinds import period_tolerance
from epiloop.readers.series.read import Series

FEWEST_VERSIONS = 4
_VERSIONS_REPLAYED = 60
# Values this close to complete need no warning.
_NEARLY_COMPLETE = 0.02

# The test without revision data.
_LARGEST_SHARE = 0.6
_DEVIATIONS = 3.0
_USUAL_VARIANCE = 0.15**2
_LARGEST_FALL = 0.8
_LARGEST_ROUGHNESS = 0.05
_DAYS_COMPARED = 84
_PERIODS_COMPARED = 26
_LONGEST_SUSPECT_DAYS = 14


@dataclass(frozen=True, eq=False)
class RightTruncation:
    """The last `periods` of a series are still open. Arrays are aligned with `Series.counts`.

    `completeness` is the expected share that is reported so far, and `completeness_cv` the coefficient of variation
    of that share, beyond counting noise.
    """

    reported: Floats
    completeness: Floats
    completeness_cv: Floats
    delay: Completeness
    triangle: Triangle
    _lags: Indices  # of the open periods
    _predictive: Predictive

    @property
    def periods(self) -> int:
        return len(self._lags)

    @property
    def values(self) -> Floats:
        """The series with the nowcast's medians in the open periods."""
        return np.append(self.reported[: -self.periods], self.quantiles(np.array([0.5])))

    @property
    def note(self) -> str:
        """Empty if all is nearly complete."""
        affected = np.flatnonzero(np.abs(self.completeness - 1) > _NEARLY_COMPLETE)
        if not len(affected):
            return ""
        count = count_of(len(self.reported) - int(affected[0]), "value")
        return (
            f"Right truncation: the last {count} will still be revised, which a nowcast allows for. "
            f"The latest is about {self.completeness[-1]:.0%} of its eventual value. {self.caveat}"
        ).rstrip()

    @property
    def caveat(self) -> str:
        """Empty unless the series is too short to show where the delay ends."""
        is_short = len(self.delay.due) > len(self.triangle.known) - FEWEST_VERSIONS
        if not (is_short and self.triangle.never_falls):
            return ""
        return "Reports still come in for the first dates, so longer delays may be missed, and the nowcast be too low."

    def quantiles(self, levels: Floats) -> Floats:
        """Of the eventual values, over (level, open period)."""
        return self._as_values(self._predictive.quantiles(levels), self._lags)

    def draws(self, count: int, seed: int = 0, last: int | None = None) -> Floats:
        """Joint draws of the eventual values, over (draw, open period), for all open periods or the `last` few."""
        lags = self._lags[-(last or self.periods) :]
        return self._as_values(
            self._predictive.draws(count, np.random.default_rng(seed), lags.max() + 1), lags
        )

    def _as_values(self, by_lag: Floats, lags: Indices) -> Floats:
        triangle = self.triangle
        to_come = (by_lag[:, lags] - triangle.filled[lags, -1]) / triangle.scale
        if triangle.never_falls:
            to_come = np.maximum(to_come, 0)
        # A repair may have changed the reports, so what is to come is added to them.
        reported = self.reported[-len(lags) :]
        values = reported + (to_come.round() if triangle.is_whole else to_come)
        return np.asarray(np.maximum(values, np.minimum(reported, 0)))


def right_truncation(series: Series) -> RightTruncation | None:
    """None without revision data, with too few versions, or if nothing is revised."""
    triangle = reporting_triangle(series)
    if triangle is None or versions_in(triangle) < FEWEST_VERSIONS or not (count := open_lags(triangle)):
        return None
    reported = series.counts()[2]
    lags = periods_back(series, series.days[~np.isnan(series.values)])[::-1][: len(reported)][::-1]
    lags = lags[lags < count]
    if not len(lags) or np.isnan(triangle.known[lags, -1]).any():
        return None
    delay = estimate_completeness(triangle, count)
    nowcasts, variances, sizes = predict_eventual(
        triangle, delay, min(_VERSIONS_REPLAYED, len(triangle.known))
    )
    errors = predictive(triangle, nowcasts, variances, delay.estimation_variance * sizes[:, -1] ** 2)
    closed = len(reported) - len(lags)
    completeness = np.append(np.ones(closed), delay.shares[lags, -1])
    cv = np.append(np.zeros(closed), np.sqrt(delay.variance + delay.estimation_variance)[lags])
    return RightTruncation(reported, completeness, cv, delay, triangle, lags, errors)


def versions_in(triangle: Triangle) -> int:
    """The number of periods in which something was published."""
    has_news = (triangle.filled != triangle.before).any(axis=0)
    return int((has_news & triangle.is_published).sum())


@dataclass(frozen=True)
class Suspicion:
    """The last `periods` of a series look incomplete."""

    periods: int
    note: str


def suspect_truncation(series: Series, strictness: float = 1.0) -> Suspicion | None:
    """Whether the last counts fall more abruptly than the series ever does by chance or by its trend.

    The last period, or the last one to seven days, are set against those a week earlier, so that weekdays cancel. A
    decline that was under way before is carried on, and a rise is not. They are suspect if they come to under 60% of
    that, by more than three standard deviations of counting noise and of the falls at earlier dates. A series with
    enough versions to show its revisions is never suspect. `strictness` multiplies the least fall, on the log scale.
    """
    triangle = reporting_triangle(series)
    if triangle and versions_in(triangle) >= FEWEST_VERSIONS:
        return None
    is_daily = series.period == 1
    counts = _latest_regular_counts(series)[-(_DAYS_COMPARED if is_daily else _PERIODS_COMPARED) :]
    if series.kind == "prevalence" or not counts.any():
        return None
    if series.is_signal or (counts % 1).any():
        counts = counts * LARGE_COUNT / counts.mean()
    for width in (1, 2, 3, 5, 7) if is_daily else (1,):
        if (share := _shortfall(counts, width, 7 if is_daily else 1, strictness)) is not None:
            periods = max(_days_falling_short(counts), width) if is_daily else 1
            subject = f"The last {periods} values" if periods > 1 else "The last value"
            return Suspicion(
                periods,
                f"{subject} may be incomplete (right truncation): the series ends at {share:.0%} of what its earlier "
                "course suggests. To nowcast, give data versions or --report-date. Or end sooner with --until.",
            )
    return None


def _latest_regular_counts(series: Series) -> Floats:
    """Those since the last gap, or the last period of another length."""
    starts, ends, counts = series.counts()
    tolerance = period_tolerance(series.period)
    is_regular = np.abs(ends - starts - series.period) <= tolerance
    is_regular[:-1] &= starts[1:] - ends[:-1] <= tolerance
    return np.maximum(counts[np.flatnonzero(~is_regular).max(initial=-1) + 1 :], 0)


def _shortfall(counts: Floats, width: int, cycle: int, strictness: float) -> float | None:
    """The sum of the last `width` counts over what is expected of it, if that is suspect."""
    totals = np.append(0, np.cumsum(counts))
    ends = np.arange(width + 2 * cycle, len(counts) + 1)
    if not len(ends):
        return None

    def window(back: int, length: int) -> Floats:
        return np.asarray(totals[ends - back] - totals[ends - back - length] + 0.5)

    growth = window(width, cycle) / window(width + cycle, cycle)
    expected = window(cycle, width) * np.minimum(growth, 1)
    ratios = np.log(window(0, width) / expected)
    counting = (1 + np.exp(-ratios / 2)) / expected  # the Poisson variance of both logarithms
    # The variance beyond counting, from the earlier falls alone. A guess counts as two of them.
    weights = (_USUAL_VARIANCE / (_USUAL_VARIANCE + counting[:-width])) ** 2
    excess = 2 * np.clip(ratios[:-width], -_LARGEST_FALL, 0) ** 2 - counting[:-width]
    variance = max((weights @ excess + 2 * _USUAL_VARIANCE) / (weights.sum() + 2), 0)
    if cycle == 1:
        # A rise hides its noise from the falls. The ratio is a second difference of logarithms, or else a first.
        variance = max(variance, _roughness(counts[:-1]) * (6 if growth[-1] < 1 else 2))
    limit = max(-math.log(_LARGEST_SHARE), _DEVIATIONS * math.sqrt(variance + counting[-1]))
    return math.exp(ratios[-1]) if ratios[-1] < -strictness * limit else None


def _roughness(counts: Floats) -> float:
    """The variance of a count's logarithm beyond counting, from third differences, which cancel a smooth wave."""
    if len(counts) < 5:
        return 0.0
    squares = np.array([1, 9, 9, 1])  # of the weights in a third difference
    counting = np.convolve(1 / (counts + 0.5), squares / squares.sum(), "valid")
    found = np.minimum(np.diff(np.log(counts + 0.5), 3) ** 2 / squares.sum(), _LARGEST_ROUGHNESS)
    weights = (_USUAL_VARIANCE / (_USUAL_VARIANCE + counting)) ** 2
    return float(weights @ (found - counting) / (weights.sum() + 0.5))


def _days_falling_short(counts: Floats) -> int:
    """How far back the growth over a week has been below what it was before the days that may be suspect."""
    smooth = np.convolve(counts, np.ones(3), "valid") + 0.5
    growth = (smooth[7:] / smooth[:-7])[::-1]
    before = growth[min(_LONGEST_SUSPECT_DAYS // 2, len(growth) - 1) :][:21]
    is_short = growth[:_LONGEST_SUSPECT_DAYS] < 0.9 * np.median(before)
    return int(np.argmin(np.append(is_short, False)))
