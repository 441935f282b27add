"""The weekday effect in daily counts, by the ratio-to-moving-average method.

Each count is divided by the mean of the week centred on it. A weekday's factor is the mean of its ratios, and a
one-way analysis of variance tests whether the factors differ.
"""

from dataclasses import dataclass

import numpy as np

from epiloop.readers.parsing.cells import Floats, Mask


@dataclass(frozen=True, eq=False)
class WeekdayAnova:
    """`factors` begin with the weekday of the first count. `statistic` is F, with 6 and `freedom` degrees."""

    factors: Floats
    statistic: float
    freedom: int


def weekly_trend(daily: Floats) -> Floats:
    """The centred moving average of seven days. It is NaN at both ends, and beside a missing day."""
    return np.pad(np.convolve(daily, np.ones(7), "valid") / 7, 3, constant_values=np.nan)


def weekday_anova(daily: Floats, trend: Floats, usable: Mask, fewest: int) -> WeekdayAnova | None:
    """From the `usable` days. None unless each weekday has `fewest` of them."""
    weekday = np.flatnonzero(usable) % 7
    counts = np.bincount(weekday, minlength=7)
    if counts.min() < fewest:
        return None
    ratios = daily[usable] / trend[usable]
    factors = np.bincount(weekday, ratios) / counts
    freedom = len(ratios) - 7
    between = counts @ (factors - ratios.mean()) ** 2 / 6
    within = np.square(ratios - factors[weekday]).sum() / freedom
    return WeekdayAnova(factors, float(between / max(within, 1e-300)), freedom)
