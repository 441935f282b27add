"""An estimate with its uncertainty."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from epiloop.model.expressions.tree import Floats

LEVEL = 0.95


@dataclass(frozen=True)
class Interval:
    """An estimate and its 95% interval."""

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


def wilson_interval(share: float, trials: int) -> Interval:
    """Wilson's interval for a chance, which stays honest when no trial or every trial has the outcome."""
    pull = NormalDist().inv_cdf((1 + LEVEL) / 2) ** 2 / trials
    centre = share + pull / 2
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low = max((centre - half) / (1 + pull), 0.0)
    high = min((centre + half) / (1 + pull), 1.0)
    return Interval(share, min(low, share), max(high, share))
