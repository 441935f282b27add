"""A streaming histogram for each day of an ensemble, its quantiles, and other compiled reductions of runs.

The bins are log-linear. A value x falls in the bin given by the exponent and the first five mantissa bits of the
float 1 + (x − origin) / unit, which needs no logarithm. Counts add, so chunks of runs can be reduced separately.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epiloop.engines.jit.decorators import entry
from epiloop.model.expressions.tree import Floats

# Bins follow the bits of a value's distance from a day's `origin`: 32 to each doubling of that distance.
_SHIFT = 52 - 5
_DOUBLINGS_WITHIN = 14
_DOUBLINGS_BEYOND = 2
BINS = (_DOUBLINGS_WITHIN + _DOUBLINGS_BEYOND) * 32 + 2
_BITS_OF_ONE = 1023 << 5
_FARTHEST = 2.0 ** (_DOUBLINGS_WITHIN + _DOUBLINGS_BEYOND)
_TILE = 8

Bins = NDArray[np.uint16]
Counts = NDArray[np.uint32]


@dataclass(frozen=True, eq=False)
class Binning:
    """Each day's bins. The first holds all values up to `origin`, and the last all that are far beyond the rest."""

    origin: Floats
    unit: Floats

    @classmethod
    def spanning(cls, sample: Floats) -> "Binning":
        finite = np.where(np.isfinite(sample), sample, np.nan)
        low = np.nan_to_num(np.fmin.reduce(finite))
        high = np.nan_to_num(np.fmax.reduce(finite))
        return cls(low, np.maximum(high - low, 1e-9 * np.abs(low) + 1e-290) / 2**_DOUBLINGS_WITHIN)

    def quantiles(self, counts: Counts, least: Floats, most: Floats, levels: Floats) -> Floats:
        """Over level and day, by linear interpolation within a bin."""
        steps = ((np.arange(BINS - 1) + _BITS_OF_ONE) << _SHIFT).view(np.float64) - 1
        found = np.empty((len(levels), len(counts)))
        for day, row in enumerate(counts):
            inner = np.clip(self.origin[day] + self.unit[day] * steps, least[day], most[day])
            ranks = np.r_[0, np.cumsum(row, dtype=np.int64)]
            edges = np.r_[least[day], inner, most[day]]
            wanted = np.maximum(levels * ranks[-1], 1e-9)
            at = np.searchsorted(ranks, wanted) - 1
            found[:, day] = edges[at] + (edges[at + 1] - edges[at]) * (wanted - ranks[at]) / row[at]
        return found


@entry
def find_bins(paths: Floats, origin: Floats, scale: Floats, bins: Bins, statistics: Floats) -> None:
    """Give each value its bin, and add it to `statistics`: each day's least, greatest, and sum."""
    least = statistics[0]
    most = statistics[1]
    total = statistics[2]
    for run in range(len(paths)):
        path = paths[run]
        found = bins[run]
        for day in range(len(path)):
            distance = (path[day] - origin[day]) * scale[day]
            bits = np.float64((distance if distance < _FARTHEST else _FARTHEST) + 1).view(np.uint64)
            found[day] = (
                (bits >> np.uint64(_SHIFT)) - np.uint64(_BITS_OF_ONE - 1) if distance > 0 else np.uint64(0)
            )
        for day in range(len(path)):
            value = path[day]
            low = least[day]
            high = most[day]
            least[day] = value if value < low else low
            most[day] = value if value > high else high
            total[day] += value


@entry
def count_bins(bins: Bins, counts: Counts) -> None:
    """A few days at a time, so that their counts stay in the fastest cache."""
    days = bins.shape[1]
    for first in range(0, days - _TILE + 1, _TILE):
        tile = counts[first:]
        for run in range(len(bins)):
            found = bins[run, first:]
            for day in range(_TILE):
                tile[day, found[day]] += 1
    for day in range(days - days % _TILE, days):
        for run in range(len(bins)):
            counts[day, bins[run, day]] += 1


@entry
def time_over(paths: Floats, times: Floats, cap: float, days: Floats) -> None:
    """The days above `cap`, by linear interpolation between reports."""
    for run in range(len(paths)):
        path = paths[run]
        total = 0.0
        for day in range(1, len(path)):
            if path[day - 1] > cap or path[day] > cap:
                high = max(path[day - 1], path[day])
                low = min(path[day - 1], path[day])
                total += (times[day] - times[day - 1]) * (1.0 if low >= cap else (high - cap) / (high - low))
        days[run] = total
