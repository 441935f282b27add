"""The baseline for relative scores: a random walk from the last report.

Its steps are drawn from the past changes and their negatives, so the median is the last report. For daily counts
it is the seasonal naive forecast, with a cycle of a week.
"""

import functools

import numpy as np

from epiloop.forecasting.wis import LEVELS
from epiloop.readers.parsing.cells import Floats, Indices

_PATHS = 2000


def flat_quantiles(values: Floats, ahead: int, cycle: int = 1, levels: Floats = LEVELS) -> Floats:
    """Quantiles for each of the `ahead` periods after `values`, which are NaN where missing.

    With a `cycle` of 7, each day repeats the last report on its weekday.
    """
    found = np.full((ahead, len(levels)), np.nan)
    changes = values[cycle:] - values[:-cycle]
    changes = changes[~np.isnan(changes)]
    if not len(changes):
        return found
    known = np.flatnonzero(~np.isnan(values))
    step_quantiles = _symmetric_quantiles(changes, (np.arange(_PATHS) + 0.5) / _PATHS)
    walk = np.zeros(_PATHS)
    walk_quantiles: list[Floats] = []
    for step in range(ahead):
        target = len(values) + step
        same_phase = known[(target - known) % cycle == 0]
        last = (same_phase if len(same_phase) else known)[-1]
        steps_ahead = -((last - target) // cycle)
        while len(walk_quantiles) < steps_ahead:
            walk = walk + step_quantiles[_permutation(len(walk_quantiles))]
            walk_quantiles.append(_symmetric_quantiles(walk, levels))
        found[step] = np.maximum(values[last] + walk_quantiles[steps_ahead - 1], 0)
    return found


def _symmetric_quantiles(values: Floats, levels: Floats) -> Floats:
    """The quantiles of `values` pooled with their negatives, interpolated as by `np.quantile`."""
    sizes = np.sort(np.abs(values))
    pooled = np.append(-sizes[::-1], sizes)
    ranks = levels * (len(pooled) - 1)
    lower = np.minimum(ranks.astype(int), len(pooled) - 2)
    return np.asarray(pooled[lower] + (ranks - lower) * (pooled[lower + 1] - pooled[lower]))


def _permutation(step: int) -> Indices:
    """The order in which the paths take their changes in this step. It is the same for every series."""
    return _permutations(1 << step.bit_length())[step]


@functools.cache
def _permutations(count: int) -> list[Indices]:
    random = np.random.default_rng(0)
    return [random.permutation(_PATHS) for _ in range(count)]
