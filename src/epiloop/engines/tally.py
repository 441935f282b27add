"""Compiled reductions of one column of runs, and quantiles from counts that any number of runs can share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epiloop.engines.jit import entry
from epiloop.model.expression import Floats

# Bins follow the bits of a value's distance from a day's `origin`: 32 to each doubling of that distance.
_SHIFT = 52 - 5
_DOUBLINGS_WITHIN, _DOUBLINGS_BEYOND = 14, 2
BINS = (_DOUBLINGS_WITHIN + _DOUBLINGS_BEYOND) * 32 + 2
_ONE = 1023 << 5

Counts = NDArray[np.uint32]


@dataclass(frozen=True, eq=False)
class Ruler:
    """Each day's bins. The first holds all values up to `origin`, and the last all that are far beyond the rest."""

    origin: Floats
    unit: Floats

    @classmethod
    def spanning(cls, sample: Floats) -> "Ruler":
        finite = np.where(np.isfinite(sample), sample, np.nan)
        low, high = np.nan_to_num(np.fmin.reduce(finite)), np.nan_to_num(np.fmax.reduce(finite))
        return cls(low, np.maximum(high - low, 1e-9 * np.abs(low) + 1e-290) / 2**_DOUBLINGS_WITHIN)

    def quantiles(self, counts: Counts, least: Floats, most: Floats, levels: Floats) -> Floats:
        """Over level and day, taking the values in a bin as evenly spread."""
        steps = ((np.arange(BINS - 1) + _ONE) << _SHIFT).view(np.float64) - 1
        found = np.empty((len(levels), len(counts)))
        for day, row in enumerate(counts):
            inner = np.clip(self.origin[day] + self.unit[day] * steps, least[day], most[day])
            ranks = np.r_[0, np.cumsum(row, dtype=np.int64)]
            edges, wanted = np.r_[least[day], inner, most[day]], np.maximum(levels * ranks[-1], 1e-9)
            at = np.searchsorted(ranks, wanted) - 1
            found[:, day] = edges[at] + (edges[at + 1] - edges[at]) * (wanted - ranks[at]) / row[at]
        return found


@entry
def count_into(
    paths: Floats, origin: Floats, scale: Floats, counts: Counts, ends: Floats, bins: Counts
) -> None:
    """Add runs to `counts`, over day and bin, and to `ends`: each day's least, greatest, and sum."""
    least, most, total = ends[0], ends[1], ends[2]
    for run in range(len(paths)):
        path = paths[run]
        for day in range(len(path)):
            distance = (path[day] - origin[day]) * scale[day]
            bits = np.float64(min(max(distance, 0.0), 1e9) + 1).view(np.int64)
            bins[day] = min((bits >> _SHIFT) - _ONE + 1, BINS - 1) if distance > 0 else 0
        for day in range(len(path)):
            least[day] = path[day] if path[day] < least[day] else least[day]
            most[day] = path[day] if path[day] > most[day] else most[day]
            total[day] += path[day]
        for day in range(len(path)):
            counts[day, bins[day]] += 1


@entry
def find_peaks(paths: Floats, times: Floats, peaks: Floats, days: Floats) -> None:
    for run in range(len(paths)):
        # As integers, with negatives reversed, floats keep their order and their maximum vectorises.
        path, best = paths[run], np.int64(-(2**63))
        for day in range(len(path)):
            bits = np.float64(path[day]).view(np.int64)
            best = max(best, bits if bits >= 0 else bits ^ (2**63 - 1))
        peaks[run] = peak = np.int64(best if best >= 0 else best ^ (2**63 - 1)).view(np.float64)
        first = len(path) - 1
        for day in range(len(path)):
            first = min(first, day if path[day] == peak else len(path))
        days[run] = times[first]


@entry
def time_over(paths: Floats, times: Floats, cap: float, days: Floats) -> None:
    """The days above `cap`, along straight lines between reports."""
    for run in range(len(paths)):
        path, total = paths[run], 0.0
        for day in range(1, len(path)):
            high, low = max(path[day - 1], path[day]), min(path[day - 1], path[day])
            if high > cap:
                total += (times[day] - times[day - 1]) * (1.0 if low >= cap else (high - cap) / (high - low))
        days[run] = total
