"""The ancestry of a particle filter, which shows when resampling has left too few distinct values."""

import numpy as np
from numpy.typing import NDArray

from epiloop.model.expressions.tree import Floats


class Genealogy:
    """Each particle's ancestor at some earlier times, spaced more widely with age so that they need little memory."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._steps = 0
        self._kept: dict[int, tuple[float, NDArray[np.int32]]] = {}

    def begin_step(self, time: float) -> None:
        # A step whose number is a multiple of 2^k is kept for 4 * 2^k steps, and the first for ever.
        now = self._steps
        self._kept = {at: each for at, each in self._kept.items() if not at or now - at < 4 * (at & -at)}
        self._kept[now] = time, np.arange(self._count, dtype=np.int32)
        self._steps += 1

    def resample(self, parents: NDArray[np.intp]) -> None:
        self._kept = {at: (time, ancestors[parents]) for at, (time, ancestors) in self._kept.items()}

    def effective_ancestors(self, weights: Floats, since: float) -> float:
        """The effective sample size 1 / Σ w² of the particles at time `since`, each weighed by its descendants."""
        _, ancestors = min(self._kept.values(), key=lambda each: abs(each[0] - max(since, 0)))
        shares = np.bincount(ancestors, weights)
        return float(1 / (shares @ shares))
