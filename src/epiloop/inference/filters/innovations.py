"""Standardised innovations: (report - its one-step prediction) / their standard deviation.

Those of a consistent filter are uncorrelated, with mean 0 and variance 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from epiloop.model.expressions.tree import Floats
from epiloop.observation.noise import SeriesLikelihood

# A standardised innovation beyond this is an outlier.
OUTLIER = 4.0

_FORGETTING = 0.7
_CONTROL_LIMIT = 3.0
_INFLATION = 3.0


@dataclass(frozen=True)
class Monitor:
    """The consistency of a filter with one series.

    Attributes
    ----------
    noise : float
        The relative observation error, as given or estimated.
    weekdays : bool
        Whether a weekday effect was found.
    bias, size, memory : float
        The standardised innovations' mean (ideally 0), root mean square (1) and lag-1 autocorrelation (0).
    outliers : tuple of str
        The dates of innovations beyond four standard deviations.
    follows : bool
        Whether `bias` and `size` are within their limits.
    """

    noise: float
    weekdays: bool
    bias: float
    size: float
    memory: float
    outliers: tuple[str, ...]
    follows: bool


def monitor(likelihood: SeriesLikelihood, innovations: Floats, labels: list[str]) -> Monitor:
    clipped = np.clip(innovations, -OUTLIER, OUTLIER)
    sampling_error = 3 / math.sqrt(len(innovations))
    bias = float(clipped.mean())
    rms = float(np.sqrt(np.mean(clipped**2)))
    return Monitor(
        noise=likelihood.noise,
        weekdays=likelihood.has_weekday_effect,
        bias=bias,
        size=rms,
        memory=float(clipped[1:] @ clipped[:-1] / (clipped @ clipped)) if rms else 0.0,
        outliers=tuple(labels[at] for at in np.flatnonzero(np.abs(innovations) > OUTLIER)),
        follows=abs(bias) < 0.3 + sampling_error and rms < 1.4 + sampling_error,
    )


class NoiseInflation:
    """Adaptive process noise, by an EWMA control chart of each series' standardised innovations.

    An exponentially weighted moving average beyond its limit means a real change, so the random walks speed up.
    """

    def __init__(self, series: int) -> None:
        self._averages = [0.0] * series

    def update(self, series: int, innovation: float) -> None:
        clipped = min(max(innovation, -OUTLIER), OUTLIER)
        self._averages[series] += (1 - _FORGETTING) * (clipped - self._averages[series])

    @property
    def factor(self) -> float:
        """On the standard deviation of the process noise."""
        stationary_sd = math.sqrt((1 - _FORGETTING) / (1 + _FORGETTING))
        return _INFLATION if max(map(abs, self._averages)) > _CONTROL_LIMIT * stationary_sd else 1.0
