"""An estimate with its uncertainty."""

from dataclasses import dataclass

import numpy as np

from epiloop.model.expression import Floats

LEVEL = 0.95


@dataclass(frozen=True)
class Interval:
    """An estimate and its 95% interval."""

    estimate: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.estimate:.4g} ({self.low:.4g} to {self.high:.4g})"


def spread(draws: Floats) -> Floats:
    """The median and the ends of the interval, along the first axis."""
    return np.asarray(np.quantile(draws, [0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0))


def interval_of(draws: Floats) -> Interval:
    return Interval(*spread(draws).tolist())
