"""An estimate with its uncertainty."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from epiloop.model.expressions.tree import Floats

LEVEL = 0.95


@dataclass(frozen=True)
class Interval:
    """An estimate and its 95% interval.

    The result that holds it says which kind: a confidence, credible or prediction interval, or the range of 95% of
    Monte Carlo runs.

    Attributes
    ----------
    estimate : float
        The point estimate.
    low, high : float
        The ends of the interval.
    """

    estimate: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.estimate:.4g} ({self.low:.4g} to {self.high:.4g})"


def median_and_bounds(draws: Floats) -> Floats:
    """The median and the ends of the interval, along the first axis."""
    return np.asarray(np.quantile(draws, [0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0))


def interval_of(draws: Floats) -> Interval:
    return Interval(*median_and_bounds(draws).tolist())


def wilson_interval(proportion: float, trials: int) -> Interval:
    """Wilson's score interval for a binomial probability, which has a width even when p is 0 or 1.

    With k = z² / n, its ends are (p + k/2 ± √(k p (1 - p) + k²/4)) / (1 + k).
    """
    z = NormalDist().inv_cdf((1 + LEVEL) / 2)
    k = z**2 / trials
    centre = proportion + k / 2
    half_width = math.sqrt(k * proportion * (1 - proportion) + k**2 / 4)
    low = max((centre - half_width) / (1 + k), 0.0)
    high = min((centre + half_width) / (1 + k), 1.0)
    # Rounding must not leave the estimate outside.
    return Interval(proportion, min(low, proportion), max(high, proportion))
