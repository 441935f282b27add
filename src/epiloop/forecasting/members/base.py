"""What a member of the ensemble is given, and what it returns."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtr, stdtrit

from epiloop.forecasting.members.kalman_bank import FilteredTrend, filter_trend
from epiloop.readers.parsing.cells import Floats, Indices

DEGREES_OF_FREEDOM = 5  # of Student's t


@dataclass(frozen=True, eq=False)
class History:
    """Counts by location and period, NaN where missing. Daily counts come as weekly totals."""

    counts: Floats
    late_growth: Floats  # how much faster the last days of each week grew than the whole; 0 where unknown
    period: float  # in days
    last_day: float | None = None  # the ordinal of the date on which the last period ends
    seasonal: bool | None = None  # whether the disease has a yearly season; None if that is not known
    _trends: dict[tuple[float, float], FilteredTrend] = field(default_factory=dict, init=False, repr=False)

    def trend(self, damping: float, forgetting: float) -> FilteredTrend:
        """`filter_trend` of the counts. Members with the same settings share it."""
        if (damping, forgetting) not in self._trends:
            self._trends[damping, forgetting] = filter_trend(self.counts, damping, forgetting)
        return self._trends[damping, forgetting]

    @property
    def origins(self) -> tuple[Indices, Indices]:
        """The index of each location's last report."""
        periods_since = np.argmax(~np.isnan(self.counts[:, ::-1]), axis=1)
        return np.arange(len(self.counts)), self.counts.shape[1] - 1 - periods_since


@dataclass(frozen=True)
class PredictiveDistribution:
    """A two-piece Student's t for log(1 + count): its median, and its scale below and above that."""

    centre: Floats
    below: Floats
    above: Floats

    @property
    def parts(self) -> Floats:
        return np.array([self.centre, self.below, self.above])

    def widened(self, spread: Floats, factor: Floats | float = 1.0) -> "PredictiveDistribution":
        """With both scales multiplied by `factor`, and an independent error of scale `spread` added."""
        below, above = (np.hypot(factor * side, spread) for side in (self.below, self.above))
        return PredictiveDistribution(self.centre, below, above)

    def at(self, standard: Floats) -> Floats:
        """The log(1 + count) for values of a standard t, along a last axis."""
        spread = np.where(standard < 0, self.below[..., None], self.above[..., None])
        return np.maximum(self.centre[..., None] + spread * standard, 0)

    def quantiles(self, levels: Floats) -> Floats:
        """Quantiles of log(1 + count), along a new last axis."""
        return self.at(stdtrit(DEGREES_OF_FREEDOM, levels))

    def exceedance(self, logs: Floats) -> Floats:
        """The probability that log(1 + count) is above `logs`, which are 0 or more."""
        spread = np.maximum(np.where(logs < self.centre, self.below, self.above), 1e-100)
        return np.where(
            spread > 1e-100, stdtr(DEGREES_OF_FREEDOM, (self.centre - logs) / spread), self.centre > logs
        )


# From a history and a number of steps to a distribution by location and step, from each location's last report.
Member = Callable[[History, int], PredictiveDistribution]


def ewma(values: Floats, periods: float) -> Floats:
    """The exponentially weighted moving average, with a memory of `periods`; 0 before the first value."""
    known = ~np.isnan(values)
    # Periods come first, so that each step reads contiguous memory.
    sums = np.ascontiguousarray(np.transpose([np.where(known, values, 0), known]))
    for earlier, later in itertools.pairwise(sums):
        later += (1 - 1 / periods) * earlier
    return np.ascontiguousarray((sums[..., 0] / np.maximum(sums[..., 1], 1e-300)).T)


def shifted(values: Floats, periods: int) -> Floats:
    """The value `periods` later, or earlier if negative; NaN beyond the ends."""
    moved = np.full(values.shape, np.nan)
    overlap = max(values.shape[1] - abs(periods), 0)
    if periods >= 0:
        moved[:, :overlap] = values[:, periods:]
    else:
        moved[:, -periods:] = values[:, :overlap]
    return moved


def mean_known(values: Floats, weights: Floats | float = 1.0, prior_weight: float = 1e-9) -> Floats:
    """The mean along the first axis, shrunk towards 0 as if by `prior_weight` more values."""
    is_missing = np.isnan(values)
    weight = np.where(is_missing, 0, weights)
    total = (weight * np.where(is_missing, 0, values)).sum(axis=0)
    return np.asarray(total / (weight.sum(axis=0) + prior_weight))
