"""Level and growth on the log scale, from a bank of Kalman filters weighted by how well each has predicted."""

from dataclasses import dataclass

import numpy as np

from epiloop.forecasting.members.weekdays import counting_variance
from epiloop.readers.parsing.cells import Floats

# Each filter assumes one standard deviation for the change in growth, and one for reporting noise.
_DRIFT, _NOISE = (grid.ravel() for grid in np.meshgrid([0.03, 0.07, 0.15, 0.3], [0.02, 0.06, 0.15, 0.4]))
_FIRST_GROWTH_VARIANCE = 0.09


@dataclass(frozen=True)
class Trend:
    """Arrays by location and period. Each entry rests only on the counts up to its own period."""

    level: Floats  # of log(1 + count)
    growth: Floats
    level_variance: Floats
    drift: Floats
    noise: Floats


def counting_noise(level: Floats) -> Floats:
    """The variance that counting gives log(1 + count) at this level. Even after zeros, a case may come."""
    return counting_variance(np.expm1(np.clip(level, 0.1, 30)))


def filter_trend(counts: Floats, damping: float, forgetting: float) -> Trend:
    """Filter counts by location and period, which are NaN where missing."""
    logs = np.log1p(counts)
    shape = len(counts), len(_DRIFT)
    first = logs[np.arange(len(logs)), np.argmax(~np.isnan(logs), axis=1)]
    level = np.full(shape, first[:, None])
    growth = np.zeros(shape)
    p_level = np.full(shape, 100.0)
    p_both = np.zeros(shape)
    p_growth = np.full(shape, _FIRST_GROWTH_VARIANCE)
    evidence = np.zeros(shape)
    begun = np.zeros((len(counts), 1), bool)
    found = np.empty((5, *counts.shape))
    for at in range(counts.shape[1]):
        level = level + damping * growth
        growth = damping * growth
        p_level = p_level + 2 * damping * p_both + damping**2 * p_growth + 1.5 * _DRIFT**2
        p_both = damping * p_both + damping**2 * p_growth + _DRIFT**2
        p_growth = damping**2 * p_growth + _DRIFT**2

        known = ~np.isnan(logs[:, at, None])
        begun |= known
        surprise = np.where(known, logs[:, at, None] - level, 0)
        # Counting noise, judged halfway between the prediction and the report.
        variance = p_level + _NOISE**2 + counting_noise(level + surprise / 2)
        fit = -0.5 * np.log(variance) - 3 * np.log1p(surprise**2 / variance / 5)  # Student's t
        evidence = np.where(known, forgetting * evidence + fit, evidence)
        gain = known * p_level / variance
        growth_gain = known * p_both / variance
        level = level + gain * surprise
        growth = growth + growth_gain * surprise
        p_growth = p_growth - growth_gain * p_both
        p_level = (1 - gain) * p_level
        p_both = (1 - gain) * p_both

        weights = np.exp(evidence - evidence.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        found[:3, :, at] = (weights * np.array([level, growth, p_level])).sum(axis=2)
        found[3:, :, at] = weights @ _DRIFT, weights @ _NOISE
        # A location that has not begun to report stays as it started.
        p_level = np.where(begun, p_level, 100.0)
        p_both = begun * p_both
        p_growth = np.where(begun, p_growth, _FIRST_GROWTH_VARIANCE)
    return Trend(*found)
