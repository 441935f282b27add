"""The values to estimate, and their priors.

Every prior is Gaussian on the scale of the transforms. With x the vector of positions, each row a of a term states

    (a · x - mean) / σ ~ N(0, 1),

and that quotient is the row's whitened residual. σ is 1, or a `PriorScale` that is estimated with the values.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from epiloop.inference.transforms import Transform
from epiloop.interval import LEVEL
from epiloop.model.expressions.tree import Floats


@dataclass(frozen=True)
class FreeValue:
    """One value to estimate, from `start` and within `low` and `high`.

    `prior` is the 95% range of a prior that is normal on the scale of `transform`. `stem` is the name without its
    phase or knot, and `whole` is without its group too.
    """

    name: str
    start: float
    low: float
    high: float
    transform: Transform
    prior: tuple[float, float] | None = None
    stem: str = ""
    whole: str = ""


@dataclass(frozen=True)
class PriorScale:
    """A standard deviation to estimate, within `low` and `high`. `start` counts as `weight` observations of it."""

    name: str
    start: float
    low: float = 0.0
    high: float = np.inf
    weight: float = 0.0


@dataclass(frozen=True, eq=False)
class PriorTerm:
    """`rows` has a column for each of the free values in `names`."""

    names: Sequence[str]
    rows: Floats
    mean: float = 0.0
    scale: PriorScale | None = None


def normal(name: str, transform: Transform, plausible: tuple[float, float]) -> PriorTerm:
    """The normal prior on the scale of `transform` whose 95% range is `plausible`."""
    low, high = transform.forward(np.array(plausible))
    sd = (high - low) / (2 * ndtri((1 + LEVEL) / 2))
    return PriorTerm([name], np.array([[1 / sd]]), (low + high) / 2 / sd)


def independent(names: Sequence[str], scale: PriorScale) -> PriorTerm:
    """Random effects: each is N(0, σ²)."""
    return PriorTerm(names, np.eye(len(names)), scale=scale)


def random_walk(names: Sequence[str], days: Floats, scale: PriorScale) -> PriorTerm:
    """The step between neighbours that lie d days apart is N(0, σ² d)."""
    steps = np.diff(np.eye(len(names)), axis=0)
    return PriorTerm(names, steps / np.sqrt(np.diff(days))[:, None], scale=scale)


class Prior:
    """The joint prior: first a row for each free value that has a `prior`, then the rows of `terms`."""

    def __init__(self, free: Sequence[FreeValue], terms: Sequence[PriorTerm]) -> None:
        terms = [*(normal(each.name, each.transform, each.prior) for each in free if each.prior), *terms]
        self.scales = list(dict.fromkeys(term.scale for term in terms if term.scale))
        counts = [len(term.rows) for term in terms]
        self._means = np.repeat([term.mean for term in terms], counts)
        # For each row, its place in `scales`, or -1.
        places = [self.scales.index(term.scale) if term.scale else -1 for term in terms]
        self.scale_of = np.repeat(places, counts).astype(int)

        self._rows = np.zeros((sum(counts), len(free)))
        column_of = {each.name: at for at, each in enumerate(free)}
        for term, end in zip(terms, np.cumsum(counts), strict=True):
            self._rows[end - len(term.rows) : end, [column_of[name] for name in term.names]] = term.rows
        self.covers = np.asarray(self._rows.any(axis=0))

    def __len__(self) -> int:
        return len(self._rows)

    def residuals(self, points: Floats, scales: Floats) -> Floats:
        return np.asarray((points @ self._rows.T - self._means) / self._sds(scales))

    def jacobian(self, scales: Floats) -> Floats:
        return np.asarray(self._rows / self._sds(scales)[:, None])

    def _sds(self, scales: Floats) -> Floats:
        return np.asarray(np.append(scales, 1.0)[self.scale_of])
