"""Weekday effects: a factor on the reports of each day of the week."""

import datetime

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtrc

from epiloop.model.expressions.tree import Floats
from epiloop.observation.series import ObservedSeries
from epiloop.readers.series.weekday_effect import weekday_anova, weekly_trend

_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_FEWEST_DAYS = 21
_WEEKS_REMEMBERED = 5
# Strict, because neighbouring ratios share their moving average and so are not independent.
_SIGNIFICANCE = 1e-4


def weekday_names(origin: datetime.date | None) -> tuple[str, ...]:
    """From Monday or, where there are no dates, from day 0."""
    return _NAMES if origin else tuple(f"day_{day}" for day in range(7))


def weekday_of(days: Floats, origin: datetime.date | None = None) -> np.ndarray:
    """Each day's place in `weekday_names`."""
    return (np.floor(days).astype(int) + (origin.weekday() if origin else 0)) % 7


def weekday_contrasts(days: Floats) -> Floats:
    """A design matrix over (day, weekday), for effects on the log scale that sum to zero over a week."""
    return np.asarray(np.eye(7)[weekday_of(days)] - 1 / 7)


def normalised(factors: Floats) -> Floats:
    """Rows of seven factors, scaled to a mean of 1 so that they leave a week's total as it is."""
    return np.asarray(factors / factors.mean(axis=-1, keepdims=True))


def estimate_weekday_factors(series: ObservedSeries) -> Floats:
    """A factor for each observation, mostly from the weeks before it. All are 1 without a significant effect."""
    factors = np.ones(len(series.values))
    is_daily = (series.ends - series.starts == 1) & (series.ends % 1 == 0)
    if not series.is_count or is_daily.sum() < _FEWEST_DAYS:
        return factors
    days = (series.ends[is_daily] - series.ends[is_daily][0]).astype(int)
    daily = np.full(7 * (days[-1] // 7 + 1), np.nan)
    daily[days] = np.maximum(series.values[is_daily], 0)
    trend = weekly_trend(daily)
    usable = trend > 0
    anova = weekday_anova(daily, trend, usable, fewest=2)
    if not anova or np.ptp(anova.factors) < 0.05 or fdtrc(6, anova.freedom, anova.statistic) > _SIGNIFICANCE:
        return factors
    # Each week counts alike once it has some tens of reports. The pattern over all weeks counts as one.
    trend = np.where(usable, trend, 1)
    weights = np.where(usable, 1 / (1 + 20 / trend), 0).reshape(-1, 7)
    ratios = np.where(usable, daily / trend, 0).reshape(-1, 7)
    pattern = (_recent_sum(weights * ratios) + anova.factors) / (_recent_sum(weights) + 1)
    factors[is_daily] = np.maximum(normalised(pattern), 1e-3).ravel()[days]
    return factors


def _recent_sum(by_week: Floats) -> Floats:
    """For each week, the sum of the rows of the weeks just before it."""
    padded = np.pad(by_week, ((_WEEKS_REMEMBERED, 0), (0, 0)))[:-1]
    return np.asarray(sliding_window_view(padded, _WEEKS_REMEMBERED, axis=0).sum(axis=-1))
