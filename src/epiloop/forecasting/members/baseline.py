"""The yardstick: no change from the last report, with the spread of past changes in either direction."""

import numpy as np

from epiloop.forecasting.wis import LEVELS
from epiloop.readers.parsing.cells import Floats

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
    evenly = np.quantile(np.append(changes, -changes), (np.arange(_PATHS) + 0.5) / _PATHS)
    random = np.random.default_rng(0)
    walk = np.zeros(_PATHS)
    spreads: list[Floats] = []
    for step in range(ahead):
        target = len(values) + step
        alike = known[(target - known) % cycle == 0]
        last = (alike if len(alike) else known)[-1]
        moves = -((last - target) // cycle)
        while len(spreads) < moves:
            walk = walk + random.permutation(evenly)
            spreads.append(np.quantile(np.append(walk, -walk), levels))
        found[step] = np.maximum(values[last] + spreads[moves - 1], 0)
    return found
