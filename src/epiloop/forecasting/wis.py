"""The weighted interval score (WIS) of quantile forecasts (Bracher, Ray, Gneiting and Reich 2021).

For quantiles q[k] at K levels τ[k] and an observation y, it is twice the mean pinball loss:

    WIS = (2 / K) Σ (1{y < q[k]} - τ[k]) (q[k] - y).

It is a proper scoring rule, and the sum of dispersion, overprediction and underprediction.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epiloop.readers.parsing.cells import Floats

# fmt: off
LEVELS = np.array([
    0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5,
    0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99,
])
# fmt: on


@dataclass(frozen=True)
class IntervalScores:
    """One entry for each forecast. The three parts add up to `wis`."""

    wis: Floats
    dispersion: Floats
    overprediction: Floats
    underprediction: Floats


def interval_scores(quantiles: ArrayLike, observed: ArrayLike, levels: Floats = LEVELS) -> IntervalScores:
    """Twice the mean pinball loss. The last axis of `quantiles` runs over `levels`, symmetric about 0.5."""
    errors = np.asarray(quantiles, float) - np.asarray(observed, float)[..., None]
    wis = 2 * np.mean(((errors > 0) - levels) * errors, axis=-1)
    # A lower bound above the truth overpredicts; the median counts half as either kind of bound.
    lower = np.where(levels == 0.5, 0.5, levels < 0.5)
    over = 2 * np.mean(lower * np.maximum(errors, 0), axis=-1)
    under = 2 * np.mean((1 - lower) * np.maximum(-errors, 0), axis=-1)
    return IntervalScores(wis, np.maximum(wis - over - under, 0), over, under)


def quantile_at(quantiles: ArrayLike, level: float, levels: Floats = LEVELS) -> Floats:
    """The quantile at one level; NaN if the forecasts lack it."""
    values = np.asarray(quantiles, float)
    at = np.flatnonzero(np.isclose(levels, level))
    return values[..., at[0]] if len(at) else np.full(values.shape[:-1], np.nan)


def covered(quantiles: ArrayLike, observed: ArrayLike, coverage: float, levels: Floats = LEVELS) -> Floats:
    """1 where the central prediction interval holds the truth, bounds included; NaN if a level is lacking."""
    low, high = (quantile_at(quantiles, 0.5 + side * coverage / 2, levels) for side in (-1, 1))
    truth = np.asarray(observed, float)
    return np.where(np.isnan(low + high + truth), np.nan, (low <= truth) & (truth <= high))
